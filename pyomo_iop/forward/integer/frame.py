"""An origin and a unit for each variable of an integer program, and the sizes that points show."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from pyomo_iop.algebra import Array
from pyomo_iop.forward.integer.affine import MARGIN, Affine

#: Of a unit, or of a row's terms: a distance that stands for zero.
NOISE = 10 * MARGIN
_ROUNDS = 8  # how many rows away from a known size a continuous variable may be
_DWARFED = 100.0  # a size that its neighbours exceed this many times gives way to theirs
#: A limit this many times the size of a neighbour, or of a solution, is an M.
LOOSE = 1e3


@dataclass(frozen=True, eq=False)
class Frame:
    """The affine rows, the bounds that they imply, the point within those nearest zero, and units.

    Each array has a column for each case, or a single one that serves for all.
    """

    rows: Affine
    lower: Array
    upper: Array
    origin: Array
    unit: Array

    @np.errstate(all="ignore")
    def sizes_at(self, x: Array) -> Array:
        """Return the sizes that some points show; 0 where all the neighbours are at the origin."""
        reached = np.nan_to_num(np.abs(x - self.origin))
        return np.minimum(raised(self.rows, np.zeros(1), reached, np.inf), self.unit)

    def grown(self, x: Array) -> Frame:
        """Return the frame with no continuous variable's unit below its size at some points."""
        reached = np.where(self.rows.whole[:, None], 1.0, np.abs(x - self.origin))
        return replace(self, unit=np.maximum(self.unit, reached))

    def cut_down(self, x: Array) -> Frame:
        """Return the frame with the sizes of some points in place of units that dwarf them."""
        sizes = self.sizes_at(x)
        loose = ~self.rows.whole[:, None] & (sizes > 0) & (self.unit > LOOSE * sizes)
        return replace(self, unit=np.where(loose, sizes, self.unit))

    @cached_property
    @np.errstate(all="ignore")
    def largest_m(self) -> Array:
        """For each case, how many times at most a row's constant exceeds its continuous terms."""
        rows, whole = self.rows, self.rows.whole[self.rows.variable, None]
        sizes = np.abs(rows.entries) * self.unit[rows.variable]
        room = np.abs(rows.sides - rows.by_row(rows.entries * self.origin[rows.variable]))
        ratios = (room + rows.by_row(sizes * whole)) / rows.by_row(sizes * ~whole)
        return np.where(np.isfinite(ratios), ratios, 0.0).max(axis=0, initial=0.0)


def shared_slopes(rows: Affine) -> Array:
    """Return the size of each entry of a continuous variable that has another in its row, or 0."""
    continuous = ~rows.whole[rows.variable, None]
    shared = continuous & (rows.by_row(continuous)[rows.row] > 1)
    return np.where(shared, np.abs(rows.entries), 0.0)


def _balancing(rows: Affine, sizes: Array) -> Array:
    """Return the geometric mean of the amounts that balance each variable's rows; 0 if none do."""
    logs = np.log(sizes[rows.row] / np.abs(rows.entries))
    known = np.isfinite(logs)
    counts = rows.by_variable(known)
    return np.where(counts > 0, np.exp(rows.by_variable(np.where(known, logs, 0)) / counts), 0.0)


def raised(rows: Affine, needs: Array, unit: Array, width: Array | float) -> Array:
    """Pass sizes on between the continuous variables that share a row; 0 is an unknown size."""
    slopes = shared_slopes(rows)
    for _ in range(_ROUNDS):
        sizes = np.fmax(needs, rows.by_row(slopes * unit[rows.variable], np.fmax))
        offered = np.minimum(_balancing(rows, sizes), width)
        dwarfed = ~rows.whole[:, None] & (offered > _DWARFED * unit)
        if not dwarfed.any():
            break
        unit = np.where(dwarfed, offered, unit)
    return unit
