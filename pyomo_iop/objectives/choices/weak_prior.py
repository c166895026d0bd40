"""What is believed of theta before any choice is seen, with the weight of about one row.

It keeps an estimate off the edges of Theta, where choices tie, and from learning few rows by
heart. Unknowns that have one sign are equally likely to share the stakes in any way. The others
are equally likely anywhere in their ranges. Neither belief depends on units.
"""

from __future__ import annotations

import numpy as np

from pyomo_iop.algebra import Array
from pyomo_iop.problem.space import ParameterSpace

_NEAR_ZERO = 0.1  # of the far bound: a near bound this small only states the sign
_OFF_THE_WALLS = 0.2  # the share of an inner point in a start that is on a wall of Theta
_NEAR_A_WALL = 1e-2  # of a size: a start that would take many steps to get away
_LEAST_ROOM = 1e-9  # ... and what keeps the slopes on a wall finite
_INNER_SAMPLES = 32
_SMALL = 0.1
_MOST_REACHED = 0.7  # of the way from zero to a bound


class WeakPrior:
    """``stakes`` are those of a unit of each unknown, and ``known`` those of the known costs."""

    def __init__(self, space: ParameterSpace, stakes: Array, known: float) -> None:
        self._space, self._known = space, known
        lower, upper = space.lower, space.upper
        self.stakes = stakes = np.where(stakes > 0, stakes, 0.0)
        self._moves = upper > lower
        felt = self._moves & (stakes > 0)
        positive = felt & (lower >= 0) & (lower <= _NEAR_ZERO * upper)
        negative = felt & (upper <= 0) & (upper >= _NEAR_ZERO * lower)
        self._signs = positive.astype(float) - negative
        self._signed, self._either = positive | negative, felt & (lower < 0) & (upper > 0)
        self._floor = np.where(positive, lower, np.where(negative, upper, 0.0))
        # Together, the bounds of the signed unknowns only have to settle their common scale.
        bounded = np.isfinite(upper - lower)
        self._wall_weights = self._moves / np.where(self._signed, self._signed.sum() or 1, 1)
        self._wall_weights *= bounded | ~(self._signed | self._either)

    def start(self) -> Array:
        """Return a point inside Theta at which the unknowns put about the same at stake."""
        space, stakes = self._space, self.stakes
        theta, some = space.centre.copy(), self._signed | self._either
        if some.any():
            low, high = space.search_box
            reach = (
                np.where(self._either, np.minimum(-space.lower, space.upper) / 2, high - low) / 2
            )
            reach = np.where(np.isfinite(space.upper - space.lower), reach, np.inf)
            share = min((reach * stakes)[some].min(), self._known / some.sum() or np.inf)
            share = np.median((space.width * stakes)[some]) / 2 if np.isinf(share) else share
            signs = np.where(self._either, 1.0, self._signs)
            theta[some] = (self._floor + signs * share / np.where(some, stakes, 1.0))[some]
            # An equality that fixes the scale is met by scaling, which keeps the stakes alike.
            equal = space.equality[space.is_linear]
            slopes, sides = space.matrix[equal] @ (theta * some), space.sides[equal]
            sides = sides - space.matrix[equal] @ (theta * ~some)
            if slopes @ sides > 0:
                theta[some] *= slopes @ sides / (slopes @ slopes)
        return self.inside(theta)

    def inside(self, theta: Array) -> Array:
        """Move a point into Theta, and off its walls."""
        space = self._space
        wanted, theta = theta, space.restore(theta[None])[0]
        theta = theta if space.contains(theta[None])[0] else space.centre
        room = np.minimum(theta - space.lower, space.upper - theta)
        least = _NEAR_A_WALL * np.minimum(np.abs(wanted), space.width)
        walls = space.excess(theta[None])[0][~space.equality]
        if (room > least)[self._moves].all() and (walls < -_NEAR_A_WALL).all():
            return theta
        inner = np.vstack([space.centre, space.sample(_INNER_SAMPLES, np.random.default_rng(0))])
        moved = space.restore((theta + _OFF_THE_WALLS * (inner.mean(axis=0) - theta))[None])
        return moved[0] if space.contains(moved)[0] else theta

    def size(self, theta: Array) -> float:
        """Return all that is at stake in a typical row."""
        return float(self.stakes @ np.abs(theta) + self._known) or 1.0

    def scale_is_free(self, theta: Array) -> bool:
        """Whether Theta holds small multiples of ``theta``, which make the same choices."""
        return not self._known and bool(self._space.contains(_SMALL * theta[None])[0])

    def rescaled(self, theta: Array, growth: float) -> Array:
        """If the scale is free, undo its ``growth``, and leave the largest unknown room to grow.

        Else noisy steps would press unknowns against bounds that were only meant to be wide.
        """
        if not self.scale_is_free(theta):
            return theta
        far = np.where(theta > 0, self._space.upper, self._space.lower)
        reached = np.divide(theta, far, out=np.zeros(len(theta)), where=theta != 0).max()
        return theta / np.clip(max(growth, reached / _MOST_REACHED), 1, 1 / _SMALL)

    def growth(self, theta: Array) -> Array:
        """Return the gradient of the logarithm of all that is at stake."""
        squares = (self.stakes * theta) @ (self.stakes * theta) * self._either.any()
        if squares:  # a sum of sizes has a kink where an unknown changes its sign
            return self.stakes**2 * theta / (squares + self._known**2)
        return self.stakes * np.sign(theta) / self.size(theta)

    def _room(self, theta: Array) -> tuple[Array, Array, Array]:
        """Return the distances to the lower and upper bounds, and the least that those count as."""
        space = self._space
        least = _LEAST_ROOM * np.abs(theta) + _LEAST_ROOM**2 * space.width
        return np.maximum(theta - space.lower, least), np.maximum(space.upper - theta, least), least

    def value(self, theta: Array) -> float:
        """Return minus its logarithm, up to a constant."""
        space, signed, (below, above, least) = self._space, self._signed, self._room(theta)
        logs = np.log(np.nan_to_num([below, above], posinf=1.0)).sum(axis=0)
        value = -self._wall_weights @ logs
        if signed.any():
            amounts = np.where(self._signs > 0, below, above)[signed]
            value += signed.sum() * np.log(self.stakes[signed] @ amounts) - np.log(amounts).sum()
        values, normals = (part[0][~space.equality] for part in space.linearise(theta[None]))
        return float(value - np.log(np.maximum(-values, np.abs(normals) @ least + 1e-300)).sum())

    def slopes(self, theta: Array) -> tuple[Array, Array]:
        """Return the gradient of minus its logarithm, and a positive definite curvature."""
        space, stakes, signed = self._space, self.stakes, self._signed
        below, above, least = self._room(theta)
        gradient = self._wall_weights * (1 / above - 1 / below)
        curvature = self._wall_weights * (1 / above**2 + 1 / below**2)
        if signed.any():
            amounts = np.where(self._signs > 0, below, above)[signed]
            rate = signed.sum() / (stakes[signed] @ amounts)
            gradient[signed] += self._signs[signed] * (rate * stakes[signed] - 1 / amounts)
            curvature[signed] += np.maximum(1 / amounts, rate * stakes[signed]) / amounts
        typical = np.sqrt(np.mean((stakes * theta) ** 2)) + self._known / len(theta)
        curvature += ~signed * (stakes / (typical or (stakes * space.width).max() or 1.0)) ** 2
        hessian = np.diag(np.where(curvature > 0, curvature, space.width**-2))
        values, normals = (part[0][~space.equality] for part in space.linearise(theta[None]))
        if len(values):
            normals = normals / np.maximum(-values, np.abs(normals) @ least + 1e-300)[:, None]
            gradient, hessian = gradient + normals.sum(axis=0), hessian + normals.T @ normals
        return gradient, hessian
