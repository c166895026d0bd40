"""Normal equations ``A D A'`` for one sparse A and many diagonal D.

The cases are laid end to end as one band matrix, so that a single call to LAPACK factors them all.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
import scipy.sparse as sp
from scipy.linalg import lapack
from scipy.sparse.csgraph import reverse_cuthill_mckee

from pyomo_iop.algebra import Array

_SHIFT = 1e-13  # of each diagonal entry; it lets redundant rows through


def narrow_order(matrix: sp.csr_matrix) -> tuple[Array, int]:
    """Return an order of the rows that keeps ``A A'`` near its diagonal, and its half-width."""
    square = sp.csr_matrix(abs(matrix) @ abs(matrix).T)
    orders = np.arange(matrix.shape[0]), reverse_cuthill_mckee(square, symmetric_mode=True)
    widths = [int(np.max(np.subtract(*square[o][:, o].nonzero()), initial=0)) for o in orders]
    return orders[int(np.argmin(widths))], min(widths)


class NormalEquations:
    """The rows of ``matrix`` must already be in a narrow order."""

    def __init__(self, matrix: sp.csr_matrix) -> None:
        self._size = matrix.shape[0]
        below = sp.tril(abs(matrix) @ abs(matrix).T + sp.eye(self._size), format="coo")
        self._products = sp.csr_matrix(matrix[below.row].multiply(matrix[below.col]))
        self._depth = max(int((below.row - below.col).max()), 1) + 1
        self._places = below.col * self._depth + below.row - below.col
        self._diagonal = below.row == below.col

    def factor(self, weights: Array, floor: Array | float) -> Callable[[Array], Array]:
        """Return a solver for ``A diag(weights) A' + floor``; cases are columns.

        A case that cannot be factored gets answers that are wrong, and spoils no other.
        """
        count, values = weights.shape[1], self._products @ weights
        values[self._diagonal] = values[self._diagonal] * (1 + _SHIFT) + floor
        values[:, ~np.isfinite(values.sum(axis=0))] = self._diagonal[:, None]
        while True:
            band = np.zeros((count, self._size * self._depth))
            band[:, self._places] = values.T
            band = band.reshape(-1, self._depth).T
            if self._depth == 2:
                *factors, failed = lapack.dpttrf(band[0], band[1, :-1])
            else:
                *factors, failed = lapack.dpbtrf(band, lower=1, overwrite_ab=1)
            if not failed:
                break
            values[:, (failed - 1) // self._size] = self._diagonal

        def solve(right: Array) -> Array:
            right = right.T.flatten()
            if not np.isfinite(right @ right):  # such an entry would spread to the next case
                right = np.where(np.abs(right) < 1e100, right, 0.0)
            if self._depth == 2:
                answer = lapack.dpttrs(*factors, right, overwrite_b=1)[0]
            else:
                answer = lapack.dpbtrs(*factors, right, lower=1, overwrite_b=1)[0]
            return np.ascontiguousarray(answer.reshape(count, self._size).T)

        return solve
