"""Minimise a risk that jumps, as an LP's does: smooth it first, then search directly."""

from __future__ import annotations

import numpy as np

from pyomo_iop._clock import Clock
from pyomo_iop.algebra import Array
from pyomo_iop.data import Observations
from pyomo_iop.objectives.risk import Risk
from pyomo_iop.objectives.smoothing import SmoothedRisk
from pyomo_iop.problem.model import Model
from pyomo_iop.problem.space import ParameterSpace
from pyomo_iop.search.descent import descend
from pyomo_iop.search.scan import axes, scan

_LEVELS = (0.3, 0.1, 0.03, 0.01, 0.003, 0.001)


def smoothed_path(model: Model, data: Observations, starts: Array, clock: Clock) -> Array:
    """Return the minima of ever less smoothed risks, each found from the one before."""
    loss, path = SmoothedRisk(model, data, starts[0]), [starts]
    for stage, level in enumerate(_LEVELS):
        if clock.expired():
            break
        loss.smooth(level)
        # Heavy smoothing is biased, so the starts themselves get a second chance after it.
        points = np.vstack([path[-1], starts[:2]]) if stage == 2 else path[-1]
        found = descend(loss, model.space, points, None, clock, 1e-4, 1e-3, 12)
        path.append(found.theta[np.argsort(found.value, kind="stable")[: 2 if stage < 2 else 1]])
    return np.vstack(path[1:] or path)


def direct_search(
    risk: Risk,
    space: ParameterSpace,
    theta: Array,
    evaluations: int,
    rng: np.random.Generator,
    clock: Clock,
) -> Array:
    """Scan the axes and random lines, near and far, for about that many evaluations."""
    value = risk(theta[None]).value[0]
    moves = axes(space, theta)
    moves = moves[np.abs(moves).max(axis=1) > 1e-9 * space.width]
    dimension = space.tangent(theta).shape[1]
    budget, stale = risk.tally.sum() + evaluations, 0
    reaches = (np.inf, 0.1, 0.01)
    for turn in range(10_000):
        if not dimension or value == 0 or risk.tally.sum() >= budget or clock.expired():
            break
        if stale >= 3 * min(dimension, 4):
            break
        lines = moves[rng.permutation(len(moves))[: min(dimension, 3)]]
        if dimension > 1:
            mixed = rng.normal(size=(2, len(moves))) @ moves / np.sqrt(len(moves))
            lines = np.vstack([lines, mixed])
        points, values = scan(
            risk,
            space,
            np.tile(theta, (len(lines), 1)),
            lines,
            np.zeros(len(lines), dtype=int),
            clock,
            count=6 if dimension > 1 else 24,
            levels=2 if dimension > 2 else 5,
            reach=reaches[turn % 3],
            zoom=True,
        )
        stale += 1
        if values.min() < value * (1 - 1e-10):
            theta, value, stale = points[np.argmin(values)], values.min(), 0
    return theta
