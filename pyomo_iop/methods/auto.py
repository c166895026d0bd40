"""The default: least squares, and then a proof by branch and bound where that is cheap."""

from __future__ import annotations

from typing import Any

from pyomo_iop.batch.forward import engine_of
from pyomo_iop.errors import NotApplicableError
from pyomo_iop.formulations.scaling import spread
from pyomo_iop.methods import branch_and_bound, least_squares
from pyomo_iop.methods.base import Job, Outcome

_MOST_DIMENSIONS = 2
_MICROSECONDS = 3e6  # of modelled work; the clock plays no part, so results repeat
_NODES = 4000


def _proof(job: Job, local: Outcome) -> Outcome | None:
    model, space = job.model, job.model.space
    dimension = space.tangent(space.centre).shape[1]
    solves = _MICROSECONDS / (engine_of(model).effort + 1)
    if model.program.kind == "LP":  # each solve is followed by a test for ties
        solves /= 3
    if not space.bounded or dimension > _MOST_DIMENSIONS or solves < 10**dimension * job.data.n:
        return None
    try:
        bounder = branch_and_bound.choose_bounder(job)
        return branch_and_bound.prove(
            job, bounder, local.theta, branch_and_bound.GAP, _NODES, solves
        )
    except NotApplicableError:
        return None


def run(job: Job, *, starts: int | None = None, start: Any = None) -> Outcome:
    local = least_squares.run(job, starts=starts, start=start)
    local.details["picked"] = "least_squares"
    if local.objective <= (1e-9 * spread(job.data)) ** 2:  # no risk is below zero
        local.status, local.lower_bound = "global", 0.0
        return local
    proof = None if job.clock.stopped else _proof(job, local)
    if proof is None:
        return local
    local.theta, local.objective = proof.theta, proof.objective
    local.lower_bound = proof.lower_bound
    local.details.update(proof.details)
    if proof.status == "global":
        local.status, local.details["picked"] = "global", "branch_and_bound"
    return local
