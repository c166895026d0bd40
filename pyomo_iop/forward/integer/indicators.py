"""Affine rows for SCIP, with each big M replaced by indicator constraints.

Write an inequality as ``rest <= side + sum(M[k] * steps[k])``, where ``steps[k]`` is how far an
integer with a large entry is from the bound that makes the row hardest. With ``M`` the largest of
these entries, ``sum(steps) <= t`` implies ``rest + sum((M - M[k]) * steps[k]) <= side + M * t``.
That is stated for the ``t`` at which M cancels, and for one less. It is a relaxation, so a bound
holds for the true rows, and a point must be checked against them.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from pyomo_iop.algebra import Array
from pyomo_iop.algebra.scip import ENDLESS
from pyomo_iop.forward.integer.affine import Affine
from pyomo_iop.forward.integer.scaled import Scaled

_LARGEST_M = 1e3  # in a scaled row


def _add_indicators(scip: Any, rest: Any, side: float, sizes: Array, steps: list[Any]) -> None:
    scip.setParam("misc/allowstrongdualreds", False)  # beside an M, they have cut off the optimum
    largest = sizes.max()
    for shortfall, step in zip((largest - sizes).tolist(), steps, strict=True):
        if 0 < shortfall <= _LARGEST_M:
            rest = rest + shortfall * step
    cancelling = max(round(-side / largest), 0)
    for count in range(max(cancelling - 1, 0), cancelling + 1):
        binding = scip.addVar(vtype="B")
        scip.addCons(sum(steps) + (count + 1) * binding >= count + 1)
        scip.addConsIndicator(rest <= side + largest * count, binding)


def add_rows(library: Any, scip: Any, z: list[Any], rows: Affine, case: Scaled) -> None:
    """Add one case's rows, whose pattern is that of ``rows``, in the variables ``z``."""

    def total(entries: Array) -> Any:
        terms = zip(case.entries[entries].tolist(), rows.variable[entries].tolist(), strict=True)
        return library.quicksum(entry * z[k] for entry, k in terms)

    lower, upper, signs = (
        case.lower[rows.variable],
        case.upper[rows.variable],
        np.sign(case.entries),
    )
    hardest, easiest = np.where(signs > 0, upper, lower), np.where(signs > 0, lower, upper)
    large = (np.abs(case.entries) > _LARGEST_M) & np.isfinite(hardest) & ~rows.equal[rows.row]
    by_row = np.split(np.argsort(rows.row, kind="stable"), np.cumsum(rows.lengths))
    for entries, least, most in zip(by_row, case.row_lower, case.row_upper, strict=False):
        if most >= ENDLESS:
            continue
        big, rest = entries[large[entries]], total(entries[~large[entries]])
        if big.size and np.isfinite(easiest[big]).all():
            scip.addCons(rest <= most - case.entries[big] @ easiest[big])
        else:
            scip.addCons(library.ExprCons(total(entries), max(least, -ENDLESS), most))
        if big.size:
            steps = [signs[e] * (hardest[e] - z[rows.variable[e]]) for e in big]
            side = most - case.entries[big] @ hardest[big]
            _add_indicators(scip, rest, side, np.abs(case.entries[big]), steps)
