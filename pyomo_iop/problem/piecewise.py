"""Read ``pyo.Piecewise`` blocks that state ``y == f(x)`` by their breakpoints."""

from __future__ import annotations

from types import FunctionType
from typing import Any, NamedTuple

import numpy as np
import pyomo.environ as pyo
from pyomo.core.base.block import BlockData
from pyomo.core.base.piecewise import Bound, PiecewiseData
from pyomo.core.base.util import flatten_tuple

_STRAIGHT = 1e-10  # of the largest slope: a change of slope that is only rounding


class Curve(NamedTuple):
    """``y`` is the largest (``side`` 1) or the least (-1) of some lines in ``x``.

    Unless the curve is ``exact``, the model only asks ``y`` to be beyond them. A ``side`` of 0 is
    one straight line.
    """

    name: str
    x: Any
    y: Any
    points: Any
    values: Any
    slopes: Any
    side: int
    exact: bool

    @property
    def term(self) -> str:
        """What a message calls it."""
        return f"the Piecewise {self.name}"


def has_piecewise(model: Any) -> bool:
    blocks = model.component_data_objects(pyo.Block, True) if isinstance(model, BlockData) else ()
    return any(isinstance(block, PiecewiseData) for block in blocks)


def is_linear(block: Any) -> bool:
    """Whether Pyomo has already written the block as linear constraints."""
    simplified = block.component("simplified_piecewise_constraint") is not None
    return simplified or len(block._domain_pts) == 2


def curve_of(block: Any) -> Curve | None:
    """Return the block as lines; None if it jumps, or bends the wrong way for its kind of bound."""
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
        return None
    x, y = block.referenced_variables()
    side = 0 if len(sides) == 2 else sides[0]
    return Curve(block.name, x, y, points, values, slopes, side, len(allowed) == 2)


def written_values(block: Any) -> list[Any]:
    """Return the values at the breakpoints as the user gave them; Pyomo keeps only numbers."""
    owner = block.parent_component()
    rule, index = owner._f_rule, (block.index(),) if owner.is_indexed() else ()
    if not isinstance(rule, FunctionType):
        return list(rule[index[0] if index else ()] if isinstance(rule, dict) else rule)
    try:
        points = [pyo.value(point) for point in block._domain_pts]
        return [rule(owner.parent_block(), *flatten_tuple((index, x))) for x in points]
    except Exception:  # it is the user's function, and need no longer work
        return list(block._range_pts)


def live_values(block: Any) -> list[Any] | None:
    """Return the written values, if they still give the numbers that Pyomo took from them."""
    values = written_values(block)
    numbers = [pyo.value(value, exception=False) for value in values]
    return values if numbers == list(block._range_pts) else None
