"""HiGHS, for LPs, convex QPs and MILPs, with a start and a way to stop it."""

from __future__ import annotations

from typing import Any

import highspy
import numpy as np
import scipy.sparse as sp
from pyomo.repn import generate_standard_repn

from pyomo_iop.solvers.adapter import LINEAR, Solver
from pyomo_iop.solvers.base import Parts, Report, Settings, bad_option

_Status = highspy.HighsModelStatus
_ENDINGS = {
    _Status.kOptimal: "optimal",
    _Status.kInfeasible: "infeasible",
    _Status.kUnbounded: "unbounded",
    _Status.kUnboundedOrInfeasible: "unbounded",
    **dict.fromkeys([_Status.kTimeLimit, _Status.kIterationLimit], "limit"),
    **dict.fromkeys([_Status.kSolutionLimit, _Status.kInterrupt], "limit"),
}
NO_MIQP = (
    "HiGHS cannot solve a mixed-integer model with the squared loss. Use solver='scip', or "
    "loss='absolute', which makes the model a MILP."
)


def _limits(items: list[Any], shifts: Any = 0.0) -> list[Any]:
    lower = [-np.inf if item.lb is None else item.lb for item in items]
    upper = [np.inf if item.ub is None else item.ub for item in items]
    return [np.array(side, dtype=float) - shifts for side in (lower, upper)]


def _load(highs: highspy.Highs, parts: Parts, factor: float) -> None:
    place, size = {id(var): k for k, var in enumerate(parts.variables)}, len(parts.variables)
    objective = generate_standard_repn(parts.objective.expr, quadratic=True)
    rows = [generate_standard_repn(row.body, quadratic=False) for row in parts.constraints]
    lp = highspy.HighsLp()
    lp.num_col_, lp.num_row_, lp.offset_ = size, len(rows), factor * objective.constant
    cost = np.zeros(size)
    cost[[place[id(var)] for var in objective.linear_vars]] = objective.linear_coefs
    lp.col_cost_ = factor * cost
    lp.col_lower_, lp.col_upper_ = _limits(parts.variables)
    lp.row_lower_, lp.row_upper_ = _limits(parts.constraints, np.array([r.constant for r in rows]))
    lp.a_matrix_.format_ = highspy.MatrixFormat.kRowwise
    lp.a_matrix_.start_ = np.cumsum([0, *(len(row.linear_vars) for row in rows)])
    lp.a_matrix_.index_ = [place[id(var)] for row in rows for var in row.linear_vars]
    lp.a_matrix_.value_ = [float(c) for row in rows for c in row.linear_coefs]
    if parts.discrete:
        kinds = highspy.HighsVarType
        lp.integrality_ = [
            kinds.kContinuous if v.is_continuous() else kinds.kInteger for v in parts.variables
        ]
    highs.passModel(lp)
    if objective.quadratic_vars:
        where = np.array([[place[id(var)] for var in pair] for pair in objective.quadratic_vars]).T
        half = sp.csc_matrix((factor * np.array(objective.quadratic_coefs), where), (size, size))
        lower, hessian = sp.tril(half + half.T, format="csc"), highspy.HighsHessian()
        hessian.dim_, hessian.value_ = size, lower.data
        hessian.start_, hessian.index_ = lower.indptr, lower.indices
        highs.passHessian(hessian)


class Highs(Solver):
    title, classes, takes_sos = "HiGHS", (*LINEAR, "QP"), False
    proves_bounds = True
    time_option, gap_option, start = "time_limit", "mip_rel_gap", "setSolution"

    def run(self, m: Any, parts: Parts, settings: Settings) -> Report:
        highs, clock = highspy.Highs(), settings.clock
        factor = parts.sign * settings.weight
        options = {"output_flag": settings.verbose, **self.options(settings, settings.options)}
        for name, value in options.items():
            if highs.setOptionValue(name, value) == highspy.HighsStatus.kError:
                raise bad_option("HiGHS", name, value)
        _load(highs, parts, factor)
        if parts.discrete and all(var.value is not None for var in parts.variables):
            start = highspy.HighsSolution()
            start.col_value = [var.value for var in parts.variables]
            highs.setSolution(start)

        def watch(event: Any) -> None:
            if clock.interrupted:
                event.interrupt()

        for callback in (highs.cbMipInterrupt, highs.cbSimplexInterrupt, highs.cbIpmInterrupt):
            callback.subscribe(watch)
        highs.run()
        status, info = highs.getModelStatus(), highs.getInfo()
        ending = _ENDINGS.get(status, "failed")
        has_point = info.primal_solution_status == int(
            highspy.SolutionStatus.kSolutionStatusFeasible
        )
        if has_point:
            parts.load(highs.getSolution().col_value)
        bound = info.objective_function_value if ending == "optimal" else np.inf
        bound = (info.mip_dual_bound if parts.discrete else bound) / factor
        message = highs.modelStatusToString(status)
        return Report("highs", ending, has_point, message, bound if np.isfinite(bound) else None)
