"""Read ``pyo.Piecewise`` blocks that state ``y == f(x)`` by their breakpoints."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
import pyomo.environ as pyo
from pyomo.core.base.piecewise import Bound, PiecewiseData

from pyomo_iop.errors import ModelError

_STRAIGHT = 1e-10  # of the largest slope: a change of slope that is only rounding


class Curve(NamedTuple):
    """``y`` is the largest (``side`` 1) or the least (-1) of some lines in ``x``.

    Unless the curve is ``exact``, the model only asks ``y`` to be beyond them. A ``side`` of 0 is
    one straight line.
    """

    name: str
    block: Any
    x: Any
    y: Any
    points: Any
    values: Any
    slopes: Any
    side: int
    exact: bool


def find_curves(model: Any) -> list[Curve]:
    """Return the blocks that Pyomo has not already written as linear constraints."""
    curves = []
    for block in model.component_data_objects(pyo.Block, active=True):
        if not isinstance(block, PiecewiseData) or len(block._domain_pts) == 2:
            continue
        if block.component("simplified_piecewise_constraint") is not None:
            continue
        points, values = (
            np.array([pyo.value(v) for v in part], dtype=float)
            for part in (block._domain_pts, block._range_pts)
        )
        with np.errstate(all="ignore"):
            slopes = np.diff(values) / np.diff(points)
            bends = np.diff(slopes) / (np.abs(slopes).max() or 1.0)
        allowed = {Bound.Lower: [1], Bound.Upper: [-1]}.get(block._bound_type, [1, -1])
        sides = [side for side in allowed if (side * bends >= -_STRAIGHT).all()]
        if not sides:
            raise ModelError(
                f"the forward problem must be convex, but the Piecewise {block.name} is not: its "
                "slopes must rise for a cost, or fall for a gain, and it must not jump"
            )
        straight = len(sides) == 2
        x, y = block.referenced_variables()
        side = 0 if straight else sides[0]
        curves.append(
            Curve(block.name, block, x, y, points, values, slopes, side, len(allowed) == 2)
        )
    return curves


def within(component: Any, curves: list[Curve]) -> bool:
    """Whether a component is part of Pyomo's own statement of one of the curves."""
    return bool(curves) and any(component.parent_block() is curve.block for curve in curves)


def helpers(curves: list[Curve]) -> list[Any]:
    """List the variables of Pyomo's own statement of the curves."""
    return [var for curve in curves for var in curve.block.component_data_objects(pyo.Var)]
