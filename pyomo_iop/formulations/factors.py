"""Keep each unknown matrix semidefinite, as ``Q = L L'`` with a lower triangular ``factor`` L."""

from __future__ import annotations

from typing import Any

import numpy as np
import pyomo.environ as pyo

from pyomo_iop.algebra import Array
from pyomo_iop.problem.space import ParameterSpace


def add_factors(m: Any, space: ParameterSpace) -> None:
    """``factor`` and ``semidefinite`` are indexed by the names of the matrices' entries."""
    if not space.matrices:
        return
    entries = [space.names[k] for matrix in space.matrices for k in np.unique(matrix.places)]
    m.factor, m.semidefinite = pyo.Var(entries), pyo.Constraint(entries)
    for matrix in space.matrices:
        names = np.array(space.names, dtype=object)[matrix.places]
        for i, j in zip(*np.tril_indices(len(names)), strict=True):
            product = sum(m.factor[names[i, k]] * m.factor[names[j, k]] for k in range(j + 1))
            m.semidefinite[names[i, j]] = product == m.theta[names[i, j]]


def assign_factors(m: Any, space: ParameterSpace, theta: Array) -> None:
    if m.component("factor") is None:
        return
    for matrix in space.matrices:
        values, vectors = np.linalg.eigh(theta[matrix.places])
        root = vectors * np.sqrt(np.maximum(values, 0))
        factor = np.linalg.qr(root.T)[1].T  # Cholesky's method fails on a singular matrix
        for i, j in zip(*np.tril_indices(len(factor)), strict=True):
            m.factor[space.names[matrix.places[i, j]]].value = float(factor[i, j])
