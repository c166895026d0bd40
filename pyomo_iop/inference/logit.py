"""Covariances of a logit's estimate, with H the Hessian of minus the summed log-likelihood.

- classical: ``inv(H)``; a row's weight is the number of times that it was seen;
- sandwich: ``inv(H) B inv(H)``, with B the outer products of the scores of the rows or clusters.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from pyomo_iop.algebra import Array
from pyomo_iop.data import Observations
from pyomo_iop.errors import NotApplicableError, listing
from pyomo_iop.inference.choices import flat_unknowns, units_of
from pyomo_iop.methods.record import Record
from pyomo_iop.objectives.choices.costs import costs_of
from pyomo_iop.objectives.choices.likelihood import Likelihood
from pyomo_iop.problem.model import Model

_RANK = 1e-10  # of the largest eigenvalue


class _Sums(NamedTuple):
    information: Array
    scores: Array  # a row for each of ``rows``
    rows: Array
    moves: Array  # a basis of the moves that keep Theta's equalities


def _sums(model: Model, data: Observations, record: Record, theta: Array) -> _Sums:
    likelihood, parts = Likelihood(model, data, record.minimised), []
    information = np.zeros((len(theta), len(theta)))
    for some in likelihood.options(theta):
        weights = data.weights[some.rows]
        information += some.scatter(some.chances, weights) - some.scatter(some.given, weights)
        parts.append((weights[:, None] * some.mean(some.given - some.chances).T, some.rows))
    total = likelihood.total
    information += np.diag(total * record.minimised.penalty(theta[None], total).curvature[0])
    scores, rows = map(np.concatenate, zip(*parts, strict=True))
    fallback = units_of(costs_of(model).stakes(data.u)[0], model.space.width)
    units = units_of(np.sqrt(np.maximum(np.diag(information), 0)), fallback)
    return _Sums(information, scores, rows, model.space.tangent(theta, units))


def findings(model: Model, data: Observations, record: Record) -> tuple[list[str], Array]:
    """Return statements of what is not identified, and flags for the unknowns concerned."""
    sums = _sums(model, data, record, record.theta.to_numpy())
    flags = flat_unknowns(sums.information, sums.moves)
    names = listing([model.unknowns[k] for k in np.flatnonzero(flags)])
    return [f"some change of {names} changes no probability"] * bool(flags.any()), flags


def logit_covariance(
    model: Model, data: Observations, record: Record, classical: bool, codes: Array | None
) -> tuple[Array, int]:
    """Return the matrix and its degrees of freedom; ``codes`` are the rows' clusters."""
    information, scores, rows, moves = _sums(model, data, record, record.theta.to_numpy())
    reduced = moves.T @ information @ moves
    strengths, vectors = np.linalg.eigh(reduced)
    felt = strengths > _RANK * strengths.max(initial=0.0)
    basis = moves @ vectors[:, felt] / np.sqrt(strengths[felt])
    inverse, rank, count = basis @ basis.T, basis.shape[1], len(rows)
    if classical:
        return inverse, max(round(data.weights[rows].sum()) - rank, 1)
    if codes is not None:
        clusters = np.unique(codes[rows], return_inverse=True)[1]
        each, scores = scores, np.zeros((clusters.max() + 1, scores.shape[1]))
        np.add.at(scores, clusters, each)
    units = len(scores)
    if min(count - rank, units - 1) < 1:
        raise NotApplicableError("there are too few observations or clusters for standard errors")
    influence = (scores - scores.mean(axis=0)) @ inverse
    correction = units / (units - 1) * (count - 1) / (count - rank)
    return correction * influence.T @ influence, min(count - rank, units - 1)
