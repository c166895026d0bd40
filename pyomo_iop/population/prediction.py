"""What agents will do: a mean over an agent's posterior, or over the population for a new one."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr, ndtri, softmax, stdtrit

from pyomo_iop.algebra import Array
from pyomo_iop.forward.routes import route_of
from pyomo_iop.objectives.choices.costs import costs_of
from pyomo_iop.objectives.choices.likelihood import menus_of
from pyomo_iop.population.distribution import Parameters
from pyomo_iop.population.fitted import Fitted
from pyomo_iop.population.rows import paired
from pyomo_iop.population.rules import sobol
from pyomo_iop.problem.model import Model

#: The code of an agent that the fit has not seen.
NEW = -1
_NODES_FOR_ONE, _NODES_FOR_MORE = 64, 256  # for a new agent, by the number of drawn unknowns
_BISECTIONS = 40

#: Maps cases to what is observed, ``(observed, cases)``; NaN where a case has no solution.
Response = Callable[[Array], Array]


class Mixture(NamedTuple):
    """Some rows, each with thetas ``(rows, unknowns, nodes)`` and weights ``(rows, nodes)``."""

    rows: Array
    theta: Array
    weights: Array


def _known_draws(fitted: Fitted, agents: Array, at: Parameters | None) -> Array:
    """A posterior follows other parameters by the share of the prior's variance that it keeps."""
    population, sample = fitted.live, fitted.estimate.sample[agents]
    theta = population.draw(fitted.estimate.at, sample).theta
    if at is None:
        return theta
    kept = np.minimum(sample.var(axis=2).sum(axis=1) / max(sample.shape[1], 1), 1)
    shares = np.where(population.varying, kept[:, None], 1.0)[:, :, None]
    return theta + shares * (population.draw(at, sample).theta - theta)


def mixtures(
    fitted: Fitted,
    codes: Array,
    cases: int,
    at: Parameters | None = None,
    widening: float = 1.0,
    least_nodes: int = 1,
) -> Iterator[Mixture]:
    """Yield the rows, in parts of about that many cases, at the estimate or at other parameters.

    ``widening`` and ``least_nodes`` are for new agents.
    """
    population, own = fitted.live, fitted.estimate.at if at is None else at
    count = max(_NODES_FOR_ONE if len(own.scale) == 1 else _NODES_FOR_MORE, least_nodes)
    rule = sobol(len(own.scale), count, fitted.seed, 1)
    for new in (True, False):
        rows = np.flatnonzero((codes == NEW) == new)
        step = cases // (rule.nodes if new else fitted.estimate.sample).shape[2] + 1
        for first in range(0, len(rows), step):
            some = rows[first : first + step]
            if new:
                theta = population.draw(own, widening * rule.nodes).theta
            else:
                theta = _known_draws(fitted, codes[some], at)
            weights = population.inside(theta) * (np.exp(rule.log_weights) if new else 1.0)
            theta = np.where(weights[:, None] > 0, theta, own.centre[:, None])
            theta, weights = (
                np.broadcast_to(a, (len(some), *a.shape[1:])) for a in (theta, weights)
            )
            yield Mixture(some, theta, weights)


def decisions(model: Model) -> Response:
    route = route_of(model)

    def respond(cases: Array) -> Array:
        solution = route.solve(cases)
        return route.observe(solution if model.curved else route.break_ties(solution, cases), cases)

    return respond


def chances(model: Model, noise: float) -> Response:
    """A logit's mean of each observed cell over the options."""

    def respond(cases: Array) -> Array:
        means = np.full((len(model.observed_names), cases.shape[1]), np.nan)
        no_tilt = np.zeros((len(model.whole), cases.shape[1]))
        with np.errstate(all="ignore"):
            for menu in menus_of(model)(cases, no_tilt, len(means)):
                if menu.values.size:
                    cells = costs_of(model).route.cells_at(menu.points, cases[:, menu.cases, None])
                    found = (cells * softmax(-menu.values / noise, axis=1)).sum(axis=2)
                    means[:, menu.cases] = np.where(menu.status == 0, found, np.nan)
        return means

    return respond


def responses(respond: Response, u: Array, part: Mixture) -> tuple[Array, Array]:
    """Return the cells ``(observed, rows, nodes)``, and the weights among the solvable nodes."""
    cells = respond(paired(u[part.rows], part.theta)).reshape(-1, *part.weights.shape)
    weights = np.where(np.isnan(cells).any(axis=0), 0.0, part.weights)
    with np.errstate(invalid="ignore"):
        return np.nan_to_num(cells), weights / weights.sum(axis=1, keepdims=True)


def means(model: Model, respond: Response, u: Array, parts: Iterator[Mixture]) -> Array:
    """Return the mean response, n by observed; NaN in a row with no solution at any node."""
    found = np.empty((len(u), len(model.observed_names)))
    for part in parts:
        cells, weights = responses(respond, u, part)
        found[part.rows] = (cells * weights).sum(axis=2).T
    return found


def intervals(fitted: Fitted, model: Model, u: Array, codes: Array, level: float) -> Array:
    """Return quantiles of a decision with its noise, ``(2, n, observed)``.

    A new agent's draw is widened as Student's t is, for the few groups that the population is
    known from.
    """
    agents, tails = len(np.unique(fitted.codes)), np.array([1 - level, 1 + level]) / 2
    widening = (
        stdtrit(agents - 1, tails[1]) / ndtri(tails[1]) * np.sqrt((agents + 1) / (agents - 1))
    )
    noise = np.exp(fitted.estimate.at.log_noise / 2)[:, None]
    found, tails = np.empty((2, len(u), len(noise))), tails[:, None, None]
    for part in mixtures(fitted, codes, route_of(model).chunk, widening=widening):
        cells, weights = responses(decisions(model), u, part)
        low, high = (end(cells, axis=2) + noise * ndtri(tails) for end in (np.min, np.max))
        for _ in range(_BISECTIONS):
            middle = (low + high) / 2
            below = (ndtr((middle[..., None] - cells) / noise[..., None]) * weights).sum(axis=-1)
            low, high = np.where(below < tails, middle, low), np.where(below < tails, high, middle)
        found[:, part.rows] = np.where(np.isnan(below), np.nan, high).swapaxes(1, 2)
    return found
