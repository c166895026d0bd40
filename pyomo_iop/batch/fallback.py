"""One case at a time, by HiGHS or Ipopt: for what the batch methods leave unsolved."""

from __future__ import annotations

from functools import cached_property

import casadi as ca
import highspy
import numpy as np

from pyomo_iop.algebra import Array
from pyomo_iop.algebra.kernel import Kernel
from pyomo_iop.algebra.tape import entries
from pyomo_iop.batch.compiled import FAILED, INFEASIBLE, SOLVED, UNBOUNDED, Cases, Compiled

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
_IPOPT_VERDICTS = {"Infeasible_Problem_Detected": INFEASIBLE, "Diverging_Iterates": UNBOUNDED}


class Highs:
    """LPs and QPs. Consecutive LPs with one matrix start from the previous basis."""

    def __init__(self, compiled: Compiled) -> None:
        self._compiled = compiled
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
            if verdicts[k] == SOLVED:
                solution = solver.getSolution()
                x[k], multipliers[k] = solution.col_value, solution.row_dual
        return x.T.copy(), (-scale * multipliers).T.copy(), verdicts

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
