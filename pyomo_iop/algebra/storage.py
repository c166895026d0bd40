"""Matrices that are either NumPy's or SciPy's sparse arrays, and dense pieces of them."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse as sp

from pyomo_iop.algebra import Array

Matrix = Any
"""A 2-D NumPy array, or a SciPy sparse array, whose absent entries are zeros."""

#: The size of the dense pieces in which large matrices are worked on.
PIECE_FLOATS = 1_000_000


def dense(matrix: Matrix) -> Array:
    return matrix.toarray(order="C") if sp.issparse(matrix) else matrix


def dense_columns(matrix: Matrix, index: Array) -> Array:
    return dense(matrix[:, index]) if sp.issparse(matrix) else matrix.take(index, axis=1)


def transposed(matrix: Matrix) -> Matrix:
    """Return the transpose, laid out for ``dense_columns``."""
    return matrix.T if sp.issparse(matrix) else np.ascontiguousarray(matrix.T)


def mapped(function: Callable[[Array], Array], matrix: Matrix) -> Matrix:
    """Apply a function to each entry. It must take zero to zero, or to False."""
    if not sp.issparse(matrix):
        return function(matrix)
    result = type(matrix)((function(matrix.data), matrix.indices, matrix.indptr), matrix.shape)
    result = result.copy()  # which shares no indices
    result.eliminate_zeros()
    return result


def first_flagged(flags: Matrix) -> tuple[int, int] | None:
    """Return the row and the column of the first entry that is true."""
    if not sp.issparse(flags) and not flags.any():  # which is far quicker
        return None
    rows, columns = flags.nonzero()
    return (int(rows[0]), int(columns[0])) if len(rows) else None


def rows_a_piece(width: int) -> int:
    """Return how many rows of that width are few enough to work on together."""
    return PIECE_FLOATS // max(width, 1) + 1


def pieces(rows: Array, width: int) -> list[Array]:
    """Cut some rows of that width into parts that are small enough to work on."""
    return np.array_split(rows, -(-len(rows) // rows_a_piece(width))) if len(rows) else []


class Ledger:
    """A column for each of ``count`` rows of data, read and written some columns at a time.

    If it is ``sparse``, it keeps only where each column differs from the first that was written.
    A column is ``blank`` until it is written.
    """

    def __init__(self, size: int, count: int, sparse: bool, blank: Any = np.nan) -> None:
        self._size, self._blank, self._sparse = size, blank, sparse
        self._all = np.full((size, 0 if sparse else count), blank)
        self._usual: Array | None = None
        self._changes: dict[int, tuple[Array, Array]] = {}

    def __getitem__(self, rows: Array) -> Array:
        if not self._sparse:
            return self._all.take(rows, axis=1)
        values = np.empty((self._size, len(rows)), self._all.dtype)
        values[:] = self._blank if self._usual is None else self._usual
        for k, row in enumerate(rows.tolist()):
            places, entries = self._changes.get(row, (slice(None), self._blank))
            values[places, k] = entries
        return values

    def __setitem__(self, rows: Array, values: Array) -> None:
        if not self._sparse:
            self._all[:, rows] = values
        elif len(rows):
            if self._usual is None:
                self._usual = np.nan_to_num(values[:, :1])
            differs = np.ascontiguousarray((values != self._usual).T)
            for k, row in enumerate(rows.tolist()):
                places = np.flatnonzero(differs[k])
                self._changes[row] = places, values[places, k]
