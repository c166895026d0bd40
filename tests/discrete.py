"""Small discrete problems, with every choice listed by brute force."""

import itertools
from typing import NamedTuple

import numpy as np
import pyomo.environ as pyo

import pyomo_iop as iop


class Listed(NamedTuple):
    """Item k costs ``traits[k] @ theta``, and a row of ``u`` holds all the traits."""

    problem: iop.ForwardProblem
    options: np.ndarray
    traits: int

    def costs(self, u, theta):
        return u.reshape(len(u), -1, self.traits) @ np.asarray(theta)

    def best(self, costs, u=None):
        return self.options[(costs @ self.options.T).argmin(axis=1)]

    def rows(self, n, theta, noise=0.0, seed=0):
        """Each cost is seen with Gaussian noise, of that share of itself."""
        rng = np.random.default_rng(seed)
        u = rng.uniform(0, 1, (n, self.options.shape[1] * self.traits))
        costs = self.costs(u, theta)
        return u, self.best(costs * (1 + noise * rng.normal(size=costs.shape)))

    def regret(self, theta, truth):
        u, best = self.rows(2000, truth, seed=99)
        costs = self.costs(u, truth)
        return (costs * (self.best(self.costs(u, theta)) - best)).sum() / (costs * best).sum()


def selection(matrix, lower, upper, traits=3, theta=(0, 10), domain=pyo.Binary, **options):
    """Pick items so that ``lower <= matrix @ x <= upper``; ``total`` fixes the sum of theta."""
    matrix, total = np.asarray(matrix, dtype=float), options.pop("total", None)
    items, m = range(matrix.shape[1]), pyo.ConcreteModel()
    m.u = pyo.Param(items, range(traits), mutable=True, initialize=1)
    m.theta, m.x = pyo.Var(range(traits), bounds=theta), pyo.Var(items, domain=domain)
    m.rows = pyo.ConstraintList()
    for row in matrix.tolist():
        body = sum(a * m.x[k] for k, a in enumerate(row) if a)
        m.rows.add(body == lower if lower == upper else (lower, body, upper))
    if total:
        m.total = pyo.Constraint(expr=sum(m.theta.values()) == total)
    m.cost = pyo.Objective(expr=sum(m.theta[j] * m.u[k, j] * m.x[k] for k, j in m.u))
    every = np.array(list(itertools.product([0.0, 1.0], repeat=len(items))))
    sums = every @ matrix.T
    allowed = ((sums >= lower) & (sums <= (np.inf if upper is None else upper))).all(axis=1)
    return Listed(iop.ForwardProblem(m, [m.u], [m.theta], **options), every[allowed], traits)


def pick(count, of, **options):
    return selection(np.ones((1, of)), count, count, **options)


def assignment(size=3, **options):
    eye, ones = np.eye(size), np.ones(size)
    return selection(np.vstack([np.kron(eye, ones), np.kron(ones, eye)]), 1, 1, **options)


def cover(**options):
    """The edges of a five-cycle with a chord, whose relaxation is often fractional."""
    edges = [(0, 1), (1, 2), (2, 3), (3, 4), (4, 0), (0, 2)]
    return selection([np.isin(range(5), edge) for edge in edges], 1, None, **options)


CAPACITY, LEAST, FUEL = np.array([100.0, 60, 40]), np.array([30.0, 15, 5]), np.array([20.0, 26, 33])


def commitment(curve=0.0, unit=1.0, observed="output"):
    """Three plants with unknown costs of running meet a demand; the rest is imported."""
    m, plants = pyo.ConcreteModel(), range(3)
    m.demand, m.price = (pyo.Param(mutable=True, initialize=50) for _ in range(2))
    m.on, m.output = pyo.Var(plants, domain=pyo.Binary), pyo.Var(plants)
    m.imports, m.running = pyo.Var(bounds=(0, None)), pyo.Var(plants, bounds=(0, 2000))
    m.most = pyo.Constraint(plants, rule=lambda m, k: m.output[k] <= CAPACITY[k] * unit * m.on[k])
    m.least = pyo.Constraint(plants, rule=lambda m, k: m.output[k] >= LEAST[k] * unit * m.on[k])
    m.balance = pyo.Constraint(expr=sum(m.output.values()) + m.imports == m.demand * unit)
    cost = m.price * m.imports / unit
    for k in plants:
        cost += m.running[k] * m.on[k] + FUEL[k] * m.output[k] / unit
        cost += curve * (m.output[k] / unit) ** 2 if curve else 0
    m.cost = pyo.Objective(expr=cost)
    return iop.ForwardProblem(m, [m.demand, m.price], [m.running], [m.component(observed)])


def commit(u, running, curve=0.0):
    """Return the least costs, the states and the outputs, by bisection on the marginal price."""
    on = np.array(list(itertools.product([0.0, 1.0], repeat=3)))[:, None]
    demand, price = u.T
    slope = 2 * curve or 1e-7
    low, high = np.full((8, len(u)), -100.0), np.tile(price, (8, 1))
    for _ in range(70):
        middle = (low + high) / 2
        output = np.clip((middle[..., None] - FUEL) / slope, LEAST * on, CAPACITY * on)
        short = output.sum(axis=2) < demand
        low, high = np.where(short, middle, low), np.where(short, high, middle)
    imports = demand - output.sum(axis=2)
    costs = (on * running + FUEL * output + curve * output**2).sum(axis=2) + price * imports
    best, rows = np.where(imports > -1e-4, costs, np.inf).argmin(axis=0), range(len(u))
    return costs[best, rows], on[best, 0], output[best, rows]


def hours(n, seed=0):
    return np.random.default_rng(seed).uniform([10, 25], [220, 60], (n, 2))


def switch(theta=(0, 10), **options):
    """Switch on if the gain u exceeds the cost theta."""
    m = pyo.ConcreteModel()
    m.u, m.theta = pyo.Param(mutable=True, initialize=1), pyo.Var(bounds=theta)
    m.x = pyo.Var(domain=pyo.Binary)
    m.cost = pyo.Objective(expr=(m.theta - m.u) * m.x)
    return iop.ForwardProblem(m, [m.u], [m.theta], **options)
