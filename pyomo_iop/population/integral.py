"""Integrate the likelihood of some agents over their draws, with nodes centred on each agent.

The nodes are ``z = mean + root @ x``, for a rule's x and the agent's posterior mean and covariance
as far as they are known. If the posterior turns out to lie elsewhere, the nodes move there. But
scattered nodes that follow their own estimate of it chase their own errors, which biases the
integral. So near the maximum they are *anchored*, at what another rule has found.

The slope of an agent's log-likelihood in a location or scale is a posterior mean, in two ways: of
the slope of the draw's log-density, or of the rows' slopes at a fixed z. The first needs no slopes
of the solution, but is noisy where the rows say little, and the second where they say much. So
they are mixed by the share of the prior's variance that the posterior keeps.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from pyomo_iop.algebra import Array
from pyomo_iop.data import Observations
from pyomo_iop.population.distribution import Draws, Parameters, Population
from pyomo_iop.population.rows import Rows
from pyomo_iop.population.rules import Ladder, Rule, sobol, standardised

_CHUNK_FLOATS = 500_000  # of agents, nodes and parameters
# In deviations of the nodes: how far the posterior may be from them, with many nodes and with few.
_SLACK, _TIGHT_SLACK, _FEW_ON_AN_AXIS = 0.5, 0.25, 4
_UNRESOLVED = 0.05  # a posterior variance, in the nodes' own, that they are too coarse to measure
_MOVES, _FINE_MOVES = 30, 3  # of the nodes at most, and once they resolve the posterior
_LONGEST_MOVE, _MOST_SHARPENING = 4.0, 1e3  # in deviations of the nodes, and in their precision
_BEST_SHARE = 8  # one node in so many shows where an unresolved posterior lies


class Centres(NamedTuple):
    """For each agent: the mean and covariance of its nodes, and the level of its rule."""

    mean: Array
    covariance: Array
    level: Array


class Integrals(NamedTuple):
    """What is found for each agent. The first three fields are the ``Centres`` to use next."""

    next_mean: Array
    next_covariance: Array
    level: Array
    mean: Array  # of z, in the posterior
    covariance: Array
    value: Array
    scores: Array  # the slopes of the value in the parameters
    pull: Array  # (drawn, unknowns): how a shared unknown changes the likelihood's slope in z
    moments: Array  # (2, random): the mean and variance of each random unknown, or of its log
    unsolved: Array  # the share of the nodes' weight at which some row has no solution
    sample: Array  # (drawn, points): equally likely values of z, if they were asked for

    @property
    def centres(self) -> Centres:
        return Centres(self.next_mean, self.next_covariance, self.level)


class Integrand(NamedTuple):
    rows: Rows
    population: Population
    ladder: Ladder
    anchored: bool


def sample_size(dimensions: int) -> int:
    return 1 if not dimensions else 16 if dimensions == 1 else 32 if dimensions <= 4 else 64


def normal_sample(mean: Array, covariance: Array, seed: int = 0) -> Array:
    """Return equally likely points with each agent's mean and covariance."""
    rule = sobol(mean.shape[1], 16 * sample_size(mean.shape[1]), seed, 1)
    return mean[:, :, None] + np.linalg.cholesky(covariance) @ _thinned(
        rule.nodes, np.exp(rule.log_weights)
    )


def _thinned(nodes: Array, weights: Array) -> Array:
    """Resample systematically along the first axis; return points with standard moments."""
    agents, dimensions, _ = nodes.shape
    count = sample_size(dimensions)
    if not dimensions:
        return np.zeros((agents, 0, count))
    order = np.argsort(nodes[:, 0], axis=1)
    reached = np.cumsum(np.take_along_axis(weights, order, axis=1), axis=1)
    places = np.array([(reached < (k + 0.5) / count).sum(axis=1) for k in range(count)]).T
    points = np.take_along_axis(nodes, np.take_along_axis(order, places, axis=1)[:, None], axis=2)
    return standardised(points, np.full((agents, count), 1 / count))


