"""The logarithm of a sum of exponentials, evaluated without overflow.

For any s, ``log(sum(c * exp(a))) = s + log(sum(c * exp(a - s)))``. With s near the largest a, no
exponential is large.
"""

from __future__ import annotations

import functools
import operator
from collections.abc import Sequence
from typing import Any

import casadi as ca

from pyomo_iop.algebra.tape import NUMPY, Tape, column

#: The operation that marks s. Since s changes neither value nor slope, whatever reads a tape for
#: its mathematics may take the result of this operation to be zero. No Pyomo expression has it.
SHIFT = ca.OP_COPYSIGN

_DEEPEST_PRODUCT = 4  # of factors around an exponential, as in w * u * exp(a) / n

Term = tuple[ca.SX, ca.SX | None]  # c and a; the second is None if there is no exponential


def _terms(total: ca.SX, depth: int = 0) -> list[Term]:
    terms, left = [], [total]
    while left:
        node = left.pop()
        if node.is_op(ca.OP_ADD):
            left += [node.dep(1), node.dep(0)]
        elif node.is_op(ca.OP_EXP):
            terms.append((ca.SX(1), node.dep(0)))
        else:
            terms += _product_terms(node, depth) or [(node, None)]
    return terms


def _product_terms(node: ca.SX, depth: int) -> list[Term] | None:
    """Multiply out a product, if one of its factors holds an exponential."""
    splits = []
    if node.is_op(ca.OP_MUL):
        splits = [(node.dep(0), node.dep(1)), (node.dep(1), node.dep(0))]
    elif node.is_op(ca.OP_DIV):
        splits = [(1 / node.dep(1), node.dep(0))]
    elif node.is_op(ca.OP_TWICE):
        splits = [(ca.SX(2), node.dep(0))]
    for factor, rest in splits if depth < _DEEPEST_PRODUCT else []:
        terms = _terms(rest, depth + 1)
        if any(a is not None for _, a in terms):
            return [(factor * c, a) for c, a in terms]
    return None


def stable_log(total: ca.SX) -> ca.SX:
    """Return the logarithm of a scalar, shifted if that is a sum of exponentials."""
    terms = _terms(total)
    if all(a is None for _, a in terms):
        return ca.log(total)
    exponents = [ca.SX(0) if a is None else a for _, a in terms]
    largest = functools.reduce(ca.fmax, exponents)
    shift = ca.floor(ca.SX.binary(SHIFT, largest, largest))  # floor has no derivative
    shifted = (c * ca.exp(a - shift) for (c, _), a in zip(terms, exponents, strict=True))
    return shift + ca.log(functools.reduce(operator.add, shifted))


def unshifted(tape: Tape, inputs: Sequence[ca.SX]) -> Tape:
    """Return a tape of the plain formulas, for a reader that cannot state a maximum."""
    if not tape.uses(SHIFT):
        return tape

    def apply(code: int, *operands: ca.SX) -> ca.SX:
        return (ca.SX.unary if len(operands) == 1 else ca.SX.binary)(code, *operands)

    operations: dict[int, Any] = {code: functools.partial(apply, code) for code in NUMPY}
    operations.update({ca.OP_CONST: ca.SX, SHIFT: lambda *_: ca.SX(0)})
    outputs = tape.run(operations, [symbols.elements() for symbols in inputs])
    return Tape.of(inputs, list(map(column, outputs)))
