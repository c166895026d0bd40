"""Leave a cell in which a few rows are badly predicted, by cutting planes.

Those rows have no slope to show the way. But each has a better solution at some theta of its own,
which tilting its costs towards its data reveals. ``Rivals`` proposes a theta that takes those and
spoils no other row; solving there gives either a better cell or new rivals. The objective must be
linear in the decisions and affine in theta, and the constraints must hold no unknown.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from pyomo_iop._clock import Clock
from pyomo_iop.algebra import Array
from pyomo_iop.data.spread import robust_size
from pyomo_iop.forward.barrier.centre import price_flags
from pyomo_iop.forward.compiled import SOLVED, Solution, columns
from pyomo_iop.forward.route import parameter_columns
from pyomo_iop.objectives.points import points_like
from pyomo_iop.objectives.risk import Risk
from pyomo_iop.objectives.surrogates import cost_and_slope
from pyomo_iop.problem.space import ParameterSpace
from pyomo_iop.search.path import own_thetas
from pyomo_iop.search.rivals import Rivals

_SUSPECT, _TELLING = 2.5, 1.5  # in deviations of the noise: a cell that marks its row, or steers it
_UNSUSPECTED = 0.2  # what the loss of any other cell counts for, in picking the worst rows
_TILTED_SHARE, _TILTED_COUNT = 0.1, (20, 50)  # of the rows, worst first; the least and the most
_TILTS = np.geomspace(2e-4, 0.5, 10)  # in widths of Theta
_ROUNDS = 3  # of tilting, each from the best solution of the last
_FIRST_MARGIN, _LEAST_MARGIN = 1e-3, 1e-6  # in widths of Theta; it halves with each proposal
_PROPOSALS, _PATIENCE = 40, 10  # in all, and in a row with no gain
_WORTHWHILE = 2e-3  # the share of the loss that the known solutions must promise to save
_NEW_CELL = 1e-2  # a gain after which the rows are tilted again


class _Visit(NamedTuple):
    """The rows' predictions at one theta. ``loss`` is their sum, without prices or penalties."""

    theta: Array
    solution: Solution
    cells: Array
    loss: float
    value: float


