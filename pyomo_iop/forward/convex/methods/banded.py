"""Sparse LPs and QPs with a diagonal Hessian and one fixed matrix, such as networks and storage.

They are scaled, given slacks, and solved a few cases at a time, so as to stay in the cache.
"""

from __future__ import annotations

from functools import lru_cache

import casadi as ca
import numpy as np
import scipy.sparse as sp

from pyomo_iop._clock import check_time
from pyomo_iop.algebra import Array
from pyomo_iop.algebra.band import narrow_order
from pyomo_iop.algebra.kernel import Kernel
from pyomo_iop.algebra.tape import involves
from pyomo_iop.forward.convex.interior.banded import BandedQP, Block, Pair
from pyomo_iop.forward.convex.interior.bounds import Bounds
from pyomo_iop.forward.convex.kkt.compiled import Cases, Compiled
from pyomo_iop.forward.convex.kkt.equilibrated import Equilibrated

_BLOCK_FLOATS = 32_000


class Banded:
    """Finds candidates for the engine to check."""

    def __init__(self, compiled: Compiled, matrix: sp.csr_matrix, order: Array) -> None:
        self._compiled, self._order = compiled, order
        self._matrix, self._curvature = matrix, Kernel([compiled.p], [ca.diag(compiled.hessian)])
        self._shared = not involves(compiled.hessian, compiled.p)
        self._solver = lru_cache(maxsize=4)(self._build)

    def _build(self, unit: bytes, bounded: bytes) -> tuple[BandedQP, Array, Array]:
        """Return a solver, its order of the variables and slacks, and the norms of its rows."""
        matrix = self._matrix @ sp.diags(np.frombuffer(unit))
        norms = abs(matrix).max(axis=1).toarray()
        norms[norms == 0] = 1
        slacks = sp.eye(self._compiled.count, self._compiled.inequalities)
        matrix = sp.hstack([matrix.multiply(1 / norms), slacks], format="csr")[self._order]
        below, above = np.frombuffer(bounded, dtype=bool).reshape(2, -1)
        # In this order, the variables that have a lower bound are neighbours, as are the upper's.
        groups = below & ~above, below & above, ~below & above, ~below & ~above
        places = np.concatenate([np.flatnonzero(group) for group in groups])
        return BandedQP(matrix[:, places], Bounds(below[places], above[places])), places, norms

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

    def __call__(
        self, scaled: Equilibrated, cases: Cases, tolerance: float, share: bool
    ) -> tuple[Array, Array]:
        """With ``share``, the mean solution of the first cases is the start of the others."""
        size, split = self._compiled.size, self._compiled.inequalities
        cost, sides, *box = scaled.linear(cases)
        (curvature,) = self._curvature(cases.parameters[:, : 1 if self._shared else None])
        curvature *= scaled.unit**2
        zeros = np.zeros((split, cost.shape[1]))
        lower, upper = np.vstack([box[0], zeros]), np.vstack([box[1], zeros + np.inf])
        bounded = np.array([np.isfinite(side).all(axis=1) for side in (lower, upper)])
        solver, places, norms = self._solver(scaled.unit.tobytes(), bounded.tobytes())
        sides = sides / norms
        limits = np.vstack([sides, *box])
        usable = np.isfinite(limits) & (limits != 0)
        logs = np.log(np.abs(limits, out=limits), out=limits, where=usable)
        unit = np.exp(logs.sum(axis=0, where=usable) / (usable.sum(axis=0) + 1e-9))
        price = np.abs(cost).mean(axis=0) + unit * curvature.mean(axis=0) + 1e-300
        bends = np.zeros((1, len(unit)))
        if curvature.any():
            bends = np.vstack([curvature * (unit / price), zeros])[places]
        whole = Block(
            bends,
            np.vstack([cost / price, zeros])[places],
            sides[self._order] / unit,
            lower[places] / unit,
            upper[places] / unit,
        )
        v, y, step = np.empty(lower.shape), np.empty(sides.shape), _BLOCK_FLOATS // len(lower) + 1
        typical: Pair | None = None
        for first in range(0, len(unit), step):
            check_time()
            part = slice(first, first + step)
            block = Block(*(array[:, part].copy() for array in whole))
            near = solver.interior(block, tolerance, typical)
            if share and not first:
                sane = np.abs(np.vstack(near)).max(axis=0) < 1e3
                means = [array[:, sane].mean(axis=1, keepdims=True) for array in near if sane.any()]
                typical = (means[0], means[1]) if means else None
            v[places, part], y[self._order, part] = solver.finish(block, *near)
        y[:split][v[size:] > 0] = 0.0  # an inequality with slack has no price
        z = v[:size] * unit
        for side in box:
            np.copyto(z, side, where=v[:size] == side / unit)
        return scaled.restore(z, cases), y * price / norms
