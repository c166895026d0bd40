"""Minimise an objective whose predictions jump, by following the barrier problem down.

At a high level the barrier's solutions are smooth in theta, and the Fenchel-Young loss gives a
start without local minima. Gauss-Newton then follows the minimum as the level falls, and the
solutions harden into the predictions. Each solve starts from the one before.
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from pyomo_iop._clock import Clock
from pyomo_iop.algebra import Array
from pyomo_iop.objectives.points import points_like
from pyomo_iop.objectives.risk import Risk
from pyomo_iop.objectives.smoothed import CentralPath, FenchelYoung, SmoothedRisk
from pyomo_iop.problem.space import ParameterSpace
from pyomo_iop.search.smooth.descent import descend

# Levels, as shares of what a typical decision is worth. Newton's method on the Fenchel-Young loss
# stalls from a cold start much below the first.
_FIRST, _LAST = 1e-2, 3e-5
_FALL = 4.0
_TOLERANCE, _STEPS = 1e-4, 12  # at one level, which only has to lead to the next
_CONVEX_STEPS = 25


def _convex_start(
    path: CentralPath, risk: Risk, space: ParameterSpace, theta: Array, x: Array, clock: Clock
) -> Array:
    data = risk.data
    points = points_like(risk.model, data.u, data.y.T, x, risk.objective.scale)
    weights = data.weights * np.isfinite(points).all(axis=0)
    if not weights.any():
        return theta
    clock.stage = "finding a convex start"
    loss = FenchelYoung(path, points, weights)
    return descend(loss, space, theta[None], clock=clock, iterations=_CONVEX_STEPS).theta[0]


def follow_path(
    risk: Risk, space: ParameterSpace, theta: Array, clock: Clock, *, convex: bool
) -> Iterator[Array]:
    """Yield the minimum at each level, and before those, if ``convex``, the convex start.

    It ends once a level changes the minimum by less than its standard error: the noise then hides
    the smoothing. Every row must be feasible at ``theta``. Rows whose barrier problem fails there
    are left out.
    """
    path = CentralPath(risk.model, risk.data, theta, _FIRST)
    x = path.decisions(theta)
    rows = np.flatnonzero(np.isfinite(x).all(axis=0))
    if not rows.size:
        return
    if convex:
        theta = _convex_start(path, risk, space, theta, x, clock)
        yield theta
    smoothed, before = SmoothedRisk(risk, path, [rows]), np.inf
    error = np.sqrt(2 / np.count_nonzero(~np.isnan(risk.data.y)))  # of a mean square, relatively
    while path.level >= _LAST and not clock.expired():
        clock.stage = f"following the barrier, at {path.level:.0e}"
        found = descend(
            smoothed, space, theta[None], clock=clock, tolerance=_TOLERANCE, iterations=_STEPS
        )
        if not np.isfinite(found.value[0]):
            return
        theta = found.theta[0]
        yield theta
        if abs(before - found.value[0]) < error * found.value[0]:
            return
        before, path.level = found.value[0], path.level / _FALL
