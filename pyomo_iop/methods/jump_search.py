"""Minimise an objective for a problem whose solution can be a set, such as an LP."""

from __future__ import annotations

from functools import partial

import numpy as np

from pyomo_iop.algebra import Array
from pyomo_iop.forward.route import parameter_columns
from pyomo_iop.methods import smooth_search
from pyomo_iop.methods.base import Job
from pyomo_iop.methods.starts import affordable, sample_counts, semiparametric_start
from pyomo_iop.objectives.risk import Risk
from pyomo_iop.objectives.scores import Scores
from pyomo_iop.search.cells import lowest_cell, well_inside
from pyomo_iop.search.descent import Minima, descend
from pyomo_iop.search.local import minimise_locally
from pyomo_iop.search.multistart import leave_plateaus, multistart
from pyomo_iop.search.tempering import may_overfit, tempered
from pyomo_iop.search.ties import move_to_ties

_PATHS = 3  # where there is no convex start
_FEW_UNKNOWNS = 6  # below this, Theta is also sampled, and ties are sought far and near
_FAR_TIES, _NEAR_TIES = (0.5, 0.2, 0.05, 1e-2, 1e-3, 1e-5), (1e-2, 1e-3)  # in widths of Theta
_CHECKED_ROWS = 16  # that must have solutions at the start, or else Theta is sampled
_MOST_DENOISED = 2000  # rows
_EXACT = 1e-7  # of each column's spread: errors this small are those of the forward solves


def _sampled(job: Job, risk: Risk, given: list[Array], starts: int | None) -> Minima:
    """Return the best few of the given starts and of samples, best first."""
    extra, samples = sample_counts(affordable(job.model, job.data.n), starts, len(given))
    found = multistart(
        risk,
        job.model.space,
        given,
        starts=min(extra, starts or _PATHS),
        samples=samples,
        rng=job.rng(),
        clock=job.clock,
        persist=False,
    )
    return found.take(np.argsort(found.value, kind="stable")[: starts or _PATHS])


def _best_predictions(job: Job, risk: Risk, first: Array, starts: int | None) -> Minima:
    model, space, clock = job.model, job.model.space, job.clock
    small = space.size < _FEW_UNKNOWNS and affordable(model, job.data.n) > 8 * space.size
    rows = risk.tasks[0][:: 1 + len(risk.tasks[0]) // _CHECKED_ROWS]
    solvable = not risk.route.solve(parameter_columns(job.data.u[rows], first)).status.any()
    seeds, found, keep = first[None], None, partial(setattr, job, "kept")
    if solvable and not (small or model.a3_violation or (starts or 1) > 1):
        job.kept = first
        found = lowest_cell(risk, space, seeds, clock, convex=starts != 1, keep=keep)
    if found is None or np.isinf(found.value[0]):
        sampled = _sampled(job, risk, [seeds], starts)
        if np.isinf(sampled.value[0]):
            return sampled.best()
        seeds = sampled.theta[np.isfinite(sampled.value)]
        job.kept = seeds[0]
        found = lowest_cell(risk, space, seeds, clock, convex=starts != 1, keep=keep)
    if small:
        found = leave_plateaus(risk, space, found, clock, 1e-9)
    job.keep(found)
    misses_some = found.value[0] > risk.of_errors(_EXACT)
    if starts is None and job.objective.predictions and misses_some and may_overfit(risk):
        estimate = tempered(risk, seeds[0], clock)
        if estimate is not None:
            job.kept, job.details["level"] = estimate
            there = descend(risk, space, job.kept[None], iterations=0)
            return there._replace(converged=np.ones(1, dtype=bool))
    found.theta[0], found.value[0] = well_inside(risk, space, found.theta[0], found.value[0], clock)
    return found


def _nearest_sets(job: Job, risk: Risk, first: Array, starts: int | None) -> Minima:
    """The distance to the optimal sets falls at each tie, so the search ends on ties."""
    model, data, space, clock = job.model, job.data, job.model.space, job.clock
    predicting = Risk(model, data, risk.objective.but(predictions=True))
    cell = _best_predictions(job, predicting, first, starts)
    risk.tally += predicting.tally
    if np.isinf(cell.value[0]):
        return cell
    given = [cell.theta, first[None]]
    if starts != 1:
        given += semiparametric_start(
            job, data.take(slice(None, None, 1 + data.n // _MOST_DENOISED))
        )
    seeds, few = _sampled(job, risk, given, starts), space.size < _FEW_UNKNOWNS
    job.keep(seeds)
    clock.stage = "looking for ties"
    ends = [seeds.theta[0]]
    for theta in np.unique(np.vstack([seeds.theta[0], cell.theta[0]]), axis=0):
        if not clock.expired():
            ends.append(move_to_ties(risk, theta, _FAR_TIES if few else _NEAR_TIES)[0])
    return minimise_locally(risk, space, np.array(ends), clock=clock)


def search(job: Job, risk: Risk, first: Array, starts: int | None) -> Minima:
    """Return the best minimum found."""
    if job.model.jumps:
        return (_best_predictions if risk.objective.predictions else _nearest_sets)(
            job, risk, first, starts
        )
    found = smooth_search.search(job, risk, first, starts)
    judged = risk.objective.predictions and np.isfinite(found.value[0])
    if not judged or Scores(job.model, job.data, found.theta[0]).unique:
        return found
    # The centre of a tie that lasts has slopes of its own, which only the barrier shows.
    return lowest_cell(risk, job.model.space, found.theta, job.clock, convex=False)
