"""Run an estimator, or solve a built model, and wrap the checked result in a ``Fit``."""

from __future__ import annotations

import math
from collections.abc import Mapping
from contextlib import nullcontext
from typing import Any

import pandas as pd

from pyomo_iop.data import Observations
from pyomo_iop.formulations.frame import formulation_of
from pyomo_iop.forward.arguments import bind_data
from pyomo_iop.forward.problem import ForwardProblem, model_of
from pyomo_iop.methods.base import Job, Outcome
from pyomo_iop.methods.pyomo_route import make_settings, solve_users_model
from pyomo_iop.methods.record import Record
from pyomo_iop.methods.registry import check_options, make_job
from pyomo_iop.objectives.risk import checked_risk
from pyomo_iop.problem.model import Model
from pyomo_iop.results.fit import Fit
from pyomo_iop.solvers.choose import find_solver


def _wrap(job: Job, method: str, options: Mapping[str, Any] | None, outcome: Outcome) -> Fit:
    model, data, status = job.model, job.data, outcome.status
    risk = checked_risk(model, data, outcome.theta)
    notes = [*model.warnings, *outcome.warnings]
    if job.clock.stopped or (status == "limit" and job.clock.remaining <= 0):
        status = "limit"
        notes.append(f"Stopped by {job.clock.reason}.")
    if math.isinf(risk):
        notes.append("At this theta some row's forward problem has no solution.")
    record = Record(
        theta=pd.Series(outcome.theta + 0.0, model.unknowns, name="theta"),
        risk=risk,
        objective=float(outcome.objective),
        status=status,
        lower_bound=None if outcome.lower_bound is None else min(float(outcome.lower_bound), risk),
        method=method,
        options=None if options is None else dict(options),
        details=outcome.details,
        notes=notes,
        n=data.n,
        dropped=dict(data.dropped),
        time=job.clock.elapsed,
    )
    return Fit(model, data, record)


def run_method(
    model: Model, data: Observations, method: str, options: Mapping[str, Any], listen: bool = False
) -> Fit:
    """Like ``estimate``; unless it is to ``listen``, Ctrl-C passes on to the caller."""
    run = check_options(method, options)
    job, own = make_job(model, bind_data(model, data), options)
    with job.clock.listening() if listen else nullcontext():
        outcome = run(job, **own)
    return _wrap(job, method, options, outcome)


def estimate(
    problem: ForwardProblem, data: Observations, method: str = "auto", **options: Any
) -> Fit:
    """Estimate the unknowns from noisy decisions.

    Parameters
    ----------
    method : str
        With its own options:

        - ``"auto"``, ``"least_squares"``: ``starts``, ``start``.
        - ``"branch_and_bound"``: ``gap``, ``max_nodes``, ``start``.
        - ``"enumeration"``: ``delta``, ``epsilon``, ``max_points``.
        - ``"duality"``: ``solver``, ``epsilon``, ``starts``, ``start``, ``gap``,
          ``solver_options``.
        - ``"miqp"``: ``solver``, ``loss``, ``big_m``, ``complementarity``, ``start``, ``gap``,
          ``solver_options``.
        - ``"semiparametric"``: ``gamma``, ``sigma``, ``project``, ``standardise``, ``solver``,
          ``solver_options``.
        - ``"kka"``, ``"via"``: ``solver``, ``solver_options``.
    **options
        Every method also takes ``time_limit`` (seconds), ``seed`` (default 0), ``n_jobs``,
        ``progress`` and ``verbose``. A time limit or Ctrl-C returns the best so far.

    Examples
    --------
    >>> from pyomo_iop import synthetic
    >>> problem, data, _ = synthetic.fop_b(n=50, noise=0)
    >>> fit = estimate(problem, data)
    >>> round(float(fit.theta["theta"]), 6), fit.status
    (0.5, 'global')
    """
    model = model_of(problem)
    model.warn()
    return run_method(model, data, method, options, listen=True)


def solve_model(
    model: Any,
    solver: Any = None,
    *,
    start: Any = None,
    gap: float = 1e-6,
    solver_options: Mapping[str, Any] | None = None,
    time_limit: float | None = None,
    seed: Any = 0,
    verbose: bool = False,
) -> Fit:
    """Solve a model from ``build_model``, with whatever has been added to it, and check the answer.

    Parameters
    ----------
    solver : str or Pyomo solver, optional
        By default SCIP for the form ``"miqp"``, and Ipopt for the others.
    start : optional
        The theta to start from; by default the least-squares estimate.

    Examples
    --------
    >>> from pyomo_iop import build_model, synthetic
    >>> model = build_model(*synthetic.fop_b(n=10, noise=0)[:2], "miqp")
    >>> model.theta["theta"].setlb(0.8)
    >>> round(float(solve_model(model).theta["theta"]), 4)
    0.8
    """
    formulation = formulation_of(model)
    default = "scip" if formulation.form == "miqp" else "ipopt"
    chosen = find_solver(default if solver is None else solver)
    shared = {"time_limit": time_limit, "seed": seed, "verbose": verbose}
    job, _ = make_job(formulation.model, formulation.data, shared)
    with job.clock.listening():
        outcome = solve_users_model(
            job, model, chosen, make_settings(job, gap, solver_options), start
        )
    return _wrap(job, formulation.form, None, outcome)
