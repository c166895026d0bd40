"""Where to call the solver, so that the pools gain the solutions that matter.

Those are the ones that compete near the present theta, and the ones that fit a row better than any
that it has shown.
"""

from __future__ import annotations

from functools import cached_property

import numpy as np

from pyomo_iop.algebra import Array
from pyomo_iop.data.spread import robust_size
from pyomo_iop.forward.compiled import columns
from pyomo_iop.forward.route import parameter_columns
from pyomo_iop.objectives.choices.chosen import Chosen
from pyomo_iop.objectives.choices.costs import costs_of
from pyomo_iop.objectives.points import points_like
from pyomo_iop.problem.space import ParameterSpace
from pyomo_iop.search.pools.pool import Pool

_TELLING = 2.0  # in deviations of the noise: an error that shows where a better solution lies
_PULLS = 0.01, 1.0  # the range of a pull's strength; see ``Chosen.pulled``
_TILTS = 1e-3, 0.5  # the range of a tilt, in widths of Theta


def log_uniform(rng: np.random.Generator, low: float, high: float, count: int) -> Array:
    return np.exp(rng.uniform(np.log(low), np.log(high), count))


class Growth:
    """Each method returns rows, a theta for each and, unless the solver is needed, their points."""

    def __init__(
        self, pool: Pool, space: ParameterSpace, theta: Array, rng: np.random.Generator
    ) -> None:
        self._risk, self._space, self._first, self._rng = pool.risk, space, theta, rng

    @cached_property
    def chosen(self) -> Chosen:
        return Chosen(self._risk.model, self._risk.data, self._first)

    def near(self, theta: Array, factor: Array, count: int) -> tuple[Array, Array]:
        """Draw around ``theta``, whose uncertainty is ``factor @ factor.T``.

        The draws reach from that uncertainty to the larger one that a single row would leave.
        """
        n = self._risk.data.n
        draws = self._rng.normal(size=(count, factor.shape[1])) @ factor.T
        thetas = theta + log_uniform(self._rng, 1, 1 + np.sqrt(n), count)[:, None] * draws
        return np.resize(self._rng.permutation(n), count), self._space.restore(thetas)

    def pulled(self, pool: Pool, rows: Array, thetas: Array) -> Array:
        """Return integer solutions that trade some cost for a better fit."""
        parameters, strengths = (
            pool.parameters(rows, thetas),
            log_uniform(self._rng, *_PULLS, len(rows)),
        )
        no_tilt = np.zeros((len(pool.x), len(rows)))
        return self.chosen.pulled(rows, parameters, no_tilt, strengths)[0]

    def tilted(self, pool: Pool, theta: Array, count: int) -> tuple[Array, Array]:
        """Move theta, for rows whose errors stand out, so that it favours what was observed."""
        risk, space, rng = self._risk, self._space, self._rng
        model, u, y = risk.model, risk.data.u, risk.data.y.T
        best = pool.least(pool.losses)
        errors = y - pool.cells(columns(pool.x, best), parameter_columns(u, theta))
        errors[pool.prices] = np.nan
        noise = np.array([[robust_size(cells[~np.isnan(cells)])] for cells in errors])
        noise = np.maximum(noise, risk.exact**0.5 * risk.objective.divisors(len(y))[:, None])
        excess = np.nan_to_num(np.maximum(errors**2 - (_TELLING * noise) ** 2, 0))
        stakes = risk.data.weights * (excess.T @ risk.objective.divisors(len(y)) ** -2.0)
        if not stakes.any():
            return np.zeros(0, dtype=int), np.zeros((0, space.size))
        rows = np.sort(rng.choice(len(stakes), count, p=stakes / stakes.sum()))
        # Half of them go on from the row's best solution, and half from its prediction.
        onward = rng.random(count) < 0.5
        index = np.where(onward, best[rows], pool.least(pool.gaps(theta))[rows])
        x, bases = columns(pool.x, index), np.where(onward[:, None], pool.thetas[index], theta)
        if model.discrete:
            points = columns(self.chosen.nearest, rows)
        else:
            cells = pool.cells(x, pool.parameters(rows, bases))
            telling = np.abs(y[:, rows] - cells) > _TELLING * noise
            wanted = np.where(telling, y[:, rows], cells)
            points = points_like(model, u[rows], wanted, x, risk.objective.scale)
        slopes = costs_of(model)(points, u[rows], theta)[1].T - pool.slopes[index]
        slopes = np.nan_to_num(slopes) * space.width
        moves = slopes / (np.abs(slopes).max(axis=1, keepdims=True) + np.finfo(float).tiny)
        tilts = log_uniform(rng, *_TILTS, count)[:, None]
        return rows, space.restore(bases - tilts * moves * space.width)
