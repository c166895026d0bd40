"""Bounds for LPs, with theta in the costs or else in the right-hand sides."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Iterator

import casadi as ca
import numpy as np

from pyomo_iop.algebra import Array
from pyomo_iop.algebra.planes import distinct_planes
from pyomo_iop.algebra.tape import column, select
from pyomo_iop.branching.simplices import Bounder, Node, Split, crosses, gram
from pyomo_iop.data import Observations
from pyomo_iop.forward.convex.engine import Engine
from pyomo_iop.forward.convex.route import projector_of
from pyomo_iop.forward.route import parameter_columns
from pyomo_iop.forward.solution import SOLVED, Solution, columns
from pyomo_iop.objectives.objective import Objective
from pyomo_iop.problem.model import Model
from pyomo_iop.problem.program import Program

_EQUAL = 1e-10  # costs this close, relative to their terms, are the same
_SMALL = 1e-5  # in widths of Theta: a simplex this small is cut along any tie
_COMMON = 0.25  # and a larger one along a tie that this share of its undecided rows has


def _inner_point(vertices: Array) -> Array:
    """Return a point near the centroid. That itself is often a round number, and so on a tie."""
    nearly_equal = np.log(np.arange(len(vertices)) + 20)  # and in no rational ratio
    return np.average(vertices, axis=0, weights=nearly_equal)


def _mixed(mix: Array, vertices: Array) -> Array:
    """What cancels is made zero. A cost that is an unknown alone ties only there, exactly."""
    mixed = mix @ vertices
    return np.where(np.abs(mixed) <= _EQUAL * (mix @ np.abs(vertices)), 0.0, mixed)


class _Batch:
    """The undecided rows of some nodes, solved at each vertex and, last, at the centroid."""

    def __init__(self, owner: _Linear, nodes: list[Node]) -> None:
        self.rows = np.concatenate([node.rows for node in nodes])
        self._ends = np.cumsum([len(node.rows) for node in nodes])
        points = np.array([np.vstack([n.vertices, n.vertices.mean(axis=0)]) for n in nodes])
        self.count, size = points.shape[1], len(self.rows)
        thetas = list(points.swapaxes(0, 1).reshape(-1, points.shape[2]))
        self.parameters = owner.parameters(thetas, [node.rows for node in nodes] * self.count)
        self.solution = owner.engine.solve(self.parameters)
        self.centre = self.positions(np.arange(size))[-1]
        self.x = self.solution.x.reshape(len(self.solution.x), self.count, size)
        self.at = self.parameters.reshape(len(self.parameters), self.count, size)
        self.costs, terms = (part[0] for part in owner.cost(self.x, self.at))
        self.tolerance = _EQUAL * terms.max(axis=0)

    def positions(self, index: Array) -> Array:
        """Return the cases of some of the rows, (points, rows)."""
        return np.arange(self.count)[:, None] * len(self.rows) + index

    def spans(self) -> Iterator[slice]:
        """Return each node's part of ``rows``."""
        return map(slice, [0, *self._ends[:-1]], self._ends)


class _Linear(Bounder):
    def __init__(self, model: Model, data: Observations, objective: Objective) -> None:
        super().__init__(model, data, objective)
        program = model.program
        self.linear = ca.dot(program.gradient, program.x)
        self.cost = self.with_sizes(_Linear, column([self.linear]))

    def residuals(self, x: Array, rows: Array) -> Array:
        """From (decisions, points, rows) to (points, rows, observed), with empty cells zero."""
        y = self.data.y[rows]
        errors = x[self.model.observed].transpose(1, 2, 0) - y
        return np.where(np.isnan(y), 0.0, errors) / self.divisors

    @abstractmethod
    def inherit(self, settled: Array | None, mix: Array) -> Array:
        """Return the decided rows' part of the risk for vertices that mix the parent's."""

    @abstractmethod
    def bound(self, nodes: list[Node], batch: _Batch) -> list[Node]:
        """Move the rows that are now decided into ``settled``, and set each node's bound."""

    def refine(self, splits: list[Split]) -> list[Node]:
        nodes = [
            Node(
                _mixed(mix, old.vertices), old.rows, self.inherit(old.settled, mix), bound=old.bound
            )
            for old, weights, pieces in splits
            for mix in weights[pieces]
        ]
        with np.errstate(all="ignore"):
            return self.bound(nodes, _Batch(self, nodes))


