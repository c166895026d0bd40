"""Solve the cases that are shortest paths or assignments, and pass on the others."""

from __future__ import annotations

import numpy as np

from pyomo_iop.algebra import Array
from pyomo_iop.algebra.kernel import Kernel
from pyomo_iop.algebra.tape import select
from pyomo_iop.forward.integer.oracle import Oracle
from pyomo_iop.forward.integer.program import ROUNDING, IntegerProgram
from pyomo_iop.forward.network.assignments import Assignments
from pyomo_iop.forward.network.graph import Graph
from pyomo_iop.forward.network.method import Method
from pyomo_iop.forward.network.paths import Paths
from pyomo_iop.forward.solution import FAILED, columns


class Network(Oracle):
    """What is not of its method's kind has failed, and so goes to the ``backup``."""

    exact = True

    def __init__(self, problem: IntegerProgram, graph: Graph, method: Method) -> None:
        super().__init__(problem)
        self._graph, self._method, program = graph, method, problem.program
        self.name, self.effort = method.name, method.effort
        #: Whether some balance is an inequality.
        self.has_slacks = graph.slacks > 0
        pattern, self._others = problem.pattern, np.ones(len(problem.equal), dtype=bool)
        self._others[graph.rows] = False
        self._fixed_supplies = not problem.varying[graph.rows].any()
        self._fixed_bounds = None
        if not problem.varying[self._others & (pattern.lengths == 1)].any():
            self._fixed_bounds = pattern.only(self._others).stated_bounds()
        # The rows that are not bounds, as they were written: the balances, then any empty ones.
        rows = np.append(graph.rows, np.flatnonzero(pattern.lengths == 0))
        self._matrix = problem.rows(pattern.entries[:, 0], pattern.sides[:, 0]).matrix[rows]
        self._equal, self._sizes = problem.equal[rows, None], abs(self._matrix).max(1).toarray()
        sides = -program.at_zero(select(program.constraints, rows))
        self._sides = Kernel([program.parameters], [sides])
        self._constant = Kernel([program.parameters], [program.at_zero(program.f)])

    @staticmethod
    def of(problem: IntegerProgram) -> Network | None:
        """Return the oracle, unless the structure shows that it would solve no case."""
        if (graph := problem.graph) is None:
            return None
        network = Network(problem, graph, Assignments.of(graph) or Paths(graph))
        return None if network._hopeless else network

    @property
    def _hopeless(self) -> bool:
        anything = np.ones((self.problem.program.parameters.numel(), 1))
        amounts = self._amounts(self._supplies(anything)) if self._fixed_supplies else np.zeros(1)
        if self._fixed_bounds is None:
            return bool(np.isnan(amounts[0]))
        return not self._room(amounts, anything)[0][0]

    def backed_by(self, other: Oracle) -> Network:
        """Pass the other cases to that oracle. Its effort counts, if they may well be many."""
        bounds = self._fixed_bounds
        binary = self.problem.pure and bounds is not None and (bounds[1] <= 1).all()
        if not (self._fixed_supplies or (binary and isinstance(self._method, Paths))):
            self.effort = other.effort
        self.backup, self.name = other, f"{self.name}, or else {other.name}"
        return self

    def _supplies(self, parameters: Array) -> Array:
        supplies = self._sides(parameters)[0][: self._graph.root] / self._graph.factors[:, None]
        total = supplies.sum(axis=0)
        total[np.abs(total) <= ROUNDING * np.abs(supplies).max(axis=0)] = 0.0
        return np.vstack([supplies, -total])

    def _amounts(self, supplies: Array) -> Array:
        amounts = self._method.amounts(supplies)
        whole = np.abs(amounts - np.round(amounts)) <= ROUNDING * amounts
        return np.where(whole, np.round(amounts), amounts)

    def _bounds(self, parameters: Array) -> tuple[Array, Array]:
        if self._fixed_bounds is not None:
            return self._fixed_bounds
        return self.problem.affine_rows(parameters).only(self._others).stated_bounds()

    def _room(self, amounts: Array, parameters: Array) -> tuple[Array, Array]:
        """Flag the cases in which every open arc can carry the amount; and the closed arcs."""
        lower, upper = self._bounds(parameters)
        narrowest = np.where(upper == 0, np.inf, upper).min(axis=0)
        return ~lower.any(axis=0) & (narrowest >= amounts), upper == 0

    def minimise(self, parameters: Array, tilt: Array) -> tuple[Array, Array]:
        costs, supplies = self.problem.costs(parameters) + tilt, self._supplies(parameters)
        amounts = self._amounts(supplies)
        fit, closed = self._room(amounts, parameters)
        fit &= np.isfinite(costs.sum(axis=0) + supplies.sum(axis=0))
        fit &= (costs[self._graph.loops] >= 0).all(axis=0)
        x, status = np.zeros(costs.shape), np.full(len(fit), FAILED, dtype=np.int8)
        if (some := np.flatnonzero(fit)).size:
            costs = np.where(closed, np.inf, costs) if closed.any() else costs
            costs, arcs = self._graph.cheapest(columns(costs, some))
            edges, cases, status[some] = self._method(costs, columns(supplies, some))
            arcs, cases = arcs[edges, cases], some[cases]
            real = arcs < len(x)  # the others are slacks
            x[arcs[real], cases[real]] = amounts[cases[real]]
        return x, status

    def value(self, x: Array, parameters: Array) -> Array:
        """The cases often share their costs, which are then worked out once."""
        costs, (constant,) = self.problem.costs(parameters), self._constant(parameters)
        return np.einsum("ic,ic->c", costs, x) + constant[0]

    def feasible(self, x: Array, parameters: Array) -> Array:
        """A sparse product is several times as quick as the general check."""
        (lower, upper), (sides,) = self._bounds(parameters), self._sides(parameters)
        excess = self._matrix @ x - sides
        excess = np.where(self._equal, np.abs(excess), excess)
        met = (excess <= ROUNDING * self._sizes * x.max(axis=0)).all(axis=0)
        whole = (x == np.round(x))[self.problem.whole].all(axis=0)
        return np.asarray(met & whole & ((lower <= x) & (x <= upper)).all(axis=0))
