"""Interval arithmetic on a tape: bounds that hold wherever an expression is defined."""

from __future__ import annotations

import math
from collections.abc import Callable, Hashable, Sequence
from functools import partial
from typing import Any

import casadi as ca
import numpy as np

from pyomo_iop.algebra import Array
from pyomo_iop.algebra.log_sum_exp import SHIFT
from pyomo_iop.algebra.tape import NUMPY, Tape, column

Interval = tuple[float, float]
Box = tuple[Array, Array]
_ANY: Interval = (-math.inf, math.inf)


def _multiply(a: Interval, b: Interval) -> Interval:
    corners = [p * q if p and q else 0.0 for p in a for q in b]
    return min(corners), max(corners)


def _invert(a: Interval) -> Interval:
    if a[0] < 0 < a[1] or a == (0, 0):
        return _ANY
    return (1 / a[1] if a[1] else -math.inf), (1 / a[0] if a[0] else math.inf)


def _absolute(a: Interval) -> Interval:
    return max(a[0], -a[1], 0.0), max(-a[0], a[1])


def _increasing(function: Callable[[float], float], least: float = -math.inf) -> Callable:
    return lambda a: (float(function(max(a[0], least))), float(function(max(a[1], least))))


def _power(a: Interval, b: Interval) -> Interval:
    if a[0] < 0 and (b[0] != b[1] or float(b[0]).is_integer()):
        return _ANY
    return _increasing(np.exp)(_multiply(b, _increasing(np.log, 0.0)(a)))


OPERATIONS: dict[int, Callable[..., Interval]] = {
    **dict.fromkeys(NUMPY, lambda *_: _ANY),
    ca.OP_CONST: lambda value: (value, value),
    ca.OP_ADD: lambda a, b: (a[0] + b[0], a[1] + b[1]),
    ca.OP_SUB: lambda a, b: (a[0] - b[1], a[1] - b[0]),
    ca.OP_NEG: lambda a: (-a[1], -a[0]),
    ca.OP_TWICE: lambda a: (2 * a[0], 2 * a[1]),
    ca.OP_MUL: _multiply,
    ca.OP_DIV: lambda a, b: _multiply(a, _invert(b)),
    ca.OP_INV: _invert,
    ca.OP_SQ: lambda a: _multiply(_absolute(a), _absolute(a)),
    ca.OP_FABS: _absolute,
    ca.OP_EXP: _increasing(np.exp),
    ca.OP_LOG: _increasing(np.log, 0.0),
    ca.OP_SQRT: _increasing(np.sqrt, 0.0),
    ca.OP_POW: _power,
    ca.OP_CONSTPOW: _power,
    ca.OP_FLOOR: _increasing(np.floor),
    SHIFT: lambda *_: (0.0, 0.0),
    ca.OP_FMAX: lambda a, b: (max(a[0], b[0]), max(a[1], b[1])),
    ca.OP_FMIN: lambda a, b: (min(a[0], b[0]), min(a[1], b[1])),
}


class _Values:
    """Numbers each distinct subexpression, so that what is known of one holds for its copies."""

    def __init__(self) -> None:
        self._numbers: dict[Hashable, int] = {}
        self.intervals: list[Interval] = []

    def add(self, key: Hashable, compute: Callable[[], Any]) -> int:
        if key not in self._numbers:
            self._numbers[key] = len(self.intervals)
            self.intervals.append(compute())
        return self._numbers[key]

    def apply(self, code: int, *operands: Any) -> int:
        known = operands if code == ca.OP_CONST else [self.intervals[k] for k in operands]
        return self.add((code, *operands), partial(OPERATIONS[code], *known))


def enclose(
    expression: ca.SX,
    symbols: Sequence[ca.SX],
    boxes: Sequence[Box],
    non_negative: ca.SX | None = None,
) -> tuple[Array, Array]:
    """Bound each entry of a column while each column of symbols ranges over its box.

    Only the points at which the entries of ``non_negative`` are so need be covered.
    """
    values = _Values()
    operations = {code: partial(values.apply, code) for code in OPERATIONS}
    inputs = [
        [values.add(object(), partial(tuple, ends)) for ends in np.transpose(box).tolist()]
        for box in boxes
    ]
    with np.errstate(all="ignore"):
        if non_negative is not None:
            for k in Tape.of(symbols, [non_negative]).run(operations, inputs)[0]:
                values.intervals[k] = max(values.intervals[k][0], 0), max(values.intervals[k][1], 0)
        (result,) = Tape.of(symbols, [expression]).run(operations, inputs)
    low, high = np.array([values.intervals[k] for k in result], dtype=float).reshape(-1, 2).T
    return np.where(np.isnan(low), -np.inf, low), np.where(np.isnan(high), np.inf, high)


class Ranges:
    """A range for each of many symbols, to bound expressions that hold few of them."""

    def __init__(self, symbols: Sequence[ca.SX], boxes: Sequence[Box]) -> None:
        self._ends: dict[int, Any] = {}
        for some, box in zip(symbols, boxes, strict=True):
            self.set(some, box)

    def set(self, symbols: ca.SX, box: Any) -> None:
        keys = (item.element_hash() for item in symbols.elements())
        self._ends.update(zip(keys, np.reshape(box, (2, -1)).T.tolist(), strict=True))

    def __call__(self, expression: ca.SX) -> Box:
        symbols = ca.symvar(expression)
        low, high = np.reshape([self._ends[item.element_hash()] for item in symbols], (-1, 2)).T
        return enclose(expression, [column(symbols)], [(low, high)])
