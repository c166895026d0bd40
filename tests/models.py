"""Small forward problems, and references that owe nothing to the package's own solvers."""

import os
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pyomo.environ as pyo
import pytest
from scipy.optimize import linprog

import pyomo_iop as iop
from pyomo_iop.solvers.choose import find_solver

ROOT = Path(__file__).resolve().parent.parent


def shared(name):
    path = ROOT.parent / "shared" / "data" / name
    if not path.exists():
        pytest.skip(f"the public data file {name} is not beside the checkout")
    return path


def need_solver(name):
    """Skip without the solver, or fail where the environment promises all of them."""
    try:
        find_solver(name)
    except iop.NotInstalledError as error:
        (pytest.fail if os.environ.get("IOP_ALL_SOLVERS") else pytest.skip)(str(error))


def scalar(cost, x=(None, None), theta=(0, 2), rows=None, sense=pyo.minimize):
    """A Pyomo model with one decision x, one input u and one unknown theta."""
    m = pyo.ConcreteModel()
    m.u = pyo.Param(mutable=True, initialize=1)
    m.theta = pyo.Var(bounds=theta)
    m.x = pyo.Var(bounds=x(m) if callable(x) else x)
    m.cost = pyo.Objective(expr=cost(m), sense=sense)
    for name, row in (rows or {}).items():
        m.add_component(name, pyo.Constraint(expr=row(m)))
    return m


def read(m, **options):
    inputs = [m.u] if hasattr(m, "u") else []
    return iop.ForwardProblem(m, inputs=inputs, unknowns=[m.theta], **options)


def problem(*arguments, **options):
    return read(scalar(*arguments, **options))


def counterexample():
    """The appendix of Aswani, Shen and Siddiq."""
    found = problem(lambda m: m.x**2 - (m.theta + m.u) * m.x, x=(0, 10), theta=(0, 10))
    return found, iop.Observations([0, 0, 20, 20], [4, 6, 9, 11])


def chan_lee_terekhov():
    m = pyo.ConcreteModel()
    m.x = pyo.Var([1, 2])
    m.theta = pyo.Var(bounds=(0, 1))
    m.cost = pyo.Objective(expr=m.theta * m.x[1] + (m.theta - 1) * m.x[2])
    m.a = pyo.Constraint(expr=2 * m.x[1] + 5 * m.x[2] >= 10)
    m.b = pyo.Constraint(expr=2 * m.x[1] - 3 * m.x[2] >= -6)
    m.c = pyo.Constraint(expr=(4, 2 * m.x[1] + m.x[2], 10))
    return read(m), iop.Observations(None, [[2.5, 3]])


def pineda_morales():
    m = pyo.ConcreteModel()
    m.x = pyo.Var(bounds=(0, None))
    m.theta = pyo.Var(bounds=(0, 2))
    m.cost = pyo.Objective(expr=m.x)
    m.link = pyo.Constraint(expr=m.theta - 0.01 * m.x <= 1)
    return read(m), iop.Observations(None, [100])


class Random(NamedTuple):
    """min x'Hx/2 + (c + u + C theta)'x with A x <= b + B theta and -1 <= x <= 2."""

    problem: iop.ForwardProblem
    data: iop.Observations
    theta: np.ndarray
    H: np.ndarray
    c: np.ndarray
    C: np.ndarray
    A: np.ndarray
    b: np.ndarray
    B: np.ndarray

    def lp(self, u, theta):
        cost = self.c + u + self.C @ theta
        return linprog(cost, self.A, self.b + self.B @ theta, bounds=(-1, 2))


def random_program(seed, quadratic, p=1, where="cost", n=5, size=2, rows=2, whole=False):
    """With ``whole``, the numbers are small integers, which makes ties common."""
    rng = np.random.default_rng(seed)

    def draw(*shape):
        return rng.integers(-2, 3, shape).astype(float) if whole else rng.normal(size=shape)

    root = draw(size, size)
    H = (np.eye(size) + root @ root.T / size) * quadratic
    c, A, b = draw(size), draw(rows, size), 1 + np.abs(draw(rows))
    C, B = draw(size, p), np.clip(draw(rows, p), -1, 1) / (p + 1)
    C[0], B[0], A[:, 0] = 1 + np.arange(p), 0.4 / (1 + np.arange(p)), A[:, 0] + (A[:, 0] == 0)
    C, B = C * (where != "side"), B * (where != "cost")
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(size), bounds=(-1, 2))
    m.u = pyo.Param(range(size), mutable=True, initialize=0)
    m.theta = pyo.Var(range(p), bounds=(-1, 1))
    x, u, theta = (np.array(list(part.values())) for part in (m.x, m.u, m.theta))
    m.cost = pyo.Objective(expr=x @ (H / 2) @ x + (c + u + C @ theta) @ x)
    m.row = pyo.Constraint(range(rows), rule=lambda _, j: A[j] @ x <= b[j] + B[j] @ theta)
    found, truth, inputs = read(m), rng.uniform(-1, 1, p), draw(n, size)
    y = found.solve(inputs, truth).x + 0.5 * rng.normal(size=(n, size))
    return Random(found, iop.Observations(inputs, y), truth, H, c, C, A, b, B)


def regression(p, theta=(None, None)):
    """The forward problem whose solution is u @ theta."""
    m = pyo.ConcreteModel()
    m.u = pyo.Param(range(p), mutable=True, initialize=1)
    m.theta, m.x = pyo.Var(range(p), bounds=theta), pyo.Var()
    m.cost = pyo.Objective(expr=(m.x - pyo.sum_product(m.u, m.theta)) ** 2)
    return read(m)


def merit_order(costs=(20, 35, 28, 50), observed=None):
    """Plants of 50 MW, of which the first has a known cost; ``observed`` is a function of m."""
    m, plants = pyo.ConcreteModel(), range(len(costs))
    m.u = pyo.Param(mutable=True, initialize=1)
    m.theta, m.x = pyo.Var(plants[1:], bounds=(0, 100)), pyo.Var(plants, bounds=(0, 50))
    m.balance = pyo.Constraint(expr=sum(m.x.values()) == m.u)
    m.cost = pyo.Objective(expr=costs[0] * m.x[0] + pyo.sum_product(m.theta, m.x, index=plants[1:]))
    return read(m, observed=observed and observed(m))
