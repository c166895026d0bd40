"""A parametric convex program, in symbols."""

from __future__ import annotations

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import casadi as ca
import numpy as np

from pyomo_iop.algebra import Array
from pyomo_iop.algebra.tape import column, depends, involves, select


@dataclass(eq=False)
class Program:
    """``min f(x, u, theta)`` subject to ``g <= 0`` and ``h = 0``.

    The user's forward problem is one, and so is each problem derived from it (a projection, a
    linearisation); those carry their extra data in ``u``. Bounds are rows of ``g``. The entries
    of ``domain`` are affine in ``x``, and positive wherever ``f`` and ``g`` are smooth.
    """

    x: ca.SX
    u: ca.SX
    theta: ca.SX
    f: ca.SX
    g: ca.SX
    h: ca.SX
    domain: ca.SX = field(default_factory=lambda: ca.SX(0, 1))
    guess: Array | None = None
    #: The constraints that need a multiplier of their own, and so are never read as bounds.
    priced: tuple[int, ...] = ()

    @property
    def symbols(self) -> list[ca.SX]:
        return [self.x, self.u, self.theta]

    @cached_property
    def parameters(self) -> ca.SX:
        return column([self.u, self.theta])

    @cached_property
    def constraints(self) -> ca.SX:
        return column([self.g, self.h])

    @cached_property
    def gradient(self) -> ca.SX:
        return ca.densify(ca.gradient(self.f, self.x))

    @cached_property
    def hessian(self) -> ca.SX:
        return ca.jacobian(self.gradient, self.x)

    @cached_property
    def jacobian(self) -> ca.SX:
        """The Jacobian of the inequalities, then the equalities."""
        return ca.jacobian(self.constraints, self.x)

    @cached_property
    def nonlinear_rows(self) -> Array:
        """Flags for the constraints that are not affine in ``x``."""
        return depends(self.constraints, self.x, 2)

    @cached_property
    def kind(self) -> str:
        """``"LP"``, ``"QP"`` or ``"smooth convex"``."""
        if self.nonlinear_rows.any() or involves(self.hessian, self.x):
            return "smooth convex"
        return "QP" if self.hessian.nnz() else "LP"

    def stationarity(self, multipliers: ca.SX) -> ca.SX:
        """Return the gradient in ``x`` of the Lagrangian."""
        return column([self.gradient + self.jacobian.T @ multipliers])

    def at_zero(self, expression: ca.SX) -> ca.SX:
        """Substitute ``x = 0``."""
        return ca.substitute(expression, self.x, ca.SX.zeros(self.x.numel()))

    @cached_property
    def limits(self) -> Limits:
        """The inequalities on a single variable, read as bounds."""
        return Limits(self)

    def __reduce__(self) -> tuple[Any, ...]:
        outputs = [self.f, self.g, self.h, self.domain]
        return _rebuild, (ca.Function("program", self.symbols, outputs), self.guess, self.priced)


def _rebuild(function: ca.Function, guess: Array | None, priced: tuple[int, ...]) -> Program:
    x, u, theta = (ca.SX.sym(name, function.numel_in(k)) for k, name in enumerate("xut"))
    f, g, h, domain = (column([output]) for output in function.call([x, u, theta]))
    return Program(x, u, theta, f, g, h, domain, guess, priced)


class Limits:
    """A program's inequalities and domain, split into bounds and general rows.

    Attributes
    ----------
    lower, upper : SX
        The bounds on ``x`` as functions of the parameters.
    rows : SX
        ``g``, then the domain as inequalities.
    general : array
        The positions in ``rows`` that are not bounds.
    single : dict
        For every other position: the variable, its coefficient and the limit that results.
    """

    def __init__(self, program: Program) -> None:
        size, first_domain = program.x.numel(), program.g.numel()
        self.rows = column([program.g, -program.domain])
        jacobian = ca.jacobian(self.rows, program.x).T
        starts, variables = jacobian.colind(), jacobian.row()
        is_bound = (np.diff(starts) <= 1) & ~depends(self.rows, program.x, 2)
        is_bound[[row for row in program.priced if row < first_domain]] = False
        self.general = np.flatnonzero(~is_bound)
        self.single: dict[int, tuple[int, ca.SX, ca.SX]] = {}
        lower, upper = [ca.SX(-np.inf)] * size, [ca.SX(np.inf)] * size
        positions = np.flatnonzero(is_bound).tolist()
        offsets = ca.vertsplit(program.at_zero(select(self.rows, positions))) if positions else []
        for row, offset in zip(positions, offsets, strict=True):
            empty = starts[row] == starts[row + 1]
            k = 0 if empty else variables[starts[row]]
            slope = ca.SX(0) if empty else jacobian.nz[starts[row]]
            limit = -offset / slope
            if row >= first_domain:  # stay just inside, where derivatives are finite
                limit -= ca.sign(slope) * (1e-14 * ca.fabs(limit) + 1e-30)
            self.single[row] = k, slope, limit
            vacuous = ca.if_else(ca.logic_and(ca.eq(slope, 0), offset > 1e-12), np.inf, -np.inf)
            lower[k] = _tighter(ca.fmax, lower[k], ca.if_else(slope < 0, limit, vacuous), -np.inf)
            upper[k] = _tighter(ca.fmin, upper[k], ca.if_else(slope > 0, limit, np.inf), np.inf)
        self.lower, self.upper = column(lower), column(upper)


def _tighter(pick: Any, old: ca.SX, new: ca.SX, absent: float) -> ca.SX:
    for one, other in ((old, new), (new, old)):
        if one.is_constant() and float(one) == absent:
            return other
    return pick(old, new)
