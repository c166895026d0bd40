"""The route for smooth convex programs, which rests on their KKT conditions."""

from __future__ import annotations

import casadi as ca
import numpy as np

from pyomo_iop.algebra import Array
from pyomo_iop.algebra.kernel import Kernel
from pyomo_iop.algebra.tape import column
from pyomo_iop.forward.compiled import SOLVED, Solution
from pyomo_iop.forward.engine import Engine
from pyomo_iop.forward.projection import Projector
from pyomo_iop.forward.route import Route
from pyomo_iop.problem.model import Model


def engine_of(model: Model) -> Engine:
    return model.derived(Engine, lambda: Engine(model.program, model.convexity.strict))


def projector_of(model: Model) -> Projector:
    return model.derived(Projector, lambda: Projector(engine_of(model), model.observed))


def row_multipliers(model: Model, solution: Solution, parameters: Array) -> Array:
    """Return the multiplier of each of ``model.rows``: inequalities, then equalities."""
    compiled, limits = engine_of(model).compiled, model.program.limits

    def build() -> Kernel:
        rows = dict(zip(limits.general.tolist(), ca.vertsplit(compiled.multipliers), strict=False))
        unclaimed = ca.vertsplit(compiled.residual)
        for row, (k, slope, limit) in limits.single.items():
            binding = ca.eq(limit, ca.if_else(slope < 0, limits.lower[k], limits.upper[k]))
            near = ca.fabs(compiled.x[k] - limit) <= 1e-7 * (ca.fabs(limit) + 1)
            takes = ca.logic_and(ca.logic_and(binding, near), unclaimed[k] * slope < 0)
            rows[row] = ca.if_else(takes, -unclaimed[k] / slope, 0)
            unclaimed[k] = ca.if_else(takes, 0, unclaimed[k])
        equalities = [compiled.multipliers[k] for k in range(compiled.inequalities, compiled.count)]
        ordered = [rows[k] for k in range(model.program.g.numel())]
        return Kernel(compiled.symbols, [column(ordered + equalities)])

    (values,) = model.derived("multipliers", build)(solution.x, solution.multipliers, parameters)
    return np.where(solution.status == SOLVED, values, np.nan)


class ConvexRoute(Route):
    def __init__(self, model: Model) -> None:
        super().__init__(model)
        self._engine = engine = engine_of(model)
        self.name, self.effort, self.warm_starts = engine.route, engine.effort, engine.warm_starts
        self.chunk, self.slope_chunk = engine.chunk, engine.slope_chunk
        self._sees_all = np.array_equal(model.observed, np.arange(len(model.decisions)))

    @staticmethod
    def accepts(model: Model) -> bool:
        return True

    def solve(
        self, parameters: Array, warm: Solution | None = None, groups: Array | None = None
    ) -> Solution:
        return self._engine.solve(parameters, warm, groups)

    def observe(self, solution: Solution, parameters: Array) -> Array:
        return solution.x if self._sees_all else solution.x[self.model.observed]

    def sensitivity(self, solution: Solution, parameters: Array) -> Array:
        slopes = self._engine.sensitivity(solution, parameters)
        return slopes if self._sees_all else slopes[self.model.observed]

    def tied(self, solution: Solution, parameters: Array) -> Array:
        if self._engine.strict:
            return np.zeros(len(solution.status), dtype=bool)
        with np.errstate(all="ignore"):
            return (solution.status == SOLVED) & projector_of(self.model).tied(solution, parameters)

    def project(
        self,
        y: Array,
        solution: Solution,
        parameters: Array,
        *,
        epsilon: float = 0.0,
        weights: Array | None = None,
        power: int = 2,
    ) -> Solution:
        return projector_of(self.model).nearest(y, parameters, solution, epsilon)
