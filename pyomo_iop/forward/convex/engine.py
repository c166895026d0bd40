"""Solve every case of a program: the cheapest method first, and a KKT check after each."""

from __future__ import annotations

from functools import cached_property, partial

import numpy as np

from pyomo_iop._clock import check_time
from pyomo_iop.algebra import Array
from pyomo_iop.forward.convex.interior.general import InteriorPoint
from pyomo_iop.forward.convex.interior.smooth import SmoothForm, from_smooth
from pyomo_iop.forward.convex.kkt.active_set import EAGER
from pyomo_iop.forward.convex.kkt.compiled import Cases, Compiled
from pyomo_iop.forward.convex.kkt.cones import perspective
from pyomo_iop.forward.convex.kkt.equilibrated import Equilibrated, Scaling
from pyomo_iop.forward.convex.kkt.sensitivity import Sensitivity
from pyomo_iop.forward.convex.last_resort import LastResort
from pyomo_iop.forward.convex.methods.banded import Banded
from pyomo_iop.forward.convex.methods.dense import DenseQuadratic
from pyomo_iop.forward.convex.methods.separable import Separable
from pyomo_iop.forward.convex.starts import Starts, off_singularities
from pyomo_iop.forward.convex.unsolvable.certificates import Certificates
from pyomo_iop.forward.convex.unsolvable.examiner import Examiner
from pyomo_iop.forward.convex.work import ACCEPTABLE, ASTRAY, EXACT, Work
from pyomo_iop.forward.solution import Solution, columns
from pyomo_iop.problem.program import Program

_NEARLY_EXACT = 1e-9  # a KKT error that is not worth the interior point's last stage
# The interior point's tolerances, and the Newton steps after each. Where curvature makes those
# steps safe, they are tried early.
_STRICT_STAGES, _STAGES = ((1e-6, 4), (1e-9, 3), (1e-13, 4)), ((1e-8, 2), (1e-10, 3), (1e-13, 4))
_CONVERGING = 1e-6  # a run that has come this far is taken further before it is doubted
_CHUNK_FLOATS = 1_000_000  # in a chunk that stays in the cache ...
_MOST_FLOATS = 4_000_000  # ... and in one whose single steps are still short


