"""The best answer so far to each case of a chunk."""

from __future__ import annotations

import numpy as np

from pyomo_iop._clock import check_time
from pyomo_iop.algebra import Array
from pyomo_iop.forward.convex.kkt.active_set import LEAN, newton_step
from pyomo_iop.forward.convex.kkt.compiled import Cases
from pyomo_iop.forward.convex.kkt.equilibrated import Equilibrated
from pyomo_iop.forward.solution import FAILED, INFEASIBLE, SOLVED, UNDEFINED, Solution, columns

EXACT = 1e-10  # a relative KKT error at which work on a case stops
ACCEPTABLE = 1e-7  # ... and at which a case that no method takes further still counts as solved
ASTRAY = 1e-4  # ... and above which there may be no solution
_FAR = 100.0  # in units


class Work:
    """``groups`` labels the cases: once one has no solution, its group may be given up."""

    def __init__(
        self, scaled: Equilibrated, cases: Cases, groups: Array | None, wary: bool
    ) -> None:
        self.scaled, self.cases, self._groups = scaled, cases, groups
        #: Far along a ray on which the objective falls or is flat, any residual looks small. So a
        #: far point is held to a tighter tolerance, unless HiGHS or Ipopt vouches for it.
        self.wary = wary
        compiled, count = scaled.compiled, cases.lower.shape[1]
        self.x = np.full((compiled.size, count), np.nan)
        self.multipliers = np.zeros((compiled.count, count))
        self.value, self.error = np.full(count, np.nan), np.full(count, np.inf)
        self.status = np.full(count, FAILED, dtype=np.int8)
        self._given_up = np.zeros(count, dtype=bool)
        #: Whether a proof that there is no solution has been looked for.
        self.examined = np.zeros(count, dtype=bool)
        if not (cases.lower <= cases.upper).all() or (cases.lower == np.inf).any():
            self.status[compiled.crossed(cases).any(axis=0)] = INFEASIBLE
            self.status[cases.undefined] = UNDEFINED
            np.minimum(cases.lower, cases.upper, out=cases.lower)

    def is_open(self, tolerance: float) -> Array:
        """Flag the cases that are neither solved to ``tolerance`` nor known to have no answer."""
        return (self.error > tolerance) & (self.status == FAILED) & ~self._given_up

    def open(self, tolerance: float = EXACT) -> tuple[Array, Cases]:
        index = np.flatnonzero(self.is_open(tolerance))
        return index, self.cases if len(index) == len(self.error) else self.cases.take(index)

    def give_up(self, index: Array | None = None) -> None:
        """Leave those cases, and every group with one of them or one that has no solution."""
        if index is not None:
            self._given_up[index] = True
        if self._groups is not None:
            lost = self._given_up | (self.status != FAILED)
            self._given_up = np.isin(self._groups, self._groups[lost])

    def offer(self, index: Array, cases: Cases, x: Array, multipliers: Array) -> Array:
        """Check candidates, keep those that improve, and return their errors."""
        x, multipliers, value, error = self.scaled.check(x, multipliers, cases)
        if self.wary:
            far = np.flatnonzero(np.abs(self.scaled.scaled(x)).max(axis=0) > _FAR)
            if far.size:
                point = columns(x, far), columns(multipliers, far)
                reach = self.scaled.reach(*point, cases.take(far))
                error[far] = np.where(reach > _FAR**2, np.inf, error[far] * np.maximum(reach, 1))
        better = error < self.error[index]
        if len(index) == len(self.error) and better.all():
            self.x, self.multipliers, self.value, self.error = x, multipliers, value, error.copy()
        else:
            source, target = np.flatnonzero(better), index[better]
            self.x[:, target] = columns(x, source)
            self.multipliers[:, target] = columns(multipliers, source)
            self.value[target], self.error[target] = value[source], error[source]
        return error

    def polish(
        self,
        index: Array,
        cases: Cases,
        point: tuple[Array, Array],
        *,
        steps: int,
        checked: bool = True,
        pivoting: bool = False,
        share: float = LEAN,
    ) -> None:
        """Take active-set Newton steps from ``point``; offer the point itself if ``checked``."""
        x, multipliers = point
        error = self.offer(index, cases, x, multipliers) if checked else np.ones(len(index))
        for _ in range(steps):
            keep = np.flatnonzero((error > EXACT) & np.isfinite(x).all(axis=0))
            if not keep.size:
                break
            check_time()
            if keep.size < len(index):
                index, cases = index[keep], cases.take(keep)
                x, multipliers = columns(x, keep), columns(multipliers, keep)
            x, multipliers = newton_step(self.scaled, x, multipliers, cases, pivoting, share)
            error = self.offer(index, cases, x, multipliers)

    def solution(self) -> Solution:
        self.status[(self.error <= ACCEPTABLE) & (self.status == FAILED)] = SOLVED
        lost = np.flatnonzero(self.status != SOLVED)
        self.x[:, lost] = self.multipliers[:, lost] = self.value[lost] = np.nan
        return Solution(self.x, self.multipliers, self.value, self.status)
