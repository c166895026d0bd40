"""``y == f(x)`` for a convex ``pyo.Piecewise`` becomes ``y`` above each of its lines.

The objective must press ``y`` onto them. A concave function is the mirror image.
"""

from __future__ import annotations

import casadi as ca
import numpy as np

from pyomo_iop.algebra.tape import involves
from pyomo_iop.errors import ModelError
from pyomo_iop.problem.draft import Draft, Epigraph
from pyomo_iop.problem.piecewise import Curve


def state_curves(draft: Draft) -> None:
    for curve in draft.curves:
        term, x, y = curve.term, curve.x, curve.y
        segments = zip(curve.points, curve.values, curve.slopes, strict=False)
        gaps = [value + slope * (x - point) - y for point, value, slope in segments]
        low, high = draft.range(x)
        if low < curve.points[0]:
            draft.add_row(curve.name, "range", curve.points[0] - x)
        if high > curve.points[-1]:
            draft.add_row(curve.name, "range", x - curve.points[-1])
        if not curve.side:
            draft.add_row(curve.name, "line", gaps[0], equality=True)
            continue
        rows = {draft.add_row(curve.name, "segment", curve.side * gap).name for gap in gaps}
        if not curve.exact:
            continue
        if not (draft.polynomials.degree(y) and involves(draft.functions[None], y)):
            raise ModelError(
                f"the forward problem must be convex, but {term} is an equality whose value is no "
                "term of the objective. Give it pw_constr_type='LB' if it is convex, or 'UB' if it "
                "is concave; or write it with pyomo_iop.maximum or minimum."
            )
        rows |= _implied_bounds(draft, curve)
        draft.epigraphs.append(Epigraph(y, curve.side, term, frozenset(rows)))


def _implied_bounds(draft: Draft, curve: Curve) -> set[str]:
    """Name the bounds on ``y`` that the whole curve obeys, such as a cost's being non-negative."""
    ends = ca.SX(np.array([curve.values.min(), curve.values.max()]))
    return {
        row.name
        for row, value in draft.functions.items()
        if row is not None and row.is_bound and involves(value, curve.y)
        if all(draft.range(ca.substitute(value, curve.y, end))[1] <= 0 for end in ends.elements())
    }
