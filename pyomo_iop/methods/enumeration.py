"""Algorithm 1: the least Q_n(theta; epsilon) over a delta-net of Theta."""

from __future__ import annotations

import time
from contextlib import closing, nullcontext, suppress

import numpy as np
import pandas as pd

from pyomo_iop import _checks
from pyomo_iop._clock import Clock, OutOfTime, enforcing, time_left
from pyomo_iop._parallel import run_tasks
from pyomo_iop.algebra import Array
from pyomo_iop.data import Observations
from pyomo_iop.fitting.job import Job, Outcome, infinite_risks, nothing_found
from pyomo_iop.fitting.minimum import calibrate
from pyomo_iop.forward.routes import route_of
from pyomo_iop.forward.solution import STATUS_NAMES
from pyomo_iop.objectives.objective import Objective
from pyomo_iop.objectives.risk import Risk
from pyomo_iop.problem.model import Model, vanishing_cost
from pyomo_iop.search.grid import Grid

_TASK_MICROSECONDS = 300_000


def _risks(
    model: Model,
    data: Observations,
    objective: Objective,
    epsilon: float,
    points: Array,
    deadline: float,
) -> tuple[Array, Array]:
    """A worker cannot see the job's clock, so it is given the time of day at which to stop."""
    risk, seconds = Risk(model, data, objective, epsilon=epsilon), deadline - time.time()
    if seconds > 0:
        clock = enforcing(Clock(seconds)) if seconds < np.inf else nullcontext()
        with clock, suppress(OutOfTime):
            return risk(points).value, risk.tally
    return np.full(len(points), np.nan), risk.tally


def surface(job: Job, points: Array, epsilon: float) -> tuple[Array, Array]:
    """Return the objective at each point, NaN where time ran out, and the count by status."""
    effort = job.data.n * (route_of(job.model).effort + (20 if epsilon else 0))
    count = int(np.clip(len(points) * effort // _TASK_MICROSECONDS, 1, len(points)))
    # Each task is spread over all of Theta, so that an early stop leaves a coarser grid.
    shared, deadline = (job.model, job.data, job.objective, epsilon), time.time() + time_left()
    tasks = [(*shared, points[k::count], deadline) for k in range(count)]
    values, tally = np.full(len(points), np.nan), np.zeros(len(STATUS_NAMES), dtype=int)
    job.clock.stage = "enumerating"
    with closing(run_tasks(_risks, tasks, job.n_jobs, job.progress, "grid")) as results:
        for k, (some, counted) in enumerate(results):
            values[k::count], tally = some, tally + counted
            if (k + 1 < count or np.isnan(some).any()) and job.clock.expired():
                break
    return values, tally


def run(
    job: Job, *, delta: float | None = None, epsilon: float = 0.0, max_points: int = 1_000_000
) -> Outcome:
    space = job.model.space
    epsilon = _checks.non_negative("epsilon", epsilon)
    delta = None if delta is None else _checks.positive("delta", delta)
    space.require_bounded("enumeration")
    if delta is None:
        delta = float((space.upper - space.lower).max() or 1) / {2: 100, 3: 25}.get(
            space.dimension, 200
        )
    points = Grid(space, delta).points(_checks.count("max_points", max_points))
    calibrate(job)
    values, tally = surface(job, points, epsilon)
    if not np.isfinite(values).any():
        raise nothing_found(job, tally)
    best, done = int(np.nanargmin(values)), ~np.isnan(values)
    name = job.objective.column
    table = pd.DataFrame(
        np.column_stack([points, values])[done], columns=[*job.model.columns(name), name]
    )
    details = {"delta": delta, "epsilon": epsilon, "points": int(done.sum()), "surface": table}
    details["infinite"] = int(tally[1:].sum())
    notes = infinite_risks(tally) + (vanishing_cost(job.model) if job.model.discrete else [])
    return Outcome(points[best], values[best], "grid", None, details, notes)
