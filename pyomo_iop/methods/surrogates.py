"""What the semiparametric, KKA and VIA estimators share, and the two baselines themselves.

With no ``solver`` they take the batch route; with one, they solve their Pyomo model.
"""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from pyomo_iop.errors import OptionError, SolverError
from pyomo_iop.fitting.job import Job, Outcome, require_plain
from pyomo_iop.fitting.pyomo_route import Route, make_settings
from pyomo_iop.formulations.surrogates import AtPoints, Kka, Via
from pyomo_iop.objectives.points import Points, raw_points
from pyomo_iop.search.smooth.convex import least_gap, least_residual
from pyomo_iop.solvers.choose import Solver, find_solver


def optional_solver(solver: Any, solver_options: Any) -> Solver | None:
    if solver is None and solver_options is not None:
        raise OptionError("solver_options needs a solver, such as solver='ipopt'")
    return None if solver is None else find_solver(solver)


def minimise(
    job: Job, kind: type[AtPoints], points: Points, solver: Solver | None, solver_options: Any
) -> Outcome:
    model = job.model
    if solver is None:
        if kind is Kka:
            found = least_residual(model, points, job.clock, job.rng())
        else:
            found = least_gap(model, points, kind is Via, job.clock, job.rng())
        if np.isfinite(found.value[0]):
            status = "surrogate" if found.converged[0] else "limit"
            return Outcome(
                found.theta[0], found.value[0], status, None, points.details, points.notes
            )
        # The minimum lies where some row turns unbounded, an edge that only the dual states.
        solver = find_solver(
            "highs" if model.kkt_violation is None and model.program.kind == "LP" else "ipopt"
        )
    try:
        return Route(kind(model, points).build(), solver, make_settings(job, 1e-6, solver_options))(
            None
        )
    except SolverError as error:
        raise SolverError(
            f"{kind.form} found no theta with a finite loss ({error}). Every row's forward problem "
            "must be feasible and bounded, and for via so must its linearisation."
        ) from error


def kka(
    job: Job, *, solver: Any = None, solver_options: Mapping[str, Any] | None = None
) -> Outcome:
    require_plain(job, "kka")
    chosen = optional_solver(solver, solver_options)
    return minimise(job, Kka, raw_points(job.model, job.data, "kka"), chosen, solver_options)


def via(
    job: Job, *, solver: Any = None, solver_options: Mapping[str, Any] | None = None
) -> Outcome:
    require_plain(job, "via")
    chosen = optional_solver(solver, solver_options)
    return minimise(job, Via, raw_points(job.model, job.data, "via"), chosen, solver_options)
