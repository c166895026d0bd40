"""A program some of whose variables must be whole, as numbers for many cases."""

from __future__ import annotations

from functools import cached_property
from typing import NamedTuple

import casadi as ca
import numpy as np
import scipy.sparse as sp

from pyomo_iop.algebra import Array
from pyomo_iop.algebra.kernel import Kernel, SparseKernel
from pyomo_iop.algebra.tape import column, depends, involves, select
from pyomo_iop.problem.program import Program

#: The share of a row's terms by which rounding, or else an outside solver, may leave it violated.
ROUNDING, SOLVER_TOLERANCE = 1e-12, 1e-6
_ASIDE = 0.25  # of a unit: there a square root's slope is that of its first whole step
_UNIT_ROUNDS = 4  # how many rows away from a known size a continuous variable may be


class Rows(NamedTuple):
    """The affine rows ``matrix @ x <= sides`` of one case; those flagged ``equal`` hold exactly."""

    matrix: sp.csr_matrix
    sides: Array
    equal: Array


class IntegerProgram:
    """``whole`` flags the entries of ``x`` that are integers. Cases are the last axis."""

    def __init__(self, program: Program, whole: Array) -> None:
        self.program, self.whole, self.size = program, whole, program.x.numel()
        self.pure, self.linear = bool(whole.all()), program.kind == "LP"
        self.linear_cost = program.hessian.nnz() == 0
        self.equal = np.arange(program.constraints.numel()) >= program.g.numel()
        self.affine = ~program.nonlinear_rows
        #: Flags for the constraints that differ between cases.
        self.varying = depends(program.constraints, program.parameters)
        self.unknown_rows = involves(program.constraints, program.theta)
        self._symbols = [program.x, program.parameters]

    @cached_property
    def _value(self) -> Kernel:
        return Kernel(self._symbols, [self.program.f])

    def value(self, x: Array, parameters: Array) -> Array:
        return self._value(x, parameters)[0][0]

    @cached_property
    def _gradient(self) -> Kernel:
        return Kernel(self._symbols, [self.program.gradient])

    def off_cusps(self, x: Array, parameters: Array) -> Array:
        """Move the entries a little at which the objective has no finite slope, as a root at 0."""
        moved = x
        for step in () if self.linear_cost else (_ASIDE, -_ASIDE):
            steep = ~np.isfinite(self._gradient(moved, parameters)[0]) & np.isfinite(x)
            if not steep.any():
                break
            moved = np.where(steep, x + step * self.units(parameters), moved)
        return moved

    def costs(self, parameters: Array, x: Array | None = None) -> Array:
        """Return the objective's gradient, off any cusp; a linear objective needs no ``x``."""
        x = np.zeros((self.size, 1)) if x is None else x
        return self._gradient(self.off_cusps(x, parameters), parameters)[0]

    @cached_property
    def matrix(self) -> SparseKernel:
        """``parameters ->`` the coefficients of the affine rows."""
        rows = select(self.program.jacobian, np.flatnonzero(self.affine))
        return SparseKernel([self.program.parameters], self.program.at_zero(rows))

    @cached_property
    def _sides(self) -> Kernel:
        rows = select(self.program.constraints, np.flatnonzero(self.affine))
        return Kernel([self.program.parameters], [-self.program.at_zero(rows)])

    def coefficients(self, parameters: Array) -> tuple[Array, Array]:
        """Return the entries of ``matrix`` and the affine rows' sides, a column a case."""
        return self.matrix.entries(parameters).values, self._sides(parameters)[0]

    def rows(self, entries: Array, sides: Array, which: Array | None = None) -> Rows:
        """Assemble one case's affine rows, or the flagged ones among them."""
        pattern = self.matrix
        matrix = sp.csr_matrix((entries, (pattern.rows, pattern.columns)), pattern.shape)
        matrix.eliminate_zeros()
        kept = np.arange(len(sides)) if which is None else np.flatnonzero(which)
        return Rows(matrix[kept], sides[kept], self.equal[self.affine][kept])

    def shared_rows(self) -> Rows:
        """Return the affine rows that are the same in every case."""
        with np.errstate(all="ignore"):
            entries, sides = self.coefficients(np.ones((self.program.parameters.numel(), 1)))
        return self.rows(entries[:, 0], sides[:, 0], ~self.varying[self.affine])

    def units(self, parameters: Array) -> Array:
        """Return a typical size for each variable in each case; that of an integer is one.

        A continuous variable is as large as it must be to balance the other terms of its rows.
        """
        units = np.tile(np.where(self.whole, 1.0, np.nan)[:, None], parameters.shape[1])
        if self.pure:
            return units
        rows, variables = self.matrix.rows, self.matrix.columns
        entries, sides = (
            np.abs(np.nan_to_num(part, posinf=0.0, neginf=0.0))
            for part in self.coefficients(parameters)
        )
        count = len(rows)
        gather = sp.csr_matrix((np.ones(count), (variables, range(count))), (self.size, count))
        with np.errstate(all="ignore"):
            for _ in range(_UNIT_ROUNDS):
                sizes = sides.copy()
                np.maximum.at(sizes, rows, np.nan_to_num(entries * units[variables]))
                logs = np.log(sizes[rows] / entries)
                known = np.isfinite(logs)
                means = (gather @ np.where(known, logs, 0.0)) / (gather @ known)
                units = np.where(np.isnan(units), np.exp(means), units)
                if not np.isnan(units).any():
                    break
        return np.nan_to_num(units, nan=1.0)

    def excess_kernel(self, which: Array) -> Kernel:
        """``(x, slack, parameters) ->`` how far the flagged rows are violated, and their terms."""
        program, index = self.program, np.flatnonzero(which)
        rows, slopes = select(program.constraints, index), select(program.jacobian, index)
        slack = ca.SX.sym("slack", self.size)
        split = int(np.count_nonzero(~self.equal[index]))
        signed, exact = select(rows, range(split)), select(rows, range(split, len(index)))
        slopes = ca.fabs(slopes)
        if not self.affine[index].all():  # a root's slope at or near zero says nothing of its size
            slopes = ca.fmin(slopes, ca.substitute(slopes, program.x, program.x + slack))
            slopes = ca.if_else(slopes < np.inf, slopes, 0)
        sizes = slopes @ (ca.fabs(program.x) + slack)
        return Kernel(
            [program.x, slack, program.parameters], [column([signed, ca.fabs(exact)]), sizes]
        )

    @cached_property
    def _excess(self) -> Kernel:
        return self.excess_kernel(np.ones(len(self.equal), dtype=bool))

    def violated(self, x: Array, parameters: Array) -> Array:
        """Flag the constraints that each point breaks, ``(rows, cases)``."""
        slack = self.units(parameters) * ~self.whole[:, None]
        excess, sizes = self._excess(x, slack, parameters)
        # Whole numbers are exact, so they leave a large limit no room for one more.
        return ~(excess <= self._tolerances[:, None] * sizes)

    @cached_property
    def _tolerances(self) -> Array:
        continuous = select(self.program.x, np.flatnonzero(~self.whole))
        return np.where(depends(self.program.constraints, continuous), SOLVER_TOLERANCE, ROUNDING)

    def feasible(self, x: Array, parameters: Array) -> Array:
        """Flag the points that are whole where they must be, and that break no constraint."""
        whole = (x[self.whole] == np.round(x[self.whole])).all(axis=0)
        return whole & np.isfinite(x).all(axis=0) & ~self.violated(x, parameters).any(axis=0)
