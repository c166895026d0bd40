"""A parametric convex program, in symbols."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import casadi as ca
import numpy as np

from pyomo_iop.algebra import Array
from pyomo_iop.algebra.intervals import Box, enclose
from pyomo_iop.algebra.magnitude import magnitude
from pyomo_iop.algebra.tape import column, depends, involves, select
from pyomo_iop.problem.cones import Cone, find_cones

_ROUNDING = 1e-12  # of a row's terms: what arithmetic can leave of a row that holds exactly
# A bound from the domain stays this far inside, relatively and absolutely, for finite derivatives.
_INSET, LEAST_INSET = 1e-15, 1e-40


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
    #: How many of the last inequalities only define added variables. No epsilon relaxes them.
    definitions: int = 0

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

    @property
    def nonlinear_equalities(self) -> Array:
        """Flags for the constraints that are equalities, and not affine in ``x``."""
        return self.nonlinear_rows & (np.arange(self.constraints.numel()) >= self.g.numel())

    @cached_property
    def cones(self) -> list[Cone]:
        """The inequalities that are second-order cones."""
        rows = {k: self.g[k] for k in np.flatnonzero(self.nonlinear_rows).tolist()}
        return find_cones(rows, self.x) if rows else []

    def with_cones_as(self, row: Callable[[ca.SX, ca.SX], ca.SX]) -> Program:
        """Return the program with each cone replaced by ``row(t, z)``."""
        g = self.g.elements()
        for cone in self.cones:
            g[cone.row] = row(self.x[cone.head], select(self.x, cone.members))
        return replace(self, g=column(g))

    @cached_property
    def kind(self) -> str:
        """``"LP"``, ``"QP"`` or ``"smooth convex"``."""
        if self.nonlinear_rows.any() or involves(self.hessian, self.x):
            return "smooth convex"
        return "QP" if self.hessian.nnz() else "LP"

    @cached_property
    def conic(self) -> bool:
        """Whether the program is an LP or a QP, but for any cones."""
        return self.nonlinear_rows.sum() == len(self.cones) and not involves(self.hessian, self.x)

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

    def boxes(self, inputs: Box, unknowns: Box) -> list[Box]:
        """Return bounds on each of the symbols, given those on the parameters."""
        low = enclose(self.limits.lower, self.symbols[1:], [inputs, unknowns])[0]
        high = enclose(self.limits.upper, self.symbols[1:], [inputs, unknowns])[1]
        return [(low, high), inputs, unknowns]

    def __reduce__(self) -> tuple[Any, ...]:
        outputs = [self.f, self.g, self.h, self.domain]
        function = ca.Function("program", self.symbols, outputs)
        return _rebuild, (function, self.guess, self.priced, self.definitions)


def _rebuild(function: ca.Function, *rest: Any) -> Program:
    x, u, theta = (ca.SX.sym(name, function.numel_in(k)) for k, name in enumerate("xut"))
    f, g, h, domain = (column([output]) for output in function.call([x, u, theta]))
    return Program(x, u, theta, f, g, h, domain, *rest)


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
    bounds, variables, slopes, offsets, limits
        The other positions in ``rows``; for each, its variable, that variable's coefficient, its
        constant term, and the limit that results.
    """

    def __init__(self, program: Program) -> None:
        size, first_domain = program.x.numel(), program.g.numel()
        self.rows = column([program.g, -program.domain])
        jacobian = ca.jacobian(self.rows, program.x)
        row_of, variable_of = (np.array(i, dtype=int) for i in jacobian.sparsity().get_triplet())
        is_bound = np.bincount(row_of, minlength=self.rows.numel()) <= 1
        is_bound &= ~depends(self.rows, program.x, 2)
        is_bound[[row for row in program.priced if row < first_domain]] = False
        self.general, self.bounds = np.flatnonzero(~is_bound), np.flatnonzero(is_bound)

        variables = np.zeros(len(is_bound), dtype=int)  # a row with none is put on the first
        variables[row_of] = variable_of
        self.variables = variables[self.bounds]
        self.slopes = column([select(jacobian, self.bounds) @ ca.DM.ones(size)])
        self.offsets = offsets = program.at_zero(select(self.rows, self.bounds))
        self.limits = -offsets / self.slopes
        if edges := np.flatnonzero(self.bounds >= first_domain).tolist():
            inset = _INSET * ca.fabs(self.limits[edges]) + LEAST_INSET
            self.limits[edges] -= ca.sign(self.slopes[edges]) * inset

        # A row whose coefficient is zero either says nothing, or leaves no room at all.
        vacuous = ca.SX(ca.DM.ones(len(self.bounds)) * -np.inf)
        vanishes = ca.eq(self.slopes, 0)
        if doubtful := [k for k, flag in enumerate(vanishes.elements()) if not flag.is_zero()]:
            rounding = _ROUNDING * magnitude(offsets[doubtful], program.x, 0, [program.parameters])
            violated = ca.logic_and(vanishes[doubtful], offsets[doubtful] > rounding)
            vacuous[doubtful] = ca.if_else(violated, np.inf, -np.inf)
        lower = ca.if_else(self.slopes < 0, self.limits, vacuous)
        upper = ca.if_else(self.slopes > 0, self.limits, np.inf)
        self.lower = self.gather(ca.OP_FMAX, lower, size, absent=-np.inf)
        self.upper = self.gather(ca.OP_FMIN, upper, size, absent=np.inf)

    def gather(self, operation: int, values: ca.SX, size: int, absent: float) -> ca.SX:
        """Combine a value for each bound into one for each variable."""
        nothing = ca.SX(absent)
        combined = [nothing] * size
        for k, value in zip(self.variables.tolist(), values.elements(), strict=True):
            if value.is_constant() and float(value) == absent:
                continue
            first = combined[k] is nothing
            combined[k] = value if first else ca.SX.binary(operation, combined[k], value)
        return column(combined)

    @cached_property
    def single(self) -> dict[int, tuple[int, ca.SX, ca.SX]]:
        """The variable, slope and limit of each bound, by its position in ``rows``."""
        parts = self.variables.tolist(), self.slopes.elements(), self.limits.elements()
        return dict(zip(self.bounds.tolist(), zip(*parts, strict=True), strict=True))
