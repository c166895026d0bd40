"""Simulated LPs that are no networks: production plans and diets, solved here by SciPy."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import pyomo.environ as pyo
from scipy.optimize import linprog

import pyomo_iop as iop
from bench.measure import Rows, seconds
from pyomo_iop.algebra import Array

KINDS = ("plan", "diet", "priced plan", "priced diet")


class Plan(NamedTuple):
    """``true_risk`` is the prediction risk of the true theta."""

    problem: iop.ForwardProblem
    data: iop.Observations
    theta: Array
    true_risk: float


def random_lp(kind: str, seed: int, n: int = 100, noise: float = 0.05) -> Plan:
    """A plan earns the most within its resources; a diet meets its needs at the least cost.

    The right-hand sides vary by row and, in the priced kinds, so does a factor on each cost.
    Else the first cost is known. ``noise`` is a share of each decision's upper bound.
    """
    rng, priced = np.random.default_rng(seed), kind.startswith("priced")
    size, count = int(rng.integers(5, 16)), int(rng.integers(3, 8))
    sign = 1 if kind.endswith("plan") else -1
    matrix = rng.uniform(0.1, 2, (count, size)) * (rng.random((count, size)) < 0.7)
    most, costs = rng.uniform(2, 10, size), rng.uniform(1, 10, size)
    sides = matrix @ most * rng.uniform(0.1, 0.6, (n, count))
    factors = rng.uniform(0.7, 1.3, (n, size)) if priced else np.ones((n, size))

    m = pyo.ConcreteModel()
    m.side = pyo.Param(range(count), mutable=True, initialize=1)
    m.factor = pyo.Param(range(size), mutable=priced, initialize=1)
    m.cost = pyo.Var(range(1, size), bounds=(0, 20))
    m.x = pyo.Var(range(size), bounds=lambda _, k: (0, most[k]))
    m.rows = pyo.ConstraintList()
    for j, row in enumerate(matrix):
        if row.any():
            m.rows.add(sign * (sum(a * m.x[k] for k, a in enumerate(row)) - m.side[j]) <= 0)
    total = sum((m.cost[k] if k else costs[0]) * m.factor[k] * m.x[k] for k in range(size))
    m.total = pyo.Objective(expr=total, sense=pyo.maximize if sign > 0 else pyo.minimize)
    problem = iop.ForwardProblem(m, [m.side, m.factor] if priced else [m.side], [m.cost])

    bounds = np.column_stack([0 * most, most])
    x = [
        linprog(-sign * costs * factor, sign * matrix, sign * side, bounds=bounds).x
        for factor, side in zip(factors, sides, strict=True)
    ]
    errors = noise * most * rng.normal(size=(n, size))
    data = iop.Observations(np.hstack([sides, factors]) if priced else sides, x + errors)
    return Plan(problem, data, costs[1:], float((errors**2).sum(axis=1).mean()))


def rows() -> Rows:
    """Each entry is the worst, over ten LPs, of the prediction risk over the true theta's."""
    settings = ((200, 0.01), (100, 0.05), (50, 0.2))
    yield ["LP", *(f"n = {n}, noise {noise:.0%}" for n, noise in settings), "Mean time"]
    for kind in KINDS:
        cells, times = [], []
        for n, noise in settings:
            plans = [random_lp(kind, seed, n, noise) for seed in range(100, 110)]
            fits = [iop.estimate(plan.problem, plan.data) for plan in plans]
            ratios = [f.prediction_risk / p.true_risk for f, p in zip(fits, plans, strict=True)]
            cells.append(f"{max(ratios):.3f}")
            times += [fit.time for fit in fits]
        yield [kind, *cells, seconds(float(np.mean(times)))]
