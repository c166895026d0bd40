"""Leave a cell in which a few rows are badly predicted, by cutting planes.

Those rows have no slope to show the way. But each has a better solution at some theta of its own,
which tilting its costs towards its data reveals. ``Rivals`` proposes a theta that takes those and
spoils no other row; solving there gives either a better cell or new rivals. The objective must be
linear in the decisions and affine in theta, and the constraints must hold no unknown.
"""

from __future__ import annotations

from collections.abc import Iterator
from functools import cached_property
from typing import NamedTuple

import numpy as np

from pyomo_iop._clock import Clock
from pyomo_iop.algebra import Array
from pyomo_iop.data.spread import robust_size
from pyomo_iop.forward.barrier.centre import price_flags
from pyomo_iop.forward.compiled import FAILED, SOLVED, Solution, columns
from pyomo_iop.forward.route import parameter_columns
from pyomo_iop.objectives.points import points_like
from pyomo_iop.objectives.risk import Risk
from pyomo_iop.objectives.smoothed import CentralPath
from pyomo_iop.objectives.surrogates import cost_and_slope
from pyomo_iop.problem.space import ParameterSpace
from pyomo_iop.search.path import own_thetas
from pyomo_iop.search.rivals import Rivals

_SUSPECT, _TELLING = 2.5, 1.5  # in deviations of the noise: a cell that marks its row, or steers it
_LEAST_NOISE = 1e-6  # of a column's spread
_GROSS, _GROSS_SHARE = 4.0, 0.005  # Gaussian noise has a fifth of that share beyond that deviation
_MANY_ROWS = 30  # for each unknown
_UNSUSPECTED = 0.2  # what the loss of any other cell counts for, in picking the worst rows
_TILTED, _TILTED_IF_DEAR = 40, 20  # rows, worst first
_TILTS = np.geomspace(2e-4, 0.5, 10)  # in widths of Theta; where solves are dear, every third
_ROUNDS = 3  # of tilting, each from the best solution of the last
_FIRST_MARGIN, _LEAST_MARGIN = 5e-4, 1e-6  # in widths of Theta
# A failure that adds less than these shares of rivals narrows the margin, or counts as idle.
_LITTLE_LEARNT, _MUCH_LEARNT = 0.02, 0.1
_PROPOSALS, _PATIENCE = 40, 7  # in all, and idle ones in a row
_WORTHWHILE = 2e-3  # the share of the loss that the known solutions must promise to save
_NEW_CELL, _FAR_CELL = 1e-2, 0.1  # a gain after which rows are tilted again; where that is dear

_TELLING_GAIN = 1.0  # in the mean loss of a row
_GAIN = 1e-6  # the least that counts
_DEAR = 200  # modelled microseconds a row, from which the barrier is much the quicker
_SCOUTING_LEVEL = 1e-8


class _Visit(NamedTuple):
    """The predictions at one theta. ``losses`` are by row, and leave out the prices."""

    theta: Array
    solution: Solution
    cells: Array
    losses: Array
    value: float


