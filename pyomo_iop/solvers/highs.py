"""HiGHS, for LPs, convex QPs and MILPs, with a start and a way to stop it."""

from __future__ import annotations

from typing import Any

import highspy
import numpy as np
import scipy.sparse as sp
from pyomo.repn import generate_standard_repn

from pyomo_iop.algebra.highs import Columns, Status, load, new_highs, run_for
from pyomo_iop.solvers.adapter import LINEAR, Solver
from pyomo_iop.solvers.base import Parts, Report, Settings, bad_option

_ENDINGS = {
    Status.kOptimal: "optimal",
    Status.kInfeasible: "infeasible",
    Status.kUnbounded: "unbounded",
    Status.kUnboundedOrInfeasible: "unbounded",
    **dict.fromkeys([Status.kTimeLimit, Status.kIterationLimit], "limit"),
    **dict.fromkeys([Status.kSolutionLimit, Status.kInterrupt], "limit"),
}
NO_MIQP = (
    "HiGHS cannot solve a mixed-integer model with the squared loss. Use solver='scip', or "
    "loss='absolute', which makes the model a MILP."
)


def _limits(items: list[Any], shifts: Any = 0.0) -> tuple[Any, Any]:
    lower = [-np.inf if item.lb is None else item.lb for item in items]
    upper = [np.inf if item.ub is None else item.ub for item in items]
    return np.array(lower, dtype=float) - shifts, np.array(upper, dtype=float) - shifts


def _load(highs: highspy.Highs, parts: Parts, factor: float) -> None:
    place, size = {id(var): k for k, var in enumerate(parts.variables)}, len(parts.variables)
    objective = generate_standard_repn(parts.objective.expr, quadratic=True)
    rows = [generate_standard_repn(row.body, quadratic=False) for row in parts.constraints]
    cost = np.zeros(size)
    cost[[place[id(var)] for var in objective.linear_vars]] = objective.linear_coefs
    starts = np.cumsum([0, *(len(row.linear_vars) for row in rows)])
    places = [place[id(var)] for row in rows for var in row.linear_vars]
    values = [float(c) for row in rows for c in row.linear_coefs]
    hessian = None
    if objective.quadratic_vars:
        where = np.array([[place[id(var)] for var in pair] for pair in objective.quadratic_vars]).T
        half = sp.csc_matrix((factor * np.array(objective.quadratic_coefs), where), (size, size))
        hessian = Columns.of(sp.tril(half + half.T))
    load(
        highs,
        factor * cost,
        _limits(parts.variables),
        Columns.of(sp.csr_matrix((values, places, starts), (len(rows), size))),
        _limits(parts.constraints, np.array([row.constant for row in rows])),
        whole=np.array([not var.is_continuous() for var in parts.variables]),
        hessian=hessian,
        constant=factor * objective.constant,
    )


class Highs(Solver):
    title, classes, takes_sos = "HiGHS", (*LINEAR, "QP"), False
    proves_bounds = True
    time_option, gap_option, start = "time_limit", "mip_rel_gap", "setSolution"

    def run(self, m: Any, parts: Parts, settings: Settings) -> Report:
        highs, clock = new_highs(), settings.clock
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
        status = run_for(highs, highs.getOptions().time_limit, branching=bool(parts.discrete))
        ending, info = _ENDINGS.get(status, "failed"), highs.getInfo()
        has_point = info.primal_solution_status == int(
            highspy.SolutionStatus.kSolutionStatusFeasible
        )
        if has_point:
            parts.load(highs.getSolution().col_value)
        bound = info.objective_function_value if ending == "optimal" else np.inf
        bound = (info.mip_dual_bound if parts.discrete else bound) / factor
        message = highs.modelStatusToString(status)
        return Report("highs", ending, has_point, message, bound if np.isfinite(bound) else None)
