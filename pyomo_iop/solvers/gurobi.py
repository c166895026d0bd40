"""Gurobi, through any of Pyomo's interfaces to it."""

from __future__ import annotations

from typing import Any

from pyomo_iop.solvers.adapter import EVERY_CLASS, QUADRATIC
from pyomo_iop.solvers.external import PyomoSolver

# By the codes of the attribute Status.
_ENDINGS = {
    2: ("optimal", "optimal"),
    3: ("infeasible", "infeasible"),
    4: ("unbounded", "infeasible or unbounded"),
    5: ("unbounded", "unbounded"),
    7: ("limit", "iteration limit"),
    8: ("limit", "node limit"),
    9: ("limit", "time limit"),
    10: ("limit", "solution limit"),
    11: ("interrupted", "interrupted"),
    13: ("limit", "suboptimal"),
    15: ("limit", "objective limit"),
    16: ("limit", "work limit"),
    17: ("limit", "memory limit"),
    18: ("optimal", "locally optimal"),
}


class Gurobi(PyomoSolver):
    title = "Gurobi"
    classes: tuple[str, ...] = QUADRATIC
    word, package, direct = "gurobi", "gurobipy", "gurobi_direct"
    proves_bounds = nonconvex = True
    time_option, gap_option = "TimeLimit", "MIPGap"

    def __init__(self, name: str, interface: Any) -> None:
        super().__init__(name, interface)
        if "minlp" in name:  # the one interface that passes on exp, log and the like
            self.classes, self.takes_sos = EVERY_CLASS, False

    def seconds(self, remaining: float) -> float:
        return remaining

    def ask(self, native: Any) -> tuple[str, str, float | None]:
        ending, message = _ENDINGS.get(native.Status, ("failed", f"status {native.Status}"))
        if message == "locally optimal":
            return ending, message, None
        # A convex model that is solved without branching may have no such attribute.
        bound = getattr(native, "ObjBound", native.ObjVal if ending == "optimal" else None)
        return ending, message, bound
