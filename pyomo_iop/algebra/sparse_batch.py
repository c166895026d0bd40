"""Many sparse matrices that share one pattern."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from pyomo_iop.algebra import Array


class SparseBatch(NamedTuple):
    """``values`` has a row for each entry and a column for each case. No entry is repeated."""

    shape: tuple[int, int]
    rows: Array
    columns: Array
    values: Array

    def transposed(self) -> SparseBatch:
        return SparseBatch(self.shape[::-1], self.columns, self.rows, self.values)

    def dense(self) -> Array:
        """Return a ``(rows, columns, cases)`` array."""
        dense = np.zeros((*self.shape, self.values.shape[1]))
        dense[self.rows, self.columns] = self.values
        return dense

    def times(self, dense: Array) -> Array:
        """Multiply each case into its own part of a ``(columns, sides, cases)`` array."""
        count = len(self.rows)
        terms = dense[self.columns] * self.values[:, None]
        if np.array_equal(self.rows, np.arange(self.shape[0])):
            return terms
        add = sp.csc_matrix(
            (np.ones(count), self.rows, np.arange(count + 1)), (self.shape[0], count)
        )
        total = add @ terms.reshape(count, dense.shape[1] * dense.shape[2])
        return total.reshape(self.shape[0], *dense.shape[1:])
