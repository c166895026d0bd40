"""Simulated routes and knapsacks: the default, a baseline for each, and InvOpt.

A chooser sees each cost up to 50% off. Regret is the true cost of the predictions on new rows, in
percent above the best. Times are CPU times, and leave out the reading of the Pyomo model.
"""

from __future__ import annotations

import itertools
import time
import tracemalloc
from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pyomo.environ as pyo

import pyomo_iop as iop
from bench.measure import Rows, figure, installed, seconds
from pyomo_iop.algebra import Array

_SEEDS, _NEW_ROWS = 3, 2000
_BATCH, _PASSES, _LEAST_STEPS, _PERTURBATION = 20, 30, 300, 0.3  # of the baseline
_PEER_RATES, _PEER_STEPS = (0.3, 1.0, 3.0), 6000


class Case(ABC):
    """``rate`` is the baseline's step, tuned for the problem, for a theta whose mean is one."""

    truth: Array
    rate: float

    @abstractmethod
    def inputs(self, n: int, rng: np.random.Generator) -> Array: ...
    @abstractmethod
    def costs(self, u: Array, theta: Array) -> Array: ...
    @abstractmethod
    def slopes(self, u: Array, x: Array) -> Array:
        """Return the gradient in theta of the rows' summed costs."""

    @abstractmethod
    def solve(self, costs: Array, u: Array) -> Array: ...
    @abstractmethod
    def problem(self, **options: Any) -> iop.ForwardProblem: ...

    def rows(self, n: int, seed: int) -> tuple[Array, Array]:
        rng = np.random.default_rng(seed)
        u = self.inputs(n, rng)
        costs = self.costs(u, self.truth)
        return u, self.solve(costs * rng.uniform(0.5, 1.5, costs.shape), u)

    def regret(self, theta: Array) -> float:
        u = self.inputs(_NEW_ROWS, np.random.default_rng(1000))
        costs = self.costs(u, self.truth)
        least, paid = (np.sum(costs * self.solve(c, u)) for c in (costs, self.costs(u, theta)))
        return float(100 * (paid - least) / abs(least))


class Grid(Case):
    """From corner to corner of a square grid. A road's time is linear in five daily conditions."""

    rate = 0.05

    def __init__(self, side: int, design: int) -> None:
        self.side, self.count = side, side * (side - 1)  # of the roads east, and of those south
        self.truth = np.random.default_rng([design, side]).exponential(size=2 * self.count * 5)

    def inputs(self, n: int, rng: np.random.Generator) -> Array:
        return rng.exponential(size=(n, 5))

    def costs(self, u: Array, theta: Array) -> Array:
        return u @ theta.reshape(-1, 5).T

    def slopes(self, u: Array, x: Array) -> Array:
        return np.ravel(x.T @ u)

    def _east(self, i: Any, j: Any) -> Any:
        return i * (self.side - 1) + j

    def _south(self, i: Any, j: Any) -> Any:
        return self.count + i * self.side + j

    def solve(self, costs: Array, u: Array) -> Array:
        side, n, last = self.side, len(costs), self.side - 1
        left, goes_east = np.zeros((side, side, n)), np.zeros((side, side, n), dtype=bool)
        for i, j in list(itertools.product(range(side), repeat=2))[-2::-1]:
            east = costs[:, self._east(i, j)] + left[i, j + 1] if j < last else np.inf
            south = costs[:, self._south(i, j)] + left[i + 1, j] if i < last else np.inf
            left[i, j], goes_east[i, j] = np.minimum(east, south), east < south
        x, rows, (down, across) = np.zeros(costs.shape), np.arange(n), np.zeros((2, n), dtype=int)
        for _ in range(2 * last):
            turn = goes_east[down, across, rows]
            x[rows, np.where(turn, self._east(down, across), self._south(down, across))] = 1
            down, across = down + ~turn, across + turn
        return x

    def problem(self, domain: Any = pyo.Binary, **options: Any) -> iop.ForwardProblem:
        m, roads, last = pyo.ConcreteModel(), range(2 * self.count), self.side - 1
        m.u = pyo.Param(range(5), mutable=True, initialize=1)
        m.theta, m.x = pyo.Var(roads, range(5), bounds=(0, 10)), pyo.Var(roads, domain=domain)
        m.flow = pyo.ConstraintList()
        for i, j in itertools.product(range(self.side), repeat=2):
            ends = [(j < last, 1, self._east(i, j)), (i < last, 1, self._south(i, j))]
            ends += [(j > 0, -1, self._east(i, j - 1)), (i > 0, -1, self._south(i - 1, j))]
            net = sum(sign * m.x[road] for exists, sign, road in ends if exists)
            m.flow.add(net == (i + j == 0) - (i + j == 2 * last))
        m.time = pyo.Objective(expr=sum(m.theta[k, j] * m.u[j] * m.x[k] for k, j in m.theta))
        return iop.ForwardProblem(m, [m.u], [m.theta], **options)


