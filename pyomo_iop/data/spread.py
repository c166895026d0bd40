"""The size of the variation in the observed decisions."""

from __future__ import annotations

from weakref import WeakKeyDictionary

import numpy as np
import scipy.sparse as sp

from pyomo_iop.algebra import Array
from pyomo_iop.algebra.storage import dense, mapped
from pyomo_iop.data.observations import Observations
from pyomo_iop.data.packed import as_dense, held_y

_ENOUGH_CELLS = 5000  # for a median that only sets tolerances and first guesses
_MEDIAN_GAUSSIAN_SIZE = 0.6744897501960817
_KNOWN: WeakKeyDictionary[Observations, Array] = WeakKeyDictionary()  # data never changes


def robust_size(values: Array) -> float:
    """The median size of some values, in standard deviations if they are centred Gaussians."""
    return float(np.median(np.abs(values))) / _MEDIAN_GAUSSIAN_SIZE if len(values) else 0.0


def rounding_noise(readings: Array, errors: Array) -> float:
    """The deviation that rounding adds to readings, or zero if they do not seem rounded.

    Their step is the least gap between values that repeat. Exact readings repeat too where the
    inputs do, but only rounded ones miss their fitted values by landing a step away.
    """
    values, places, counts = np.unique(readings, return_inverse=True, return_counts=True)
    if np.count_nonzero(counts > 1) < 2:
        return 0.0
    step = np.diff(values[counts > 1]).min()
    missed = np.abs(errors) > step / 2
    by_a_step = missed & (np.abs(errors) < 1.5 * step) & (counts[places] > 1)
    return float(step / np.sqrt(12)) if 2 * by_a_step.sum() > missed.sum() else 0.0


def column_spreads(data: Observations) -> Array:
    """A typical deviation of each column from its median, which gross errors do not move.

    It is never zero: a constant column gets its own size, and one of zeros the others' spread.
    """
    if data not in _KNOWN:
        _KNOWN[data] = _measure(data)
    return _KNOWN[data].copy()


def dense_part(data: Observations, rows: Array) -> Observations:
    """Return some rows as dense ones, whose columns keep the spreads of the whole."""
    part = as_dense(data.take(rows))
    _KNOWN[part] = column_spreads(data)
    return part


def _measure(data: Observations) -> Array:
    y = held_y(data)[data.weights > 0]
    y = y.tocsc() if sp.issparse(y) else y
    # Columns of a few ones among zeros can be very many, and have a median of zero.
    ones, nonzeros = (mapped(test, y).sum(axis=0) for test in (lambda v: v == 1, lambda v: v != 0))
    spreads = (ones > 0) / _MEDIAN_GAUSSIAN_SIZE
    for k in np.flatnonzero((nonzeros > ones) | (2 * ones >= y.shape[0])).tolist():
        column, spreads[k] = dense(y[:, k : k + 1])[:, 0], 0.0
        cells = column[~np.isnan(column)]
        cells = cells[:: 1 + len(cells) // _ENOUGH_CELLS]
        if cells.size:
            deviations = cells - np.median(cells)
            spreads[k] = robust_size(deviations[deviations != 0]) or abs(cells[0])
    return np.where(spreads > 0, spreads, np.median(spreads[spreads > 0]) if spreads.any() else 1.0)


def spread(data: Observations) -> float:
    """A typical distance between observed decisions; never zero."""
    return float(column_spreads(data).mean())
