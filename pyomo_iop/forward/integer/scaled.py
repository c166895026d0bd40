"""The affine rows as a solver should see them: no M larger than it must be, and sizes near one."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from pyomo_iop.algebra import Array
from pyomo_iop.forward.integer.affine import MARGIN, Affine
from pyomo_iop.forward.integer.frame import Frame

#: How far a solver may leave a scaled row violated.
FEASIBLE = 1e-9
_LAST_DIGITS = 2 * float(np.finfo(float).eps)
_WORTH_TIGHTENING = 0.99  # of a coefficient
_FAR = 1e3  # in units: an origin that is worth moving to
_WIDEST_BINARIES = 1e5  # the largest scaled entry in a row of binaries
# Scaled costs, against the solvers' absolute tolerances. Below _IDLE of the largest, one is noise.
TYPICAL_COST, _LEAST_COST, _LARGEST_COST, _IDLE = 100.0, 1e-2, 1e12, 1e-13


class Scaled(NamedTuple):
    """Bounds and rows in ``z = (x - origin) / unit``, for one case or with a column for each.

    The entries of continuous variables are at most about one, so a large entry is an M.
    """

    lower: Array
    upper: Array
    row_lower: Array
    row_upper: Array
    entries: Array
    origin: Array
    unit: Array

    def case(self, k: int) -> Scaled:
        """Return one case. A single column serves for all."""
        return Scaled(*(np.ascontiguousarray(part[:, k % part.shape[1]]) for part in self))

    def fixed(self, which: Array, z: Array) -> Scaled:
        """Return one case with the flagged variables held where ``z`` has them."""
        return self._replace(
            lower=np.where(which, z, self.lower), upper=np.where(which, z, self.upper)
        )

    def point(self, z: Array) -> Array:
        """Return one case's point in the user's units, as a column, and within the bounds."""
        return (self.origin + self.unit * np.clip(z, self.lower, self.upper))[:, None]


def _power_of_two(sizes: Array) -> Array:
    """Scaling by these loses no digit."""
    return np.exp2(np.round(np.log2(sizes)))


def _tightened(rows: Affine, frame: Frame) -> tuple[Array, Array]:
    """Return smaller entries that allow the same whole points, and how far each side moves.

    Say that within the bounds an inequality can be exceeded by d at most. An integer whose entry is
    larger than d makes it idle by one step from its worst bound, and an entry of d does so too. The
    side moves to leave the row as it was at that bound (Savelsbergh's coefficient improvement).
    """
    most = rows.least_terms(frame.upper, frame.lower)
    terms = np.abs(rows.sides) + rows.by_row(np.abs(most))
    excess = np.maximum(rows.by_row(most) - rows.sides + MARGIN * terms, 0.0)[rows.row]
    share = excess / np.abs(rows.entries)
    eligible = (rows.whole[rows.variable] & ~rows.equal[rows.row])[:, None]
    shrunk = eligible & (share < _WORTH_TIGHTENING)
    entries = np.where(shrunk, np.sign(rows.entries) * excess, rows.entries)
    return entries, np.where(shrunk, most * (1 - share), 0.0)


def _row_sizes(rows: Affine, frame: Frame) -> Array:
    """Return the size of the largest continuous term, or failing one, of the least whole step."""
    sizes, whole = np.abs(rows.entries), rows.whole[rows.variable, None]
    continuous = rows.by_row(np.where(whole, 0.0, sizes), np.maximum)
    step = rows.by_row(np.where(sizes > 0, sizes, np.inf), np.minimum, np.inf)
    binary = rows.by_row((frame.upper - frame.lower)[rows.variable], np.maximum) <= 1
    step = np.maximum(step, binary * rows.by_row(sizes, np.maximum) / _WIDEST_BINARIES)
    sizes = np.where(continuous > 0, continuous, np.where(step < np.inf, step, np.abs(rows.sides)))
    return _power_of_two(np.where((sizes > 0) & (sizes < np.inf), sizes, 1.0))


def general_rows(affine: Affine) -> Affine:
    """Return the rows that are not bounds."""
    return affine.only(affine.lengths != 1)


@np.errstate(all="ignore")
def scaled(frame: Frame, centre: Array | None = None) -> Scaled:
    """Scale the general rows. Crossed bounds mark the cases that plainly have no point.

    Without a ``centre``, the origin stays at zero unless the bounds are far from there, or so near
    that a solver would take them for zero.
    """
    affine = frame.rows
    rows, whole, unit = general_rows(affine), affine.whole[:, None], _power_of_two(frame.unit)
    distance = np.abs(frame.origin) / unit
    moved = np.where((distance > _FAR) | (distance < 1 / _FAR), frame.origin, 0.0)
    origin = moved if centre is None else centre
    entries, moves = _tightened(rows, frame)
    moves = moves + entries * origin[rows.variable]
    rows = rows._replace(entries=entries * unit[rows.variable])
    sizes = _row_sizes(rows, frame)
    sides = (rows.sides - rows.by_row(moves)) / sizes
    # A side that holds an M or a far origin has lost some digits, which the row is forgiven.
    lost = _LAST_DIGITS * (np.abs(rows.sides) + rows.by_row(np.abs(moves))) / sizes
    lost[(lost < FEASIBLE) | np.isinf(sides)] = 0.0

    lower, upper = affine.stated_bounds()
    lower, upper = np.where(whole, frame.lower, lower), np.where(whole, frame.upper, upper)
    touching = ~whole & (lower - upper <= MARGIN * np.abs(lower)) & np.isfinite(lower - upper)
    lower = np.where(touching, np.minimum(lower, upper), lower)
    empty = affine.by_row(affine.entries != 0) == 0
    broken = (affine.sides < 0) | (affine.equal[:, None] & (affine.sides > 0))
    hopeless = (empty & broken) | (affine.sides == -np.inf)
    hopeless |= affine.equal[:, None] & np.isinf(affine.sides)
    return Scaled(
        np.where(hopeless.any(axis=0), np.inf, (lower - origin) / unit),
        (upper - origin) / unit,
        np.where(rows.equal[:, None], sides - lost, -np.inf),
        sides + lost,
        rows.entries / sizes[rows.row],
        origin,
        unit,
    )


def without_room(cases: Scaled) -> Array:
    """Flag the cases whose bounds are crossed."""
    return np.asarray(((cases.lower > cases.upper) | (cases.lower == np.inf)).any(axis=0))


def least_felt(stakes: Array) -> Array:
    """Return each case's least cost that is not noise; infinite if all are zero."""
    return np.where(stakes > _IDLE * stakes.max(axis=0), stakes, np.inf).min(axis=0)


@np.errstate(all="ignore")
def cost_scale(stakes: Array) -> Array:
    """Return what to divide each case's objective by, given what a unit of each variable costs.

    Prohibitive costs, however many, must not push the others below a solver's tolerances.
    """
    largest, least = stakes.max(axis=0), least_felt(stakes)
    felt = stakes >= least
    logs = np.cumsum(np.log(np.where(felt, stakes, 1.0)), axis=0)[-1]  # one order for any batch
    typical = np.exp(logs / felt.sum(axis=0))
    scale = np.minimum(typical / TYPICAL_COST, least / _LEAST_COST)
    return _power_of_two(np.where(largest > 0, np.maximum(scale, largest / _LARGEST_COST), 1.0))