class Engine:
    """Solves one program for many parameter columns.

    ``strict`` promises a strictly convex objective, and ``solvable`` that every case has a
    solution. A false promise makes no solution wrong.
    """

    def __init__(self, program: Program, strict: bool = False, solvable: bool = False) -> None:
        self.program, self.strict, self._solvable = program, strict, solvable
        self.compiled = compiled = Compiled(program)
        self.equilibrated = Scaling(compiled)
        self.sensitivity = Sensitivity(compiled, strict, self.equilibrated)
        self.certificates = Certificates(compiled, partial(Engine, solvable=True))
        self._starts = Starts(compiled, partial(Engine, strict=True))
        bounded = strict and compiled.quadratic
        self._examiner = Examiner(self.certificates, self._starts, solvable, bounded)
        size, total = compiled.size, compiled.size + compiled.count
        footprint = 4 * size + program.parameters.numel()
        self._wary = not strict
        self._dense = self._banded = None
        if not compiled.separable:
            footprint += compiled.pattern.footprint + 4 * compiled.count
            self._dense = DenseQuadratic.of(compiled, strict)
            self._banded = None if self._dense else Banded.of(compiled)
        #: The number of cases that are worked on together, without and with their slopes.
        self.chunk = int(
            np.clip(_CHUNK_FLOATS // footprint, min(1024, _MOST_FLOATS // footprint + 1), 16384)
        )
        unknowns = max(program.theta.numel(), 1)
        self.slope_chunk = min(self.chunk, _MOST_FLOATS // (max(total, unknowns) * unknowns) + 1)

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
        solve = 0.6 if quick else 2.0
        if self.program.kind == "LP":  # with no curvature it takes many more iterations
            solve *= 3 if quick else 12
        return total * (solve + 0.04 * unknowns)

    @property
    def warm_starts(self) -> bool:
        """Whether a nearby solution saves time."""
        return self.route in ("coordinate search", "batched interior point")

    @cached_property
    def separable(self) -> Separable:
        return Separable(self.compiled)

    @cached_property
    def _smooth(self) -> SmoothForm:
        if self.compiled.cones is None:
            return SmoothForm(self.equilibrated, self._starts)
        compiled = Compiled(perspective(self.program))
        return SmoothForm(Scaling(compiled), Starts(compiled, partial(Engine, strict=True)))

    @cached_property
    def _last_resort(self) -> LastResort:
        return LastResort(self.equilibrated, self._smooth, self._examiner, self._wary)

    def inner_points(self, cases: Cases, scaled: Equilibrated | None = None) -> Array:
        """Return points at which the program is defined, where they can be found."""
        return self._starts.inner(scaled or self.equilibrated(cases.parameters), cases)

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
        parts, separable = [], self.compiled.separable
        # A coordinate on its own is solved exactly in any units.
        scaled = self.equilibrated.as_written if separable else self.equilibrated(parameters)
        with np.errstate(all="ignore"):
            for first in range(0, max(parameters.shape[1], 1), self.chunk):
                check_time()
                at = slice(first, first + self.chunk)
                cases = self.compiled.cases(parameters[:, at])
                labels = None if groups is None else groups[at]
                work = Work(scaled, cases, labels, self._wary and not separable)
                if separable:
                    self._by_coordinate(work, warm and warm.take(at))
                else:
                    self._first_method(work, warm and warm.take(at))
                    self._interior(work, None if inside is None else inside[:, at])
                self._last_resort.finish(work)
                parts.append(work.solution())
        return Solution.join(parts)

    def _by_coordinate(self, work: Work, warm: Solution | None) -> None:
        index, cases = work.open()
        if not index.size:
            return
        guess = self._starts.guess(work.scaled)
        start = guess if warm is None else np.nan_to_num(columns(warm.x, index))
        x = self.separable(cases, start)
        if work.offer(index, cases, x, np.zeros((0, len(index)))).max() > ACCEPTABLE:
            work.scaled, work.wary = self.equilibrated(cases.parameters), self._wary
            runaway = np.where(np.isinf(x), np.sign(x) * work.scaled.unit, 0.0)
            self._examiner.try_rays(work, index, runaway)
            self._examiner.examine(work, ACCEPTABLE)

    def _first_method(self, work: Work, warm: Solution | None) -> None:
        index, cases = work.open()
        if not index.size:
            return
        if self._dense is not None:
            point = self._dense(work.scaled, cases)
            work.offer(index, cases, *point)
            self._examiner.examine(work, ASTRAY)
            if (left := np.flatnonzero(work.is_open(EXACT)[index])).size:
                point = columns(point[0], left), columns(point[1], left)
                work.polish(index[left], cases.take(left), point, steps=2, checked=False)
        elif self._banded is not None:
            rough = 1e-3 if self.strict else 1e-6
            work.offer(index, cases, *self._banded(work.scaled, cases, rough, share=True))
            index, cases = work.open()
            if index.size:
                point = self._banded(work.scaled, cases, EXACT, share=False)
                work.polish(index, cases, point, steps=2)
                self._examiner.examine(work, ASTRAY)
        elif warm is not None:
            point = columns(warm.x, index), columns(warm.multipliers, index)
            steps = 3 if self.compiled.quadratic and not self.strict else 7
            work.polish(index, cases, point, steps=steps, checked=False)

    def _interior(self, work: Work, inside: Array | None) -> None:
        """Get near enough to tell the active set; where that fails, go as near as possible."""
        index, cases = work.open()
        if not index.size:
            return
        form = self._smooth
        scaled, smooth = form.of(work.scaled, cases)
        if self.compiled.cones:  # no solution is strictly inside a cone
            inside = None
        start = form.starts.inner(scaled, smooth) if inside is None else columns(inside, index)
        if not self.compiled.conic:
            start = off_singularities(scaled, smooth, start)
        keep_start = inside is not None or bool(form.compiled.program.domain.numel())
        method = InteriorPoint(scaled, smooth, start, inside=keep_start)
        for stage, (tolerance, steps) in enumerate(_STRICT_STAGES if self.strict else _STAGES):
            last = tolerance < EXACT
            left = np.flatnonzero(work.is_open(_NEARLY_EXACT if last else EXACT)[index])
            if not left.size:
                return
            point = method.run(left, tolerance, patient=stage > 0 or self._solvable)
            part = cases.take(left)
            point = from_smooth(work.scaled, part, *point)
            work.polish(index[left], part, point, steps=steps, checked=last)
            if stage and (faint := np.flatnonzero(work.is_open(ACCEPTABLE)[index[left]])).size:
                point = columns(point[0], faint), columns(point[1], faint)
                work.polish(index[left[faint]], part.take(faint), point, steps=6, share=EAGER)
            self._last_resort.stragglers(work)
            self._examiner.examine(work, ASTRAY, index[method.least_error > _CONVERGING])
        self._examiner.examine(work, ACCEPTABLE)
