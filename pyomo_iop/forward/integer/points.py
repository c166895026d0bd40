"""List the whole-number points of a polyhedron, if they are few."""

from __future__ import annotations

import numpy as np

from pyomo_iop.algebra import Array
from pyomo_iop.forward.integer.program import Rows

_MARGIN = 1e-9  # of a row's terms: the list errs towards a point, which is then checked exactly
_PROPAGATIONS = 200


def _one_sided(rows: Rows) -> tuple[Array, Array, Array, Array]:
    """Return the row, the variable and the value of each entry of ``A x <= b``, and b."""
    matrix = rows.matrix.tocoo()
    twice = rows.equal[matrix.row]
    mirrors = len(rows.sides) + np.cumsum(rows.equal) - 1
    return (
        np.append(matrix.row, mirrors[matrix.row[twice]]),
        np.append(matrix.col, matrix.col[twice]),
        np.append(matrix.data, -matrix.data[twice]),
        np.append(rows.sides, -rows.sides[rows.equal]),
    )


def implied_bounds(rows: Rows, whole: Array) -> tuple[Array, Array]:
    """Return the bounds that follow from the rows, one row at a time."""
    row, variable, value, sides = _one_sided(rows)
    lower, upper = np.full(len(whole), -np.inf), np.full(len(whole), np.inf)
    for _ in range(_PROPAGATIONS):
        least = value * np.where(value > 0, lower[variable], upper[variable])
        endless, least = np.isinf(least), np.where(np.isinf(least), 0.0, least)
        others = np.bincount(row, least, len(sides))[row] - least
        terms = (np.abs(sides) + np.bincount(row, np.abs(least), len(sides)))[row]
        limits = (sides[row] + _MARGIN * terms - others) / value
        usable = (np.bincount(row, endless, len(sides))[row] == endless) & np.isfinite(limits)
        low, high = lower.copy(), upper.copy()
        np.maximum.at(low, variable[usable & (value < 0)], limits[usable & (value < 0)])
        np.minimum.at(high, variable[usable & (value > 0)], limits[usable & (value > 0)])
        low, high = np.where(whole, np.ceil(low), low), np.where(whole, np.floor(high), high)
        newly_finite = (np.isfinite(high) != np.isfinite(upper)) | (
            np.isfinite(low) != np.isfinite(lower)
        )
        moved = newly_finite | (whole & ((low != lower) | (high != upper)))
        lower, upper = low, high
        if not moved.any() or (lower > upper).any():
            break
    return lower, upper


def _order(row: Array, variable: Array, whole: Array) -> list[int]:
    """Order the whole variables so that rows are finished early, when they rule out the most."""
    waiting, order = whole.copy(), []
    while (entries := np.flatnonzero(waiting[variable])).size:
        left = np.bincount(row[entries])[row[entries]]
        begun = left < np.bincount(row)[row[entries]]
        order.append(int(variable[entries[np.lexsort((left, ~begun))[0]]]))
        waiting[order[-1]] = False
    return order + np.flatnonzero(waiting).tolist()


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
    row, variable, value, sides = _one_sided(rows)
    least = value * np.where(value > 0, lower[variable], upper[variable])
    terms = np.abs(sides) + np.bincount(row, np.abs(least), len(sides))
    room = sides + _MARGIN * terms - np.bincount(row, least, len(sides))
    binding = np.isfinite(room) & (np.bincount(row, minlength=len(sides)) > 1)
    real = binding[row] & whole[variable]
    order, unfixed = _order(row[real], variable[real], whole), np.bincount(row[real])
    # For each row that is partly fixed, the room that each partial point leaves in it.
    left: dict[int, Array] = {}
    count, steps = 1, []
    for k in order:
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
