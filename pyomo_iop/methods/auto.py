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
_FOR_CHOICES = {"logit": logit.propose, "fenchel_young": fenchel_young.propose}


def judges_predictions(model: Model) -> bool:
    """Whether solutions can be sets, so that the distance to them would reward ties."""
    return not model.curved


def _propose(job: Job, starts: int | None, start: Any) -> Proposals:
    """``starts`` is an option of the search, and so asks for that alone."""
    proposals: Proposals = {}
    for name, propose in _FOR_CHOICES.items():
        if starts is None and not job.clock.stopped and not job.model.curved:
            with suppress(DataError, NotApplicableError, SolverError):
                if outcome := propose(job, start):
                    proposals[name] = outcome
    job.incumbent = next((outcome.theta for outcome in proposals.values()), None)
    if not proposals and starts is None and (proof := branch_and_bound.propose(job, start)):
        proposals["branch_and_bound"] = proof
    elif not (proposals and job.clock.stopped):
        proposals |= least_squares.propose(job, starts, start)
    return proposals | {"start": Outcome(given_start(job.model, start), math.nan, "local")}


def _pick(job: Job, starts: int | None, start: Any) -> Outcome:
    asked, proposals = job.objective, _propose(job, starts, start)

    def again(data: Observations) -> Proposals:
        fresh = replace(job, data=data, objective=asked, pilot=None, details={}, by_products={})
        return _propose(fresh, starts, start)

    scores = dict.fromkeys(proposals, math.nan)
    picked = next(iter(proposals))
    if not job.clock.stopped:
        scores = judge(job, proposals, again)
        picked = min(scores, key=scores.__getitem__)
    outcome, exact = proposals[picked], job.risk().exact
    if scores.get("least_squares", math.inf) <= exact and not job.objective.penalties:
        picked, outcome = "least_squares", proposals["least_squares"]
        outcome = replace(outcome, status="global", lower_bound=0.0)  # no objective is below zero
    elif picked == "least_squares" and (proof := branch_and_bound.improve(job, outcome)):
        picked = "branch_and_bound" if proof.status == "global" else picked
        outcome = proposals[picked] = proof
        scores[picked] = proof.objective
    names = job.model.unknowns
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
