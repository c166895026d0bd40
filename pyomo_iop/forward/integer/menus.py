"""The options of each case, where they are few enough to list."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import suppress
from functools import cached_property
from typing import NamedTuple

import numpy as np

from pyomo_iop._clock import check_time
from pyomo_iop.algebra import Array
from pyomo_iop.algebra.kernel import Kernel
from pyomo_iop.errors import NotApplicableError
from pyomo_iop.forward.integer.oracle import Oracle
from pyomo_iop.forward.integer.points import implied_bounds, whole_points
from pyomo_iop.forward.integer.program import ROUNDING, IntegerProgram
from pyomo_iop.forward.integer.remainder import Remainder
from pyomo_iop.forward.solution import FAILED, INFEASIBLE, SOLVED, UNBOUNDED, UNDEFINED, columns

_BLOCK_FLOATS = 100_000  # of a table of cases by options, so that it stays in the cache
_KEPT_FLOATS = 20_000_000  # of the lists of single cases
_LARGEST_M = 1e7  # times a row's continuous terms: beyond it the convex engine loses their digits
_NEAR_TIE = 1e-7  # of the least cost: a solver might take either option


class TooMany(Exception):
    """Some case has more options than may be listed."""


class Menu(NamedTuple):
    """Some cases, and the options that they have in common.

    ``points`` is ``(variables, cases, options)``; its second axis has length one if the cases share
    them. ``values`` is ``(cases, options)``, up to a constant for each case, and is infinite where
    a case cannot take an option. ``status`` is that of each case.
    """

    cases: Array
    points: Array
    values: Array
    status: Array


class Menus:
    """Lists the integers' values once, from the rows that all cases share, or else once a case.

    With continuous variables, an option is a value of the integers and the best of the rest.
    """

    def __init__(
        self, problem: IntegerProgram, remainder: Remainder | None, limits: tuple[int, int]
    ) -> None:
        """``limits`` are the most options in a shared list, and in that of one case."""
        self._problem, self._remainder, self._own_limit = problem, remainder, limits[1]
        self._kept: dict[bytes, Array] = {}
        self._floats, shared_rows = 0, problem.shared_rows()
        lower, upper = implied_bounds(shared_rows, problem.whole)
        self._signed = bool((lower < 0).any())
        # Costs are counted from within the bounds, so that a far origin takes none of their digits.
        origin = np.nan_to_num(np.clip(0.0, lower, upper), posinf=0.0, neginf=0.0)
        self._origin = origin[:, None] if origin.any() else None
        #: The options, a column each, that the shared rows allow; None if they are too many.
        self.shared = self._embedded(whole_points(shared_rows, problem.whole, limits[0]))
        if self.shared is not None and problem.pure:
            self.shared = self.shared.compress(self._allowed_by_shared_rows(self.shared), axis=1)

    @property
    def effort(self) -> float:
        """The rough cost of one option of one case, in microseconds."""
        size = self._problem.size
        if self._remainder is not None:
            return size * (1 if self._remainder.ignores_theta else 4)
        return 0.005 + 1e-4 * size if self._problem.linear else 0.02 * size

    @property
    def full(self) -> bool:
        """Whether the lists of further cases would no longer be kept."""
        return self._floats > _KEPT_FLOATS

    def _embedded(self, values: Array | None) -> Array | None:
        if values is None:
            return None
        points = np.zeros((self._problem.size, len(values)))
        points[self._problem.whole] = values.T
        return points

    def _allowed_by_shared_rows(self, points: Array) -> Array:
        anything = np.ones((self._problem.program.parameters.numel(), 1))
        excess, allowed = self._shared_rows(points, np.zeros((len(points), 1)), anything)
        return np.asarray((excess <= allowed).all(axis=0))

    @cached_property
    def _shared_rows(self) -> Kernel:
        return self._problem.excess_kernel(~self._problem.varying)

    @cached_property
    def _curved_rows(self) -> Kernel:
        return self._problem.excess_kernel(self._problem.varying & ~self._problem.affine)

    def _own(self, entries: Array, sides: Array) -> Array:
        key, problem = entries.tobytes() + sides.tobytes(), self._problem
        if key in self._kept:
            return self._kept[key]
        check_time()
        rows = problem.rows(entries, sides)
        points = self._embedded(whole_points(rows, problem.whole, self._own_limit))
        if points is None:
            raise TooMany
        if problem.pure:
            points = points[:, self._allowed_by_shared_rows(points)]
        if not self.full:
            self._kept[key], self._floats = points, self._floats + points.size + len(key) // 8
        return points

    def _lists(self, entries: Array, sides: Array) -> Iterator[tuple[Array, Array]]:
        """Yield cases that have the same list, and that list."""
        if self.shared is not None:
            yield np.arange(sides.shape[1]), self.shared
            return
        alike: dict[bytes, list[int]] = {}
        for case, numbers in enumerate(np.vstack([entries, sides]).T):
            alike.setdefault(numbers.tobytes(), []).append(case)
        for cases in alike.values():
            yield np.array(cases), self._own(entries[:, cases[0]], sides[:, cases[0]])

    @cached_property
    def _varying_rows(self) -> list[tuple[int, bool, Array]]:
        """Each affine row that differs between cases: its place, its kind and its entries."""
        problem = self._problem
        equal = problem.equal[problem.affine]
        return [
            (row, equal[row], np.flatnonzero(problem.matrix.rows == row))
            for row in np.flatnonzero(problem.varying[problem.affine]).tolist()
        ]

    def _forbid(self, values: Array, points: Array, entries: Array, sides: Array) -> None:
        """Make the options that break a case's own affine rows infinitely costly, in place."""
        for row, equal, places in self._varying_rows:
            slopes, variables = entries[places].T, self._problem.matrix.columns[places]
            used = points if len(variables) == len(points) else points[variables]
            if (slopes == slopes[0]).all():  # the cases differ only in the side
                slopes = slopes[:1]
            side = sides[row][:, None]
            margin = ROUNDING * np.abs(np.where(np.isfinite(side), side, 0.0))
            if self._signed or (slopes < 0).any():  # terms may cancel
                margin = ROUNDING * (np.abs(slopes) @ np.abs(used))
            excess = np.abs(slopes @ used - side) if equal else slopes @ used
            allowed = np.nextafter(margin if equal else side + margin, np.inf)
            excess = np.subtract(excess, allowed, out=excess if len(excess) == len(side) else None)
            # Minus infinity where the row holds, and else plus. A mask takes longer.
            np.maximum(values, np.copysign(np.inf, excess, out=excess), out=values)

    def _values(self, points: Array, parameters: Array, tilt: Array) -> Array:
        """Return the options' costs; for a linear objective ``tilt`` holds all of those."""
        problem = self._problem
        values = tilt.T @ (points if self._origin is None else points - self._origin)
        x, at = points[:, None], parameters[:, :, None]
        if not problem.linear_cost:
            values += problem.varying_value(x, at)
            values[np.isnan(values)] = np.inf  # outside the objective's domain
        if (problem.varying & ~problem.affine).any():
            excess, allowed = self._curved_rows(x, np.zeros((len(x), 1, 1)), at)
            values[~(excess <= allowed).all(axis=0)] = np.inf
        return values

    def _completed(self, cases: Array, points: Array, parameters: Array, tilt: Array) -> Menu:
        assert self._remainder is not None
        x, codes = self._remainder.complete_each(points, parameters, tilt)
        values = self._problem.varying_value(x, parameters[:, :, None])
        values = np.where(codes == SOLVED, values + np.einsum("jck,jc->ck", x, tilt), np.inf)
        # An option that is unbounded, or whose value is in doubt, leaves its whole case so.
        unbounded, undefined, failed = (
            (codes == code).any(axis=1) for code in (UNBOUNDED, UNDEFINED, FAILED)
        )
        status = np.select([unbounded, undefined, failed], [UNBOUNDED, UNDEFINED, FAILED], SOLVED)
        return Menu(cases, np.nan_to_num(x), values, status)

    def __call__(self, parameters: Array, tilt: Array, width: int = 1) -> Iterator[Menu]:
        """Yield every case's menu; raise ``TooMany``. The caller keeps ``width`` numbers a cell."""
        problem = self._problem
        entries, sides = problem.coefficients(parameters)
        if problem.linear_cost and problem.pure:
            tilt = tilt + problem.costs(parameters)
        undefined = np.flatnonzero(~np.isfinite(np.vstack([entries, tilt])).all(axis=0))
        undefined = np.union1d(undefined, np.flatnonzero(np.isnan(sides).any(axis=0)))
        entries, sides = np.nan_to_num(entries), np.where(np.isnan(sides), 0.0, sides)
        if problem.pure and self._varying_rows:  # a row's totals lie beside the values
            width = max(width, 2)
        for group, points in self._lists(entries, sides):
            step = _BLOCK_FLOATS // (max(points.shape[1], 1) * width) + 1
            for first in range(0, len(group), step):
                check_time()
                cases = group[first : first + step]
                at, own = columns(parameters, cases), columns(tilt, cases)
                if problem.pure:
                    values = self._values(points, at, own)
                    with np.errstate(invalid="ignore"):
                        self._forbid(values, points, columns(entries, cases), columns(sides, cases))
                    menu = Menu(cases, points[:, None], values, np.full(len(cases), SOLVED))
                else:
                    menu = self._completed(cases, points, at, own)
                if undefined.size:
                    menu.status[np.isin(cases, undefined)] = UNDEFINED
                yield menu


