"""The dual function h of a convex program, as constraints and an expression.

With L(z) = f(z) + lambda'g(z) + nu'e(z) and r = grad L(0):

- LP: h = L(0), where r = 0.
- QP with a fixed, positive, diagonal Hessian H: h = L(0) - r' inv(H) r / 2.
- Any other QP: h = L(0) - z'Hz / 2, where Hz + r = 0. This is the same closed form, kept sparse.
- Any other smooth convex program: Wolfe's h = L(z), where grad L(z) = 0.

A cone |v| <= t adds the linear term w'v - lambda t to L, with |w| <= lambda. So the dual of an LP
or a QP with cones has the same form, and it needs no gradient at a cone's tip.
"""

from __future__ import annotations

from typing import Any

import casadi as ca
import numpy as np
import pyomo.environ as pyo

from pyomo_iop.algebra import Array
from pyomo_iop.algebra.tape import column, involves, select
from pyomo_iop.formulations.expressions import Template
from pyomo_iop.formulations.frame import Formulation, finite
from pyomo_iop.problem.cones import TIP
from pyomo_iop.problem.program import Program

# Ipopt may pass a bound by 1e-8, and under a negative top any point would be in a cone.
_LEAST_TOP = 2e-8


def cone_excess(head: ca.SX, members: ca.SX, room: ca.SX) -> ca.SX:
    """``|members| <= head + room`` as a convex row, for a head that is never negative.

    Ipopt often fails on the square root at a tip, and squares would let it stray much further.
    """
    top = head + room + _LEAST_TOP
    return ca.sumsqr(members) / top - top


def cone_members(program: Program) -> list[int]:
    return [k for cone in program.cones for k in cone.members]


def conic_lagrangian(program: Program, multipliers: ca.SX, pulls: ca.SX) -> ca.SX:
    """``pulls`` holds the w of every cone."""
    rows = program.constraints.elements()
    for cone in program.cones:
        rows[cone.row] = -program.x[cone.head]
    members = select(program.x, cone_members(program))
    return program.f + ca.dot(multipliers, column(rows)) + ca.dot(pulls, members)


def _dual_function(
    program: Program, multipliers: ca.SX, pulls: ca.SX, strict: bool
) -> tuple[ca.SX, ca.SX, bool]:
    """Return h, what must be zero for it to hold, and whether they need a point z."""
    z, lagrangian = program.x, conic_lagrangian(program, multipliers, pulls)
    slope, hessian = column([ca.gradient(lagrangian, z)]), program.hessian
    if not program.conic:
        return lagrangian, slope, True
    value = program.at_zero(lagrangian)
    if not hessian.nnz():
        return value, slope, False
    if strict and ca.triu(hessian, False).nnz() == 0 and not involves(hessian, program.theta):
        value -= ca.sum1(program.at_zero(slope) ** 2 / (2 * ca.diag(hessian)))
        return value, ca.SX(0, 1), False
    return value - ca.dot(z, hessian @ z) / 2, slope, True


def _add_point(m: Any, owner: Formulation, program: Program) -> None:
    m.dual_point = pyo.Var(m.observations, owner.model.variables)
    if not program.conic:  # f need be defined, and convex, only within the bounds
        (low, high, _), (least, most, _) = owner.simple_bounds(), owner.simple_bounds(domain=True)
        sides = (
            side[owner.used].ravel().tolist() for side in (np.fmax(low, least), np.fmin(high, most))
        )
        for var, lower, upper in zip(m.dual_point.values(), *sides, strict=True):
            var.bounds = finite(lower), finite(upper)


def add_dual(
    m: Any,
    owner: Formulation,
    program: Program,
    inputs: list[list[float]],
    strict: bool,
    relaxation: Any = 0.0,
) -> dict[int, Any]:
    """Add ``multiplier``, ``dual_feasibility`` and what else they need; return each h.

    That is ``dual_point`` for z, and ``cone_multiplier`` and ``dual_cone`` for w.
    """
    names, members = owner.model.variables, cone_members(program)
    multipliers, room = ca.SX.sym("multiplier", len(owner.names)), ca.SX.sym("room")
    pulls = ca.SX.sym("pull", len(members))
    value, slope, has_point = _dual_function(program, multipliers, pulls, strict)
    cones = [
        cone_excess(multipliers[row], select(pulls, list(map(members.index, own))), room)
        for row, _, own in program.cones
    ]
    template = Template(
        [program.x, multipliers, pulls, room, program.u, program.theta],
        [value, slope, column(cones)],
    )
    owner.add_multipliers(m)
    if has_point:
        _add_point(m, owner, program)
    if cones:
        m.cone_multiplier = pyo.Var(m.observations, [names[k] for k in members])
        m.dual_cone = pyo.Constraint(m.observations, [names[cone.head] for cone in program.cones])
    m.dual_feasibility = pyo.Constraint(m.observations, names)
    theta, values = list(m.theta.values()), {}
    for i in owner.used:
        (values[i],), slopes, excesses = template(
            [m.dual_point[i, name] if has_point else 0.0 for name in names],
            [m.multiplier[i, j] for j in owner.names],
            [m.cone_multiplier[i, names[k]] for k in members],
            [relaxation],
            inputs[i],
            theta,
        )
        for name, row in zip(names, slopes, strict=False):
            owner.constrain(m.dual_feasibility, (i, name), row, True)
        for cone, excess in zip(program.cones, excesses, strict=True):
            m.dual_cone[i, names[cone.head]] = excess <= relaxation
    return values


def assign_dual(m: Any, owner: Formulation, x: Array, multipliers: Array) -> None:
    owner.set_rows(m.multiplier, multipliers)
    if hasattr(m, "dual_point"):
        owner.set_rows(m.dual_point, x)
    if hasattr(m, "cone_multiplier"):
        pulls = [
            multipliers[row] * x[members] / np.sqrt(TIP**2 + (x[members] ** 2).sum(axis=0))
            for row, _, members in owner.model.program.cones
        ]
        owner.set_rows(m.cone_multiplier, np.vstack(pulls))
