"""The route for discrete choices, which rests on solving the problem with tilted costs."""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property

import casadi as ca
import numpy as np

from pyomo_iop.algebra import Array
from pyomo_iop.algebra.kernel import Kernel, SparseKernel
from pyomo_iop.algebra.tape import involves, select
from pyomo_iop.forward.integer.choose import oracle_for
from pyomo_iop.forward.integer.nearest import Nearest, Pulled
from pyomo_iop.forward.integer.points import implied_bounds
from pyomo_iop.forward.integer.program import SOLVER_TOLERANCE, IntegerProgram
from pyomo_iop.forward.integer.remainder import Remainder
from pyomo_iop.forward.integer.users import UsersSolver
from pyomo_iop.forward.route import Route, Ties
from pyomo_iop.forward.solution import FAILED, INFEASIBLE, SOLVED, Solution, columns
from pyomo_iop.problem.model import Model

_NUDGE = 1e-5  # of each cost: enough for a solver to notice, and little enough to stay on a tie
_SAME_COST = 1e-10  # of the objective's terms
_FAINT = 1e-9  # of a solution's cost: a price that only an exact oracle notices
_SAME_POINT = 1e-3  # of a variable's unit; a nudge moves a curved optimum by far less
_GOLDEN = (5**0.5 - 1) / 2


