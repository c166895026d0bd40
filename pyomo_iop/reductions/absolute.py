"""``|a|`` becomes a variable ``t`` with ``t >= a`` and ``t >= -a``."""

from __future__ import annotations

from functools import partial

import casadi as ca
import numpy as np

from pyomo_iop.algebra.graph import Match
from pyomo_iop.problem.draft import Draft
from pyomo_iop.problem.reader import Row
from pyomo_iop.reductions.powers import power_of


def lift_absolute_values(draft: Draft) -> None:
    def rule(owner: Row | None, node: ca.SX) -> Match | None:
        if node.is_op(ca.OP_FABS):
            return Match([node.dep(0)], partial(_lift, draft, owner))
        return power_of(node, ca.OP_FABS)

    if draft.holds(ca.OP_FABS):
        draft.rewrite(rule)


def _lift(draft: Draft, owner: Row | None, operands: list[ca.SX]) -> ca.SX:
    (inner,) = operands
    low, high = draft.range(inner)
    if low >= 0 or high <= 0:  # there is no kink
        return inner if low >= 0 else -inner
    term = draft.name("abs", inner)
    size = draft.add_variable(term, (0, np.inf), ca.fabs(inner))
    draft.add_epigraph(owner, term, size, 1, [inner - size, -inner - size])
    return size
