"""FICO Xpress, through any of Pyomo's interfaces to it."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

from pyomo_iop.solvers.adapter import EVERY_CLASS, QUADRATIC
from pyomo_iop.solvers.base import Parts, Report, Settings
from pyomo_iop.solvers.external import PyomoSolver

# By the codes of the attribute SOLSTATUS.
_ENDINGS = {1: "optimal", 2: "limit", 3: "infeasible", 4: "unbounded"}
_CTRL_C = 2  # of STOPSTATUS
_LOCAL, _GLOBAL = 2, 3  # of OPTIMIZETYPEUSED
_CONVEX = 2  # of LOCALSOLVERSELECTED: the model went on to the solver of convex problems


class Xpress(PyomoSolver):
    title = "Xpress"
    classes: tuple[str, ...] = QUADRATIC
    word, package, direct = "xpress", "xpress", "xpress_direct"
    proves_bounds = nonconvex = True
    time_option, gap_option = "timelimit", "miprelstop"

    def __init__(self, name: str, interface: Any) -> None:
        super().__init__(name, interface)
        self._is_older = hasattr(interface, "_nlpOptimize")
        if self._is_older:
            # Its own call gives up on a nonconvex model after the root relaxation.
            interface._nlpOptimize = lambda problem, *_: problem.optimize()
        else:
            self.classes = EVERY_CLASS

    def run(self, m: Any, parts: Parts, settings: Settings) -> Report:
        report = super().run(m, parts, settings)
        if self._is_older or report.ending == "optimal":
            return report
        # The newer interface does not say whether the box that ``ask`` looks for was applied.
        convex = parts.continuous_class()[0] in ("LP", "QP")
        return report if convex else replace(report, bound=None)

    def seconds(self, remaining: float) -> float:
        return remaining

    def ask(self, native: Any) -> tuple[str, str, float | None]:
        found = native.attributes
        ending = _ENDINGS.get(int(found.solstatus), "limit" if found.stopstatus else "failed")
        message = "stopped early" if ending == "limit" else ending
        if found.stopstatus == _CTRL_C:
            ending = message = "interrupted"
        route = int(found.optimizetypeused)
        if route == _LOCAL and found.localsolverselected != _CONVEX:
            return ending, message, None
        if route == _GLOBAL:  # its bound may hold only within a box of its own making
            return ending, message, None if found.globalboundingboxapplied else found.bestbound
        if found.originalmipents or found.originalsets:
            return ending, message, found.bestbound
        return ending, message, found.objval if ending == "optimal" else None
