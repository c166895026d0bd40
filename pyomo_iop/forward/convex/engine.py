"""Solve every case of a program: the cheapest method first, and a KKT check after each."""

from __future__ import annotations

from collections.abc import Iterator
from functools import cached_property

import casadi as ca
import numpy as np

from pyomo_iop._clock import check_time
from pyomo_iop.algebra import Array
from pyomo_iop.algebra.tape import column, select
from pyomo_iop.forward.convex.interior.general import InteriorPoint
from pyomo_iop.forward.convex.kkt.active_set import EAGER, LEAN, settle_cones
from pyomo_iop.forward.convex.kkt.compiled import Cases, Compiled
from pyomo_iop.forward.convex.kkt.cones import perspective
from pyomo_iop.forward.convex.kkt.equilibrated import TIE, Equilibrated, Kernels
from pyomo_iop.forward.convex.kkt.sensitivity import Sensitivity
from pyomo_iop.forward.convex.methods.banded import Banded
from pyomo_iop.forward.convex.methods.conic import Clarabel
from pyomo_iop.forward.convex.methods.fallback import Highs, Ipopt
from pyomo_iop.forward.convex.methods.quadratic import DenseQuadratic
from pyomo_iop.forward.convex.methods.separable import Separable
from pyomo_iop.forward.convex.unsolvable.certificates import Certificates
from pyomo_iop.forward.convex.work import ACCEPTABLE, EXACT, Work
from pyomo_iop.forward.solution import INFEASIBLE, SOLVED, UNBOUNDED, UNDEFINED, Solution, columns
from pyomo_iop.problem.program import LEAST_INSET, Program
from pyomo_iop.reductions.equilibration import Equilibration, Units

