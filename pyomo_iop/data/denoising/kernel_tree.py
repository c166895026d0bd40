"""Epanechnikov sums over many rows, with a fixed amount of work for each.

Both steps use one k-d tree. Where a kernel covers thousands of rows, those that lie close together
are merged into cells. Then each query visits only its nearest blocks of cells. With few inputs
those hold all its neighbours; with many, they miss a few far ones, which have little weight.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator

import numpy as np

from pyomo_iop.algebra import Array

_CELLS_IN_REACH = 2048  # merging leaves at least about this many under a kernel
_WIDEST_CELL = 0.7  # of the kernel's radius; a wider cell could be out of its own rows' reach
_VISITS_A_NEIGHBOUR, _VISITED = 20, (2048, 8192)  # cells that a query visits, and their range
_BLOCK = 192  # cells; larger blocks multiply faster, and smaller ones fit a ball better
_MOST_BLOCKS = 1024  # every query ranks them all, so beyond this they grow
_QUERIES = 4096  # at a time, which bounds the memory
_SAMPLE = 64  # queries whose neighbours are counted


def _squares(vectors: Array) -> Array:
    return np.einsum("ij,ij->i", vectors, vectors)


def _owners(starts: Array, count: int) -> Array:
    """Return the run that each position is in, given where the runs start."""
    return np.repeat(np.arange(len(starts)), np.diff(starts, append=count))


def _centres(points: Array, weights: Array, starts: Array) -> tuple[Array, Array, Array]:
    """Return the mean of each run of points, and their mean and largest squared distance to it."""
    mass = np.add.reduceat(weights, starts)
    centres = np.add.reduceat(weights[:, None] * points, starts) / mass[:, None]
    squares = _squares(points - centres[_owners(starts, len(points))])
    spread = np.add.reduceat(weights * squares, starts) / mass
    return centres, spread, np.maximum.reduceat(squares, starts)


class KernelTree:
    """Sums of ``columns`` under a kernel around rows of ``u``.

    The tree is balanced: in ``order``, node k of a level starts at row ``k * n >> level``.
    """

    def __init__(self, u: Array, weights: Array, columns: Array) -> None:
        n = len(u)
        self._order = np.arange(n)
        self._radii = []  # by level, the squared radius of each node
        for level in range(n.bit_length()):
            starts, points = self._starts(level), u[self._order]
            node = _owners(starts, n)
            offsets = points - (np.add.reduceat(points, starts) / np.bincount(node)[:, None])[node]
            self._radii.append(np.maximum.reduceat(_squares(offsets), starts))
            widest = np.add.reduceat(offsets**2, starts).argmax(axis=1)
            self._order = self._order[np.lexsort((points[np.arange(n), widest[node]], node))]
        self._place = np.argsort(self._order)
        self._u, self._columns = u[self._order], columns[self._order]
        # A cell of rows that all weigh nothing still needs a centre.
        self._weights = np.maximum(weights[self._order] / weights.max(), 1e-100)
        self._norms = _squares(self._u)

    def _starts(self, level: int) -> Array:
        return (np.arange(2**level, dtype=np.int64) * len(self._order)) >> level

    def _cut(self, is_small: Callable[[int, Array], Array]) -> Array:
        """Return the first row of each of the largest nodes that are small, or of single rows."""
        first, split = np.zeros(len(self._u), dtype=bool), np.ones(1, dtype=bool)
        for level in range(len(self._radii)):
            starts = self._starts(level)
            first[starts[split]] = True
            split &= ~is_small(level, starts)
            if not split.any():
                return np.flatnonzero(first)
            last, split = split, np.repeat(split, 2)
        return np.flatnonzero(first | last[_owners(starts, len(first))])

    def _neighbours(self, gamma: float) -> float:
        """Return how many rows a kernel covers where they are dense."""
        some = np.linspace(0, len(self._u) - 1, _SAMPLE).astype(int)
        limits = gamma**2 - self._norms[some]
        counts = [
            np.count_nonzero(self._norms - self._u @ (2 * self._u[i]) < limit)
            for i, limit in zip(some, limits, strict=True)
        ]
        return float(np.quantile(counts, 0.9))

    def _cells(self, gamma: float, neighbours: float) -> Array:
        n, most_rows, widest = (
            len(self._u),
            neighbours / _CELLS_IN_REACH,
            (_WIDEST_CELL * gamma) ** 2,
        )
        return self._cut(
            lambda level, _: (self._radii[level] <= widest) & (n / 2**level <= most_rows)
        )

    def _visits(
        self, rows: Array, gamma: float, blocks: Array, count: int
    ) -> Iterator[tuple[int, Array]]:
        """Yield each block with the queries that have it among their ``count`` nearest."""
        centres, spread, radii = _centres(self._u, np.ones(len(self._u)), blocks)
        own = np.searchsorted(blocks, rows, side="right") - 1
        for first in range(0, len(rows), _QUERIES):
            part = rows[first : first + _QUERIES]
            squares = self._u[part] @ (-2 * centres.T) + _squares(centres) + self._norms[part, None]
            distances = np.sqrt(np.maximum(squares, 0, out=squares), out=squares)
            visited = distances < gamma + np.sqrt(radii)
            if np.count_nonzero(visited, axis=1).max() > count:
                distances -= np.sqrt(spread)
                visited &= distances <= np.partition(distances, count, axis=1)[:, [count]]
            visited[np.arange(len(part)), own[first : first + _QUERIES]] = True
            for block, flags in enumerate(np.ascontiguousarray(visited.T)):
                if (queries := np.flatnonzero(flags)).size:
                    yield block, first + queries

    def sums(self, queries: Array, gamma: float, leave_out: bool = False) -> Array:
        """Return the sums around some rows; with ``leave_out``, less each row's own term."""
        sequence = np.argsort(self._place[queries])  # neighbours in the tree visit the same blocks
        rows, neighbours = self._place[queries][sequence], self._neighbours(gamma)
        cells = self._cells(gamma, neighbours)
        centres, spread, _ = _centres(self._u, self._weights, cells)
        columns = np.add.reduceat(self._columns, cells)
        # The product of these is a cell's mean kernel, times gamma squared, before it is cut at 0.
        left = np.column_stack(
            [2 * self._u[rows], gamma**2 - self._norms[rows], -np.ones(len(rows))]
        )
        right = np.column_stack([centres, np.ones(len(cells)), _squares(centres) + spread])

        size = max(_BLOCK, len(cells) / _MOST_BLOCKS)
        blocks = self._cut(
            lambda _, starts: np.diff(np.searchsorted(cells, starts), append=len(cells)) <= size
        )
        ends = np.append(np.searchsorted(cells, blocks), len(cells))
        visits = np.clip(_VISITS_A_NEIGHBOUR * neighbours, *_VISITED)
        count = max(int(visits * len(blocks) / len(cells)), 1)
        sums = np.zeros((len(rows), columns.shape[1]))
        for block, visitors in self._visits(rows, gamma, blocks, count):
            near = slice(ends[block], ends[block + 1])
            kernel = left[visitors] @ right[near].T
            sums[visitors] += np.maximum(kernel, 0, out=kernel) @ columns[near]
        if leave_out:
            own = right[np.searchsorted(cells, rows, side="right") - 1]
            sums -= np.maximum(np.einsum("ij,ij->i", left, own), 0)[:, None] * self._columns[rows]
        return sums[np.argsort(sequence)] / gamma**2
