"""Smooth losses for a problem whose solutions jump, from the solutions of its barrier problem."""

from __future__ import annotations

from collections.abc import Sequence

import casadi as ca
import numpy as np

from pyomo_iop.algebra import Array
from pyomo_iop.algebra.kernel import Kernel
from pyomo_iop.algebra.tape import select
from pyomo_iop.algebra.varying import Varying
from pyomo_iop.data import Observations
from pyomo_iop.forward.convex.barrier.centre import observed_cells
from pyomo_iop.forward.convex.barrier.form import Form
from pyomo_iop.forward.convex.barrier.path import Barrier, Cells, Point, Target
from pyomo_iop.forward.route import parameter_columns
from pyomo_iop.forward.routes import route_of
from pyomo_iop.forward.solution import SOLVED, Solution, columns
from pyomo_iop.objectives.batch import BatchLoss, Evaluation, Terms
from pyomo_iop.objectives.points import costly_decisions
from pyomo_iop.objectives.risk import Risk
from pyomo_iop.objectives.surrogates import cost_and_slope
from pyomo_iop.problem.model import Model

_MEASURED_ROWS, _MEASURED_THETAS = 12, 4  # whose exact solutions size the barrier
_NEARBY = 0.01  # of the way to another theta: costs that vanish at the first are sized there


class CentralPath:
    """The barrier problem of each row at one ``level``. Each solve starts from the row's last."""

    def __init__(self, model: Model, data: Observations, theta: Array, level: float) -> None:
        """``theta`` sets the sizes, and the rows must have solutions there."""
        self.model, self.data, self.level = model, data, level
        rows = np.flatnonzero(data.weights > 0)
        rows = rows[np.linspace(0, len(rows) - 1, _MEASURED_ROWS).astype(int)]
        thetas = [theta, *model.space.sample(_MEASURED_THETAS, np.random.default_rng(0))[::2]]
        parameters = np.hstack([parameter_columns(data.u[rows], some) for some in thetas])
        found = route_of(model).solve(parameters, groups=np.arange(len(thetas)).repeat(len(rows)))
        solved = np.flatnonzero(found.status == SOLVED)
        self.barrier = Barrier(
            Form.of(model), columns(found.x, solved), columns(parameters, solved)
        )
        nearby = theta, theta + _NEARBY * (thetas[-1] - theta)
        self.worth = self.barrier.sizes.worth(
            self.barrier.form, *(parameter_columns(data.u, some) for some in nearby)
        )
        self._last: Point | None = None
        self._known = np.zeros(data.n, dtype=bool)

    def solve(
        self, parameters: Array, rows: Array, warm: Solution | None
    ) -> tuple[Point, Target, Array]:
        """Return the points of some cases, their barrier problems, and their statuses."""
        target, start = self.barrier.target(parameters, self.worth[rows], self.level), None
        if warm is not None:
            start = self.barrier.unpack(warm)
        elif self._last is not None and self._known[rows].any():
            start = self._last.take(rows)  # NaN where unknown, which restarts that case
        point, status = self.barrier.solve(target, start)
        if self._last is None:
            self._last = Point(*(np.full((len(part), self.data.n), np.nan) for part in point))
        solved = np.flatnonzero(status == SOLVED)
        self._last.put(rows[solved], point.take(solved))
        self._known[rows[solved]] = True
        return point, target, status

    def decisions(self, theta: Array) -> Array:
        """Return every row's decisions; NaN where it has none, or no weight."""
        rows = np.flatnonzero(self.data.weights > 0)
        x = np.full((len(self.model.variables), self.data.n), np.nan)
        for some in np.array_split(rows, -(-len(rows) // self.barrier.chunk)):
            point, _, status = self.solve(parameter_columns(self.data.u[some], theta), some, None)
            x[:, some] = np.where(status == SOLVED, self.barrier.sizes.centre + point.x, np.nan)
        return x


class SmoothedRisk(BatchLoss):
    """An objective with the barrier problem's solutions in place of the predictions."""

    def __init__(self, risk: Risk, path: CentralPath, tasks: Sequence[Array] | None = None) -> None:
        super().__init__(path.barrier, risk.data.u.T, risk.data.weights, tasks)
        self._risk, self._path, self._cells = risk, path, observed_cells(risk.model)
        self.kinks = risk.kinks

    def __call__(
        self,
        thetas: Array,
        tasks: Array | None = None,
        slopes: bool = False,
        warm: Sequence[Solution | None] | None = None,
    ) -> Evaluation:
        return self._risk.add_penalties(super().__call__(thetas, tasks, slopes, warm), thetas, None)

    def terms(
        self, parameters: Array, rows: Array, groups: Array, warm: Solution | None, slopes: bool
    ) -> Terms:
        risk, barrier = self._risk, self._path.barrier
        point, target, status = self._path.solve(parameters, rows, warm)
        residual = risk.residual(self._cells.values(*barrier.arguments(point, target))[0], rows)
        motion = risk.scaled(barrier.slopes(self._cells, point, target), rows) if slopes else None
        return risk.loss_terms(residual, motion, status, barrier.pack(point, target.mu, status))


class _Costs:
    """The kernels of the Fenchel-Young loss."""

    def __init__(self, model: Model) -> None:
        program, costly = model.program, costly_decisions(model)
        self.cost = model.derived(cost_and_slope, lambda: cost_and_slope(program))
        self.cells = Cells(Form.of(model), select(program.x, costly))
        self.tilt = Varying(ca.jacobian(select(program.gradient, costly), program.theta))
        self.tilts = Kernel([program.x, program.parameters], [self.tilt.entries])


class FenchelYoung(BatchLoss):
    """The cost of given points less the barrier problem's optimal value, in units of its weight.

    It is convex in theta if that is only in the objective, and affine there. Its minimum makes
    the barrier's solutions match the points on average, so noise in them does not bias it. If
    the points are the solutions at some theta, then at a low level it is the logarithmic barrier
    of the cell in which they stay optimal.
    """

    rounding = 1e-3  # of the barrier's weight, a row: no smaller decrease moves a solution

    def __init__(
        self, path: CentralPath, points: Array, weights: Array, tasks: Sequence[Array] | None = None
    ) -> None:
        super().__init__(path.barrier, path.data.u.T, weights, tasks)
        self._path, self._points = path, points
        self._costs = path.model.derived(_Costs, lambda: _Costs(path.model))

    def terms(
        self, parameters: Array, rows: Array, groups: Array, warm: Solution | None, slopes: bool
    ) -> Terms:
        barrier, costs = self._path.barrier, self._costs
        point, target, status = self._path.solve(parameters, rows, warm)
        (cost,), pull = costs.cost(columns(self._points, rows), parameters)
        value = (cost - barrier.value(point, target)) / target.mu
        solution = barrier.pack(point, value, status)
        if not slopes:
            return Terms(value, status, solution)
        x = barrier.sizes.centre + point.x
        gradient = (pull - costs.cost(x, parameters)[1]) / target.mu
        motion = barrier.slopes(costs.cells, point, target) / -target.mu
        (tilt,) = costs.tilts(x, parameters)
        return Terms(value, status, solution, gradient, motion, partner=costs.tilt.dense(tilt))
