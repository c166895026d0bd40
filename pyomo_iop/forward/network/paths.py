"""One source and one sink: a shortest path. The distances are the potentials that prove it so."""

from __future__ import annotations

from functools import cache
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import dijkstra

from pyomo_iop._clock import check_time
from pyomo_iop.algebra import Array
from pyomo_iop.forward.network.graph import Graph
from pyomo_iop.forward.network.method import Flows, Method
from pyomo_iop.forward.solution import FAILED, INFEASIBLE, SOLVED, columns

_MOST_ROUNDS = 200  # of Bellman and Ford: about as long as the simplex method would take
_EDGES_A_CALL = 20_000  # of the cases that Dijkstra's algorithm takes as one graph


class _Sweep(NamedTuple):
    """Some edges in the order of their heads, those heads, and where each one's edges start."""

    edges: Array
    tails: Array
    heads: Array
    starts: Array

    @staticmethod
    def of(graph: Graph, edges: Array) -> _Sweep:
        edges = edges[np.argsort(graph.head[edges], kind="stable")]
        return _Sweep(edges, graph.tail[edges], *np.unique(graph.head[edges], return_index=True))

    def relax(self, distances: Array, costs: Array) -> None:
        least = np.minimum.reduceat(distances[self.tails] + costs[self.edges], self.starts)
        distances[self.heads] = np.minimum(distances[self.heads], least)


class Paths(Method):
    """Without cycles, all cases are swept level by level. With cycles, SciPy's Dijkstra is used."""

    def __init__(self, graph: Graph) -> None:
        self._graph, self._acyclic = graph, graph.levels is not None
        self.name = "shortest paths, " + ("level by level" if self._acyclic else "by Dijkstra")
        self.effort = 5 + len(graph.tail) * (0.1 if self._acyclic else 0.2)
        levels = 0 * graph.head if graph.levels is None else graph.levels[graph.head]
        order = np.argsort(levels, kind="stable")
        groups = np.split(order, np.flatnonzero(np.diff(levels[order])) + 1)
        self._sweeps = [_Sweep.of(graph, edges) for edges in groups]

    def amounts(self, supplies: Array) -> Array:
        return np.where(np.count_nonzero(supplies, axis=0) <= 2, supplies.max(axis=0), np.nan)

    def _swept(self, costs: Array, sources: Array) -> Array:
        distances = np.full((self._graph.nodes, len(sources)), np.inf)
        distances[sources, np.arange(len(sources))] = 0.0
        for sweep in self._sweeps:
            sweep.relax(distances, costs)
        return distances

    def _reweighted(self, costs: Array) -> Array:
        """Return costs with the same shortest paths, and none negative (Johnson's method).

        Some stay negative if a cycle is, or if the potentials take too long to settle.
        """
        graph, cases = self._graph, np.flatnonzero((costs < 0).any(axis=0))
        if not cases.size:
            return costs
        potentials = np.zeros((graph.nodes, costs.shape[1]))
        floor = 2 * np.minimum(costs, 0).sum(axis=0)  # only a cycle can lead below it
        for _ in range(min(graph.nodes, _MOST_ROUNDS)):
            check_time()
            lowered = columns(potentials, cases).copy()
            self._sweeps[0].relax(lowered, columns(costs, cases))
            moved = (lowered != potentials[:, cases]).any(axis=0)
            potentials[:, cases] = lowered
            if not (cases := cases[moved & (lowered.min(axis=0) > floor[cases])]).size:
                break
        return potentials[graph.tail] + costs - potentials[graph.head]

    def _side_by_side(self, count: int) -> sp.csr_matrix:
        """Return one graph that is made of so many copies of this one."""
        graph, copies, edges = self._graph, np.arange(count)[:, None], len(self._graph.tail)
        starts = np.searchsorted(graph.tail, np.arange(graph.nodes)) + copies * edges
        heads, size = graph.head + copies * graph.nodes, count * graph.nodes
        pattern = heads.ravel().astype(np.int32), np.append(starts, heads.size).astype(np.int32)
        return sp.csr_matrix((np.ones(heads.size), *pattern), (size, size))

    def _searched(self, costs: Array, sources: Array) -> tuple[Array, Array]:
        """Return the distances, and the node before each. A call takes many copies of the graph."""
        graph, (edges, count), costs = self._graph, costs.shape, np.ascontiguousarray(costs.T)
        distances, before = np.empty((count, graph.nodes)), np.empty((count, graph.nodes), int)
        step, copies = _EDGES_A_CALL // edges + 1, cache(self._side_by_side)
        for first in range(0, count, step):
            check_time()
            some = slice(first, first + step)
            matrix = copies(len(sources[some]))
            matrix.data, shifts = costs[some].ravel(), graph.nodes * np.arange(len(sources[some]))
            found = dijkstra(
                matrix,
                indices=sources[some] + shifts,
                return_predecessors=True,
                min_only=True,
            )
            distances[some], before[some] = (part.reshape(-1, graph.nodes) for part in found[:2])
            before[some] -= shifts[:, None]
        return np.ascontiguousarray(distances.T), before.T

    def __call__(self, costs: Array, supplies: Array) -> Flows:
        graph, each = self._graph, np.arange(costs.shape[1])
        sources, nodes = supplies.argmax(axis=0), supplies.argmin(axis=0)
        if self._acyclic:
            distances, before = self._swept(costs, sources), None
            doubtful: Array = np.zeros(len(each), dtype=bool)
        else:
            costs = self._reweighted(costs)
            # A negative cycle would be taken beside the path.
            doubtful = np.asarray((costs < 0).any(axis=0))
            distances, before = self._searched(np.maximum(costs, 0.0), sources)
        departures, ends = distances[graph.tail], distances[graph.head]
        arrivals = departures + costs
        doubtful |= (arrivals < ends).any(axis=0)
        status = np.where(np.isinf(distances[nodes, each]), INFEASIBLE, SOLVED)
        status[doubtful] = FAILED

        # Each node is entered by its last edge that is on a shortest path, whatever the batch.
        tight = arrivals == ends if before is None else (arrivals == ends) & (departures < ends)
        edges, cases = np.divmod(np.flatnonzero(tight), len(each))
        entering = np.full(distances.shape, -1)
        entering[graph.head[edges], cases] = edges
        used, cases = [(edges[:0], cases[:0])], each[status == SOLVED]
        while (cases := cases[nodes[cases] != sources[cases]]).size:
            edges = entering[nodes[cases], cases]
            if before is not None and (level := edges < 0).any():  # entered at no cost
                heads = nodes[cases[level]]
                edges[level] = graph.edge(before[heads, cases[level]], heads)
            used.append((edges, cases))
            nodes[cases] = graph.tail[edges]
        edges, cases = np.hstack(used)
        return Flows(edges, cases, status)
