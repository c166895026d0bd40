"""CasADi expressions as a flat list of operations that runs on any kind of value."""

from __future__ import annotations

import functools
import operator
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import casadi as ca
import numpy as np

Operations = Mapping[int, Callable[..., Any]]

#: Operations that Python's own operators express, whatever the operands are.
ARITHMETIC: Operations = {
    ca.OP_CONST: float,
    ca.OP_ASSIGN: lambda a: a,
    ca.OP_ADD: operator.add,
    ca.OP_SUB: operator.sub,
    ca.OP_MUL: operator.mul,
    ca.OP_DIV: operator.truediv,
    ca.OP_NEG: operator.neg,
    ca.OP_POW: operator.pow,
    ca.OP_CONSTPOW: operator.pow,
    ca.OP_TWICE: lambda a: 2.0 * a,
    ca.OP_INV: lambda a: 1.0 / a,
    ca.OP_SQ: lambda a: a**2,
}

#: Elementary functions, by the name that Pyomo, CasADi and NumPy 2 share.
FUNCTIONS = {
    name: getattr(ca, f"OP_{name.upper()}")
    for name in (
        *("exp", "log", "sqrt", "floor", "ceil", "sin", "cos", "tan", "sinh", "cosh", "tanh"),
        *("asin", "acos", "atan", "asinh", "acosh", "atanh"),
    )
}

NUMPY: Operations = {
    **ARITHMETIC,
    **{
        code: getattr(np, "arc" + name[1:] if name[0] == "a" else name)
        for name, code in FUNCTIONS.items()
    },
    ca.OP_CONST: np.float64,
    ca.OP_FABS: np.abs,
    ca.OP_SIGN: np.sign,
    ca.OP_FMIN: np.fmin,
    ca.OP_FMAX: np.fmax,
    ca.OP_LOG1P: np.log1p,
    ca.OP_EXPM1: np.expm1,
    ca.OP_COPYSIGN: np.copysign,
    ca.OP_LT: lambda a, b: (a < b).astype(float),
    ca.OP_LE: lambda a, b: (a <= b).astype(float),
    ca.OP_EQ: lambda a, b: (a == b).astype(float),
    ca.OP_NE: lambda a, b: (a != b).astype(float),
    ca.OP_NOT: lambda a: (a == 0).astype(float),
    ca.OP_AND: lambda a, b: np.logical_and(a, b).astype(float),
    ca.OP_OR: lambda a, b: np.logical_or(a, b).astype(float),
    ca.OP_IF_ELSE_ZERO: lambda a, b: np.where(a != 0, b, 0.0),
}


def column(items: Sequence[Any]) -> ca.SX:
    """Stack scalars or vectors into one dense column, which may be empty."""
    return ca.densify(ca.vcat([ca.SX(0, 1), *items]))


def entries(matrix: ca.SX) -> ca.SX:
    """Return the structural nonzeros of a matrix as a column."""
    return ca.SX(ca.Sparsity.dense(matrix.nnz(), 1), matrix.nz[:]) if matrix.nnz() else ca.SX(0, 1)


def select(vector: ca.SX, indices: Any) -> ca.SX:
    """Return some rows of a matrix or column; CasADi's own indexing mis-shapes empty results."""
    rows = np.asarray(indices, dtype=int).tolist()
    return vector[rows, :] if rows else ca.SX(0, vector.size2())


def depends(expression: ca.SX, symbols: ca.SX, order: int = 1) -> Any:
    """Flag the entries of a column that depend on ``symbols`` (nonlinearly, for order 2)."""
    if expression.numel() == 0 or symbols.numel() == 0:
        return np.zeros(expression.numel(), dtype=bool)
    return np.array(ca.which_depends(ca.densify(expression), symbols, order, True), dtype=bool)


def held(expression: ca.SX, symbols: ca.SX, order: int = 1) -> Any:
    """Flag the ``symbols`` on which a column depends (nonlinearly, for order 2)."""
    if expression.numel() == 0 or symbols.numel() == 0:
        return np.zeros(symbols.numel(), dtype=bool)
    return np.array(ca.which_depends(ca.densify(expression), symbols, order, False), dtype=bool)


