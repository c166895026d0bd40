"""Forward problems with coupled or sparse constraints, for tests and benchmarks.

``design`` seeds a problem's fixed coefficients, and ``seed`` its data.
"""

from __future__ import annotations

from functools import lru_cache
from typing import Any

import numpy as np
import pyomo.environ as pyo

from pyomo_iop.forward.problem import ForwardProblem
from pyomo_iop.synthetic.instance import Instance, simulate


def _random_rows(m: Any, rng: np.random.Generator, rows: int, signed: bool) -> Any:
    """Return the left-hand sides of random dense rows."""
    matrix = rng.normal(size=(rows, len(m.x))) if signed else rng.uniform(0.1, 1, (rows, len(m.x)))
    return [sum(float(a) * x for a, x in zip(row, m.x.values(), strict=True)) for row in matrix]


def coupled_qp_model(decisions: int, rows: int, p: int, design: int) -> Any:
    rng, k = np.random.default_rng(design), range(decisions)
    root = rng.normal(size=(decisions, decisions))
    hessian = (np.eye(decisions) + root @ root.T / decisions).tolist()
    m = pyo.ConcreteModel(name="coupled QP")
    m.x = pyo.Var(k)
    m.u = pyo.Param(k, mutable=True, initialize=0)
    m.theta = pyo.Var(range(p), bounds=(-1, 1))
    m.cost = pyo.Objective(
        expr=sum(hessian[i][j] / (1 + (i == j)) * m.x[i] * m.x[j] for i in k for j in k if j >= i)
        - sum((m.theta[i % p] + m.u[i]) * m.x[i] for i in k)
    )
    left, right = _random_rows(m, rng, rows, True), rng.uniform(0.5, 1.5, rows).tolist()
    m.row = pyo.Constraint(range(rows), rule=lambda _, j: left[j] <= right[j])
    return m


def simplex_lp_model(p: int, rows: int, design: int) -> Any:
    m = pyo.ConcreteModel(name="packing LP")
    m.x = pyo.Var(range(p), bounds=(0, 1))
    m.u = pyo.Param(range(rows), mutable=True, initialize=1)
    m.theta = pyo.Var(range(p), bounds=(0, 1))
    m.profit = pyo.Objective(expr=pyo.sum_product(m.theta, m.x), sense=pyo.maximize)
    left = _random_rows(m, np.random.default_rng(design), rows, False)
    m.resource = pyo.Constraint(range(rows), rule=lambda _, j: left[j] <= m.u[j])
    m.normalisation = pyo.Constraint(expr=sum(m.theta.values()) == 1)
    return m


def storage_model(periods: int) -> Any:
    t = range(periods)
    m = pyo.ConcreteModel(name="storage")
    m.buy, m.sell = pyo.Var(t, bounds=(0, 1)), pyo.Var(t, bounds=(0, 1))
    m.charge = pyo.Var(t, bounds=(0, 4))
    m.u = pyo.Param(t, mutable=True, initialize=1)
    m.theta = pyo.Var(["wear", "holding"], bounds=(0.01, 1))
    m.balance = pyo.Constraint(
        t,
        rule=lambda _, s: m.charge[s] == (m.charge[s - 1] if s else 2) + 0.9 * m.buy[s] - m.sell[s],
    )
    m.cost = pyo.Objective(
        expr=sum(
            m.u[s] * (m.buy[s] - m.sell[s])
            + m.theta["wear"] * (m.buy[s] ** 2 + m.sell[s] ** 2)
            + 0.1 * m.theta["holding"] * (m.charge[s] - 2) ** 2
            for s in t
        )
    )
    return m


def network_flow_model(side: int, design: int) -> Any:
    nodes = [(i, j) for i in range(side) for j in range(side)]
    arcs = [(*a, *b) for a in nodes for b in nodes if abs(a[0] - b[0]) + abs(a[1] - b[1]) == 1]
    lengths = dict(zip(arcs, np.random.default_rng(design).uniform(0, 1, len(arcs)), strict=True))
    m = pyo.ConcreteModel(name="network flow")
    m.x = pyo.Var(arcs, bounds=(0, 1))
    m.u = pyo.Param(arcs, mutable=True, initialize=1)
    m.theta = pyo.Var(bounds=(0, 3))
    m.cost = pyo.Objective(expr=sum((m.u[a] + m.theta * float(lengths[a])) * m.x[a] for a in arcs))
    m.conservation = pyo.Constraint(
        nodes,
        rule=lambda _, *node: (
            sum(m.x[a] for a in arcs if a[:2] == node) - sum(m.x[a] for a in arcs if a[2:] == node)
            == 0.7 * ((node[0] == 0) - (node[0] == side - 1))
        ),
    )
    return m


@lru_cache(maxsize=32)
def _problem(build: Any, *arguments: int) -> ForwardProblem:
    m = build(*arguments)
    return ForwardProblem(m, inputs=[m.u], unknowns=[m.theta])


def coupled_qp(
    n: int = 100,
    *,
    decisions: int = 10,
    rows: int = 20,
    p: int | None = None,
    design: int = 0,
    seed: Any = 0,
    theta: Any = 0.3,
    noise: float = 0.5,
) -> Instance:
    """A dense, strongly convex QP whose linear cost is shifted by u and by p unknowns."""
    problem = _problem(coupled_qp_model, decisions, rows, p or decisions, design)
    return simulate(problem, n, seed, noise, (-2, 2), theta)


def simplex_lp(
    n: int = 100,
    *,
    p: int = 10,
    rows: int = 5,
    design: int = 0,
    seed: Any = 0,
    theta: Any = None,
    noise: float = 0.2,
) -> Instance:
    """A packing LP with resources u, and p unknown profits that sum to one."""
    if theta is None:
        theta = np.random.default_rng([design, p]).dirichlet(np.full(p, 8.0))
    problem = _problem(simplex_lp_model, p, rows, design)
    return simulate(problem, n, seed, noise, (0.05 * p, 0.35 * p), theta)


def storage(
    n: int = 100, *, periods: int = 96, seed: Any = 0, theta: Any = 0.3, noise: float = 0.1
) -> Instance:
    """A battery that trades at prices u: a banded QP with three decisions a period."""
    return simulate(_problem(storage_model, periods), n, seed, noise, (0.5, 1.5), theta)


def network_flow(
    n: int = 100,
    *,
    side: int = 10,
    design: int = 0,
    seed: Any = 0,
    theta: Any = 1.0,
    noise: float = 0.1,
) -> Instance:
    """Least-cost flow across a square grid with tolls u: a sparse LP with a redundant row."""
    return simulate(_problem(network_flow_model, side, design), n, seed, noise, (0.5, 1.5), theta)
