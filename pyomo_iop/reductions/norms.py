"""The root of a sum of squares becomes a variable ``t``, with ``(t, z)`` in a second-order cone.

An entry of ``z`` equals the expression that was squared. If that is itself convex and never
negative, as a shortfall is, the entry is above it.
"""

from __future__ import annotations

from functools import partial

import casadi as ca
import numpy as np

from pyomo_iop.algebra.graph import Match
from pyomo_iop.algebra.tape import column
from pyomo_iop.errors import ModelError
from pyomo_iop.problem.cones import cone_row
from pyomo_iop.problem.draft import Draft
from pyomo_iop.problem.reader import Row
from pyomo_iop.reductions.squares import roots


def lift_norms(draft: Draft) -> None:
    def rule(owner: Row | None, node: ca.SX) -> Match | None:
        if not node.is_op(ca.OP_SQRT) or draft.polynomials.degree(node.dep(0)) < 2:
            return None
        entries = roots(draft, draft.polynomials.terms(node.dep(0)))
        if not entries or any(_is_positive_number(draft, entry) for entry in entries):
            return None  # it is no norm, or never reaches its kink
        return Match(entries, partial(_lift, draft, owner))

    draft.rewrite(rule)


def _is_positive_number(draft: Draft, entry: ca.SX) -> bool:
    return not draft.polynomials.degree(entry) and draft.range(entry)[0] > 0


def _lift(draft: Draft, owner: Row | None, entries: list[ca.SX]) -> ca.SX:
    if len(entries) == 1:
        return ca.fabs(entries[0])
    term, members = draft.name("norm", *entries), []
    for k, entry in enumerate(entries):
        affine = draft.polynomials.degree(entry) < 2 and not draft.has_added(entry)
        low, high = (0.0, 0.0) if affine else draft.range(entry)
        if low < 0 < high:
            raise ModelError(
                f"the forward problem must be convex, but {term} in {draft.owner(owner)} squares "
                "an expression that is nonlinear in the decisions and can have either sign"
            )
        value = entry if low >= 0 else -entry
        members.append(draft.add_variable(f"{term}[{k}]", (-np.inf, np.inf), value))
        draft.add_row(owner, term, value - members[-1], equality=affine)
    norm = draft.add_variable(term, (0, np.inf), ca.norm_2(column(members)))
    draft.add_epigraph(owner, term, norm, 1, [cone_row(norm, members)])
    return norm