class _Repair:
    def __init__(self, risk: Risk, space: ParameterSpace, origin: Array, clock: Clock) -> None:
        model, self._clock = risk.model, clock
        self._risk, self._space, self._origin = risk, space, origin
        self._rows, self._u = risk.tasks[0], risk.data.u
        self._cost = model.derived(cost_and_slope, lambda: cost_and_slope(model.program))
        self._prices = price_flags(model)[:, None]  # which belong to a theta, not to a solution
        self.rivals = Rivals(space, origin)
        #: Whether exact solves take much longer than the barrier's, and so are used sparingly.
        self.dear = risk.route.effort > _DEAR and not model.discrete

    def _losses(
        self, rows: Array, solution: Solution, parameters: Array
    ) -> tuple[Array, Array, Array]:
        """Return the solutions' cells, and their weighted losses without and with prices."""
        risk = self._risk
        cells = risk.route.observe(solution, parameters)
        parts = risk.objective.loss.value(risk.residual(cells, rows), risk.threshold)
        own, whole = (
            np.where(solution.status == SOLVED, risk.data.weights[rows] * some.sum(axis=0), np.inf)
            for some in (parts * ~self._prices, parts)
        )
        return cells, own, whole

    def _file(
        self, rows: Array, solution: Solution, parameters: Array
    ) -> tuple[Array, Array, Array]:
        """Do the same, and add the solutions to the rivals."""
        cells, own, whole = self._losses(rows, solution, parameters)
        (costs,), slopes = self._cost(solution.x, parameter_columns(self._u[rows], self._origin))
        self.rivals.add(rows, own, costs, slopes)
        return cells, own, whole

    def visit(self, theta: Array, warm: Solution | None = None) -> _Visit:
        risk, parameters = self._risk, parameter_columns(self._u[self._rows], theta)
        solution = risk.route.break_ties(risk.route.solve(parameters, warm), parameters)
        cells, own, whole = self._file(self._rows, solution, parameters)
        return _Visit(theta, solution, cells, own, self._value(theta, whole))

    def _value(self, theta: Array, losses: Array) -> float:
        total = self._risk.totals[0]
        return losses.sum() / total + self._risk.objective.penalty(theta[None], total).value[0]

    @cached_property
    def _scout(self) -> CentralPath:
        return CentralPath(self._risk.model, self._risk.data, self._origin, _SCOUTING_LEVEL)

    def promising(self, best: _Visit) -> bool:
        """Whether the rivals could save enough; if solves are dear, by more than noise would."""
        gains = best.losses - self.rivals.least
        if self.dear:
            gains = gains[gains > _TELLING_GAIN * best.losses.mean()]
        return bool(gains.sum() > _WORTHWHILE * best.losses.sum())

    def _scouted_gain(self, best: _Visit, theta: Array) -> bool:
        """Whether the barrier's solutions at ``theta`` beat ``best``; if not, file them."""
        x = self._scout.decisions(theta)[:, self._rows]
        status = np.where(np.isfinite(x).all(axis=0), SOLVED, FAILED)
        no_prices = np.zeros(best.solution.multipliers.shape)
        rough = Solution(x, no_prices, np.zeros(len(status)), status)
        parameters = parameter_columns(self._u[self._rows], theta)
        losses = self._losses(self._rows, rough, parameters)[2]
        changed = np.isfinite(losses) & (np.abs(losses - best.losses) > _WORTHWHILE * best.losses)
        value = self._value(theta, np.where(changed, losses, best.losses))
        falls_short = value > best.value * (1 - _WORTHWHILE)
        if falls_short and (some := np.flatnonzero(changed)).size:
            self._file(self._rows[some], rough.take(some), parameters[:, some])
        return not falls_short

    def improve(self, best: _Visit, theta: Array) -> _Visit:
        """Return the better of ``best`` and a visit to ``theta``, and learn from a failure.

        Where exact solves are dear, the barrier tells first whether they are worth it.
        """
        if self.dear and not self._prices.any() and not self._scouted_gain(best, theta):
            return best
        visit = self.visit(theta, None if self.dear else best.solution)
        return visit if visit.value < best.value * (1 - _GAIN) else best

    def _tilted(self, rows: Array, thetas: Array, x: Array, wanted: Array) -> Array:
        """Return thetas, ``(unknowns, tilts, rows)``, that favour ``wanted`` cells over ``x``."""
        risk, width = self._risk, self._space.width[:, None]
        points, at = (
            points_like(risk.model, self._u[rows], wanted, x, risk.objective.scale),
            np.vstack([self._u[rows].T, thetas]),
        )
        slopes = np.nan_to_num(self._cost(points, at)[1] - self._cost(x, at)[1]) * width
        moves = width * slopes / (np.abs(slopes).max(axis=0) + np.finfo(float).tiny)
        tilts = _TILTS[::3] if self.dear else _TILTS
        return thetas[:, None] - tilts[:, None] * moves[:, None]

    def _errors(self, visit: _Visit) -> tuple[Array, Array, Array]:
        """Return the cells' errors, each column's noise, and the cells' losses."""
        risk, y = self._risk, columns(self._risk.data.y.T, self._rows)
        errors = np.where(self._prices, np.nan, y - visit.cells)
        noise = np.array([[robust_size(cells[~np.isnan(cells)])] for cells in errors])
        noise = np.maximum(
            noise, _LEAST_NOISE * risk.spreads * risk.objective.divisors(len(y))[:, None]
        )
        parts = risk.objective.loss.value(risk.residual(visit.cells, self._rows), risk.threshold)
        return errors, noise, parts

    def only_noise(self, visit: _Visit) -> bool:
        """Whether the rows are many, and hardly any loss is from errors that stand out."""
        if len(self._rows) < _MANY_ROWS * self._space.size:
            return False
        errors, noise, parts = self._errors(visit)
        gross = (parts * (np.abs(errors) > _GROSS * noise)).sum(axis=0)
        return bool(self._risk.data.weights[self._rows] @ gross < _GROSS_SHARE * visit.losses.sum())

    def tilt(self, visit: _Visit) -> None:
        """Look for better solutions of the rows whose errors stand out from the noise."""
        risk, y = self._risk, columns(self._risk.data.y.T, self._rows)
        (errors, noise, parts), weights = self._errors(visit), risk.data.weights[self._rows]
        shares = np.where(np.abs(errors) > _SUSPECT * noise, 1.0, _UNSUSPECTED) * ~self._prices
        stakes = weights * (parts * shares).sum(axis=0)
        most = min(
            int(np.count_nonzero(stakes)), _TILTED_IF_DEAR if risk.route.effort > _DEAR else _TILTED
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
        for turn in range(1 if self.dear else _ROUNDS):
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
            start = None if self.dear else warm.take(np.tile(np.arange(len(some)), count))
            found = risk.route.solve(parameters, start)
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
    if not risk.rounding < best.value < np.inf or search.only_noise(best):
        return
    search.tilt(best)
    margin, idle = _FIRST_MARGIN, 0
    for _ in range(_PROPOSALS):
        if (
            idle == _PATIENCE
            or margin < _LEAST_MARGIN
            or not search.promising(best)
            or clock.expired()
        ):
            return
        theta, known = search.rivals.propose(best.theta, margin), len(search.rivals)
        if theta is None:
            return
        before, best = best, search.improve(best, theta)
        if best is not before:
            idle = 0
            yield best.theta, best.value
            if best.value < before.value * (1 - (_FAR_CELL if search.dear else _NEW_CELL)):
                search.tilt(best)
        else:
            learnt = len(search.rivals) / known - 1
            idle += learnt < _MUCH_LEARNT
            margin /= 4 if learnt < _LITTLE_LEARNT else 1
