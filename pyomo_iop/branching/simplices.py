"""The nodes of the search, which are simplices of Theta, and ways to divide them."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable
from dataclasses import dataclass
from typing import NamedTuple

import casadi as ca
import numpy as np

from pyomo_iop.algebra import Array
from pyomo_iop.algebra.dense_qp import solve_qps
from pyomo_iop.algebra.kernel import Kernel
from pyomo_iop.algebra.magnitude import magnitude
from pyomo_iop.data import Observations
from pyomo_iop.forward.convex.route import engine_of
from pyomo_iop.forward.route import parameter_columns
from pyomo_iop.forward.solution import columns
from pyomo_iop.objectives.objective import Objective
from pyomo_iop.objectives.risk import Risk
from pyomo_iop.problem.model import Model

_ON_PLANE = 1e-12  # of a plane's largest value at a vertex; a smaller one is rounding
_LEAST_SIZE = 1e-3  # of its unit: the size that a decision counts as when it is zero
_DEFINITE = 1e-9  # the relative curvature that DAQP is given to spare


@dataclass(eq=False)
class Node:
    """A simplex, and what is known of the risk on it.

    Attributes
    ----------
    vertices : (corners, unknowns) array
    rows : array
        The observations that are still undecided.
    settled : array or None
        The part of the risk that the other observations add, in the bounder's own form.
    state : array or None
        What the bounder keeps of the undecided observations.
    point : array or None
        A promising theta.
    edge, plane
        Where to divide: in the middle of an edge, or where an affine function, given by its
        values at the vertices, is zero.
    """

    vertices: Array
    rows: Array
    settled: Array | None = None
    state: Array | None = None
    bound: float = 0.0
    point: Array | None = None
    edge: tuple[int, int] | None = None
    plane: Array | None = None


class Split(NamedTuple):
    """Points as weights on the parent's vertices, and the points that make up each piece."""

    parent: Node
    weights: Array
    pieces: list[list[int]]


def whole(node: Node) -> Split:
    """Keep the simplex in one piece."""
    corners = len(node.vertices)
    return Split(node, np.eye(corners), [list(range(corners))])


def _replaced(piece: list[int], old: int, new: int) -> list[int]:
    return [new if k == old else k for k in piece]


def bisect(node: Node, edge: tuple[int, int]) -> Split:
    """Divide at the midpoint of an edge."""
    _, weights, (piece,) = whole(node)
    weights = np.vstack([weights, weights[list(edge)].mean(axis=0)])
    return Split(node, weights, [_replaced(piece, end, len(piece)) for end in edge])


def slices(node: Node, count: int) -> Split:
    """Divide an interval into equal parts."""
    inner, order = np.arange(1, count) / count, [0, *range(2, count + 1), 1]
    weights = np.vstack([np.eye(2), np.column_stack([1 - inner, inner])])
    return Split(node, weights, [order[k : k + 2] for k in range(count)])


def cut(node: Node, plane: Array) -> Split:
    """Divide until no edge crosses the plane."""
    _, identity, waiting = whole(node)
    weights, values = list(identity), np.where(_off_plane(plane), plane, 0.0).tolist()
    made: dict[tuple[int, int], int] = {}
    pieces = []
    while waiting:
        piece = waiting.pop()
        low, high = min(piece, key=values.__getitem__), max(piece, key=values.__getitem__)
        if not values[low] < 0 < values[high]:
            pieces.append(piece)
            continue
        if (low, high) not in made:
            made[low, high], share = len(weights), values[high] / (values[high] - values[low])
            weights.append(share * weights[low] + (1 - share) * weights[high])
            values.append(0.0)
        waiting += [_replaced(piece, end, made[low, high]) for end in (low, high)]
    return Split(node, np.array(weights), pieces)


def _off_plane(plane: Array) -> Array:
    return np.abs(plane) > _ON_PLANE * np.abs(plane).max()


def crosses(plane: Array) -> bool:
    """Whether there are vertices on both sides."""
    values = plane[_off_plane(plane)]
    return bool(values.size and values.min() < 0 < values.max())


def largest_entry(matrix: Array) -> tuple[int, int]:
    """The edge with the greatest score."""
    scores = matrix + matrix.T
    np.fill_diagonal(scores, -np.inf)
    return divmod(int(np.argmax(scores)), len(scores))


