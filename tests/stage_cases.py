"""Small simulated fits, on which the stages of the search can be told apart."""

import numpy as np
import pyomo.environ as pyo
from bench.plans import random_lp
from discrete import commitment, hours, pick

import pyomo_iop as iop
from pyomo_iop import synthetic


def _noisy(forward, u, truth, noise, seed):
    observed = [forward.decision_names.index(name) for name in forward.observed_names]
    y = forward.solve(u, truth).x[:, observed]
    y += np.random.default_rng(seed).normal(0, noise, y.shape)
    return forward, iop.Observations(u, y), truth


def lots(seed, capacity=False):
    """Four weeks' orders are made in lots. The set-up cost is unknown, and perhaps the capacity."""
    m, weeks = pyo.ConcreteModel(), range(4)
    m.orders = pyo.Param(weeks, mutable=True, initialize=1)
    m.setup, m.other = pyo.Var(bounds=(0, 200)), pyo.Var(bounds=(30, 120) if capacity else (0, 9))
    m.lot, m.stock = pyo.Var(weeks, bounds=(0, 200)), pyo.Var(weeks, bounds=(0, 200))
    m.runs, m.rows = pyo.Var(weeks, domain=pyo.Binary), pyo.ConstraintList()
    for t in weeks:
        m.rows.add((m.stock[t - 1] if t else 0) + m.lot[t] == m.orders[t] + m.stock[t])
        m.rows.add(m.lot[t] <= (m.other if capacity else 120) * m.runs[t])
    holding = sum(m.stock.values()) * (0.6 if capacity else m.other)
    m.cost = pyo.Objective(expr=m.setup * sum(m.runs.values()) + holding + 5 * m.runs[1])
    forward = iop.ForwardProblem(m, [m.orders], [m.setup, m.other], [m.lot])
    u = np.random.default_rng(seed).uniform(5, 30, (30, 4))
    return _noisy(forward, u, [40, 44] if capacity else [20, 0.8], 1, seed)


def basket(seed):
    """Eight items, two unknown tastes and an unknown budget."""
    m, items = pyo.ConcreteModel(), range(8)
    m.price = pyo.Param(items, mutable=True, initialize=1)
    m.trait = pyo.Param(items, range(3), mutable=True, initialize=1)
    m.taste, m.budget = pyo.Var([1, 2], bounds=(0, 9)), pyo.Var(bounds=(5, 60))
    m.x = pyo.Var(items, domain=pyo.Binary)
    m.afford = pyo.Constraint(expr=pyo.sum_product(m.price, m.x) <= m.budget)
    tastes = [1, *m.taste.values()]
    m.joy = pyo.Objective(
        expr=sum(tastes[j] * m.trait[k, j] * m.x[k] for k, j in m.trait), sense=-1
    )
    rng = np.random.default_rng(seed)
    u = np.c_[rng.uniform(2, 12, (40, 8)), rng.random((40, 24))]
    return _noisy(
        iop.ForwardProblem(m, [m.price, m.trait], [m.taste, m.budget]), u, [2, 0.5, 19], 0, seed
    )


def metered_picks(seed):
    """Four of twelve items are picked for five traits, and each pick is recorded with noise."""
    case, truth = pick(4, 12, traits=5, theta=(-10, 10), total=3), [4, -3, 1, -1, 2]
    return _noisy(case.problem, case.rows(30, truth, seed=seed)[0], truth, 0.1, seed)


def plants(seed):
    return _noisy(commitment(), hours(40, seed), [500, 300, 150], 3, seed)


def plan(seed):
    found = random_lp("priced diet", seed, 60, 0.01)
    return found.problem, found.data, found.theta


def coupled(seed):
    return synthetic.coupled_qp(8, p=3, noise=2.0, seed=seed)


def saturated(seed):
    """Each decision is on a bound for all but a small part of its unknown's range."""
    m, each = pyo.ConcreteModel(), range(6)
    m.u, m.theta = pyo.Param(mutable=True, initialize=0), pyo.Var(each, bounds=(0, 300))
    m.x = pyo.Var(each, bounds=(0, 1))
    mixed = [m.theta[k] - m.theta[(k + 1) % 6] / 2 - 20 * k - 10 + m.u for k in each]
    m.cost = pyo.Objective(expr=sum(m.x[k] ** 2 / 2 - mixed[k] * m.x[k] for k in each))
    truth = np.linalg.solve(np.eye(6) - np.roll(np.eye(6), 1, axis=1) / 2, 20 * np.arange(6) + 10.5)
    u = np.random.default_rng(seed).uniform(-0.4, 0.4, (30, 1))
    return _noisy(iop.ForwardProblem(m, [m.u], [m.theta]), u, truth, 0.02, seed)


def tastes(seed):
    """Five of twelve items are picked for nine traits, and half of the records are empty."""
    rng = np.random.default_rng(seed)
    case, truth = pick(5, 12, traits=9, theta=(-10, 10)), rng.normal(0, 3, 9)
    forward, data, _ = _noisy(case.problem, case.rows(25, truth, seed=seed)[0], truth, 0.2, seed)
    return forward, data, truth