def involves(matrix: ca.SX, symbols: ca.SX) -> bool:
    """Whether any entry of ``matrix`` depends on ``symbols``."""
    return bool(matrix.nnz() and symbols.numel() and ca.depends_on(matrix, symbols))


class Tape:
    """The instructions of a CasADi function of dense columns."""

    def __init__(self, function: ca.Function) -> None:
        self._sizes = [function.nnz_out(k) for k in range(function.n_out())]
        self._registers = function.sz_w()
        self._steps: list[tuple[int, Any, Any, Any]] = []
        for k in range(function.n_instructions()):
            code = function.instruction_id(k)
            reads, writes = function.instruction_input(k), function.instruction_output(k)
            if code == ca.OP_CONST:
                self._steps.append((code, writes[0], function.instruction_constant(k), None))
            elif code == ca.OP_OUTPUT:
                self._steps.append((code, reads[0], writes[0], writes[1]))
            else:
                self._steps.append((code, writes[0], reads[0], reads[1] if reads[1:] else None))

    @classmethod
    def of(cls, inputs: Sequence[ca.SX], outputs: Sequence[ca.SX]) -> Tape:
        """Record ``outputs`` as a function of ``inputs``."""
        return cls(ca.Function("tape", list(inputs), [ca.densify(out) for out in outputs]))

    @property
    def constants(self) -> list[float]:
        return [first for code, _, first, _ in self._steps if code == ca.OP_CONST]

    def uses(self, code: int) -> bool:
        return any(step[0] == code for step in self._steps)

    def run(self, operations: Operations, inputs: Sequence[Any], outputs: Any = None) -> Any:
        """Apply the instructions to indexable ``inputs``; fill and return ``outputs``."""
        if outputs is None:
            outputs = [[None] * size for size in self._sizes]
        work: list[Any] = [None] * self._registers
        constant, read, write = ca.OP_CONST, ca.OP_INPUT, ca.OP_OUTPUT
        for code, slot, first, second in self._steps:
            if code == read:
                work[slot] = inputs[first][second]
            elif code == write:
                outputs[first][second] = work[slot]
            elif code == constant:
                work[slot] = operations[code](first)
            elif second is None:
                work[slot] = operations[code](work[first])
            else:
                work[slot] = operations[code](work[first], work[second])
        return outputs


def affine_arguments(expression: ca.SX, x: ca.SX, parameters: ca.SX) -> tuple[ca.SX, Any]:
    """Return the affine functions of ``x`` to which a column applies nonlinear operations.

    Also flag those that must be pure numbers, as an exponent must, unlike the base of a power.
    """
    scale_free = {*ARITHMETIC, ca.OP_LOG, ca.OP_SQRT}
    found: dict[int, tuple[ca.SX, bool]] = {}

    def apply(code: int, *operands: tuple[ca.SX, int]) -> tuple[ca.SX, int]:
        """Each value comes with its degree in ``x``: 0, 1, or 2 for anything more."""
        degrees = [degree for _, degree in operands]
        linear = code in (ca.OP_ADD, ca.OP_SUB, ca.OP_NEG, ca.OP_TWICE, ca.OP_ASSIGN)
        linear |= code == ca.OP_MUL and 0 in degrees or code == ca.OP_DIV and degrees[1] == 0
        linear |= code == ca.OP_IF_ELSE_ZERO
        for value, degree in operands:
            if degree == 1 and not linear:
                found[value.element_hash()] = value, code not in scale_free
        degree = max(degrees) if linear or not any(degrees) else 2
        make = ca.SX.unary if len(operands) == 1 else ca.SX.binary
        return make(code, *(value for value, _ in operands)), degree

    operations: Any = {code: functools.partial(apply, code) for code in NUMPY}
    operations[ca.OP_CONST] = lambda value: (ca.SX(value), 0)
    inputs = [[(item, 1) for item in x.elements()], [(item, 0) for item in parameters.elements()]]
    Tape.of([x, parameters], [expression]).run(operations, inputs)
    pure = np.array([flag for _, flag in found.values()], dtype=bool)
    return column([value for value, _ in found.values()]), pure
