"""The one form in which a program holds a second-order cone: ``sqrt(TIP**2 + z'z) - t <= 0``.

``t`` and the entries of ``z`` are variables of their own. ``TIP`` is far below any rounding error,
and yet makes the row smooth. At a cone's tip ``z`` is of that size, and the row's gradient
``z / sqrt(TIP**2 + z'z)`` can be any subgradient of the norm. So the usual KKT conditions hold
there, and the row's enormous curvature keeps ``z`` at zero in every derivative.
"""

from __future__ import annotations

from typing import NamedTuple

import casadi as ca

from pyomo_iop.algebra.graph import chain

TIP = 1e-30


class Cone(NamedTuple):
    """Positions: of the row among the inequalities, and of ``t`` and ``z`` in ``x``."""

    row: int
    head: int
    members: list[int]


def cone_row(head: ca.SX, members: list[ca.SX]) -> ca.SX:
    return ca.sqrt(sum((member**2 for member in members), ca.SX(TIP**2))) - head


def find_cones(rows: dict[int, ca.SX], x: ca.SX) -> list[Cone]:
    """Recognise the rows that ``cone_row`` made, so that a derived program keeps its cones."""
    found, places = [], {item.element_hash(): k for k, item in enumerate(x.elements())}
    for position, row in rows.items():
        if not (row.is_op(ca.OP_SUB) and row.dep(0).is_op(ca.OP_SQRT)):
            continue
        terms = chain(row.dep(0).dep(0)) if row.dep(0).dep(0).is_op(ca.OP_ADD) else []
        squares = [term.dep(0) for term in terms if term.is_op(ca.OP_SQ)]
        numbers = [float(term) for term in terms if term.is_constant()]
        head, *members = (places.get(item.element_hash(), -1) for item in (row.dep(1), *squares))
        if numbers == [TIP**2] and len(squares) == len(terms) - 1 and min([head, *members]) >= 0:
            found.append(Cone(position, head, members))
    return found