class Listed(Oracle):
    """Takes the cheapest option. Once some case has too many, ``fallback`` takes over.

    Where that can happen it also takes the ties, so that no answer depends on when it happened.
    And it takes the cases with a very large M.
    """

    def __init__(self, problem: IntegerProgram, menus: Menus, fallback: Oracle) -> None:
        super().__init__(problem)
        self._menus, self._fallback, self._given_up = menus, fallback, False
        self.backup = fallback
        if menus.shared is None:
            self.name = f"a list of each row's options if they are few, else {fallback.name}"
            self.effort = fallback.effort
            return
        count = menus.shared.shape[1]
        self.name = f"a list of {count:,} options"
        if not problem.pure:
            self.name += " for the integers, each with the best of the other decisions"
        self.effort = 1 + count * menus.effort

    def _cheapest(self, parameters: Array, tilt: Array) -> tuple[Array, Array, Array]:
        """Return the points and the statuses, and flag the ties in lists of single cases."""
        x, status = np.zeros(tilt.shape), np.full(tilt.shape[1], INFEASIBLE, dtype=np.int8)
        tied = np.zeros(len(status), dtype=bool)
        for cases, points, values, codes in self._menus(parameters, tilt):
            least = values.min(axis=1, initial=np.inf, keepdims=True)
            some = least[:, 0] < np.inf
            if values.size:
                # The first of the cheapest: their last digits vary with the size of the batch.
                rounding = ROUNDING * np.abs(np.nan_to_num(least))
                best = (values <= least + rounding).argmax(axis=1)
                x[:, cases] = points[:, np.arange(len(cases)) if points.shape[1] > 1 else 0, best]
            if self._menus.shared is None:
                tied[cases] = some & ((values <= least + _NEAR_TIE * np.abs(least)).sum(axis=1) > 1)
            status[cases] = np.where(some | (codes != SOLVED), codes, INFEASIBLE)
        return x, status, tied

    def _verified(self, x: Array, parameters: Array) -> Array:
        """Options that meet the same rows in every case were checked when they were listed."""
        if self.problem.pure and self._menus.shared is not None and not self.problem.varying.any():
            return np.ones(x.shape[1], dtype=bool)
        return self.feasible(x, parameters)

    def minimise(self, parameters: Array, tilt: Array) -> tuple[Array, Array]:
        x, status, passed_on = self._cheapest(parameters, tilt)
        if not self.problem.pure:
            passed_on |= self.problem.frame(parameters).largest_m > _LARGEST_M
        if (cases := np.flatnonzero(passed_on)).size:
            some = columns(parameters, cases), columns(tilt, cases)
            with suppress(NotApplicableError):  # then the lists are the only way
                x[:, cases], status[cases] = self._fallback.checked(*some)
        return x, status

    def checked(self, parameters: Array, tilt: Array) -> tuple[Array, Array]:
        if not (self._given_up or self._menus.full):
            try:
                return super().checked(parameters, tilt)
            except TooMany:
                self._given_up = True
        return self._fallback.checked(parameters, tilt)
