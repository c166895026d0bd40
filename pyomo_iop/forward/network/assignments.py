"""Two sides, and a supply or a demand of one at each node: SciPy's ``linear_sum_assignment``.

A node may stay alone if it has an edge with the root. Dummy rows and columns stand for those edges.
"""

from __future__ import annotations

from contextlib import suppress

import numpy as np
from scipy.optimize import linear_sum_assignment

from pyomo_iop._clock import check_time
from pyomo_iop.algebra import Array
from pyomo_iop.forward.network.graph import Graph
from pyomo_iop.forward.network.method import Flows, Method
from pyomo_iop.forward.solution import FAILED, SOLVED

_CELLS_AN_EDGE = 100  # beyond this a table is so empty that the simplex method is as quick
_TABLE_FLOATS = 200_000  # of the cases that are checked together
_ROUNDING = 1e-13  # of the chosen costs: a gain that is none


def _is_cheapest(tables: Array, chosen: Array) -> Array:
    """Flag the assignments that no cycle of exchanges improves, by Bellman and Ford's method.

    Then the columns' potentials settle within as many rounds as there are columns.
    """
    paid = np.take_along_axis(tables, chosen[:, :, None], axis=2)
    extras, rounding = tables - paid, _ROUNDING * np.abs(paid).sum(axis=1)
    potentials, cases = np.zeros(chosen.shape), np.flatnonzero(np.isfinite(rounding))
    proved = np.zeros(len(tables), dtype=bool)
    for _ in range(chosen.shape[1] + 1):
        own = np.take_along_axis(potentials[cases], chosen[cases], axis=1)
        lowered = (own[:, :, None] + extras[cases]).min(axis=1)
        settled = (lowered >= potentials[cases] - rounding[cases]).all(axis=1)
        potentials[cases], proved[cases] = lowered, settled
        if not (cases := cases[~settled]).size:
            break
    return proved


class Assignments(Method):
    name = "an assignment"

    def __init__(self, left: Array, right: Array, table: Array, edges: int) -> None:
        """``table`` holds each cell's edge; ``edges`` for none, and one more for a free cell."""
        self._left, self._right, self._table, self._edges = left, right, table, edges
        self.effort = 10 + 0.15 * table.size

    @staticmethod
    def of(graph: Graph) -> Assignments | None:
        """Return the method, if no node but the root has edges both in and out."""
        left, right = (np.setdiff1d(ends, graph.root) for ends in (graph.tail, graph.head))
        edges, surplus = len(graph.tail), len(right) - len(left)
        if not (left.size and right.size) or np.intersect1d(left, right).size:
            return None
        both = graph.root in graph.tail and graph.root in graph.head
        size = len(right) + (len(left) if both else max(-surplus, 0))
        if size**2 > _CELLS_AN_EDGE * edges:
            return None
        table = np.full((len(left) + 1, len(right) + 1), edges)
        table[np.searchsorted(left, graph.tail), np.searchsorted(right, graph.head)] = range(edges)
        table[-1, -1] = edges + 1
        copies = (np.minimum(np.arange(size), len(side)) for side in (left, right))
        return Assignments(left, right, table[np.ix_(*copies)], edges)

    def amounts(self, supplies: Array) -> Array:
        amount = supplies[self._left[0]]
        alike = (supplies[self._left] == amount).all(0) & (supplies[self._right] == -amount).all(0)
        return np.where(alike & (amount > 0), amount, np.nan)

    def __call__(self, costs: Array, supplies: Array) -> Flows:
        count, size = costs.shape[1], len(self._table)
        costs = np.hstack([costs.T, np.tile([np.inf, 0.0], (count, 1))])
        chosen, proved = np.tile(np.arange(size), (count, 1)), np.zeros(count, dtype=bool)
        step = _TABLE_FLOATS // self._table.size + 1
        for first in range(0, count, step):
            check_time()
            some = slice(first, first + step)
            tables = costs[some][:, self._table]
            for case, table in enumerate(tables, first):
                with suppress(ValueError):  # there is none, which the next solver will confirm
                    chosen[case] = linear_sum_assignment(table)[1]
            proved[some] = _is_cheapest(tables, chosen[some])
        edges = self._table[np.arange(size), chosen]
        cases, places = np.nonzero(proved[:, None] & (edges < self._edges))
        return Flows(edges[cases, places], cases, np.where(proved, SOLVED, FAILED))
