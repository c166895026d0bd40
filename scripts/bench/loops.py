"""Forward problems one row at a time, as a user would solve them without this package."""

from __future__ import annotations

import importlib
from collections.abc import Callable
from typing import Any, NamedTuple

import casadi as ca
import highspy
import numpy as np
import pyomo.environ as pyo
import scipy.sparse as sp
from pyomo.repn import generate_standard_repn

Solve = Callable[[np.ndarray], np.ndarray]
_QUIET = {"print_time": False, "ipopt": {"print_level": 0, "sb": "yes"}}


def decisions(m: Any) -> list[Any]:
    return [
        var for var in m.component_data_objects(pyo.Var) if var.parent_component() is not m.theta
    ]


def _assign(component: Any, values: Any) -> None:
    for item, value in zip(component.values(), np.ravel(values).tolist(), strict=True):
        item.value = value


def pyomo_loop(m: Any) -> Callable[[np.ndarray, Any], np.ndarray]:
    """Persistent HiGHS, which keeps its model and updates the parameters."""
    solver, variables = pyo.SolverFactory("highs"), decisions(m)

    def solve(u: np.ndarray, theta: Any) -> np.ndarray:
        _assign(m.theta, theta)
        m.theta.fix()
        points = []
        for row in u:
            _assign(m.u, row)
            solver.solve(m)
            points.append([var.value for var in variables])
        return np.array(points)

    return solve


def ipopt_loop(x: Any, parameters: Any, f: Any, g: Any, lower: float) -> Solve:
    """CasADi's Ipopt, built once, for ``min f`` with ``g <= 0`` and ``x >= lower``."""
    solver = ca.nlpsol("loop", "ipopt", {"x": x, "p": parameters, "f": f, "g": g}, _QUIET)
    return lambda rows: np.array(
        [solver(x0=1, p=row, lbx=lower, ubg=0)["x"].full().ravel() for row in rows]
    )


class Matrices(NamedTuple):
    """``min x'Px/2 + q'x`` with ``lower <= Ax <= upper`` and ``x`` in ``box``; a q for each row."""

    P: Any
    q: np.ndarray
    A: Any
    lower: np.ndarray
    upper: np.ndarray
    box: np.ndarray

    @staticmethod
    def of(m: Any, u: np.ndarray, theta: Any) -> Matrices:
        """Read a model whose inputs are in the linear cost alone."""
        variables, rows = decisions(m), list(m.component_data_objects(pyo.Constraint))
        place = {id(var): k for k, var in enumerate(variables)}
        _assign(m.theta, theta)
        m.theta.fix()

        def linear(form: Any) -> np.ndarray:
            where = [place[id(var)] for var in form.linear_vars]
            return np.bincount(np.array(where, dtype=int), form.linear_coefs, len(place))

        costs, half = [], np.zeros((len(place), len(place)))
        for row in u:
            _assign(m.u, row)
            costs.append(linear(cost := generate_standard_repn(m.cost.expr)))
        for (a, b), value in zip(cost.quadratic_vars, cost.quadratic_coefs, strict=True):
            half[place[id(a)], place[id(b)]] += value
        forms = [generate_standard_repn(row.body) for row in rows]
        sides = np.array([(row.lb, row.ub) for row in rows], dtype=float).T
        sides -= [form.constant for form in forms]
        box = np.array([var.bounds for var in variables], dtype=float).T
        sides, box = (
            np.where(np.isnan(ends), [[-np.inf], [np.inf]], ends) for ends in (sides, box)
        )
        matrix = sp.csc_matrix(np.array([linear(form) for form in forms]))
        return Matrices(
            sp.csc_matrix(half + half.T), np.array(costs), matrix, sides[0], sides[1], box
        )

    def values(self, x: np.ndarray) -> np.ndarray:
        return ((x @ self.P / 2 + self.q[: len(x)]) * x).sum(axis=1)


def highs_loop(data: Matrices) -> Solve:
    lp, highs, size = highspy.HighsLp(), highspy.Highs(), data.A.shape[1]
    highs.setOptionValue("output_flag", False)
    lp.num_row_, lp.num_col_ = data.A.shape
    lp.col_cost_, (lp.col_lower_, lp.col_upper_) = data.q[0], data.box
    lp.row_lower_, lp.row_upper_ = data.lower, data.upper
    matrix = lp.a_matrix_
    matrix.start_, matrix.index_, matrix.value_ = data.A.indptr, data.A.indices, data.A.data
    highs.passModel(lp)
    if data.P.nnz:
        lower = sp.tril(data.P, format="csc")
        highs.passHessian(size, lower.nnz, 1, lower.indptr, lower.indices, lower.data)
    every = np.arange(size, dtype=np.int32)

    def one(q: np.ndarray) -> Any:
        highs.changeColsCost(size, every, q)
        highs.run()
        return highs.getSolution().col_value

    return lambda costs: np.array([one(q) for q in costs])


def osqp_loop(data: Matrices) -> Solve:
    solver = importlib.import_module("osqp").OSQP()
    matrix = sp.vstack([data.A, sp.eye(data.A.shape[1])], format="csc")
    sides = np.append(data.lower, data.box[0]), np.append(data.upper, data.box[1])
    accuracy = {"eps_abs": 1e-7, "eps_rel": 1e-7, "max_iter": 100_000}
    solver.setup(data.P, data.q[0], matrix, *sides, verbose=False, **accuracy)

    def one(q: np.ndarray) -> Any:
        solver.update(q=q)
        return solver.solve().x.copy()

    return lambda costs: np.array([one(q) for q in costs])


def piqp_loop(data: Matrices) -> Solve:
    """For models whose rows are all equalities."""
    solver = importlib.import_module("piqp").SparseSolver()
    solver.setup(data.P, data.q[0], data.A, data.upper, x_l=data.box[0], x_u=data.box[1])

    def one(q: np.ndarray) -> Any:
        solver.update(c=q)
        solver.solve()
        return solver.result.x.copy()

    return lambda costs: np.array([one(q) for q in costs])
