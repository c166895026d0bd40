"""Solve every case of a program: the cheapest method first, and a KKT check after each."""

from __future__ import annotations

from functools import cached_property

import casadi as ca
import numpy as np

from pyomo_iop.algebra import Array
from pyomo_iop.algebra.tape import column, select
from pyomo_iop.forward.active_set import newton_step
from pyomo_iop.forward.banded import Banded
from pyomo_iop.forward.compiled import (
    FAILED,
    INFEASIBLE,
    SOLVED,
    UNBOUNDED,
    Cases,
    Compiled,
    Solution,
    columns,
)
from pyomo_iop.forward.fallback import Highs, Ipopt
from pyomo_iop.forward.interior import interior_point
from pyomo_iop.forward.quadratic import DenseQuadratic
from pyomo_iop.forward.sensitivity import Sensitivity
from pyomo_iop.forward.separable import Separable
from pyomo_iop.problem.program import Program

EXACT = 1e-10  # a relative KKT error at which work on a case stops
ACCEPTABLE = 1e-7  # ... and at which a case that no method takes further still counts as solved
_FAR = 100.0
_CHUNK_FLOATS = 1_000_000
_SLOPE_FLOATS = 4_000_000


class _Work:
    """The best answer so far to each case of a chunk."""

    def __init__(self, compiled: Compiled, cases: Cases, wary: bool) -> None:
        self.compiled, self.cases = compiled, cases
        #: Far along a ray on which the objective falls or is flat, any residual looks small. So a
        #: far point is held to a tighter tolerance, unless HiGHS or Ipopt vouches for it.
        self.wary = wary
        count = cases.lower.shape[1]
        self.x = np.full((compiled.size, count), np.nan)
        self.multipliers = np.zeros((compiled.count, count))
        self.value, self.error = np.full(count, np.nan), np.full(count, np.inf)
        self.status = np.full(count, FAILED, dtype=np.int8)
        crossed = cases.lower > cases.upper
        if crossed.any():  # by more than rounding?
            margin = 1e-11 * (np.minimum(np.abs(cases.lower), np.abs(cases.upper)) + 1e-3)
            empty = crossed & ~(cases.lower - cases.upper < margin)
            self.status[empty.any(axis=0)] = INFEASIBLE
            np.minimum(cases.lower, cases.upper, out=cases.lower)
        self.status[(cases.lower == np.inf).any(axis=0)] = INFEASIBLE

    def open(self, tolerance: float = EXACT) -> tuple[Array, Cases]:
        """Return the cases that are neither solved to ``tolerance`` nor known to have no answer."""
        index = np.flatnonzero((self.error > tolerance) & (self.status == FAILED))
        return index, self.cases if len(index) == len(self.error) else self.cases.take(index)

    def offer(self, index: Array, cases: Cases, x: Array, multipliers: Array) -> Array:
        """Check candidates, keep those that improve, and return their errors."""
        x, multipliers, value, error = self.compiled.check(x, multipliers, cases)
        if self.wary and (far := np.flatnonzero(np.abs(x).max(axis=0) > _FAR)).size:
            point = columns(x, far), columns(multipliers, far)
            reach = self.compiled.reach(*point, cases.take(far))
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
        steps: int,
        checked: bool = True,
        pivoting: bool = False,
    ) -> None:
        """Take active-set Newton steps from ``point``; offer the point itself if ``checked``."""
        x, multipliers = point
        error = self.offer(index, cases, x, multipliers) if checked else np.ones(len(index))
        for _ in range(steps):
            keep = np.flatnonzero((error > EXACT) & np.isfinite(x).all(axis=0))
            if not keep.size:
                break
            if keep.size < len(index):
                index, cases = index[keep], cases.take(keep)
                x, multipliers = columns(x, keep), columns(multipliers, keep)
            x, multipliers = newton_step(self.compiled, x, multipliers, cases, pivoting)
            error = self.offer(index, cases, x, multipliers)

    def solution(self) -> Solution:
        self.status[self.error <= ACCEPTABLE] = SOLVED
        lost = np.flatnonzero(self.status)
        self.x[:, lost] = self.multipliers[:, lost] = self.value[lost] = np.nan
        return Solution(self.x, self.multipliers, self.value, self.status)


