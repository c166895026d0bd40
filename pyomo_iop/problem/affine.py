"""Pyomo expressions with numeric coefficients, read without making a symbol for each term.

Most rows of a large model are such. They become one sparse matrix, and one product with it.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

import casadi as ca
import numpy as np
import scipy.sparse as sp
from pyomo.core import expr as ex
from pyomo.core.expr.numvalue import native_numeric_types, value

from pyomo_iop.algebra.tape import column


@dataclass
class Affine:
    """``constant + sum(coefficient * symbol)``, with the symbols given by their positions."""

    coefficients: dict[int, float]
    constant: float

    @staticmethod
    def of(root: Any, positions: dict[int, int]) -> Affine | None:
        """Read ``root``, or return None. A leaf whose id has no position stands for its value."""
        if type(root) in (int, float) and not math.isnan(root):  # as most limits are
            return Affine({}, float(root))
        coefficients: dict[int, float] = {}
        constant, pending = 0.0, [(root, 1.0)]
        while pending:
            node, factor = pending.pop()
            if id(node) in positions:
                k = positions[id(node)]
                coefficients[k] = coefficients.get(k, 0.0) + factor
            elif (number := _number(node, positions)) is not None:
                if number and abs(factor) != 1:  # multiplying out (u - origin) / unit loses digits
                    return None
                constant += factor * number
            elif (terms := _terms(node, positions)) is not None:
                pending += [(term, factor * weight) for term, weight in reversed(terms)]
            else:
                return None
        finite = math.isfinite(sum(coefficients.values())) and not math.isnan(constant)
        return Affine(coefficients, constant) if finite else None

    def is_constant(self) -> bool:
        return not self.coefficients

    def __float__(self) -> float:
        return self.constant

    def __sub__(self, other: Affine) -> Affine:
        coefficients = dict(self.coefficients)
        for k, coefficient in other.coefficients.items():
            coefficients[k] = coefficients.get(k, 0.0) - coefficient
        return Affine(coefficients, self.constant - other.constant)


def _number(node: Any, positions: dict[int, int]) -> float | None:
    """Return the value of a number, or of a Var or Param that has no symbol."""
    if type(node) in native_numeric_types:
        return float(node)
    if id(node) in positions or not hasattr(node, "is_expression_type"):
        return None
    number = None if node.is_expression_type() else value(node, exception=False)
    return float(number) if type(number) in native_numeric_types else None  # type: ignore[arg-type]


def _terms(node: Any, positions: dict[int, int]) -> list[tuple[Any, float]] | None:
    """Write a node as a weighted sum of its operands, if it is one."""
    if isinstance(node, ex.SumExpression):
        return [(term, 1.0) for term in node.args]
    if isinstance(node, ex.NegationExpression):
        return [(node.args[0], -1.0)]
    if isinstance(node, ex.ProductExpression):
        for one, other in (node.args, node.args[::-1]):
            if (weight := _number(one, positions)) is not None:
                return [(other, weight)]
    elif isinstance(node, ex.DivisionExpression):
        if divisor := _number(node.args[1], positions):
            return [(node.args[0], 1 / divisor)]
    elif hasattr(node, "is_named_expression_type") and node.is_named_expression_type():
        return [(node.expr, 1.0)]
    return None


def stack(rows: list[Affine], x: ca.SX, parameters: ca.SX) -> ca.SX:
    """Return the rows as a column of expressions; positions count ``x``, then ``parameters``."""
    if not rows:
        return ca.SX(0, 1)
    places = [k for k, row in enumerate(rows) for _ in row.coefficients]
    positions = [k for row in rows for k in row.coefficients]
    values = [coefficient for row in rows for coefficient in row.coefficients.values()]
    size = x.numel()
    matrix = sp.csc_matrix((values, (places, positions)), (len(rows), size + parameters.numel()))
    matrix = matrix.astype(float)
    matrix.eliminate_zeros()
    # The limit is summed apart, so that a large input and its origin cancel exactly.
    constants = ca.DM(np.array([row.constant for row in rows]))
    offsets = ca.DM(matrix[:, size:]) @ parameters + constants
    return column([ca.DM(matrix[:, :size]) @ x + offsets])
