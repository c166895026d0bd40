"""Whether the data determines theta, and whether the model fits."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd

from pyomo_iop.algebra import Array
from pyomo_iop.algebra.kernel import Kernel
from pyomo_iop.algebra.magnitude import magnitude
from pyomo_iop.data import Observations
from pyomo_iop.data.spread import spread
from pyomo_iop.errors import listing
from pyomo_iop.forward.compiled import SOLVED, Solution
from pyomo_iop.forward.convex import engine_of
from pyomo_iop.forward.route import parameter_columns
from pyomo_iop.inference.flatness import Flatness
from pyomo_iop.objectives.risk import nearest_points, row_slopes
from pyomo_iop.problem.model import Model


@dataclass(frozen=True, eq=False)
class Diagnostics:
    """What the data says about a fit.

    Attributes
    ----------
    constant_risk : float
        The risk of predicting every row by the mean decision.
    beats_constant : bool
        Whether the fit's risk is lower than that.
    informative_share : float
        The share of rows whose decisions respond to theta: at the estimate, or for an LP anywhere.
    flat_directions : list of str
        The changes of theta that leave every fitted decision as it is, in words.
    undetermined : list of str
        The unknowns that those concern.
    at_bound : dict
        The unknowns on a bound, and the inequalities of Theta that bind.
    active_share : pandas.Series
        For each inequality, the share of rows in which it is tight.
    residuals : pandas.DataFrame
        For each decision, the ``mean`` and ``rmse`` of observed less fitted, and ``r_squared``.
    warnings : list of str
    """

    constant_risk: float
    beats_constant: bool
    informative_share: float
    flat_directions: list[str]
    undetermined: list[str]
    at_bound: dict[str, str]
    active_share: pd.Series
    residuals: pd.DataFrame
    warnings: list[str]


def _means(values: Array, weights: Array) -> Array:
    """Weighted column means that skip NaN."""
    with np.errstate(all="ignore"):
        return weights @ np.nan_to_num(values) / (weights @ ~np.isnan(values))


def _active_share(model: Model, data: Observations, theta: Array, x: Array) -> pd.Series:
    program = model.program
    kernel = model.derived(
        _active_share,
        lambda: Kernel(
            [program.x, program.parameters],
            [program.g, magnitude(program.g, program.x, 1e-3, [program.parameters])],
        ),
    )
    values, sizes = kernel(x, parameter_columns(data.u, theta))
    names = [row.name for row in model.rows[: len(values)]]
    return pd.Series(
        _means((values >= -1e-7 * sizes).T * 1.0, data.weights), names, float, "active"
    )


def _informative(model: Model, data: Observations, theta: Array, nearest: Solution) -> Array:
    tiny, seen = 1e-9 * spread(data), ~np.isnan(data.y.T)
    if not model.jumps:
        parts = row_slopes(model, data, theta, nearest)
        width = model.space.width[:, None]
        return np.concatenate(
            [np.abs(slopes * width).max(axis=(0, 1)) > tiny for _, slopes in parts]
        )
    moved = np.zeros(data.n, dtype=bool)
    space = model.space
    corners = space.restore(np.array(space.search_box))
    for other in [*corners[space.contains(corners)], *space.sample(10, np.random.default_rng(0))]:
        x = engine_of(model).solve(parameter_columns(data.u, other), groups=np.zeros(data.n, int)).x
        moved |= (seen & (np.abs(x - nearest.x)[model.observed] > 1e3 * tiny)).any(axis=0)
    return moved


def edge_warnings(at_bound: dict[str, str]) -> list[str]:
    where = listing([f"{name} is {state}" for name, state in at_bound.items()])
    return [f"The estimate is on the edge of Theta: {where}."] if at_bound else []


def diagnose(model: Model, data: Observations, theta: Array, risk: float) -> Diagnostics:
    nearest, weights = nearest_points(model, data, theta), data.weights
    fitted = nearest.x[model.observed].T
    errors, deviations = data.y - fitted, data.y - _means(data.y, weights)
    squares, variances = _means(errors**2, weights), _means(deviations**2, weights)
    with np.errstate(all="ignore"):
        explained = np.where(variances > 0, 1 - squares / variances, np.nan)
    columns = {"mean": _means(errors, weights), "rmse": np.sqrt(squares), "r_squared": explained}
    constant = float(weights @ np.nansum(deviations**2, axis=1) / weights.sum())

    statements: list[str] = []
    flags, share = np.zeros(len(theta), dtype=bool), np.nan
    if (nearest.status[weights > 0] == SOLVED).all():
        usable = np.flatnonzero(weights > 0)
        statements, flags = Flatness(model, data.take(usable), theta, fitted[usable]).findings()
        share = float(weights @ _informative(model, data, theta, nearest) / weights.sum())
    at_bound = model.space.at_bound(theta)
    warnings = [f"Not identified: {statement}." for statement in statements]
    if risk > constant * (1 + 1e-9) + (1e-7 * spread(data)) ** 2:
        warnings.append(
            f"The model does not fit: a constant prediction does better (risk {constant:.6g} "
            f"against {risk:.6g})."
        )
    if share < 0.05:
        few = f"Only {100 * share:.2g}%" if share else "None"
        warnings.append(f"{few} of the observations carry information about theta.")
    warnings += edge_warnings(at_bound)
    return Diagnostics(
        constant,
        risk < constant,
        share,
        statements,
        [model.unknowns[k] for k in np.flatnonzero(flags)],
        at_bound,
        _active_share(model, data, theta, nearest.x),
        pd.DataFrame(columns, model.observed_names),
        warnings,
    )
