"""A program's KKT conditions, measured in the units that equilibrate it.

Points and multipliers stay in the user's units. Every tolerance, regularisation and starting
distance is taken from here, which is what makes the engine's answers independent of those units.
"""

from __future__ import annotations

from functools import cached_property
from typing import NamedTuple

import casadi as ca
import numpy as np

from pyomo_iop.algebra import Array
from pyomo_iop.algebra.kernel import Kernel
from pyomo_iop.algebra.magnitude import magnitude
from pyomo_iop.algebra.tape import column, depends, entries, select
from pyomo_iop.forward.convex.kkt.compiled import Cases, Compiled
from pyomo_iop.reductions.equilibration import Equilibration, Units

TIE = 1e-9  # a multiplier or reduced cost below this share of its terms counts as zero
_TIGHT = 1e-10  # a slack below this share of its terms counts as zero ...
_HELD = 1e-7  # ... or below this one, if its multiplier is positive

_LEAST_SIZE = 1e-3  # of a point, in units
_FLOOR = 1e-4  # an entry counts as at least this share of the largest, when judging its error
# Terms that only a far origin makes large count by this share. At a relative error of 1e-10,
# that leaves them the few units in the last place which rounding needs.
ORIGIN_SHARE = 1e-5
_MOST_PULL = 1e4  # multipliers that cancel each other excuse no more than this many costs
_TINY = 1e-300


class Local(NamedTuple):
    """The program near a point."""

    value: Array
    residual: Array  # gradient of the Lagrangian, without the bounds' multipliers
    rows: Array
    matrix: Array  # upper triangle of [[Hessian of the Lagrangian, J'], [J, 0]]
    curvature: Array  # for each variable: its own, or a typical one if that is more
    compliance: Array  # for each row: how far a unit of its multiplier moves it
    slope: Array  # a typical entry of the gradient, per unit
    size: Array  # a typical entry of the point, in units


class Constraints(NamedTuple):
    """A flag for each lower bound, upper bound and general row."""

    lower: Array
    upper: Array
    rows: Array


class Binding(NamedTuple):
    """The constraints that hold with equality, and those of them that have a price.

    Equalities, and variables whose bounds meet, are in both.
    """

    tight: Constraints
    held: Constraints


class Linear(NamedTuple):
    """An LP's or QP's vectors in ``z = (x - origin) / unit``; the rows are ``J z <= sides``."""

    cost: Array
    sides: Array
    lower: Array
    upper: Array


def _largest(vector: ca.SX, least: float = 0.0) -> ca.SX:
    return ca.mmax(column([least, vector]))


