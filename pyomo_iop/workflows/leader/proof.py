"""The best inputs, by branch and bound on the cases' pieces, which needs no more solves.

A node is a polytope. A case with one piece in it is *decided*, and adds that piece's quadratic.
A point that mixes the vertices v with weights w has the value ``sum w[a] w[b] v[a] @ form @ v[b]``.
So no point is below the least, over pairs of vertices, of that product summed over the cases, with
an undecided case at its lowest piece. Nodes are cut along the pieces' walls, so there are finitely
many. One with every case decided is minimised exactly.
"""

from __future__ import annotations

import heapq
import itertools
from typing import NamedTuple

import numpy as np

from pyomo_iop.algebra import Array
from pyomo_iop.workflows.leader.goal import MARGIN, Goal
from pyomo_iop.workflows.leader.pieces import Atlas, NoProof
from pyomo_iop.workflows.leader.polytope import THIN, Polytope

_NODE, _FACE, _FLOAT = 200, 30, 0.01  # modelled microseconds of a node, a face and a number
_AGREES = 1e-7  # of a form's terms: what the forward solves may differ from it
_ROUNDING = 1e-12  # of a form's entries: what is left where its terms all vanish
_DEEPEST = 1e-3  # of the way to a small cell's centre: the margin there
_WIDER = 10  # times the margin, for a solver that cannot tell the sides apart within that
_CHECKS = 8  # points at which the bound is tested by forward solves


class Proof(NamedTuple):
    """No inputs off the ties have a loss below ``bound``.

    Without an ``obstacle``, the first of the ``inputs`` is the best, but for its margin. With one,
    they are places to search from.
    """

    inputs: Array
    bound: float | None = None
    obstacle: str | None = None


class _Node(NamedTuple):
    """``form`` is that of the decided cases, ``left`` lists the others' pieces."""

    bound: float
    order: int
    cell: Polytope
    form: Array
    left: Array
    #: Where to cut it; None if every case is decided.
    wall: Array | None


class _Tree:
    def __init__(self, atlas: Atlas) -> None:
        self._atlas, pieces, size = atlas, atlas.pieces(), atlas.cube.size
        self._cases, self._forms = np.array([p.case for p in pieces]), atlas.forms(pieces)
        most = max(len(piece.cell.walls) for piece in pieces)
        self._walls = np.tile(-np.eye(size + 1)[-1], (len(pieces), most, 1))  # these hold anywhere
        for walls, piece in zip(self._walls, pieces, strict=True):
            walls[: len(piece.cell.walls)] = piece.cell.walls
        self._order = itertools.count(0, -1)  # of equal bounds, the newest goes first
        self.open: list[_Node] = []
        self._add(atlas.cube, np.zeros((size + 1, size + 1)), np.arange(len(pieces)))

    def _add(self, cell: Polytope, form: Array, left: Array) -> None:
        """Bound a part of a node, and queue it."""
        vertices, cases = cell.vertices, self._cases[left]
        heights = self._walls[left] @ vertices.T
        self._atlas.spend(_NODE + _FLOAT * (heights.size + len(left) * len(vertices) ** 2))
        depths = np.minimum(heights.max(axis=2), -heights.min(axis=2))
        covers = (heights <= THIN).all(axis=(1, 2))
        # A case keeps the first piece that covers the cell, or else all that reach into it.
        kept = (heights.min(axis=2) < -THIN).all(axis=1) & ~np.isin(cases, cases[covers])
        kept[np.flatnonzero(covers)[np.unique(cases[covers], return_index=True)[1]]] = True
        if len(np.unique(cases[kept])) < len(np.unique(cases)):  # a sliver between two pieces
            return
        alone = np.bincount(cases, kept)[cases] == 1
        form = form + self._forms[left[kept & alone]].sum(axis=0)
        left, cases, depths = (part[kept & ~alone] for part in (left, cases, depths))
        if np.isinf(form[-1, -1]):
            return
        if not left.size:
            self._atlas.spend(_FACE * 3**cell.size)
            bound, wall = cell.lowest(form)[0], None
        else:
            products = vertices @ self._forms[left] @ vertices.T
            _, firsts, places = np.unique(cases, return_index=True, return_inverse=True)
            lowest = np.minimum.reduceat(products, firsts)
            if np.isinf(lowest).any():
                return
            bound = float((vertices @ form @ vertices.T + lowest.sum(axis=0)).min())
            # Cut deep, and where the pieces differ most.
            stakes = (np.maximum.reduceat(products, firsts) - lowest).max(axis=(1, 2))
            stakes = np.clip(stakes, np.finfo(float).tiny ** 0.5, np.finfo(float).max ** 0.5)
            scores = np.where(depths > THIN, depths, 0.0) * stakes[places, None]
            wall = self._walls[left].reshape(scores.size, -1)[np.argmax(scores)]
        heapq.heappush(self.open, _Node(bound, next(self._order), cell, form, left, wall))

    def best(self) -> _Node:
        """Return the lowest node in which every case is decided."""
        while self.open:
            node = self.open[0]
            if node.wall is None:
                return node
            heapq.heappop(self.open)
            try:
                for side in (node.wall, -node.wall):
                    if part := node.cell.cut(side):
                        self._add(part, node.form, node.left)
            except NoProof:
                heapq.heappush(self.open, node)  # its bound stands for the part that is not queued
                raise
        raise NoProof("no range of inputs lets every row have a solution")


