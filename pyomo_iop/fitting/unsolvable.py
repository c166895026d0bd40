"""Rows whose forward problem has no solution at any theta."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import casadi as ca
import numpy as np

from pyomo_iop import _checks
from pyomo_iop.algebra import Array
from pyomo_iop.algebra.storage import dense, pieces
from pyomo_iop.algebra.tape import column, depends, select
from pyomo_iop.data import Observations
from pyomo_iop.data.packed import held_u
from pyomo_iop.errors import SolverError, listing
from pyomo_iop.forward.convex.engine import Engine
from pyomo_iop.forward.route import parameter_columns
from pyomo_iop.forward.routes import route_of
from pyomo_iop.forward.solution import INFEASIBLE, SOLVED
from pyomo_iop.problem.model import Model
from pyomo_iop.problem.program import Program

#: The key under which ``dropped`` counts such rows.
REASON = "no solution at any theta"
POLICIES = ("raise", "drop")
_SAMPLES = 40


def _jointly_feasible(model: Model, u: Array) -> Array:
    """Flag the rows that some theta makes feasible, where one LP in x and theta can tell."""
    program, space = model.program, model.space
    both = column([program.x, program.theta])
    if depends(program.constraints, both, 2).any() or not space.is_linear.all():
        return np.zeros(len(u), dtype=bool)
    rows, theta = space.function(program.theta), program.theta
    walls = [
        select(space.lower - theta, np.flatnonzero(np.isfinite(space.lower))),
        select(theta - space.upper, np.flatnonzero(np.isfinite(space.upper))),
        select(rows, np.flatnonzero(~space.equality)),
    ]
    g, h = (
        column([program.g, *walls]),
        column([program.h, select(rows, np.flatnonzero(space.equality))]),
    )
    joint = Program(both, program.u, ca.SX.sym("unused"), ca.SX(0), g, h)
    return Engine(joint).solve(parameter_columns(u, np.zeros(1))).status == SOLVED


def unsolvable_rows(model: Model, data: Observations) -> Array:
    """Return the positions of the rows that count, and that no theta tried can solve."""
    route, space = route_of(model), model.space
    left, infeasible = np.flatnonzero(data.weights > 0), np.ones(data.n, dtype=bool)
    corners = space.restore(np.array(space.search_box))
    samples = space.sample(_SAMPLES, np.random.default_rng(0))
    for theta in [space.start, space.centre, *corners[space.contains(corners)], *samples]:
        parts = (dense(held_u(data)[rows]) for rows in pieces(left, model.width))
        status = np.concatenate([route.solve(parameter_columns(u, theta)).status for u in parts])
        infeasible[left] &= status == INFEASIBLE
        left = left[status != SOLVED]
        if not left.size or (infeasible[left].all() and not model.unknown_rows.any()):
            return left
    return left[~(infeasible[left] & _jointly_feasible(model, dense(held_u(data)[left])))]


def _error(model: Model, data: Observations, lost: Array) -> SolverError:
    first = parameter_columns(dense(held_u(data)[lost[:1]]), model.space.start)
    which = f"row{'s' * (len(lost) > 1)} {listing(data.rows[lost].tolist(), 10)}"
    remedy = "Check the inputs, and the bounds of the unknowns"
    if len(lost) < np.count_nonzero(data.weights):
        remedy += ", or pass infeasible='drop' to fit the other rows"
    return SolverError(
        f"the forward problem of {which} has no solution at any theta tried, so the risk is "
        f"infinite. In row {data.rows[lost[0]]} {route_of(model).explain(first)}. {remedy}."
    )


def refuse_unsolvable(model: Model, data: Observations) -> None:
    """Raise an error that names such rows, if there are any."""
    if (lost := unsolvable_rows(model, data)).size:
        raise _error(model, data, lost)


def usable_rows(model: Model, data: Observations, options: Mapping[str, Any]) -> Observations:
    """Apply the option ``infeasible``. To raise costs solves, and so waits for a fit to fail."""
    if _checks.choice("infeasible", options.get("infeasible", "raise"), POLICIES) == "raise":
        return data
    lost = unsolvable_rows(model, data)
    if not lost.size:
        return data
    if len(lost) == np.count_nonzero(data.weights):
        raise _error(model, data, lost)
    kept = data.take(np.delete(np.arange(data.n), lost))
    kept.dropped = {**data.dropped, REASON: len(lost)}
    return kept
