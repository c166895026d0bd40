"""Algorithm 2: denoise the decisions, then minimise their suboptimality."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from pyomo_iop.fitting.job import Job, Outcome, require_plain
from pyomo_iop.formulations.surrogates import Semiparametric
from pyomo_iop.methods.surrogates import minimise, optional_solver
from pyomo_iop.objectives.points import Points, denoised_points
from pyomo_iop.objectives.risk import Risk
from pyomo_iop.search.smooth.convex import least_gap

_MOST_ROWS = 5000  # above this, denoising costs too much to do more than once


def choose_points(
    job: Job,
    *,
    gamma: float | None = None,
    sigma: float | None = None,
    project: bool | str | None = None,
    standardise: bool = True,
) -> Points:
    """Of the bandwidths that cross-validation shortlists, take the one of least risk."""
    model, data = job.model, job.data
    shortlist = denoised_points(model, data, gamma, sigma, project, standardise)
    candidates = [next(shortlist)] if data.n > _MOST_ROWS else list(shortlist)
    if len(candidates) == 1 or job.clock.expired():
        return candidates[0]
    thetas = [
        least_gap(model, points, False, job.clock, job.rng(), rough=True).theta
        for points in candidates
    ]
    return candidates[int(np.argmin(Risk(model, data)(np.vstack(thetas)).value))]


def run(
    job: Job,
    *,
    gamma: float | None = None,
    sigma: float | None = None,
    project: bool | str | None = None,
    standardise: bool = True,
    solver: Any = None,
    solver_options: Mapping[str, Any] | None = None,
) -> Outcome:
    require_plain(job, "semiparametric")
    chosen = optional_solver(solver, solver_options)
    points = choose_points(job, gamma=gamma, sigma=sigma, project=project, standardise=standardise)
    return minimise(job, Semiparametric, points, chosen, solver_options)