class Knapsack(Case):
    """Twelve items with four traits each. A row holds the traits, the sizes and the room."""

    rate = 0.02
    packings = np.array(list(itertools.product([0.0, 1.0], repeat=12)))

    def __init__(self, design: int) -> None:
        self.truth = np.random.default_rng([design, 12]).dirichlet([2] * 4)

    def inputs(self, n: int, rng: np.random.Generator) -> Array:
        sizes, room = rng.integers(1, 10, (n, 12)), rng.integers(15, 35, (n, 1))
        return np.hstack([rng.random((n, 48)), sizes, room])

    def costs(self, u: Array, theta: Array) -> Array:
        return -u[:, :48].reshape(len(u), 12, 4) @ theta

    def slopes(self, u: Array, x: Array) -> Array:
        return -np.ravel(x) @ u[:, :48].reshape(-1, 4)

    def solve(self, costs: Array, u: Array) -> Array:
        totals = costs @ self.packings.T
        totals[u[:, 48:-1] @ self.packings.T > u[:, -1:]] = np.inf
        return self.packings[totals.argmin(axis=1)]

    def problem(self, **options: Any) -> iop.ForwardProblem:
        m, items = pyo.ConcreteModel(), range(12)
        m.trait = pyo.Param(items, range(4), mutable=True, initialize=1)
        m.size = pyo.Param(items, mutable=True, initialize=1)
        m.room = pyo.Param(mutable=True, initialize=1)
        m.theta, m.x = pyo.Var(range(4), bounds=(0, 1)), pyo.Var(items, domain=pyo.Binary)
        m.shares = pyo.Constraint(expr=sum(m.theta.values()) == 1)
        m.fits = pyo.Constraint(expr=pyo.sum_product(m.size, m.x) <= m.room)
        m.loss = pyo.Objective(expr=-sum(m.theta[j] * m.trait[k, j] * m.x[k] for k, j in m.trait))
        return iop.ForwardProblem(m, [m.trait, m.size, m.room], [m.theta], **options)


def baseline(case: Case, u: Array, y: Array) -> Array:
    """Adam on the perturbed loss, with the second half of its steps averaged."""
    rng, steps = np.random.default_rng(0), max(_LEAST_STEPS, _PASSES * len(u) // _BATCH)
    theta = np.ones(len(case.truth))
    first, second, total = np.zeros((3, len(theta)))
    for step in range(1, steps + 1):
        some = rng.integers(len(u), size=_BATCH)
        costs = case.costs(u[some], theta)
        costs += _PERTURBATION * rng.normal(0, np.abs(costs).mean(axis=1)[:, None], costs.shape)
        slope = case.slopes(u[some], y[some] - case.solve(costs, u[some]))
        slope -= slope.mean() * isinstance(case, Knapsack)  # whose Theta is a simplex
        first += 0.1 * (slope - first)
        second += 0.01 * (slope**2 - second)
        theta = (theta - case.rate * first / (np.sqrt(second / (1 - 0.99**step)) + 1e-9)).clip(0)
        theta /= theta.mean()
        total += theta * (2 * step > steps)
    return total


def peer(case: Case, u: Array, y: Array, rate: float) -> Array:
    """InvOpt's mirror descent on the suboptimality loss, which needs no licence."""
    import invopt

    np.random.seed(0)  # which InvOpt draws its rows from
    size = len(case.truth)
    return invopt.FOM(
        dataset=list(zip(u[:, None], y[:, None], strict=True)),
        phi=case.slopes,
        theta_0=np.ones(size),
        FOP=lambda theta, row: case.solve(case.costs(row, theta), row),
        step_size=lambda step: rate / (step + 1) ** 0.5,
        T=_PEER_STEPS,
        Theta="nonnegative",
        step="exponentiated",
        regularizer="L1",
        reg_param=1 / size,
        batch_type=1 / len(u),
        averaged=2,
        normalize_grad=True,
    )


def _ours(problem: iop.ForwardProblem, u: Array, y: Array) -> Array:
    return iop.estimate(problem, iop.Observations(u, y)).theta.to_numpy()


def _judged(case: Case, fit: Callable[[], Array]) -> tuple[float, float]:
    start = time.process_time()
    theta = fit()
    spent = time.process_time() - start
    return case.regret(theta), spent


def rows() -> Rows:
    yield ["Problem", "Rows", "Method", "Regret, %", "Time", "Time, to the baseline's"]
    for name, make, n in (
        ("Routes, 200 unknowns", partial(Grid, 5), 100),
        ("Routes, 200 unknowns", partial(Grid, 5), 1000),
        ("Routes, 1,320 unknowns", partial(Grid, 12), 1000),
        ("Knapsack, 4 unknowns", Knapsack, 200),
    ):
        runs: dict[str, list[tuple[float, float]]] = {}
        for seed in range(_SEEDS):
            case: Case = make(seed)
            u, y = case.rows(n, seed)
            fits = {
                "baseline": partial(baseline, case, u, y),
                "auto": partial(_ours, case.problem(), u, y),
                "auto, with `solver=`": partial(_ours, case.problem(solver=case.solve), u, y),
            }
            if installed("invopt") and len(case.truth) < 1000:  # beyond that it takes minutes
                fits |= {f"InvOpt, step {a}": partial(peer, case, u, y, a) for a in _PEER_RATES}
            for method, fit in fits.items():
                runs.setdefault(method, []).append(_judged(case, fit))
        means = {method: np.mean(found, axis=0) for method, found in runs.items()}
        peers = sorted((m for m in means if m.startswith("InvOpt")), key=lambda m: means[m][0])
        for method, (regret, spent) in means.items():
            if method not in peers[1:]:
                ratio = figure(spent / means["baseline"][1])
                yield [name, f"{n:,}", method, figure(regret), seconds(spent), ratio]
    if not installed("invopt"):
        yield ["", "", "InvOpt", "not installed", "", ""]


def growth() -> Rows:
    yield ["Rows of routes", "Regret, %", "Time", "Time a row", "Peak memory of the fit"]
    case = Grid(5, 0)
    for n in (4000, 16_000, 64_000):
        fit = partial(_ours, case.problem(), *case.rows(n, 0))
        regret, spent = _judged(case, fit)
        tracemalloc.start()
        fit()
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        yield [
            f"{n:,}",
            figure(regret),
            seconds(spent),
            seconds(spent / n),
            f"{peak / 1e6:,.0f} MB",
        ]
