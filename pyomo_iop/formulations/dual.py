"""The dual function h of a convex program, as constraints and an expression.

With L(z) = f(z) + lambda'g(z) + nu'e(z) and r = grad L(0):

- LP: h = L(0), where r = 0.
- QP with a fixed, positive, diagonal Hessian H: h = L(0) - r' inv(H) r / 2.
- Any other QP: h = L(0) - z'Hz / 2, where Hz + r = 0. This is the same closed form, kept sparse.
- Any other smooth convex program: Wolfe's h = L(z), where grad L(z) = 0.
"""

from __future__ import annotations

from typing import Any

import casadi as ca
import numpy as np
import pyomo.environ as pyo

from pyomo_iop.algebra import Array
from pyomo_iop.algebra.tape import involves
from pyomo_iop.formulations.expressions import Template
from pyomo_iop.formulations.frame import Formulation, finite
from pyomo_iop.problem.program import Program


def add_dual(
    m: Any, owner: Formulation, program: Program, inputs: list[list[float]], strict: bool
) -> dict[int, Any]:
    """Add ``multiplier``, ``dual_feasibility`` and, if needed, ``dual_point``; return each h."""
    z, multipliers = program.x, ca.SX.sym("multiplier", len(owner.names))
    lagrangian = program.f + ca.dot(multipliers, program.constraints)
    slope = program.stationarity(multipliers)
    hessian, value, has_point = program.hessian, lagrangian, program.kind != "LP"
    if program.kind != "smooth convex":
        value = program.at_zero(lagrangian)
        if strict and ca.triu(hessian, False).nnz() == 0 and not involves(hessian, program.theta):
            value -= ca.sum1(program.at_zero(slope) ** 2 / (2 * ca.diag(hessian)))
            slope, has_point = ca.SX(0, 1), False
        elif has_point:
            value -= ca.dot(z, hessian @ z) / 2
    template = Template([z, multipliers, program.u, program.theta], [value, slope])

    owner.add_multipliers(m)
    if has_point:
        m.dual_point = pyo.Var(m.observations, m.decisions)
    if program.kind == "smooth convex":  # f need be defined, and convex, only within the bounds
        (low, high, _), (least, most, _) = owner.simple_bounds(), owner.simple_bounds(domain=True)
        sides = (
            side[owner.used].ravel().tolist() for side in (np.fmax(low, least), np.fmin(high, most))
        )
        for var, lower, upper in zip(m.dual_point.values(), *sides, strict=True):
            var.bounds = finite(lower), finite(upper)
    m.dual_feasibility = pyo.Constraint(m.observations, m.decisions)
    names, theta, values = owner.model.decisions, list(m.theta.values()), {}
    for i in owner.used:
        point = [m.dual_point[i, name] for name in names] if has_point else [0.0] * len(names)
        (values[i],), rows = template(
            point, [m.multiplier[i, j] for j in owner.names], inputs[i], theta
        )
        for name, row in zip(names, rows, strict=False):
            owner.constrain(m.dual_feasibility, (i, name), row, True)
    return values


def assign_dual(m: Any, owner: Formulation, x: Array, multipliers: Array) -> None:
    owner.set_rows(m.multiplier, multipliers)
    if hasattr(m, "dual_point"):
        owner.set_rows(m.dual_point, x)
