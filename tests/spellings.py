"""Small random problems, each of which can be spelled in many ways."""

import itertools

import numpy as np
import pyomo.environ as pyo
from scipy.optimize import Bounds, LinearConstraint, milp

import pyomo_iop as iop

SIZE = 5


def _define(m, name, value, sign=0, factor=1, **declared):
    """A variable equal to ``value``, or above it (``sign`` 1), or below it (-1)."""
    m.add_component(name, var := pyo.Var(**declared))
    gap = factor * var - factor * value
    row = gap == 0 if not sign else sign * np.sign(factor) * gap >= 0
    m.add_component(f"{name}_is", pyo.Constraint(expr=row))
    return var


def _running(m, terms):
    total = 0
    for k, term in enumerate(terms):
        total = _define(m, f"so_far_{k}", total + term, domain=pyo.NonNegativeReals)
    return total


def _reported(m, terms):
    total = _define(m, "z", sum(terms))
    _define(m, "in_thousands", total / 1000)
    return total


def _mixed(m, terms):
    """Two variables that only their two rows together define."""
    m.a, m.b = pyo.Var(), pyo.Var()
    first, second = sum(terms[:2]), sum(terms[2:])
    m.both = pyo.Constraint(expr=m.a + m.b == first + second)
    m.apart = pyo.Constraint(expr=m.a - 2 * m.b == first - 2 * second)
    return m.a + m.b


#: Each returns an expression whose least value is that of the sum of the terms.
TOTALS = {
    "plain": lambda m, terms: sum(terms),
    "equal": lambda m, terms: _define(m, "z", sum(terms)),
    "above": lambda m, terms: _define(m, "z", sum(terms), 1),
    "scaled": lambda m, terms: 1e-3 * _define(m, "z", 1e3 * sum(terms), 1, factor=-7),
    "gain": lambda m, terms: -_define(m, "z", -sum(terms), -1, domain=pyo.NonPositiveReals),
    "bounded": lambda m, terms: _define(m, "z", sum(terms), bounds=(0, 1e6)),
    "subtotal": lambda m, terms: _define(m, "fuel", sum(terms[1:])) + terms[0],
    "chain": lambda m, terms: _define(
        m,
        "z",
        _define(m, "fuel", sum(terms[:2]), 1) + _define(m, "rent", sum(terms[2:])),
        domain=pyo.NonNegativeReals,
    ),
    "running": _running,
    "reported": _reported,
    "system": _mixed,
}


class Covering:
    """Meet three needs at the least cost. The first ``whole`` decisions are 0 or 1."""

    def __init__(self, seed, whole, rows=4):
        rng = np.random.default_rng(seed)
        self.whole, self.content = whole, rng.uniform(0.2, 1, (3, SIZE))
        self.theta, self.u = rng.uniform(0.5, 2, SIZE - 1), rng.uniform(0.5, 4, (rows, SIZE))
        self.needs = self.content.sum(axis=1) * rng.uniform(0.3, 0.6, 3)

    def optimum(self, theta=None):
        """Return SciPy's decisions and least costs."""
        needs = LinearConstraint(self.content, self.needs)
        options = {"integrality": np.arange(SIZE) < self.whole, "bounds": Bounds(0, 1)}
        costs = self.u + np.append(0, self.theta if theta is None else theta)
        found = [milp(c, constraints=needs, options={"mip_rel_gap": 0}, **options) for c in costs]
        return np.array([one.x for one in found]), np.array([one.fun for one in found])

    def model(
        self, total="plain", maximise=False, integers=False, order=0, prices=pyo.PositiveReals
    ):
        """``order`` seeds a shuffle of the variables and the rows."""
        rng, m = np.random.default_rng(order), pyo.ConcreteModel()
        m.price = pyo.Param(range(SIZE), mutable=True, initialize=1, within=prices)
        m.extra = pyo.Var(range(1, SIZE), bounds=(0.1, 5))
        m.x = pyo.Var(rng.permutation(SIZE).tolist(), bounds=(0, 1))
        for k in range(self.whole):
            m.x[k].domain = pyo.Integers if integers else pyo.Binary
        m.need = pyo.Constraint(rng.permutation(3).tolist())
        for j in m.need.index_set():
            m.need[j] = sum(self.content[j, k] * m.x[k] for k in m.x) >= self.needs[j]
        extras = itertools.chain([0], m.extra.values())
        cost = TOTALS[total](m, [(m.price[k] + extra) * m.x[k] for k, extra in enumerate(extras)])
        m.goal = pyo.Objective(expr=-cost if maximise else cost, sense=-1 if maximise else 1)
        return m

    def problem(self, *arguments, **options):
        """The decisions are observed in one order, however they were declared."""
        m = self.model(*arguments, **options)
        return iop.ForwardProblem(m, [m.price], [m.extra], [m.x[k] for k in range(SIZE)])
