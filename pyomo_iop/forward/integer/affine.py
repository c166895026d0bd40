"""The affine rows of many cases as numbers, and the bounds that follow from them."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from pyomo_iop.algebra import Array

#: The share of a row's terms by which a bound that follows from it errs on the wide side.
MARGIN = 1e-13
_PROPAGATIONS = 200


def gather(operation: np.ufunc, index: Array, values: Array, size: int, start: float) -> Array:
    """Combine the rows of ``values`` that have the same ``index``, case by case."""
    cases = values.shape[1]
    combined = np.full(size * cases, start)
    places = (index[:, None] * cases + np.arange(cases)).ravel()  # flat, ``at`` is far quicker
    operation.at(combined, places, values.astype(float, copy=False).ravel())
    return combined.reshape(size, cases)


class Affine(NamedTuple):
    """The rows ``matrix @ x <= sides``; those flagged ``equal`` hold exactly.

    Each entry of the matrix has a ``row`` and a ``variable``. ``entries`` and ``sides`` have a
    column for each case. ``whole`` flags the variables that are integers.
    """

    row: Array
    variable: Array
    entries: Array
    sides: Array
    equal: Array
    whole: Array

    def by_row(self, values: Array, operation: np.ufunc = np.add, start: float = 0.0) -> Array:
        """Combine a value for each entry into one for each row."""
        return gather(operation, self.row, values, len(self.sides), start)

    def by_variable(self, values: Array, operation: np.ufunc = np.add, start: float = 0.0) -> Array:
        return gather(operation, self.variable, values, len(self.whole), start)

    @property
    def lengths(self) -> Array:
        """The number of entries in each row."""
        return np.bincount(self.row, minlength=len(self.sides))

    @property
    def undefined(self) -> Array:
        """Flags for the cases with an entry or a side that is not a number."""
        return np.asarray(~np.isfinite(self.entries).all(axis=0) | np.isnan(self.sides).any(axis=0))

    def only(self, rows: Array) -> Affine:
        """Return the flagged rows."""
        kept = rows[self.row]
        row = (np.cumsum(rows) - 1)[self.row[kept]]
        parts = self.variable[kept], self.entries[kept], self.sides[rows], self.equal[rows]
        return Affine(row, *parts, self.whole)

    def one_sided(self) -> Affine:
        """Return the rows with each equality as two inequalities."""
        mirror = self.only(self.equal)
        return Affine(
            np.append(self.row, len(self.sides) + mirror.row),
            np.append(self.variable, mirror.variable),
            np.vstack([self.entries, -mirror.entries]),
            np.vstack([self.sides, -mirror.sides]),
            np.zeros(len(self.sides) + len(mirror.sides), dtype=bool),
            self.whole,
        )

    def least_terms(self, lower: Array, upper: Array) -> Array:
        """Return the least that each entry can add to its row, within some bounds."""
        ends = np.where(self.entries > 0, lower[self.variable], upper[self.variable])
        return self.entries * np.where(self.entries == 0, 0.0, ends)

    def _bounds(self, limits: Array, usable: Array) -> tuple[Array, Array]:
        """Return the tightest of the limits that the entries of inequalities set."""
        lower = np.where(usable & (self.entries < 0), limits, -np.inf)
        upper = np.where(usable & (self.entries > 0), limits, np.inf)
        return self.by_variable(lower, np.fmax, -np.inf), self.by_variable(upper, np.fmin, np.inf)

    def _rounded(self, lower: Array, upper: Array) -> tuple[Array, Array]:
        whole = self.whole[:, None]
        return np.where(whole, np.ceil(lower), lower), np.where(whole, np.floor(upper), upper)

    @np.errstate(all="ignore")
    def stated_bounds(self) -> tuple[Array, Array]:
        """Return the bounds that the rows of a single entry set."""
        rows = self.only(self.lengths == 1).one_sided()
        sides = rows.sides[rows.row]
        margin = np.where(self.whole[rows.variable, None], MARGIN * np.sign(sides), 0.0)
        return self._rounded(*rows._bounds(sides * (1 + margin) / rows.entries, ~np.isnan(sides)))

    @np.errstate(all="ignore")
    def implied_bounds(self) -> tuple[Array, Array]:
        """Return the bounds that follow from the rows, one row at a time.

        A case is left alone once no bound of it has become finite, no integer's has moved and no
        range has halved. So its bounds owe nothing to the other cases.
        """
        lower, upper = self.stated_bounds()
        rows = self.only(self.lengths > 1).one_sided()
        moving = np.ones(lower.shape[1], dtype=bool)
        for _ in range(_PROPAGATIONS):
            least = rows.least_terms(lower, upper)
            endless = np.isinf(least)
            least[endless] = 0.0
            terms = np.abs(rows.sides) + rows.by_row(np.abs(least))
            room = rows.sides + MARGIN * terms - rows.by_row(least)
            usable = moving & (rows.by_row(endless)[rows.row] == endless)
            low, high = rows._bounds((room[rows.row] + least) / rows.entries, usable)
            low, high = self._rounded(np.maximum(low, lower), np.minimum(high, upper))
            moved = (np.isinf(low) != np.isinf(lower)) | (np.isinf(high) != np.isinf(upper))
            moved |= self.whole[:, None] & ((low != lower) | (high != upper))
            moved |= high - low < (upper - lower) / 2
            lower, upper = low, high
            moving = moved.any(axis=0) & (lower <= upper).all(axis=0)
            if not moving.any():
                break
        return lower, upper
