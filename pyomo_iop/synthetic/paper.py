"""The paper's forward problems, with the distributions of its experiments."""

from __future__ import annotations

from functools import lru_cache
from typing import Any

import numpy as np
import pyomo.environ as pyo

from pyomo_iop import _checks
from pyomo_iop.forward.problem import ForwardProblem
from pyomo_iop.synthetic.instance import Instance, simulate


def paper_model(letter: str, p: int = 1) -> Any:
    m = pyo.ConcreteModel(name=f"FOP-{letter}")
    k = range(1, _checks.count("p", p) + 1)
    if letter in "AB":
        m.x = pyo.Var(bounds=(-1, 1) if letter == "A" else (0, 1))
        m.u = pyo.Param(mutable=True, initialize=0)
        m.theta = pyo.Var(bounds=(-1, 1) if letter == "A" else (0, 2))
        linear = (m.theta + m.u) * m.x
        m.cost = pyo.Objective(expr=linear if letter == "A" else m.x**2 - linear)
    elif letter == "D":
        m.x = pyo.Var(k, bounds=(0, 1))
        m.u = pyo.Param(k, mutable=True, initialize=0)
        m.theta = pyo.Var(k, bounds=(0, 2))
        m.cost = pyo.Objective(expr=sum(m.x[i] ** 2 - (m.theta[i] + m.u[i]) * m.x[i] for i in k))
    elif letter == "E":
        m.x = pyo.Var(range(1, p + 2), domain=pyo.NonNegativeReals)
        m.u = pyo.Param(range(1, p + 2), mutable=True, initialize=1)
        m.theta = pyo.Var(k, bounds=(0.5, 2))
        weights = [*m.theta.values(), 1]
        m.cost = pyo.Objective(expr=-sum(weights[i - 1] * pyo.log(m.x[i] + m.u[i]) for i in m.x))
        m.budget = pyo.Constraint(expr=sum(m.x.values()) == 1)
    elif letter == "F":
        m.x = pyo.Var(k, domain=pyo.NonNegativeReals)
        m.u = pyo.Param([1, 2], k, mutable=True, initialize=1)
        m.theta = pyo.Var(k, domain=pyo.NonNegativeReals)
        m.cost = pyo.Objective(expr=-sum(m.theta[i] * m.u[1, i] * pyo.log(m.x[i]) for i in k))
        m.capacity = pyo.Constraint(
            expr=sum(pyo.exp(m.x[i] + m.u[1, i]) - m.u[2, i] for i in k) / p <= 0
        )
        m.normalisation = pyo.Constraint(expr=sum(m.theta.values()) == p)
    else:
        m.x = pyo.Var(bounds=(70, 76))
        m.u = pyo.Param(mutable=True, initialize=70)
        m.theta = pyo.Var([1, 2], bounds={1: (0, 20), 2: (-30, 30)})
        m.cost = pyo.Objective(expr=m.theta[1] * (m.x - 76) ** 2 + (m.x - m.theta[2] - m.u) ** 2)
    return m


@lru_cache(maxsize=32)
def _problem(letter: str, p: int = 1) -> ForwardProblem:
    m = paper_model(letter, p)
    return ForwardProblem(m, inputs=[m.u], unknowns=[m.theta])


def fop_a(n: int = 100, *, seed: Any = 0, theta: Any = 1.0, noise: float = 1.0) -> Instance:
    """``min (theta + u) x`` on [-1, 1], with u and Theta on [-1, 1]."""
    return simulate(_problem("A"), n, seed, noise, (-1, 1), theta)


def fop_b(n: int = 100, *, seed: Any = 0, theta: Any = 0.5, noise: float = 1.0) -> Instance:
    """``min x**2 - (theta + u) x`` on [0, 1], with u and Theta on [0, 2]."""
    return simulate(_problem("B"), n, seed, noise, (0, 2), theta)


def fop_c(n: int = 100, *, p: int = 1, seed: Any = 0, noise: float = 1.0) -> Instance:
    """Data from ``min 1.5 x'x - (1 + u)'x`` on the unit box, for the model FOP-B or FOP-D."""
    problem = _problem("B" if p == 1 else "D", p)
    return simulate(problem, n, seed, noise, (0, 5), lambda u: np.clip((1 + u) / 3, 0, 1))


def sqr(n: int = 100, *, p: int = 1, seed: Any = 0, noise: float = 1.0) -> Instance:
    """Data from ``min(sqrt(u), 1)``, which solves no forward problem, for FOP-B or FOP-D."""
    problem = _problem("B" if p == 1 else "D", p)
    return simulate(problem, n, seed, noise, (0, 5), lambda u: np.minimum(np.sqrt(u), 1))


def fop_d(
    n: int = 100, *, p: int = 10, seed: Any = 0, theta: Any = 0.5, noise: float = 1.0
) -> Instance:
    """``min x'x - (theta + u)'x`` on the unit box in p dimensions."""
    return simulate(_problem("D", p), n, seed, noise, (0, 2), theta)


def fop_e(
    n: int = 100, *, p: int = 10, seed: Any = 0, theta: Any = 1.0, noise: float = 1.0
) -> Instance:
    """A logarithmic utility of p + 1 goods on the simplex; the last weight is one."""
    return simulate(_problem("E", p), n, seed, noise, (1, 2), theta)


def fop_f(
    n: int = 100, *, p: int = 10, seed: Any = 0, theta: Any = 1.0, noise: float = 1.0
) -> Instance:
    """A logarithmic utility under one exponential row that depends on u; theta sums to p."""
    problem = _problem("F", p)
    return simulate(problem, n, seed, noise, (np.repeat([1, 50], p), np.repeat([2, 100], p)), theta)


def fop_s(n: int = 100, *, seed: Any = 0, theta: Any = (3.0, -5.0), noise: float = 1.0) -> Instance:
    """The thermostat, with outdoor temperatures from 55 to 90 F. The true theta is our choice."""
    return simulate(_problem("S"), n, seed, noise, (55, 90), theta)
