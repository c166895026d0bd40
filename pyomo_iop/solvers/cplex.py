"""CPLEX, through any of Pyomo's interfaces to it. Its quadratic constraints must be convex."""

from __future__ import annotations

from typing import Any

from pyomo_iop.errors import NotApplicableError, SolverError
from pyomo_iop.solvers.adapter import QUADRATIC
from pyomo_iop.solvers.base import Parts, Report, Settings
from pyomo_iop.solvers.external import PyomoSolver


class Cplex(PyomoSolver):
    title, classes = "CPLEX", QUADRATIC
    word, package, direct = "cplex", "cplex", "cplex_direct"
    proves_bounds = True
    time_option, gap_option = "timelimit", "mip_tolerances_mipgap"

    def seconds(self, remaining: float) -> float:
        return remaining

    def run(self, m: Any, parts: Parts, settings: Settings) -> Report:
        try:
            return super().run(m, parts, settings)
        except SolverError as error:
            if "not convex" not in str(error):
                raise
            raise NotApplicableError(
                "CPLEX cannot solve a model that is not convex, such as the duality form. Use "
                "method='miqp', or solver='ipopt', 'scip' or 'gurobi'."
            ) from error

    def ask(self, native: Any) -> tuple[str, str, float | None]:
        solution = native.solution
        status, message = solution.status[solution.get_status()], solution.get_status_string()
        if status in ("abort_user", "MIP_abort_feasible", "MIP_abort_infeasible"):
            ending = "interrupted"
        elif status in ("optimal", "MIP_optimal", "optimal_tolerance", "first_order"):
            ending = "optimal"
        elif "limit" in status:
            ending = "limit"
        else:
            ending = next(
                (word for word in ("unbounded", "infeasible") if word in status), "failed"
            )
        bound = None
        if native.problem_type[native.get_problem_type()].startswith("MI"):
            bound = solution.MIP.get_best_objective() if ending != "failed" else None
        elif status == "optimal":
            bound = solution.get_objective_value()
        return ending, message, bound
