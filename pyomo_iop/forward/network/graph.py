"""Read a linear program's rows as the balances of a graph's nodes, and its variables as arcs.

Each row may be written with any factor and either sign. An arc with one end only leads to or from
the *root*: a last node, whose balance follows from the others. So does an inequality's slack.
"""

from __future__ import annotations

from functools import cached_property

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from pyomo_iop.algebra import Array
from pyomo_iop.forward.integer.affine import Affine


def _balances(rows: Affine) -> Array:
    """Flag the rows that are nodes. An equality on one variable is one, if that lacks an end."""
    nodes = rows.lengths > 1
    ends = np.bincount(rows.variable[nodes[rows.row]], minlength=len(rows.whole))
    for entry in np.flatnonzero(((rows.lengths == 1) & rows.equal)[rows.row]).tolist():
        if ends[rows.variable[entry]] < 2:
            ends[rows.variable[entry]] += 1
            nodes[rows.row[entry]] = True
    return nodes


def _factors(rows: Affine) -> Array | None:
    """Return what to divide each row by, so that a variable has at most one 1 and one -1."""
    values, count = rows.entries[:, 0], len(rows.sides)
    sizes = rows.by_row(np.abs(rows.entries), np.maximum)[:, 0]
    if (np.abs(values) != sizes[rows.row]).any() or not values.all():
        return None
    if np.bincount(rows.variable).max() > 2:
        return None
    # Take each row twice, as it is and negated. A variable joins the copies in which its two
    # entries are opposite. The signs exist unless that joins some row to its own negation.
    order = np.argsort(rows.variable, kind="stable")
    pairs = np.flatnonzero(np.diff(rows.variable[order]) == 0)
    first, second = order[pairs], order[pairs + 1]
    one, other = rows.row[first], rows.row[second] + count * (values[first] * values[second] > 0)
    joined = np.append(one, one + count), np.append(other, (other + count) % (2 * count))
    copies = sp.coo_matrix((np.ones(2 * len(one)), joined), (2 * count, 2 * count))
    kept, negated = connected_components(copies, directed=False)[1].reshape(2, count)
    return None if (kept == negated).any() else np.where(kept < negated, sizes, -sizes)


class Graph:
    """What leaves a node, less what enters it, is its supply.

    An *edge* is a pair of nodes that one or more arcs join. Loops are no edges.

    Attributes
    ----------
    rows, factors : array
        For each node but the root: its row, whose side is the factor times the supply.
    tail, head : array
        The ends of each edge, in order of their tails and then their heads.
    loops : array
        The variables that are in no balance.
    """

    def __init__(self, balances: Affine, rows: Array, factors: Array) -> None:
        self.rows, self.factors, self.root, self.nodes = rows, factors, len(rows), len(rows) + 1
        slack, size = np.flatnonzero(~balances.equal), len(balances.whole)
        self.slacks = len(slack)
        node, arc = (
            np.append(balances.row, slack),
            np.r_[balances.variable, size : size + len(slack)],
        )
        leaves = np.append(balances.entries[:, 0], np.ones(len(slack))) * factors[node] > 0
        tails, heads = np.full((2, size + len(slack)), self.root)
        tails[arc[leaves]], heads[arc[~leaves]] = node[leaves], node[~leaves]
        self.loops, proper = np.flatnonzero(tails == heads), np.flatnonzero(tails != heads)
        keys = tails[proper] * self.nodes + heads[proper]
        self._keys, first, edge = np.unique(keys, return_index=True, return_inverse=True)
        self.tail, self.head = np.divmod(self._keys, self.nodes)
        #: Each edge's first arc; and the other arcs, each with its edge.
        self._arcs = proper[first]
        self._parallel = [(a, e) for a, e in zip(proper, edge, strict=True) if a != self._arcs[e]]

    @staticmethod
    def of(rows: Affine) -> Graph | None:
        """Return the graph, if the rows of one case are balances and bounds."""
        nodes = _balances(rows)
        balances = rows.only(nodes)
        factors = _factors(balances) if np.count_nonzero(nodes) > 1 else None
        return None if factors is None else Graph(balances, np.flatnonzero(nodes), factors)

    def edge(self, tail: Array, head: Array) -> Array:
        return np.searchsorted(self._keys, tail.astype(np.int64) * self.nodes + head)

    def cheapest(self, costs: Array) -> tuple[Array, Array]:
        """Return each edge's least cost, and the first arc that has it; a column a case.

        The arcs are the variables, and then the slacks, which are free.
        """
        if self.slacks:
            costs = np.pad(costs, ((0, self.slacks), (0, 0)))
        least = costs[self._arcs]
        arcs = np.broadcast_to(self._arcs[:, None], least.shape)
        arcs = arcs.copy() if self._parallel else arcs
        for arc, edge in self._parallel:
            cheaper = costs[arc] < least[edge]
            least[edge, cheaper], arcs[edge, cheaper] = costs[arc, cheaper], arc
        return least, arcs

    @cached_property
    def levels(self) -> Array | None:
        """For each node, the most edges on a path to it; None if there is a cycle."""
        levels, waiting = (
            np.zeros(self.nodes, dtype=int),
            np.bincount(self.head, minlength=self.nodes),
        )
        starts = np.searchsorted(self.tail, np.arange(self.nodes + 1))
        ready = np.flatnonzero(waiting == 0).tolist()
        while ready:
            node = ready.pop()
            heads = self.head[starts[node] : starts[node + 1]]
            levels[heads] = np.maximum(levels[heads], levels[node] + 1)
            waiting[heads] -= 1
            ready += heads[waiting[heads] == 0].tolist()
        return None if waiting.any() else levels
