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
from pyomo_iop.reductions.powers import power_of, raised
from pyomo_iop.reductions.squares import roots

_POWERS = (ca.OP_POW, ca.OP_CONSTPOW)


def lift_norms(draft: Draft) -> None:
    def rule(owner: Row | None, node: ca.SX) -> Match | None:
        if node.is_op(ca.OP_SQRT) and (entries := _entries(draft, node.dep(0))):
            return Match(entries, partial(_lift, draft, owner))
        if node.op() in _POWERS and node.dep(1).is_constant():
            base, exponent = node.dep(0), 2 * float(node.dep(1))
            if exponent > 1 and draft.polynomials.degree(base) == 2 and _entries(draft, base):
                return Match([ca.sqrt(base)], raised(exponent))
        return power_of(node, ca.OP_SQRT)

    if draft.holds(ca.OP_SQRT, *_POWERS):
        draft.rewrite(rule)


def _entries(draft: Draft, squares: ca.SX) -> list[ca.SX] | None:
    """Return the norm's entries; None if it is no norm, or never reaches its kink."""
    if draft.polynomials.degree(squares) < 2:
        return None
    entries = roots(draft, draft.polynomials.terms(squares)) or []
    return None if any(_is_positive_number(draft, entry) for entry in entries) else entries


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