_ASTRAY = 1e-4  # a KKT error that suggests that there is no solution
_NEARLY_EXACT = 1e-9  # ... and one that is not worth the interior point's last stage
# The interior point's tolerances, and the Newton steps after each. Where curvature makes those
# steps safe, they are tried early.
_STRICT_STAGES, _STAGES = ((1e-6, 4), (1e-9, 3), (1e-13, 4)), ((1e-8, 2), (1e-10, 3), (1e-13, 4))
_CONVERGING = 1e-6  # a run that has come this far is taken further before it is doubted
_MARGINS = (1.0, 0.1, 1e-2, 1e-4, 1e-7)  # in units: how far inside the domain a start is sought
_STRAGGLERS = 8  # cases that Clarabel solves in the time of one more stage
_FIRST_PROOFS = 8  # cases whose proofs of infeasibility are tried on all the others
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
        self.sensitivity = Sensitivity(compiled, strict, self.equilibrated)
        self.certificates = Certificates(compiled, lambda other: Engine(other, solvable=True))
        self._kernels = {plain: Kernels(compiled, plain) for plain in (False, True)}
        self._as_written = Equilibrated(
            compiled, self._kernels[True], Units.as_written(compiled.size)
        )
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
    def _equilibration(self) -> Equilibration:
        compiled = self.compiled
        if compiled.cones:  # its variables must share a unit, as in a plane with equal slopes
            compiled = Compiled(self.program.with_cones_as(lambda t, z: ca.sum1(z) - t))
        return Equilibration(compiled.program, compiled.c, compiled.jacobian)

    @cached_property
    def _perspective(self) -> Engine:
        return Engine(perspective(self.program))

    def _smooth(self, scaled: Equilibrated, cases: Cases) -> tuple[Engine, Equilibrated, Cases]:
        """Return the form that interior-point methods take, in the same units."""
        if self.compiled.cones is None:
            return self, scaled, cases
        other = self._perspective
        smooth = Equilibrated(other.compiled, other._kernels[scaled.plain], scaled.units)
        lower, heads = cases.lower.copy(), self.compiled.cones.heads
        lower[heads] = np.minimum(np.maximum(lower[heads], LEAST_INSET), cases.upper[heads])
        return other, smooth, cases._replace(lower=lower)

    def _from_smooth(
        self, scaled: Equilibrated, cases: Cases, x: Array, multipliers: Array
    ) -> tuple[Array, Array]:
        if self.compiled.cones is None:
            return x, multipliers
        multipliers = self.compiled.cones.prices(x, multipliers, cases.parameters)
        local = scaled.local(x, multipliers, cases)
        return settle_cones(scaled, local, x, multipliers, cases), multipliers

    def equilibrated(self, parameters: Array) -> Equilibrated:
        """Return the program in the units that suit these cases."""
        units = self._equilibration(parameters)
        return Equilibrated(self.compiled, self._kernels[units.plain], units)

    @cached_property
    def separable(self) -> Separable:
        return Separable(self.compiled)

    @cached_property
    def _conic_solver(self) -> Highs | Clarabel:
        return Clarabel(self.compiled) if self.compiled.cones else Highs(self.compiled)

    @cached_property
    def _ipopt(self) -> Ipopt:
        return Ipopt(self.compiled)

    @cached_property
    def _domain_search(self) -> Engine:
        """Projects a point to where the domain's rows hold with a margin, which is in units."""
        program, size = self.program, self.compiled.size
        point, unit, margin = ca.SX.sym("point", size), ca.SX.sym("unit", size), ca.SX.sym("margin")
        rows = column([-program.domain, select(program.limits.rows, program.limits.bounds)])
        rows += margin * ca.fabs(ca.jacobian(rows, program.x)) @ unit
        data = column([point, unit, margin, program.parameters])
        distance = ca.sumsqr((program.x - point) / unit)
        inner = Program(program.x, data, ca.SX(0, 1), distance, rows, ca.SX(0, 1))
        return Engine(inner, strict=True)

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
        # A coordinate on its own is solved exactly in any units.
        scaled = self._as_written if self.compiled.separable else self.equilibrated(parameters)
        with np.errstate(all="ignore"):
            for first in range(0, max(parameters.shape[1], 1), self.chunk):
                check_time()
                at = slice(first, first + self.chunk)
                cases = self.compiled.cases(parameters[:, at])
                labels = None if groups is None else groups[at]
                work = Work(scaled, cases, labels, self._wary and not self.compiled.separable)
                if self.compiled.separable:
                    self._by_coordinate(work, warm and warm.take(at))
                else:
                    self._first_method(work, warm and warm.take(at))
                    self._interior(work, None if inside is None else inside[:, at])
                self._one_by_one(work)
                parts.append(work.solution())
        return Solution.join(parts)

    def _by_coordinate(self, work: Work, warm: Solution | None) -> None:
        index, cases = work.open()
        if not index.size:
            return
        start = self._guess(work.scaled) if warm is None else np.nan_to_num(columns(warm.x, index))
        x = self.separable(cases, start)
        if work.offer(index, cases, x, np.zeros((0, len(index)))).max() > ACCEPTABLE:
            work.scaled, work.wary = self.equilibrated(cases.parameters), self._wary
            self._try_rays(work, index, np.sign(x) * np.isinf(x) * work.scaled.unit)
            self._certify(work, ACCEPTABLE)

    def _first_method(self, work: Work, warm: Solution | None) -> None:
        index, cases = work.open()
        if not index.size:
            return
        if self._dense is not None:
            point = self._dense(work.scaled, cases)
            work.offer(index, cases, *point)
            self._certify(work, _ASTRAY)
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
                self._certify(work, _ASTRAY)
        elif warm is not None:
            point = columns(warm.x, index), columns(warm.multipliers, index)
            steps = 3 if self.compiled.quadratic and not self.strict else 7
            work.polish(index, cases, point, steps=steps, checked=False)

    def _interior(self, work: Work, inside: Array | None) -> None:
        """Get near enough to tell the active set; where that fails, go as near as possible."""
        index, cases = work.open()
        if not index.size:
            return
        engine, scaled, smooth = self._smooth(work.scaled, cases)
        if self.compiled.cones:  # no solution is strictly inside a cone
            inside = None
        start = engine.inner_points(smooth, scaled) if inside is None else columns(inside, index)
        if not self.compiled.conic:
            start = _off_singularities(scaled, smooth, start)
        keep_start = inside is not None or bool(engine.program.domain.numel())
        method = InteriorPoint(scaled, smooth, start, inside=keep_start)
        for stage, (tolerance, steps) in enumerate(_STRICT_STAGES if self.strict else _STAGES):
            last = tolerance < EXACT
            left = np.flatnonzero(work.is_open(_NEARLY_EXACT if last else EXACT)[index])
            if not left.size:
                return
            point = method.run(left, tolerance, patient=stage > 0 or self._solvable)
            part = cases.take(left)
            point = self._from_smooth(work.scaled, part, *point)
            work.polish(index[left], part, point, steps=steps, checked=last)
            if stage and (faint := np.flatnonzero(work.is_open(ACCEPTABLE)[index[left]])).size:
                point = columns(point[0], faint), columns(point[1], faint)
                work.polish(index[left[faint]], part.take(faint), point, steps=6, share=EAGER)
            self._stragglers(work)
            self._certify(work, _ASTRAY, index[method.least_error > _CONVERGING])
        self._certify(work, ACCEPTABLE)

    def _stragglers(self, work: Work) -> None:
        """Hand the last few cases with cones to Clarabel: near a tip, the batch method is slow."""
        index = np.flatnonzero(work.is_open(_ASTRAY) & ~work.examined)
        if not (self.compiled.cones and self.compiled.conic and 0 < len(index) <= _STRAGGLERS):
            return
        cases = work.cases.take(index)
        answers = [self._conic_solver(work.scaled, cases.take([k])) for k in range(len(index))]
        x, multipliers = (np.hstack([answer[k] for answer in answers]) for k in range(2))
        work.polish(index, cases, self._from_smooth(work.scaled, cases, x, multipliers), steps=6)

    def _guess(self, scaled: Equilibrated) -> Array:
        """The decisions' initial values, where the user gave any."""
        if self.program.guess is None:
            return scaled.origin
        guess = self.program.guess[:, None]
        return np.where(guess != 0, guess, scaled.origin)

    def inner_points(self, cases: Cases, scaled: Equilibrated | None = None) -> Array:
        """Return points at which the program is defined, where they can be found."""
        scaled = scaled or self.equilibrated(cases.parameters)
        parameters, lower, upper = cases
        if not self.program.domain.numel():
            return np.clip(self._guess(scaled), lower, upper)
        distance = np.abs(np.nan_to_num(lower - scaled.origin, neginf=0))
        push = np.minimum((upper - lower) / 2, np.maximum(scaled.unit, 0.1 * distance))
        x = np.clip(self._guess(scaled), lower + push, upper - push)
        for margin in _MARGINS:
            value, rows = self.compiled.values(x, parameters)
            lost = np.flatnonzero(~np.isfinite(value[0] + rows.sum(axis=0)))
            if not lost.size:
                break
            common = np.vstack([scaled.unit, [[margin]]]).repeat(len(lost), axis=1)
            data = np.vstack([columns(x, lost), common, columns(parameters, lost)])
            found = self._domain_search.solve(data)
            x[:, lost] = np.where(found.status == SOLVED, found.x, x[:, lost])
        return x

    def _certify(self, work: Work, tolerance: float, among: Array | None = None) -> None:
        """Look for proofs that the cases with a larger error have no solution."""
        waiting = np.flatnonzero(work.is_open(tolerance) & ~work.examined)
        if among is not None:
            waiting = np.intersect1d(waiting, among)
        if self._solvable or not waiting.size:
            return
        work.examined[waiting] = True
        scaled, certificates = work.scaled, self.certificates
        starts = np.zeros(work.x.shape)
        starts[:, waiting] = self.inner_points(work.cases.take(waiting), scaled)
        undefined = certificates.undefined(work.cases.take(waiting), columns(starts, waiting))
        work.status[waiting[undefined]] = UNDEFINED
        count = _FIRST_PROOFS
        while True:
            work.give_up()
            waiting = waiting[work.is_open(tolerance)[waiting]]
            if not waiting.size:
                return
            picked = np.arange(0, len(waiting), max(len(waiting) // count, 1))
            index, waiting, count = waiting[picked], np.delete(waiting, picked), 3 * count
            cases = work.cases.take(index)
            found = certificates.feasibility(scaled, cases, columns(starts, index))
            work.status[index[found.infeasible]] = INFEASIBLE
            free = np.isinf(cases.lower - cases.upper).any(axis=0) & found.feasible
            if free.any() and not (self.strict and self.compiled.quadratic):
                cases, x = cases.take(np.flatnonzero(free)), found.x[:, free]
                rays = certificates.rays(scaled, cases, x)
                falls = certificates.falls_along(scaled, cases, x, rays.direction)
                work.status[index[free][falls]] = UNBOUNDED
            # Cases tend to be infeasible for the same few reasons.
            for proof in found.multipliers.T[found.infeasible][:_FIRST_PROOFS]:
                check_time()
                if waiting.size:
                    cases, x = work.cases.take(waiting), columns(starts, waiting)
                    refuted = certificates.refutes(scaled, cases, x, proof[:, None])
                    work.status[waiting[refuted]], waiting = INFEASIBLE, waiting[~refuted]

    def _try_rays(self, work: Work, index: Array, directions: Array) -> None:
        """Mark the cases that are unbounded along the directions in which a method ran away."""
        some = np.flatnonzero(np.abs(directions).max(axis=0) > 0)
        if some.size:
            scaled, certificates = work.scaled, self.certificates
            cases = work.cases.take(index[some])
            x = self.inner_points(cases, scaled)
            found = certificates.feasibility(scaled, cases, x)
            falls = certificates.falls_along(scaled, cases, found.x, columns(directions, some))
            falls &= found.feasible & ~certificates.undefined(cases, x)
            work.status[index[some[falls]]] = UNBOUNDED

    def _one_by_one(self, work: Work) -> None:
        """Hand what is left to HiGHS, Clarabel and Ipopt, each case in units of its own.

        Near an LP's tie, a point far from the vertex is acceptable, and which one a batch method
        ends at depends on the batch. So the simplex method also gets the LPs that are not exact.
        """
        wanted = TIE if self.program.kind == "LP" else ACCEPTABLE
        if not work.is_open(wanted).any():
            return
        work.give_up()
        for k in np.flatnonzero(work.is_open(wanted))[:, None]:
            if not work.is_open(wanted)[k]:
                continue
            check_time()
            case = work.cases.take(k)
            scaled = work.scaled = self.equilibrated(case.parameters)
            for x, multipliers, vouched in self._outside_answers(work, k, case):
                work.wary = self._wary and not (vouched and self._has_no_ray(scaled, case, x))
                point = self._from_smooth(scaled, case, x, multipliers)
                for share in (LEAN, EAGER):
                    if work.is_open(wanted)[k]:
                        work.polish(k, case, point, steps=6, pivoting=True, share=share)
                if not work.is_open(ACCEPTABLE)[k]:
                    break
            if work.error[k] > ACCEPTABLE:
                work.give_up(k)

    def _outside_answers(
        self, work: Work, k: Array, case: Cases
    ) -> Iterator[tuple[Array, Array, bool]]:
        """Yield points, multipliers, and whether their solver calls them optimal."""
        if self.compiled.conic:
            yield self._conic_solver(work.scaled, case)
        engine, scaled, smooth = self._smooth(work.scaled, case)
        x = start = engine.inner_points(smooth, scaled)
        for _ in range(2):  # the second run is scaled at the first one's answer
            if np.isfinite(x).all():
                x, multipliers, vouched = engine._ipopt(scaled, smooth, x)
                if not self._solvable:
                    self._try_rays(work, k, x - start)
                yield x, multipliers, vouched

    def _has_no_ray(self, scaled: Equilibrated, case: Cases, x: Array) -> bool:
        """Both outside solvers can call an unbounded program solved."""
        if self._solvable:
            return True
        rays = self.certificates.rays(scaled, case, x)
        falls = self.certificates.falls_along(scaled, case, x, rays.direction)
        return bool(np.isfinite(rays.rate[0]) and not falls[0])


def _off_singularities(scaled: Equilibrated, cases: Cases, x: Array) -> Array:
    """Move the starts that have no finite derivatives, as zero has for a p-norm."""
    local = scaled.local(x, np.zeros((scaled.compiled.count, 1)), cases)
    singular = ~np.isfinite(local.residual.sum(axis=0) + local.matrix.sum(axis=0))
    if not singular.any():
        return x
    nudge = np.random.default_rng(0).uniform(0.1, 0.5, scaled.unit.shape) * scaled.unit
    return np.where(singular, np.clip(x + nudge, cases.lower, cases.upper), x)
