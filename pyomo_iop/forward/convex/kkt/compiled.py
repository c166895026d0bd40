"""A program's derivatives and KKT matrix, as kernels over many cases."""

from __future__ import annotations

from functools import cached_property
from typing import Any, NamedTuple

import casadi as ca
import numpy as np

from pyomo_iop.algebra import Array
from pyomo_iop.algebra.factor import SymmetricPattern
from pyomo_iop.algebra.kernel import Kernel
from pyomo_iop.algebra.magnitude import magnitude
from pyomo_iop.algebra.tape import Tape, column, depends, select
from pyomo_iop.forward.convex.kkt.cones import Cones
from pyomo_iop.forward.solution import columns
from pyomo_iop.problem.program import Program

_CROSSING = 1e-13  # of their terms: how far rounding can make two equal bounds cross


class Cases(NamedTuple):
    """The parameters of each case, and the bounds on ``x`` that follow."""

    parameters: Array
    lower: Array
    upper: Array

    @property
    def undefined(self) -> Array:
        """Flag the cases that have a bound with no value. Their first lower bound is NaN."""
        return np.isnan(self.lower[0])

    def take(self, index: Any) -> Cases:
        return Cases(*(columns(array, index) for array in self))


class Compiled:
    """A program as ``min f`` over ``lower <= x <= upper``, with general rows ``c``.

    The first ``inequalities`` rows are ``c <= 0`` and the rest are ``c = 0``.
    """

    def __init__(self, program: Program) -> None:
        self.program = program
        limits = program.limits
        self.x, self.p = program.x, program.parameters
        self.size = self.x.numel()
        self.inequalities = len(limits.general)
        self.c = column([select(limits.rows, limits.general), program.h])
        self.count = self.c.numel()
        self.multipliers = ca.SX.sym("multiplier", self.count)
        self.jacobian = ca.jacobian(self.c, self.x)
        self.residual = ca.densify(program.gradient + self.jacobian.T @ self.multipliers)
        self.hessian = ca.jacobian(self.residual, self.x)
        self.symbols = [self.x, self.multipliers, self.p]
        self.diagonal = ca.triu(self.hessian, False).nnz() == 0
        self.separable = self.count == 0 and self.diagonal
        self.quadratic = program.kind != "smooth convex"
        self.cones = Cones(program, self.multipliers, self.residual) if program.cones else None
        self.conic = self.quadratic or program.conic

    @cached_property
    def _limits(self) -> Kernel:
        limits = self.program.limits
        # The tighter of two bounds would hide one that is undefined, so that is carried apart.
        parts = column([limits.slopes, limits.offsets])
        parts = select(parts, np.flatnonzero(depends(parts, self.p, 2)))
        # Both tests fail for NaN, which CasADi has no function to ask for.
        if np.isinf(Tape.of([self.p], [parts]).constants).any():  # the user means 'no bound'
            defined = parts <= np.inf
        else:
            defined = ca.fabs(parts) < np.inf
        lower = column([limits.lower])
        lower[0] = ca.if_else(ca.logic_all(column([1, defined])), lower[0], np.nan)
        return Kernel([self.p], [lower, limits.upper])

    def cases(self, parameters: Array) -> Cases:
        return Cases(parameters, *self._limits(parameters))

    @cached_property
    def _limit_terms(self) -> Kernel:
        limits = self.program.limits
        terms = magnitude(limits.offsets, self.x, 0, [self.p]) / ca.fabs(limits.slopes)
        binds = (
            ca.eq(limits.limits, select(side, limits.variables))
            for side in (limits.lower, limits.upper)
        )
        terms = ca.if_else(ca.logic_and(ca.logic_or(*binds), terms < np.inf), terms, 0)
        return Kernel([self.p], [limits.gather(ca.OP_FMAX, terms, self.size, absent=0.0)])

    def crossed(self, cases: Cases) -> Array:
        """Flag the variables whose bounds leave no room, by more than rounding."""
        margin = _CROSSING * self._limit_terms(cases.parameters)[0]
        return (cases.lower - cases.upper > margin) | (cases.lower == np.inf)

    @cached_property
    def kkt_matrix(self) -> ca.SX:
        """The upper triangle of [[Hessian of the Lagrangian, J'], [J, 0]], with its diagonal."""
        matrix = ca.blockcat(
            ca.triu(self.hessian),
            self.jacobian.T,
            ca.SX(self.count, self.size),
            ca.SX(self.count, self.count),
        )
        full = matrix.sparsity() + ca.Sparsity.diag(self.size + self.count)
        return ca.project(matrix, full)

    @cached_property
    def pattern(self) -> SymmetricPattern:
        return SymmetricPattern(self.kkt_matrix.sparsity())

    @cached_property
    def values(self) -> Kernel:
        """``(x, parameters) -> f, c``."""
        return Kernel([self.x, self.p], [self.program.f, self.c])

    @cached_property
    def tangent(self) -> Kernel:
        """``(x, parameters) ->`` the gradient of f, and c."""
        return Kernel([self.x, self.p], [self.program.gradient, self.c])

    @cached_property
    def curvatures(self) -> Kernel:
        """``(x, multipliers, parameters) ->`` the diagonal of the Lagrangian's Hessian."""
        return Kernel(self.symbols, [ca.diag(self.hessian)])

    @cached_property
    def planes(self) -> Kernel:
        """``(x, unit, parameters) ->`` c and the gradient of f, and how far a unit moves each."""
        unit = ca.SX.sym("unit", self.size)
        slopes = ca.fabs(ca.vertcat(self.jacobian, self.program.hessian))
        return Kernel(
            [self.x, unit, self.p], [column([self.c, self.program.gradient]), slopes @ unit]
        )
