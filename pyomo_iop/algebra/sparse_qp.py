"""Many QPs ``min v'Hv/2 + c'v`` with ``A v = b`` and bounds, for a diagonal H and one sparse A.

Mehrotra's method finds the active bounds, and Newton steps on those give an exact solution. Both
work on the normal equations. Cases are columns, and the caller checks the answers.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from pyomo_iop.algebra import Array
from pyomo_iop.algebra.band import NormalEquations

_ITERATIONS = 40
_STIFFNESS = 1e-8  # stands in for the curvature of a variable that has none

Point = tuple[Array, Array]
Step = Callable[[Array, Array], tuple[Array, Array]]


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


class SparseQP:
    """The variables with a lower bound are ``low``, and those with an upper bound ``high``."""

    def __init__(self, matrix: sp.csr_matrix, low: slice, high: slice) -> None:
        self._matrix, self._negated = matrix, sp.csr_matrix(-matrix.T)
        self._normal, self._low, self._high = NormalEquations(matrix), low, high

    def _system(self, weights: Array, floor: Array | float) -> Step:
        """Return a solver for ``dv / weights + A'dy = pull`` and ``A dv = miss``."""
        solve = self._normal.factor(weights, floor)

        def step(pull: Array, miss: Array) -> tuple[Array, Array]:
            dy = solve(self._matrix @ (weights * pull) - miss)
            dv = self._negated @ dy
            dv += pull
            dv *= weights
            return dv, dy

        return step

    def _residuals(self, block: Block, v: Array, y: Array) -> tuple[Array, Array]:
        pull = self._negated @ y
        pull -= block.cost
        if len(block.curvature) > 1:
            pull -= block.curvature * v
        return pull, block.sides - self._matrix @ v

    def _scatter(self, target: Array, values: Array, upper: np.ufunc) -> Array:
        target[self._low] += values[: self._low.stop]
        upper(target[self._high], values[self._low.stop :], out=target[self._high])
        return target

    def _gather(self, dv: Array, out: Array) -> Array:
        out[: self._low.stop] = dv[self._low]
        np.negative(dv[self._high], out=out[self._low.stop :])
        return out

    def _advance(self, block: Block, v: Array, y: Array, gaps: Array, duals: Array) -> Array:
        """Take a predictor-corrector step in place; return its length."""
        pull, miss = self._residuals(block, v, y)
        inverse, products, pairs = 1 / gaps, duals * gaps, max(len(gaps), 1)
        ratio, total = duals * inverse, products.sum(axis=0) + 1e-300
        stiffness = np.add(block.curvature, 1e-2 * _STIFFNESS, out=np.empty(v.shape))
        step = self._system(np.reciprocal(self._scatter(stiffness, ratio, np.add)), 1e-12)

        # Each gap changes by this share, and its multiplier by minus one less it.
        change = self._gather(step(pull, miss)[0], np.empty(gaps.shape))
        change *= inverse
        primal, dual = 1 / -change.min(axis=0, initial=-1), 1 / (1 + change.max(axis=0, initial=0))
        products *= change
        reached = total * (1 - dual) + products.sum(axis=0) * (primal * (1 - dual) - dual)
        reached -= primal * dual * np.einsum("ij,ij->j", products, change)
        change += 1
        aim = np.multiply(products, change, out=products)
        aim *= np.minimum(1, 3 * primal * dual)
        aim += np.clip((reached / total) ** 3, 1e-6, 1) * total / pairs
        aim *= inverse

        dv, dy = step(self._scatter(pull, aim, np.subtract), miss)
        d_gaps, d_duals = self._gather(dv, change), aim
        d_duals -= np.multiply(ratio, d_gaps, out=ratio)
        d_duals -= duals
        share = np.clip(1 - total / pairs, 0.99, 0.9999)
        shrink = np.multiply(d_gaps, inverse, out=inverse), np.divide(d_duals, duals, out=ratio)
        primal, dual = (np.minimum(1, share / -s.min(axis=0, initial=-1e-9)) for s in shrink)
        if len(block.curvature) > 1:
            primal = dual = np.minimum(primal, dual)
        for state, move in ((v, dv), (gaps, d_gaps)):
            state += np.multiply(move, primal, out=move)
        for state, move in ((y, dy), (duals, d_duals)):
            state += np.multiply(move, dual, out=move)
        return np.minimum(primal, dual)

    def _start(self, block: Block, typical: Point | None) -> tuple[Array, Array, Array, Array]:
        lower = block.lower
        upper = np.maximum(block.upper, lower + 1e-6)  # a fixed variable gets a little room
        push = np.minimum((upper - lower) / 2, 1.0) * (1 if typical is None else 0.1)
        v, y = typical or (np.zeros(1), np.zeros(1))
        v, y = np.clip(v, lower + push, upper - push), y + np.zeros(block.sides.shape)
        gaps = np.vstack([(v - lower)[self._low], (upper - v)[self._high]])
        if typical is None:
            return v, y, gaps, 0.3 / gaps
        held = self._gather(-self._residuals(block, v, y)[0], np.empty(gaps.shape))
        return v, y, gaps, np.maximum(held, 0) + 0.01 / gaps

    def interior(self, block: Block, tolerance: float, typical: Point | None) -> Point:
        """Return near-optimal points and multipliers, starting from those of a ``typical`` case."""
        v, y, gaps, duals = self._start(block, typical)
        left = np.ones(v.shape[1])  # the share of the first residuals that remains
        found, live = (v, y), np.arange(v.shape[1])
        for _ in range(_ITERATIONS):
            left *= 1 - self._advance(block, v, y, gaps, duals)
            error = np.maximum(np.einsum("ij,ij->j", gaps, duals) / max(len(gaps), 1), 1e-2 * left)
            keep = np.flatnonzero((error > tolerance) & (error < 1e12))
            if len(keep) < 0.8 * len(live):
                found[0][:, live], found[1][:, live] = v, y
                if not keep.size:
                    break
                block, live, left = block.take(keep), live[keep], left[keep]
                v, y, gaps, duals = (array.take(keep, axis=1) for array in (v, y, gaps, duals))
        return found

    def finish(self, block: Block, v: Array, y: Array) -> Point:
        """Make near-optimal points and multipliers exact, in place."""
        found = v, y
        live, sides = np.arange(v.shape[1]), np.full(v.shape, 2, dtype=np.int8)
        for _ in range(5):  # solve with the guessed active set, until the guess repeats
            pull = self._residuals(block, v, y)[0]
            trial = v + pull / np.where(block.curvature > 0, block.curvature, 1)
            guess = (trial > block.upper).view(np.int8) - (trial < block.lower).view(np.int8)
            keep = np.flatnonzero((guess != sides).any(axis=0))
            if not keep.size:
                break
            if len(keep) < len(live):
                block = block.take(keep)
            live, v, y, sides = live[keep], v.take(keep, 1), y.take(keep, 1), guess.take(keep, 1)
            v = np.where(sides, np.where(sides > 0, block.upper, block.lower), v)
            weights = (sides == 0) / np.maximum(block.curvature, _STIFFNESS)
            step = self._system(weights, 1e-9 * weights.max(axis=0) + 1e-9)
            for _ in range(2):
                dv, dy = step(*self._residuals(block, v, y))
                v, y = v + dv, y + dy
            found[0][:, live], found[1][:, live] = v, y
        return found
