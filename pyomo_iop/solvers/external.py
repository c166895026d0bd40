"""Any other solver that Pyomo knows."""

from __future__ import annotations

import io
import logging
import math
from typing import Any

import pyomo.environ as pyo
from pyomo.common.log import LoggingIntercept

from pyomo_iop.errors import SolverError
from pyomo_iop.solvers.base import Report, Settings

_Condition = pyo.TerminationCondition
_ENDINGS = {
    "optimal": (_Condition.optimal, _Condition.globallyOptimal, _Condition.locallyOptimal),
    "limit": (_Condition.maxTimeLimit, _Condition.maxIterations, _Condition.maxEvaluations)
    + (_Condition.userInterrupt, _Condition.resourceInterrupt, _Condition.feasible),
    "infeasible": (_Condition.infeasible,),
    "unbounded": (_Condition.unbounded, _Condition.infeasibleOrUnbounded),
}
# Pyomo's own time limit kills an executable, and its answer with it.
_TIME_OPTIONS = {
    "gurobi": "TimeLimit",
    "cplex": "timelimit",
    "baron": "MaxTime",
    "ipopt": "max_cpu_time",
    "cbc": "seconds",
    "glpk": "tmlim",
    "scip": "limits/time",
}
# The solvers whose bounds hold for any model that they accept.
_GLOBAL = ("gurobi", "cplex", "baron", "scip", "highs", "couenne", "cbc", "glpk", "mosek")
WELL_KNOWN = ("gurobi", "cplex", "baron", "ipopt", "cbc", "glpk", "mosek", "xpress")


def installed(name: str) -> Any:
    """Return Pyomo's solver of that name, or None if it cannot run."""
    with LoggingIntercept(io.StringIO(), "pyomo", logging.WARNING):
        try:
            solver = pyo.SolverFactory(name)
            return solver if solver.available(exception_flag=False) else None
        except Exception:  # plugins raise all kinds when their library or licence is missing
            return None


def solve_external(solver: Any, name: str, m: Any, settings: Settings) -> Report:
    options, keywords = dict(settings.options), {}
    if math.isfinite(settings.clock.remaining):
        seconds = max(math.ceil(settings.clock.remaining), 1)
        if name in _TIME_OPTIONS:
            options.setdefault(_TIME_OPTIONS[name], seconds)
        else:
            keywords["timelimit"] = seconds
    if options:
        keywords["options"] = options  # type: ignore[assignment]
    with LoggingIntercept(io.StringIO(), "pyomo", logging.WARNING):
        try:
            results = solver.solve(m, tee=settings.verbose, load_solutions=False, **keywords)
        except Exception as error:
            if settings.clock.interrupted:
                return Report(name, "limit", False, "interrupted")
            raise SolverError(f"{name} could not solve the model: {error}") from error
        condition = results.solver.termination_condition
        ending = next((word for word, codes in _ENDINGS.items() if condition in codes), "failed")
        has_point = ending in ("optimal", "limit") and len(results.solution) > 0
        if has_point:
            m.solutions.load_from(results)
    bound = results.problem.lower_bound
    trusted = any(word in name for word in _GLOBAL) and isinstance(bound, int | float)
    return Report(
        name, ending, has_point, str(condition), bound if trusted and math.isfinite(bound) else None
    )
