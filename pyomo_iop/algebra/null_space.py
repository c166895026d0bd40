"""Whether linear functions vanish on the null space of a sparse matrix, in any units."""

from __future__ import annotations

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import splu

from pyomo_iop.algebra import Array
from pyomo_iop.algebra.least_squares import ridge_solver

_RIDGE = 1e-9  # settles the one free factor that a row's and a column's scales can trade
_NULL = 1e-13  # a squared singular value of the equilibrated matrix below this counts as zero
_MOTION = 1e-6  # far above what three passes leave of a direction that is not null


def equilibrate(matrix: sp.csr_matrix) -> tuple[Array, Array]:
    """Return the row and column factors that bring the logs of the entries nearest to zero.

    This is Curtis and Reid's scaling. Its result does not depend on how ``matrix`` was scaled.
    """
    rows, columns, values = sp.find(matrix)
    height, total, each = matrix.shape[0], sum(matrix.shape), np.arange(len(values))
    places = np.tile(each, 2), np.concatenate([rows, height + columns])
    solve = ridge_solver((*places, np.ones(2 * len(values))), (len(values), total), _RIDGE)
    logs = solve(-np.log(np.abs(values)))
    return np.exp(logs[:height]), np.exp(logs[height:])


def determined(matrix: sp.csr_matrix, functions: sp.csr_matrix) -> bool:
    """Whether ``matrix @ v = 0`` implies ``functions @ v = 0``."""
    height, width = matrix.shape
    rows, columns = equilibrate(matrix)
    scaled = sp.diags(rows) @ matrix @ sp.diags(columns)
    system = sp.bmat([[_NULL * sp.eye(width), scaled.T], [scaled, -sp.eye(height)]], format="csc")
    solve = splu(system, "MMD_AT_PLUS_A").solve
    move = np.random.default_rng(0).normal(size=(width, 2))
    for _ in range(3):  # each pass keeps the null part of the move, and shrinks the rest
        move = solve(np.vstack([_NULL * move, np.zeros((height, 2))]))[:width]
    motion = np.abs(functions @ (columns[:, None] * move)).max(axis=1)
    return bool((motion <= _MOTION * (abs(functions) @ columns)).all())
