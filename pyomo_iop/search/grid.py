"""A grid on Theta, the paper's delta-net: every point of Theta is within delta of a grid point."""

from __future__ import annotations

import math

import numpy as np
from scipy.linalg import qr

from pyomo_iop.algebra import Array
from pyomo_iop.errors import NotApplicableError
from pyomo_iop.problem.space import ParameterSpace

_BLOCK = 100_000
_MOST_SIFTED = 200  # lattice points looked at, for each that the limit allows


def free_coordinates(space: ParameterSpace) -> tuple[Array, Array, Array]:
    """Solve Theta's linear equalities: ``theta = offset + basis @ theta[free]``."""
    fixed = space.upper - space.lower <= 1e-12 * np.abs(space.upper)
    equal = space.equality[space.is_linear]
    matrix = np.vstack([space.matrix[equal], np.eye(space.size)[fixed]])
    solved = np.zeros(0, dtype=int)
    if len(matrix):
        matrix = matrix / (np.linalg.norm(matrix, axis=1, keepdims=True) + 1e-300)
        triangle, order = qr(matrix[:, ::-1], mode="r", pivoting=True)
        solved = space.size - 1 - order[: int(np.sum(np.abs(np.diag(triangle)) > 1e-11))]
    free = np.setdiff1d(np.arange(space.size), solved)
    basis = np.eye(space.size)[:, free]
    if solved.size:
        basis[solved] = -np.linalg.lstsq(matrix[:, solved], matrix[:, free], rcond=None)[0]
    return free, space.centre - basis @ space.centre[free], basis


class Grid:
    """A lattice in the free coordinates, whose points just outside Theta are projected onto it.

    Projection onto a convex set moves no point away from a point of the set, so the result is
    still a delta-net.
    """

    def __init__(self, space: ParameterSpace, delta: float) -> None:
        self._space, self._delta = space, delta
        free, self._offset, self._basis = free_coordinates(space)
        self._low, self._span = space.lower[free], (space.upper - space.lower)[free]
        reach = math.sqrt(np.abs(self._basis.T @ self._basis).sum()) / 2  # of a unit cell's centre
        spacing = delta / max(reach, 1.0)
        self._counts = np.ceil(self._span / spacing * (1 - 1e-12)) + 1
        self._steps = self._span / np.maximum(self._counts - 1, 1)
        self.lattice_size = math.prod(int(count) for count in self._counts)

    def _near(self, indices: Array) -> Array:
        """Return the lattice points whose cells may meet Theta."""
        space = self._space
        points = self._offset + (self._low + indices * self._steps) @ self._basis.T
        if not space.rows:
            return np.clip(points, space.lower, space.upper)
        half = np.abs(self._basis) @ self._steps / 2 + 1e-12 * space.width
        values, jacobian = space.linearise(points)
        slack = np.abs(jacobian @ self._basis) @ self._steps / 2 + 1e-9 * np.abs(jacobian) @ half
        values = np.where(space.equality, np.abs(values), values)
        # The tangent of a curved row only estimates its change across a cell.
        near = (values <= slack * np.where(space.is_linear, 1, 2)).all(axis=1)
        return points[
            near & ((points >= space.lower - half) & (points <= space.upper + half)).all(1)
        ]

    def points(self, limit: int) -> Array:
        """Return the grid, or raise at once if it would have more than ``limit`` points."""
        space, size = self._space, self.lattice_size
        if space.rows and limit < size <= _MOST_SIFTED * limit:
            draws = np.random.default_rng(0).random((20_000, len(self._counts)))
            size = round(size * len(self._near(np.floor(draws * self._counts))) / len(draws))
        if size > limit:
            shown = f"{size:,}" if size < 1e15 else f"1e{math.floor(math.log10(size))}"
            raise NotApplicableError(
                f"a grid with delta = {self._delta:g} has {'up to ' * bool(space.rows)}{shown} "
                f"points, more than max_points = {limit:,}. Use a larger delta, raise max_points, "
                "or use least_squares, semiparametric or branch_and_bound."
            )
        if not len(self._counts):
            return space.centre[None]
        shape, blocks = self._counts.astype(int), []
        for first in range(0, self.lattice_size, _BLOCK):
            flat = np.arange(first, min(first + _BLOCK, self.lattice_size))
            points = space.restore(self._near(np.column_stack(np.unravel_index(flat, shape))))
            blocks.append(points[space.contains(points)])
        points = np.vstack(blocks)
        if space.rows:
            keys = np.round(points / space.width, 10) + 0.0
            points = points[np.sort(np.unique(keys, axis=0, return_index=True)[1])]
        return points if len(points) else space.centre[None]
