"""The size of the terms behind an expression: the scale against which its value is 'zero'."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import casadi as ca

from pyomo_iop.algebra.tape import NUMPY, Tape, column

_Pair = tuple[Any, Any]  # a value and its magnitude; the magnitude None stands for |value|


def _size(pair: _Pair) -> ca.SX:
    return ca.fabs(pair[0]) if pair[1] is None else pair[1]


def _product(a: _Pair, b: _Pair) -> ca.SX | None:
    sizes = [ca.fabs(p[0]) * q[1] for p, q in ((a, b), (b, a)) if q[1] is not None]
    return ca.fmax(*sizes) if len(sizes) == 2 else sizes[0] if sizes else None


_RULES: dict[int, Callable[..., Any]] = {
    ca.OP_ADD: lambda a, b: _size(a) + _size(b),
    ca.OP_SUB: lambda a, b: _size(a) + _size(b),
    ca.OP_MUL: _product,
    ca.OP_SQ: lambda a: _product(a, (a[0], None)),
    ca.OP_DIV: lambda a, b: None if a[1] is None else a[1] / ca.fabs(b[0]),
    ca.OP_NEG: lambda a: a[1],
    ca.OP_TWICE: lambda a: None if a[1] is None else 2 * a[1],
    ca.OP_LOG: lambda a: 1 + ca.fabs(ca.log(a[0])),
    ca.OP_IF_ELSE_ZERO: lambda a, b: ca.if_else(a[0], _size(b), 0),
}


def _operation(code: int) -> Callable[..., _Pair]:
    def apply(*pairs: _Pair) -> _Pair:
        make = ca.SX.unary if len(pairs) == 1 else ca.SX.binary
        size = _RULES[code](*pairs) if code in _RULES else None
        return make(code, *(pair[0] for pair in pairs)), size

    return apply


_OPERATIONS = {
    **{code: _operation(code) for code in NUMPY},
    ca.OP_CONST: lambda value: (ca.SX(value), None),
}


def magnitude(expression: ca.SX, x: ca.SX, floor: ca.SX, others: Sequence[ca.SX]) -> ca.SX:
    """Evaluate a column with every sum replaced by the sum of its terms' absolute values.

    Each entry of ``x`` counts as at least ``floor`` in size.
    """
    inputs = [[(item, ca.fabs(item) + floor) for item in ca.vertsplit(x)]]
    inputs += [[(item, None) for item in ca.vertsplit(other)] for other in others]
    (pairs,) = Tape.of([x, *others], [expression]).run(_OPERATIONS, inputs)
    return column([_size(pair) for pair in pairs])
