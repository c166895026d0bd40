"""Hand what the batch methods leave to HiGHS, Clarabel and Ipopt, a case at a time."""

from __future__ import annotations

from collections.abc import Iterator
from functools import cached_property

import numpy as np

from pyomo_iop._clock import check_time
from pyomo_iop.algebra import Array
from pyomo_iop.forward.convex.interior.smooth import SmoothForm, from_smooth
from pyomo_iop.forward.convex.kkt.active_set import EAGER, LEAN
from pyomo_iop.forward.convex.kkt.compiled import Cases
from pyomo_iop.forward.convex.kkt.equilibrated import TIE, Scaling
from pyomo_iop.forward.convex.methods.conic import Clarabel
from pyomo_iop.forward.convex.methods.fallback import Highs, Ipopt
from pyomo_iop.forward.convex.unsolvable.examiner import Examiner
from pyomo_iop.forward.convex.work import ACCEPTABLE, ASTRAY, Work

_STRAGGLERS = 8  # cases that Clarabel solves in the time of one more stage of the interior point


class LastResort:
    """``wary`` is as for ``Work``."""

    def __init__(
        self, scaling: Scaling, smooth: SmoothForm, examiner: Examiner, wary: bool
    ) -> None:
        self._compiled, self._scaling, self._smooth = scaling.compiled, scaling, smooth
        self._examiner, self._wary = examiner, wary

    @cached_property
    def _conic_solver(self) -> Highs | Clarabel:
        return Clarabel(self._compiled) if self._compiled.cones else Highs(self._compiled)

    @cached_property
    def _ipopt(self) -> Ipopt:
        return Ipopt(self._smooth.compiled)

    def stragglers(self, work: Work) -> None:
        """Hand the last few cases with cones to Clarabel: near a tip, the batch method is slow."""
        index = np.flatnonzero(work.is_open(ASTRAY) & ~work.examined)
        if not (self._compiled.cones and self._compiled.conic and 0 < len(index) <= _STRAGGLERS):
            return
        cases = work.cases.take(index)
        answers = [self._conic_solver(work.scaled, cases.take([k])) for k in range(len(index))]
        x, multipliers = (np.hstack([answer[k] for answer in answers]) for k in range(2))
        work.polish(index, cases, from_smooth(work.scaled, cases, x, multipliers), steps=6)

    def finish(self, work: Work) -> None:
        """Solve each open case in units of its own.

        Near an LP's tie, a point far from the vertex is acceptable, and which one a batch method
        ends at depends on the batch. So the simplex method also gets the LPs that are not exact.
        """
        wanted = TIE if self._compiled.program.kind == "LP" else ACCEPTABLE
        if not work.is_open(wanted).any():
            return
        work.give_up()
        for k in np.flatnonzero(work.is_open(wanted))[:, None]:
            if not work.is_open(wanted)[k]:
                continue
            check_time()
            case = work.cases.take(k)
            scaled = work.scaled = self._scaling(case.parameters)
            for x, multipliers, vouched in self._answers(work, k, case):
                # Every outside solver can call an unbounded program solved.
                trusted = not self._wary or (vouched and self._examiner.has_no_ray(scaled, case, x))
                work.wary = not trusted
                point = from_smooth(scaled, case, x, multipliers)
                for share in (LEAN, EAGER):
                    if work.is_open(wanted)[k]:
                        work.polish(k, case, point, steps=6, pivoting=True, share=share)
                if not work.is_open(ACCEPTABLE)[k]:
                    break
            if work.error[k] > ACCEPTABLE:
                work.give_up(k)

    def _answers(self, work: Work, k: Array, case: Cases) -> Iterator[tuple[Array, Array, bool]]:
        """Yield points, multipliers, and whether their solver calls them optimal."""
        if self._compiled.conic:
            yield self._conic_solver(work.scaled, case)
        scaled, smooth = self._smooth.of(work.scaled, case)
        x = start = self._smooth.starts.inner(scaled, smooth)
        for _ in range(2):  # the second run is scaled at the first one's answer
            if np.isfinite(x).all():
                x, multipliers, vouched = self._ipopt(scaled, smooth, x)
                self._examiner.try_rays(work, k, x - start)
                yield x, multipliers, vouched
