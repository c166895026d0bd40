"""Minimise the objective in theta alone. It assumes noise in the recorded decisions."""

from __future__ import annotations

from typing import Any

from pyomo_iop import _checks
from pyomo_iop.fitting.job import Job, Outcome
from pyomo_iop.fitting.minimum import minimise


def run(job: Job, *, starts: int | None = None, start: Any = None) -> Outcome:
    return minimise(job, start, None if starts is None else _checks.count("starts", starts))


def propose(job: Job, starts: int | None, start: Any) -> dict[str, Outcome]:
    """It always applies. The search may find that the noise is in the choices too, and say so."""
    size, found = job.model.space.size, {}
    if job.proposed and job.data.n * size**2 > 2e6:
        return {}
    outcome = run(job, starts=starts, start=start)
    outcome.details["assumed"] = "in the recorded decisions"
    if job.likeliest and not job.proposed and starts is None:
        theta, noise = job.likeliest
        details = {
            "assumed": "in the cost of each solution, additive; and in the recorded decisions"
        }
        found["pools"] = Outcome(theta, noise.misfit / job.data.n, "surrogate", None, details)
    return found | {"least_squares": outcome}
