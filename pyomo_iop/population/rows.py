"""The log-likelihood of an agent's rows, at each of many values of its theta."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from pyomo_iop._clock import check_time
from pyomo_iop.algebra import Array
from pyomo_iop.data import Observations
from pyomo_iop.forward.routes import route_of
from pyomo_iop.objectives.choices.costs import costs_of
from pyomo_iop.objectives.choices.likelihood import Likelihood, Options
from pyomo_iop.objectives.objective import RISK
from pyomo_iop.objectives.risk import Risk
from pyomo_iop.population.distribution import Parameters
from pyomo_iop.problem.model import Model

# Of a table of rows, options and nodes: so that it stays in the cache, and at most.
_CACHED_FLOATS, _MOST_FLOATS = 60_000, 1_000_000
#: At this noise no probability underflows, so that those above zero show what is on offer.
VAST_NOISE = 2.0**300


class Terms(NamedTuple):
    """Log-likelihoods ``(rows or agents, nodes)``, which are -inf where a row has no solution.

    Their slopes in theta and in ``log_noise`` have those on a middle axis.
    """

    value: Array
    slopes: Array
    noise_slopes: Array


class Rows(ABC):
    """One kind of noise. ``sloped`` says whether the likelihood is continuous in theta."""

    name: str
    assumed: str
    sloped: bool
    #: Whether its slopes may jump, as when a decision reaches a bound.
    kinked = False

    def __init__(self, model: Model) -> None:
        self.model = model

    @abstractmethod
    def _pieces(
        self, data: Observations, owners: Array, theta: Array, at: Parameters, slopes: bool
    ) -> Iterator[tuple[Array, Terms]]:
        """Yield some rows, in order, with their terms."""

    def __call__(
        self, data: Observations, owners: Array, theta: Array, at: Parameters, slopes: bool = True
    ) -> Terms:
        """Sum the rows of each agent. Row i has ``theta[owners[i]]``, and ``owners`` is sorted."""
        (agents, _, nodes), columns = theta.shape, len(at.log_noise)
        sums = Terms(
            np.zeros((agents, nodes)), np.zeros(theta.shape), np.zeros((agents, columns, nodes))
        )
        if not data.n:
            return sums
        with np.errstate(all="ignore"):
            for rows, terms in self._pieces(data, owners, theta, at, slopes and self.sloped):
                check_time()
                some, starts = np.unique(owners[rows], return_index=True)
                adding = csr_array(
                    (np.ones(len(rows)), np.arange(len(rows)), np.append(starts, len(rows)))
                )
                for total, part in zip(sums, terms, strict=True):
                    if part.size:
                        added = adding @ part.reshape(len(rows), -1)
                        total[some] += added.reshape(-1, *part.shape[1:])
        lost = ~np.isfinite(sums.value + sums.slopes.sum(axis=1))
        if lost.any():
            sums.value[lost] = -np.inf
            sums.slopes.swapaxes(1, 2)[lost] = sums.noise_slopes.swapaxes(1, 2)[lost] = 0.0
        return sums


class Gaussian(Rows):
    """``log_noise`` is the log of each column's variance, which a row's weight divides."""

    name = "least_squares"
    assumed = "in the recorded decisions, and normal"

    def __init__(self, model: Model) -> None:
        super().__init__(model)
        self.sloped, self.kinked = not model.jumps, bool(model.program.g.numel())

    def _pieces(
        self, data: Observations, owners: Array, theta: Array, at: Parameters, slopes: bool
    ) -> Iterator[tuple[Array, Terms]]:
        model, route, nodes = self.model, route_of(self.model), theta.shape[2]
        objective = RISK.but(scale=np.exp(at.log_noise / 2)).of_predictions()
        tie_breaker = None if model.curved else Risk(model, data, objective)
        step = max((route.slope_chunk if slopes else route.chunk) // nodes, 1)
        for first in range(0, data.n, step):
            rows = np.arange(first, min(first + step, data.n))
            cases = paired(data.u[rows], theta[owners[rows]])
            warm = None
            if route.warm_starts and nodes > 1:  # from each row's solution amid its nodes
                middle = paired(data.u[rows], theta[owners[rows]].mean(axis=2, keepdims=True))
                warm = route.solve(middle).take(np.arange(len(rows)).repeat(nodes))
            solution = route.solve(cases, warm)
            if tie_breaker is not None:
                solution = tie_breaker.fitted(solution, cases, rows.repeat(nodes))
            y, weights = data.y[rows].T[:, :, None], data.weights[rows, None]
            seen, precision = ~np.isnan(y), weights / np.exp(at.log_noise)[:, None, None]
            errors = np.where(
                seen, y - route.observe(solution, cases).reshape(len(y), -1, nodes), 0
            )
            pulls = precision * errors
            squares = pulls * errors
            constant = (seen * np.log(2 * np.pi / precision)).sum(axis=0)
            value = -(squares.sum(axis=0) + constant) / 2
            value[solution.status.reshape(value.shape) != 0] = -np.inf
            gradient = np.empty((0, *value.shape))
            if slopes:
                moves = route.sensitivity(solution, cases)
                gradient = np.einsum("kjc,kc->jc", moves, pulls.reshape(len(y), -1))
                gradient = gradient.reshape(-1, *value.shape)
            yield rows, Terms(value, gradient.swapaxes(0, 1), (squares - seen).swapaxes(0, 1) / 2)


def paired(u: Array, theta: Array) -> Array:
    """Return the cases of each row of ``u`` with its thetas, ``(rows, unknowns, nodes)``."""
    rows, unknowns, nodes = theta.shape
    cases = np.empty((u.shape[1] + unknowns, rows, nodes))
    cases[: u.shape[1]], cases[u.shape[1] :] = u.T[:, :, None], theta.swapaxes(0, 1)
    return cases.reshape(len(cases), -1)


def _soft_least(costs: Array, allowed: Array) -> tuple[Array, Array]:
    """Return the log of the summed odds of some options, and each one's chance among them."""
    odds = np.where(allowed, 0.0, -np.inf)[:, :, None] - costs
    best = odds.max(axis=1)
    odds -= best[:, None]
    np.exp(odds, out=odds)
    total = odds.sum(axis=1)
    odds /= total[:, None]
    return best + np.log(total), odds


