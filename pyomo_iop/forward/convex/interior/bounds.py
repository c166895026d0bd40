"""Bounds as inequalities: their slacks are the distances to the lower ones, then to the upper."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from pyomo_iop.algebra import Array


def _rows(flags: Array) -> slice | Array:
    """Return the flagged rows; as a slice if they are neighbours, since that makes no copies."""
    rows = np.flatnonzero(flags)
    return slice(rows[0], rows[-1] + 1) if rows.size and np.ptp(rows) < rows.size else rows


class Bounds:
    """``below`` and ``above`` flag the variables that have a lower and an upper bound."""

    def __init__(self, below: Array, above: Array) -> None:
        self._below, self._above = _rows(below), _rows(above)
        self.count = int(below.sum() + above.sum())
        self._lows, self._highs = slice(below.sum()), slice(below.sum(), self.count)

    def stack(self, at_lower: Array, at_upper: Array, *others: Array) -> Array:
        """From values for each variable to one for each bound, above any others."""
        return np.concatenate([at_lower[self._below], at_upper[self._above], *others])

    def moves(self, dx: Array, others: int = 0) -> Array:
        """Return how the slacks change, above that many rows for the caller to fill."""
        ds = np.empty((self.count + others, dx.shape[1]))
        ds[self._lows] = dx[self._below]
        np.negative(dx[self._above], out=ds[self._highs])
        return ds

    def add(self, total: Array, values: Array, upper: Callable) -> Array:
        """Add each bound's value to its variable's total; ``upper`` is ``iadd`` or ``isub``."""
        total[self._below] += values[self._lows]
        total[self._above] = upper(total[self._above], values[self._highs])
        return total
