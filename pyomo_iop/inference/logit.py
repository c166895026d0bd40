"""Covariances of a logit's estimate, with H the Hessian of minus the summed log-likelihood.

- classical: ``inv(H)``; a row's weight is the number of times that it was seen;
- sandwich: ``inv(H) B inv(H)``, with B the outer products of the scores of the rows or clusters;
- hac: B is the long-run covariance of the scores, in the order of the rows.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import casadi as ca
import numpy as np
from scipy.linalg import block_diag

from pyomo_iop.algebra import Array
from pyomo_iop.algebra.kernel import Kernel
from pyomo_iop.data import Observations
from pyomo_iop.errors import NotApplicableError, listing
from pyomo_iop.fitting.record import Record
from pyomo_iop.inference import serial
from pyomo_iop.inference.choices import flat_unknowns, units_of
from pyomo_iop.inference.leverage import Corrected
from pyomo_iop.objectives.choices.costs import costs_of
from pyomo_iop.objectives.choices.likelihood import Likelihood, Options
from pyomo_iop.problem.model import Model

_RANK = 1e-10  # of the largest eigenvalue


class _Sums(NamedTuple):
    information: Array
    scores: Array  # a row for each of ``rows``
    rows: Array
    moves: Array  # a basis of the moves that keep Theta's equalities


def _curvature(model: Model, data: Observations, theta: Array, some: Options) -> Array:
    """Return what costs that are curved in theta add to the Hessian, at a noise of one."""
    program = model.program
    kernel = model.derived(
        _curvature, lambda: Kernel(program.symbols, [ca.hessian(program.f, program.theta)[0]])
    )
    (bends,) = kernel(some.points, data.u[some.rows].T[:, :, None], theta[:, None, None])
    shares = (some.given - some.chances) * data.weights[some.rows, None]
    return np.where(shares != 0, bends * shares, 0.0).sum(axis=(1, 2)).reshape(len(theta), -1)


def _sums(model: Model, data: Observations, record: Record, theta: Array) -> _Sums:
    """The last entry is for the scale of the noise, which moves only if it was estimated."""
    noise, size = record.details.get("noise", 1.0), len(theta)
    likelihood, parts = Likelihood(model, data, record.minimised, noise), []
    information = np.zeros((size + 1, size + 1))
    for some in likelihood.options(theta):
        weights = data.weights[some.rows]
        information += some.scatter(some.chances, weights) - some.scatter(some.given, weights)
        if model.a3_violation:
            information[:size, :size] += _curvature(model, data, theta, some) / noise
        parts.append((weights[:, None] * some.mean(some.given - some.chances).T, some.rows))
    total = likelihood.total
    penalty = record.minimised.penalty(theta[None], total)
    information[:size, :size] += np.diag(total * penalty.curvature[0])
    scores, rows = map(np.concatenate, zip(*parts, strict=True))
    scores, rows = scores[np.argsort(rows)], np.sort(rows)
    fallback = np.append(units_of(costs_of(model).stakes(data.u)[0], model.space.width), 1.0)
    units = units_of(np.sqrt(np.maximum(np.diag(information), 0)), fallback)
    scaling = np.full((1, int("noise" in record.details)), units[-1])
    moves = block_diag(model.space.tangent(theta, units[:-1]), scaling)
    return _Sums(information, scores, rows, moves)


def findings(model: Model, data: Observations, record: Record) -> tuple[list[str], Array]:
    """Return statements of what is not identified, and flags for the unknowns concerned."""
    sums = _sums(model, data, record, record.theta.to_numpy())
    flags = flat_unknowns(sums.information, sums.moves)[:-1]
    names = listing([model.unknowns[k] for k in np.flatnonzero(flags)])
    return [f"some change of {names} changes no probability"] * bool(flags.any()), flags


def _by_stretch(scores: Array, basis: Array, terms: int) -> Corrected:
    """Measure the stretches' leverages, with the scores' outer products for their information."""
    rows, strengths, vectors = np.linalg.svd(scores @ basis, full_matrices=False)
    felt = strengths**2 > _RANK * strengths.max(initial=0.0) ** 2
    sums = Corrected(basis[:-1] @ vectors[felt].T / strengths[felt])
    firsts = np.flatnonzero(np.diff(serial.stretches(len(rows), terms))) + 1
    grams = np.array([part.T @ part for part in np.split(rows[:, felt], firsts)])
    sums.add_clusters(grams, np.zeros(grams.shape[:2]))
    return sums


def logit_covariance(
    model: Model, data: Observations, record: Record, kind: str, codes: Array | None
) -> tuple[Array, Any, bool, Array]:
    """Return the matrix, its degrees of freedom, and whether it overlooks dependent rows.

    Last, flag the unknowns that rest on too short a stretch for hac. ``codes`` are the clusters.
    """
    information, scores, rows, moves = _sums(model, data, record, record.theta.to_numpy())
    reduced = moves.T @ information @ moves
    strengths, vectors = np.linalg.eigh(reduced)
    felt = strengths > _RANK * strengths.max(initial=0.0)
    basis = moves @ vectors[:, felt] / np.sqrt(strengths[felt])
    inverse, rank, count = basis @ basis.T, basis.shape[1], len(rows)
    none = np.zeros(len(basis) - 1, dtype=bool)
    if kind == "classical":
        return inverse[:-1, :-1], max(round(data.weights[rows].sum()) - rank, 1), False, none
    if codes is not None:
        clusters = np.unique(codes[rows], return_inverse=True)[1]
        each, scores = scores, np.zeros((clusters.max() + 1, scores.shape[1]))
        np.add.at(scores, clusters, each)
    units = len(scores)
    if min(count - rank, units - 1) < 1:
        raise NotApplicableError("there are too few observations or clusters for standard errors")
    influence = (scores - scores.mean(axis=0)) @ inverse[:, :-1]
    correction = units / (units - 1) * (count - 1) / (count - rank)
    if kind == "hac":
        matrix, terms = serial.long_run(influence, influence)
        freedom, brief = serial.freedom(_by_stretch(scores, basis, terms), terms)
        return correction * matrix, freedom, False, brief & basis[:-1].any(axis=1)
    dependent = codes is None and serial.dependent(influence)
    return correction * influence.T @ influence, min(count - rank, units - 1), dependent, none
