"""Bounds for QPs whose observed decisions are unique, with theta in costs or right-hand sides.

Weights a on a simplex's vertices mix their solutions, multipliers and slacks. The mixture is
primal and dual feasible at the mixed theta, so the true solution differs from it by a move d with

    d'Hd <= gap(a) = multipliers(a)' slacks(a).

If the gap is zero, the row is decided: its residual r(a) is affine, and it adds |r(a)|^2. Else,
with K the observed block of inv(H) along the equalities, it adds for any t >= 0 at least

    r(a)' inv(I + K/t) r(a) - t gap(a).

Both are quadratic forms in a. The second errs by O(size) on a share O(size) of the rows.
"""

from __future__ import annotations

import casadi as ca
import numpy as np

from pyomo_iop.algebra import Array
from pyomo_iop.algebra.kernel import Kernel
from pyomo_iop.algebra.magnitude import magnitude
from pyomo_iop.algebra.tape import involves, select
from pyomo_iop.branching.simplices import (
    Bounder,
    Node,
    Split,
    gram,
    largest_entry,
)
from pyomo_iop.data import Observations
from pyomo_iop.errors import NotApplicableError
from pyomo_iop.forward.compiled import columns
from pyomo_iop.forward.convex import row_multipliers
from pyomo_iop.forward.route import parameter_columns
from pyomo_iop.objectives.objective import Objective
from pyomo_iop.problem.model import Model


def _compliances(hessians: Array, equalities: Array, observed: Array) -> Array | None:
    """Return each K, or None if some observed decision can move at no cost in curvature."""
    size = hessians.shape[-1]
    along = np.eye(size) - np.linalg.pinv(equalities) @ equalities
    strengths, vectors = np.linalg.eigh(along @ hessians @ along)
    firm = strengths > 1e-12 * np.abs(hessians).max(axis=(1, 2))[:, None]
    moves = (along @ vectors)[:, observed]
    if (np.abs(moves * ~firm[:, None]) > 1e-8).any():
        return None
    return moves / np.where(firm, strengths, np.inf)[:, None] @ moves.swapaxes(1, 2)


def _eigensystem(model: Model, data: Observations, divisors: Array) -> tuple[Array, Array]:
    """Return a rotation for complete rows, and bounds on K's eigenvalues, (n, observed)."""
    program = model.program
    size, count = program.x.numel(), len(model.observed)
    matrix = ca.vertcat(program.hessian, ca.jacobian(program.h, program.x))
    kernel = model.derived(_eigensystem, lambda: Kernel([program.parameters], [matrix.T]))
    shared = not involves(matrix, program.u)
    inputs, step, largest = data.u[:1] if shared else data.u, 1 + 1_000_000 // matrix.numel(), []
    for first in range(0, len(inputs), step):
        (values,) = kernel(parameter_columns(inputs[first : first + step], model.space.centre))
        values = values.T.reshape(values.shape[1], -1, size)
        found = _compliances(values[:, :size], values[:, size:], model.observed)
        if found is None:
            raise NotApplicableError(
                f"the objective {model.objective_name} is quadratic, but not strongly convex in "
                "the observed decisions"
            )
        strengths, vectors = np.linalg.eigh(found / np.outer(divisors, divisors))
        largest.append(strengths[:, -1])
    bounds = np.broadcast_to(np.concatenate(largest)[:, None], (data.n, count))
    if not shared:
        return np.eye(count), np.maximum(bounds, 0)
    complete = ~np.isnan(data.y).any(axis=1, keepdims=True)
    return vectors[0], np.maximum(np.where(complete, strengths, bounds), 0)


