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
_SAME_BITS = 2.0 ** np.array([[12], [20]])  # of its loss and its cost, which identify a solution
_MUCH_BETTER = 0.1  # of a solution's loss above its row's least
_DECIMALS = 7  # to which two unit normals that agree are one
_PRICE_OF_MOVING = 1e-3  # a width of Theta, in the loss of a typical row
_WIDEST_RATIO = 1e-3  # of that loss to the worth of a typical half-space, which keeps the LP sound
_SHARES = np.linspace(0.9, 0.1, 9)  # of the way to the LP's theta, to try as well
_CROSSINGS, _MOST_WALLS = 8, 30  # in one proposal; and how many are tried for each, worthiest first
_BEYOND = np.array([1.05, 1.3, 2.0])  # times the distance to a wall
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
        mantissas, exponents = np.frexp([losses, affine[:, -1]])
        keys = np.column_stack([rows, *np.round(mantissas * _SAME_BITS), *exponents])
        distinct = np.unique(keys, axis=0, return_index=True)[1]
        self._rows, self._losses, self._costs = rows[distinct], losses[distinct], affine[distinct]

    def __len__(self) -> int:
        return len(self._rows)

    @property
    def least(self) -> Array:
        """The loss of each row's best solution, in the order of the rows."""
        return self._losses[np.unique(leaders(self._losses, self._rows))]

    def _winners(self, theta: Array) -> Array:
        """For each solution, the one that should beat it: the cheapest of the much better ones.

        A row's very best may owe that to noise, and be out of reach.
        """
        costs = self._costs @ np.append((theta - self._origin) / self._space.width, 1.0)
        excess = self._losses - self._losses[leaders(self._losses, self._rows)]
        winners = np.arange(len(costs))
        for row in np.split(winners.copy(), np.flatnonzero(np.diff(self._rows)) + 1):
            if len(row) > 1:
                better = excess[row] <= _MUCH_BETTER * excess[row, None]
                winners[row] = row[np.where(better, costs[row], np.inf).argmin(axis=1)]
        return winners

    def _half_spaces(self, theta: Array) -> tuple[Array, Array]:
        """Return each as a unit normal and an offset, and its worth."""
        best = self._winners(theta)
        worth, planes = self._losses - self._losses[best], self._costs - self._costs[best]
        norms = np.linalg.norm(planes[:, :-1], axis=1)
        real = (worth > _SAME_LOSS * self._losses[best].mean()) & (norms > 0)
        planes = planes[real] / norms[real, None]
        _, first, which = np.unique(
            planes.round(_DECIMALS) + 0.0, axis=0, return_index=True, return_inverse=True
        )
        return planes[first], np.bincount(which.ravel(), worth[real])

    def promise(self, thetas: Array) -> Array:
        """Return the summed loss at each theta, if the rows had no other solutions than these."""
        moves = (thetas - self._origin) / self._space.width
        costs = self._costs[:, :-1] @ moves.T + self._costs[:, -1:]
        _, firsts, counts = np.unique(self._rows, return_index=True, return_counts=True)
        cheapest = costs == np.minimum.reduceat(costs, firsts).repeat(counts, axis=0)
        return np.maximum.reduceat(cheapest * self._losses[:, None], firsts).sum(axis=0)

    def _cross_walls(self, theta: Array, planes: Array, worth: Array) -> Array:
        """Cross one wall at a time, or go along one axis, for as long as that promises a gain."""
        space, normals, least = self._space, planes[:, :-1], self.promise(theta[None])[0]
        for _ in range(_CROSSINGS):
            shortfall = -planes[:, -1] - normals @ ((theta - self._origin) / space.width)
            walls = np.argsort(-worth * (shortfall > 0), kind="stable")[:_MOST_WALLS]
            walls = walls[shortfall[walls] > 0]
            if not walls.size:
                break
            steepest = np.abs(normals[walls]).argmax(axis=1)
            along_axes = np.eye(space.size)[steepest] / normals[walls, steepest, None]
            moves = np.array([normals[walls], along_axes]) * shortfall[walls, None] * space.width
            trials = space.restore(
                theta + np.multiply.outer(_BEYOND, moves).reshape(-1, space.size)
            )
            values = np.where(space.contains(trials), self.promise(trials), np.inf)
            if values.min() >= least:
                break
            theta, least = trials[values.argmin()], values.min()
        return theta

    def propose(self, near: Array, margin: float) -> Array | None:
        """Return a theta that promises better predictions than ``near``, or else new rivals."""
        planes, worth = self._half_spaces(near)
        target = self._enter(planes, worth, near, margin) if len(planes) else None
        if target is None:
            return None
        # The LP weighs distances, so where wishes conflict it can give up more than it gains.
        way = np.vstack([target, near + _SHARES[:, None] * (target - near)])
        values = self.promise(way)
        starts = way[values.argmin()], near
        ends = np.array([self._cross_walls(theta, planes, worth) for theta in starts])
        values = self.promise(np.vstack([ends, near]))
        return ends[values[:2].argmin()] if values[:2].min() < values[2] else target

    def _enter(self, planes: Array, worth: Array, near: Array, margin: float) -> Array | None:
        """Return a theta close to ``near`` that is ``margin`` widths inside the half-spaces."""
        space = self._space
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
        typical, row_loss = np.median(worth), self.least.mean()
        prices = worth = worth / np.clip(row_loss, _WIDEST_RATIO * typical, typical)
        for _ in range(_REWEIGHTINGS):
            found = program.minimise(np.append(np.full(2 * size, _PRICE_OF_MOVING), prices))
            if found is None:
                return None
            rise, fall, shortfall = np.split(found, [size, 2 * size])
            prices = worth / (1 + shortfall / (3 * margin))
        theta = space.restore((near + space.width * (rise - fall))[None])
        return theta[0] if space.contains(theta)[0] else None
