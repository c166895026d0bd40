"""Derivatives of solutions and optimal values in theta, from the KKT conditions."""

from __future__ import annotations

from functools import cached_property

import casadi as ca
import numpy as np

from pyomo_iop.algebra import Array
from pyomo_iop.algebra.kernel import Kernel
from pyomo_iop.algebra.tape import column, entries, select
from pyomo_iop.forward.active_set import ActiveSet
from pyomo_iop.forward.compiled import Cases, Compiled, Local, Solution


class SparseKernel:
    """Evaluates a sparse matrix of expressions into a dense ``(rows, columns, cases)`` array."""

    def __init__(self, inputs: list[ca.SX], matrix: ca.SX) -> None:
        self._shape = matrix.shape
        self._where = tuple(np.array(i, dtype=int) for i in matrix.sparsity().get_triplet())
        self._kernel = Kernel(inputs, [entries(matrix)])

    def __call__(self, *arguments: Array) -> Array:
        dense = np.zeros((*self._shape, arguments[0].shape[1]))
        dense[self._where] = self._kernel(*arguments)[0]
        return dense


class Sensitivity:
    """Differentiates with the active set held fixed; at a kink, that gives one side's slope."""

    def __init__(self, compiled: Compiled, strict: bool) -> None:
        self._compiled, self._firm = compiled, strict and compiled.quadratic
        self._flags = [ca.SX.sym(name, compiled.size) for name in ("at_lower", "at_upper")]

    @cached_property
    def _bound_motion(self) -> ca.SX:
        program = self._compiled.program
        sides = zip(self._flags, (program.limits.lower, program.limits.upper), strict=True)
        return ca.jacobian(sum(ca.if_else(on, side, 0) for on, side in sides), program.theta)

    @cached_property
    def _separable(self) -> SparseKernel:
        compiled, limits = self._compiled, self._compiled.program.limits
        curvature = ca.densify(ca.diag(compiled.hessian))
        at_lower = ca.logic_and(compiled.x <= limits.lower, compiled.residual >= 0)
        at_upper = ca.logic_and(compiled.x >= limits.upper, ca.logic_not(at_lower))
        free = ca.logic_and(ca.logic_not(ca.logic_or(at_lower, at_upper)), curvature > 0)
        cross = ca.jacobian(compiled.residual, compiled.program.theta)
        matrix = _scale_rows(cross, -1 / curvature, free) + self._bound_motion
        matrix = ca.substitute(matrix, column(self._flags), column([at_lower, at_upper]))
        return SparseKernel([compiled.x, compiled.p], matrix)

    @cached_property
    def _right_side(self) -> SparseKernel:
        compiled = self._compiled
        total = compiled.size + compiled.count
        pinned, weights = ca.SX.sym("pinned", total), ca.SX.sym("weights", total)
        cross = ca.jacobian(column([compiled.residual, compiled.c]), compiled.program.theta)
        motion = ca.vertcat(self._bound_motion, ca.SX(compiled.count, cross.size2()))
        matrix = _scale_rows(cross, -ca.SX.ones(total), 1 - pinned)
        matrix += _scale_rows(motion, weights, pinned)
        return SparseKernel([*compiled.symbols, *self._flags, pinned, weights], matrix)

    def active_set(self, solution: Solution, cases: Cases) -> tuple[Local, ActiveSet]:
        """Return the constraints that hold with equality, whatever their multipliers."""
        compiled, x = self._compiled, solution.x
        local = compiled.local(x, solution.multipliers, cases)
        margin = 1e-11 * local.size
        near_lower, near_upper = x - cases.lower <= margin, cases.upper - x <= margin
        at_lower = near_lower & (~near_upper | (local.residual >= 0))
        rows = -local.rows <= 1e-9 * np.sqrt(local.compliance * local.slope * local.size)
        rows[compiled.inequalities :] = True
        return local, ActiveSet.of(compiled, local, at_lower, near_upper & ~at_lower, rows)

    def __call__(self, solution: Solution, parameters: Array) -> Array:
        """Return dx/dtheta, of shape ``(decisions, unknowns, cases)``.

        It is zero where the solution jumps, as it does at a tie of an LP.
        """
        compiled = self._compiled
        with np.errstate(all="ignore"):
            if compiled.separable:
                return _finite(self._separable(solution.x, parameters))
            _, active = self.active_set(solution, compiled.cases(parameters))
            flags = [a.astype(float) for a in (active.at_lower, active.at_upper, active.pinned)]
            right = self._right_side(
                solution.x, solution.multipliers, parameters, *flags, active.weights
            )
            solve = compiled.pattern.factor(active.matrix, sides=right.shape[1])
            first = solve(right)
            if self._firm:  # the regularisation is negligible beside the curvature
                return _finite(first[: compiled.size])
            np.multiply(first, np.where(active.pinned, 0.0, active.weights)[:, None], out=right)
            first, correction = first[: compiled.size], solve(right)[: compiled.size]
            # What the regularisation alone produced changes wholesale when that is taken out.
            sizes = (np.einsum("ijk,ijk->jk", a, a) for a in (correction, first))
            genuine = next(sizes) < 0.1 * next(sizes)
            first += correction
            first *= genuine
            return _finite(first)

    @cached_property
    def _value_slope(self) -> Kernel:
        compiled = self._compiled
        lagrangian = compiled.program.f + ca.dot(compiled.multipliers, compiled.c)
        slope = ca.gradient(lagrangian, compiled.program.theta)
        slope += self._bound_motion.T @ compiled.residual
        signs = column([compiled.residual > 0, compiled.residual < 0])
        return Kernel(compiled.symbols, [ca.substitute(slope, column(self._flags), signs)])

    def of_value(self, solution: Solution, parameters: Array) -> Array:
        """Return the gradient of the optimal value, by the envelope theorem."""
        return _finite(self._value_slope(solution.x, solution.multipliers, parameters)[0])


def _scale_rows(matrix: ca.SX, factors: ca.SX, where: ca.SX) -> ca.SX:
    """Multiply each row by its factor; rows that are off become zero, even from infinity."""
    if not matrix.nnz():
        return matrix
    rows = matrix.row()
    scaled = select(factors, rows) * entries(matrix)
    return ca.SX(matrix.sparsity(), column([ca.if_else(select(where, rows), scaled, 0)]))


def _finite(array: Array) -> Array:
    return array if np.isfinite(array.sum()) else np.where(np.isfinite(array), array, 0.0)
