"""The default for discrete choices.

Where the choices themselves are seen, any noise is in the costs, and a convex estimator that says
so predicts new rows best. The least prediction risk then only replaces it if it is lower by more
than chance. Anywhere else that risk is minimised directly.
"""

from __future__ import annotations

from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np

from pyomo_iop.algebra import Array
from pyomo_iop.errors import DataError, NotApplicableError
from pyomo_iop.methods import fenchel_young, least_squares, logit
from pyomo_iop.methods.base import Job, Outcome
from pyomo_iop.methods.choice_setup import not_affine
from pyomo_iop.objectives.choices.costs import costs_of
from pyomo_iop.objectives.scores import Scores
from pyomo_iop.search.staircase import evaluations, lowest_step

_ROWS_AN_UNKNOWN = 10  # with fewer, the least risk would learn the rows by heart
_MOST_MICROSECONDS, _LEAST_EVALUATIONS = 3e6, 20  # a search that this cannot buy is not tried
_NEARLY_ALL = 0.9  # neither holds once this share of the rows is reproduced
_MOST = 0.6  # with fewer reproduced, the misses are noise in the costs, which no theta mends
_MICROSECONDS = 3e5  # of modelled work, for lines whose result is seldom kept
_EXACT = 1e-9  # of each column's spread: errors this small are those of the forward solves


def _choices_are_seen(job: Job) -> bool:
    """Whether the data holds every decision with an unknown cost, and only whole numbers."""
    model, y = job.model, job.data.y
    if not_affine(model) or model.observed is None:
        return False
    if not model.whole.any():  # the user's solver returns vertices, and so may the data
        return bool(np.isin(np.flatnonzero(costs_of(model).costly), model.observed).all())
    return bool(model.whole[model.observed].all() and not (np.abs(y - np.round(y)) > 0).any())


def _logit(job: Job, start: Any) -> Outcome | None:
    """Return the logit's estimate if one of several options is picked, and nothing restricts it."""
    model, space, costs = job.model, job.model.space, costs_of(job.model)
    one_each = costs.route.binary.all() and (job.data.y.sum(axis=1) == 1).all()
    if not (one_each and model.whole.all() and len(model.observed) == len(model.decisions)):
        return None
    # Known costs, or an equality, would fix the size of the noise without the user meaning to.
    if costs.stakes(job.data.u)[1] or space.dimension < space.size:
        return None
    if job.data.n < _ROWS_AN_UNKNOWN * space.size or not (space.lower < 0).all():
        return None
    with suppress(NotApplicableError, DataError):
        found = logit.run(job, start=start)
        if not (found.warnings or space.at_bound(found.theta, np.abs(found.theta))):
            return found
    return None


def _clearly_better(gains: Array, before: Array, weights: Array, dimension: int) -> bool:
    """Whether the rows' gains halve the loss, or exceed what a search finds by chance."""
    total = weights @ gains
    chance = (2 + np.sqrt(dimension)) * np.linalg.norm(weights * gains)
    return bool(total > 0 and (total >= weights @ before / 2 or total > chance))


def _improved(job: Job, convex: Outcome) -> Outcome:
    model, risk, space = job.model, job.risk(), job.model.space
    used = job.data.weights > 0
    weights = job.data.weights[used]

    def losses(theta: Array) -> Array:
        return Scores(model, job.data, theta).losses(job.objective)[used]

    before = losses(convex.theta)
    missed = before > risk.of_errors(_EXACT)
    if not missed.any():
        details = {**convex.details, "picked": "least_squares"}  # nothing is left to improve
        return Outcome(convex.theta, weights @ before / weights.sum(), "local", None, details)
    few = len(before) < _ROWS_AN_UNKNOWN * space.dimension
    slow = evaluations(risk, _MOST_MICROSECONDS) < _LEAST_EVALUATIONS
    if not np.isfinite(before).all() or 1 - missed.mean() < (_NEARLY_ALL if few or slow else _MOST):
        return convex
    found = lowest_step(
        risk, space, convex.theta[None], job.clock, microseconds=_MICROSECONDS, thorough=False
    )
    if _clearly_better(before - losses(found.theta[0]), before, weights, space.dimension):
        job.kept = found.theta[0]
        found = lowest_step(risk, space, found.theta, job.clock, microseconds=_MICROSECONDS)
        return Outcome(found.theta[0], found.value[0], "local", None, {"picked": "least_squares"})
    return convex


def run(job: Job, starts: int | None, start: Any) -> Outcome:
    objective = job.objective
    if objective.plain and not objective.estimated and starts is None and _choices_are_seen(job):
        if found := _logit(job, start):
            found.details["picked"] = "logit"
            return found
        found = fenchel_young.minimise(job, start, penalised=False)
        found.details["picked"] = "fenchel_young"
        found = found if job.clock.stopped else _improved(job, found)
    else:
        found = least_squares.run(job, starts=starts, start=start)
        found.details["picked"] = "least_squares"
    if found.status == "local" and found.objective <= job.risk().of_errors(_EXACT):
        return replace(found, status="global", lower_bound=0.0)  # no objective is below zero
    return found
