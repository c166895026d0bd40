"""Warn when a few rows, or one column's units, decide a least-squares fit."""

from __future__ import annotations

import numpy as np

from pyomo_iop.algebra import Array
from pyomo_iop.data import Observations
from pyomo_iop.data.spread import column_spreads
from pyomo_iop.errors import listing

# Gross rows are each this many times the median loss (ten times as far off), are at most this
# share of the rows, and together make this share of the risk.
_GROSS, _FEW, _MOST_OF_IT = 100, 0.2, 0.5
_LEAST_ROWS = 8  # for a median to mean something
# Columns dominate if they make this share of the risk, and if their errors and their spreads are
# this many times any other's.
_NEARLY_ALL, _LOUDER = 0.95, 5


def gross_rows(data: Observations, losses: Array, negligible: float) -> list[str]:
    """``losses`` are by row, and those up to ``negligible`` are exact fits."""
    used = data.weights > 0
    parts = np.where(used, losses, 0.0) * data.weights
    if np.count_nonzero(used) < _LEAST_ROWS or not np.isfinite(parts).all():
        return []
    exact = used & (losses <= negligible)
    # Where many rows are matched exactly, as whole choices are, the others set the standard.
    typical = np.median(parts[used & ~exact]) if (used & ~exact).any() else np.inf
    gross = np.flatnonzero(parts > _GROSS * typical)
    share = parts[gross].sum() / (parts.sum() or 1.0)
    if share < _MOST_OF_IT or len(gross) > _FEW * np.count_nonzero(used):
        return []
    rows = listing(data.rows[gross[np.argsort(-parts[gross], kind="stable")]].tolist(), 10)
    subject = f"Row {rows} makes" if len(gross) == 1 else f"Rows {rows} make"
    return [
        f"{subject} up {share:.0%} of the risk. Check for errors there, or refit with "
        "loss='huber' or loss='cauchy'."
    ]


def loud_columns(data: Observations, names: list[str], errors: Array, responds: Array) -> list[str]:
    """``errors`` are the columns' RMSE. Only those that respond to theta have a say in the fit."""
    spreads, heard = column_spreads(data), np.flatnonzero(responds & (errors > 0))
    heard = heard[np.argsort(-errors[heard], kind="stable")]
    for count in range(1, len(heard)):
        loud, quiet = heard[:count], heard[count:]
        if errors[loud[-1]] < _LOUDER * errors[quiet[0]]:
            continue
        share = (errors[loud] ** 2).sum() / (errors[heard] ** 2).sum()
        if share >= _NEARLY_ALL and spreads[loud].min() >= _LOUDER * spreads[quiet].max():
            return [
                f"The column {listing([names[k] for k in loud])} dominates the risk because of "
                f"its units: its errors are {errors[loud[-1]] / errors[quiet[0]]:.3g} times those "
                f"of {names[quiet[0]]}. Refit with scale='auto'."
            ]
    return []
