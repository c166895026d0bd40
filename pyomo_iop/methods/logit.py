"""Exact maximum likelihood for the conditional logit, where the choices can be listed."""

from __future__ import annotations

from typing import Any, cast

import numpy as np

from pyomo_iop.errors import DataError, listing
from pyomo_iop.methods.base import Job, Outcome
from pyomo_iop.methods.choice_setup import require_affine_costs
from pyomo_iop.methods.starts import given_start
from pyomo_iop.objectives.batch import BatchLoss
from pyomo_iop.objectives.choices.likelihood import Likelihood
from pyomo_iop.search.descent import descend
from pyomo_iop.search.separation import separating_unknowns

_TOLERANCE = 1e-15  # of the likelihood, which leaves about eight digits of theta


def run(job: Job, *, start: Any = None) -> Outcome:
    require_affine_costs(job, "logit")
    model, data, space = job.model, job.data, job.model.space
    likelihood = Likelihood(model, data, job.objective)
    # Near zero no option is certain, so the likelihood is curved.
    first = given_start(model, start)
    if start is None and space.contains(zero := space.restore(np.zeros((1, space.size))))[0]:
        first = zero[0]
    job.kept, job.clock.stage = first, "maximising the likelihood"
    loss = cast(BatchLoss, likelihood)
    found = descend(loss, space, first[None], clock=job.clock, tolerance=_TOLERANCE)
    job.kept = theta = found.theta[0]
    used, log_likelihood = 0, 0.0
    for some in likelihood.options(theta):
        used += len(some.rows)
        log_likelihood -= float(data.weights[some.rows] @ some.losses)
    if not used:
        raise DataError(
            "logit needs exact choices, but no row's decisions are among its whole-number options. "
            "Use fenchel_young or auto, which take noisy decisions."
        )
    details = {"log_likelihood": log_likelihood, "left_out": len(likelihood.counted) - used}
    status = "surrogate" if found.converged[0] else "limit"
    outcome = Outcome(theta, found.value[0], status, None, details)
    if details["left_out"]:
        outcome.warnings.append(
            f"logit left out {details['left_out']:,} rows whose choice is not among their options."
        )
    penalty = job.objective.penalty(theta[None], likelihood.total)
    loose = separating_unknowns(likelihood, theta) & (penalty.curvature[0] + penalty.kinks == 0)
    if loose.any():
        names = outcome.details["separated"] = [model.unknowns[k] for k in np.flatnonzero(loose)]
        outcome.warnings.append(
            f"Perfect separation in {listing(names)}: the likelihood keeps rising as far as Theta "
            "or rounding lets that go, so the data gives its direction but not its size. Add a "
            "ridge or a prior, or leave it out."
        )
    return outcome
