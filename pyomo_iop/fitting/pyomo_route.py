"""Solve a model from ``formulations`` with a solver, and have the answer checked."""

from __future__ import annotations

from collections.abc import Mapping
from contextlib import nullcontext
from typing import Any

import numpy as np
import pyomo.environ as pyo

from pyomo_iop import _checks
from pyomo_iop._clock import enforcing
from pyomo_iop.algebra import Array
from pyomo_iop.data.spread import spread
from pyomo_iop.errors import OptionError, SolverError
from pyomo_iop.fitting.job import Job, Outcome
from pyomo_iop.fitting.minimum import preliminary
from pyomo_iop.fitting.starts import given_start
from pyomo_iop.fitting.verdict import Verdict
from pyomo_iop.formulations.frame import formulation_of, set_values
from pyomo_iop.formulations.implied import strengthened
from pyomo_iop.solvers.base import Parts, Report, Settings
from pyomo_iop.solvers.choose import Solver
from pyomo_iop.solvers.ipopt import Ipopt

_STAGES = (1e-2, 1e-3, 1e-4, 1e-5, 1e-6, 1e-7, 1e-8)
_CAUTIOUS = 4  # the first stage from a start that is already a local minimum


def make_settings(job: Job, gap: float, solver_options: Mapping[str, Any] | None) -> Settings:
    if solver_options is not None and not isinstance(solver_options, Mapping):
        raise OptionError(f"solver_options must be a dict, got {solver_options!r}")
    return Settings(job.clock, _checks.non_negative("gap", gap), job.verbose, solver_options or {})


def local_start(job: Job, start: Any) -> Array | None:
    """Return the given start or the least-squares estimate; None if its risk is infinite."""
    if start is None:
        try:
            return preliminary(job)
        except SolverError:
            return None
    theta = given_start(job.model, start)
    if not np.isfinite(job.risk()(theta[None]).value[0]):
        return None
    job.kept = theta
    return theta


def by_stages(m: Any, ipopt: Ipopt, settings: Settings, cautious: bool) -> Report:
    """Follow the solution as the relaxation shrinks to the model's own epsilon.

    At epsilon = 0 the model has no interior, so the last stage keeps a relaxation of 1e-8.
    """
    formulation, variables = formulation_of(m), list(m.component_data_objects(pyo.Var))
    size = spread(formulation.data)
    own = pyo.value(m.epsilon) / formulation.scales.objective.max()
    stages = [size * stage for stage in _STAGES[_CAUTIOUS * cautious :] if size * stage > 3 * own]
    last: tuple[Report, list[float]] | None = None
    try:
        for relaxation in stages + [0.0] * bool(own):
            m.relaxation = relaxation
            push = min(0.1 * (relaxation + own), 1e-2)
            pushes = dict.fromkeys(["bound_push", "slack_bound_push"], push)
            report = ipopt.solve(
                last is not None, mu_init=1e-5 if last or cautious else 1e-3, **pushes
            )
            if report.ending != "optimal":
                break
            last = report, [var.value or 0.0 for var in variables]
            formulation.details["epsilon"] = pyo.value(m.epsilon) + relaxation
    finally:
        m.relaxation = 0.0
    nearly = last is not None and not own and relaxation < 1e-6 * size
    if report.ending != "optimal" and last is not None and nearly and not settings.clock.stopped:
        set_values(variables, last[1])
        return last[0]
    return report


class Route:
    """One model and one solver, to be run from one start or from several."""

    def __init__(self, m: Any, solver: Solver, settings: Settings) -> None:
        self._m, self._solver, self._settings = m, solver, settings
        formulation = formulation_of(m)
        self._form, size = formulation.form, formulation.typical_loss
        value = abs(pyo.value(m.loss, exception=False) or 0.0)
        if self._form in ("duality", "miqp"):
            value = size if solver.ipopt else max(value, 1e-3 * size)
        settings.weight = (formulation.data.n if solver.ipopt else 1) / (value or 1.0)
        if self._form == "duality":
            settings.first = list(m.theta.values())
        self._ipopt = solver.ipopt(m, settings) if solver.ipopt else None

    def __call__(self, incumbent: Array | None, cautious: bool = True) -> Outcome:
        """Solve from the variables' values. ``incumbent`` is the answer if the solver has none."""
        m, settings = self._m, self._settings
        settings.clock.stage = f"solving with {self._solver.name}"
        if settings.clock.expired():
            report = Report(
                self._solver.name, "limit", False, f"stopped by {settings.clock.reason}"
            )
        elif self._ipopt is None:
            cuts = self._form == "duality" and self._solver.name == "scip"
            with strengthened(m) if cuts else nullcontext():
                report = self._solver.solve(m, settings)
        elif self._form == "duality":
            report = by_stages(m, self._ipopt, settings, cautious)
        else:
            report = self._ipopt.solve()
        with enforcing(None):  # what the solver has found is worth the few solves that check it
            return Verdict(m, report, incumbent, settings.gap).outcome()


def solve_users_model(job: Job, m: Any, solver: Solver, settings: Settings, start: Any) -> Outcome:
    """Solve a model that may have been extended: a start counts only if it is still feasible."""
    formulation, parts = formulation_of(m), Parts(m)
    theta = np.array([var.value for var in m.theta.values()], dtype=float)
    free = np.array([not var.fixed for var in m.theta.values()])
    starts = [np.where(np.isnan(theta), formulation.first_theta, theta)]
    if free.any() and (start is not None or formulation.form in ("duality", "miqp")):
        found = local_start(job, start)
        starts = starts if found is None else [np.where(free, found, theta), *starts]
    incumbent = None
    for theta in starts:
        formulation.initialise(m, theta)
        if parts.violation() <= 1e-6:
            incumbent = theta
            break
    else:
        formulation.initialise(m, starts[0])
    best = incumbent is starts[0] and len(starts) == 2 and start is None
    return Route(m, solver, settings)(incumbent, cautious=best)