class LinearCosts(_Linear):
    """A row is decided if its solution at the centroid is optimal at every vertex.

    Its optimal set anywhere in the simplex then lies within that of each vertex of the face
    concerned, so the decided rows' risk is least at a vertex. An undecided row adds its distance
    to the feasible set. Cuts along ties make the vertices meet a minimum that sits on a tie.

    Predictions are judged off the ties, where a decided row's is that of the centroid. A penalty
    can have its minimum anywhere on a face, so with one the rows are decided anew in each node.
    """

    def __init__(self, model: Model, data: Observations, objective: Objective) -> None:
        super().__init__(model, data, objective)
        self.stepwise = not objective.predictions
        self._weights = None if objective.scale is None else self.divisors**-2
        parameters = parameter_columns(data.u, model.space.centre)
        found = projector_of(model).feasible(self.y, parameters, self._weights)
        residuals = self.residuals(found.x[:, None], np.arange(data.n))[0]
        self._floors = self.shares * np.nan_to_num((residuals**2).sum(axis=1))

    def inherit(self, settled: Array | None, mix: Array) -> Array:
        return np.zeros(len(mix)) if settled is None else ((mix > 0) * settled).max(axis=1)

    def _distances(self, batch: _Batch, index: Array) -> Array:
        """Return what some decided rows add at each vertex."""
        where, rows = batch.positions(index).ravel(), batch.rows[index]
        y, parameters = columns(self.y, np.tile(rows, batch.count)), batch.parameters[:, where]
        route, solution = self.risk.route, batch.solution.take(where)
        if self.objective.predictions:
            central = slice(-len(rows), None)
            fitted = self.risk.fitted(solution.take(central), parameters[:, central], rows)
            x = np.tile(fitted.x, batch.count)
        else:
            x = route.project(y, solution, parameters, weights=self._weights).x
        squares = (self.residuals(x.reshape(len(x), batch.count, -1), rows) ** 2).sum(axis=2)
        return self.shares[rows] * np.minimum(squares[:-1], squares[-1])

    def _tie(self, node: Node, planes: Array) -> Array | None:
        """Return a tie to cut along, unless there are so many that halving is better."""
        planes = planes[np.isfinite(planes).all(axis=1) & planes.any(axis=1)]
        if not len(planes):
            return None
        planes = planes / np.abs(planes).max(axis=1, keepdims=True)
        first, counts = distinct_planes(planes, decimals=6)
        small = (np.ptp(node.vertices, axis=0) <= _SMALL * self.model.space.width).all()
        plane = planes[first[np.argmax(counts)]]
        common = counts.max() >= _COMMON * len(planes)
        return plane if (small or common) and crosses(plane) else None

    def bound(self, nodes: list[Node], batch: _Batch) -> list[Node]:
        # What the centroid's solution costs at each vertex, and by how much it loses there.
        central = self.cost(batch.x[:, -1:], batch.at[:, :-1])[0][0]
        regret = central - batch.costs[:-1]
        decided = (regret <= batch.tolerance).all(axis=0)
        distances = np.zeros(regret.shape)
        if decided.any():
            distances[:, decided] = self._distances(batch, np.flatnonzero(decided))
            decided &= np.isfinite(distances).all(axis=0)
        # It ties, on a plane, with the solution that beats it by most.
        competitor = np.take_along_axis(batch.x, np.argmax(regret, axis=0)[None, None], axis=1)
        planes = central - self.cost(competitor, batch.at[:, :-1])[0][0]
        planes[np.abs(planes) <= 0.1 * batch.tolerance] = 0.0
        least = []  # at each vertex of each node
        for node, span in zip(nodes, batch.spans(), strict=True):
            settled = node.settled + distances[:, span][:, decided[span]].sum(axis=1)
            left = node.rows[~decided[span]]
            least.append(settled + self._floors[left].sum())
            if not self.objective.penalties:
                node.settled, node.rows = settled, left
            node.bound = max(node.bound, least[-1].min())
            node.point = _inner_point(node.vertices)
            node.plane = self._tie(node, planes[:, span][:, ~decided[span]].T)
        if self.objective.penalties:
            return self.bound_by_forms(nodes, [np.tile(row, (len(row), 1)) for row in least])
        return nodes


