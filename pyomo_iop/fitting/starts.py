"""Where a search begins."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from pyomo_iop.algebra import Array
from pyomo_iop.data import Observations
from pyomo_iop.errors import IOPError, OptionError
from pyomo_iop.fitting.job import Job
from pyomo_iop.forward.arguments import theta_vector
from pyomo_iop.objectives.points import Points, denoised_points
from pyomo_iop.problem.model import Model
from pyomo_iop.search import budget
from pyomo_iop.search.smooth.convex import least_gap

_MOST_DENOISED, _QUERIES = 3000, 128  # rows: that a rough start reads, and that it is fitted to
_STARTS, _SAMPLES = (1, 8), (8, 128)  # if evaluations are expensive, and if they are cheap
_EVALUATIONS_A_START, _SAMPLES_A_START = 12, 4


def given_start(model: Model, start: Any) -> Array:
    """Return the start that the user asked for, or else the unknowns' own values."""
    if start is None:
        return model.space.start
    theta = theta_vector(model, start, "start")
    if not model.space.contains(theta[None], 1e-6)[0]:
        raise OptionError(f"start must lie in Theta, got {theta.tolist()}")
    return model.space.restore(theta[None])[0]


def semiparametric_start(
    job: Job, data: Observations, tasks: Sequence[Array] | None = None
) -> list[Array]:
    """Return a rough semiparametric estimate of each task, or nothing where there is none."""
    model = job.model
    if job.clock.expired() or model.program.cones:  # with cones it costs more than it saves
        return []
    try:
        if tasks is None:
            some = data.take(slice(None, None, 1 + data.n // _MOST_DENOISED))
            points = next(denoised_points(model, some, queries=_QUERIES))
        else:
            x = np.zeros((len(model.variables), data.n))
            for rows in tasks:
                x[:, rows] = next(denoised_points(model, data.take(rows), queries=_QUERIES)).x
            points = Points(data, x, [], {})
    except IOPError:
        return []
    return [least_gap(model, points, False, job.clock, job.rng(), rough=True, tasks=tasks).theta]


def sample_counts(evaluations: float, starts: int | None, given: int) -> tuple[int, int]:
    """The numbers of sampled starts, and of samples to pick them from."""
    affordable = budget.within(evaluations / _EVALUATIONS_A_START, *_STARTS)
    extra = affordable if starts is None else starts - given
    return extra, max(budget.within(evaluations / 2, *_SAMPLES), _SAMPLES_A_START * extra)
