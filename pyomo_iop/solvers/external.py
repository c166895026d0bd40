"""Any solver that Pyomo knows. A subclass states what one of them can do."""

from __future__ import annotations

import io
import logging
import math
import re
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from typing import Any

import pyomo.environ as pyo
from pyomo.common.log import LoggingIntercept
from pyomo.common.tee import capture_output
from pyomo.solvers.plugins.solvers.direct_or_persistent_solver import DirectOrPersistentSolver
from pyomo.solvers.plugins.solvers.persistent_solver import PersistentSolver

from pyomo_iop._streams import STREAMS
from pyomo_iop.errors import SolverError
from pyomo_iop.solvers.adapter import EVERY_CLASS, Solver
from pyomo_iop.solvers.base import Parts, Report, Settings

_Condition = pyo.TerminationCondition
_PROVED = (_Condition.optimal, _Condition.globallyOptimal)
_ENDINGS = {
    "optimal": (*_PROVED, _Condition.locallyOptimal),
    "limit": (_Condition.maxTimeLimit, _Condition.maxIterations, _Condition.maxEvaluations)
    + (_Condition.resourceInterrupt, _Condition.feasible, _Condition.minFunctionValue),
    "interrupted": (_Condition.userInterrupt,),
    "infeasible": (_Condition.infeasible,),
    "unbounded": (_Condition.unbounded, _Condition.infeasibleOrUnbounded),
}
# Some interfaces tell Ctrl-C from a limit or an error only in their message.
_BY_THE_USER = re.compile(r"\.interrupted|terminated.by.the.user")
_NO_BOUND = 1e19  # solvers write infinity as 1e20 or more


@contextmanager
def _quiet(verbose: bool = False) -> Iterator[None]:
    """Pyomo's interfaces share their temporary files and move the streams: one thread at a time."""
    logs = LoggingIntercept(io.StringIO(), "pyomo", logging.WARNING)
    with STREAMS, logs, nullcontext() if verbose else capture_output():
        yield


def installed(name: str) -> Any:
    """Return Pyomo's solver of that name, or None if it cannot run."""
    with _quiet():
        try:
            solver = pyo.SolverFactory(name)
            return solver if solver.available(exception_flag=False) else None
        except Exception:  # plugins raise all kinds when their library or licence is missing
            return None


@contextmanager
def _minimising(m: Any, parts: Parts, factor: float) -> Iterator[None]:
    """Scale the objective, so that absolute tolerances mean the same in any unit."""
    m._iop_objective = pyo.Objective(expr=factor * parts.objective.expr)
    parts.objective.deactivate()
    try:
        yield
    finally:
        parts.objective.activate()
        m.del_component(m._iop_objective)


class PyomoSolver(Solver):
    """With no subclass, a solver is tried on any model, and its bounds are not trusted."""

    classes: tuple[str, ...] = EVERY_CLASS
    start: str | None = "warmstart"
    #: The word that marks the solver in the names of Pyomo's interfaces.
    word = ""
    #: The maker's Python package, and the interface that runs it. That word alone prefers it.
    package: str | None = None
    direct: str | None = None

    def __init__(self, name: str, interface: Any) -> None:
        super().__init__(name)
        self.title, self._interface = getattr(self, "title", name), interface
        # Those of pyomo.contrib report the solver's own bound.
        self._is_newer = hasattr(interface, "config") and hasattr(interface, "options")

    def seconds(self, remaining: float) -> float:
        return max(math.ceil(remaining), 1)  # several take only whole numbers

    def ask(self, native: Any) -> tuple[str, str, float | None] | None:
        """Return the ending, a message and the bound, from the solver's own model.

        Pyomo's older direct interfaces know only some endings, and give the incumbent as the
        bound of any model that has no integer variable.
        """
        return None

    def run(self, m: Any, parts: Parts, settings: Settings) -> Report:
        factor = parts.sign * settings.weight
        given = {**getattr(self._interface, "options", {}), **settings.options}
        with _quiet(settings.verbose), _minimising(m, parts, factor):
            try:
                results = self._call(m, settings, given)
            except Exception as error:
                if settings.clock.interrupted:
                    return Report(self.name, "limit", False, "interrupted")
                raise SolverError(f"{self.name} could not solve the model: {error}") from error
            answer = None
            if isinstance(self._interface, DirectOrPersistentSolver):
                answer = self.ask(self._interface._solver_model)
            ending, message, bound = answer or self._read(results, settings, bool(given))
            if ending == "interrupted":  # the solver took the signal itself
                if not settings.clock.interrupted:
                    settings.clock.interrupt()
                ending = "limit"
            has_point = ending in ("optimal", "limit") and len(results.solution) > 0
            has_point = has_point and len(results.solution(0).variable) > 0
            if has_point:
                results.solver.status = pyo.SolverStatus.ok
                m.solutions.load_from(results)
                m.solutions.clear()
        known = bound / factor if bound is not None and abs(bound) < _NO_BOUND else None
        return Report(self.name, ending, has_point, message, known)

    def _call(self, m: Any, settings: Settings, given: dict[str, Any]) -> Any:
        solver, keywords = self._interface, self._start_keywords()
        if options := self.options(settings, given):
            keywords["options"] = options
        if not self.time_option and math.isfinite(settings.clock.remaining):
            # Only a last resort: Pyomo's own limit kills an executable, and its answer with it.
            keywords["timelimit"] = self.seconds(settings.clock.remaining)
        if isinstance(solver, PersistentSolver):
            solver.set_instance(m)
            keywords["save_results"] = True
        own = dict(getattr(solver, "options", {}))
        try:
            return solver.solve(m, tee=settings.verbose, load_solutions=False, **keywords)
        finally:
            if self._is_newer:  # which would keep this call's options for the next
                for name in set(solver.options) - set(own):
                    del solver.options[name]
                solver.options.update(own)

    def _start_keywords(self) -> dict[str, Any]:
        solver = self._interface
        if self.start != "warmstart":
            return {}
        if getattr(solver, "warm_start_capable", bool)():
            return {"warmstart": True}
        for name in ("warmstart", "warmstart_discrete_vars"):
            if name in getattr(solver, "config", ()):
                setattr(solver.config, name, True)
        return {}

    def _read(
        self, results: Any, settings: Settings, has_options: bool
    ) -> tuple[str, str, float | None]:
        condition = results.solver.termination_condition
        ending = next((word for word, codes in _ENDINGS.items() if condition in codes), "failed")
        if _BY_THE_USER.search(str(getattr(results.solver, "termination_message", ""))):
            ending = "interrupted"
        bound, value = results.problem.lower_bound, results.problem.upper_bound
        if not isinstance(bound, int | float) or condition == _Condition.locallyOptimal:
            bound = None
        elif not self._is_newer and isinstance(value, int | float) and bound >= value:
            # This may be just the incumbent. Then "optimal" vouches for it, to within the gap,
            # unless some option has loosened what that word means.
            vouched = condition in _PROVED and not has_options
            bound = value - settings.gap * abs(value) if vouched else None
        return ending, str(condition), bound