class LinearSides(_Linear):
    """A row is decided if its optimal value is affine on the simplex and its solution is unique.

    The solution is then affine too. Any other row's optimal set lies among the feasible points
    that cost no more than the vertices' mixed values. The squared distance to those is convex in
    the weights, so its tangent plane at the centroid bounds it.
    """

    def inherit(self, settled: Array | None, mix: Array) -> Array:
        return np.zeros(mix.shape) if settled is None else mix @ settled @ mix.T

    def _level_engine(self) -> Engine:
        """Projects y on the feasible points that cost no more than a level."""
        program, observed = self.model.program, self.model.observed
        y, seen = ca.SX.sym("y", len(observed)), ca.SX.sym("seen", len(observed))
        level = ca.SX.sym("level")
        distance = ca.dot(seen, (select(program.x, observed) - y) ** 2)
        data, moving = column([y, seen, program.u]), column([program.theta, level])
        g = column([program.g, self.linear - level])
        return Engine(Program(program.x, data, moving, distance, g, program.h))

    def _tangents(self, batch: _Batch, index: Array) -> Array:
        """Return each row's tangent plane at the vertices; zero where it cannot be found."""
        engine = self.model.derived(LinearSides, self._level_engine)
        y = self.y[:, batch.rows[index]]
        levels = (batch.costs[:-1] + 10 * batch.tolerance)[None, :, index]
        moving = np.concatenate([batch.at[-self.model.space.size :, :-1, index], levels])
        middle, inputs = moving.mean(axis=1), batch.at[: -self.model.space.size, 0, index]
        parameters = np.vstack(
            [np.nan_to_num(y), ~np.isnan(y) / self.divisors[:, None] ** 2, inputs, middle]
        )
        found = engine.solve(parameters)
        slopes = engine.sensitivity.of_value(found, parameters)
        planes = found.value + np.einsum("kc,kvc->vc", slopes, moving - middle[:, None])
        return np.where(found.status == SOLVED, planes, 0.0) * self.shares[batch.rows[index]]

    def bound(self, nodes: list[Node], batch: _Batch) -> list[Node]:
        central: Solution = batch.solution.take(batch.centre)
        decided = batch.costs[:-1].mean(axis=0) - batch.costs[-1] <= batch.tolerance
        decided &= ~projector_of(self.model).tied(central, batch.at[:, -1])
        residuals = self.residuals(batch.x[:, :-1], batch.rows)
        residuals = np.where(decided[:, None], residuals, 0) * self.shares[batch.rows, None] ** 0.5
        tangents, forms = np.zeros(residuals.shape[:2]), []
        if not decided.all():
            tangents[:, ~decided] = self._tangents(batch, np.flatnonzero(~decided))
        for node, span in zip(nodes, batch.spans(), strict=True):
            node.settled = node.settled + gram(residuals[:, span], residuals[:, span])
            node.rows = node.rows[~decided[span]]
            forms.append(node.settled + tangents[:, span].sum(axis=1))
        return self.bound_by_forms(nodes, forms)