def _from_axes(axes: Array, values: Array) -> Array:
    return (axes * values[:, None]) @ axes.swapaxes(1, 2)


class _Nodes:
    """Some agents' likelihood at their nodes, and the posterior weights that follow."""

    def __init__(
        self,
        integrand: Integrand,
        at: Parameters,
        data: Observations,
        owners: Array,
        centres: Centres,
        rule: Rule,
    ) -> None:
        """``rule`` has a copy for each agent."""
        self._population = population = integrand.population
        self._at, self._centres, self._rule = at, centres, rule
        self._root = np.linalg.cholesky(centres.covariance)
        self._z = centres.mean[:, :, None] + self._root @ rule.nodes
        self._draws: Draws = population.draw(at, self._z)
        theta, inside = self._draws.theta, population.inside(self._draws.theta)
        if population.walled:  # outside Theta the model need not even be convex
            theta = np.where(inside[:, None], theta, at.centre[:, None])
        self.terms = integrand.rows(data, owners, theta, at)
        solved = np.isfinite(self.terms.value)
        self._unsolved = (np.exp(rule.log_weights) * (inside & ~solved)).sum(axis=1)
        #: Flags for the agents whose integrand has slopes, and no edge among the nodes.
        self._smooth: Any = solved.all(axis=1) & (integrand.rows.sloped and not population.walled)
        self._heights = np.where(inside, self.terms.value, -np.inf) - (self._z**2).sum(axis=1) / 2
        logs = self._heights + rule.log_weights + (rule.nodes**2).sum(axis=1) / 2
        highest = logs.max(axis=1)
        self._lost = np.isinf(highest)
        logs[self._lost], highest[self._lost] = rule.log_weights[self._lost], 0.0
        weights = np.exp(logs - highest[:, None])
        total = weights.sum(axis=1)
        self.weights = weights / total[:, None]
        volume = np.log(np.einsum("aii->ai", self._root)).sum(axis=1)
        self._value = np.where(self._lost, -np.inf, highest + np.log(total) + volume)
        self._shift, scatter = self._moments(rule.nodes, self.weights)
        self._variances, self._axes = np.linalg.eigh(scatter)
        self.unresolved = (self._variances < _UNRESOLVED).any(axis=1) | self._lost
        self._in_t = population.moves @ self.terms.slopes * population.rates(self._draws.theta)
        self._in_z = self._in_t * self._draws.by_z - self._z  # the log-posterior's slopes

    @staticmethod
    def _moments(values: Array, weights: Array) -> tuple[Array, Array]:
        mean = values @ weights[:, :, None]
        apart = values - mean
        return mean[:, :, 0], (apart * weights[:, None]) @ apart.swapaxes(1, 2)

    def mean(self, values: Array) -> Array:
        return (values @ self.weights[:, :, None])[:, :, 0]

    def _covariance(self, left: Array, right: Array) -> Array:
        apart = (left - self.mean(left)[:, :, None]) * self.weights[:, None]
        return apart @ (right - self.mean(right)[:, :, None]).swapaxes(1, 2)

    @property
    def misplaced(self) -> Array:
        dimensions, count = self._rule.nodes.shape[1:]
        slack = _TIGHT_SLACK if count < _FEW_ON_AN_AXIS**dimensions else _SLACK
        slack = _SLACK if self._rule.scattered else slack
        sizes = np.log(np.maximum(self._variances, _UNRESOLVED)) / 2
        return self.unresolved | (np.abs(np.hstack([self._shift, sizes])) > slack).any(axis=1)

    def _by_newton(self, which: Array) -> tuple[Array, Array]:
        """Regress the log-posterior's slopes on the nodes, and go to that parabola's peak."""
        nodes, weights = self._rule.nodes[which], np.exp(self._rule.log_weights[which])
        slopes = (self._root[which].swapaxes(1, 2) @ self._in_z[which]) * weights[:, None]
        bends = -slopes @ nodes.swapaxes(1, 2)
        values, axes = np.linalg.eigh((bends + bends.swapaxes(1, 2)) / 2)
        values = np.maximum(values, 1 / _LONGEST_MOVE)
        move = (_from_axes(axes, 1 / values) @ slopes.sum(axis=2, keepdims=True))[:, :, 0]
        excess = np.linalg.norm(move, axis=1, keepdims=True) / _LONGEST_MOVE
        # Nodes that have not yet reached the peak spread out, to travel faster.
        variances = np.where(excess > 1, 2.0, 1 / np.minimum(values, _MOST_SHARPENING))
        return move / np.maximum(excess, 1), _from_axes(axes, variances)

    def _by_best(self, which: Array) -> tuple[Array, Array]:
        """Go to the highest nodes, as the cross-entropy method does."""
        nodes = self._rule.nodes[which]
        _, dimensions, count = nodes.shape
        kept = max(count // _BEST_SHARE, dimensions + 1)
        best = np.argsort(-self._heights[which], axis=1)[:, :kept]
        shares = np.isfinite(np.take_along_axis(self._heights[which], best, axis=1)) + 1e-9
        points = np.take_along_axis(nodes, best[:, None], axis=2)
        mean, scatter = self._moments(points, shares / shares.sum(axis=1, keepdims=True))
        return mean, scatter + np.eye(dimensions) * count ** (-2 / dimensions)  # the nodes' spacing

    def next_centres(self) -> Centres:
        shift = self._shift.copy()
        scatter = _from_axes(self._axes, np.maximum(self._variances, _UNRESOLVED))
        for method, flags in ((self._by_newton, self._smooth), (self._by_best, ~self._smooth)):
            if (which := np.flatnonzero(self.unresolved & flags & ~self._lost)).size:
                shift[which], scatter[which] = method(which)
        mean = self._centres.mean + (self._root @ shift[:, :, None])[:, :, 0]
        covariance = self._root @ scatter @ self._root.swapaxes(1, 2)
        # With no node in reach, look from the prior, ever further out.
        eye, sizes = np.eye(shift.shape[1]), np.einsum("aii->ai", covariance[self._lost])
        mean[self._lost] = 0.0
        covariance[self._lost] = eye * np.clip(1.5 * sizes, 1.0, 25.0)[:, None]
        covariance += eye * np.einsum("aii->ai", covariance)[:, None] * 1e-12  # against rounding
        return Centres(mean, covariance, self._centres.level)

    def _shared_scores(self) -> Array:
        """The log-posterior's slope in z has a mean of zero, and so serves as a control variate."""
        slopes, control = self.terms.slopes, self._in_z
        scores = self.mean(slopes)
        if (which := self._smooth & ~self.unresolved).any() and control.shape[1]:
            scatter = self._covariance(control, control)[which]
            scatter += np.eye(control.shape[1]) * np.einsum("aii->ai", scatter)[:, None] * 1e-12
            error = np.linalg.solve(scatter, self.mean(control)[which][:, :, None])
            scores[which] -= (self._covariance(slopes, control)[which] @ error)[:, :, 0]
        return scores

    def _scores(self, covariance: Array) -> Array:
        population, draws = self._population, self._draws
        kept = np.minimum(np.einsum("aii->ai", covariance), 1) * self._smooth[:, None]
        by_density = population.density_slopes(self._at, draws.standard)
        location, scale = (
            kept * self.mean(self._in_t * moves) + (1 - kept) * self.mean(density)
            for moves, density in zip((draws.by_location, draws.by_scale), by_density, strict=True)
        )
        centre = self._shared_scores() * ~population.varying
        centre[:, population.drawn] = location / population.rates(self._at.centre[:, None])[:, 0]
        return np.hstack([centre, scale, self.mean(self.terms.noise_slopes)])

    def integrals(self, centres: Centres, anchored: bool, sampled: bool) -> Integrals:
        population, (mean, covariance, _) = self._population, centres
        pull = np.linalg.solve(covariance, self._covariance(self._z, self.terms.slopes))
        values, logs = self._draws.theta[:, population.random], population.logs[population.random]
        values[:, logs] = np.log(np.maximum(values[:, logs], np.finfo(float).tiny))
        means = self.mean(values)
        moments = np.stack([means, self.mean((values - means[:, :, None]) ** 2)], axis=1)
        sample = np.empty((*mean.shape, 0))
        if sampled and self._rule.scattered:
            sizes, axes = np.linalg.eigh(self._covariance(self._rule.nodes, self._rule.nodes))
            points = _from_axes(axes, np.sqrt(np.abs(sizes))) @ _thinned(
                self._rule.nodes, self.weights
            )
            sample = mean[:, :, None] + self._root @ points
        elif sampled:  # so few nodes have sufficed only if the posterior is close to normal
            sample = normal_sample(mean, covariance)
        scores = self._scores(covariance)
        following = self._centres if anchored and self._rule.scattered else centres
        return Integrals(
            *following, mean, covariance, self._value, scores, pull, moments, self._unsolved, sample
        )

    def noise_scatter(self, which: Array) -> Array:
        """Return the posterior covariance of the slopes in the noise, summed over some agents."""
        slopes = self.terms.noise_slopes
        apart = (slopes - self.mean(slopes)[:, :, None]) * np.sqrt(self.weights)[:, None]
        flat = apart[which].swapaxes(0, 1).reshape(slopes.shape[1], which.sum() * slopes.shape[2])
        return flat @ flat.T


def integrate(
    integrand: Integrand,
    at: Parameters,
    data: Observations,
    owners: Array,
    agents: Array,
    centres: Centres,
    sampled: bool,
) -> tuple[Integrals, Array]:
    """Return the integrals of some agents, and their ``noise_scatter``.

    Row i of the data is that of agent ``agents[owners[i]]``.
    """
    centres = Centres(*(array.copy() for array in centres))
    parts, places, scatter = [], [], np.zeros((len(at.log_noise),) * 2)
    for level in np.unique(centres.level).tolist():
        rule, alike = integrand.ladder[level], np.flatnonzero(centres.level == level)
        step = _CHUNK_FLOATS // (rule.nodes.shape[2] * len(at.vector)) + 1
        for first in range(0, len(alike), step):
            some = alike[first : first + step]
            fine_moves = np.zeros(len(some), dtype=int)
            for moves in range(_MOVES + 1):
                rows, copy = np.isin(owners, some), agents[some] % len(rule.nodes)
                nodes = _Nodes(
                    integrand,
                    at,
                    data.take(rows),
                    np.searchsorted(some, owners[rows]),
                    Centres(*(array[some] for array in centres)),
                    Rule(rule.nodes[copy], rule.log_weights[copy], rule.scattered),
                )
                moved = nodes.next_centres()
                again = nodes.misplaced & (nodes.unresolved | (fine_moves < _FINE_MOVES))
                again &= moves < (_MOVES if len(at.scale) else 0)
                if not again.all():
                    parts.append(
                        [
                            array[~again]
                            for array in nodes.integrals(moved, integrand.anchored, sampled)
                        ]
                    )
                    places.append(some[~again])
                    scatter += nodes.noise_scatter(~again)
                if not again.any():
                    break
                centres.mean[some], centres.covariance[some] = moved.mean, moved.covariance
                some, fine_moves = some[again], (fine_moves + ~nodes.unresolved)[again]
    order = np.argsort(np.concatenate(places))
    return Integrals(
        *(np.concatenate(arrays)[order] for arrays in zip(*parts, strict=True))
    ), scatter
