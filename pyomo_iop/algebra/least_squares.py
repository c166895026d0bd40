"""One sparse least-squares problem with a ridge, for scalings that need only be roughly right."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
import qdldl
import scipy.sparse as sp
from scipy.linalg import lapack

from pyomo_iop.algebra import Array

_MOST_DENSE = 20_000  # entries; below this, SciPy's sparse classes cost more than they save


def ridge_solver(
    entries: tuple[Array, Array, Array], shape: tuple[int, int], ridge: float
) -> Callable[[Array], Array]:
    """Return a function from ``b`` to the ``v`` that minimises ``|A v - b|**2 + ridge |v|**2``.

    ``entries`` holds the rows, columns and values of ``A``.
    """
    (rows, columns, values), (height, width) = entries, shape
    if height * width <= _MOST_DENSE:
        matrix = np.bincount(rows * width + columns, values, height * width).reshape(shape)
        factors, pivots, _ = lapack.dgetrf(matrix.T @ matrix + ridge * np.eye(width))
        return lambda target: lapack.dgetrs(factors, pivots, target @ matrix)[0]
    each = np.arange(width + height)
    diagonal = np.where(each < width, ridge, -1.0)
    places = np.concatenate([columns, each]), np.concatenate([width + rows, each])
    solver = qdldl.Solver(sp.csc_matrix((np.concatenate([values, diagonal]), places)), upper=True)
    return lambda target: solver.solve(np.concatenate([np.zeros(width), target]))[:width]