class _Kernels:
    """The kernels behind ``Equilibrated``. With ``plain`` they take no units, and are quicker."""

    def __init__(self, compiled: Compiled, plain: bool) -> None:
        self._compiled, size = compiled, compiled.size
        self._origin = ca.SX.zeros(size) if plain else ca.SX.sym("origin", size)
        self._unit = ca.SX.ones(size) if plain else ca.SX.sym("unit", size)
        self._inputs = compiled.symbols + ([] if plain else [self._origin, self._unit])
        self._bounds = [ca.SX.sym(name, size) for name in ("lower", "upper")]
        self._distance = ca.fabs(compiled.x - self._origin)
        self._size = _largest(self._distance / self._unit, _LEAST_SIZE)

    @cached_property
    def local(self) -> Kernel:
        compiled, unit, size = self._compiled, self._unit, self._size
        diagonal = ca.diag(compiled.hessian)
        ordinary = np.setdiff1d(
            range(compiled.size), compiled.cones.members if compiled.cones else []
        )
        bends = entries(select(diagonal * unit**2, ordinary))
        softest = _largest(ca.if_else(bends > 0, 1 / bends, 0))
        steepest = _largest(ca.fabs(compiled.program.gradient) * unit)
        typical = ca.fmax(steepest / size, ca.if_else(softest > 0, 1 / softest, 0))
        typical = ca.if_else(typical > 0, typical, 1)
        curvature = ca.fmax(ca.densify(diagonal), typical / unit**2)
        compliance = ca.densify((compiled.jacobian * compiled.jacobian) @ (1 / curvature))
        compliance = ca.if_else(compliance > 0, compliance, 1 / typical)
        outputs = [compiled.program.f, compiled.residual, compiled.c, entries(compiled.kkt_matrix)]
        return Kernel(self._inputs, [*outputs, curvature, compliance, typical * size, size])

    def _terms(self, functions: ca.SX, jacobian: ca.SX) -> ca.SX:
        """The size of the terms of each function, less what a far origin adds to them."""
        compiled, floor = self._compiled, _FLOOR * self._size
        x, others, slopes = compiled.x, [compiled.p], ca.fabs(jacobian)
        moves, bends = depends(functions, x), depends(functions, x, 2)
        fixed, affine, curved = (np.flatnonzero(f) for f in (~moves, moves & ~bends, bends))
        offsets = magnitude(compiled.program.at_zero(select(functions, affine)), x, 0, others)
        norms, from_origin = column([slopes @ self._unit]), column([slopes @ self._distance])
        from_zero = from_origin if self._origin.is_zero() else column([slopes @ ca.fabs(x)])
        written = column(
            [
                offsets + select(from_zero + floor * norms, affine),
                magnitude(select(functions, curved), x, floor * self._unit, others),
            ]
        )
        moving = np.concatenate([affine, curved])
        centred = select(2 * (from_origin + norms) + ca.fabs(functions), moving)
        centred += ORIGIN_SHARE * written
        constant = magnitude(select(functions, fixed), x, 0, others, ORIGIN_SHARE)
        sizes = column([constant, ca.fmin(written, centred)])
        return select(sizes, np.argsort(np.concatenate([fixed, moving])))

    @cached_property
    def _scales(self) -> tuple[ca.SX, ca.SX, ca.SX, ca.SX]:
        """The sizes of the cost per unit, of ``x``, and of the residual's and rows' terms."""
        compiled, program, unit = self._compiled, self._compiled.program, self._unit
        sizes = self._terms(program.gradient, program.hessian)
        cost = _largest(sizes * unit)
        pull = ca.densify(ca.fabs(compiled.jacobian).T @ ca.fabs(compiled.multipliers))
        # Far out, a slope that fades, as a logarithm's does, is small without being negligible.
        fades = ca.DM(depends(program.gradient, compiled.x, 2).astype(float))
        floor = (_FLOOR * cost + _TINY) / (unit + fades * self._distance)
        terms = sizes + ca.fmin(pull, _MOST_PULL * cost / unit) + floor
        span = self._distance + _FLOOR * self._size * unit + ORIGIN_SHARE * ca.fabs(self._origin)
        return cost, span, terms, self._terms(compiled.c, compiled.jacobian) + _TINY

    @cached_property
    def check(self) -> Kernel:
        compiled, (lower, upper) = self._compiled, self._bounds
        cost, span, terms, row_terms = self._scales
        room = ca.if_else(compiled.residual > 0, compiled.x - lower, upper - compiled.x)
        errors = [ca.fmin(ca.fabs(compiled.residual) / terms, room / span)]
        if compiled.count:
            excess = compiled.c / row_terms
            norms = ca.densify(ca.fabs(compiled.jacobian) @ self._unit)
            price = compiled.multipliers * norms / (1e-2 * cost + _TINY)
            split = compiled.inequalities
            errors += [
                select(ca.fmax(excess, ca.fmin(price, -excess)), range(split)),
                ca.fabs(select(excess, range(split, compiled.count))),
            ]
        # fmin and fmax skip NaN, so this sum is what reveals it.
        total = ca.sum1(
            column([compiled.program.f, compiled.residual, compiled.c, compiled.x, cost])
        )
        outputs = [compiled.program.f, _largest(column(errors)), total]
        return Kernel([*self._inputs, lower, upper], outputs)

    @cached_property
    def _slacks(self) -> ca.SX:
        """The relative slacks of the lower bounds, the upper bounds and the rows."""
        compiled, (lower, upper) = self._compiled, self._bounds
        _, span, _, row_terms = self._scales
        x, span = compiled.x, span + 0.1 * self._size * self._unit
        return column([(x - lower) / span, (upper - x) / span, -compiled.c / row_terms])

    @cached_property
    def binding(self) -> Kernel:
        compiled, terms = self._compiled, self._scales[2]
        reduced = compiled.residual / terms
        reach = ca.densify(ca.fabs(compiled.jacobian) @ (1 / terms))
        prices = column([reduced, -reduced, compiled.multipliers * reach])
        held = ca.logic_and(prices > TIE, self._slacks <= _HELD)
        return Kernel([*self._inputs, *self._bounds], [self._slacks <= _TIGHT, held])

    @cached_property
    def slacks(self) -> Kernel:
        return Kernel([*self._inputs, *self._bounds], [self._slacks])

    @cached_property
    def row_terms(self) -> Kernel:
        return Kernel(self._inputs, [self._scales[3]])


