"""Algorithm 1: the least Q_n(theta; epsilon) over a delta-net of Theta."""

from __future__ import annotations

from contextlib import closing

import numpy as np
import pandas as pd

from pyomo_iop import _checks
from pyomo_iop._parallel import run_tasks
from pyomo_iop.algebra import Array
from pyomo_iop.data import Observations
from pyomo_iop.forward.compiled import STATUS_NAMES
from pyomo_iop.forward.convex import engine_of
from pyomo_iop.methods.base import Job, Outcome, infinite_risks, nothing_found
from pyomo_iop.objectives.risk import Risk
from pyomo_iop.problem.model import Model
from pyomo_iop.search.grid import Net

_TASK_MICROSECONDS = 300_000


def _risks(model: Model, data: Observations, epsilon: float, points: Array) -> tuple[Array, Array]:
    risk = Risk(model, data, epsilon)
    return risk(points).value, risk.tally


def surface(job: Job, points: Array, epsilon: float) -> tuple[Array, Array]:
    """Return the risk at each point, NaN where time ran out, and the count by status."""
    effort = job.data.n * (engine_of(job.model).effort + (20 if epsilon else 0))
    count = int(np.clip(len(points) * effort // _TASK_MICROSECONDS, 1, len(points)))
    # Each task is spread over all of Theta, so that an early stop leaves a coarser grid.
    tasks = [(job.model, job.data, epsilon, points[k::count]) for k in range(count)]
    values, tally = np.full(len(points), np.nan), np.zeros(len(STATUS_NAMES), dtype=int)
    with closing(run_tasks(_risks, tasks, job.n_jobs, job.progress, "grid")) as results:
        for k, (some, counted) in enumerate(results):
            values[k::count], tally = some, tally + counted
            if k + 1 < count and job.clock.expired():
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
    points = Net(space, delta).points(_checks.count("max_points", max_points))
    values, tally = surface(job, points, epsilon)
    if not np.isfinite(values).any():
        raise nothing_found(job, tally)
    best, done = int(np.nanargmin(values)), ~np.isnan(values)
    table = pd.DataFrame(
        np.column_stack([points, values])[done], columns=[*job.model.columns("risk"), "risk"]
    )
    details = {"delta": delta, "epsilon": epsilon, "points": int(done.sum()), "surface": table}
    details["infinite"] = int(tally[1:].sum())
    return Outcome(points[best], values[best], "grid", None, details, infinite_risks(tally))
