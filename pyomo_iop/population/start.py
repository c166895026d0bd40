"""Where the search begins: at one theta for all, with the kind of noise that suits the data."""

from __future__ import annotations

from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np

from pyomo_iop.algebra import Array
from pyomo_iop.data import Observations
from pyomo_iop.data.spread import column_spreads
from pyomo_iop.errors import DataError, NotApplicableError
from pyomo_iop.fitting.choices import not_in_costs
from pyomo_iop.fitting.job import Job
from pyomo_iop.methods import auto, least_squares, logit
from pyomo_iop.objectives.choices.chosen import states_choices
from pyomo_iop.objectives.choices.likelihood import Likelihood
from pyomo_iop.objectives.objective import PREDICTION_RISK, RISK
from pyomo_iop.objectives.scores import Scores
from pyomo_iop.population.ascent import LEAST_NOISE
from pyomo_iop.population.distribution import Parameters, Population
from pyomo_iop.population.rows import VAST_NOISE, Gaussian, Logit, Rows

_ABSORBED = 1e-4  # of the costs' deviation: a slope in the noise's scale that theta has taken up
_PROBED_ROWS, _PROBES = 300, 10
_FELT = 0.5  # the change in a row's log-likelihood that makes a move matter
_ROUNDING = 1e-9  # ... and that is none


class Pooled(NamedTuple):
    rows: Rows
    at: Parameters  # with no scales
    notes: list[str]
    separated: list[str]


def _of_choices(job: Job, method: str, start: Any) -> Pooled:
    """Only ``auto`` estimates the noise's scale, and only if theta cannot stand in for it."""
    found = (logit.propose(job, start) if method == "auto" else None) or logit.run(job, start=start)
    noise, separated = found.details.get("noise"), found.details.get("separated", [])
    if method == "auto" and noise is None and not separated:
        slope, variance = Likelihood(job.model, job.data, RISK).noise_score(found.theta)
        noise = 1.0 if abs(slope) > _ABSORBED * variance**0.5 else None
    log_noise = np.log([] if noise is None else [noise])
    at = Parameters(found.theta, np.zeros(0), log_noise)
    return Pooled(Logit(job.model), at, found.warnings, separated)


def of_readings(job: Job, theta: Array) -> Pooled:
    data = job.data
    errors = data.y - Scores(job.model, data, theta).fitted(PREDICTION_RISK)
    cells = np.maximum(np.count_nonzero(~np.isnan(errors), axis=0), 1)
    variances = data.weights @ np.nan_to_num(errors) ** 2 / cells
    least = (LEAST_NOISE * column_spreads(data)) ** 2 * data.weights.mean()
    at = Parameters(theta, np.zeros(0), np.log(np.maximum(variances, least)))
    return Pooled(Gaussian(job.model), at, [], [])


def pooled_fit(job: Job, method: str, own: dict[str, Any]) -> Pooled:
    """``auto`` takes the logit for exact choices that can be listed, and else normal noise."""
    model = job.model
    if method == "logit":
        return _of_choices(job, method, own.get("start"))
    choices = method == "auto" and model.whole.any() and not not_in_costs(model)
    if choices and own.get("starts") is None and states_choices(model, job.data):
        with suppress(DataError, NotApplicableError):
            return _of_choices(job, method, own.get("start"))
    return of_readings(job, (least_squares if model.curved else auto).run(job, **own).theta)


def informative_rows(rows: Rows, data: Observations, theta: Array) -> Array:
    """Flag the rows that have weight and, for a logit, that rule some of their options out."""
    if not isinstance(rows, Logit):
        return data.weights > 0
    flags = np.zeros(data.n, dtype=bool)
    for some in Likelihood(rows.model, data, RISK, VAST_NOISE).options(theta):
        flags[some.rows] = ((some.chances > 0) & (some.given == 0)).any(axis=1)
    return flags


def unit_moves(pooled: Pooled, data: Observations) -> Array:
    """Find the move in each unknown that a single row would feel, if it feels any."""
    space, at = pooled.rows.model.space, pooled.at
    data = data.take(np.random.default_rng(0).permutation(data.n)[:_PROBED_ROWS])
    ranges = np.where(space.upper > space.lower, space.upper - space.lower, np.inf)
    first = np.minimum(np.where(at.centre != 0, np.abs(at.centre), space.width), ranges / 2) / 2
    sizes, found, felt = first.copy(), first.copy(), np.zeros(space.size)
    live, owners = np.arange(space.size), np.arange(data.n)
    for _ in range(_PROBES):
        moves = np.diag(sizes)[live]
        points = space.restore(at.centre + np.vstack([np.zeros(space.size), moves, -moves]))
        theta = np.broadcast_to(points.T, (data.n, *points.T.shape))
        values = pooled.rows(data, owners, theta, at, slopes=False).value
        with np.errstate(invalid="ignore"):
            changes = np.abs(values[:, 1:] - values[:, :1]).reshape(data.n, 2, -1).mean(axis=1)
        changes = np.nan_to_num(changes, nan=0.0, posinf=10 * _FELT)
        # Rows that have no slope in an unknown do not count; but any row may be near a jump.
        counted = (changes > _ROUNDING).sum(axis=0) if pooled.rows.sloped else data.n
        change = changes.sum(axis=0) / np.maximum(counted, 1)
        # A longer move is of no use once the decisions have all reached their bounds.
        spent = (sizes[live] > found[live]) & (change < 1.2 * felt[live])
        useful = (change > 0) & ~spent
        found[live[useful]], felt[live[useful]] = sizes[live[useful]], change[useful]
        factors = np.clip(_FELT / np.maximum(change, _ROUNDING), 1e-2, 1e2) ** 0.7
        wanted = np.minimum(sizes[live] * factors, ranges[live] / 2)
        going = ~spent & (np.abs(np.log(wanted / sizes[live])) > 0.3)
        sizes[live] = wanted
        if not (live := live[going]).size:
            break
    return found


def first_parameters(population: Population, at: Parameters, units: Array) -> Parameters:
    """Give each drawn unknown a spread that a row would feel."""
    space, centre, drawn = population.space, at.centre.copy(), population.drawn
    positive = population.logs & (centre < units / 10)
    centre[positive] = units[positive] / 10
    centre = space.restore(centre[None])[0]
    relative = np.minimum(units[drawn] / np.where(population.logs, centre, 1.0)[drawn], 1.0)
    return Parameters(
        centre, np.where(population.logs[drawn], relative, units[drawn]), at.log_noise
    )
