"""Where a search begins, and how much work it may do.

That depends on the problem's size and never on the clock, so results repeat.
"""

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
from pyomo_iop.search.smooth.convex import least_gap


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
            points = next(denoised_points(model, data, queries=128))
        else:
            x = np.zeros((len(model.variables), data.n))
            for rows in tasks:
                x[:, rows] = next(denoised_points(model, data.take(rows), queries=128)).x
            points = Points(data, x, [], {})
    except IOPError:
        return []
    return [least_gap(model, points, False, job.clock, job.rng(), rough=True, tasks=tasks).theta]


def sample_counts(evaluations: float, starts: int | None, given: int) -> tuple[int, int]:
    """The numbers of sampled starts, and of samples to pick them from."""
    extra = int(np.clip(evaluations / 12, 1, 8)) if starts is None else starts - given
    return extra, max(int(np.clip(evaluations / 2, 8, 128)), 4 * extra)
