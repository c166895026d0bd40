"""One sparse LP or convex QP by HiGHS, to be solved for one cost or for many."""

from __future__ import annotations

import highspy
import numpy as np
import scipy.sparse as sp

from pyomo_iop.algebra import Array

_OPTIONS = {
    "output_flag": False,
    "primal_feasibility_tolerance": 1e-9,
    "dual_feasibility_tolerance": 1e-9,
    "qp_iteration_limit": 20_000,
    "qp_regularization_value": 1e-12,
}
_UNBOUNDED = highspy.HighsModelStatus.kUnbounded, highspy.HighsModelStatus.kUnboundedOrInfeasible


class LinearProgram:
    """``min cost @ x + curvature @ x**2 / 2`` over ``box``, with ``matrix @ x`` between ``sides``.

    The caller scales it, knows it to be feasible, and checks the answers.
    """

    def __init__(
        self,
        matrix: sp.spmatrix | Array,
        sides: tuple[Array, Array],
        box: tuple[Array, Array],
        curvature: Array | None = None,
    ) -> None:
        matrix, lp = sp.csc_matrix(matrix), highspy.HighsLp()
        lp.num_row_, lp.num_col_ = matrix.shape
        lp.col_cost_ = np.zeros(matrix.shape[1])
        (lp.col_lower_, lp.col_upper_), (lp.row_lower_, lp.row_upper_) = box, sides
        lp.a_matrix_.start_, lp.a_matrix_.index_ = matrix.indptr, matrix.indices
        lp.a_matrix_.value_ = matrix.data
        self._highs = highspy.Highs()
        for option, setting in _OPTIONS.items():
            self._highs.setOptionValue(option, setting)
        self._highs.passModel(lp)
        if curvature is not None and curvature.any():
            diagonal, hessian = sp.csc_matrix(sp.diags(curvature)), highspy.HighsHessian()
            hessian.dim_, hessian.value_ = len(curvature), diagonal.data
            hessian.start_, hessian.index_ = diagonal.indptr, diagonal.indices
            self._highs.passHessian(hessian)
        self.size: int = matrix.shape[1]
        #: Whether the last solve found that its cost falls without end.
        self.unbounded = False

    def minimise(self, cost: Array) -> Array | None:
        """Return a solution, starting from the last one's basis; None if there is none."""
        highs = self._highs
        highs.changeColsCost(len(cost), np.arange(len(cost), dtype=np.int32), cost)
        highs.run()
        status = highs.getModelStatus()
        self.unbounded = status in _UNBOUNDED
        if status != highspy.HighsModelStatus.kOptimal:
            return None
        return np.array(highs.getSolution().col_value)
