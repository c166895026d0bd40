"""The duality-based NLP: locally by Ipopt, or globally by SCIP."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from pyomo_iop import _checks
from pyomo_iop._clock import enforcing
from pyomo_iop.algebra import Array
from pyomo_iop.errors import IOPError, SolverError
from pyomo_iop.fitting.job import Job, Outcome
from pyomo_iop.fitting.minimum import calibrate
from pyomo_iop.fitting.pyomo_route import Route, local_start, make_settings
from pyomo_iop.formulations.duality import Duality
from pyomo_iop.objectives.points import denoised_points
from pyomo_iop.search.smooth.convex import least_gap
from pyomo_iop.search.smooth.multistart import screen
from pyomo_iop.solvers.choose import find_solver

_MOST_DENOISED, _QUERIES = 3000, 128  # rows: that a rough start reads, and that tune its kernel


def _semiparametric_start(job: Job) -> list[Array]:
    """Return a rough semiparametric estimate, or nothing where there is none."""
    model, data = job.model, job.data.take(slice(None, None, 1 + job.data.n // _MOST_DENOISED))
    if job.clock.expired() or model.program.cones:  # with cones it costs more than it saves
        return []
    try:
        points = next(denoised_points(model, data, queries=_QUERIES))
    except IOPError:
        return []
    return [least_gap(model, points, False, job.clock, job.rng(), rough=True).theta]


def _other_starts(job: Job, count: int) -> list[Any]:
    samples = job.model.space.sample(8 * count, job.rng())
    screened = screen(job.risk(), samples, np.zeros(1, dtype=int), count)[0]
    return list(np.vstack([*_semiparametric_start(job), screened])[:count])


def run(
    job: Job,
    *,
    solver: Any = "ipopt",
    epsilon: float | None = None,
    starts: int = 1,
    start: Any = None,
    gap: float = 1e-4,
    solver_options: Mapping[str, Any] | None = None,
) -> Outcome:
    chosen, settings = find_solver(solver), make_settings(job, gap, solver_options)
    starts = _checks.count("starts", starts)
    calibrate(job, start)
    formulation = Duality(
        job.model, job.data, job.objective, epsilon=0.0 if epsilon is None else epsilon
    )
    formulation.details["epsilon"] = float(epsilon or 0.0)
    first = local_start(job, start)
    m = formulation.build(first)
    route = Route(m, chosen, settings)
    outcomes, failure = [], None
    others = _other_starts(job, starts - 1) if starts > 1 and chosen.ipopt else []
    for k, theta in enumerate([first, *others]):
        if k and theta is not None:
            if job.clock.expired():
                break
            formulation.initialise(m, theta)
        try:
            outcomes.append(route(theta, cautious=not k and start is None and first is not None))
        except SolverError as error:
            failure = error
    if not outcomes:
        raise failure or SolverError("no start led to a solution")
    if len(outcomes) == 1:
        return outcomes[0]
    with enforcing(None):
        risks = job.risk(epsilon=float(epsilon or 0.0))(np.array([o.theta for o in outcomes]))
    return outcomes[int(np.argmin(risks.value))]
