"""What the estimators for choices share: their refusals, and where they begin."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from pyomo_iop.algebra import Array
from pyomo_iop.algebra.storage import dense, pieces
from pyomo_iop.algebra.tape import involves
from pyomo_iop.data.packed import Packed, held_u
from pyomo_iop.errors import NotApplicableError, SolverError, listing
from pyomo_iop.fitting.job import Job
from pyomo_iop.fitting.starts import given_start
from pyomo_iop.forward.route import parameter_columns
from pyomo_iop.forward.solution import SOLVED
from pyomo_iop.objectives.choices.chosen import Chosen
from pyomo_iop.objectives.choices.costs import costs_of
from pyomo_iop.objectives.choices.weak_prior import WeakPrior
from pyomo_iop.objectives.objective import Objective
from pyomo_iop.objectives.penalties import Prior
from pyomo_iop.problem.model import Model

#: The methods that take integer decisions.
FOR_INTEGERS = ("auto", "fenchel_young", "suboptimality", "logit", "enumeration")
_LOG_LIKELIHOOD = 0.5  # the dispersion of a loss that is minus a log-likelihood
_OTHER_STARTS = 20


def refuse_integers(model: Model, method: str) -> None:
    """Refuse discrete choices, unless the method needs no KKT conditions."""
    if model.discrete and method not in FOR_INTEGERS:
        whole = [name for name, flag in zip(model.decisions, model.whole, strict=False) if flag]
        cause = f"the decision {listing(whole)} is integer" if whole else "solver= gives none"
        raise NotApplicableError(
            f"{method} needs the forward problem's KKT conditions, but {cause}. Use "
            f"{', '.join(FOR_INTEGERS[:-1])} or {FOR_INTEGERS[-1]}."
        )


def not_in_costs(model: Model) -> str | None:
    """Say what shows that the unknowns do more than set the costs of observed choices."""
    if model.unknown_rows.any():
        return model.a3_violation
    if model.program.priced:
        return "multipliers are observed"
    if involves(costs_of(model).route.cells, model.program.theta):
        return "an observed Expression holds an unknown"
    return None if costs_of(model).costly.any() else "no decision's cost holds an unknown"


def not_affine(model: Model) -> str | None:
    return model.a3_violation or not_in_costs(model)


def require_affine_costs(job: Job, method: str) -> None:
    if cause := not_affine(job.model):
        raise NotApplicableError(
            f"{method} needs observed decisions, and unknowns that are only in the objective, and "
            f"affinely, but {cause}. Use auto or enumeration."
        )
    require_own_loss(job, method)


def require_own_loss(job: Job, method: str) -> None:
    """Refuse the options that a loss on costs cannot serve, and keep the others."""
    objective = job.objective
    if not objective.squared or objective.scale is not None or set(objective.estimated) - {"noise"}:
        raise NotApplicableError(
            f"{method} minimises a loss of its own, and so takes no loss, scale or prior='auto'. "
            "It takes ridge, lasso and a given prior; auto takes them all."
        )
    job.objective = penalties_only(objective)


def penalties_only(objective: Objective) -> Objective:
    """Return the penalties that the user gave, weighed against a log-likelihood."""
    penalties = tuple(
        replace(penalty, dispersion=_LOG_LIKELIHOOD) if isinstance(penalty, Prior) else penalty
        for penalty in objective.penalties
    )
    return Objective(penalties=penalties, predictions=True)


def _solvable_start(job: Job, prior: WeakPrior, first: Array, rows: Array) -> Array:
    """Return the first of some points at which each of those rows has a solution."""
    space, route, u = job.model.space, costs_of(job.model).route, held_u(job.data)

    def solvable(theta: Array) -> bool:
        parts = (dense(u[some]) for some in pieces(rows, job.model.width))
        found = (route.solve(parameter_columns(part, theta)) for part in parts)
        return all((solution.status == SOLVED).all() for solution in found)

    if solvable(first):
        return first
    for theta in map(prior.inside, (space.start, *space.sample(_OTHER_STARTS, job.rng()))):
        if solvable(theta):
            return theta
    raise SolverError("no theta was found at which every row's forward problem has a solution")


def prepare(job: Job, start: Any) -> tuple[WeakPrior, Array, Chosen]:
    """Return the weak prior, a start inside Theta, and the rows' choices there."""
    model, data = job.model, job.data
    prior = WeakPrior(model.space, *costs_of(model).stakes(held_u(data)[data.weights > 0]))
    theta = prior.start() if start is None else prior.inside(given_start(model, start))
    chosen, doubtful = Chosen(model, data, theta), data.weights > 0
    if isinstance(data, Packed) and costs_of(model).bounded:  # a feasible choice shows a solution
        doubtful[chosen.usable] = chosen.noisy[chosen.usable]
    job.kept = _solvable_start(job, prior, theta, np.flatnonzero(doubtful))
    if job.kept is not theta:
        theta, chosen = job.kept, Chosen(model, data, job.kept)
    if not chosen.usable.size:
        raise SolverError("no row has both an observed cell and a solution")
    return prior, theta, chosen