class Quadratic(Bounder):
    """A node's state is (vertices, rows, residuals then multipliers then slacks)."""

    def __init__(self, model: Model, data: Observations, objective: Objective) -> None:
        super().__init__(model, data, objective)
        self._rotation, self._kappa = _eigensystem(model, data, self.divisors)
        self._largest = self._kappa.max(axis=1)
        self._negligible = self.risk.of_errors(1e-9) / (self._largest + 1e-150)
        program, count = model.program, len(model.observed)
        self._ends = count, count + program.g.numel()
        sizes = magnitude(program.g, program.x, 1e-3, [program.parameters])
        slacks = select(ca.if_else(-program.g > 1e-10 * sizes, -program.g, 0), range(sizes.numel()))
        self._slacks = model.derived(
            Quadratic, lambda: Kernel([program.x, program.parameters], [slacks])
        )

    def _parts(self, state: Array) -> tuple[Array, Array, Array]:
        first, second = self._ends
        return state[..., :first], state[..., first:second], state[..., second:]

    def _gaps(self, mixed: Array) -> Array:
        return np.einsum("ij,ij->i", *self._parts(mixed)[1:])

    def _solve(self, thetas: list[Array], rows: list[Array]) -> Array:
        parameters, y = self.parameters(thetas, rows), columns(self.y, np.concatenate(rows))
        solution = self.engine.solve(parameters)
        residuals, unseen = solution.x[self.model.observed] - y, np.isnan(y)
        residuals[unseen] = 0.0
        residuals /= self.divisors[:, None]
        residuals = np.where(unseen.any(axis=0), residuals, self._rotation.T @ residuals)
        (slacks,) = self._slacks(solution.x, parameters)
        multipliers = row_multipliers(self.model, solution, parameters)[: len(slacks)]
        return np.vstack([residuals, multipliers, slacks]).T

    def _states(self, splits: list[Split]) -> list[Array]:
        """Return the state at each split's points, solving only where mixing is not exact."""
        states, thetas, rows, targets = [], [], [], []
        for parent, weights, _ in splits:
            count, known = len(parent.rows), parent.state
            state = np.full((len(weights), count, 2 * self._ends[1] - self._ends[0]), np.nan)
            if known is not None:
                state[: len(known)] = known
            for k in range(0 if known is None else len(known), len(weights)):
                stale = np.arange(count)
                if known is not None:
                    state[k] = sum(weights[k, v] * known[v] for v in np.flatnonzero(weights[k]))
                    stale = stale[~(self._gaps(state[k]) <= self._negligible[parent.rows])]
                thetas.append(weights[k] @ parent.vertices)
                rows.append(parent.rows[stale])
                targets.append((state[k], stale))
            states.append(state)
        solved, first = self._solve(thetas, rows), 0
        for target, stale in targets:
            target[stale] = solved[first : first + len(stale)]
            first += len(stale)
        return states

    def _undecided(self, node: Node, mean: Array, gaps: Array) -> Array:
        """Return the undecided rows' form, with each t tuned at the centroid; choose an edge."""
        state, rows = node.state, node.rows
        assert state is not None
        if not np.isfinite(gaps).all():  # a row that could not be solved adds at least zero
            good = np.isfinite(gaps)
            state, rows, mean, gaps = state[:, good], rows[good], mean[good], gaps[good]
        residuals, multipliers, slacks = self._parts(state)
        kappa, shares = self._kappa[rows], self.shares[rows, None]
        squares = self._parts(mean)[0] ** 2
        pull = np.einsum("ij,ij->i", squares, kappa)
        t = np.maximum(np.sqrt(pull / gaps) - pull / (squares.sum(axis=1) + 1e-300), 0)[:, None]
        slacks = np.ascontiguousarray(slacks)
        errors = gram(multipliers * (shares * (t + self._largest[rows, None])), slacks)
        node.edge = largest_entry(errors) if errors.any() else None
        kept = gram(residuals * (shares * t / (t + kappa + 1e-300)), residuals)
        return kept - gram(multipliers * (shares * t), slacks)

    def refine(self, splits: list[Split]) -> list[Node]:
        nodes, forms = [], []
        for (parent, weights, pieces), states in zip(splits, self._states(splits), strict=True):
            for piece in pieces:
                state, mix = states[piece], weights[piece]
                mean = state.mean(axis=0)
                gaps = self._gaps(mean) + 0 * mean[:, 0]
                decided = gaps <= self._negligible[parent.rows]
                residuals = self._parts(state)[0][:, decided]
                settled = gram(residuals * self.shares[parent.rows[decided], None], residuals)
                if parent.settled is not None:
                    settled += mix @ parent.settled @ mix.T
                left = ~decided
                node = Node(
                    mix @ parent.vertices, parent.rows[left], settled, state[:, left], parent.bound
                )
                nodes.append(node)
                forms.append(settled + self._undecided(node, mean[left], gaps[left]))
        return self.bound_by_forms(nodes, forms)
