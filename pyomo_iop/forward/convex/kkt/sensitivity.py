"""Derivatives of solutions and optimal values in theta, from the KKT conditions."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property

import casadi as ca
import numpy as np

from pyomo_iop._clock import check_time
from pyomo_iop.algebra import Array
from pyomo_iop.algebra.kernel import Kernel, SparseKernel
from pyomo_iop.algebra.sparse_batch import SparseBatch
from pyomo_iop.algebra.tape import column, entries, held, select
from pyomo_iop.forward.convex.kkt.active_set import REGULARISATION, ActiveSet
from pyomo_iop.forward.convex.kkt.compiled import Compiled
from pyomo_iop.forward.convex.kkt.equilibrated import Equilibrated
from pyomo_iop.forward.readout import Readout
from pyomo_iop.forward.solution import SOLVED, Solution, columns

_FLOATS = 2_000_000  # in the right-hand sides that are solved together
# A slope that the regularisation alone produced changes wholesale when that is taken out. A true
# one changes by less than this share.
_GENUINE = 0.3
_SOLVED = 1e-5  # the relative residual that a linear solve may leave


class Sensitivity:
    """Differentiates with the active set held fixed; at a kink, that gives one side's slope.

    A case costs one factorisation, and a solve for each unknown or each cell, whichever are fewer.
    """

    def __init__(
        self, compiled: Compiled, strict: bool, equilibrate: Callable[[Array], Equilibrated]
    ) -> None:
        self._compiled, self._equilibrate, self._strict = compiled, equilibrate, strict
        self._flags = [ca.SX.sym(name, compiled.size) for name in ("at_lower", "at_upper")]
        program = compiled.program
        self._unknowns = program.theta.numel()
        # An LP's ``x`` stays put until it jumps, when only its costs change.
        self._only_jumps = ~held(program.constraints, program.theta) & (program.kind == "LP")
        self.stepwise = bool(self._only_jumps.all())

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

    @cached_property
    def _all_variables(self) -> Readout:
        return Readout.of_variables(self._compiled, np.arange(self._compiled.size))

    def __call__(
        self, solution: Solution, parameters: Array, readout: Readout | None = None
    ) -> Array:
        """Return the slopes of ``x``, or of a readout's cells: ``(cells, unknowns, cases)``.

        They are zero where a cell jumps, as a decision does at a tie of an LP. The cells must be
        all primal or all dual.
        """
        compiled, readout = self._compiled, readout or self._all_variables
        cases = parameters.shape[1]
        with np.errstate(all="ignore"):
            if self.stepwise and not readout.dual.any():
                slopes = np.zeros((readout.count, self._unknowns, cases))
            elif compiled.separable and readout.positions is not None:
                slopes = readout.pick(self._separable(solution.x, parameters))
            else:
                sides = min(readout.count, self._unknowns)
                widest = max(compiled.size + compiled.count, len(self._right_side.rows))
                step = _FLOATS // (widest * sides + compiled.pattern.footprint) + 1
                scaled = self._equilibrate(parameters)
                parts = [
                    self._slopes(scaled, readout, solution.take(at), columns(parameters, at))
                    for at in (slice(first, first + step) for first in range(0, cases or 1, step))
                ]
                slopes = parts[0] if len(parts) == 1 else np.concatenate(parts, axis=-1)
                if not readout.dual.any():  # a slope of mere rounding would send a search far
                    slopes[:, self._only_jumps] = 0.0
            return _finite(readout.add_direct_slopes(slopes, solution, parameters))

    def _slopes(
        self,
        scaled: Equilibrated,
        readout: Readout,
        solution: Solution,
        parameters: Array,
        pivoting: bool = False,
    ) -> Array:
        check_time()
        compiled, point = self._compiled, (solution.x, solution.multipliers)
        cases = compiled.cases(parameters)
        local = scaled.local(*point, cases)
        # A point stays on each constraint that it touches, and a multiplier at zero stays there.
        if readout.dual.any():
            lower, upper, rows = scaled.binding(*point, cases).held
        else:
            lower, upper, rows = scaled.tight(*point, local, cases)
        lower = lower & (~upper | (local.residual >= 0))
        active = ActiveSet.of(compiled, local, lower, upper & ~lower, rows, self._strict)
        flags = [a.astype(float) for a in (active.at_lower, active.at_upper, active.pinned)]
        cross = self._right_side.entries(*point, parameters, *flags, active.weights)

        # The slopes are G K^-1 R, for the cells' gradients G. K is symmetric, so the solves can
        # take the columns of either R or G'.
        read: Callable[[Array], Array]
        adjoint = readout.count < self._unknowns
        if adjoint:
            right, read = readout.gradients(solution, parameters).transposed(), _transposing(cross)
        elif readout.positions is not None:
            right, read = cross, lambda moves: readout.pick(moves[: compiled.size])
        else:
            right, read = cross, readout.gradients(solution, parameters).times
        solve = compiled.pattern.factor(active.matrix, pivoting, sides=right.shape[1])
        moves = solve(sides := right.dense())
        if self._strict and compiled.quadratic and not readout.dual.any():
            return read(moves)  # the regularisation is negligible beside the curvature
        correction = read(solve(moves * np.where(active.pinned, 0.0, active.weights)[:, None]))
        first = read(moves)
        genuine = np.abs(correction) < _GENUINE * np.abs(first)
        slopes = np.where(genuine, first + correction, 0.0)
        if not pivoting:
            inexact = self._inexact(active, sides.sum(axis=1), moves.sum(axis=1))
            if (again := np.flatnonzero(inexact & (solution.status == SOLVED))).size:
                part = solution.take(again), columns(parameters, again)
                slopes[..., again] = self._slopes(scaled, readout, *part, pivoting=True)
        return slopes

    def _inexact(self, active: ActiveSet, right: Array, move: Array) -> Array:
        """Flag the cases in which elimination without pivoting has broken down."""
        root = np.sqrt(np.abs(active.weights) / REGULARISATION)
        residual = self._compiled.pattern.times(active.matrix, move) - right
        size = np.abs(right / root) + _SOLVED * np.abs(move * root) * ~active.pinned
        solved = np.abs(residual / root).max(axis=0) <= _SOLVED * size.max(axis=0)
        return ~solved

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


def _transposing(cross: SparseBatch) -> Callable[[Array], Array]:
    """Return the function from ``(rows, cells, cases)`` adjoints to their slopes."""
    return lambda adjoints: cross.transposed().times(adjoints).swapaxes(0, 1)


def _scale_rows(matrix: ca.SX, factors: ca.SX, where: ca.SX) -> ca.SX:
    """Multiply each row by its factor; rows that are off become zero, even from infinity."""
    if not matrix.nnz():
        return matrix
    rows = matrix.row()
    scaled = select(factors, rows) * entries(matrix)
    return ca.SX(matrix.sparsity(), column([ca.if_else(select(where, rows), scaled, 0)]))


def _finite(array: Array) -> Array:
    return array if np.isfinite(array.sum()) else np.where(np.isfinite(array), array, 0.0)
