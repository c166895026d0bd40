"""Exact maximum likelihood for the conditional logit, where the choices can be listed."""

from __future__ import annotations

from typing import Any, cast

import numpy as np
from scipy.optimize import brentq

from pyomo_iop.algebra import Array
from pyomo_iop.algebra.storage import dense
from pyomo_iop.data.packed import held_u
from pyomo_iop.errors import DataError, NotApplicableError, listing
from pyomo_iop.fitting.choices import not_in_costs, penalties_only, require_own_loss
from pyomo_iop.fitting.job import Job, Outcome
from pyomo_iop.fitting.starts import given_start
from pyomo_iop.forward.route import parameter_columns
from pyomo_iop.objectives.batch import BatchLoss
from pyomo_iop.objectives.choices.chosen import states_choices
from pyomo_iop.objectives.choices.costs import costs_of
from pyomo_iop.objectives.choices.likelihood import Likelihood, menus_of
from pyomo_iop.objectives.objective import RISK
from pyomo_iop.search.separation import separating_unknowns
from pyomo_iop.search.smooth.descent import Minima, descend

_TOLERANCE = 1e-15  # of the likelihood, which leaves about eight digits of theta
_FLAT = 1e-6  # of the costs' deviation: a slope in the noise's scale that is only rounding
_NOISES = 3.0 ** np.arange(3, -9, -1)  # over a typical cost: the scales that are tried


def _maximise(job: Job, likelihood: Likelihood, starts: Array) -> Minima:
    job.clock.stage, loss = "maximising the likelihood", cast(BatchLoss, likelihood)
    found = descend(loss, job.model.space, starts, clock=job.clock, tolerance=_TOLERANCE).best()
    job.keep(found)
    return found


def _starts(job: Job, start: Any) -> Array:
    model, space = job.model, job.model.space
    job.kept = first = given_start(model, start)
    if start is not None:
        return first[None]
    if model.a3_violation:  # a product of unknowns has a saddle at zero, and may have local maxima
        return np.vstack([first, space.sample(2, job.rng())])
    zero = space.restore(np.zeros((1, space.size)))  # where no option is certain
    return zero if space.contains(zero)[0] else first[None]


def _estimate(job: Job, starts: Array, noise: float = 1.0) -> Outcome:
    model, data, objective = job.model, job.data, penalties_only(job.objective)
    likelihood = Likelihood(model, data, objective, noise)
    found = _maximise(job, likelihood, starts)
    theta, used, log_likelihood = found.theta[0], 0, 0.0
    for some in likelihood.options(theta):
        used += len(some.rows)
        log_likelihood -= float(data.weights[some.rows] @ some.losses)
    if not used:
        raise DataError(
            "logit needs exact choices, but no row's decisions are among its whole-number options. "
            "Use fenchel_young or auto, which take noisy decisions."
        )
    left_out = len(likelihood.counted) - used
    details: dict[str, Any] = {"log_likelihood": log_likelihood, "left_out": left_out}
    details["assumed"] = "in the cost of each option, additive and Gumbel"
    status = "surrogate" if found.converged[0] else "limit"
    outcome = Outcome(theta, found.value[0], status, None, details, minimised=objective)
    if left_out:
        outcome.warnings.append(
            f"logit left out {left_out:,} rows whose choice is not among their options."
        )
    penalty = objective.penalty(theta[None], likelihood.total)
    loose = separating_unknowns(likelihood, theta) & (penalty.curvature[0] + penalty.kinks == 0)
    if loose.any():
        names = details["separated"] = [model.unknowns[k] for k in np.flatnonzero(loose)]
        outcome.warnings.append(
            f"Perfect separation in {listing(names)}: the likelihood keeps rising as far as Theta "
            "or rounding lets that go, so the data gives its direction but not its size. Add a "
            "ridge or a prior, or leave it out."
        )
    return outcome


def _noise_scale(job: Job, starts: Array) -> tuple[Array, float] | None:
    """Return theta and the likeliest scale of the noise; None if there seems to be no noise.

    The scale is one if theta can take it up. Known costs, or a narrow Theta, may keep it from that.
    """
    likelihood = Likelihood(job.model, job.data, RISK)

    def slope(log_noise: float) -> float:
        nonlocal starts
        likelihood.noise = np.exp(log_noise)
        starts = _maximise(job, likelihood, starts).theta
        score, variance = likelihood.noise_score(starts[0])
        return 0.0 if abs(score) < _FLAT * variance**0.5 else score

    if not slope(0.0):
        separated = separating_unknowns(likelihood, starts[0]).any()
        return None if separated else (starts, 1.0)
    stakes, known = costs_of(job.model).stakes(job.data.u[likelihood.counted])
    logs = np.log(_NOISES * (known or stakes @ np.abs(starts[0]) or 1.0))
    if slope(logs[0]) >= 0:  # the costs explain nothing
        return None
    for noisier, log_noise in zip(logs, logs[1:], strict=False):
        if (there := slope(log_noise)) >= 0:
            log_noise = brentq(slope, log_noise, noisier, xtol=_FLAT) if there else log_noise
            separated = separating_unknowns(likelihood, starts[0]).any()
            return None if separated else (starts, float(np.exp(log_noise)))
    return None


def _one_of_several(job: Job) -> bool:
    """Whether the decisions are binary, and no option has two of those with unknown costs."""
    model, costs = job.model, costs_of(job.model)
    if not model.whole.all():
        return False
    # One solution may show that there are more, and spare the listing.
    at = parameter_columns(dense(held_u(job.data)[:1]), model.space.centre)
    if np.count_nonzero(costs.route.solve(at).x[costs.costly] > 0) > 1:
        return False
    options = menus_of(model).shared
    if options is None or not np.isin(options, [0, 1]).all():
        return False
    return bool((options[costs.costly].sum(axis=0) <= 1).all())


def propose(job: Job, start: Any) -> Outcome | None:
    """It applies to one choice among several, or a yes or no, if the likelihood has a maximum."""
    model = job.model
    if not model.whole.any() or not_in_costs(model) or not _one_of_several(job):
        return None
    if not states_choices(model, job.data) or not (found := _noise_scale(job, _starts(job, start))):
        return None
    outcome = _estimate(job, *found)
    if found[1] != 1:
        outcome.details["noise"] = found[1]
    return outcome


def run(job: Job, *, start: Any = None) -> Outcome:
    if cause := not_in_costs(job.model):
        raise NotApplicableError(
            f"logit needs observed decisions, and unknowns that are only in the objective, but "
            f"{cause}. Use auto or enumeration."
        )
    require_own_loss(job, "logit")
    return _estimate(job, _starts(job, start))
