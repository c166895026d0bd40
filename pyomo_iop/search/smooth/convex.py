"""Minimise the surrogate losses through the batch engine."""

from __future__ import annotations

import numpy as np

from pyomo_iop._clock import Clock
from pyomo_iop.algebra import Array
from pyomo_iop.objectives.batch import BatchLoss
from pyomo_iop.objectives.points import Points
from pyomo_iop.objectives.surrogates import KKTResidual, Suboptimality
from pyomo_iop.problem.model import Model
from pyomo_iop.search.smooth.descent import Minima, descend

_ROUGH, _TIGHT = 1e-4, 1e-13  # tolerances for a start, and for an estimate
#: The smoothing, as a share of the weight at which it rivals the objective.
_LEVELS = (0.3, 0.03, 3e-3, 3e-4, 3e-5, 3e-6, 3e-7, 3e-8)


def _starts(model: Model, loss: BatchLoss, rng: np.random.Generator) -> Array:
    """One start if the loss is convex, and else the best of many."""
    space = model.space
    if not model.a3_violation and space.is_linear.all():
        return space.centre[None]
    samples = space.sample(48, rng)
    order = np.argsort(loss(samples).value, kind="stable")
    return np.vstack([space.start, space.centre, samples[order[:6]]])


def least_gap(
    model: Model,
    points: Points,
    tangent: bool,
    clock: Clock,
    rng: np.random.Generator,
    *,
    rough: bool = False,
) -> Minima:
    """Minimise the semiparametric loss or, with ``tangent``, VIA's; ``rough`` gives only a start.

    Where the loss has kinks, Newton's method follows the minimum of a smoothed loss as the
    smoothing vanishes. The values returned are those of the loss itself, unless ``rough``.
    """
    space, data = model.space, points.data
    if model.curved and not tangent:
        loss = Suboptimality(model, data, points.x)
        found = descend(
            loss,
            space,
            _starts(model, loss, rng),
            clock=clock,
            tolerance=_ROUGH if rough else _TIGHT,
        )
        if np.isfinite(found.best().value).all():
            return found.best()
    loss = Suboptimality(model, data, points.x, tangent, space.centre)
    loss.smooth(_LEVELS[0])
    theta = _starts(model, loss, rng)
    for level in _LEVELS[: 2 if rough else None]:
        loss.smooth(level)
        before = theta
        tolerance = _ROUGH if rough else 1e-11 + 1e-5 * level
        found = descend(loss, space, theta, clock=clock, tolerance=tolerance)
        found = found if level == _LEVELS[0] and not rough else found.best()
        theta = found.theta
        still = theta.shape == before.shape and (np.abs(theta - before) <= 1e-7 * space.width).all()
        if clock.stopped or (still and level < 1e-4):
            break
    found = found.best()
    if rough:
        return found
    exact = Suboptimality(model, data, points.x, tangent)
    return found._replace(value=exact(found.theta).value)


def least_residual(model: Model, points: Points, clock: Clock, rng: np.random.Generator) -> Minima:
    """Minimise KKA's loss."""
    loss = KKTResidual(model, points.data, points.x)
    return descend(
        loss, model.space, _starts(model, loss, rng), clock=clock, tolerance=_TIGHT
    ).best()
