"""One case at a time, by HiGHS or Ipopt: for what the batch methods leave unsolved.

Each gets the program in its equilibrated units, and returns a point, multipliers, and whether it
calls them optimal. Its word that there is no solution counts for nothing.
"""

from __future__ import annotations

import casadi as ca
import numpy as np

from pyomo_iop._clock import check_time, time_left
from pyomo_iop.algebra import Array
from pyomo_iop.algebra.highs import Columns, Status, load, new_highs, run
from pyomo_iop.algebra.ipopt import EmbeddedIpopt
from pyomo_iop.algebra.kernel import SparseKernel
from pyomo_iop.forward.convex.kkt.compiled import Cases, Compiled
from pyomo_iop.forward.convex.kkt.equilibrated import Equilibrated

_HIGHS_TOLERANCE = 1e-10
_IPOPT_OPTIONS = {"tol": 1e-11, "max_iter": 400, "diverging_iterates_tol": 1e14}
_IPOPT_SUCCESSES = {
    "Solve_Succeeded",
    "Solved_To_Acceptable_Level",
    "Search_Direction_Becomes_Too_Small",  # as accurate as the arithmetic allows
}


def _row_norms(scaled: Equilibrated, case: Cases, x: Array) -> Array:
    norms = scaled.compiled.planes(x, scaled.unit, case.parameters)[1][: scaled.compiled.count]
    return np.where((norms > 0) & (norms < np.inf), norms, 1.0)


class Highs:
    """LPs and QPs."""

    def __init__(self, compiled: Compiled) -> None:
        self._compiled = compiled
        self._matrices = [
            SparseKernel([compiled.p], matrix)
            for matrix in (compiled.jacobian, ca.tril(compiled.hessian))
        ]

    def __call__(self, scaled: Equilibrated, case: Cases) -> tuple[Array, Array, bool]:
        compiled, unit = self._compiled, scaled.unit[:, 0]
        cost, sides, lower, upper = (vector[:, 0] for vector in scaled.linear(case))
        jacobian, hessian = (matrix.entries(case.parameters) for matrix in self._matrices)
        norms = _row_norms(scaled, case, scaled.origin)[:, 0]
        slopes = jacobian.values[:, 0] * unit[jacobian.columns] / norms[jacobian.rows]
        bends = hessian.values[:, 0] * unit[hessian.columns] * unit[hessian.rows]
        price = np.abs(np.append(cost, bends)).max() or 1.0
        nothing = np.full((compiled.size, 1), np.nan), np.zeros((compiled.count, 1)), False
        if not np.isfinite(price + sides.sum() + slopes.sum()):
            return nothing

        solver = new_highs(_HIGHS_TOLERANCE, presolve="off")  # which has tolerances of its own
        is_equality = np.arange(compiled.count) >= compiled.inequalities
        limits = np.where(is_equality, sides / norms, -np.inf), sides / norms
        matrix, square = (
            Columns(np.searchsorted(part.columns, np.arange(compiled.size + 1)), part.rows, values)
            for part, values in ((jacobian, slopes), (hessian, bends / price))
        )
        load(solver, cost / price, (lower, upper), matrix, limits, hessian=square)
        if run(solver) != Status.kOptimal:
            return nothing
        found = solver.getSolution()
        multipliers = -price * np.array(found.row_dual) / norms
        return scaled.restore(np.array(found.col_value)[:, None], case), multipliers[:, None], True


class Ipopt:
    """Any smooth program, with the objective and the rows scaled by their gradients."""

    def __init__(self, compiled: Compiled) -> None:
        self._compiled, price = compiled, ca.SX.sym("price")
        z, origin, unit = (ca.SX.sym(name, compiled.size) for name in ("z", "origin", "unit"))
        norms = ca.SX.sym("norm", compiled.count)
        f, c = ca.substitute([compiled.program.f, compiled.c], [compiled.x], [origin + unit * z])
        data = ca.vertcat(price, norms, origin, unit, compiled.p)
        problem = {"x": z, "p": data, "f": f / price, "g": c / norms}
        self._solver = EmbeddedIpopt(problem, _IPOPT_OPTIONS, stop=lambda: time_left() <= 0)

    def __call__(
        self, scaled: Equilibrated, case: Cases, start: Array
    ) -> tuple[Array, Array, bool]:
        compiled = self._compiled
        slope = float(scaled.local(start, np.zeros((compiled.count, 1)), case).slope[0, 0])
        price, norms = slope if 0 < slope < np.inf else 1.0, _row_norms(scaled, case, start)
        found, status = self._solver(
            x0=scaled.scaled(start),
            p=np.vstack([[[price]], norms, scaled.origin, scaled.unit, case.parameters]),
            lbx=scaled.scaled(case.lower),
            ubx=scaled.scaled(case.upper),
            lbg=np.where(np.arange(compiled.count) < compiled.inequalities, -np.inf, 0),
            ubg=0,
        )
        check_time()
        multipliers = found["lam_g"] * price / norms
        return scaled.restore(found["x"], case), multipliers, status in _IPOPT_SUCCESSES
