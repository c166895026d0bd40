"""Bounds for QPs whose observed decisions are unique, with theta in costs or right-hand sides.

Weights on a simplex's vertices mix their residuals r, multipliers l and slacks s. The mixture is
primal and dual feasible at the mixed theta. So the true solution, with l* and s*, differs from it
by a move d with

    d'Hd + s'l* + l's* = l's,    the gap.

If the gap is zero, the row is decided: its residual is affine, and it adds |r|^2. Else, write the
residual at each vertex as r = p + q, where p is a share of r. With K, B and M as in
``compliance``, an adjoint (mu, nu) with mu + M nu = -2 B p states p's first-order effect:

    2 p'd = mu'(l* - l) + nu'(s* - s).

For any t >= 0 with mu >= -t s and nu >= -t l at each vertex, the row then adds at least

    |r|^2 - mu'l - nu's - t l's - q' K inv(K + t) q.

This is a quadratic form in the weights. With p = 0 it allows for a move in the worst direction.
The adjoint knows which way the constraints let the solution go, and is several times tighter.
Either errs by O(size) on a share O(size) of the rows.
"""

from __future__ import annotations

from functools import reduce
from typing import Any, NamedTuple

import numpy as np

from pyomo_iop.algebra import Array
from pyomo_iop.branching.cache import Cache
from pyomo_iop.branching.compliance import Compliance
from pyomo_iop.branching.simplices import Bounder, Node, Split, gram, largest_entry
from pyomo_iop.data import Observations
from pyomo_iop.forward.convex.route import row_multipliers
from pyomo_iop.forward.solution import SOLVED, columns
from pyomo_iop.objectives.objective import Objective
from pyomo_iop.problem.model import Model

_TIGHT = 1e-10  # a slack below this share of its terms is rounding
_NO_MOVE = 1e-9  # of each column's spread: a gap that allows no larger move is zero
_TINY = 1e-150  # keeps 0 / 0 at zero
# Each row's t is tried at these multiples of the best t without an adjoint. More gain nothing.
_TRIALS = np.array([[1.0], [0.5], [0.25], [0.12]])


class Solved(NamedTuple):
    """Views of a state, whose last two axes are these fields and then the rows."""

    residuals: Array
    multipliers: Array
    slacks: Array
    mu: Array
    nu: Array
    least_t: Array  # the least t that admits the whole adjoint

    @property
    def gaps(self) -> Array:
        """Infinite where a forward problem has not been solved, and so has no residuals."""
        unsolved = np.isnan(self.residuals[..., 0, :])
        return np.where(unsolved, np.inf, _dots(self.multipliers, self.slacks))


def _dots(left: Array, right: Array) -> Array:
    return np.einsum("...jr,...jr->...r", left, right)