def _agrees(atlas: Atlas, form: Array, points: Array) -> bool:
    """Whether forward solves give the form's values at those points."""
    values = atlas.goal(points @ atlas.frame.T).value
    own, terms = (np.einsum("pi,ij,pj->p", f(points), f(form), f(points)) for f in (np.array, abs))
    return bool((np.abs(values - own) <= _AGREES * terms + _ROUNDING * np.abs(form).sum()).all())


def _safe_point(atlas: Atlas, node: _Node) -> Array:
    """Return the node's best point that keeps a margin from the jumps, as forward solves confirm.

    It may lie on the end of a range, if the responses hold a little beyond.
    """
    walls, size = node.cell.walls, node.cell.size
    margins = np.minimum(MARGIN, -_DEEPEST * walls @ node.cell.centre)
    ends = (walls[:, None] == atlas.cube.walls).all(axis=2).any(axis=1)
    for shifts in (margins * ~ends * atlas.jumps, margins, _WIDER * margins):
        cell = node.cell
        for wall in (walls + np.outer(shifts, np.eye(size + 1)[-1]))[shifts > 0]:
            cell = cell.cut(wall, 0.0) or cell
        point = cell.lowest(node.form)[1]
        reached = (walls @ point > -margins / 2) & atlas.jumps
        beyond = point + np.append(margins[reached] @ walls[reached, :size], 0.0)
        if _agrees(atlas, node.form, np.unique([point, beyond], axis=0)):
            return point
    raise NoProof("the best inputs lie too near to a jump for the forward solves to confirm")


def prove(goal: Goal) -> Proof:
    box = goal.leader.box
    try:
        atlas = Atlas(goal)
        tree = _Tree(atlas)
    except NoProof as obstacle:
        return Proof(np.empty((0, box.size)), None, str(obstacle))
    try:
        points, cause = [_safe_point(atlas, tree.best())], None
    except NoProof as obstacle:
        points = [node.cell.centre for node in heapq.nsmallest(_CHECKS, tree.open)]
        cause = str(obstacle)
    inputs = np.reshape(points, (len(points), atlas.cube.size + 1)) @ atlas.frame.T
    inputs = np.clip(inputs, box.lower, box.upper)
    if not tree.open:
        return Proof(inputs, None, cause)
    bound, terms = tree.open[0].bound, np.abs(tree.open[0].form).sum()
    samples = np.random.default_rng(0).uniform(box.lower, box.upper, (_CHECKS, box.size))
    if (goal(samples).value < bound - _AGREES * (terms + abs(bound))).any():
        return Proof(inputs, None, "forward solves contradict the bound that was found")
    return Proof(inputs, bound, cause)
