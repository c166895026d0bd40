"""Sparse LPs and QPs with a diagonal Hessian and one fixed matrix, such as networks and storage.

They are scaled, given slacks, and solved a few cases at a time, so as to stay in the cache.
"""

from __future__ import annotations

import casadi as ca
import numpy as np
import scipy.sparse as sp

from pyomo_iop.algebra import Array
from pyomo_iop.algebra.band import narrow_order
from pyomo_iop.algebra.kernel import Kernel
from pyomo_iop.algebra.sparse_qp import Block, Point, SparseQP
from pyomo_iop.algebra.tape import involves
from pyomo_iop.forward.compiled import Cases, Compiled

_BLOCK_FLOATS = 32_000


class Banded:
    """Finds candidates for the engine to check."""

    def __init__(self, compiled: Compiled, matrix: sp.csr_matrix, order: Array) -> None:
        self._compiled, self._order = compiled, order
        at_zero = compiled.program.at_zero
        data = [ca.diag(compiled.hessian), at_zero(compiled.program.gradient), -at_zero(compiled.c)]
        self._data = Kernel([compiled.p], data)
        norms = abs(matrix).max(axis=1).toarray()
        self._norms = np.where(norms > 0, norms, 1)
        slacks = sp.eye(compiled.count, compiled.inequalities)
        self._matrix = sp.hstack([matrix.multiply(1 / self._norms), slacks], format="csr")[order]
        self._solvers: dict[bytes, SparseQP] = {}

    @staticmethod
    def of(compiled: Compiled) -> Banded | None:
        """Return a solver, if the program has this form and a narrow band."""
        coupled = not compiled.diagonal or involves(compiled.jacobian, compiled.p)
        if not compiled.quadratic or coupled or compiled.count < 2:
            return None
        matrix = sp.csr_matrix(ca.evalf(compiled.jacobian).sparse())
        order, width = narrow_order(matrix)
        narrow = compiled.count * width**2 <= 60 * compiled.pattern.operations
        return Banded(compiled, matrix, order) if narrow else None

    def __call__(self, cases: Cases, tolerance: float, share: bool) -> tuple[Array, Array]:
        """With ``share``, the mean solution of the first cases is the start of the others."""
        size, split = self._compiled.size, self._compiled.inequalities
        curvature, cost, sides = self._data(cases.parameters)
        sides, zeros = sides / self._norms, np.zeros((split, cost.shape[1]))
        limits = np.abs(np.vstack([sides, cases.lower, cases.upper]))
        usable = (limits > 0) & (limits < np.inf)
        unit = np.exp(np.log(np.where(usable, limits, 1)).sum(axis=0) / (usable.sum(axis=0) + 1e-9))
        price = np.abs(cost).mean(axis=0) + unit * curvature.mean(axis=0) + 1e-300
        lower, upper = np.vstack([cases.lower, zeros]), np.vstack([cases.upper, zeros + np.inf])
        below, above = (np.isfinite(side).all(axis=1) for side in (lower, upper))
        kinds = np.where(below, above, 3 - above)  # lower, both, upper, free
        places, ends = np.argsort(kinds, kind="stable"), np.cumsum(np.bincount(kinds, minlength=4))
        if kinds.tobytes() not in self._solvers:
            bounded = slice(0, ends[1]), slice(ends[0], ends[2])
            self._solvers = {kinds.tobytes(): SparseQP(self._matrix[:, places], *bounded)}
        solver = self._solvers[kinds.tobytes()]
        whole = Block(
            np.vstack([curvature * (unit / price), zeros])[places if curvature.any() else [0]],
            np.vstack([cost / price, zeros])[places],
            sides[self._order] / unit,
            lower[places] / unit,
            upper[places] / unit,
        )
        v, y, step = np.empty(lower.shape), np.empty(sides.shape), _BLOCK_FLOATS // len(lower) + 1
        typical: Point | None = None
        for first in range(0, len(unit), step):
            part = slice(first, first + step)
            block = whole.take(np.arange(len(unit))[part])
            near = solver.interior(block, tolerance, typical)
            if share and not first:
                sane = np.abs(np.vstack(near)).max(axis=0) < 1e3
                means = [array[:, sane].mean(axis=1, keepdims=True) for array in near if sane.any()]
                typical = (means[0], means[1]) if means else None
            v[places, part], y[self._order, part] = solver.finish(block, *near)
        y[:split] *= v[size:] <= 0
        x = v[:size] * unit
        for side, scaled in ((cases.lower, lower), (cases.upper, upper)):
            x = np.where(v[:size] == scaled[:size] / unit, side, x)
        return x, y * price / self._norms
