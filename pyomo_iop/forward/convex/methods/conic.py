"""One LP or QP with second-order cones at a time, by Clarabel, in equilibrated units."""

from __future__ import annotations

import casadi as ca
import clarabel
import numpy as np
import scipy.sparse as sp

from pyomo_iop._clock import check_time, time_left
from pyomo_iop.algebra import Array
from pyomo_iop.algebra.kernel import SparseKernel
from pyomo_iop.forward.convex.kkt.compiled import Cases, Compiled
from pyomo_iop.forward.convex.kkt.equilibrated import Equilibrated

_TOLERANCE = 1e-11
_SUCCESSES = (clarabel.SolverStatus.Solved, clarabel.SolverStatus.AlmostSolved)


class Clarabel:
    """Returns a point, the multipliers of all rows but the cones, and whether it is optimal."""

    def __init__(self, compiled: Compiled) -> None:
        self._compiled, cones = compiled, compiled.program.cones
        self._matrices = [
            SparseKernel([compiled.x, compiled.p], matrix)
            for matrix in (compiled.jacobian, ca.triu(compiled.program.hessian))
        ]
        own = compiled.cones.rows if compiled.cones else np.zeros(0)
        self._rows = np.setdiff1d(range(compiled.count), own)[::-1]  # the equalities come first
        self._in_cones = [k for cone in cones for k in (cone.head, *cone.members)]
        self._sizes = [1 + len(cone.members) for cone in cones]

    def __call__(self, scaled: Equilibrated, case: Cases) -> tuple[Array, Array, bool]:
        compiled, unit, rows = self._compiled, scaled.unit[:, 0], self._rows
        cost, sides, lower, upper = (vector[:, 0] for vector in scaled.linear(case))
        jacobian, hessian = (
            sp.csr_matrix((part.values[:, 0] * unit[part.columns], part[1:3]), part.shape)
            for part in (
                matrix.entries(scaled.origin, case.parameters) for matrix in self._matrices
            )
        )
        hessian, identity = sp.diags(unit) @ hessian, sp.eye(compiled.size, format="csr")
        norms = np.abs(jacobian[rows]) @ np.ones(compiled.size)
        norms[norms == 0] = 1
        price = np.abs(np.append(cost, hessian.data)).max() or 1.0
        x, multipliers = np.full((compiled.size, 1), np.nan), np.zeros((compiled.count, 1))
        if not np.isfinite(price + sides.sum() + norms.sum()):
            return x, multipliers, False

        # The constraints are "right - matrix @ z" in a zero, a non-negative and each given cone.
        below, above = np.isfinite(lower), np.isfinite(upper)
        sizes = unit[self._in_cones]
        typical = np.repeat(sizes[np.cumsum([0, *self._sizes[:-1]])], self._sizes)
        blocks = [
            (sp.diags(1 / norms) @ jacobian[rows], sides[rows] / norms),
            (-identity[below], -lower[below]),
            (identity[above], upper[above]),
            (
                -sp.diags(sizes / typical) @ identity[self._in_cones],
                scaled.origin[self._in_cones, 0] / typical,
            ),
        ]
        matrix, right = sp.vstack([a for a, _ in blocks], "csc"), np.hstack([b for _, b in blocks])
        equalities = compiled.count - compiled.inequalities
        kinds = [
            clarabel.ZeroConeT(equalities),
            clarabel.NonnegativeConeT(len(right) - equalities - len(sizes)),
            *map(clarabel.SecondOrderConeT, self._sizes),
        ]
        settings = clarabel.DefaultSettings()
        settings.verbose, settings.time_limit, settings.max_threads = False, time_left(), 1
        settings.tol_feas = settings.tol_gap_abs = settings.tol_gap_rel = _TOLERANCE
        square = sp.csc_matrix(hessian / price)
        found = clarabel.DefaultSolver(square, cost / price, matrix, right, kinds, settings).solve()
        check_time()
        if found.status not in _SUCCESSES:
            return x, multipliers, False
        multipliers[rows, 0] = price * np.array(found.z[: len(rows)]) / norms
        return scaled.restore(np.array(found.x)[:, None], case), multipliers, True
