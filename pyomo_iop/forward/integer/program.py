"""A program some of whose variables must be whole, as numbers for many cases."""

from __future__ import annotations

from functools import cached_property
from typing import NamedTuple

import casadi as ca
import numpy as np
import scipy.sparse as sp

from pyomo_iop.algebra import Array
from pyomo_iop.algebra.graph import Polynomials
from pyomo_iop.algebra.kernel import Kernel, SparseKernel
from pyomo_iop.algebra.tape import column, depends, involves, select
from pyomo_iop.forward.convex.kkt.equilibrated import ORIGIN_SHARE
from pyomo_iop.forward.integer.affine import Affine
from pyomo_iop.forward.integer.frame import NOISE
from pyomo_iop.forward.integer.framing import Framing
from pyomo_iop.forward.network.graph import Graph
from pyomo_iop.forward.solution import columns
from pyomo_iop.problem.program import Program

#: The share of a row's terms by which rounding may leave it violated; an M is one of those terms.
ROUNDING = 1e-14
#: The share of its continuous terms by which an outside solver may.
SOLVER_TOLERANCE = 1e-6
_LONG_SUM = 50  # terms: the rounding of a longer row grows with its length
_ASIDE = 0.25  # of a unit: there a square root's slope is that of its first whole step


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
    def varying_cost(self) -> ca.SX:
        """The objective without its constant terms, which would swallow its last digits."""
        terms = Polynomials(self.program.x).terms(self.program.f)
        return sum((term.value for term in terms if term.factors), ca.SX(0))

    @cached_property
    def _varying_value(self) -> Kernel:
        return Kernel(self._symbols, [self.varying_cost])

    def varying_value(self, x: Array, parameters: Array) -> Array:
        return self._varying_value(x, parameters)[0][0]

    @cached_property
    def _curvatures(self) -> Kernel:
        return Kernel(self._symbols, [ca.diag(self.program.hessian)])

    def curvatures(self, x: Array, parameters: Array) -> Array:
        """Return the diagonal of the objective's Hessian."""
        return self._curvatures(x, parameters)[0]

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
        entries, sides = self.pattern.entries, self.pattern.sides
        return self.rows(entries[:, 0], sides[:, 0], ~self.varying[self.affine])

    def affine_rows(self, parameters: Array) -> Affine:
        """Return the affine rows, with a column of numbers for each case."""
        matrix, equal = self.matrix, self.equal[self.affine]
        return Affine(
            matrix.rows, matrix.columns, *self.coefficients(parameters), equal, self.whole
        )

    @cached_property
    def pattern(self) -> Affine:
        """The affine rows of one case, for what all cases share."""
        return self.affine_rows(np.ones((self.program.parameters.numel(), 1)))

    @cached_property
    def frame(self) -> Framing:
        """``parameters ->`` the cases' origins and units."""
        return Framing(self.program, self.whole, self.affine_rows)

    def units(self, parameters: Array) -> Array:
        """Return a typical size for each variable in each case; that of an integer is one."""
        ones = np.ones((self.size, parameters.shape[1]))
        if self.pure:
            return ones
        if self.whole.any() or self.graph is None:
            return ones * self.frame(parameters).unit
        # A frame passes sizes on from arc to arc, which takes far longer than a shortest path.
        units = ones * self._single_amounts(self.graph, parameters)
        if (others := np.flatnonzero(~units.all(axis=0))).size:
            units[:, others] = self.frame(columns(parameters, others)).unit
        return units

    @cached_property
    def graph(self) -> Graph | None:
        """The network, if the rows are balances and bounds with constant coefficients."""
        fixed = self.linear and not involves(self.program.jacobian, self.program.parameters)
        return Graph.of(self.pattern) if fixed else None

    @cached_property
    def _widths(self) -> Kernel:
        limits = self.program.limits
        return Kernel([self.program.parameters], [limits.upper - limits.lower])

    def _single_amounts(self, graph: Graph, parameters: Array) -> Array:
        """Return what each arc can carry of a case's supplies, if those have one size; else 0."""
        supplies = np.abs(self._sides(parameters)[0][graph.rows] / graph.factors[:, None])
        amount, (widths,) = supplies.max(axis=0), self._widths(parameters)
        alike = ((supplies == 0) | (supplies >= (1 - ROUNDING) * amount)).all(axis=0)
        amount = np.where(alike & np.isfinite(amount), amount, 0.0)
        return np.where(widths > 0, np.minimum(amount, widths), amount)

    def sizes_at(self, x: Array, parameters: Array) -> Array:
        """Return the sizes of some points' entries; a continuous one shares its neighbours'."""
        if self.pure:
            return np.abs(x)
        return np.abs(x) + self.frame(parameters).sizes_at(x) * ~self.whole[:, None]

    def excess_kernel(self, which: Array) -> Kernel:
        """``(x, error, parameters) ->`` the flagged rows' violations, and how large those may be.

        That allows for rounding, and for an ``error`` in each variable.
        """
        program, index = self.program, np.flatnonzero(which)
        rows, slopes = select(program.constraints, index), ca.fabs(select(program.jacobian, index))
        error = ca.SX.sym("error", self.size)
        split = int(np.count_nonzero(~self.equal[index]))
        signed, exact = select(rows, range(split)), select(rows, range(split, len(index)))
        if not self.affine[index].all():  # a root's slope at or near zero says nothing of its size
            aside = program.x + error / SOLVER_TOLERANCE
            slopes = ca.fmin(slopes, ca.substitute(slopes, program.x, aside))
            slopes = ca.if_else(slopes < np.inf, slopes, 0)
        lengths = np.bincount(np.array(slopes.sparsity().row(), dtype=int), minlength=len(index))
        rounding = ROUNDING * ca.fabs(program.x)
        allowed = slopes @ (rounding if self.pure else rounding + error)
        allowed *= ca.DM(np.maximum(lengths / _LONG_SUM, 1.0))
        return Kernel(
            [program.x, error, program.parameters], [column([signed, ca.fabs(exact)]), allowed]
        )

    @cached_property
    def _excess(self) -> Kernel:
        return self.excess_kernel(np.ones(len(self.equal), dtype=bool))

    def violated(self, x: Array, parameters: Array) -> Array:
        """Flag the constraints that each point breaks, ``(rows, cases)``.

        Integers are exact, and the other sizes come from the point, so an M buys it no room.
        """
        excess, allowed = self._excess(x, np.zeros((self.size, 1)), parameters)
        if self.pure or (excess <= allowed).all():
            return ~(excess <= allowed)
        frame, continuous = self.frame(parameters), ~self.whole[:, None]
        error = SOLVER_TOLERANCE * (np.abs(x - frame.origin) + ORIGIN_SHARE * np.abs(x))
        error += NOISE * frame.unit
        excess, allowed = self._excess(x, error * continuous, parameters)
        if not (excess <= allowed).all():  # a variable near zero may err as its neighbours do
            error += SOLVER_TOLERANCE * frame.sizes_at(x)
            excess, allowed = self._excess(x, error * continuous, parameters)
        return ~(excess <= allowed)

    def feasible(self, x: Array, parameters: Array) -> Array:
        """Flag the points that are whole where they must be, and that break no constraint."""
        whole = (x[self.whole] == np.round(x[self.whole])).all(axis=0)
        return whole & np.isfinite(x).all(axis=0) & ~self.violated(x, parameters).any(axis=0)
