"""The default: every estimator that applies proposes a theta, one score picks, and a proof follows
where that is cheap. docs/default.md has the procedure."""

from __future__ import annotations

import math
from contextlib import suppress
from dataclasses import replace
from typing import Any

from pyomo_iop.data import Observations
from pyomo_iop.errors import DataError, NotApplicableError, SolverError
from pyomo_iop.fitting.job import Job, Outcome
from pyomo_iop.fitting.judge import Proposals, judge
from pyomo_iop.fitting.starts import given_start
from pyomo_iop.methods import branch_and_bound, fenchel_young, least_squares, logit
from pyomo_iop.problem.model import Model

#: The estimators for exact choices, the more efficient first.
_FOR_CHOICES = {"logit": logit, "fenchel_young": fenchel_young}


def judges_predictions(model: Model) -> bool:
    """Whether solutions can be sets, so that the distance to them would reward ties."""
    return not model.curved


def _propose(job: Job, starts: int | None, start: Any) -> Proposals:
    """``starts`` is an option of the search, and so asks for that alone."""
    proposals: Proposals = {}
    for name, estimator in _FOR_CHOICES.items():
        if starts is None and not job.clock.stopped and not job.model.curved:
            with suppress(DataError, NotApplicableError, SolverError):
                if outcome := estimator.propose(job, start):
                    proposals[name] = outcome
    job.incumbent = next((outcome.theta for outcome in proposals.values()), None)
    branched = None if proposals or starts else branch_and_bound.propose(job, start)
    proved = branched is not None and branched.status == "global"
    if not proved and not (job.clock.stopped and (proposals or branched)):
        proposals |= least_squares.propose(job, starts, start)
    if branched:
        proposals["branch_and_bound"] = branched
    return proposals | {"start": Outcome(given_start(job.model, start), math.nan, "local")}


def _prove(job: Job, proposals: Proposals, scores: dict[str, float], picked: str) -> str:
    """Give the minimum of the objective a bound, if that is cheap. Return the final pick."""
    searched = proposals.get("least_squares")
    if searched is None or job.clock.stopped:
        return picked
    exact = math.isfinite(scores["least_squares"]) and not job.objective.penalties
    if exact and searched.scores and searched.scores.value(job.objective) <= job.risk().exact:
        searched.status, searched.lower_bound = "global", 0.0  # no objective is below zero
        return "least_squares"
    if "branch_and_bound" in proposals:  # which has had its budget, and left a bound
        proposals[picked].lower_bound = proposals["branch_and_bound"].lower_bound
        proposals["branch_and_bound"].status = "local"
    elif picked == "least_squares" and (proof := branch_and_bound.improve(job, searched)):
        picked = "branch_and_bound" if proof.status == "global" else picked
        proposals[picked], scores[picked] = proof, proof.objective
    return picked


def _pick(job: Job, starts: int | None, start: Any) -> Outcome:
    asked, proposals = job.objective, _propose(job, starts, start)

    def again(data: Observations) -> Proposals:
        fresh = replace(job, data=data, objective=asked, pilot=None, details={}, by_products={})
        return _propose(fresh, starts, start)

    scores = dict.fromkeys(proposals, math.nan)
    picked = next(iter(proposals))
    if not job.clock.stopped:
        scores = judge(job, proposals, again)
        picked = _prove(job, proposals, scores, min(scores, key=scores.__getitem__))
    outcome, names = proposals[picked], job.model.unknowns
    outcome.details["picked"] = picked
    outcome.details["candidates"] = {
        name: {"theta": dict(zip(names, found.theta.tolist(), strict=True)), "score": scores[name]}
        for name, found in proposals.items()
    }
    return outcome


def run(job: Job, *, starts: int | None = None, start: Any = None) -> Outcome:
    if judges_predictions(job.model):
        job.objective = job.objective.of_predictions()
    data = job.data
    job.data = data if data.weights.all() else data.take(data.weights > 0)
    try:
        return _pick(job, starts, start)
    finally:
        job.data = data
