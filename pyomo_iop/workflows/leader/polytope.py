"""Convex polytopes within the unit cube, in few dimensions.

A point z is written ``[z, 1]``. So a wall ``w`` holds the points with ``w @ point <= 0``, and a
quadratic is a symmetric *form*, whose value is ``point @ form @ point``.
"""

from __future__ import annotations

import itertools
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from pyomo_iop.algebra import Array

#: A wall that cuts less deep is none: that much may be the error of the forward solves.
THIN = 1e-9
_ROUNDING = 1e-13


def unit_walls(walls: Array) -> Array:
    """Scale walls so that their values are distances."""
    lengths = np.linalg.norm(walls[..., :-1], axis=-1, keepdims=True)
    return np.where(lengths > 0, walls / np.where(lengths > 0, lengths, 1.0), np.sign(walls))


class Polytope(NamedTuple):
    """Rows of ``vertices`` and of unit ``walls``; ``touches`` flags which lies on which."""

    vertices: Array
    walls: Array
    touches: Array

    @staticmethod
    def cube(size: int) -> Polytope:
        vertices = np.array([(*corner, 1.0) for corner in itertools.product((0, 1), repeat=size)])
        axes, one = np.eye(size, size + 1), np.eye(size + 1)[-1]
        walls = np.vstack([-axes, axes - one])
        return Polytope(vertices, walls, vertices @ walls.T == 0)

    @property
    def size(self) -> int:
        return self.vertices.shape[1] - 1

    @property
    def centre(self) -> Array:
        return self.vertices.mean(axis=0)

    def cut(self, wall: Array, thin: float = THIN) -> Polytope | None:
        """Return the part within a unit wall: itself if that is all, and None if it is nothing.

        The new vertices are on the edges that cross the wall. The two ends of an edge share
        ``size - 1`` walls; any other pair that does so only adds a point of the new face.
        """
        heights = self.vertices @ wall
        within, beyond = heights < -thin, heights > thin
        if not beyond.any():
            return self
        if not within.any():
            return None
        shared = self.touches[within, None] & self.touches[beyond]
        near, far = np.nonzero(shared.sum(axis=2) >= self.size - 1)
        low, high = heights[within][near, None], heights[beyond][far, None]
        new = (high * self.vertices[within][near] - low * self.vertices[beyond][far]) / (high - low)
        on_wall = np.append(~within[~beyond], np.ones(len(new), dtype=bool))
        touches = np.column_stack([np.vstack([self.touches[~beyond], shared[near, far]]), on_wall])
        used = touches.sum(axis=0) >= self.size
        walls = np.vstack([self.walls, wall])
        return Polytope(np.vstack([self.vertices[~beyond], new]), walls[used], touches[:, used])

    def _faces(self) -> set[tuple[int, ...]]:
        """Return sets of walls that state every face but the vertices."""
        return {
            face
            for flags in self.touches
            for count in range(self.size)
            for face in itertools.combinations(np.flatnonzero(flags).tolist(), count)
        }

    def lowest(self, form: Array) -> tuple[float, Array]:
        """Return the least value of a quadratic, convex or not, and a point that has it.

        Some such point is a vertex, or the only stationary point of a face's plane.
        """
        points, size = list(self.vertices), self.size
        if curvature := np.abs(form[:size, :size]).max(initial=0.0):
            for face in sorted(self._faces()):
                walls = self.walls[list(face)]
                rows = np.vstack([form[:size] / curvature, walls])
                normals = np.vstack([walls[:, :size].T, np.zeros((len(face), len(face)))])
                with suppress(np.linalg.LinAlgError):
                    found = np.linalg.solve(np.hstack([rows[:, :size], normals]), -rows[:, size])
                    point = np.append(found[:size], 1.0)
                    if (self.walls @ point <= _ROUNDING).all():
                        points.append(point)
        values = np.einsum("pi,ij,pj->p", points, form, points)
        return float(values.min()), points[np.argmin(values)]
