"""One sparse LP or convex QP by HiGHS, to be solved for one cost or for many."""

from __future__ import annotations

import numpy as np
import scipy.sparse as sp

from pyomo_iop.algebra import Array
from pyomo_iop.algebra.highs import Columns, Status, load, new_highs, run

_TOLERANCE = 1e-9
_UNBOUNDED = Status.kUnbounded, Status.kUnboundedOrInfeasible


class LinearProgram:
    """``min cost @ x + curvature @ x**2 / 2`` over ``box``, with ``matrix @ x`` between ``sides``.

    The caller scales it and checks the answers. ``unbounded`` holds only if it is feasible.
    """

    def __init__(
        self,
        matrix: sp.spmatrix | Array,
        sides: tuple[Array, Array],
        box: tuple[Array, Array],
        curvature: Array | None = None,
        tolerance: float = _TOLERANCE,
    ) -> None:
        self._highs = new_highs(tolerance, qp_regularization_value=1e-12)
        hessian = None if curvature is None else Columns.of(sp.diags(curvature))
        load(
            self._highs, np.zeros(matrix.shape[1]), box, Columns.of(matrix), sides, hessian=hessian
        )
        self.size: int = matrix.shape[1]
        #: Whether the last solve found that its cost falls without end; or that it has no point.
        self.unbounded = self.infeasible = False

    def minimise(self, cost: Array) -> Array | None:
        """Return a solution, starting from the last one's basis; None if there is none."""
        highs = self._highs
        highs.changeColsCost(len(cost), np.arange(len(cost), dtype=np.int32), cost)
        status = run(highs)
        self.unbounded, self.infeasible = status in _UNBOUNDED, status == Status.kInfeasible
        if status != Status.kOptimal:
            return None
        return np.array(highs.getSolution().col_value)
