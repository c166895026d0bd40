"""Simulated trips through a town, as sparse rows: the default against a recursive logit.

A driver sees each street's cost up to a lognormal factor off. Times are CPU times. The default's
includes the reading of the Pyomo model, and its memory is that of the whole process.
"""

from __future__ import annotations

import time
from collections.abc import Callable
from typing import Any

import numpy as np
import pyomo.environ as pyo
import scipy.sparse as sp
from scipy.optimize import minimize
from scipy.sparse.csgraph import dijkstra
from scipy.sparse.linalg import splu

import pyomo_iop as iop
from bench.measure import Rows, figure, isolated, seconds
from pyomo_iop.algebra import Array

_SIDE, _TRIPS, _NEW_TRIPS = 50, (500, 2000), 200
_TRUTH = np.array([1.0, 0.6, 0.3, 0.5])  # minutes: driven; and for a light, a street, a side street
_NOISE, _REACH = 0.3, 15  # of the logarithm of a cost; blocks that a trip may go in each direction


class Town:
    """A square of blocks with two-way streets, each of which has four traits."""

    def __init__(self, side: int) -> None:
        rng, self.side, self.nodes = np.random.default_rng(side), side, side * side
        grid = np.arange(self.nodes).reshape(side, side)
        ends = np.hstack(
            [[grid[:, :-1].ravel(), grid[:, 1:].ravel()], [grid[:-1].ravel(), grid[1:].ravel()]]
        )
        ends = np.hstack([ends, ends[::-1]])
        self.tail, self.head = ends[:, np.lexsort(ends[::-1])]
        count = len(self.tail)
        kinds = rng.random(count) < 0.2, np.ones(count), rng.random(count) < 0.5
        self.traits = np.column_stack([rng.uniform(0.3, 2, count), *kinds])

    def _matrix(self, values: Array) -> sp.csr_matrix:
        return sp.csr_matrix((values, (self.tail, self.head)), (self.nodes, self.nodes))

    def ends(self, n: int, rng: np.random.Generator) -> Array:
        """Return each trip's origin and destination, which differ."""
        origins = rng.integers(self.side, size=(n, 2))
        moves = rng.integers(1, min(_REACH, self.side // 2) + 1, (n, 2)) * rng.choice(
            [-1, 1], (n, 2)
        )
        inside = (origins + moves >= 0) & (origins + moves < self.side)
        return np.stack([origins, origins + np.where(inside, moves, -moves)], 1) @ [self.side, 1]

    def supplies(self, ends: Array) -> sp.csr_array:
        cells = np.arange(len(ends)).repeat(2), ends.ravel()
        return sp.csr_array((np.tile([1.0, -1.0], len(ends)), cells), (len(ends), self.nodes))

    def paths(self, ends: Array, costs: Callable[[], Array]) -> sp.csr_array:
        trips, keys = [], []
        for trip, (origin, node) in enumerate(ends.tolist()):
            before = dijkstra(self._matrix(costs()), indices=origin, return_predecessors=True)[1]
            while node != origin:
                trips.append(trip)
                keys.append(int(before[node]) * self.nodes + node)
                node = int(before[node])
        streets = np.searchsorted(self.tail * self.nodes + self.head, keys)
        return sp.csr_array((np.ones(len(trips)), (trips, streets)), (len(ends), len(self.tail)))

    def problem(self) -> iop.ForwardProblem:
        m, streets = pyo.ConcreteModel(), range(len(self.tail))
        m.supply = pyo.Param(range(self.nodes), mutable=True, initialize=0)
        m.x, m.minutes = pyo.Var(streets, domain=pyo.Binary), pyo.Var(range(3), bounds=(0, 10))
        net: list[Any] = [0] * self.nodes
        for k in streets:
            net[self.tail[k]] += m.x[k]
            net[self.head[k]] -= m.x[k]
        m.flow = pyo.Constraint(range(self.nodes), rule=lambda m, v: net[v] == m.supply[v])
        weights = [1, *m.minutes.values()]
        costs = (
            sum(w * t for w, t in zip(weights, row, strict=True)) for row in self.traits.tolist()
        )
        m.cost = pyo.Objective(expr=sum(cost * m.x[k] for k, cost in enumerate(costs)))
        return iop.ForwardProblem(m, [m.supply], [m.minutes])

    def regret(self, weights: Array) -> float:
        """Return the true cost of new trips' predicted paths, in percent above the least."""
        ends, truth = self.ends(_NEW_TRIPS, np.random.default_rng(1000)), self.traits @ _TRUTH
        least, paid = (
            (self.paths(ends, costs.copy) @ truth).sum() for costs in (truth, self.traits @ weights)
        )
        return float(100 * (paid / least - 1))


def recursive_logit(town: Town, ends: Array, y: sp.csr_array) -> Array:
    """Maximise the likelihood in which every walk is taken with odds of exp(-cost).

    The summed odds of the walks from each node to a goal solve one linear system. Its adjoint
    gives each street's expected use.
    """
    goals, goal_of = np.unique(ends[:, 1], return_inverse=True)
    used, arrivals = (y @ town.traits).mean(axis=0), np.zeros((town.nodes, len(goals)))
    arrivals[goals, np.arange(len(goals))] = 1.0

    def loss(weights: Array) -> tuple[float, Array]:
        odds = np.exp(-town.traits @ weights)
        system = splu(sp.csc_matrix(sp.identity(town.nodes) - town._matrix(odds)))
        sums, starts = system.solve(arrivals), np.zeros(arrivals.shape)
        own = sums[ends[:, 0], goal_of]
        np.add.at(starts, (ends[:, 0], goal_of), 1 / own / len(own))
        flows = odds * np.einsum("sg,sg->s", system.solve(starts, "T")[town.tail], sums[town.head])
        return used @ weights + np.log(own).mean(), used - flows @ town.traits

    # Within these bounds the odds out of a node sum to less than one, as they must.
    return minimize(loss, [3.0, 1, 2, 1], jac=True, bounds=[(2, 12), (0, 9), (0.8, 9), (0, 9)]).x


def _fitted(method: str, n: int) -> tuple[float, float]:
    town, rng = Town(_SIDE), np.random.default_rng(0)
    ends, truth = town.ends(n, rng), town.traits @ _TRUTH
    y = town.paths(ends, lambda: truth * rng.lognormal(0, _NOISE, len(truth)))
    start = time.process_time()
    if method == "auto":
        fit = iop.estimate(town.problem(), iop.Observations(town.supplies(ends), y))
        weights = np.append(1.0, fit.theta)
    else:
        weights = recursive_logit(town, ends, y)
    spent = time.process_time() - start
    return town.regret(weights), spent


def rows() -> Rows:
    yield ["Trips", "Method", "Regret, %", "Time", "Time, to the baseline's", "Peak memory"]
    for n in _TRIPS:
        runs = {method: isolated(_fitted, method, n) for method in ("recursive logit", "auto")}
        for method, ((regret, spent), peak) in runs.items():
            ratio = figure(spent / runs["recursive logit"][0][1])
            yield [f"{n:,}", method, figure(regret), seconds(spent), ratio, f"{peak:,.0f} MB"]
