"""Run an estimator, or solve a built model, and wrap the checked result in a ``Fit``."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import pandas as pd

from pyomo_iop import _memory
from pyomo_iop._progress import showing
from pyomo_iop.data import Observations
from pyomo_iop.data.matching.tables import labels_of
from pyomo_iop.data.packed import held_u
from pyomo_iop.errors import OptionError
from pyomo_iop.fitting.choices import refuse_integers
from pyomo_iop.fitting.job import Job, Outcome
from pyomo_iop.fitting.pyomo_route import make_settings, solve_users_model
from pyomo_iop.fitting.record import Record
from pyomo_iop.fitting.running import run_job
from pyomo_iop.fitting.unsolvable import usable_rows
from pyomo_iop.formulations.frame import formulation_of
from pyomo_iop.forward.arguments import bind_data, data_notes
from pyomo_iop.forward.problem import ForwardProblem, model_of
from pyomo_iop.methods.registry import check_options, make_job
from pyomo_iop.objectives.choices.chosen import without_round_off
from pyomo_iop.objectives.scores import Scores
from pyomo_iop.problem.model import Model
from pyomo_iop.results.fit import Fit
from pyomo_iop.solvers.choose import find_solver
from pyomo_iop.workflows.populations import run_population, without_population


def wrap(
    general: Model, job: Job, method: str, options: Mapping[str, Any] | None, outcome: Outcome
) -> Fit:
    """``general`` holds for any inputs, and the job's model perhaps only for those of its data."""
    model, data, status = job.model, job.data, outcome.status
    notes = [*model.warnings, *data_notes(model, data), *outcome.warnings]
    stopped = job.clock.stopped or (status == "limit" and job.clock.remaining <= 0)
    if stopped:
        status = "limit"
        notes.append(f"Stopped by {job.clock.reason}.")
    record = Record(
        theta=pd.Series(outcome.theta + 0.0, model.unknowns, name="theta"),
        risk=math.nan,
        prediction_risk=math.nan,
        objective=float(outcome.objective),
        minimised=outcome.minimised or job.objective,
        status=status,
        lower_bound=None if outcome.lower_bound is None else float(outcome.lower_bound),
        method=method,
        options=None if options is None else dict(options),
        details=outcome.details,
        notes=notes,
        n=data.n,
        dropped=dict(data.dropped),
        labels=labels_of(data),
        time=job.clock.elapsed,
    )
    scores = outcome.scores
    if scores is None or scores.data is not data:
        scores = Scores(model, data, outcome.theta + 0.0)
    if not stopped:  # else there is no time for that now, and the fit does it when asked
        record = replace(record.scored(scores), time=job.clock.elapsed)
    return Fit(general, scores, record)


def _attend(job: Job, run: Callable[[Job], Outcome]) -> Outcome:
    """Run a job for a user who is waiting: show progress, and take Ctrl-C as the time limit."""
    with job.clock.listening(), showing(job.clock, job.progress):
        return run_job(job, run)


@_memory.explained()
def run_method(
    model: Model, data: Observations, method: str, options: Mapping[str, Any], listen: bool = False
) -> Fit:
    """Like ``estimate``; unless it is to ``listen``, Ctrl-C passes on to the caller."""
    estimator = check_options(method, options)
    refuse_integers(model, method)
    data = without_round_off(model, bind_data(model, data))
    job, own = make_job(model.for_inputs(held_u(data)), data, options)

    def run(job: Job) -> Outcome:
        job.data = usable_rows(job.model, job.data, options)
        return estimator(job, **own)

    return wrap(model, job, method, options, _attend(job, run) if listen else run_job(job, run))


def estimate(
    problem: ForwardProblem,
    data: Observations,
    method: str = "auto",
    *,
    random: Any = None,
    groups: Any = None,
    **options: Any,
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
        - ``"miqp"``: ``solver``, ``big_m``, ``complementarity``, ``start``, ``gap``,
          ``solver_options``.
        - ``"semiparametric"``: ``gamma``, ``sigma``, ``project``, ``standardise``, ``solver``,
          ``solver_options``.
        - ``"kka"``, ``"via"``: ``solver``, ``solver_options``.
        - ``"fenchel_young"``, ``"logit"``: ``start``.
        - ``"suboptimality"``: ``margin``, ``gap``, ``start``.
    random : list or dict, optional
        Unknowns, or whole components, that are drawn once for each group; the rest are shared. A
        dict picks ``"normal"`` or ``"lognormal"``. It goes with ``"auto"``, ``"least_squares"`` and
        ``"logit"``, which then take ``draws``, the least number of nodes for a group's integral.
        The fit has ``spread`` and ``agents`` too.
    groups : array-like or str, optional
        For ``random``: a label for each row, or the name of their column. By default
        ``data.labels``.
    **options
        Every method also takes ``time_limit`` (seconds), ``seed`` (default 0), ``n_jobs``,
        ``progress`` and ``verbose``. A time limit or Ctrl-C returns the best so far.
        ``infeasible="drop"`` leaves out the rows that have no solution at any theta.

        These say what to minimise, for the first six methods. The last three take the penalties.

        - ``loss``: ``"squared"``, ``"absolute"``, ``"huber"`` or ``"cauchy"``, with ``threshold``.
        - ``scale``: what each column's residual is divided by; numbers, a dict or ``"auto"``.
        - ``ridge``, ``lasso``: a strength, or a dict of them by name.
        - ``prior``: ``{name: (mean, sd)}``, or ``"auto"`` for few rows.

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
    if random is not None:
        return run_population(model, data, groups, method, {**options, "random": random}, True)
    if groups is not None:
        raise OptionError(
            "groups needs random, the unknowns that differ between them. To fit each group by "
            "itself, use estimate_groups."
        )
    return run_method(model, data, method, without_population(options), listen=True)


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
    job.objective = formulation.objective
    job.pilot = formulation.pilot
    settings = make_settings(job, gap, solver_options)
    outcome = _attend(job, lambda job: solve_users_model(job, model, chosen, settings, start))
    return wrap(job.model, job, formulation.form, None, outcome)
