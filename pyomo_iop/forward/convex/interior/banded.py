"""Many QPs ``min v'Hv/2 + c'v`` with ``A v = b`` and bounds, for a diagonal H and one sparse A.

The interior-point loop finds the active bounds, and Newton steps on those give an exact solution.
Both work on banded normal equations. The caller checks the answers.
"""

from __future__ import annotations

from collections.abc import Callable
from operator import iadd, isub
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from pyomo_iop.algebra import Array
from pyomo_iop.algebra.band import NormalEquations
from pyomo_iop.forward.convex.interior.bounds import Bounds
from pyomo_iop.forward.convex.interior.loop import Options, Pair, Point, Solve, System, iterate

_ITERATIONS = 40
_STIFFNESS = 1e-8  # stands in for the curvature of a variable that has none


class Block(NamedTuple):
    """Some cases, scaled so that decisions and gradients are about one.

    An LP's ``curvature`` is a single row of zeros.
    """

    curvature: Array
    cost: Array
    sides: Array
    lower: Array
    upper: Array

    def take(self, index: Array) -> Block:
        return Block(*(array.take(index, axis=1) for array in self))


class BandedQP:
    def __init__(self, matrix: sp.csr_matrix, bounds: Bounds) -> None:
        self._matrix, self._negated = matrix, sp.csr_matrix(-matrix.T)
        self._normal, self.bounds = NormalEquations(matrix), bounds

    def factor(self, weights: Array, floor: Array | float) -> Callable[[Array, Array], Pair]:
        """Return a solver for ``dv / weights + A'dy = force`` and ``A dv = miss``."""
        solve = self._normal.factor(weights, floor)

        def step(force: Array, miss: Array) -> Pair:
            dy = solve(self._matrix @ (weights * force) - miss)
            dv = self._negated @ dy
            dv += force
            dv *= weights
            return dv, dy

        return step

    def residuals(self, block: Block, v: Array, y: Array) -> Pair:
        """Return minus the Lagrangian's gradient, and by how much the rows are missed."""
        force = self._negated @ y
        force -= block.cost
        if len(block.curvature) > 1:
            force -= block.curvature * v
        return force, block.sides - self._matrix @ v

    def interior(self, block: Block, tolerance: float, typical: Pair | None) -> Pair:
        """Return near-optimal points and multipliers, starting from those of a ``typical`` case."""
        lower = block.lower
        upper = np.maximum(block.upper, lower + 1e-6)  # a fixed variable gets a little room
        push = np.minimum((upper - lower) / 2, 1.0) * (1 if typical is None else 0.1)
        v, y = typical or (np.zeros(1), np.zeros(1))
        v, y = np.clip(v, lower + push, upper - push), y + np.zeros(block.sides.shape)
        slack = self.bounds.stack(v - lower, upper - v)
        if typical is None:
            z = 0.3 / slack
        else:
            force = self.residuals(block, v, y)[0]
            z = np.maximum(self.bounds.moves(-force), 0) + 0.01 / slack
        iterate(_Banded(self, block), Point(v, slack, z, y), Options(tolerance, _ITERATIONS))
        return v, y

    def finish(self, block: Block, v: Array, y: Array) -> Pair:
        """Make near-optimal points and multipliers exact, in place."""
        found, live, active = (v, y), np.arange(v.shape[1]), None
        for _ in range(5):  # solve with the guessed active set, until the guess repeats
            force = self.residuals(block, v, y)[0]
            trial = v + force / np.where(block.curvature > 0, block.curvature, 1)
            guess = np.array([trial < block.lower, trial > block.upper])
            changed = np.ones(len(live)) if active is None else (guess != active).any(axis=(0, 1))
            keep = np.flatnonzero(changed)
            if not keep.size:
                break
            if len(keep) < len(live):
                block, live = block.take(keep), live[keep]
                v, y, guess = (array.take(keep, axis=-1) for array in (v, y, guess))
            active, at_bound = guess, guess[0] | guess[1]
            v = np.where(at_bound, np.where(active[0], block.lower, block.upper), v)
            weights = ~at_bound / np.maximum(block.curvature, _STIFFNESS)
            step = self.factor(weights, 1e-9 * weights.max(axis=0) + 1e-9)
            for _ in range(2):
                dv, dy = step(*self.residuals(block, v, y))
                v += dv
                y += dy
            found[0][:, live], found[1][:, live] = v, y
        return found


class _Banded(System):
    """The cases of a block, for the loop."""

    by_case = ("_block", "_remaining")

    def __init__(self, qp: BandedQP, block: Block) -> None:
        self._qp, self._block = qp, block
        self.count, self.curved = max(qp.bounds.count, 1), len(block.curvature) > 1
        self._remaining = np.ones(block.cost.shape[1])  # the share of the first residuals

    def error(self, point: Point, mean: Array) -> Array:
        return np.maximum(mean, 1e-2 * self._remaining)

    def lengths(self, point: Point, step: Point, longest: Pair, aim: Array) -> Pair:
        self._remaining *= 1 - np.minimum(*longest)  # the residuals are linear in the point
        return super().lengths(point, step, longest, aim)

    def factor(self, point: Point, ratio: Array) -> Solve:
        qp, bounds = self._qp, self._qp.bounds
        force, miss = qp.residuals(self._block, point.x, point.nu)
        stiffness = np.add(self._block.curvature, 1e-2 * _STIFFNESS, out=np.empty(force.shape))
        step = qp.factor(np.reciprocal(bounds.add(stiffness, ratio, iadd)), 1e-12)

        def solve(pull: Array | None) -> tuple[Array, Array, Array]:
            total = force if pull is None else bounds.add(force.copy(), pull, isub)
            dv, dy = step(total, miss)
            return dv, bounds.moves(dv), dy

        return solve
