"""The one way to start SCIP, to write functions for it, and to run it within a time."""

from __future__ import annotations

import re
from contextlib import AbstractContextManager, nullcontext
from typing import Any

import casadi as ca
import numpy as np

from pyomo_iop._optional import require
from pyomo_iop._streams import silenced
from pyomo_iop.algebra.tape import ARITHMETIC, FUNCTIONS, NUMPY

ENDLESS = 1e20  # SCIP's infinity
_FEASIBILITY = 1e-7  # for a model that the caller has scaled
_ELEMENTARY = {FUNCTIONS[name]: name for name in ("exp", "log", "sqrt", "sin", "cos")}
_ENDINGS = {
    "optimal": "optimal",
    "gaplimit": "optimal",
    "infeasible": "infeasible",
    "unbounded": "unbounded",
    "inforunbd": "infeasible or unbounded",
    "userinterrupt": "interrupted",
}
# What SCIP's LP solver, and SCIP itself in trouble, print past hideOutput.
_NOISE = re.compile(
    rb"(Cannot set \w+ tolerance|[EW][A-Z]{4,5}\d\d "
    rb"|\[[\w./]+\.c(pp)?:\d+\] ERROR|pressed CTRL-C).*\n"
)


class NoSuchFunction(Exception):
    """SCIP has only powers, abs, exp, log, sqrt, sin and cos."""


def library() -> Any:
    return require("pyscipopt", "SCIP is not installed: run pip install pyscipopt")


def quiet(verbose: bool = False) -> AbstractContextManager[None]:
    return nullcontext() if verbose else silenced(_NOISE)


def new_scip(verbose: bool = False) -> Any:
    """Return an empty model. The gap at which it may stop is the caller's to set."""
    scip = library().Model()
    scip.hideOutput(not verbose)
    scip.setParam("numerics/feastol", _FEASIBILITY)
    return scip


def operation(code: int, *operands: Any) -> Any:
    """Apply one of CasADi's operations to floats, or to SCIP's expressions."""
    numbers = [isinstance(operand, float) for operand in operands]
    if all(numbers):
        return float(NUMPY[code](*map(np.float64, operands)))
    if code in (ca.OP_POW, ca.OP_CONSTPOW) and not numbers[1]:
        return operation(ca.OP_EXP, operands[1] * operation(ca.OP_LOG, operands[0]))
    if code in ARITHMETIC:
        return ARITHMETIC[code](*operands)
    if code == ca.OP_FABS:
        return abs(operands[0])
    if code == ca.OP_IF_ELSE_ZERO and numbers[0]:
        return operands[1] if operands[0] else 0.0
    if code in _ELEMENTARY:
        return getattr(library(), _ELEMENTARY[code])(*operands)
    raise NoSuchFunction


def run(scip: Any, seconds: float, verbose: bool = False) -> tuple[str, str]:
    """Run or resume a model for at most that long. Return how it ended, and SCIP's own words.

    An ending is one of ``_ENDINGS``, "limit" or "failed". SCIP times all runs of a model together.
    """
    limit = min(scip.getParam("limits/time"), scip.getSolvingTime() + seconds)
    scip.setParam("limits/time", limit)
    try:
        with quiet(verbose):
            scip.optimize()
    except Exception as error:  # PySCIPOpt raises plain Exceptions, for numerical trouble too
        return "failed", str(error)
    status = str(scip.getStatus())
    return _ENDINGS.get(status, "limit" if status.endswith("limit") else "failed"), status