class Logit(Rows):
    """``log_noise`` is that of the Gumbel noise's scale; if it is empty, the scale is one.

    A row's weight is the number of times that it was seen.
    """

    name = "logit"
    assumed = "in the cost of each option, additive and Gumbel"
    sloped = True

    def __init__(self, model: Model) -> None:
        super().__init__(model)
        self._affine = not model.a3_violation

    def _costs(
        self, some: Options, part: slice, u: Array, theta: Array, centre: Array
    ) -> tuple[Array, Array]:
        """Return the options' costs ``(rows, options, nodes)`` less that of the chosen one.

        Their slopes are ``(rows, options, unknowns)``, and by node too unless they are constant.
        """
        if self._affine:
            known = some.slopes[:, part].transpose(1, 2, 0) * VAST_NOISE
            slopes = np.ascontiguousarray(known[:, :, :-1])
            return slopes @ theta + (known[:, :, -1] - slopes @ centre)[:, :, None], slopes
        points = some.points[:, part] if some.points.shape[1] > 1 else some.points
        arguments = points[..., None], u.T[:, :, None, None], theta.swapaxes(0, 1)[:, :, None]
        found = np.concatenate(costs_of(self.model).affine(*arguments))
        found -= found[:, np.arange(len(u)), some.given[part].argmax(axis=1)][:, :, None]
        found[:, some.chances[part] == 0] = 0.0
        return found[0], found[1:].transpose(1, 2, 0, 3)

    def _terms(
        self, some: Options, part: slice, data: Observations, theta: Array, at: Parameters
    ) -> Terms:
        rows, agrees, noise = some.rows[part], some.given[part] > 0, np.exp(at.log_noise.sum())
        costs, rates = self._costs(some, part, data.u[rows], theta, at.centre)
        if at.log_noise.size:
            costs /= noise
        total, excess = _soft_least(costs, some.chances[part] > 0)
        if agrees.sum() > len(rows):  # empty cells leave several options that may be the choice
            total_given, given = _soft_least(costs, agrees)
            total, excess = total - total_given, excess - given
        weights = data.weights[rows, None, None]
        if self._affine:
            gradient = (rates * (weights / noise)).swapaxes(1, 2) @ excess
        else:
            gradient = np.einsum("rojn,ron->rjn", rates, excess) * (weights / noise)
        by_noise = np.empty(0)
        if at.log_noise.size:
            by_noise = -weights * (excess * costs).sum(axis=1, keepdims=True)
        return Terms(-weights[:, 0] * total, gradient, by_noise)

    def _pieces(
        self, data: Observations, owners: Array, theta: Array, at: Parameters, slopes: bool
    ) -> Iterator[tuple[Array, Terms]]:
        for some in Likelihood(self.model, data, RISK, VAST_NOISE).options(at.centre):
            floats = some.chances.shape[1] * theta.shape[2]  # of one row
            step, shares = _CACHED_FLOATS // floats + 1, floats // _MOST_FLOATS + 1
            for first in range(0, len(some.rows), step):
                part = slice(first, first + step)
                nodes = np.array_split(theta[owners[some.rows[part]]], shares, axis=2)
                found = [self._terms(some, part, data, own, at) for own in nodes]
                if shares > 1:
                    found = [
                        Terms(*(np.concatenate(same, -1) for same in zip(*found, strict=True)))
                    ]
                yield some.rows[part], found[0]


KINDS: dict[str, type[Rows]] = {kind.name: kind for kind in (Gaussian, Logit)}
