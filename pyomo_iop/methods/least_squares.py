"""Minimise the objective in theta alone. It assumes noise in the recorded decisions."""

from __future__ import annotations

from typing import Any

from pyomo_iop import _checks
from pyomo_iop.fitting.job import Job, Outcome
from pyomo_iop.fitting.minimum import minimise
from pyomo_iop.search import budget


def run(job: Job, *, starts: int | None = None, start: Any = None) -> Outcome:
    return minimise(job, start, None if starts is None else _checks.count("starts", starts))


def propose(job: Job, starts: int | None, start: Any) -> dict[str, Outcome]:
    """It always applies. The search may find that the noise is in the choices too, and say so.

    An incumbent goes unchallenged if the algebra on the pools would be beyond the budget.
    """
    if job.incumbent is not None and not budget.affords_pools(job.model, job.data.n):
        return {}
    outcome = run(job, starts=starts, start=start)
    outcome.details["assumed"] = "in the recorded decisions"
    return (job.by_products if starts is None else {}) | {"least_squares": outcome}
