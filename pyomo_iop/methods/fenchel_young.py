"""The perturbed Fenchel-Young estimator, for a chooser who sees the costs with noise."""

from __future__ import annotations

from typing import Any

import numpy as np

from pyomo_iop.errors import SolverError
from pyomo_iop.fitting.choices import not_affine, penalties_only, prepare, require_affine_costs
from pyomo_iop.fitting.job import Job, Outcome
from pyomo_iop.objectives.choices.chosen import states_choices
from pyomo_iop.objectives.choices.perturbed import Perturbed
from pyomo_iop.search import budget
from pyomo_iop.search.simulated import SimulatedSearch

_MANY_FAILED = 0.05  # the share of draws with no solution at which leaving them out is a bias


def _assumed(power: float) -> str:
    law = "proportional" if power >= 0.5 else "additive"
    return f"in the costs, {law} (its size grows as a cost to the power {power:.1f})"


def _minimise(job: Job, start: Any) -> Outcome:
    model, objective = job.model, penalties_only(job.objective)
    prior, theta, chosen = prepare(job, start)
    search = SimulatedSearch(
        Perturbed(model, job.data, chosen),
        model.space,
        prior,
        chosen.usable,
        total=job.data.weights[chosen.usable].sum(),
        solves=budget.solves(model, units=1 / 3),
        rng=job.rng(),
        clock=job.clock,
        keep=job.note,
    )
    found = search.fit(theta)
    if objective.penalties:
        found = search.penalised(objective, found.noise)
    level, power, theta = found.noise
    if not np.isfinite(theta).all():
        raise SolverError("the simulated choices had costs that are not finite. Use least_squares.")
    value = found.value + objective.penalty(theta[None], job.data.weights.sum()).value[0]
    details = {"noise": level, "assumed": _assumed(power)}
    outcome = Outcome(theta, value, "surrogate", None, details, minimised=objective)
    if found.failed > _MANY_FAILED:
        outcome.warnings.append(
            f"{found.failed:.0%} of the simulated choices had no solution and were left out, "
            "which biases the estimate. Bound the decisions."
        )
    return outcome


def propose(job: Job, start: Any) -> Outcome | None:
    """It applies to costs that are affine in theta, where the data holds the choices themselves."""
    model = job.model
    if not (model.discrete or model.program.kind == "LP") or not_affine(model):
        return None
    return _minimise(job, start) if states_choices(model, job.data) else None


def run(job: Job, *, start: Any = None) -> Outcome:
    require_affine_costs(job, "fenchel_young")
    return _minimise(job, start)