class Equilibrated:
    """A compiled program, with units for one batch of its cases."""

    def __init__(self, compiled: Compiled, kernels: _Kernels, units: Units) -> None:
        self.compiled, self._kernels, self.units = compiled, kernels, units
        self.origin, self.unit, self.plain = units
        self._units = () if units.plain else units[:2]

    def scaled(self, x: Array) -> Array:
        """Return ``z``."""
        return x if self.plain else (x - self.origin) / self.unit

    def local(self, x: Array, multipliers: Array, cases: Cases) -> Local:
        return Local(*self._kernels.local(x, multipliers, cases.parameters, *self._units))

    def check(
        self, x: Array, multipliers: Array, cases: Cases
    ) -> tuple[Array, Array, Array, Array]:
        """Clip a candidate to its bounds and signs; return it, its value and its KKT error.

        The error is the largest of the stationarity, feasibility and complementarity residuals,
        each relative to the size of the terms that make it up.
        """
        parameters, lower, upper = cases
        x = np.minimum(np.maximum(x, lower), upper)
        if self.compiled.inequalities:
            multipliers = multipliers.copy()
            signed = multipliers[: self.compiled.inequalities]
            np.maximum(signed, 0, out=signed)
        arguments = x, multipliers, parameters, *self._units, lower, upper
        value, error, total = self._kernels.check(*arguments)
        error[~np.isfinite(total)] = np.inf
        return x, multipliers, value[0], error[0]

    def binding(self, x: Array, multipliers: Array, cases: Cases) -> Binding:
        """Say which constraints bind at solutions."""
        parameters, lower, upper = cases
        size = self.compiled.size
        found = self._kernels.binding(x, multipliers, parameters, *self._units, lower, upper)
        tight, held = (flags > 0 for flags in found)
        held[:size] |= tight[:size] & tight[size : 2 * size] & ~held[size : 2 * size]
        held[2 * size + self.compiled.inequalities :] = True
        tight |= held
        return Binding(
            *(Constraints(f[:size], f[size : 2 * size], f[2 * size :]) for f in (tight, held))
        )

    def tight(self, x: Array, multipliers: Array, local: Local, cases: Cases) -> Constraints:
        """Flag the constraints that hold with equality; quicker than ``binding``."""
        parameters, lower, upper = cases
        size, split = self.compiled.size, self.compiled.inequalities
        (slacks,) = self._kernels.slacks(x, multipliers, parameters, *self._units, lower, upper)
        push = local.residual / local.curvature  # how far each constraint would be overrun
        overrun = [lower - x + push, x - upper - push, local.rows + multipliers * local.compliance]
        pressed = np.vstack(overrun) > 0
        flags = (slacks <= _TIGHT) | pressed & (slacks <= _HELD)
        flags[2 * size + split :] = True
        return Constraints(flags[:size], flags[size : 2 * size], flags[2 * size :])

    def row_terms(self, x: Array, cases: Cases) -> Array:
        """Return the size of the terms of each general row."""
        nothing = np.zeros((self.compiled.count, 1))
        return self._kernels.row_terms(x, nothing, cases.parameters, *self._units)[0]

    def reach(self, x: Array, multipliers: Array, cases: Cases) -> Array:
        """Return how far out a point lies where it may be flat, over the case's own distances."""
        compiled, start = self.compiled, np.clip(self.origin, cases.lower, cases.upper)
        offsets, norms = compiled.planes(start, self.unit, cases.parameters)
        lengths = np.abs(np.vstack([offsets / norms, *map(self.scaled, cases[1:])]))
        z = self.scaled(x)
        if compiled.diagonal:
            z = np.where(compiled.curvatures(x, multipliers, cases.parameters)[0] > 0, 0.0, z)
        return np.abs(z).max(axis=0) / lengths.max(axis=0, initial=1, where=np.isfinite(lengths))

    def linear(self, cases: Cases) -> Linear:
        gradient, rows = self.compiled.tangent(self.origin, cases.parameters)
        if not self.plain:
            gradient *= self.unit
        return Linear(gradient, -rows, self.scaled(cases.lower), self.scaled(cases.upper))

    def restore(self, z: Array, cases: Cases) -> Array:
        """Return ``x``; what is on a bound in ``z`` stays exactly on it."""
        if self.plain:
            return z
        x = self.origin + self.unit * z
        for side in (cases.lower, cases.upper):
            x = np.where(z == self.scaled(side), side, x)
        return x


class Scaling:
    """Puts a program into units."""

    def __init__(self, compiled: Compiled) -> None:
        self.compiled = compiled
        self._kernels: dict[bool, _Kernels] = {}

    @cached_property
    def as_written(self) -> Equilibrated:
        return self.in_units(Units.as_written(self.compiled.size))

    @cached_property
    def _equilibration(self) -> Equilibration:
        compiled = self.compiled
        if compiled.cones:  # its variables must share a unit, as in a plane with equal slopes
            compiled = Compiled(compiled.program.with_cones_as(lambda t, z: ca.sum1(z) - t))
        return Equilibration(compiled.program, compiled.c, compiled.jacobian)

    def in_units(self, units: Units) -> Equilibrated:
        if units.plain not in self._kernels:
            self._kernels[units.plain] = _Kernels(self.compiled, units.plain)
        return Equilibrated(self.compiled, self._kernels[units.plain], units)

    def __call__(self, parameters: Array) -> Equilibrated:
        """Return the program in the units that suit these cases."""
        return self.in_units(self._equilibration(parameters))