class Quadratic(Bounder):
    """A node's state is an array of (vertices, the fields of ``Solved``, undecided rows)."""

    searches_alone = 4

    def __init__(self, model: Model, data: Observations, objective: Objective) -> None:
        super().__init__(model, data, objective)
        # Intervals share no edge, and are so few that adjoints take longer than they save.
        intervals = model.space.dimension == 1
        self._solutions = self._solve if intervals else Cache(self._solve)
        self._compliance = Compliance(model, data, self.divisors, self.unit, adjoints=not intervals)
        self._strengths = np.ascontiguousarray(self._compliance.strengths.T)
        self._largest = self._strengths.max(axis=0)
        self._negligible = self.risk.of_errors(_NO_MOVE) / (self._largest + _TINY)
        count = model.program.g.numel()
        adjoint = count if self._compliance.has_adjoints else 0
        ends = np.cumsum([len(self.divisors), count, count, adjoint, adjoint]).tolist()
        self._fields: list[Any] = [*map(slice, [0, *ends], ends), -1]
        self._height = ends[-1] + 1
        self._rows = self.with_sizes(Quadratic, model.program.g)

    def _view(self, state: Array) -> Solved:
        return Solved._make(state[..., field, :] for field in self._fields)

    def _solve(self, thetas: list[Array], rows: list[Array]) -> list[Array]:
        """Return the state of each theta's rows."""
        parameters, index = self.parameters(thetas, rows), np.concatenate(rows)
        solution, y = self.engine.solve(parameters), columns(self.y, index)
        residuals = np.where(np.isnan(y), 0.0, solution.x[self.model.observed] - y)
        residuals = np.where(solution.status == SOLVED, residuals / self.divisors[:, None], np.nan)
        values, sizes = self._rows(solution.x, parameters)
        slacks = np.where(-values > _TIGHT * sizes, -values, 0.0)
        multipliers = row_multipliers(self.model, solution, parameters)[: len(slacks)]
        adjoints = [np.zeros((1, len(index)))]
        if self._compliance.has_adjoints:
            adjoints = self._adjoints(residuals, multipliers, slacks, index)
        rotated = self._compliance.rotate(residuals.T, index).T
        state = np.vstack([rotated, multipliers, slacks, *adjoints])
        return np.split(state, np.cumsum([len(some) for some in rows[:-1]], dtype=int), axis=1)

    def _adjoints(
        self, residuals: Array, multipliers: Array, slacks: Array, rows: Array
    ) -> list[Array]:
        """Return mu, nu and ``least_t``, which is infinite where no t admits them."""
        mu, nu = (a.T for a in self._compliance.adjoints(residuals.T, multipliers.T > 0, rows))
        pairs = (mu, slacks), (nu, multipliers)
        needs = [np.where(adjoint >= 0, 0.0, np.abs(adjoint / room)) for adjoint, room in pairs]
        least_t = np.maximum(*needs).max(axis=0)
        useless = ~np.isfinite(least_t)
        mu[:, useless], nu[:, useless], least_t[useless] = 0.0, 0.0, np.inf
        return [mu, nu, least_t]

    def _mix(self, state: Array, weights: Array) -> Array:
        """Return the state at a point between the vertices, which is exact where it has no gap."""
        used = np.flatnonzero(weights)
        mixed = reduce(np.add, (weights[v] * state[v] for v in used))
        self._view(mixed).least_t[:] = self._view(state).least_t[used].max(axis=0)
        return mixed

    def _states(self, splits: list[Split]) -> list[list[Array]]:
        """Return the state at each split's points, solving only where mixing is not exact."""
        states, thetas, rows, targets = [], [], [], []
        for parent, weights, _ in splits:
            points = [] if parent.state is None else list(parent.state)
            for mix in weights[len(points) :]:
                if parent.state is None:
                    point = np.full((self._height, len(parent.rows)), np.nan)
                else:
                    point = self._mix(parent.state, mix)
                exact = self._view(point).gaps <= self._negligible[parent.rows]
                stale = np.flatnonzero(~exact)
                points.append(point)
                thetas.append(mix @ parent.vertices)
                rows.append(parent.rows[stale])
                targets.append((point, stale))
            states.append(points)
        for (point, stale), solved in zip(targets, self._solutions(thetas, rows), strict=True):
            point[:, stale] = solved
        return states

    def _tune(
        self, corners: Solved, centre: Solved, strengths: Array
    ) -> tuple[Array, Array | None]:
        """Return each row's t, and each vertex's share p / r, for a tight bound at the centroid.

        Any choice is valid, so K counts here as the one number that it is along r.
        """
        squares, gaps = centre.residuals**2, centre.gaps + _TINY
        response = _dots(squares, strengths)  # r'Kr
        strength = response / (squares.sum(axis=0) + _TINY)
        plain = np.maximum(np.sqrt(response / gaps) - strength, 0)
        if not self._compliance.has_adjoints:
            return plain, None
        t = np.vstack([plain, _TRIALS * plain])
        used = np.minimum(t[:, None] / (corners.least_t + _TINY), 1)
        used[0] = 0.0
        costs = _dots(corners.mu, centre.multipliers) + _dots(corners.nu, centre.slacks)
        errors = t * gaps + (used * costs).mean(axis=1)
        errors += (1 - used.mean(axis=1)) ** 2 * response / (t + strength + _TINY)
        best, rows = errors.argmin(axis=0), np.arange(len(gaps))
        return t[best, rows], np.ascontiguousarray(used[best, :, rows].T)

    def _undecided(self, node: Node, centroid: Array) -> Array:
        """Return the undecided rows' form, and choose the edge along which their gap is largest."""
        state, rows = node.state, node.rows
        assert state is not None
        if not (good := np.isfinite(self._view(centroid).gaps)).all():
            # A row that could not be solved adds at least zero.
            state, rows, centroid = state[..., good], rows[good], centroid[:, good]
        corners, shares, strengths = self._view(state), self.shares[rows], self._strengths[:, rows]
        residuals, multipliers, slacks, mu, nu, _ = corners
        gaps = gram(multipliers * (shares * self._largest[rows]), slacks)
        t, used = self._tune(corners, self._view(centroid), strengths)
        priced_gaps = gram(multipliers * (shares * t), slacks)
        node.edge = largest_entry(gaps + priced_gaps) if gaps.any() else None
        form, rest = gram(residuals * shares, residuals) - priced_gaps, residuals
        if used is not None:
            rest, weights = residuals * (1 - used[:, None]), shares * used[:, None]
            form -= gram(mu * weights, multipliers) + gram(nu * weights, slacks)
        return form - gram(rest * (shares * strengths / (t + strengths + _TINY)), rest)

    def _child(self, parent: Node, mix: Array, corners: list[Array]) -> tuple[Node, Array]:
        """Return the node whose vertices have those weights and states, and its form."""
        centroid = reduce(np.add, corners) / len(corners)
        decided = self._view(centroid).gaps <= self._negligible[parent.rows]
        residuals = np.array([self._view(corner).residuals[:, decided] for corner in corners])
        settled = gram(residuals * self.shares[parent.rows[decided]], residuals)
        if parent.settled is not None:
            settled += mix @ parent.settled @ mix.T
        left = np.flatnonzero(~decided)
        state = np.empty((len(corners), self._height, len(left)))
        for corner, target in zip(corners, state, strict=True):
            corner.take(left, axis=1, out=target, mode="clip")  # the default mode copies twice
        node = Node(mix @ parent.vertices, parent.rows[left], settled, state, parent.bound)
        return node, settled + self._undecided(node, centroid.take(left, axis=1))

    def refine(self, splits: list[Split]) -> list[Node]:
        children = [
            self._child(parent, weights[piece], [states[k] for k in piece])
            for (parent, weights, pieces), states in zip(splits, self._states(splits), strict=True)
            for piece in pieces
        ]
        return self.bound_by_forms([node for node, _ in children], [form for _, form in children])
