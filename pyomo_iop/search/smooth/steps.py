"""The step of a quadratic model within Theta, when the loss also holds ``kinks @ |theta|``."""

from __future__ import annotations

import numpy as np

from pyomo_iop.algebra import Array
from pyomo_iop.problem.space import ParameterSpace

_ON_ZERO = 1e-10  # a step that ends this near zero, relative to its own scale, is on that bound
_FLIP = 1 + 1e-9  # how far a slope must exceed a kink for its unknown to cross zero


def orthant(space: ParameterSpace, signs: Array, kinks: Array) -> tuple[Array, Array]:
    """Return Theta's bounds, cut at zero for each kinked unknown; a sign of 0 holds it there."""
    lower = np.where(
        (kinks > 0) & (signs >= 0), np.maximum(space.declared[0], 0), space.declared[0]
    )
    upper = np.where(
        (kinks > 0) & (signs <= 0), np.minimum(space.declared[1], 0), space.declared[1]
    )
    return lower, upper


def kinked_step(
    space: ParameterSpace,
    points: Array,
    hessian: Array,
    gradient: Array,
    scale: Array,
    kinks: Array,
) -> Array:
    """Minimise ``z'Hz / 2 + g'z + kinks @ |points + scale * z| / scale``; return the new points.

    Within an orthant that is a QP. An unknown that ends on zero, and would gain by going on,
    changes its sign for the next round. Each round lowers the model, and zeros are exact.
    """
    signs = np.where(points != 0, np.sign(points), np.where(gradient > 0, -1.0, 1.0))
    trial, live = points.copy(), np.arange(len(points))
    for _ in range(2 * space.size + 2):
        at, unit, sign = points[live], scale[live], signs[live]
        box = orthant(space, sign, kinks[live])
        z, pull = space.step(at, hessian[live], gradient[live] + sign * kinks[live], unit, box)
        moved = at + unit * z
        zero = (kinks[live] > 0) & (np.abs(moved) <= _ON_ZERO * (np.abs(at) + unit))
        trial[live] = np.where(zero, 0.0, moved)
        slope = gradient[live] + np.einsum("cij,cj->ci", hessian[live], z) + pull
        room = np.where(sign > 0, space.declared[0] < 0, space.declared[1] > 0)
        flip = zero & room & (sign * slope > _FLIP * kinks[live])
        signs[live] = np.where(flip, -sign, sign)
        live = live[flip.any(axis=1)]
        if not live.size:
            break
    return trial
