"""A maximum becomes a variable that is above each of its terms, and a minimum one below each."""

from __future__ import annotations

from functools import partial, reduce

import casadi as ca
import numpy as np

from pyomo_iop.algebra.graph import Match, chain
from pyomo_iop.problem.draft import Draft
from pyomo_iop.problem.reader import Row

_SIDES = {ca.OP_FMAX: 1, ca.OP_FMIN: -1}


def lift_extremes(draft: Draft) -> None:
    def rule(owner: Row | None, node: ca.SX) -> Match | None:
        side = _SIDES.get(node.op())
        return Match(chain(node), partial(_lift, draft, owner, side)) if side else None

    if draft.holds(*_SIDES):
        draft.rewrite(rule)


def _lift(draft: Draft, owner: Row | None, side: int, terms: list[ca.SX]) -> ca.SX:
    lows, highs = zip(*map(draft.range, terms), strict=True)
    name = draft.name("maximum" if side > 0 else "minimum", *terms)
    within = (max(lows), np.inf) if side > 0 else (-np.inf, min(highs))
    extreme = draft.add_variable(name, within, reduce(ca.fmax if side > 0 else ca.fmin, terms))
    draft.add_epigraph(owner, name, extreme, side, [side * (term - extreme) for term in terms])
    return extreme
