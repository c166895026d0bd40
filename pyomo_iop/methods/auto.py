"""The default: least squares, and then a proof by branch and bound where that is cheap."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import Any

from pyomo_iop.data.spread import spread
from pyomo_iop.errors import NotApplicableError, SolverError
from pyomo_iop.forward.convex import engine_of
from pyomo_iop.methods import branch_and_bound, least_squares
from pyomo_iop.methods.base import Job, Outcome

_MOST_DIMENSIONS = 2
_MICROSECONDS = 3e6  # of modelled work; the clock plays no part, so results repeat
_NODES = 4000
_TIGHT_GAP = 1e-7


def _proof(job: Job, local: Outcome, gap: float) -> Outcome | None:
    model, dimension = job.model, job.model.space.dimension
    if local.objective <= (1e-9 * spread(job.data)) ** 2:  # no risk is below zero
        return replace(local, status="global", lower_bound=0.0)
    solves = _MICROSECONDS / (engine_of(model).effort + 1)
    if model.program.kind == "LP":  # each solve is followed by a test for ties
        solves /= 3
    small = dimension <= _MOST_DIMENSIONS and solves >= 10**dimension * job.data.n
    if job.clock.stopped or not (small and model.space.bounded):
        return None
    try:
        bounder = branch_and_bound.choose_bounder(job)
        proof = branch_and_bound.prove(job, bounder, local.theta, gap, _NODES, solves)
    except (NotApplicableError, SolverError):  # the second: no theta so far has a finite risk
        return None
    proved = proof.status == "global"
    details = {
        **local.details,
        **proof.details,
        **({"picked": "branch_and_bound"} if proved else {}),
    }
    status = "global" if proved else local.status
    return replace(proof, status=status, details=details, warnings=local.warnings)


def _local(job: Job, starts: int | None, start: Any) -> Outcome:
    local = least_squares.run(job, starts=starts, start=start)
    local.details["picked"] = "least_squares"
    return local


def run(job: Job, *, starts: int | None = None, start: Any = None) -> Outcome:
    model = job.model
    plain = model.convexity.strict and not (model.kkt_violation or model.unknown_rows.any())
    if plain and starts is None and model.space.dimension == 1:  # branching beats more starts
        first = Outcome(least_squares.given_start(model, start), math.inf, "local")
        proof = _proof(job, first, _TIGHT_GAP)
        if proof is not None and (proof.status == "global" or job.clock.stopped):
            return proof
    local = _local(job, starts, start)
    return _proof(job, local, branch_and_bound.GAP) or local
