"""CasADi expressions as Pyomo expressions, with one row's numbers folded in."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import casadi as ca
import numpy as np
import pyomo.environ as pyo

from pyomo_iop._clock import check_time
from pyomo_iop.algebra.log_sum_exp import unshifted
from pyomo_iop.algebra.tape import ARITHMETIC, FUNCTIONS, NUMPY, Tape
from pyomo_iop.errors import NotApplicableError


def _multiply(a: Any, b: Any) -> Any:
    if (type(a) is float and a == 0) or (type(b) is float and b == 0):
        return 0.0
    return a * b


def _refuse(*_: Any) -> Any:
    raise NotApplicableError(
        "the model has a condition, a minimum or a maximum of the unknowns, which this "
        "formulation cannot state. Use least_squares or enumeration."
    )


def _folding(code: int, symbolic: Callable[..., Any]) -> Callable[..., Any]:
    def apply(*operands: Any) -> Any:
        if all(type(operand) is float for operand in operands):
            return float(NUMPY[code](*map(np.float64, operands)))
        return symbolic(*operands)

    return apply


_SYMBOLIC = {
    **ARITHMETIC,
    **{code: getattr(pyo, name) for name, code in FUNCTIONS.items()},
    ca.OP_FABS: abs,
    ca.OP_LOG1P: lambda a: pyo.log(1 + a),
    ca.OP_EXPM1: lambda a: pyo.exp(a) - 1,
    ca.OP_IF_ELSE_ZERO: lambda a, b: (b if a else 0.0) if type(a) is float else _refuse(),
}
_OPERATIONS = {
    **{code: _folding(code, _SYMBOLIC.get(code, _refuse)) for code in NUMPY},
    **{code: ARITHMETIC[code] for code in (ca.OP_CONST, ca.OP_ADD, ca.OP_SUB, ca.OP_NEG)},
    ca.OP_MUL: _multiply,
}


class Template:
    """Columns of expressions, to be written once for each observation."""

    def __init__(self, inputs: Sequence[ca.SX], outputs: Sequence[ca.SX]) -> None:
        self._tape = unshifted(Tape.of(inputs, outputs), inputs)

    def __call__(self, *arguments: Sequence[Any]) -> list[list[Any]]:
        """Take lists of floats or Pyomo Vars; return a list of expressions for each column."""
        check_time()
        with np.errstate(all="ignore"):
            return self._tape.run(_OPERATIONS, arguments)
