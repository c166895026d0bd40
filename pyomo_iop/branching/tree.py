"""The search: lowest bound first, many nodes at a time, and depth first when memory fills."""

from __future__ import annotations

import heapq
import itertools

import numpy as np

from pyomo_iop._clock import Clock
from pyomo_iop.algebra import Array
from pyomo_iop.branching.region import walls_of
from pyomo_iop.branching.simplices import (
    Bounder,
    Node,
    Split,
    bisect,
    crosses,
    cut,
    largest_entry,
    slices,
    whole,
)
from pyomo_iop.search.smooth.descent import descend

_BATCH_ROWS, _BATCH_NODES = 8000, 128  # in one turn: enough to hide the cost of its calls
_FEW_ROWS, _SLICES = 500, 6  # an interval with so few rows is cut into that many parts at once
_MOST_FLOATS = 40_000_000  # in the open nodes, before the search goes depth first
_NODE_FLOATS = 100  # the rough size of a node with no rows
_FREE_PROBES, _PROBING = 4, 0.05  # points tried at first, and then their share of the solves
_BETTER = 1e-12  # the share by which a point must beat the best, to be worth a descent
# In widths of Theta: a vertex is on a wall, or clearly beyond it; an edge is too short to halve.
_ON_WALL, _BEYOND_WALL, _SHORTEST = 1e-12, 1e-10, 1e-12
_ROUNDING = 1e-8  # the share of a bound that is given up for the error of the forward solves


def _floats(node: Node) -> int:
    return _NODE_FLOATS + node.rows.size + (0 if node.state is None else node.state.size)