def least_on_simplex(forms: Array) -> tuple[Array, Array]:
    """Bound each ``a' F a`` from below over weights ``a``; also return weights that come close.

    Adding a multiple of ``a'a - 1``, which is never positive, makes the form convex. The tangent
    plane at any weights then gives a bound, however accurately they were found.
    """
    count, size, _ = forms.shape
    # In moves m from the centroid, a' F a = base + slope'm + m' hessian m / 2.
    centring = np.eye(size) - 1 / size
    hessian = centring @ (forms + forms.swapaxes(1, 2)) @ centring
    slope = (forms.mean(axis=1) + forms.mean(axis=2)) @ centring
    strengths = np.linalg.eigvalsh(hessian)
    scale = np.abs(strengths).max(axis=1) + np.abs(slope).max(axis=1) + 1e-150
    shift = np.maximum(-strengths[:, 0], 0) + _DEFINITE * scale
    hessian += shift[:, None, None] * np.eye(size)
    base = forms.mean(axis=(1, 2)) + shift / 2 * (1 / size - 1)
    zero = np.zeros((count, 1))
    moves, _ = solve_qps(
        hessian=hessian / scale[:, None, None] + 1.0,  # the ones act only across the simplex
        gradient=slope / scale[:, None],
        matrix=np.ones((count, 1, size)),
        box=(np.full((count, size), -1 / size), np.ones((count, size))),
        sides=(zero, zero),
    )
    weights = np.maximum(np.nan_to_num(moves) + 1 / size, 0) + 1e-300
    weights /= weights.sum(axis=1, keepdims=True)
    moves = weights - 1 / size
    gradient = slope + np.einsum("cij,cj->ci", hessian, moves)
    value = base + np.einsum("ci,ci->c", slope + gradient, moves) / 2
    return value + gradient.min(axis=1) - np.einsum("ci,ci->c", gradient, weights), weights


def gram(left: Array, right: Array) -> Array:
    """The inner products between two arrays whose first axes count the vertices."""
    return left.reshape(len(left), -1) @ right.reshape(len(right), -1).T


class Bounder(ABC):
    """Bounds the risk from below on simplices where every forward problem has a solution."""

    #: Whether, with no row undecided, the least risk is at a vertex rather than at ``point``.
    stepwise = False
    #: Up to this dimension of Theta, the tree finds a good point sooner than a multistart would.
    searches_alone = 2

    def __init__(self, model: Model, data: Observations, objective: Objective) -> None:
        self.model, self.data, self.engine = model, data, engine_of(model)
        self.objective, self.risk = objective, Risk(model, data, objective)
        self.shares = data.weights / data.weights.sum()
        self.divisors = objective.divisors(data.y.shape[1])
        parameters = parameter_columns(data.u, model.space.centre)
        #: The typical size of each decision, so that no tolerance depends on the user's units.
        self.unit = self.engine.equilibrated(parameters).unit.ravel()
        self.y, self._u = np.ascontiguousarray(data.y.T), np.ascontiguousarray(data.u.T)
        #: The number of forward problems that have been set up.
        self.solves = 0

    def parameters(self, thetas: list[Array], rows: list[Array]) -> Array:
        """Pair each theta with its rows."""
        lengths = [len(some) for some in rows]
        self.solves += sum(lengths)
        inputs = columns(self._u, np.concatenate(rows))
        return np.vstack([inputs, np.array(thetas).T.repeat(lengths, axis=1)])

    def with_sizes(self, key: Hashable, expressions: ca.SX) -> Callable[..., list[Array]]:
        """Return a function of x and parameters: the expressions, and the sizes of their terms."""
        program = self.model.program

        def build() -> Kernel:
            floor = ca.SX.sym("floor", program.x.numel())
            sizes = magnitude(expressions, program.x, floor, [program.parameters])
            return Kernel([program.x, program.parameters, floor], [expressions, sizes])

        kernel, floor = self.model.derived(key, build), _LEAST_SIZE * self.unit
        return lambda x, parameters: kernel(x, parameters, floor.reshape(-1, *[1] * (x.ndim - 1)))

    def bound_by_forms(self, nodes: list[Node], forms: list[Array]) -> list[Node]:
        """Raise each node's bound to the least value of a quadratic form in the vertices' weights.

        The forms bound the loss; the penalties are added here.
        """
        total = np.array(forms)
        for penalty in self.objective.penalties:
            quadratic, centre, _ = penalty.shape(self.data.weights.sum())
            offsets = np.array([node.vertices for node in nodes]) - centre
            total += (quadratic * offsets) @ offsets.swapaxes(1, 2)
        for node, bound, weights in zip(nodes, *least_on_simplex(total), strict=True):
            node.bound, node.point = max(node.bound, float(bound)), weights @ node.vertices
        return nodes

    @abstractmethod
    def refine(self, splits: list[Split]) -> list[Node]:
        """Return the pieces as nodes, each with its bound."""
