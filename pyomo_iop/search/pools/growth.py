"""Give the pools the solutions that fit a row better than any that it has shown.

The solutions that compete with those come by themselves, from each theta that is visited.
"""

from __future__ import annotations

from functools import cached_property

import numpy as np

from pyomo_iop.algebra import Array
from pyomo_iop.data.spread import robust_size
from pyomo_iop.forward.integer.route import integer_route
from pyomo_iop.forward.route import parameter_columns
from pyomo_iop.forward.solution import columns
from pyomo_iop.objectives.choices.chosen import Chosen
from pyomo_iop.objectives.choices.costs import costs_of
from pyomo_iop.objectives.points import points_like
from pyomo_iop.problem.space import ParameterSpace
from pyomo_iop.search.pools.visits import Visits

_TELLING, _GROSS = 2.0, 6.0  # in deviations: errors that noise may not explain, and that it cannot
_TO_THE_BOUNDS = 0.99  # of the way; on one, a cost may vanish and everything tie
_TILTS = 1e-4, 0.1  # the range of a tilt's margin, in widths of Theta
_PRICES = 0.05, 1.0  # of all that is at stake in a row: the range of a price on missing every cell
_COMPETITORS, _PROJECTIONS = 10, 30  # for one tilt


def _largest_of(count: int) -> float:
    """Return about the largest of so many standard Gaussian draws."""
    return float(np.sqrt(2 * np.log(count)))


class Growth:
    """Each way to grow the pools makes about one batch of solves."""

    def __init__(self, visits: Visits, space: ParameterSpace) -> None:
        self._visits, self._risk, self._space, self._rng = visits, visits.risk, space, visits.rng

    @cached_property
    def _chosen(self) -> Chosen:
        return Chosen(self._risk.model, self._risk.data, self._visits.best.theta)

    def _log_uniform(self, ends: tuple[float, float], count: int) -> Array:
        least, most = np.log(ends)
        return np.exp(self._rng.uniform(least, most, count))

    def observed(self) -> None:
        """Add the feasible choice that each row of an integer program stands for."""
        visits, rows = self._visits, self._visits.rows
        if not visits.finished:
            visits.add(rows, np.tile(visits.best.theta, (len(rows), 1)), self._chosen.x)

    def drawn(self, theta: Array) -> None:
        """Solve each row with a modest price, drawn at random, on missing its data.

        Where meters err, the ``observed`` choice switches integers on only to fit the noise.
        """
        visits, risk, rows = self._visits, self._risk, self._visits.rows
        if integer_route(risk.model).shows_continuous:
            thetas = np.tile(theta, (len(rows), 1))
            prices = self._log_uniform(_PRICES, len(rows)) / risk.data.y.shape[1]
            x = self._chosen.drawn(rows, visits.pool.parameters(rows, thetas), prices)
            visits.add(rows, thetas, x)

    def _errors(self, index: Array, theta: Array) -> tuple[Array, Array]:
        """Return the sizes of the errors of one solution a row: scaled, and over their noise."""
        risk, pool = self._risk, self._visits.pool
        cells = pool.cells(columns(pool.x, index), parameter_columns(risk.data.u, theta))
        errors = np.where(pool.prices[:, None], np.nan, risk.data.y.T - cells)
        errors /= risk.objective.divisors(len(errors))[:, None]
        noise = np.array([[robust_size(column[~np.isnan(column)])] for column in errors])
        errors = np.abs(np.nan_to_num(errors))
        return errors, errors / np.maximum(noise, risk.exact**0.5)

    def stands_out(self, theta: Array) -> bool:
        """Whether an error at ``theta`` is well beyond the largest that Gaussian noise has."""
        pool = self._visits.pool
        _, deviations = self._errors(pool.least(pool.gaps(theta)), theta)
        return bool(deviations.max() > _largest_of(deviations.size) + _TELLING)

    def _favouring(self, theta: Array, rows: Array, points: Array) -> Array:
        """Return thetas near ``theta`` at which each point costs less than its row's solutions.

        Each is projected again and again onto the half-space that it is furthest from, with a
        random margin. The solver must then find a solution that the row has not shown.
        """
        space, pool, count = self._space, self._visits.pool, len(rows)
        costs, slopes = costs_of(self._risk.model)(points, self._risk.data.u[rows], theta)
        cheapest_first = np.lexsort((pool.gaps(theta), pool.rows))
        ranks = np.minimum(np.arange(_COMPETITORS), pool.counts[rows, None] - 1)
        others = cheapest_first[pool.firsts[rows, None] + ranks]
        normals = np.nan_to_num(slopes.T[:, None] - pool.slopes[others]) * space.width
        norms = np.linalg.norm(normals, axis=2)
        norms[norms == 0] = np.inf
        normals /= norms[:, :, None]
        known = pool.costs[others] + pool.slopes[others] @ (theta - pool.origin)
        costs = np.maximum(costs, known[:, 0])  # only noise makes a point cheaper than the optimum
        needs = np.nan_to_num(costs[:, None] - known) / norms
        needs += self._log_uniform(_TILTS, count)[:, None] * np.isfinite(norms)
        moves, each = np.zeros((count, space.size)), np.arange(count)
        limits = _TO_THE_BOUNDS * (np.array([space.lower, space.upper]) - theta) / space.width
        for _ in range(_PROJECTIONS):
            shortfalls = needs + np.einsum("cki,ci->ck", normals, moves)
            worst = shortfalls.argmax(axis=1)
            steps = np.maximum(shortfalls[each, worst], 0)[:, None] * normals[each, worst]
            moves = np.clip(moves - steps, *limits)
        return space.restore(theta + moves * space.width)

    def _sample_rows(self, shares: Array, count: int) -> Array:
        shares = self._risk.data.weights * shares
        return self._rng.choice(len(shares), count, p=shares / shares.sum())

    def tilted(self, theta: Array) -> None:
        """Solve the rows whose errors stand out, at thetas that favour what was observed.

        A decision that is wrong in most rows hides in its own column's noise. So half of an LP's
        solves favour all the cells of a row, whether they stand out or not.
        """
        risk, visits, pool = self._risk, self._visits, self._visits.pool
        rounds = 1 + visits.batch // len(visits.rows)
        count = visits.batch // rounds
        for _ in range(rounds):
            best = pool.least(pool.losses)
            errors, deviations = self._errors(best, theta)
            # A cell tells where a better solution lies if noise hardly explains its error.
            telling = deviations > max(_TELLING, _largest_of(len(deviations)))
            belief = telling * np.minimum(deviations / _GROSS, 1) ** 4
            if not (shares := (belief * errors**2).sum(axis=0)).any():
                return
            if risk.model.discrete:
                rows = self._sample_rows(shares, count)
                points = columns(self._chosen.nearest, rows)
            else:
                some = self._sample_rows(shares, count - count // 2)
                others = self._sample_rows((errors**2).sum(axis=0), count // 2)
                rows = np.append(some, others)
                taken = np.hstack([telling[:, some], errors[:, others] > 0])
                u, y, x = risk.data.u[rows], risk.data.y[rows].T, columns(pool.x, best[rows])
                wanted = np.where(taken, y, pool.cells(x, parameter_columns(u, theta)))
                points = points_like(risk.model, u, wanted, x, risk.objective.scale)
            visits.solve(rows, self._favouring(theta, rows, points))
