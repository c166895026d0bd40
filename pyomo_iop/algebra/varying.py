"""A sparse matrix whose pattern is fixed, and whose entries may differ from case to case."""

from __future__ import annotations

import casadi as ca
import numpy as np
import scipy.sparse as sp

from pyomo_iop.algebra import Array
from pyomo_iop.algebra.tape import entries


class Varying:
    """Its methods take ``values``, a row an entry, and vectors of shape ``(size, [sides,] cases)``.

    If every entry is a number, ``fixed`` is the matrix itself, and ``values`` has no rows.
    """

    def __init__(self, matrix: ca.SX) -> None:
        self.shape: tuple[int, int] = matrix.shape
        self.rows, self.columns = (np.array(i, dtype=int) for i in matrix.sparsity().get_triplet())
        #: The expressions of ``values``.
        self.entries = entries(matrix)
        self.fixed: sp.csr_matrix | None = None
        count = len(self.rows)
        if self.entries.is_constant():
            self._numbers = ca.evalf(self.entries).full().reshape(count, 1)
            self.fixed = sp.csr_matrix((self._numbers[:, 0], (self.rows, self.columns)), self.shape)
            self._transposed, self.entries = sp.csr_matrix(self.fixed.T), ca.SX(0, 1)
        self._sums = [
            sp.csr_matrix((np.ones(count), (index, np.arange(count))), (size, count))
            for index, size in zip((self.rows, self.columns), self.shape, strict=True)
        ]

    def numbers(self, values: Array) -> Array:
        """Return every entry, with a single column if the cases share them."""
        return values if self.fixed is None else self._numbers

    def times(self, values: Array, vectors: Array) -> Array:
        if self.fixed is not None:
            return product(self.fixed, vectors)
        return product(self._sums[0], across(values, vectors) * vectors[self.columns])

    def transposed_times(self, values: Array, vectors: Array) -> Array:
        """The vectors may lack the entries of any last rows that are empty."""
        if self.fixed is not None:
            short = len(vectors) < self.shape[0]
            return product(
                self._transposed[:, : len(vectors)] if short else self._transposed, vectors
            )
        return product(self._sums[1], across(values, vectors) * vectors[self.rows])

    def dense(self, values: Array, rows: int | None = None) -> Array:
        """Return the matrices, ``(rows, columns, cases)``, less any last rows that are empty."""
        matrices = np.zeros((rows or self.shape[0], self.shape[1], values.shape[1]))
        matrices[self.rows, self.columns] = self.numbers(values)
        return matrices


def across(values: Array, vectors: Array) -> Array:
    """Let values by case broadcast across the sides of ``vectors``."""
    return values if vectors.ndim == 2 else values[:, None]


def product(matrix: sp.spmatrix | Array, vectors: Array) -> Array:
    """Multiply every vector by one matrix."""
    flat = vectors.reshape(len(vectors), int(np.prod(vectors.shape[1:])))
    return (matrix @ flat).reshape(matrix.shape[0], *vectors.shape[1:])
