"""One case at a time, by HiGHS or Ipopt: for what the batch methods leave unsolved."""

from __future__ import annotations

from functools import cached_property

import casadi as ca
import highspy
import numpy as np
import scipy.sparse as sp
from scipy.optimize import linprog

from pyomo_iop.algebra import Array
from pyomo_iop.algebra.kernel import Kernel
from pyomo_iop.algebra.tape import entries
from pyomo_iop.forward.compiled import FAILED, INFEASIBLE, SOLVED, UNBOUNDED, Cases, Compiled

_HIGHS_OPTIONS = {
    "output_flag": False,
    "presolve": "off",  # so that it tells infeasible from unbounded, and keeps its basis
    "primal_feasibility_tolerance": 1e-10,
    "dual_feasibility_tolerance": 1e-10,
    "qp_iteration_limit": 20_000,
}
_HIGHS_VERDICTS = {
    highspy.HighsModelStatus.kOptimal: SOLVED,
    highspy.HighsModelStatus.kInfeasible: INFEASIBLE,
    highspy.HighsModelStatus.kUnbounded: UNBOUNDED,
}
_IPOPT_OPTIONS = {
    "print_time": False,
    "show_eval_warnings": False,
    "calc_lam_p": False,
    "ipopt": {
        "print_level": 0,
        "sb": "yes",
        "tol": 1e-11,
        "max_iter": 400,
        "bound_relax_factor": 0.0,
        "diverging_iterates_tol": 1e14,
    },
}
_IPOPT_VERDICTS = {
    **dict.fromkeys(["Solve_Succeeded", "Solved_To_Acceptable_Level"], SOLVED),
    "Search_Direction_Becomes_Too_Small": SOLVED,  # as accurate as the arithmetic allows
    "Infeasible_Problem_Detected": INFEASIBLE,
    "Diverging_Iterates": UNBOUNDED,
}


class Highs:
    """LPs and QPs. Consecutive LPs with one matrix start from the previous basis.

    HiGHS can call an unbounded QP solved, so for a ``singular`` Hessian an LP looks for a ray.
    """

    def __init__(self, compiled: Compiled, singular: bool) -> None:
        self._compiled, self._singular = compiled, singular
        at_zero = compiled.program.at_zero
        self._hessian = ca.tril(compiled.hessian)
        vectors = [at_zero(compiled.program.gradient), -at_zero(compiled.c)]
        matrices = [entries(compiled.jacobian), entries(self._hessian)]
        self._data = Kernel([compiled.p], vectors + matrices)

    def __call__(self, cases: Cases) -> tuple[Array, Array, Array]:
        size, count = self._compiled.size, self._compiled.count
        cost, upper, matrix, hessian = (a.T.copy() for a in self._data(cases.parameters))
        scale = np.abs(np.hstack([cost, hessian])).max(axis=1, keepdims=True)
        scale[scale == 0] = 1
        cost, hessian, lower = cost / scale, hessian / scale, upper.copy()
        lower[:, : self._compiled.inequalities] = -np.inf
        low, high = cases.lower.T.copy(), cases.upper.T.copy()
        x, multipliers = np.full(cost.shape, np.nan), np.zeros(upper.shape)
        verdicts = np.full(len(cost), FAILED)
        solver = highspy.Highs()
        for option, setting in _HIGHS_OPTIONS.items():
            solver.setOptionValue(option, setting)
        variables, last = np.arange(size, dtype=np.int32), None
        for k in np.flatnonzero(np.isfinite(np.hstack([cost, upper, matrix, hessian])).all(axis=1)):
            if last is not None and not hessian.size and np.array_equal(matrix[k], matrix[last]):
                solver.changeColsCost(size, variables, cost[k])
                solver.changeColsBounds(size, variables, low[k], high[k])
                for row in np.flatnonzero(upper[k] != upper[last]).tolist():
                    solver.changeRowBounds(row, lower[k, row], upper[k, row])
            else:
                lp = highspy.HighsLp()
                lp.num_col_, lp.num_row_ = size, count
                lp.col_cost_, lp.col_lower_, lp.col_upper_ = cost[k], low[k], high[k]
                lp.row_lower_, lp.row_upper_ = lower[k], upper[k]
                self._load(solver, lp, matrix[k], hessian[k])
            last = k
            solver.run()
            verdicts[k] = _HIGHS_VERDICTS.get(solver.getModelStatus(), FAILED)
            data = cost[k], matrix[k], hessian[k], low[k], high[k]
            if self._singular and verdicts[k] != INFEASIBLE and self._has_ray(*data):
                verdicts[k] = UNBOUNDED
            if verdicts[k] == SOLVED:
                solution = solver.getSolution()
                x[k], multipliers[k] = solution.col_value, solution.row_dual
        return x.T.copy(), (-scale * multipliers).T.copy(), verdicts

    def _has_ray(self, cost: Array, matrix: Array, square: Array, low: Array, high: Array) -> bool:
        rows, lower = (
            sp.csc_matrix((values, pattern.row(), pattern.colind()), pattern.shape)
            for values, pattern in ((matrix, self._compiled.jacobian), (square, self._hessian))
        )
        rows, split = sp.vstack([rows, lower + sp.tril(lower, -1).T]), self._compiled.inequalities
        rows = sp.csr_matrix(rows.multiply(1 / (abs(rows).max(axis=1).toarray() + 1e-300)))
        zeros, box = np.zeros(rows.shape[0]), np.c_[-1.0 * np.isinf(low), np.isinf(high)]
        cost = cost / (np.abs(cost).max() + 1e-300)
        found = linprog(cost, rows[:split], zeros[:split], rows[split:], zeros[split:], box)
        return found.status == 0 and found.fun < -1e-9

    def _load(
        self, solver: highspy.Highs, lp: highspy.HighsLp, matrix: Array, square: Array
    ) -> None:
        jacobian = self._compiled.jacobian
        lp.a_matrix_.start_, lp.a_matrix_.index_ = jacobian.colind(), jacobian.row()
        lp.a_matrix_.value_ = matrix
        solver.passModel(lp)
        if square.any():
            hessian = highspy.HighsHessian()
            hessian.dim_, hessian.value_ = self._compiled.size, square
            hessian.start_, hessian.index_ = self._hessian.colind(), self._hessian.row()
            solver.passHessian(hessian)


class Ipopt:
    """Any smooth program, with the objective scaled by its gradient."""

    def __init__(self, compiled: Compiled) -> None:
        self._compiled = compiled

    @cached_property
    def _solver(self) -> ca.Function:
        compiled, weight = self._compiled, ca.SX.sym("weight")
        problem = {
            "x": compiled.x,
            "p": ca.vertcat(weight, compiled.p),
            "f": weight * compiled.program.f,
            "g": compiled.c,
        }
        return ca.nlpsol("forward", "ipopt", problem, _IPOPT_OPTIONS)

    def __call__(self, case: Cases, start: Array) -> tuple[Array, Array, Array]:
        compiled = self._compiled
        slope = float(compiled.local(start, np.zeros((compiled.count, 1)), case).slope[0, 0])
        weight = 1 / slope if 0 < slope < np.inf else 1.0
        result = self._solver(
            x0=start,
            p=np.append(weight, case.parameters),
            lbx=case.lower,
            ubx=case.upper,
            lbg=np.where(np.arange(compiled.count) < compiled.inequalities, -np.inf, 0),
            ubg=0,
        )
        verdict = _IPOPT_VERDICTS.get(self._solver.stats()["return_status"], FAILED)
        multipliers = result["lam_g"].full().reshape(-1, 1) / weight
        return result["x"].full(), multipliers, np.array([verdict])
