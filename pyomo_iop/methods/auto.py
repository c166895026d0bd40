"""The default: the best predictions, and then a proof by branch and bound where that is cheap."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import Any

from pyomo_iop.errors import NotApplicableError, SolverError
from pyomo_iop.forward.routes import route_of
from pyomo_iop.methods import auto_choices, branch_and_bound, least_squares
from pyomo_iop.methods.base import Job, Outcome
from pyomo_iop.methods.starts import given_start
from pyomo_iop.problem.model import Model
from pyomo_iop.search.cells import well_inside

_MOST_DIMENSIONS = 2
_MICROSECONDS = 3e6  # of modelled work; the clock plays no part, so results repeat
_NODES = 4000
_TIGHT_GAP = 1e-7
_EXACT = 1e-9  # of each column's spread: errors this small are those of the forward solves


def _proof(job: Job, local: Outcome, gap: float) -> Outcome | None:
    model, dimension = job.model, job.model.space.dimension
    if local.objective <= job.risk().of_errors(_EXACT):  # no objective is below zero
        return replace(local, status="global", lower_bound=0.0)
    solves = _MICROSECONDS / (route_of(model).effort + 1)
    if model.program.kind == "LP":  # each solve is followed by a test for ties
        solves /= 3
    small = dimension <= _MOST_DIMENSIONS and solves >= 10**dimension * job.data.n
    if job.clock.stopped or "level" in local.details or not (small and model.space.bounded):
        return None
    try:
        bounder = branch_and_bound.choose_bounder(job)
        proof = branch_and_bound.prove(job, bounder, local.theta, gap, _NODES, solves)
    except (NotApplicableError, SolverError):  # the second: no theta so far has a finite risk
        return None
    if model.jumps and proof.objective < local.objective:
        proof.theta, proof.objective = well_inside(
            job.risk(), model.space, proof.theta, proof.objective, job.clock
        )
    proved = proof.status == "global"
    details = {**local.details, **proof.details}
    if proved:
        details["picked"] = "branch_and_bound"
    if proved and model.jumps:
        details["off_ties"] = True
    status = "global" if proved else local.status
    return replace(proof, status=status, details=details, warnings=local.warnings)


def judges_predictions(model: Model) -> bool:
    """Whether solutions can be sets, so that the distance to them would reward ties."""
    return not model.curved


def run(job: Job, *, starts: int | None = None, start: Any = None) -> Outcome:
    model = job.model
    job.objective = job.objective.but(predictions=judges_predictions(model))
    if model.discrete:
        return auto_choices.run(job, starts, start)
    steady = model.convexity.strict or model.program.kind == "LP"
    easy = steady and not (model.kkt_violation or model.unknown_rows.any())
    if easy and starts is None and model.space.dimension == 1 and not job.objective.estimated:
        first = Outcome(given_start(model, start), math.inf, "local")  # branching beats more starts
        proof = _proof(job, first, _TIGHT_GAP)
        if proof is not None and (proof.status == "global" or job.clock.stopped):
            return proof
    local = least_squares.run(job, starts=starts, start=start)
    local.details["picked"] = "least_squares"
    return _proof(job, local, branch_and_bound.GAP) or local
