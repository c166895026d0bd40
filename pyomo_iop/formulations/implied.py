"""Redundant constraints that let a global solver close the duality form.

A duality gap of t lets a decision stray by the square root of t, so relaxations of the gap alone
converge very slowly. These have much tighter ones:

- No multipliers are better than the optimal ones, so those may be assumed. They satisfy the KKT
  conditions together with an optimal point z, which at epsilon = 0 is x itself.
- A cone and its dual are complementary if their vectors are aligned.
- For a QP, with s the slacks at x, the gap then equals ``(x - z)'H(x - z) / 2 + lambda's``.
"""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import casadi as ca
import numpy as np
import pyomo.environ as pyo

from pyomo_iop.algebra.tape import column, select
from pyomo_iop.algebra.variables import variables_in
from pyomo_iop.formulations.dual import cone_members, conic_lagrangian
from pyomo_iop.formulations.expressions import Template
from pyomo_iop.formulations.frame import Formulation, formulation_of
from pyomo_iop.problem.program import Program


def _define(block: Any, expression: Any, lower: float | None = None) -> Any:
    """Return a new variable that equals the expression, and has its value."""
    var = block.extra.add()
    var.setlb(lower)
    var.set_value(pyo.value(expression, exception=False), skip_validation=True)
    block.rows.add(var == expression)
    return var


def _cone_conditions(program: Program, multipliers: ca.SX, pulls: ca.SX) -> tuple[ca.SX, ca.SX]:
    """Return what is zero for complementary cones, and both cones written with squares."""
    aligned, squares, first = [], [], 0
    for row, head, members in program.cones:
        t, z, price = program.x[head], select(program.x, members), multipliers[row]
        w, first = pulls[first : first + len(members)], first + len(members)
        aligned += [t * w - price * z, ca.dot(w, z) - price * t]
        squares += [ca.sumsqr(z) - t**2, ca.sumsqr(w) - price**2]
    return column(aligned), column(squares)


def _write(block: Any, m: Any, owner: Formulation, epsilon: float) -> None:
    program, inputs = owner.scales.program(owner.model.program), owner.inputs()
    names, theta = owner.model.variables, list(m.theta.values())
    multipliers, move = ca.SX.sym("multiplier", len(owner.names)), ca.SX.sym("move", len(names))
    members, cone_rows = cone_members(program), [cone.row for cone in program.cones]
    pulls = ca.SX.sym("pull", len(members))
    slope = ca.gradient(conic_lagrangian(program, multipliers, pulls), program.x)
    plain = np.setdiff1d(range(program.g.numel()), cone_rows).tolist()
    aligned, squares = _cone_conditions(program, multipliers, pulls)
    kkt = Template(
        [column([multipliers, pulls]), *program.symbols],
        [slope, -select(program.g, plain), column([program.h, aligned]), squares],
    )
    square = ca.dot(move, program.hessian @ move) / 2
    bend = Template([move, program.u, program.theta], [square]) if epsilon else None
    block.extra, block.rows, pairs = pyo.VarList(), pyo.ConstraintList(), []
    for i in owner.used:
        z = x = owner.point(m, i)
        duals = [m.multiplier[i, j] for j in owner.names]
        duals += [m.cone_multiplier[i, names[k]] for k in members]
        if bend is not None:
            z = [block.extra.add() for _ in names]
            for var, twin in zip(z, x, strict=True):
                var.value = twin.value
        slopes, slacks, equalities, excesses = kkt(duals, z, inputs[i], theta)
        for row in (*slopes, *equalities):
            if type(row) is not float:
                block.rows.add(row == 0)
        for excess in excesses:
            block.rows.add(excess <= 0)
        pairs += [[_define(block, s, 0), duals[j]] for s, j in zip(slacks, plain, strict=True)]
        if hasattr(m, "dual_point"):
            for var, name in zip(z, names, strict=True):
                block.rows.add(m.dual_point[i, name] == var)
        if bend is not None:
            moves = [_define(block, a - b) for a, b in zip(x, z, strict=True)]
            gap = block.extra.add()
            gap.value = 0.0
            block.rows.add(bend(moves, inputs[i], theta)[0][0] - gap <= 0)
            for j, slack in enumerate(kkt(duals, x, inputs[i], theta)[1]):
                gap = gap + duals[j] * _define(block, slack, -epsilon / owner.scales.rows[j])
            block.rows.add(gap <= epsilon / inputs[i][0])
    if pairs:
        block.pairs = pyo.SOSConstraint(range(len(pairs)), rule=lambda _, k: pairs[k], sos=1)


def _dual_is_untouched(m: Any, owner: Formulation) -> bool:
    """Whether the user has left the optimality conditions whole, and the multipliers alone."""
    own = [m.feasibility, m.duality_gap, m.dual_feasibility]
    own += [m.dual_cone] if owner.model.program.cones else []
    if pyo.value(m.relaxation) or not all(row.active for part in own for row in part.values()):
        return False
    signed = set(owner.names[: owner.split])
    for (_, name), var in m.multiplier.items():
        if var.fixed or var.bounds != (0 if name in signed else None, None):
            return False
    return not any(
        var.parent_component().name in ("multiplier", "cone_multiplier", "dual_point")
        for part in m.component_data_objects((pyo.Constraint, pyo.Objective), active=True)
        if not any(part.parent_component() is component for component in own)
        for var in variables_in([part.expr])
    )


@contextmanager
def strengthened(m: Any) -> Iterator[None]:
    """Add the constraints to a duality model, where they are valid, for the length of a solve."""
    owner, epsilon = formulation_of(m), pyo.value(m.epsilon)
    m._iop_implied = block = pyo.Block()
    try:
        if (not epsilon or owner.model.program.kind == "QP") and _dual_is_untouched(m, owner):
            _write(block, m, owner, epsilon)
        yield
    finally:
        m.del_component(block)
