"""Large-sample covariances of theta, from the KKT sensitivities.

With J_i = dx_i/dtheta, residuals r_i and A = sum w_i J_i'J_i, restricted to Theta's equalities:

- classical: ``s^2 inv(A)``, with s^2 the weighted squared residuals per degree of freedom;
- sandwich: ``inv(A) B inv(A)``, with B the sum over rows or clusters of (w J'r)(w J'r)'.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pyomo_iop.algebra import Array
from pyomo_iop.data import Observations
from pyomo_iop.errors import NotApplicableError, listing
from pyomo_iop.forward.arguments import label_codes
from pyomo_iop.inference.diagnostics import Diagnostics
from pyomo_iop.inference.flatness import involved, split_directions
from pyomo_iop.methods.record import Record
from pyomo_iop.objectives.risk import nearest_points, row_slopes
from pyomo_iop.problem.model import Model

KINDS = ("sandwich", "classical")


class Covariance(NamedTuple):
    """NaN marks the unknowns for which the formula does not hold; ``caveats`` says why."""

    matrix: Array
    freedom: int
    caveats: list[str]


def _refuse(model: Model, record: Record) -> None:
    if record.surrogate:
        raise NotApplicableError(
            f"this {record.method} fit minimises another loss than the risk, so least-squares "
            "standard errors would be false. Refit with method='auto', or use "
            "confidence_intervals(kind='bootstrap') for this estimator's own spread."
        )
    if model.jumps:
        raise NotApplicableError(
            "the solutions can jump as theta moves, as an LP's do, so the estimate is not "
            "asymptotically normal and has no standard errors. Use "
            "confidence_intervals(kind='bootstrap') or profile()."
        )
    if not np.isfinite(record.risk):
        raise NotApplicableError("the risk is infinite at this theta, so it has no standard errors")


def covariance(
    model: Model, data: Observations, record: Record, found: Diagnostics, kind: str, clusters: Any
) -> Covariance:
    _refuse(model, record)
    theta, weights = record.theta.to_numpy(), data.weights
    nearest = nearest_points(model, data, theta)
    residuals = np.nan_to_num(nearest.x[model.observed] - data.y.T)
    information, scores = np.zeros((len(theta),) * 2), np.zeros((data.n, len(theta)))
    for rows, slopes in row_slopes(model, data, theta, nearest):
        weighted = slopes * weights[rows]
        information += (weighted @ slopes.swapaxes(1, 2)).sum(axis=0)
        scores[rows] = np.einsum("kc,kjc->cj", residuals[:, rows], weighted)
    felt, flat = split_directions(model, theta, information)
    inverse, rank = felt @ felt.T, felt.shape[1]
    cells = int(np.count_nonzero(~np.isnan(data.y[weights > 0])))
    variance = weights @ (residuals**2).sum(axis=0) / max(cells - rank, 1)
    units, freedom = int(np.count_nonzero(weights)), cells - rank
    if clusters is not None:
        codes = label_codes(clusters, data, "clusters")[0]
        scores = pd.DataFrame(scores).groupby(codes).sum().to_numpy()
        units = len(np.unique(codes[weights > 0]))
    if kind == "sandwich":
        freedom = min(freedom, units - 1)
    if freedom < 1:
        raise NotApplicableError("there are too few observations or clusters for standard errors")
    if kind == "classical":
        matrix = variance * inverse
    else:
        matrix = (
            units
            / (units - 1)
            * (cells - 1)
            / (cells - rank)
            * inverse
            @ scores.T
            @ scores
            @ inverse
        )

    names, caveats = np.array(model.unknowns), []
    loose = involved(model, flat) | np.isin(names, found.undetermined)
    binding = np.array([row.name in found.at_bound for row in model.space.rows], dtype=bool)
    edge = np.isin(names, list(found.at_bound))
    edge |= model.space.linearise(theta[None])[1][0][binding].any(axis=0)
    for flags, why in (
        (loose, "not determined by the data"),
        (edge & ~loose, "on the edge of Theta"),
    ):
        if flags.any():
            caveats.append(
                f"No standard error for {listing(names[flags].tolist())}: {why}. Use "
                "confidence_intervals(kind='profile') or profile()."
            )
    step = felt.T @ scores.sum(axis=0)
    if not edge.any() and step @ step > max(0.25 * rank * variance, 1e-12 * np.nansum(data.y**2)):
        caveats.append(
            "This theta is not a minimum of the risk. Refit with method='least_squares'."
        )
    matrix[loose | edge] = matrix[:, loose | edge] = np.nan
    return Covariance(matrix, int(freedom), caveats)
