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
from pyomo_iop.search.pools.visits import Visits

_TELLING = 2.0  # in deviations of the noise: an error that shows where a better solution lies
_GROSS, _GROSS_SHARE = 4.0, 0.005  # Gaussian noise has a fifth of that share beyond that deviation
_PULLS = 0.01, 1.0  # the range of a pull's strength; see ``Chosen.pulled``
_TILTS = 1e-3, 0.5  # the range of a tilt, in widths of Theta


class Growth:
    """The ways to grow the pools. Each makes about one batch of solves."""

    def __init__(self, visits: Visits, space: ParameterSpace) -> None:
        self._visits, self._risk, self._space, self._rng = visits, visits.risk, space, visits.rng

    def _log_uniform(self, low: float, high: float, count: int) -> Array:
        return np.exp(self._rng.uniform(np.log(low), np.log(high), count))

    @cached_property
    def _chosen(self) -> Chosen:
        return Chosen(self._risk.model, self._risk.data, self._visits.best.theta)

    def observed(self) -> None:
        """Add the feasible choice that each row of an integer program stands for."""
        visits = self._visits
        visits.add(visits.rows, np.tile(visits.best.theta, (len(visits.rows), 1)), self._chosen.x)

    def _around(self, theta: Array, factor: Array, count: int) -> Array:
        """Draw around ``theta``, whose uncertainty is ``factor @ factor.T``.

        The draws reach from that uncertainty to the larger one that a single row would leave.
        """
        draws = self._rng.normal(size=(count, factor.shape[1])) @ factor.T
        draws *= self._log_uniform(1, 1 + np.sqrt(self._risk.data.n), count)[:, None]
        return self._space.restore(theta + draws)

    def near(self, theta: Array, factor: Array) -> None:
        """Solve every row at draws around ``theta``."""
        visits = self._visits
        count = max(visits.batch, len(visits.rows))
        visits.solve(np.resize(visits.rows, count), self._around(theta, factor, count))

    def pulled(self, theta: Array, factor: Array) -> None:
        """Let the integer rows that do not state their choice trade some cost for a better fit."""
        visits, rows = self._visits, np.flatnonzero(self._chosen.open)
        if rows.size:
            thetas = self._around(theta, factor, len(rows))
            no_tilt = np.zeros((len(visits.pool.x), len(rows)))
            strengths = self._log_uniform(*_PULLS, len(rows))
            x, _ = self._chosen.pulled(
                rows, visits.pool.parameters(rows, thetas), no_tilt, strengths
            )
            visits.add(rows, thetas, x)

    def _errors(self, index: Array, theta: Array) -> tuple[Array, Array]:
        """Return the errors of one solution a row, and the deviation of each column's noise."""
        risk, pool = self._risk, self._visits.pool
        cells = pool.cells(columns(pool.x, index), parameter_columns(risk.data.u, theta))
        errors = np.where(pool.prices[:, None], np.nan, risk.data.y.T - cells)
        noise = np.array([robust_size(column[~np.isnan(column)]) for column in errors])
        least = risk.exact**0.5 * risk.objective.divisors(len(noise))
        return np.nan_to_num(errors), np.maximum(noise, least)[:, None]

    def _by_row(self, squares: Array) -> Array:
        risk = self._risk
        return risk.data.weights * (risk.objective.divisors(len(squares)) ** -2.0 @ squares)

    def only_noise(self, theta: Array) -> bool:
        """Whether hardly any of the loss at ``theta`` is from errors that stand out."""
        pool = self._visits.pool
        errors, noise = self._errors(pool.least(pool.gaps(theta)), theta)
        gross = self._by_row(errors**2 * (np.abs(errors) > _GROSS * noise))
        return bool(gross.sum() < _GROSS_SHARE * self._by_row(errors**2).sum())

    def tilted(self, theta: Array) -> None:
        """Move theta, for rows whose errors stand out, so that it favours what was observed."""
        risk, space, rng, pool = self._risk, self._space, self._rng, self._visits.pool
        model, u, y, count = risk.model, risk.data.u, risk.data.y.T, self._visits.batch
        best = pool.least(pool.losses)
        errors, noise = self._errors(best, theta)
        shares = self._by_row(np.maximum(errors**2 - (_TELLING * noise) ** 2, 0))
        if not shares.any():
            return
        rows = np.sort(rng.choice(len(shares), count, p=shares / shares.sum()))
        # Half of them go on from the row's best solution, and half from its prediction.
        onward = rng.random(count) < 0.5
        index = np.where(onward, best[rows], pool.least(pool.gaps(theta))[rows])
        x, bases = columns(pool.x, index), np.where(onward[:, None], pool.thetas[index], theta)
        if model.discrete:
            points = columns(self._chosen.nearest, rows)
        else:
            cells = pool.cells(x, pool.parameters(rows, bases))
            wanted = np.where(np.abs(y[:, rows] - cells) > _TELLING * noise, y[:, rows], cells)
            points = points_like(model, u[rows], wanted, x, risk.objective.scale)
        slopes = costs_of(model)(points, u[rows], theta)[1].T - pool.slopes[index]
        slopes = np.nan_to_num(slopes) * space.width
        moves = slopes / (np.abs(slopes).max(axis=1, keepdims=True) + np.finfo(float).tiny)
        tilts = self._log_uniform(*_TILTS, count)[:, None]
        self._visits.solve(rows, space.restore(bases - tilts * moves * space.width))
