"""The size of the terms behind an expression: the scale against which its value is 'zero'."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import casadi as ca

from pyomo_iop.algebra.tape import NUMPY, Tape, column

# These are ten times as quick as the operators, which matters in a loop over a tape.
_abs = partial(ca.SX.unary, ca.OP_FABS)
_add, _times, _over, _max = (
    partial(ca.SX.binary, code) for code in (ca.OP_ADD, ca.OP_MUL, ca.OP_DIV, ca.OP_FMAX)
)


class _Term(NamedTuple):
    value: ca.SX
    excess: ca.SX | None = None  # the size, where that may be more than the absolute value

    @property
    def size(self) -> ca.SX:
        return _abs(self.value) if self.excess is None else self.excess


def _product(a: _Term, b: _Term) -> ca.SX | None:
    sizes = [_times(_abs(p.value), q.excess) for p, q in ((a, b), (b, a)) if q.excess is not None]
    return _max(*sizes) if len(sizes) == 2 else sizes[0] if sizes else None


_RULES: dict[int, Callable[..., Any]] = {
    ca.OP_ADD: lambda a, b: _add(a.size, b.size),
    ca.OP_SUB: lambda a, b: _add(a.size, b.size),
    ca.OP_MUL: _product,
    ca.OP_SQ: lambda a: _product(a, _Term(a.value)),
    ca.OP_DIV: lambda a, b: None if a.excess is None else _over(a.excess, _abs(b.value)),
    ca.OP_NEG: lambda a: a.excess,
    ca.OP_TWICE: lambda a: None if a.excess is None else _add(a.excess, a.excess),
    ca.OP_LOG: lambda a: 1 + ca.fabs(ca.log(a.value)),
    ca.OP_IF_ELSE_ZERO: lambda a, b: ca.if_else(a.value, b.size, 0),
}


def _apply(code: int, offset_share: ca.SX | None, *terms: _Term) -> _Term:
    make = ca.SX.unary if len(terms) == 1 else ca.SX.binary
    value = make(code, *(term.value for term in terms))
    size = _RULES[code](*terms) if code in _RULES else None
    shifts = code in (ca.OP_ADD, ca.OP_SUB) and any(term.value.is_constant() for term in terms)
    if shifts and offset_share is not None:
        size = _add(_abs(value), _times(offset_share, size))
    return _Term(value, size)


def magnitude(
    expression: ca.SX,
    x: ca.SX,
    floor: ca.SX | float,
    others: Sequence[ca.SX],
    offset_share: float | None = None,
) -> ca.SX:
    """Evaluate a column with every sum replaced by the sum of its terms' absolute values.

    Each entry of ``x`` counts as at least ``floor`` in size. Given an ``offset_share``, adding a
    number is taken as a change of origin: the sum counts as its value, and that share of its terms.
    """
    values = ca.densify(expression).elements()
    varying = [k for k, value in enumerate(values) if not value.is_constant()]
    if not varying:
        return ca.fabs(column(values))
    share = None if offset_share is None else ca.SX(offset_share)
    operations = {code: partial(_apply, code, share) for code in NUMPY}
    operations[ca.OP_CONST] = lambda value: _Term(ca.SX(value))  # type: ignore[assignment]
    inputs = [list(map(_Term, x.elements(), column([ca.fabs(x) + floor]).elements()))]
    inputs += [list(map(_Term, other.elements())) for other in others]
    (terms,) = Tape.of([x, *others], [column([values[k] for k in varying])]).run(operations, inputs)
    sizes = dict(zip(varying, (term.size for term in terms), strict=True))
    return column([sizes[k] if k in sizes else _abs(value) for k, value in enumerate(values)])