class Engine:
    """Solves one program for many parameter columns.

    ``strict`` promises a strictly convex objective; a false promise makes no solution wrong.
    """

    def __init__(self, program: Program, strict: bool = False) -> None:
        self.program, self.strict = program, strict
        self.compiled = compiled = Compiled(program)
        self.sensitivity = Sensitivity(compiled, strict)
        guess = np.zeros(compiled.size) if program.guess is None else program.guess
        self._guess = guess[:, None]
        size, total = compiled.size, compiled.size + compiled.count
        footprint = 4 * size + program.parameters.numel()
        self._wary = not (strict or compiled.separable)
        self._dense = False
        if not compiled.separable:
            footprint += compiled.pattern.footprint + 4 * compiled.count
            crowded = size * total <= 8 * len(compiled.pattern.rows)
            self._dense = compiled.quadratic and (size * total <= 1000 or crowded)
        self._banded = None if compiled.separable or self._dense else Banded.of(compiled)
        #: The number of cases that are worked on together.
        self.chunk = int(
            np.clip(_CHUNK_FLOATS // footprint, min(1024, 2e7 // footprint + 1), 16384)
        )
        unknowns = max(program.theta.numel(), 1)
        self.slope_chunk = min(self.chunk, _SLOPE_FLOATS // (max(total, unknowns) * unknowns) + 1)

    @property
    def route(self) -> str:
        """The method that is tried first."""
        if self.compiled.separable:
            return "closed form" if self.compiled.quadratic else "coordinate search"
        if self._banded is not None:
            return "banded interior point"
        return "dense active set" if self._dense else "batched interior point"

    @property
    def effort(self) -> float:
        """The rough cost of one case with its sensitivities, in microseconds, from its size."""
        total, unknowns = self.compiled.size + self.compiled.count, self.program.theta.numel()
        if self.compiled.separable:
            return total * ((0.06 if self.compiled.quadratic else 1.0) + 0.01 * unknowns)
        quick = self._dense or self._banded is not None
        return total * ((0.6 if quick else 2.0) + 0.04 * unknowns)

    @property
    def warm_starts(self) -> bool:
        """Whether a nearby solution saves time."""
        return self.route in ("coordinate search", "batched interior point")

    @cached_property
    def _separable(self) -> Separable:
        return Separable(self.compiled)

    @cached_property
    def _quadratic(self) -> DenseQuadratic:
        return DenseQuadratic(self.compiled, self.strict)

    @cached_property
    def _highs(self) -> Highs:
        return Highs(self.compiled, self._wary and self.compiled.hessian.nnz() > 0)

    @cached_property
    def _ipopt(self) -> Ipopt:
        return Ipopt(self.compiled)

    @cached_property
    def _domain_search(self) -> Engine:
        """Projects a point to where the domain's rows hold with a margin."""
        program, size = self.program, self.compiled.size
        point, margin = ca.SX.sym("point", size), ca.SX.sym("margin")
        limits = program.limits
        bounds = select(limits.rows, list(limits.single))
        rows = column([margin - program.domain, bounds + margin])
        data = column([point, margin, program.parameters])
        distance = ca.sumsqr(program.x - point)
        return Engine(Program(program.x, data, ca.SX(0, 1), distance, rows, ca.SX(0, 1)), True)

    def solve(
        self,
        parameters: Array,
        warm: Solution | None = None,
        groups: Array | None = None,
        inside: Array | None = None,
    ) -> Solution:
        """Solve each column of ``parameters``.

        Parameters
        ----------
        warm
            Solutions of nearby cases.
        groups
            A label for each case. Once one case of a group proves unsolvable, the slow
            methods skip the rest of that group.
        inside
            Strictly feasible points, if known.
        """
        parts = []
        with np.errstate(all="ignore"):
            for first in range(0, max(parameters.shape[1], 1), self.chunk):
                at = slice(first, first + self.chunk)
                work = _Work(self.compiled, self.compiled.cases(parameters[:, at]), self._wary)
                self._batch(work, warm and warm.take(at), None if inside is None else inside[:, at])
                self._one_by_one(work, None if groups is None else groups[at])
                parts.append(work.solution())
        return Solution.join(parts)

    def _batch(self, work: _Work, warm: Solution | None, inside: Array | None) -> None:
        compiled = self.compiled
        index, cases = work.open()
        if not index.size:
            return
        if compiled.separable:
            start = self._guess if warm is None else np.nan_to_num(columns(warm.x, index))
            x = self._separable(cases, start)
            error = work.offer(index, cases, x, np.zeros((0, len(index))))
            if np.isinf(error).any():
                work.status[index[np.isinf(x).any(axis=0)]] = UNBOUNDED
            return
        if self._dense:
            work.polish(index, cases, self._quadratic(cases), 2)
        elif self._banded is not None:
            work.offer(index, cases, *self._banded(cases, 1e-3 if self.strict else 1e-6, True))
            index, cases = work.open()
            if index.size:
                work.polish(index, cases, self._banded(cases, 1e-10, False), 2)
        elif warm is not None:
            point = columns(warm.x, index), columns(warm.multipliers, index)
            steps = 3 if compiled.quadratic and not self.strict else 7
            work.polish(index, cases, point, steps, checked=False)
        for tolerance, wanted in ((1e-6, EXACT), (1e-13, 1e-9)):
            index, cases = work.open(wanted)
            if not index.size:
                return
            start = self.inner_points(cases) if inside is None else columns(inside, index)
            kept = inside is not None or bool(self.program.domain.numel())
            point = interior_point(compiled, cases, start, tolerance, kept)
            work.polish(index, cases, point, 4, checked=tolerance < EXACT)

    def inner_points(self, cases: Cases) -> Array:
        """Return points at which the program is defined, where they can be found."""
        _, lower, upper = cases
        if not self.program.domain.numel():
            return np.clip(self._guess, lower, upper)
        push = np.minimum(
            (upper - lower) / 2, np.maximum(1, 0.1 * np.abs(np.nan_to_num(lower, neginf=0)))
        )
        x = np.clip(self._guess, lower + push, upper - push)
        for margin in (1.0, 0.1, 1e-2, 1e-4, 1e-7):
            value, rows = self.compiled.values(x, cases.parameters)
            lost = np.flatnonzero(~np.isfinite(value[0] + rows.sum(axis=0)))
            if not lost.size:
                break
            data = [columns(x, lost), np.full((1, len(lost)), margin), columns(cases[0], lost)]
            found = self._domain_search.solve(np.vstack(data))
            x[:, lost] = np.where(found.status == SOLVED, found.x, x[:, lost])
        return x

    def _one_by_one(self, work: _Work, groups: Array | None) -> None:
        index, _ = work.open(ACCEPTABLE)
        if not index.size:
            return
        lost = set() if groups is None else set(groups[work.status != FAILED].tolist())
        for k in index[:, None]:
            if groups is not None and groups[k[0]] in lost:
                continue
            case = work.cases.take(k)
            verdict = FAILED
            if self.compiled.quadratic:
                x, multipliers, (verdict,) = self._highs(case)
                work.wary = self._wary and verdict != SOLVED
                work.polish(k, case, (x, multipliers), 4, pivoting=True)
            if verdict in (SOLVED, FAILED) and not np.isnan(np.vstack(case)).any():
                start = self.inner_points(case)
                for _ in range(2):  # the second run is scaled at the first one's answer
                    if work.error[k] > ACCEPTABLE and verdict in (SOLVED, FAILED):
                        start, multipliers, (verdict,) = self._ipopt(case, start)
                        work.wary = self._wary and verdict != SOLVED
                        work.polish(k, case, (start, multipliers), 6, pivoting=True)
            if work.error[k] > ACCEPTABLE:
                work.status[k] = verdict or FAILED
                if groups is not None:
                    lost.add(groups[k[0]])
