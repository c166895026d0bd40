"""Minimise the objective in theta alone, through the forward solves and their sensitivities."""

from __future__ import annotations

from typing import Any

import numpy as np

from pyomo_iop.algebra import Array
from pyomo_iop.fitting import jump_search, smooth_search
from pyomo_iop.fitting.calibration import first_guess, settle
from pyomo_iop.fitting.job import Job, Outcome, infinite_risks, nothing_found
from pyomo_iop.fitting.starts import given_start
from pyomo_iop.search.smooth.descent import AT_KINKS, PRECISELY, ROUGHLY
from pyomo_iop.search.smooth.local import minimise_locally

_PRELIMINARY = 0.4  # the share of the time that a fit may take when it only prepares another
_FEW_STARTS = 3  # for a search whose objective is still a guess


def _minimise(job: Job, first: Array, starts: int | None) -> Outcome:
    risk = job.risk()
    found = jump_search.search(job, risk, first, starts)
    if not np.isfinite(found.value[0]):
        raise nothing_found(job, risk.tally)
    job.keep(found)
    details = {"evaluations": int(risk.tally.sum()), "infinite": int(risk.tally[1:].sum())}
    value = np.nan if job.model.discrete else found.value[0]  # the pools may have missed a tie
    outcome = Outcome(found.theta[0], value, "local", None, details | job.details)
    outcome.warnings = infinite_risks(risk.tally)
    if not found.converged[0] and not job.clock.stopped:
        outcome.status = "limit"
        outcome.warnings.append("The descent was still improving when it ran out of iterations.")
    return outcome


def _minimise_and_settle(job: Job, first: Array, starts: int | None) -> Outcome:
    """Search once with the open parts of the objective guessed, and again once they are near."""

    def refit(theta: Array, tolerance: float) -> Array:
        job.clock.stage = "estimating the noise"
        risk, space = job.risk(), job.model.space
        return minimise_locally(
            risk, space, theta[None], clock=job.clock, tolerance=tolerance, at_kinks=AT_KINKS
        ).theta[0]

    job.objective = first_guess(job)
    quick = job.model.jumps or smooth_search.may_agree(job)  # as the default search is
    few = starts if quick else min(starts or _FEW_STARTS, _FEW_STARTS)
    outcome = _minimise(job, first, few)
    outcome.theta, _ = settle(job, outcome.theta, lambda near: refit(near, ROUGHLY), loosely=True)
    if "starts_agreed" in outcome.details:  # there is one valley, which the refits have followed
        outcome.theta = refit(outcome.theta, PRECISELY)
    else:
        outcome = _minimise(job, outcome.theta, starts)
    job.pilot, settled = settle(
        job, outcome.theta, lambda near: refit(near, PRECISELY), loosely=False
    )
    outcome.theta, outcome.objective = job.pilot, job.risk()(job.pilot[None]).value[0]
    if not settled:
        outcome.warnings.append(
            f"The estimate of the {' and '.join(job.objective.estimated)} did not settle. The fit "
            "is a minimum for the last one; give the values to be sure of them."
        )
    return outcome


def minimise(job: Job, start: Any = None, starts: int | None = None) -> Outcome:
    first = given_start(job.model, start)
    if job.objective.estimated and job.pilot is None:
        return _minimise_and_settle(job, first, starts)
    return _minimise(job, first, starts)


def preliminary(job: Job, start: Any = None) -> Array:
    """Return the least-squares estimate, found in a share of the time, for another method's use."""
    if job.pilot is not None:
        return job.pilot
    with job.clock.sparing(_PRELIMINARY):
        return minimise(job, start).theta


def calibrate(job: Job, start: Any = None) -> None:
    """Settle the parts of the job's objective that are taken from the data, if there are any."""
    if job.objective.estimated:
        preliminary(job, start)
