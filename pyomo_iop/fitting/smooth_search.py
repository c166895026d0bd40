"""Minimise an objective whose fitted values move continuously: Gauss-Newton from several starts."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from pyomo_iop import _checks
from pyomo_iop.algebra import Array
from pyomo_iop.fitting.job import Job
from pyomo_iop.fitting.starts import given_start, sample_counts, semiparametric_start
from pyomo_iop.objectives.risk import Risk
from pyomo_iop.search import budget
from pyomo_iop.search.smooth.descent import Minima, descend
from pyomo_iop.search.smooth.local import finish, minimise_locally
from pyomo_iop.search.smooth.multistart import (
    common_minimum,
    leave_plateaus,
    multistart,
    restart_nearby,
    screen,
)

_SCOUTING = 100  # evaluations that a phase should afford on the rows that the starts are tried on
_SCOUTED_ROWS, _MOST_SCOUTED, _SCOUTED_CELLS = 200, 2000, 20  # their number; and cells an unknown
_FEW_EVALUATIONS = 4  # if a phase affords fewer on that many rows, it takes half as many
_TRIAL_ROWS, _TRIAL_CELLS = 200, 100  # for the first few starts: least rows; cells an unknown
_TRIAL_SAMPLES = 12  # of Theta, from which two of those starts are picked
_AT_KINKS, _AT_KINKS_FINELY = 3e-7, 1e-10  # the tolerance of a descent that keeps meeting kinks
# Minima that differ by less than this share tie, and the one nearest to the user's start wins.
_TIE, _ROUGH_TIE = 1e-10, 1e-5
_ROUNDINGS = 1e4  # ... as do exact fits, whose values differ by about this many roundings


def _polish(
    risk: Risk, job: Job, rough: Minima, first: Array, restarts: int, rng: np.random.Generator
) -> Minima:
    space, clock = job.model.space, job.clock
    at_kinks = _AT_KINKS_FINELY if restarts > 1 else _AT_KINKS

    def precisely(points: Minima) -> Minima:
        return descend(
            risk, space, points.theta, points.tasks, clock=clock, merge=1e-5, at_kinks=at_kinks
        )

    found = precisely(rough).nearest_best(first, space.width, _TIE, _ROUNDINGS * risk.rounding)
    job.keep(found)
    other = leave_plateaus(risk, space, found, clock, 1e-8)
    other = restart_nearby(risk, space, other, restarts, rng, clock)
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
    if model.space.size > 2 and starts != 1:
        given += semiparametric_start(job, job.data, tasks)
    extra, samples = (2, 24) if starts is None else sample_counts(48, starts, len(given))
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
    return _polish(risk, job, best, first, 1, rng)


def _trial_rows(job: Job) -> int:
    return max(_TRIAL_ROWS, _TRIAL_CELLS * job.model.space.size // job.data.y.shape[1])


def may_agree(job: Job) -> bool:
    """Whether a few starts may stand for all: with many rows, and a risk that is nearly convex.

    It is so where each solution is the projection of an affine function of theta on a fixed set.
    """
    model = job.model
    projects = model.convexity.strict and not (model.kkt_violation or model.unknown_rows.any())
    many = np.count_nonzero(job.data.weights) >= 2 * _trial_rows(job)
    return bool(projects and many and model.space.bounded)


def _agreed(job: Job, risk: Risk, first: Array, usable: Array) -> Minima | None:
    """Return the minimum, if a few starts on a few rows all lead to it."""
    space, clock, rng, size = job.model.space, job.clock, job.rng(), _trial_rows(job)
    clock.stage = "trying starts"
    scout = job.risk(job.data.take(np.sort(rng.choice(usable, size, replace=False))))
    others, _ = screen(scout, space.sample(_TRIAL_SAMPLES, rng), np.zeros(1, dtype=int), keep=2)
    rough = common_minimum(scout, space, np.vstack([first, others]), clock)
    risk.tally += scout.tally
    if rough is None:
        return None
    job.kept, clock.stage = rough, "descending"
    found = minimise_locally(risk, space, rough[None], clock=clock, at_kinks=_AT_KINKS)
    return found if np.isfinite(found.value[0]) else None


def search(job: Job, risk: Risk, first: Array, starts: int | None) -> Minima:
    """Return the best minimum found. The starts are tried on a subsample of large data."""
    model, data, rng = job.model, job.data, job.rng()
    space, usable = model.space, np.flatnonzero(data.weights > 0)
    if starts is None and may_agree(job) and (agreed := _agreed(job, risk, first, usable)):
        job.details["starts_agreed"] = True
        return agreed
    dear = budget.passes(model, _SCOUTED_ROWS) < _FEW_EVALUATIONS
    least = _SCOUTED_ROWS // 2 if dear else _SCOUTED_ROWS
    least = max(least, _SCOUTED_CELLS * space.size // data.y.shape[1])
    rows = int(
        np.clip(budget.passes(model, 1e6) * 1e6 / _SCOUTING, least, max(least, _MOST_SCOUTED))
    )
    restarts = 0 if starts == 1 else int(min(budget.passes(model, len(usable)) / 8, 6))
    for size in [rows, len(usable)] if len(usable) > 1.5 * rows else [len(usable)]:
        job.clock.stage = "trying starts"
        whole, evaluations = size == len(usable), budget.passes(model, size)
        some = data if whole else data.take(np.sort(rng.choice(usable, size, replace=False)))
        given = [first[None]]
        if starts != 1:
            given += semiparametric_start(job, some.take(slice(None, None, 1 + size // 3000)))
        extra, samples = sample_counts(evaluations, starts, len(given))
        scout = risk if whole else job.risk(some)
        persist = starts is None and evaluations > 6
        rough = multistart(
            scout,
            space,
            given,
            starts=extra,
            samples=samples,
            rng=rng,
            clock=job.clock,
            persist=persist,
        )
        job.keep(rough.best())
        job.clock.stage = "descending"
        order = np.argsort(rough.value, kind="stable")
        # On a subsample, a minimum that is a little worse may be the better one.
        close = rough.value[order] <= rough.value.min() * (1 + (1e-3 if whole else size**-0.5))
        leading = rough.take(order[close][: 2 + (restarts > 0)])
        nearest = rough.nearest_best(first, space.width, _ROUGH_TIE, scout.of_errors(_ROUGH_TIE))
        if not (leading.theta == nearest.theta).all(axis=1).any():
            leading = leading.join(nearest)
        found = _polish(risk, job, leading, first, restarts, rng)
        if not whole:
            risk.tally += scout.tally
        if np.isfinite(found.value[0]) or job.clock.stopped:
            break
    return found
