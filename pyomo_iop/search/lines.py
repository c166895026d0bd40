"""Search along lines with no use of slopes: for plateaus, and for an LP's staircase."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from pyomo_iop._clock import Clock
from pyomo_iop.algebra import Array
from pyomo_iop.problem.space import ParameterSpace

_NO_MOVE = 1e-9  # of a width
_SAME = 1e-11  # losses this close, relatively, lie on one plateau


def chord(space: ParameterSpace, points: Array, directions: Array) -> tuple[Array, Array]:
    """Return how far each point can move back and forth along its direction, within Theta."""
    inequality = ~space.equality[space.is_linear]
    matrix, sides = space.matrix[inequality], space.sides[inequality]
    rates = np.hstack([directions, -directions, directions @ matrix.T])
    room = np.hstack([space.upper - points, points - space.lower, sides - points @ matrix.T])
    tiny = 1e-12 * np.abs(rates).max(axis=1, keepdims=True)
    with np.errstate(all="ignore"):
        steps = np.maximum(room, 0) / rates
    return (
        np.where(rates < -tiny, steps, -np.inf).max(axis=1),
        np.where(rates > tiny, steps, np.inf).min(axis=1),
    )


def axes(space: ParameterSpace, point: Array, unit: Array | None = None) -> Array:
    """Return, as rows, the move nearest to each coordinate's that keeps Theta's equalities.

    A coordinate's own move is its ``unit``, by default its width.
    """
    unit = space.width if unit is None else unit
    basis = space.tangent(point, unit)
    return basis / unit[:, None] @ basis.T


def free_moves(space: ParameterSpace, point: Array) -> Array:
    """Return the ``axes`` of the unknowns that can move."""
    moves = axes(space, point)
    return moves[np.abs(moves / space.width).max(axis=1) > _NO_MOVE]


def _first_steps(low: float, high: float, count: int) -> Array:
    outward = 8.0 ** np.arange(-1, count // 2 - 1)
    sides = [
        end * np.linspace(0, 1, count // 2 + 1)[1:] if np.isfinite(end) else np.sign(end) * outward
        for end in (low, high)
    ]
    return np.unique(np.concatenate([*sides, [0.0]]))


def _next_steps(steps: Array, values: Array, count: int, zoom: bool) -> Array:
    """Subdivide the gaps on either side of the lowest plateau."""
    best = int(np.argmin(values))
    level = np.abs(values - values[best]) <= _SAME * abs(values[best])
    if not np.isfinite(values[best]) or (
        level.sum() == 1 and 0 < best < len(steps) - 1 and not zoom
    ):
        return np.zeros(0)
    edges = np.flatnonzero(level[:-1] != level[1:])
    edges = edges[np.argsort(np.abs(edges + 0.5 - best), kind="stable")[:2]]
    inner = np.linspace(0, 1, count // max(len(edges), 1) + 2)[1:-1]
    return (steps[edges, None] + inner * np.diff(steps)[edges, None]).ravel()


def line_search(
    loss: Callable[[Array, Array], Array],
    space: ParameterSpace,
    points: Array,
    directions: Array,
    tasks: Array,
    clock: Clock,
    *,
    count: int = 10,
    levels: int = 8,
    reach: float = np.inf,
    zoom: bool = False,
) -> tuple[Array, Array]:
    """Return the best point found on each line, and its ``loss``, a function of thetas and tasks.

    Each level tries ``count`` points a line, closing in on the edges of the lowest plateau, where
    a narrow valley may hide. Unless ``zoom`` is set, a line ends once it shows a valley.
    """
    low, high = chord(space, points, directions)
    low, high = np.maximum(low, -reach), np.minimum(high, reach)
    wanted = [_first_steps(*ends, count) for ends in zip(low, high, strict=True)]
    steps, values = [np.zeros(0)] * len(points), [np.zeros(0)] * len(points)
    best, lowest = points.copy(), np.full(len(points), np.inf)
    for _ in range(levels):
        lines = np.repeat(np.arange(len(points)), [len(some) for some in wanted])
        if not lines.size or clock.expired():
            break
        trials = space.restore(points[lines] + np.concatenate(wanted)[:, None] * directions[lines])
        found = np.where(space.contains(trials), loss(trials, tasks[lines]), np.inf)
        for line in np.unique(lines):
            mine = np.flatnonzero(lines == line)
            winner = mine[np.lexsort((np.abs(wanted[line]), found[mine]))[0]]
            if found[winner] < lowest[line]:
                best[line], lowest[line] = trials[winner], found[winner]
            steps[line], order = np.unique(np.append(steps[line], wanted[line]), return_index=True)
            values[line] = np.append(values[line], found[mine])[order]
            with np.errstate(invalid="ignore"):
                wanted[line] = _next_steps(steps[line], values[line], count, zoom)
    return best, lowest
