"""Recognise a power of ``|a|`` or of a norm, so that it becomes a power of one variable.

CasADi writes ``|a|**3`` as ``|a| * a**2``, and that is not convex once ``|a|`` is a variable of
its own. The cube of a norm is likewise ``sqrt(z'z) * z'z``.
"""

from __future__ import annotations

import math
from collections.abc import Callable

import casadi as ca

from pyomo_iop.algebra.graph import Match, chain, same


def raised(exponent: float) -> Callable[[list[ca.SX]], ca.SX]:
    """Return what raises its first operand to a power, and multiplies that by the others."""
    return lambda parts: math.prod(parts[1:], start=parts[0] ** exponent)


def _exponent(factor: ca.SX, kink: ca.SX) -> int:
    """Return the power of ``kink`` that a factor is, or 0."""
    exponent = 1
    while factor.is_op(ca.OP_SQ) and not same(factor, kink.dep(0)):
        factor, exponent = factor.dep(0), 2 * exponent
    if same(factor, kink):
        return exponent
    if not same(factor, kink.dep(0)):
        return 0
    if kink.is_op(ca.OP_SQRT):
        return 2 * exponent
    return exponent if exponent > 1 else 0


def power_of(node: ca.SX, operation: int) -> Match | None:
    """Match a product that holds a power of a node with that operation."""
    factors = chain(node) if node.is_op(ca.OP_MUL) else []
    for kink in (factor for factor in factors if factor.is_op(operation)):
        exponents = [_exponent(factor, kink) for factor in factors]
        if sum(exponents) > 2:
            others = [factor for factor, power in zip(factors, exponents, strict=True) if not power]
            return Match([kink, *others], raised(sum(exponents)))
    return None
