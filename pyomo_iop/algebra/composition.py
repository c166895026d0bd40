"""Prove convexity by the rules of composition, as disciplined convex programming does.

One more class is tracked: sums and products of log-convex functions are log-convex, and the
logarithm of one is convex. That covers log-sum-exp and softplus.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import casadi as ca
import numpy as np

from pyomo_iop.algebra import Array
from pyomo_iop.algebra.intervals import OPERATIONS, Interval
from pyomo_iop.algebra.log_sum_exp import SHIFT
from pyomo_iop.algebra.tape import Tape


class _Shape(NamedTuple):
    """What is proved of a function of x. The zero function counts as log-convex."""

    convex: bool = False
    concave: bool = False
    log_convex: bool = False
    constant: bool = False


class _Value(NamedTuple):
    span: Interval
    shape: _Shape


def _negated(a: _Shape) -> _Shape:
    return _Shape(a.concave, a.convex)


def _sum(a: _Shape, b: _Shape) -> _Shape:
    return _Shape(a.convex and b.convex, a.concave and b.concave, a.log_convex and b.log_convex)


def _scaled(factor: Interval, a: _Shape) -> _Shape:
    if factor[0] >= 0:
        return a
    affine = a.convex and a.concave
    return _negated(a) if factor[1] <= 0 or affine else _Shape()


def _product(a: _Value, b: _Value) -> _Shape:
    for factor, other in ((a, b), (b, a)):
        if factor.shape.constant:
            return _scaled(factor.span, other.shape)
    both = a.shape.log_convex and b.shape.log_convex
    return _Shape(convex=both, log_convex=both)


def _square(a: _Value) -> _Shape:
    rising, falling = a.shape.convex and a.span[0] >= 0, a.shape.concave and a.span[1] <= 0
    affine = a.shape.convex and a.shape.concave
    return _Shape(convex=affine or rising or falling, log_convex=a.shape.log_convex)


_RULES: dict[int, Callable[..., _Shape]] = {
    ca.OP_ADD: lambda a, b: _sum(a.shape, b.shape),
    ca.OP_SUB: lambda a, b: _sum(a.shape, _negated(b.shape)),
    ca.OP_NEG: lambda a: _negated(a.shape),
    ca.OP_TWICE: lambda a: a.shape,
    ca.OP_MUL: _product,
    ca.OP_DIV: lambda a, b: _scaled(b.span, a.shape) if b.shape.constant else _Shape(),
    ca.OP_SQ: _square,
    ca.OP_EXP: lambda a: _Shape(convex=a.shape.convex, log_convex=a.shape.convex),
    ca.OP_LOG: lambda a: _Shape(a.shape.log_convex, a.shape.concave),
    ca.OP_SQRT: lambda a: _Shape(concave=a.shape.concave),
}


def _constant(span: Interval) -> _Value:
    return _Value(span, _Shape(True, True, span[0] >= 0, constant=True))


def _apply(code: int, *operands: _Value) -> _Value:
    span = OPERATIONS[code](*(operand.span for operand in operands))
    if code == SHIFT or all(operand.shape.constant for operand in operands):
        return _constant(span)
    return _Value(span, _RULES[code](*operands) if code in _RULES else _Shape())


def is_convex(
    expression: ca.SX, symbols: Sequence[ca.SX], boxes: Sequence[tuple[Array, Array]]
) -> bool:
    """Whether the rules prove a scalar convex in ``symbols[0]``, while all are in their boxes."""
    operations: dict[int, Any] = {code: partial(_apply, code) for code in OPERATIONS}
    operations[ca.OP_CONST] = lambda value: _constant((value, value))
    x, *others = ([tuple(ends) for ends in np.transpose(box).tolist()] for box in boxes)
    inputs = [[_Value(span, _Shape(True, True)) for span in x]]
    inputs += [list(map(_constant, spans)) for spans in others]
    with np.errstate(all="ignore"):
        return Tape.of(symbols, [expression]).run(operations, inputs)[0][0].shape.convex
