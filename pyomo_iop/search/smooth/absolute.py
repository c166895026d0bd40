"""Finish a minimum of the absolute loss exactly, by linear programs in a trust region.

With the residuals linearised, only the cells that can change sign within the region need rows of
their own. Near a minimum those are few, however large the data.
"""

from __future__ import annotations

import numpy as np
import scipy.sparse as sp

from pyomo_iop._clock import Clock
from pyomo_iop.algebra import Array
from pyomo_iop.algebra.linear_program import LinearProgram
from pyomo_iop.objectives.risk import Risk
from pyomo_iop.problem.space import ParameterSpace

_ITERATIONS = 80
_TOLERANCE = 1e-10  # a promised decrease below this share of the loss ends the search
_AT_KINKS = 1e-7  # ... and what that rises to where steps fail, which on a linear model none does
_CELLS_AN_UNKNOWN, _LEAST_CELLS = 15, 100  # how many cells the first region lets change sign
_WIDEST = 4  # times as many, at most: the LP's time grows as their square
_ON_ZERO = 1e-8  # in units of the region; the LP's own tolerance is ten times tighter


class _Local:
    """The objective near one theta. The region is the box of ``radius * unit`` around it."""

    def __init__(self, risk: Risk, space: ParameterSpace, theta: Array, task: int) -> None:
        self._space, self._theta = space, theta
        self._penalty = risk.objective.penalty(theta[None], risk.totals[task])
        residuals, slopes, shares = [], [], []
        for part in risk.linearise(theta, task):
            cell, row = np.nonzero(part.slopes.any(axis=1))
            residuals.append(part.residual[cell, row])
            slopes.append(part.slopes[cell, :, row])
            shares.append(risk.data.weights[part.rows[row]] / risk.totals[task])
        self._residual, self._slopes, self._shares = map(
            np.concatenate, (residuals, slopes, shares)
        )
        typical = float(risk.spreads.sum())
        steepness = self._shares @ np.abs(self._slopes) + self._penalty.kinks
        steepness += np.abs(self._penalty.gradient[0])
        self._unit = np.divide(typical, steepness, out=space.width.copy(), where=steepness > 0)
        #: The radius at which each cell could change sign.
        self._distances = np.abs(self._residual) / (np.abs(self._slopes) @ self._unit)

    def reach(self, times: int) -> float:
        """The radius within which that many times the usual number of cells can change sign."""
        cells = times * max(_CELLS_AN_UNKNOWN * len(self._theta), _LEAST_CELLS)
        distances = np.sort(self._distances[self._distances > _ON_ZERO])
        return float(distances[cells]) if len(distances) > cells else np.inf

    def decrease(self, trial: Array) -> float:
        """What the model gains at ``trial``."""
        move, penalty = trial - self._theta, self._penalty
        gain = self._shares @ (
            np.abs(self._residual) - np.abs(self._residual + self._slopes @ move)
        )
        gain -= penalty.gradient[0] @ move + penalty.curvature[0] @ move**2 / 2
        return float(gain + penalty.kinks @ (np.abs(self._theta) - np.abs(trial)))

    def minimise(self, radius: float) -> Array | None:
        space, theta, penalty = self._space, self._theta, self._penalty
        unit, near, kinked = radius * self._unit, self._distances <= radius, penalty.kinks > 0
        cost = (self._shares * np.sign(self._residual) * ~near) @ self._slopes + penalty.gradient[0]
        # A kink of the penalty is one more cell, whose residual is the unknown itself.
        slopes = np.vstack([self._slopes[near], np.eye(len(theta))[kinked]]) * unit
        residual = np.concatenate([self._residual[near], theta[kinked]])
        values, normals = (part[0] for part in space.linearise(theta[None]))
        rows = np.vstack([slopes, normals * unit])
        norms = np.abs(rows).sum(axis=1) + 1e-300
        sides = -np.concatenate([residual, values]) / norms
        cells = len(residual)
        prices = np.concatenate([self._shares[near], penalty.kinks[kinked]]) * norms[:cells]
        size = prices.mean() if cells else np.abs(cost * unit).max() or 1.0
        parts = sp.eye(len(rows), cells)  # each cell is its positive less its negative part
        exact = np.concatenate([np.ones(cells, dtype=bool), space.equality])
        lower, upper = (np.clip((side - theta) / unit, -1, 1) for side in space.declared)
        program = LinearProgram(
            sp.hstack([sp.csc_matrix(rows / norms[:, None]), -parts, parts]),
            (np.where(exact, sides, -np.inf), sides),
            (np.append(lower, np.zeros(2 * cells)), np.append(upper, np.full(2 * cells, np.inf))),
            np.append(penalty.curvature[0] * unit**2 / size, np.zeros(2 * cells)),
        )
        found = program.minimise(np.concatenate([cost * unit, prices, prices]) / size)
        if found is None:
            return None
        trial = theta + unit * found[: len(theta)]
        return space.restore(
            np.where(kinked & (np.abs(trial) <= _ON_ZERO * unit), 0.0, trial)[None]
        )[0]


def finish_absolute(
    risk: Risk, space: ParameterSpace, theta: Array, value: float, task: int, clock: Clock
) -> tuple[Array, float, bool]:
    """Return a local minimum near ``theta``, its value, and whether the search ended."""
    local = _Local(risk, space, theta, task)
    radius, tolerance = min(local.reach(1), 1.0), _TOLERANCE
    for _ in range(_ITERATIONS):
        if clock.expired():
            break
        trial = local.minimise(radius)
        if trial is None or not space.contains(trial[None])[0]:
            radius /= 4
            continue
        promised = local.decrease(trial)
        if promised <= tolerance * value + risk.rounding:
            return theta, value, True
        reached = float(risk(trial[None], np.array([task])).value[0])
        ratio = (value - reached) / promised
        if ratio > 0.75:
            radius = min(2 * radius, local.reach(_WIDEST))
        elif ratio < 0.25:
            radius, tolerance = radius / 4, min(10 * tolerance, _AT_KINKS)
        if reached < value:
            theta, value, local = trial, reached, _Local(risk, space, trial, task)
    return theta, value, False
