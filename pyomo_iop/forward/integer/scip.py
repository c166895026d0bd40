"""Nonlinear integer programs by SCIP, one case at a time and to global optimality."""

from __future__ import annotations

from functools import cached_property, partial
from typing import Any

import casadi as ca
import numpy as np

from pyomo_iop._clock import check_time, time_left
from pyomo_iop._optional import require
from pyomo_iop.algebra import Array
from pyomo_iop.algebra.tape import ARITHMETIC, FUNCTIONS, NUMPY, Tape
from pyomo_iop.errors import NotApplicableError
from pyomo_iop.forward.compiled import FAILED, INFEASIBLE, SOLVED, UNBOUNDED, UNDEFINED
from pyomo_iop.forward.integer.oracle import Oracle
from pyomo_iop.forward.integer.program import IntegerProgram
from pyomo_iop.forward.integer.remainder import Remainder

_STATUSES = {
    "optimal": SOLVED,
    "gaplimit": SOLVED,
    "infeasible": INFEASIBLE,
    "unbounded": UNBOUNDED,
}
_SETTINGS = {
    "limits/gap": 1e-8,
    "limits/absgap": 1e-6,
    "numerics/feastol": 1e-7,
    "misc/catchctrlc": False,
}
_TYPICAL_COST = 100.0  # after scaling, against SCIP's absolute tolerances
_ENDLESS = 1e20  # SCIP's infinity


def _operation(library: Any, code: int, *operands: Any) -> Any:
    """Apply one of CasADi's operations to numbers, or to SCIP's expressions."""
    numbers = [isinstance(operand, float) for operand in operands]
    if all(numbers):
        return float(NUMPY[code](*map(np.float64, operands)))
    if code in (ca.OP_POW, ca.OP_CONSTPOW) and not numbers[1]:
        return library.exp(operands[1] * _operation(library, ca.OP_LOG, operands[0]))
    if code in ARITHMETIC:
        return ARITHMETIC[code](*operands)
    if code == ca.OP_FABS:
        return abs(operands[0])
    if code == ca.OP_IF_ELSE_ZERO and numbers[0]:
        return operands[1] if operands[0] else 0.0
    for name in ("exp", "log", "sqrt", "sin", "cos"):
        if code == FUNCTIONS[name]:
            return getattr(library, name)(*operands)
    raise NotApplicableError(
        "this integer problem is too large to list, and SCIP lacks one of its functions. It has "
        "powers, abs, exp, log, sqrt, sin and cos."
    )


class Scip(Oracle):
    """Each case starts from the last one's solution. A convex ``remainder`` refines the answers."""

    name = "SCIP"

    def __init__(self, problem: IntegerProgram, remainder: Remainder | None) -> None:
        super().__init__(problem)
        self.effort, self._remainder = 20_000 + 500 * problem.size, remainder

    @cached_property
    def _tape(self) -> Tape:
        program = self.problem.program
        return Tape.of([program.x, program.parameters], [program.f, program.constraints])

    def _one(
        self, parameters: Array, tilt: Array, units: Array, scales: Array, start: Array | None
    ) -> tuple[Array, int]:
        """``scales`` are those of the objective and then of each constraint."""
        library = require("pyscipopt", "SCIP is not installed: run pip install pyscipopt")
        scip, whole = library.Model(), self.problem.whole
        scip.hideOutput()
        variables = [scip.addVar(vtype="I" if flag else "C", lb=None) for flag in whole]
        x = [unit * variable for unit, variable in zip(units.tolist(), variables, strict=True)]
        operations = {code: partial(_operation, library, code) for code in NUMPY}
        (f,), rows = self._tape.run(operations, [x, parameters.tolist()])
        for row, equal, scale in zip(rows, self.problem.equal, scales[1:].tolist(), strict=True):
            if not isinstance(row, float):
                scip.addCons(row * (1 / scale) == 0 if equal else row * (1 / scale) <= 0)
        ceiling = scip.addVar(lb=None, obj=1.0)
        f += library.quicksum(a * b for a, b in zip(tilt.tolist(), x, strict=True))
        scip.addCons(f * float(_TYPICAL_COST / scales[0]) - ceiling <= 0)
        if start is not None:
            guess = scip.createPartialSol()
            for k in np.flatnonzero(whole):
                scip.setSolVal(guess, variables[k], start[k])
            scip.addSol(guess)
        scip.setSeparating(library.SCIP_PARAMSETTING.FAST)
        scip.setHeuristics(library.SCIP_PARAMSETTING.FAST)
        scip.setParams({**_SETTINGS, "limits/time": min(time_left(), _ENDLESS)})
        try:
            scip.optimize()
        except Exception:  # PySCIPOpt raises plain Exceptions, for numerical trouble too
            return np.zeros(len(x)), FAILED
        status = _STATUSES.get(scip.getStatus(), FAILED)
        if status != SOLVED:
            return np.zeros(len(x)), status
        point = np.array([scip.getVal(variable) for variable in variables])
        return np.where(whole, np.round(point), point * units), status

    @cached_property
    def _row_sizes(self) -> Any:
        return self.problem.excess_kernel(np.ones(len(self.problem.equal), dtype=bool))

    def minimise(self, parameters: Array, tilt: Array) -> tuple[Array, Array]:
        problem = self.problem
        units = problem.units(parameters)
        excess, sizes = self._row_sizes(units, np.zeros(units.shape), parameters)
        stakes = np.abs((problem.costs(parameters, units) + tilt) * units)
        scales = np.vstack([stakes.mean(axis=0), sizes])
        scales = np.where(np.isfinite(scales) & (scales > 0), scales, 1.0)
        undefined = np.isnan(excess[problem.affine]).any(axis=0)
        x, status = np.zeros(tilt.shape), np.full(tilt.shape[1], UNDEFINED, dtype=np.int8)
        start = None
        for k in np.flatnonzero(~undefined).tolist():
            parts = (part[:, k] for part in (parameters, tilt, units, scales))
            x[:, k], status[k] = self._one(*parts, start)  # type: ignore[call-arg]
            start = x[:, k] if status[k] == SOLVED else start
            check_time()
        if self._remainder is not None and self._remainder.convex:
            refined, codes = self._remainder.complete(x, parameters, tilt)
            x = np.where(codes == SOLVED, refined, x)
        return x, status
