"""Solutions that the rows have been seen to take, and a theta that would pick the best of them.

The cost of a solution is affine in theta. So "this row prefers its best-fitting solution to that
rival" is a half-space, and is worth the difference of their losses. An LP finds the nearest theta
that is in as much of that worth as it can be.
"""

from __future__ import annotations

import numpy as np
import scipy.sparse as sp

from pyomo_iop.algebra import Array
from pyomo_iop.algebra.linear_program import LinearProgram
from pyomo_iop.problem.space import ParameterSpace
from pyomo_iop.search.descent import leaders

_SAME_LOSS = 1e-7  # of the mean loss of a row
_DECIMALS = 7  # to which two unit normals that agree are one
_PRICE_OF_MOVING = 1e-3  # a width of Theta, in the worth of a typical half-space
_REWEIGHTINGS = 3  # each counts a half-space for less the further it stays out of reach


class Rivals:
    """Costs are kept by their value at ``origin``, and their slope per width of Theta."""

    def __init__(self, space: ParameterSpace, origin: Array) -> None:
        self._space, self._origin = space, origin
        self._rows, self._losses = np.zeros(0, dtype=int), np.zeros(0)
        self._costs = np.zeros((0, space.size + 1))

    def add(self, rows: Array, losses: Array, costs: Array, slopes: Array) -> None:
        """Add solutions, by their weighted losses; ``slopes`` has a column for each."""
        affine = np.column_stack([slopes.T * self._space.width, costs])
        usable = np.isfinite(losses) & np.isfinite(affine).all(axis=1)
        rows, losses = np.append(self._rows, rows[usable]), np.append(self._losses, losses[usable])
        affine = np.vstack([self._costs, affine[usable]])
        keys = np.column_stack([rows, np.float32(losses), np.float32(affine[:, -1])])
        distinct = np.unique(keys, axis=0, return_index=True)[1]
        self._rows, self._losses, self._costs = rows[distinct], losses[distinct], affine[distinct]

    @property
    def ideal(self) -> float:
        """The summed loss if every row took its best solution."""
        return float(self._losses[np.unique(leaders(self._losses, self._rows))].sum())

    def _half_spaces(self) -> tuple[Array, Array]:
        """Return each as a unit normal and an offset, and its worth."""
        best = leaders(self._losses, self._rows)
        worth, planes = self._losses - self._losses[best], self._costs - self._costs[best]
        norms = np.linalg.norm(planes[:, :-1], axis=1)
        real = (worth > _SAME_LOSS * self._losses[best].mean()) & (norms > 0)
        planes = planes[real] / norms[real, None]
        _, first, which = np.unique(
            planes.round(_DECIMALS) + 0.0, axis=0, return_index=True, return_inverse=True
        )
        return planes[first], np.bincount(which.ravel(), worth[real])

    def propose(self, near: Array, margin: float) -> Array | None:
        """Return a theta close to ``near`` that is ``margin`` widths inside the half-spaces."""
        space, (planes, worth) = self._space, self._half_spaces()
        if not len(planes):
            return None
        normals, size = planes[:, :-1], space.size
        inside = planes[:, -1] + normals @ ((near - self._origin) / space.width)
        values, walls = (part[0] for part in space.linearise(near[None]))
        norms = np.linalg.norm(walls * space.width, axis=1) + np.finfo(float).tiny
        walls, room = sp.csr_matrix(walls * space.width / norms[:, None]), -values / norms
        # The variables are the rise and the fall of each unknown, and each half-space's shortfall.
        matrix = sp.bmat(
            [
                [sp.csr_matrix(normals), sp.csr_matrix(-normals), sp.eye(len(planes))],
                [walls, -walls, None],
            ]
        )
        endless = np.full(len(planes), np.inf)
        reach = np.maximum([space.upper - near, near - space.lower], 0) / space.width
        program = LinearProgram(
            matrix,
            (
                np.append(margin - inside, np.where(space.equality, room, -np.inf)),
                np.append(endless, room),
            ),
            (np.zeros(matrix.shape[1]), np.append(reach, endless)),
        )
        prices = worth = worth / np.median(worth)
        for _ in range(_REWEIGHTINGS):
            found = program.minimise(np.append(np.full(2 * size, _PRICE_OF_MOVING), prices))
            if found is None:
                return None
            rise, fall, shortfall = np.split(found, [size, 2 * size])
            prices = worth / (1 + shortfall / (3 * margin))
        theta = space.restore((near + space.width * (rise - fall))[None])
        return theta[0] if space.contains(theta)[0] else None
