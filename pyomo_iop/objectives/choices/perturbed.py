"""The Fenchel-Young loss of a chooser who sees the costs with noise (Berthet et al., 2020)::

    E max_x [ cost(y) - cost(x) + noise'(y - x) ] / temperature

It is convex in theta while the noise's law is held. Its gradient is the difference between the
cost's slopes at the observed choice y and at a simulated one, so one solve a row estimates it.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from pyomo_iop.algebra import Array
from pyomo_iop.data import Observations
from pyomo_iop.forward.compiled import SOLVED, columns
from pyomo_iop.forward.route import parameter_columns
from pyomo_iop.objectives.choices.chosen import Chosen
from pyomo_iop.objectives.choices.costs import costs_of
from pyomo_iop.problem.model import Model

_PROPORTIONAL = 0.7  # the share of the noise's variance that grows with each cost itself
_LEAST_LEVEL = 1e-3
_PROBIT = 1.7  # a probit's slope, as that of a logit: it puts the loss into units of log-likelihood
_MOST_SEPARATE = 4.0  # the most by which a choice's separate parts may add to its curvature
_SAME_CHOICE = 1e-6  # of a stake: two solutions that are this near are one
_MOST_OF_A_COST = 0.99  # that noise may take away, where the cost must keep its sign
_LEAST_STAKE = 0.3  # of the median: a row with little at stake is not that much more exact
_TINY = np.finfo(float).tiny


class Noise(NamedTuple):
    """Each cost that holds an unknown is off by about ``level`` times its size at ``theta``."""

    level: float
    theta: Array


class Draws(NamedTuple):
    """The mean loss of some simulated choices, and the share of them that had no solution.

    ``gradient`` has the slopes in theta, and then that in ``-log level``. The Hessian of all these
    is ``factor @ factor.T``.
    """

    value: float
    gradient: Array
    factor: Array
    failed: float


class _Piece(NamedTuple):
    """Some draws. The last three compare each with another choice, as a rule the observed one."""

    weights: Array
    losses: Array
    slopes: Array
    changes: Array  # of the slopes
    gains: Array  # that the noise gives the draw
    lengths: Array  # the deviation of those at level one, in stakes


class Perturbed:
    """Simulates choosers, and compares them with the observed ones."""

    def __init__(self, model: Model, data: Observations, chosen: Chosen) -> None:
        self._model, self._data, self._chosen, self._costs = model, data, chosen, costs_of(model)
        self._noisy = bool(chosen.noisy.any())
        #: Noise in the decisions is smoothed over as a kernel would, less so with more rows.
        self.least_level = len(chosen.usable) ** (-1 / 3) / 2 if self._noisy else _LEAST_LEVEL

    def _sizes(self, rows: Array, theta: Array) -> tuple[Array, Array, Array]:
        """Return the unknown costs, their noise's deviations at level one, and each row's stake."""
        problem, u = self._costs.problem, self._data.u[rows]
        costs, sizes = self._costs.sized(columns(self._chosen.x, rows), u.T, theta[:, None])
        units: Array | float = 1.0
        if not problem.pure:
            units = problem.units(parameter_columns(u, theta))[self._costs.costly]
        stakes = (sizes * units).mean(axis=0)
        stakes = np.hypot(stakes, _LEAST_STAKE * np.median(stakes)) + _TINY
        variances = _PROPORTIONAL * sizes**2 + (1 - _PROPORTIONAL) * (stakes / units) ** 2
        return costs, np.sqrt(variances), stakes

    def _noise(self, costs: Array, deviations: Array, normal: Array) -> Array:
        """Return Gaussian noise, cut short where the costs share a sign that must be kept."""
        noise = deviations * normal
        if self._costs.keeps_signs and (costs >= 0).all():
            return np.maximum(noise, -_MOST_OF_A_COST * costs)
        if self._costs.keeps_signs and (costs <= 0).all():
            return np.minimum(noise, -_MOST_OF_A_COST * costs)
        return noise

    def _piece(self, rows: Array, theta: Array, noise: Noise, rng: np.random.Generator) -> _Piece:
        chosen, costly, route = self._chosen, self._costs.costly, self._costs.route
        u, (costs, deviations, stakes) = self._data.u[rows], self._sizes(rows, noise.theta)
        parameters = parameter_columns(u, theta)

        def tilted() -> Array:
            tilt, normal = np.zeros((len(costly), len(rows))), rng.normal(size=costs.shape)
            tilt[costly] = self._noise(costs, noise.level * deviations, normal)
            return tilt

        tilt = tilted()
        found = route.oracle.solve(parameters, tilt)
        if chosen.open[rows].any():
            if not route.binary.all():
                chosen.offer(rows, found, parameters)
            chosen.pull(rows, parameters, tilted())
        y, solved = columns(chosen.x, rows), found.status == SOLVED
        x, temperature = np.where(solved, found.x, y), noise.level * stakes
        cheap, others = self._costs(x, u, theta)

        def slopes_from(point: Array) -> Array:
            dear, slopes = self._costs(point, u, theta)
            return np.vstack([slopes - others, dear - cheap]) / temperature

        rival, slopes = y, slopes_from(y)
        if self._noisy:  # then y is no choice, and a second draw shows where choices change
            second = route.oracle.solve(parameters, tilted())
            rival = np.where(solved & (second.status == SOLVED), second.x, x)
        return _Piece(
            self._data.weights[rows] * solved,
            slopes[-1] + (tilt * (y - x)).sum(axis=0) / temperature,
            slopes,
            slopes if rival is y else slopes_from(rival),
            (tilt * (rival - x)).sum(axis=0) / temperature,
            np.linalg.norm(deviations * (rival - x)[costly], axis=0) / stakes,
        )

    def __call__(self, rows: Array, theta: Array, noise: Noise, rng: np.random.Generator) -> Draws:
        """Simulate one choice for each of ``rows``."""
        pieces = [self._piece(some, theta, noise, rng) for some in self._chosen.pieces(rows)]
        weights, losses, slopes, changes, gains, lengths = map(np.hstack, zip(*pieces, strict=True))
        failed = 1 - weights.sum() / self._data.weights[rows].sum()
        moved = np.flatnonzero((lengths > _SAME_CHOICE) & (weights > 0))
        if not moved.size:
            return Draws(0.0, np.zeros(len(slopes)), slopes[:, :0], failed)
        # Two choices change places at a rate that falls with the noise on their difference. If
        # that is made of separate parts the rate is higher, by as much as Stein's lemma shows.
        separate = float(np.clip((gains @ weights) / (lengths @ weights), 1.0, _MOST_SEPARATE))
        nats = _PROBIT * separate * weights[moved].sum() / (lengths @ weights) / weights.sum()
        factor = changes[:, moved] * np.sqrt(nats * separate * weights[moved] / lengths[moved])
        return Draws(nats * losses @ weights, nats * slopes @ weights, factor, failed)