class IntegerRoute(Route):
    """Estimators for choices also use it on continuous models, for its ``oracle``."""

    warm_starts = False

    def __init__(self, model: Model) -> None:
        super().__init__(model)
        self.problem = problem = IntegerProgram(model.program, model.whole)
        self.oracle = (
            UsersSolver(problem, model) if model.solver else oracle_for(problem, model.space)
        )
        self.name, self.effort, self.chunk = self.oracle.name, self.oracle.effort, self.oracle.chunk
        self.slope_chunk = min(self.chunk, 4_000_000 // (problem.size * model.space.size) + 1)
        self.cells = model.observation(ca.SX.zeros(len(model.rows)))
        self._symbols = [model.program.x, model.program.parameters]
        self._nearest: dict[tuple[float, int], Nearest] = {}

    @staticmethod
    def accepts(model: Model) -> bool:
        return model.discrete

    @cached_property
    def _zero_one(self) -> Array:
        """Flags for the variables that can only be 0 or 1."""
        lower, upper = implied_bounds(self.problem.shared_rows(), self.problem.whole)
        return self.problem.whole & (lower >= 0) & (upper <= 1)

    @cached_property
    def binary(self) -> Array:
        """Flags for the cells that are decisions which can only be 0 or 1."""
        model, flags = self.model, self._zero_one
        binary = {name for name, flag in zip(model.decisions, flags, strict=False) if flag}
        return np.array([name in binary for name in model.observed_names])

    def solve(
        self, parameters: Array, warm: Solution | None = None, groups: Array | None = None
    ) -> Solution:
        return self.oracle.solve(parameters)

    @cached_property
    def _cells(self) -> Kernel:
        return Kernel(self._symbols, [self.cells])

    def cells_at(self, x: Array, parameters: Array) -> Array:
        """Return what would be observed at some points."""
        if self.model.observed is not None:
            return x[self.model.observed]
        return self._cells(x, parameters)[0]

    def observe(self, solution: Solution, parameters: Array) -> Array:
        return np.where(solution.status == SOLVED, self.cells_at(solution.x, parameters), np.nan)

    @cached_property
    def cell_gradients(self) -> SparseKernel:
        """``(x, parameters) ->`` the Jacobian of the cells in ``x``."""
        return SparseKernel(self._symbols, ca.jacobian(self.cells, self.model.program.x))

    @cached_property
    def _direct_slopes(self) -> SparseKernel:
        return SparseKernel(self._symbols, ca.jacobian(self.cells, self.model.program.theta))

    @cached_property
    def pulled(self) -> Pulled:
        return Pulled(self.model, self.cells, self.binary)

    @cached_property
    def remainder(self) -> Remainder | None:
        """The program of the continuous decisions, if there are both kinds and it is convex."""
        if self.problem.pure or not self.problem.whole.any():
            return None
        remainder = Remainder(self.problem, self.model.space)
        return remainder if remainder.convex else None

    def completed(self, x: Array, parameters: Array) -> Array:
        """Keep some points' integers and make the rest optimal; NaN where that is infeasible."""
        if self.remainder is None:
            return np.where(self.problem.feasible(x, parameters), x, np.nan)
        x, status = self.remainder.complete(np.nan_to_num(x), parameters, np.zeros(x.shape))
        return np.where(status == SOLVED, x, np.nan)

    @cached_property
    def shows_continuous(self) -> bool:
        """Whether a continuous decision has a part in what is observed."""
        continuous = select(self.model.program.x, np.flatnonzero(~self.problem.whole))
        return involves(self.cells, continuous)

    @cached_property
    def _sliding(self) -> Remainder | None:
        """The continuous program, if what is observed of its solution moves between jumps."""
        if not self.shows_continuous or (self.problem.linear and not self.problem.unknown_rows):
            return None
        return None if self.remainder is None or self.remainder.ignores_theta else self.remainder

    @property
    def has_slopes(self) -> bool:
        """Whether what is observed also moves between its jumps."""
        return self._sliding is not None or involves(self.cells, self.model.program.theta)

    def sensitivity(self, solution: Solution, parameters: Array) -> Array:
        slopes = self._direct_slopes(solution.x, parameters)
        if self._sliding is not None:
            motion = np.zeros((self.problem.size, *slopes.shape[1:]))
            motion[~self.problem.whole] = self._sliding.slopes(solution.x, parameters)
            slopes += self.cell_gradients.entries(solution.x, parameters).times(motion)
        return np.nan_to_num(slopes)

    @cached_property
    def _cost_rates(self) -> Kernel:
        program = self.model.program
        return Kernel(self._symbols, [ca.gradient(program.f, program.theta)])

    def cost_rates(self, solution: Solution, parameters: Array) -> Array:
        return self._cost_rates(solution.x, parameters)[0]

    def drift(self, x: Array, parameters: Array) -> Array:
        """Return what ``cost_rates`` lack at completed points: the constraints' shadow prices."""
        if self.remainder is None or not self.problem.unknown_rows or not x.size:
            return np.zeros((self.model.space.size, x.shape[1]))
        return self.remainder.cost_rates(x, parameters) - self._cost_rates(x, parameters)[0]

    def _rounding(self, x: Array, parameters: Array) -> Array:
        """Return the difference in cost that still counts as a tie."""
        sizes = self.problem.sizes_at(x, parameters)
        return _SAME_COST * (np.abs(self.problem.costs(parameters, x)) * sizes).sum(axis=0)

    def _stakes(self, x: Array, parameters: Array) -> tuple[Array, Array]:
        """Return what a unit of each variable costs, which is never zero; and those units."""
        units = self.problem.units(parameters)
        stakes = np.abs(self.problem.costs(parameters, x)) * units
        # A variable that costs nothing, or is at the bottom of its curve, is nudged like the rest.
        felt = stakes > _SAME_COST * stakes.max(axis=0)
        least = np.where(felt, stakes, np.inf).min(axis=0)
        return np.where(felt, stakes, np.where(np.isinf(least), 1.0, least)), units

    def _nudged(self, solution: Solution, parameters: Array, sign: float) -> tuple[Solution, Array]:
        """Solve with later decisions a little dearer, or cheaper; flag the entries that moved."""
        problem, x = self.problem, solution.x
        stakes, units = self._stakes(x, parameters)
        ranks = np.arange(1, problem.size + 1)
        order = (ranks + (ranks**2 * _GOLDEN) % 1) / problem.size  # no two sums are equal
        tilt = np.where(np.isnan(x), np.nan, sign * _NUDGE * order[:, None] * stakes / units)
        found = self.oracle.solve(parameters, tilt)
        return found, np.abs(found.x - x) > _SAME_POINT * units

    def tied(self, solution: Solution, parameters: Array) -> Array:
        return self.ties(solution, parameters).tied

    def ties(self, solution: Solution, parameters: Array) -> Ties:
        """It errs towards a tie: costs that differ by less than the nudge may count as one."""
        if not self._zero_one.all():
            return self._ties(solution, parameters)
        # One solve clears the cases that stay although every change is nudged to be cheaper.
        x, flags = solution.x, np.zeros((2, len(solution.status)), dtype=bool)
        tilt = 2 * _NUDGE * self._stakes(x, parameters)[0] * (2 * x - 1)
        moved = (self.oracle.solve(parameters, tilt, valued=False).x != x).any(axis=0)
        if (index := np.flatnonzero(moved & (solution.status == SOLVED))).size:
            found = self._ties(solution.take(index), columns(parameters, index))
            solution = solution.replaced(index, found.predicted)
            flags[:, index] = found.tied, found.may_last
        return Ties(solution, *flags)

    def _cell_moves(self, x: Array, moves: Array, parameters: Array) -> Array:
        """Return how far each cell would move with the variables, if no moves cancelled."""
        slopes = self.cell_gradients.entries(x, parameters)
        sizes = slopes._replace(values=np.nan_to_num(np.abs(slopes.values), posinf=0.0))
        return sizes.times(np.abs(moves)[:, None])[:, 0]

    def _shows(self, x: Array, other: Array, parameters: Array) -> Array:
        """Flag the cases in which two points differ, beyond rounding, in what is observed."""
        change = np.abs(self.cells_at(other, parameters) - self.cells_at(x, parameters))
        rounding = SOLVER_TOLERANCE * self._cell_moves(x, other - x, parameters)
        return np.asarray((change > rounding).any(axis=0))

    def _ties(self, solution: Solution, parameters: Array) -> Ties:
        solved = solution.status == SOLVED
        first, last = (self._nudged(solution, parameters, sign) for sign in (1.0, -1.0))
        tied = np.zeros(len(solved), dtype=bool)
        for found, moved in (first, last):
            tied |= self._shows(solution.x, np.where(moved, found.x, solution.x), parameters)
            tied |= solved & (found.status != SOLVED)
        may_last = tied & self.stay_tied(first[0], last[0], parameters)
        return Ties(self._if_as_good(solution, *first, parameters), tied, may_last)

    def break_ties(self, solution: Solution, parameters: Array) -> Solution:
        """Of equally good choices, favour the decisions that were declared first."""
        return self._if_as_good(solution, *self._nudged(solution, parameters, 1.0), parameters)

    def _if_as_good(
        self, solution: Solution, found: Solution, moved: Array, parameters: Array
    ) -> Solution:
        as_good = found.value <= solution.value + self._rounding(solution.x, parameters)
        index = np.flatnonzero(moved.any(axis=0) & as_good)
        return solution.replaced(index, found.take(index))

    def project(
        self,
        y: Array,
        solution: Solution,
        parameters: Array,
        *,
        epsilon: float = 0.0,
        weights: Array | None = None,
        power: int = 2,
        tied: Array | None = None,
    ) -> Solution:
        misses = np.nan_to_num(self.observe(solution, parameters) - y).any(axis=0)
        index = np.flatnonzero(misses)
        if not epsilon and tied is not None:
            index = index[tied[index]]
        elif not epsilon:
            index = index[self.tied(solution.take(index), columns(parameters, index))]
        if not index.size:
            return solution
        some, at, y = solution.take(index), columns(parameters, index), columns(y, index)
        weights = np.ones(len(y)) if weights is None else weights
        weights = weights[:, None] if weights.ndim == 1 else columns(weights, index)
        weights = np.broadcast_to(weights, y.shape)
        ceiling, x = (
            some.value + epsilon + self._rounding(some.x, at),
            np.full(some.x.shape, np.nan),
        )
        if not epsilon and self.oracle.exact and self.binary.all():
            x = self._drawn(some.x, weights * (np.abs(1 - y) ** power - np.abs(y) ** power), at)
            x[:, ~(self.problem.value(x, at) <= ceiling)] = np.nan
        if (left := np.flatnonzero(np.isnan(x[0]))).size:
            if (key := (epsilon, power)) not in self._nearest:
                self._nearest[key] = Nearest(self.model, self.cells, self.binary, epsilon, power)
            x[:, left] = self._nearest[key](*(columns(a, left) for a in (y, weights, ceiling, at)))
        status = np.where(np.isnan(x).any(axis=0), FAILED, SOLVED)
        found = replace(some, x=x, value=self.problem.value(x, at), status=status)
        return solution.replaced(index, found)

    def leaning(self, y: Array, solution: Solution, parameters: Array) -> Solution:
        """Move solved cases along their lasting ties towards ``y``, by a faint price on missing it.

        That adds one program of the same kind, where ``project`` takes a quadratic one. So the
        points are the nearest only in absolute distance, which serves a search.
        """
        x = np.nan_to_num(solution.x)
        stakes, units = self._stakes(x, parameters)
        sizes = self._cell_moves(x, units, parameters)
        prices = _NUDGE * np.median(stakes, axis=0) / np.where(sizes > 0, sizes, np.inf)
        drawn = self.pulled(y, prices, parameters, np.zeros(x.shape))
        found = replace(solution, x=drawn, value=self.problem.value(drawn, parameters))
        moved = (np.abs(drawn - x) > _SAME_POINT * units) & self._shows(x, drawn, parameters)
        lasts = self.stay_tied(found, solution, parameters)
        return self._if_as_good(solution, found, moved & lasts, parameters)

    def _drawn(self, x: Array, distances: Array, parameters: Array) -> Array:
        """Solve with a faint price on the ``distances`` that each binary cell adds by being one.

        An answer that is still optimal without that price is the nearest of the optimal points.
        """
        distances, tilt = np.nan_to_num(distances), np.zeros(x.shape)
        stakes, units = self._stakes(x, parameters)
        paid = (stakes * np.abs(x) / units).sum(axis=0) + stakes.min(axis=0)
        largest = np.abs(distances).max(axis=0)
        tilt[self.model.observed] = _FAINT * paid * distances / np.where(largest > 0, largest, 1.0)
        return self.oracle.solve(parameters, tilt, valued=False).x

    def explain(self, parameters: Array) -> str | None:
        parameters = np.reshape(parameters, (-1, 1))
        if self.model.whole.any() and self.solve(parameters).status[0] == INFEASIBLE:
            return "it is infeasible: no whole values of the integer decisions meet the constraints"
        return super().explain(parameters)


def integer_route(model: Model) -> IntegerRoute:
    return model.derived(IntegerRoute, lambda: IntegerRoute(model))