class Tree:
    """``theta`` is the best point so far, ``value`` its risk, and ``bound`` holds on all Theta."""

    def __init__(self, bounder: Bounder, simplices: Array, gap: float, clock: Clock) -> None:
        self._bounder, self._gap, self._clock = bounder, gap, clock
        self._space, self._walls = bounder.model.space, walls_of(bounder.model.space)
        self.risk = bounder.risk
        self.theta, self.value, self.nodes = self._space.centre, np.inf, 0
        self._known: dict[bytes, float] = {}
        self._probes = 0
        self._order = itertools.count()
        self._heap: list[tuple[float, int, Node]] = []
        self._stack = [Node(vertices, np.arange(bounder.data.n)) for vertices in simplices]
        self._held = sum(map(_floats, self._stack))
        self._closed = np.inf  # the least bound of a node that needs no more work
        self._in_hand = np.inf  # the bound of the nodes under work, should time run out on them

    @property
    def _cutoff(self) -> float:
        """A node whose bound reaches this needs no more work."""
        share = (1 - self._gap) / (1 - _ROUNDING)
        return min(share, 1 - _ROUNDING) * self.value - self.risk.exact

    @property
    def _least(self) -> float:
        bounds = [node.bound for node in self._stack] + [bound for bound, _, _ in self._heap[:1]]
        return min([self._closed, self._in_hand, self.value, *bounds])

    @property
    def bound(self) -> float:
        return self._least * (1 - _ROUNDING)

    @property
    def proved(self) -> bool:
        return bool(np.isfinite(self.value) and self._least >= self._cutoff)

    def offer(self, points: Array) -> Array:
        """Return the risk at each point, and keep the best that lies in Theta."""
        fresh = [theta for theta in points if theta.tobytes() not in self._known]
        if fresh:
            thetas = np.array(fresh)
            values = self.risk(thetas).value
            self._known.update(zip((t.tobytes() for t in fresh), values.tolist(), strict=True))
            values[~self._space.contains(thetas)] = np.inf
            if values.min() < self.value * (1 - _BETTER):
                start = np.clip(thetas[np.argmin(values)], self._space.lower, self._space.upper)
                found = descend(
                    self.risk,
                    self._space,
                    start[None],
                    clock=self._clock,
                    iterations=30,
                    at_kinks=1e-9,
                )
                if found.value[0] < self.value:
                    self.theta, self.value = found.theta[0], float(found.value[0])
        return np.array([self._known[theta.tobytes()] for theta in points])

    def _outside(self, points: Array) -> Array:
        """How far each point is beyond each wall of Theta, relatively."""
        normals, offsets = self._walls[:, :-1], self._walls[:, -1]
        return (points @ normals.T + offsets) / (np.abs(normals) @ self._space.width + 1e-300)

    def _divide(self, node: Node) -> Split | None:
        """Return None if dividing can raise the node's bound no further."""
        if node.settled is None:  # a root, which has yet to be bounded
            return whole(node)
        beyond = self._outside(node.vertices)
        wall = beyond[:, np.argmax(beyond.max(axis=0))]
        if not node.rows.size:
            return cut(node, wall) if wall.max() > _BEYOND_WALL and crosses(wall) else None
        if node.plane is not None:
            return cut(node, node.plane)
        scaled = node.vertices / self._space.width
        lengths = ((scaled[:, None] - scaled) ** 2).sum(axis=2)
        edge = node.edge or largest_entry(lengths)
        if lengths[edge] <= _SHORTEST**2:
            return None
        # With few rows, the time goes into each turn of the search and not into its nodes.
        quick = len(scaled) == 2 and len(node.rows) <= _FEW_ROWS
        return slices(node, _SLICES) if quick else bisect(node, edge)

    def _next_batch(self) -> list[Split]:
        splits: list[Split] = []
        rows = 0
        while (self._stack or self._heap) and rows < _BATCH_ROWS and len(splits) < _BATCH_NODES:
            node = self._stack.pop() if self._stack else heapq.heappop(self._heap)[2]
            self._held -= _floats(node)
            split = self._divide(node) if node.bound < self._cutoff else None
            if split is None:
                self._closed = min(self._closed, node.bound)
            else:
                splits.append(split)
                rows += len(node.rows)
        return splits

    def _enqueue(self, node: Node) -> None:
        """Drop a new node that lies outside Theta, close it, or queue it."""
        beyond = self._outside(node.vertices)
        if ((beyond.min(axis=0) > -_ON_WALL) & (beyond.max(axis=0) > _BEYOND_WALL)).any():
            return
        if not node.rows.size and node.bound < self._cutoff:
            assert node.point is not None
            if self._bounder.stepwise:
                values = self.offer(np.vstack([node.point, node.vertices]))
                node.bound = max(node.bound, values.min()) if values.max() < np.inf else node.bound
            else:
                self.offer(node.point[None])
        if node.bound >= self._cutoff:
            self._closed = min(self._closed, node.bound)
            return
        self._held += _floats(node)
        if self._held > _MOST_FLOATS:
            self._stack.append(node)
        else:
            heapq.heappush(self._heap, (node.bound, next(self._order), node))

    def _probe(self, node: Node) -> None:
        """Try a promising node's point, as long as that takes a small share of the solves."""
        allowed = _FREE_PROBES + _PROBING * self._bounder.solves / self._bounder.data.n
        if node.point is None or node.bound >= self._cutoff or self._probes >= allowed:
            return
        self._probes += 1
        # The edge of Theta may be a tie, where predictions are not judged.
        off_ties = self.risk.objective.predictions
        self.offer(node.point[None] if off_ties else self._space.restore(node.point[None]))

    def search(self, most_nodes: float, most_solves: float = np.inf) -> None:
        """Go on until the gap is closed, or the clock or an allowance runs out."""
        for turn in itertools.count():
            spent = self._bounder.solves + self.risk.tally.sum() * self._bounder.data.n
            if self.proved or self.nodes >= most_nodes or spent >= most_solves:
                return
            if self._clock.expired() or not (splits := self._next_batch()):
                return
            self._in_hand = min(split.parent.bound for split in splits)
            with np.errstate(all="ignore"):
                nodes = self._bounder.refine(splits)
            self.nodes += len(nodes)
            if turn % 2:
                self._probe(min(nodes, key=lambda node: node.bound))
            for node in nodes:
                self._enqueue(node)
            self._in_hand = np.inf
