"""Minimise an objective for a problem whose solution can jump, or be a set."""

from __future__ import annotations

from functools import partial
from typing import Any

import numpy as np

from pyomo_iop.algebra import Array
from pyomo_iop.fitting import judge, smooth_search
from pyomo_iop.fitting.job import Job, Outcome
from pyomo_iop.fitting.starts import sample_counts
from pyomo_iop.forward.route import parameter_columns
from pyomo_iop.forward.solution import Solution
from pyomo_iop.objectives.choices.costs import costs_of
from pyomo_iop.objectives.choices.weak_prior import WeakPrior
from pyomo_iop.objectives.risk import Risk
from pyomo_iop.search import budget
from pyomo_iop.search.cells import lowest_cell, lowest_integer_cell
from pyomo_iop.search.smooth.descent import Minima
from pyomo_iop.search.smooth.local import minimise_locally
from pyomo_iop.search.smooth.multistart import multistart, screen
from pyomo_iop.search.ties import move_to_ties

_PATHS = 3  # where there is no convex start
_FEW_UNKNOWNS = 6  # below this, ties are sought far and near
_FAR_TIES, _NEAR_TIES = (0.5, 0.2, 0.05, 1e-2, 1e-3, 1e-5), (1e-2, 1e-3)  # in widths of Theta
_SCREENING = 4  # units of work, for comparing starts on a few rows


class _AnyOptimum(Risk):
    """It takes the solver's pick at a tie, which is quick, and good enough to compare starts."""

    def fitted(self, forward: Solution, *_: Any, **__: Any) -> Solution:
        return forward


def _sampled(job: Job, risk: Risk, given: list[Array], starts: int | None) -> Minima:
    """Return the best few of the given starts and of samples, best first."""
    extra, samples = sample_counts(budget.passes(job.model, job.data.n), starts, len(given))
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


def _convex_cell(job: Job, risk: Risk, first: Array, starts: int | None) -> Minima:
    """Samples are needed only where there is no convex start."""
    model, seeds = job.model, first[None]
    checked = parameter_columns(job.data.u[budget.a_few(risk.tasks[0])], first)
    if model.a3_violation or (starts or 1) > 1 or risk.route.solve(checked).status.any():
        rough = _AnyOptimum(model, job.data, risk.objective)
        rough.tally = risk.tally
        sampled = _sampled(job, rough, [seeds], starts)
        seeds = sampled.theta[np.isfinite(sampled.value)]
    if not len(seeds):
        return Minima.at(first, np.inf)
    job.kept = seeds[0]
    return lowest_cell(
        risk, model.space, seeds, job.clock, job.rng(), convex=starts != 1, keep=job.note
    )


def _integer_starts(job: Job, risk: Risk, first: Array, starts: int | None) -> Array:
    model, space, seeds = job.model, job.model.space, [first]
    if starts != 1 and not model.a3_violation:
        seeds.append(WeakPrior(space, *costs_of(model).stakes(job.data.u)).start())
    if starts != 1 and (model.a3_violation or starts):
        rows, kept = budget.a_few(risk.tasks[0]), starts or _PATHS - 1
        _, samples = sample_counts(budget.passes(model, len(rows), _SCREENING), kept, 0)
        some = _AnyOptimum(model, job.data, risk.objective, tasks=[rows])
        seeds += list(screen(some, space.sample(samples, job.rng()), np.zeros(1, int), kept)[0])
    return np.array(seeds)


def _integer_cell(job: Job, risk: Risk, first: Array, starts: int | None) -> Minima:
    if job.incumbent is None:
        seeds, to_beat = _integer_starts(job, risk, first, starts), None
    else:
        seeds, to_beat = job.incumbent[None], partial(judge.margin, job)
    job.kept, job.by_products = seeds[0], {}
    found, likeliest = lowest_integer_cell(
        risk, job.model.space, seeds, job.clock, job.rng(), keep=job.note, margin=to_beat
    )
    if likeliest:
        theta, noise = likeliest
        details = {"assumed": "in the cost of each solution, additive; and in the records"}
        job.by_products["pools"] = Outcome(
            theta, noise.misfit / job.data.n, "surrogate", None, details
        )
    return found


def _nearest_sets(job: Job, risk: Risk, first: Array, starts: int | None) -> Minima:
    """The distance to the optimal sets falls at each tie, so the search ends on ties."""
    model, data, space, clock = job.model, job.data, job.model.space, job.clock
    predicting = Risk(model, data, risk.objective.of_predictions())
    cell = _convex_cell(job, predicting, first, starts)
    risk.tally += predicting.tally
    if np.isinf(cell.value[0]):
        return cell
    given = [cell.theta, first[None]]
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
    if not job.model.jumps:
        return smooth_search.search(job, risk, first, starts)
    if job.model.discrete or (job.model.network and job.incumbent is not None):
        return _integer_cell(job, risk, first, starts)
    if risk.objective.predictions:
        return _convex_cell(job, risk, first, starts)
    return _nearest_sets(job, risk, first, starts)
