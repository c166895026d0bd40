"""Factorisation of many symmetric quasi-definite matrices that share one sparsity pattern.

The elimination is worked out once, and does only the arithmetic that the pattern needs. A small
one becomes a kernel that runs across the whole batch, a large one goes to QDLDL, and one that
fills in goes to LAPACK. Only LAPACK pivots, so the caller regularises.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property

import casadi as ca
import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import splu

from pyomo_iop.algebra import Array
from pyomo_iop.algebra.kernel import Kernel
from pyomo_iop.algebra.stacked import StackedLDL
from pyomo_iop.algebra.tape import entries

Solve = Callable[[Array], Array]

_MOST_SYMBOLIC = 4000  # multiplications; beyond them, a kernel takes too long to compile
_MOST_DENSE = 160  # rows


class SymmetricPattern:
    """A pattern given by its upper triangle, whose diagonal is full."""

    def __init__(self, upper: ca.Sparsity) -> None:
        self.size = upper.size1()
        self.rows, self.columns = (np.array(index, dtype=int) for index in upper.get_triplet())
        self.diagonal = np.flatnonzero(self.rows == self.columns)
        self._symbols = ca.SX.sym("k", upper)
        self._matrix = ca.triu2symm(self._symbols)
        fill = np.bincount(self._matrix.sparsity().ldl(True)[0].row() or [0], minlength=self.size)
        #: The number of multiplications in one factorisation.
        self.operations = int(fill @ fill)
        self._symbolic = self.operations <= _MOST_SYMBOLIC
        # LAPACK does about ten times as many operations in the same time, but skips no zero.
        self._filled = not self._symbolic and self.size**3 <= 12 * self.operations
        #: The number of floats that one factorisation holds.
        self.footprint = self.size**2 if self._filled else int(fill.sum()) + self.size

    @cached_property
    def _stacked(self) -> StackedLDL:
        return StackedLDL(self.rows, self.columns, self.footprint)

    @cached_property
    def _kernels(self) -> tuple[Kernel, Kernel]:
        pivots, triangle, order = ca.ldl(self._matrix, True)
        factor = Kernel([entries(self._symbols)], [pivots, entries(triangle)])
        pivots, triangle = ca.SX.sym("d", self.size), ca.SX.sym("l", triangle.sparsity())
        right = ca.SX.sym("b", self.size)
        answer = ca.ldl_solve(right, pivots, triangle, order)
        return factor, Kernel([right, pivots, entries(triangle)], [answer])

    def factor(self, values: Array, pivoting: bool = False, sides: int = 1) -> Solve:
        """Return a solver for right-hand sides of shape ``(size, [sides,] cases)``."""
        small = self.size <= _MOST_DENSE
        crowded = sides * self.footprint > 500 + 2 * self.size**2 and self.footprint > 4 * self.size
        if not (pivoting or self._filled or (small and crowded)):
            if not self._symbolic:
                return self._stacked.factor(values)
            factor, solve = self._kernels
            parts = factor(values)
            return lambda right: solve(
                right, *(part if right.ndim == 2 else part[:, None] for part in parts)
            )[0]
        # A case that is not finite must not take the others down with it.
        broken = ~np.isfinite(values).all(axis=0)
        values = np.where(broken, (self.rows == self.columns)[:, None], values)
        method = self._dense(values) if small or self._filled else self._sparse(values)

        def solve_pivoted(right: Array) -> Array:
            stacked = right.reshape(self.size, -1, right.shape[-1]).transpose(2, 0, 1)
            answer = method(stacked).transpose(1, 2, 0).reshape(right.shape)
            return np.where(broken, np.nan, answer)

        return solve_pivoted

    @cached_property
    def _product(self) -> Kernel:
        vector = ca.SX.sym("v", self.size)
        return Kernel([entries(self._symbols), vector], [self._matrix @ vector])

    def times(self, values: Array, vector: Array) -> Array:
        """Multiply each case's matrix into its column."""
        return self._product(values, vector)[0]

    def _dense(self, values: Array) -> Solve:
        matrices = np.zeros((values.shape[1], self.size, self.size))
        matrices[:, self.rows, self.columns] = matrices[:, self.columns, self.rows] = values.T
        return lambda right: solve_each(matrices, right)

    def _sparse(self, values: Array) -> Solve:
        factors = []
        for case in values.T:
            upper = sp.csc_matrix((case, (self.rows, self.columns)), (self.size, self.size))
            try:
                factors.append(splu(sp.csc_matrix(upper + sp.triu(upper, 1).T)).solve)
            except RuntimeError:  # exactly singular
                factors.append(lambda right: np.full(right.shape, np.nan))
        return lambda right: np.array([f(b) for f, b in zip(factors, right, strict=True)])


def solve_each(matrices: Array, right: Array) -> Array:
    """Like ``numpy.linalg.solve`` on a stack, but with NaN for the singular matrices."""
    try:
        return np.linalg.solve(matrices, right)
    except np.linalg.LinAlgError:
        singular = (np.linalg.slogdet(matrices)[0] == 0)[:, None, None]
        regular = np.where(singular, np.eye(matrices.shape[-1]), matrices)
        return np.where(singular, np.nan, np.linalg.solve(regular, right))
