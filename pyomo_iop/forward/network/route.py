"""The route for continuous flows whose rows of data are shortest paths or assignments.

Such an LP has an optimal vertex, which the network's algorithms find. Where that is its only
solution, nothing else is needed. The cases with a tie, and those of another kind, go to the convex
route. So the answers are that route's.
"""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property

import numpy as np

from pyomo_iop.algebra import Array
from pyomo_iop.algebra.storage import Matrix, dense
from pyomo_iop.forward.convex.route import ConvexRoute, with_multipliers
from pyomo_iop.forward.integer.route import integer_route
from pyomo_iop.forward.network.oracle import Network
from pyomo_iop.forward.route import Route, Ties, parameter_columns
from pyomo_iop.forward.solution import FAILED, SOLVED, Solution, columns
from pyomo_iop.problem.model import Model

_PROBED_ROWS, _MOST = 12, 0.75  # and the share of them that must be of the network's kind
_NEAR_TIE = 1e-8  # of a solution's cost; the convex route's own tolerance is finer


def network_of(model: Model) -> Network | None:
    """Return the oracle of an LP whose unknowns are only in its costs, if it is a network."""

    def build() -> Network | None:
        program = model.program
        if model.discrete or program.kind != "LP" or program.priced or model.unknown_rows.any():
            return None
        return Network.of(integer_route(model).problem)

    return model.derived(Network, build)


def is_network(model: Model, u: Matrix) -> bool:
    """Whether the network's algorithms can solve most rows of these inputs."""
    if not u.shape[0] or (network := network_of(model)) is None:
        return False
    some = dense(u[:: 1 + u.shape[0] // _PROBED_ROWS])
    found = network.solve(parameter_columns(some, model.space.centre), valued=False)
    return bool(np.mean(found.status != FAILED) >= _MOST)


class NetworkRoute(Route):
    """Its solutions hold no multipliers: ``with_multipliers`` adds them where they are needed."""

    warm_starts = False

    def __init__(self, model: Model) -> None:
        super().__init__(model)
        network = network_of(model)
        assert network is not None
        self._network, self._vertices = network, integer_route(model)
        self.name, self.effort, self.chunk = network.name, network.effort, network.chunk
        self.slope_chunk = self._vertices.slope_chunk

    @staticmethod
    def accepts(model: Model) -> bool:
        return model.network

    @cached_property
    def _convex(self) -> ConvexRoute:
        return self.model.derived(ConvexRoute, lambda: ConvexRoute(self.model))

    def solve(
        self, parameters: Array, warm: Solution | None = None, groups: Array | None = None
    ) -> Solution:
        found = self._network.solve(parameters)
        if (index := np.flatnonzero(found.status == FAILED)).size:
            labels = None if groups is None else groups[index]
            others = self._convex.solve(columns(parameters, index), groups=labels)
            found = _replaced(found, index, others)
        return found

    def observe(self, solution: Solution, parameters: Array) -> Array:
        return self._vertices.observe(solution, parameters)

    def sensitivity(self, solution: Solution, parameters: Array) -> Array:
        return self._vertices.sensitivity(solution, parameters)

    def cost_rates(self, solution: Solution, parameters: Array) -> Array:
        return self._vertices.cost_rates(solution, parameters)

    def _in_doubt(self, solution: Solution, parameters: Array) -> Array:
        """Return the solved cases that are not shown to have no other solution.

        The arcs that a vertex uses form no cycle, so any other solution uses a new arc, and wins
        once those are a little cheaper. If the new arc is a slack, which has no cost to lower, then
        the flow on the used arcs changes instead: so there those are made dearer, and cheaper.
        """
        if len(solution.multipliers):  # it is the convex engine's, as in a proof
            return np.flatnonzero(solution.status == SOLVED)
        network, used = self._network, solution.x > 0
        sizes = np.abs(network.problem.costs(parameters))
        paid = (sizes * used).sum(axis=0)
        least = sizes.min(axis=0, initial=1.0, where=sizes > 0)
        nudges = _NEAR_TIE * (sizes + np.where(paid > 0, paid, least))
        uneven = np.random.default_rng(0).uniform(0.5, 1, (len(used), 1))  # no two sums are equal
        moved = np.zeros(len(paid), dtype=bool)
        for on_used in (uneven, -uneven) if network.has_slacks else (0.0,):
            found = network.solve(parameters, nudges * np.where(used, on_used, -1.0), valued=False)
            moved |= (found.x != solution.x).any(axis=0)
        return np.flatnonzero(moved & (solution.status == SOLVED))

    def _as_convex(
        self, solution: Solution, parameters: Array, index: Array
    ) -> tuple[Solution, Array]:
        at = columns(parameters, index)
        return with_multipliers(self.model, solution.take(index), at), at

    def tied(self, solution: Solution, parameters: Array) -> Array:
        tied = np.zeros(len(solution.status), dtype=bool)
        if (index := self._in_doubt(solution, parameters)).size:
            tied[index] = self._convex.tied(*self._as_convex(solution, parameters, index))
        return tied

    def ties(self, solution: Solution, parameters: Array) -> Ties:
        tied = np.zeros(len(solution.status), dtype=bool)
        if (index := self._in_doubt(solution, parameters)).size:
            found = self._convex.ties(*self._as_convex(solution, parameters, index))
            solution, tied[index] = _replaced(solution, index, found.predicted), found.tied
        return Ties(solution, tied, tied)

    def break_ties(self, solution: Solution, parameters: Array) -> Solution:
        return self.ties(solution, parameters).predicted

    def project(
        self,
        y: Array,
        solution: Solution,
        parameters: Array,
        *,
        epsilon: float = 0.0,
        weights: Array | None = None,
        power: int = 2,
        tied: Array | None = None,
    ) -> Solution:
        if epsilon:
            index = np.flatnonzero(solution.status == SOLVED)
        else:
            index = self._in_doubt(solution, parameters) if tied is None else np.flatnonzero(tied)
        if not index.size:
            return solution
        if weights is not None and weights.ndim > 1:
            weights = columns(weights, index)
        some, at = self._as_convex(solution, parameters, index)
        found = self._convex.project(
            columns(y, index), some, at, epsilon=epsilon, weights=weights, power=power
        )
        return _replaced(solution, index, found)

    def explain(self, parameters: Array) -> str | None:
        return self._convex.explain(parameters)


def _replaced(solution: Solution, index: Array, other: Solution) -> Solution:
    """Put in some of the convex route's solutions, with multipliers only if the rest have them."""
    multipliers = other.multipliers[: len(solution.multipliers)]
    return solution.replaced(index, replace(other, multipliers=multipliers))