class _Repair:
    def __init__(self, risk: Risk, space: ParameterSpace, origin: Array, clock: Clock) -> None:
        model, self._clock = risk.model, clock
        self._risk, self._space, self._origin = risk, space, origin
        self._rows, self._u = risk.tasks[0], risk.data.u
        self._cost = model.derived(cost_and_slope, lambda: cost_and_slope(model.program))
        self._prices = price_flags(model)[:, None]  # which belong to a theta, not to a solution
        self.rivals = Rivals(space, origin)

    def _file(
        self, rows: Array, solution: Solution, parameters: Array
    ) -> tuple[Array, Array, Array]:
        """File solutions as rivals; return their cells, and losses without and with prices."""
        risk = self._risk
        cells = risk.route.observe(solution, parameters)
        parts = risk.objective.loss.value(risk.residual(cells, rows), risk.threshold)
        own, whole = (
            np.where(solution.status == SOLVED, risk.data.weights[rows] * some.sum(axis=0), np.inf)
            for some in (parts * ~self._prices, parts)
        )
        (costs,), slopes = self._cost(solution.x, parameter_columns(self._u[rows], self._origin))
        self.rivals.add(rows, own, costs, slopes)
        return cells, own, whole

    def visit(self, theta: Array, warm: Solution | None = None) -> _Visit:
        risk, parameters = self._risk, parameter_columns(self._u[self._rows], theta)
        solution = risk.route.break_ties(risk.route.solve(parameters, warm), parameters)
        cells, own, whole = self._file(self._rows, solution, parameters)
        penalty = risk.objective.penalty(theta[None], risk.totals[0]).value[0]
        return _Visit(theta, solution, cells, own.sum(), whole.sum() / risk.totals[0] + penalty)

    def _tilted(self, rows: Array, thetas: Array, x: Array, wanted: Array) -> Array:
        """Return thetas, ``(unknowns, tilts, rows)``, that favour ``wanted`` cells over ``x``."""
        risk, width = self._risk, self._space.width[:, None]
        points, at = (
            points_like(risk.model, self._u[rows], wanted, x, risk.objective.scale),
            np.vstack([self._u[rows].T, thetas]),
        )
        slopes = np.nan_to_num(self._cost(points, at)[1] - self._cost(x, at)[1]) * width
        moves = width * slopes / (np.abs(slopes).max(axis=0) + np.finfo(float).tiny)
        return thetas[:, None] - _TILTS[:, None] * moves[:, None]

    def tilt(self, visit: _Visit) -> None:
        """Look for better solutions of the rows whose errors stand out from the noise."""
        risk, y = self._risk, columns(self._risk.data.y.T, self._rows)
        errors = np.where(self._prices, np.nan, y - visit.cells)
        noise = np.array([[robust_size(cells[~np.isnan(cells)])] for cells in errors])
        noise = np.maximum(noise, 1e-6 * risk.spreads * risk.objective.divisors(len(y))[:, None])
        parts = risk.objective.loss.value(risk.residual(visit.cells, self._rows), risk.threshold)
        weights = risk.data.weights[self._rows]
        shares = np.where(np.abs(errors) > _SUSPECT * noise, 1.0, _UNSUSPECTED) * ~self._prices
        stakes = weights * (parts * shares).sum(axis=0)
        most = min(
            int(np.count_nonzero(stakes)), int(np.clip(_TILTED_SHARE * len(stakes), *_TILTED_COUNT))
        )
        some = np.argsort(-stakes, kind="stable")[:most]
        x, cells, thetas = (
            visit.solution.x[:, some],
            visit.cells[:, some],
            np.tile(visit.theta[:, None], most),
        )
        losses, warm = (
            (weights * (parts * ~self._prices).sum(axis=0))[some],
            visit.solution.take(some),
        )
        for turn in range(_ROUNDS):
            if not some.size:
                return
            telling = np.abs(y[:, some] - cells) > _TELLING * noise
            trials = self._tilted(self._rows[some], thetas, x, np.where(telling, y[:, some], cells))
            if turn == 0:
                trials = np.hstack(
                    [
                        trials,
                        own_thetas(risk, self._space, visit.theta, self._rows[some], self._clock),
                    ]
                )
            count, trials = trials.shape[1], trials.reshape(len(thetas), -1)
            rows = np.tile(self._rows[some], count)
            parameters = np.vstack([self._u[rows].T, trials])
            found = risk.route.solve(parameters, warm.take(np.tile(np.arange(len(some)), count)))
            seen, own, _ = self._file(rows, found, parameters)
            best = own.reshape(count, -1).argmin(axis=0) * len(some) + np.arange(len(some))
            better = own[best] < losses * (1 - _WORTHWHILE)
            some, best = some[better], best[better]
            warm, cells, thetas, losses = (
                found.take(best),
                seen[:, best],
                trials[:, best],
                own[best],
            )
            x = warm.x


def repair(
    risk: Risk, space: ParameterSpace, thetas: Array, clock: Clock
) -> Iterator[tuple[Array, float]]:
    """Yield the best of ``thetas`` and then each better theta that is found, with their values."""
    clock.stage = "mending the worst rows"
    search = _Repair(risk, space, thetas[0], clock)
    visits: list[_Visit] = []
    for theta in thetas:
        visits.append(search.visit(theta, visits[-1].solution if visits else None))
    best = min(visits, key=lambda visit: visit.value)
    yield best.theta, best.value
    if not risk.rounding < best.value < np.inf:
        return
    search.tilt(best)
    margin, idle = _FIRST_MARGIN, 0
    for _ in range(_PROPOSALS):
        if (
            idle == _PATIENCE
            or search.rivals.ideal > best.loss * (1 - _WORTHWHILE)
            or clock.expired()
        ):
            return
        theta = search.rivals.propose(best.theta, margin)
        margin, idle = max(margin / 2, _LEAST_MARGIN), idle + 1
        if theta is None:
            return
        visit = search.visit(theta, best.solution)
        if abs(visit.loss - best.loss) <= 1e-9 * best.loss and margin <= _FIRST_MARGIN / 16:
            return  # the rest of what the rivals promise cannot be had
        if visit.value < best.value * (1 - 1e-6):
            far, best, idle = visit.value < best.value * (1 - _NEW_CELL), visit, 0
            yield best.theta, best.value
            if far:
                search.tilt(best)
