"""The perturbed Fenchel-Young estimator, for a chooser who sees the costs with noise."""

from __future__ import annotations

from functools import partial
from typing import Any

from pyomo_iop.methods.base import Job, Outcome
from pyomo_iop.methods.choice_setup import prepare, require_affine_costs
from pyomo_iop.objectives.choices.costs import costs_of
from pyomo_iop.objectives.choices.perturbed import Perturbed
from pyomo_iop.search.simulated import SimulatedSearch

_MANY_FAILED = 0.05  # the share of draws with no solution at which leaving them out is a bias


def minimise(job: Job, start: Any, penalised: bool) -> Outcome:
    model, (prior, theta, chosen) = job.model, prepare(job, start)
    rows = chosen.usable
    search = SimulatedSearch(
        Perturbed(model, job.data, chosen),
        model.space,
        prior,
        rows,
        total=job.data.weights[rows].sum(),
        effort=costs_of(model).route.effort,
        rng=job.rng(),
        clock=job.clock,
        keep=partial(setattr, job, "kept"),
    )
    found = search.fit(theta)
    penalty = 0.0
    if penalised:
        found = search.penalised(job.objective, found.noise)
        penalty = job.objective.penalty(found.noise.theta[None], job.data.weights.sum()).value[0]
    details = {"noise": found.noise.level}
    outcome = Outcome(found.noise.theta, found.value + penalty, "surrogate", None, details)
    if found.failed > _MANY_FAILED:
        outcome.warnings.append(
            f"{found.failed:.0%} of the simulated choices had no solution and were left out, "
            "which biases the estimate. Bound the decisions."
        )
    return outcome


def run(job: Job, *, start: Any = None) -> Outcome:
    require_affine_costs(job, "fenchel_young")
    return minimise(job, start, penalised=bool(job.objective.penalties))
