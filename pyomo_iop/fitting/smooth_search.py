"""Minimise an objective whose fitted values move continuously: Gauss-Newton from several starts."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from pyomo_iop import _checks
from pyomo_iop.algebra import Array
from pyomo_iop.fitting.job import Job
from pyomo_iop.fitting.starts import given_start, sample_counts
from pyomo_iop.objectives.risk import Risk
from pyomo_iop.search import budget
from pyomo_iop.search.smooth.descent import AT_KINKS, Minima, descend
from pyomo_iop.search.smooth.local import finish, minimise_locally
from pyomo_iop.search.smooth.multistart import (
    OTHER_VALLEY,
    common_minimum,
    leave_plateaus,
    multistart,
    screen,
)

# The starts are tried on a subsample. It has enough rows and cells, and more if those are cheap.
_LEAST_ROWS, _MOST_ROWS, _CELLS_AN_UNKNOWN = 200, 2000, 20
_EVALUATIONS = 100  # that a unit of work should afford on it
_TRIAL_SAMPLES, _TRIAL_CELLS = 12, 100  # for the first three starts; the second is for each unknown
_TASK_STARTS, _TASK_EVALUATIONS = 3, 48  # for each of many small tasks
_PERSISTENT = 8  # evaluations that a unit of work affords, from which more starts may be added
# Minima that differ by less than this share tie, and the one nearest to the user's start wins.
_TIE, _ROUGH_TIE = 1e-10, 1e-5
_ROUNDINGS = 1e4  # ... as do exact fits, whose values differ by about this many roundings


def _polish(risk: Risk, job: Job, rough: Minima, first: Array) -> Minima:
    space, clock = job.model.space, job.clock
    clock.stage = "descending"
    at_kinks = _TIE if budget.passes(job.model, risk.sizes.sum()) > _PERSISTENT else AT_KINKS

    def precisely(points: Minima) -> Minima:
        theta, tasks = points.theta, points.tasks
        return descend(risk, space, theta, tasks, clock=clock, merge=_ROUGH_TIE, at_kinks=at_kinks)

    found = precisely(rough).nearest_best(first, space.width, _TIE, _ROUNDINGS * risk.rounding)
    job.keep(found)
    other = leave_plateaus(risk, space, found, clock)
    moved = other.value < found.value * (1 - _TIE)
    if moved.any():
        found = found.take(~moved).join(precisely(other.take(moved))).best()
    return finish(risk, space, found, clock)


def fit_tasks(
    job: Job, tasks: Sequence[Array], starts: int | None = None, start: Any = None
) -> Minima:
    """Fit many small subsets of the rows together."""
    model, rng = job.model, job.rng()
    starts = None if starts is None else _checks.count("starts", starts)
    risk = job.risk(tasks=tasks)
    first = given_start(model, start)
    given = [np.tile(first, (len(tasks), 1))]
    extra, samples = sample_counts(_TASK_EVALUATIONS, starts or _TASK_STARTS, len(given))
    rough = multistart(
        risk,
        model.space,
        given,
        starts=extra,
        samples=samples,
        rng=rng,
        clock=job.clock,
        persist=starts is None,
    )
    best = rough.nearest_best(first, model.space.width, _ROUGH_TIE, risk.of_errors(_ROUGH_TIE))
    return _polish(risk, job, best, first)


def _rows_for(job: Job, cells_an_unknown: int) -> int:
    return cells_an_unknown * job.model.space.size // job.data.y.shape[1]


def _trial_rows(job: Job) -> int:
    return max(_LEAST_ROWS, _rows_for(job, _TRIAL_CELLS))


def _subsample_rows(job: Job) -> int:
    solves = budget.solves(job.model)
    least = max(
        budget.within(solves / 4, _LEAST_ROWS / 2, _LEAST_ROWS), _rows_for(job, _CELLS_AN_UNKNOWN)
    )
    return budget.within(solves / _EVALUATIONS, least, _MOST_ROWS)


def _subsample(job: Job, size: int, rng: np.random.Generator) -> Risk:
    rows = rng.choice(np.flatnonzero(job.data.weights > 0), size, replace=False)
    return job.risk(job.data.take(np.sort(rows)))


def may_agree(job: Job) -> bool:
    """Whether a few starts may stand for all: with many rows, and a risk that is nearly convex.

    It is so where each solution is the projection of an affine function of theta on a fixed set.
    """
    model = job.model
    projects = model.convexity.strict and not (model.kkt_violation or model.unknown_rows.any())
    many = np.count_nonzero(job.data.weights) >= 2 * _trial_rows(job)
    return bool(projects and many and model.space.bounded)


def _agreed(job: Job, risk: Risk, first: Array) -> Minima | None:
    """Return the minimum, if a few starts on a few rows all lead to it."""
    space, clock, rng = job.model.space, job.clock, job.rng()
    clock.stage, some = "trying starts", _subsample(job, _trial_rows(job), rng)
    others, _ = screen(some, space.sample(_TRIAL_SAMPLES, rng), np.zeros(1, dtype=int), keep=2)
    rough = common_minimum(some, space, np.vstack([first, others]), clock)
    risk.tally += some.tally
    if rough is None:
        return None
    job.kept, clock.stage = rough, "descending"
    found = minimise_locally(risk, space, rough[None], clock=clock, at_kinks=AT_KINKS)
    return found if np.isfinite(found.value[0]) else None


def _leading(
    job: Job, risk: Risk, first: Array, starts: int | None, share: float, rng: np.random.Generator
) -> Minima:
    """Return the best few rough minima within a ``share`` of the best, and the user's favourite."""
    space, evaluations = job.model.space, budget.passes(job.model, risk.sizes[0])
    job.clock.stage, given = "trying starts", [first[None]]
    extra, samples = sample_counts(evaluations, starts, len(given))
    persist = starts is None and evaluations > _PERSISTENT
    rough = multistart(
        risk, space, given, starts=extra, samples=samples, rng=rng, clock=job.clock, persist=persist
    )
    job.keep(rough.best())
    order = np.argsort(rough.value, kind="stable")
    leading = rough.take(
        order[rough.value[order] <= rough.value.min() * (1 + share)][: 2 + persist]
    )
    nearest = rough.nearest_best(first, space.width, _ROUGH_TIE, risk.of_errors(_ROUGH_TIE))
    return leading if (leading.theta == nearest.theta).all(axis=1).any() else leading.join(nearest)


def search(job: Job, risk: Risk, first: Array, starts: int | None) -> Minima:
    """Return the best minimum found. The starts are tried on a subsample of large data."""
    if starts is None and may_agree(job) and (agreed := _agreed(job, risk, first)):
        job.details["starts_agreed"] = True
        return agreed
    rng, rows, size = job.rng(), risk.sizes[0], _subsample_rows(job)
    if rows > 1.5 * size:  # there, a minimum that is a little worse may be the better one
        some = _subsample(job, size, rng)
        found = _polish(risk, job, _leading(job, some, first, starts, size**-0.5, rng), first)
        risk.tally += some.tally
        if np.isfinite(found.value[0]) or job.clock.stopped:
            return found
    return _polish(risk, job, _leading(job, risk, first, starts, OTHER_VALLEY, rng), first)
