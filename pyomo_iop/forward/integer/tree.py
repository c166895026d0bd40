"""A short branch and bound on HiGHS's simplex method.

Branch and cut takes some milliseconds to start, in which a hundred small LPs can be solved.
"""

from __future__ import annotations

import heapq
from typing import Any, NamedTuple

import numpy as np

from pyomo_iop.algebra import Array
from pyomo_iop.algebra.highs import Status, run
from pyomo_iop.forward.integer.affine import Affine
from pyomo_iop.forward.integer.scaled import FEASIBLE, Scaled
from pyomo_iop.forward.solution import FAILED, INFEASIBLE, SOLVED, UNBOUNDED

#: A bound this near to the incumbent's scaled cost, absolutely or relatively, ends a search.
ABSOLUTE_GAP, RELATIVE_GAP = 1e-8, 1e-12
STATUSES = {Status.kOptimal: SOLVED, Status.kInfeasible: INFEASIBLE, Status.kUnbounded: UNBOUNDED}
_MOST_NODES, _LEAST_NODES = 300, 10
_WORK = 30_000  # nodes times the entries of the matrix
_MOST_FRACTIONAL = 12  # at the root: with more, the search is unlikely to end in time


class _Node(NamedTuple):
    bound: float
    order: int  # of equal bounds, the newest comes first
    lower: Array
    upper: Array


class Tree:
    """Searches the cases of one pattern of ``rows``, best bound first."""

    def __init__(self, rows: Affine) -> None:
        self._integers = np.flatnonzero(rows.whole).astype(np.int32)
        self._nodes = int(np.clip(_WORK // (len(rows.row) + 1), _LEAST_NODES, _MOST_NODES))
        #: The integers' entries: their places among all entries, their rows and their integers.
        self._places = np.flatnonzero(rows.whole[rows.variable])
        self._row = rows.row[self._places]
        self._owner = np.searchsorted(self._integers, rows.variable[self._places])

    def _rounded(self, z: Array, totals: Array, costs: Array, case: Scaled) -> Array:
        """Round the integers if that costs nothing and breaks no row; else return them as they are.

        Each goes to the nearer whole number, unless that alone would cost or break something.
        """
        row, owner, entries = self._row, self._owner, case.entries[self._places]
        least, most = case.row_lower - totals - FEASIBLE, case.row_upper - totals + FEASIBLE
        near = np.rint(z)
        changes = entries * (near - z)[owner]
        breaks = np.bincount(owner, (changes < least[row]) | (changes > most[row]), len(z)) > 0
        rounded = near + np.sign(z - near) * (breaks | (costs * (near - z) > ABSOLUTE_GAP))
        change = np.bincount(row, entries * (rounded - z)[owner], len(totals))
        kept = ((least <= change) & (change <= most)).all()
        return rounded if kept and costs @ (rounded - z) <= ABSOLUTE_GAP else z

    def search(self, highs: Any, costs: Array, case: Scaled) -> tuple[Array | None, int]:
        """Search the relaxation that ``highs`` holds. If it is given up, the status is FAILED.

        Also return the best point that was found. UNBOUNDED speaks only of the relaxation.
        """
        integers, best, cutoff = self._integers, None, np.inf
        # A number is whole if rounding it moves no row by more than the rows' tolerance.
        whole_within = FEASIBLE / np.abs(case.entries).max(initial=1.0)
        waiting = [_Node(-np.inf, 0, case.lower[integers], case.upper[integers])]
        for count in range(self._nodes):
            if not waiting or waiting[0].bound >= cutoff:
                return best, INFEASIBLE if best is None else SOLVED
            _, _, lower, upper = heapq.heappop(waiting)
            if count:
                highs.changeColsBounds(len(integers), integers, lower, upper)
            status = STATUSES.get(run(highs), FAILED)
            if status not in (SOLVED, INFEASIBLE):
                return best, FAILED if count else status
            if status == INFEASIBLE or (bound := highs.getObjectiveValue()) >= cutoff:
                continue
            point = np.array(highs.getSolution().col_value)
            z = point[integers]
            fractions = np.abs(z - np.rint(z))
            if not count and (fractional := np.count_nonzero(fractions > whole_within)):
                totals = np.array(highs.getSolution().row_value)
                point[integers] = self._rounded(z, totals, costs[integers], case)
                if (point[integers] != z).any():
                    return point, SOLVED
                if fractional > _MOST_FRACTIONAL:
                    break
            if not z.size or fractions[k := fractions.argmax()] <= whole_within:
                best, cutoff = point, bound - max(ABSOLUTE_GAP, RELATIVE_GAP * abs(bound))
                continue
            if not lower[k] < z[k] < upper[k]:
                break
            below, above = upper.copy(), lower.copy()
            below[k], above[k] = z[k] // 1, z[k] // 1 + 1
            heapq.heappush(waiting, _Node(bound, -2 * count - 1, lower, below))
            heapq.heappush(waiting, _Node(bound, -2 * count - 2, above, upper))
        return best, FAILED
