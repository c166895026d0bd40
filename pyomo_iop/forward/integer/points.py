"""List the whole-number points of a polyhedron, if they are few."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from pyomo_iop.algebra import Array
from pyomo_iop.forward.integer.affine import MARGIN, Affine
from pyomo_iop.forward.integer.program import Rows


def _as_batch(rows: Rows, whole: Array) -> Affine:
    matrix = rows.matrix.tocoo()
    numbers = matrix.data[:, None], rows.sides[:, None]
    return Affine(matrix.row, matrix.col, *numbers, rows.equal, whole)


def implied_bounds(rows: Rows, whole: Array) -> tuple[Array, Array]:
    """Return the bounds that follow from the rows, one row at a time."""
    lower, upper = _as_batch(rows, whole).implied_bounds()
    return lower[:, 0], upper[:, 0]


def _order(row: Array, variable: Array, whole: Array) -> Iterator[int]:
    """Order the whole variables so that rows are finished early, when they rule out the most."""
    waiting = whole.copy()
    while (entries := np.flatnonzero(waiting[variable])).size:
        left = np.bincount(row[entries])[row[entries]]
        begun = left < np.bincount(row)[row[entries]]
        chosen = int(variable[entries[np.lexsort((left, ~begun))[0]]])
        waiting[chosen] = False
        yield chosen
    yield from np.flatnonzero(waiting).tolist()


def whole_points(rows: Rows, whole: Array, limit: int) -> Array | None:
    """Return, as rows, the values of the whole variables that the rows may allow.

    It fixes one variable after another, and drops the partial points that some row rules out
    whatever the rest are. It returns None once more than ``limit`` are left.
    """
    lower, upper = implied_bounds(rows, whole)
    if (lower > upper).any():
        return np.zeros((0, np.count_nonzero(whole)))
    if not np.isfinite((upper - lower)[whole]).all():
        return None
    row, variable, value, sides, *_ = _as_batch(rows, whole).one_sided()
    value, sides = value[:, 0], sides[:, 0]
    least = value * np.where(value > 0, lower[variable], upper[variable])
    terms = np.abs(sides) + np.bincount(row, np.abs(least), len(sides))
    room = sides + MARGIN * terms - np.bincount(row, least, len(sides))
    binding = np.isfinite(room) & (np.bincount(row, minlength=len(sides)) > 1)
    real = binding[row] & whole[variable]
    order, unfixed = [], np.bincount(row[real])
    # For each row that is partly fixed, the room that each partial point leaves in it.
    left: dict[int, Array] = {}
    count, steps = 1, []
    for k in _order(row[real], variable[real], whole):
        order.append(k)
        low, high = np.full(count, lower[k]), np.full(count, upper[k])
        entries = np.flatnonzero((variable == k) & binding[row]).tolist()
        for entry in entries:
            before = left.get(row[entry], np.full(count, room[row[entry]]))
            left[row[entry]] = before + least[entry]
            end = left[row[entry]] / value[entry]
            if value[entry] > 0:
                high = np.minimum(high, np.floor(end))
            else:
                low = np.maximum(low, np.ceil(end))
        options = np.maximum(high - low + 1, 0)
        if options.sum() > limit:
            return None
        options = options.astype(int)
        parents = np.repeat(np.arange(count), options)
        count = len(parents)
        values = low[parents] + np.arange(count) - (np.cumsum(options) - options)[parents]
        unfixed[row[entries]] -= 1
        left = {r: some[parents] for r, some in left.items() if unfixed[r]}
        for entry in entries:
            if row[entry] in left:
                left[row[entry]] -= value[entry] * values
        steps.append((parents, values))
    points, index = np.empty((count, len(steps))), np.arange(count)
    for k, (parents, values) in reversed(list(enumerate(steps))):
        points[:, k], index = values[index], parents[index]
    return points[:, np.argsort(order)] + 0.0
