"""Look for proofs that the cases which a method has left open have no solution."""

from __future__ import annotations

import numpy as np

from pyomo_iop._clock import check_time
from pyomo_iop.algebra import Array
from pyomo_iop.forward.convex.kkt.compiled import Cases
from pyomo_iop.forward.convex.kkt.equilibrated import Equilibrated
from pyomo_iop.forward.convex.starts import Starts
from pyomo_iop.forward.convex.unsolvable.certificates import Certificates
from pyomo_iop.forward.convex.work import Work
from pyomo_iop.forward.solution import INFEASIBLE, UNBOUNDED, UNDEFINED, columns

_FIRST_PROOFS = 8  # cases whose proofs of infeasibility are tried on all the others


class Examiner:
    """``solvable`` promises that there is nothing to find, and ``bounded`` that no ray is."""

    def __init__(
        self, certificates: Certificates, starts: Starts, solvable: bool, bounded: bool
    ) -> None:
        self._certificates, self._starts = certificates, starts
        self._solvable, self._bounded = solvable, bounded

    def examine(self, work: Work, tolerance: float, among: Array | None = None) -> None:
        """Set the status of each case with a larger error, if it is proved to have no solution."""
        waiting = np.flatnonzero(work.is_open(tolerance) & ~work.examined)
        if among is not None:
            waiting = np.intersect1d(waiting, among)
        if self._solvable or not waiting.size:
            return
        work.examined[waiting] = True
        scaled, certificates = work.scaled, self._certificates
        starts = np.zeros(work.x.shape)
        starts[:, waiting] = self._starts.inner(scaled, work.cases.take(waiting))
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
            # Cases tend to be infeasible for the same few reasons.
            for proof in self._decide(work, index, columns(starts, index))[:_FIRST_PROOFS]:
                check_time()
                if waiting.size:
                    cases, x = work.cases.take(waiting), columns(starts, waiting)
                    refuted = certificates.refutes(scaled, cases, x, proof[:, None])
                    work.status[waiting[refuted]], waiting = INFEASIBLE, waiting[~refuted]

    def _decide(self, work: Work, index: Array, starts: Array) -> Array:
        """Mark the infeasible and the unbounded cases. Return the former's proofs, a row each."""
        scaled, cases, certificates = work.scaled, work.cases.take(index), self._certificates
        found = certificates.feasibility(scaled, cases, starts)
        work.status[index[found.infeasible]] = INFEASIBLE
        free = np.isinf(cases.lower - cases.upper).any(axis=0) & found.feasible
        if free.any() and not self._bounded:
            cases, x = cases.take(np.flatnonzero(free)), found.x[:, free]
            rays = certificates.rays(scaled, cases, x)
            falls = certificates.falls_along(scaled, cases, x, rays.direction)
            work.status[index[free][falls]] = UNBOUNDED
        return found.multipliers.T[found.infeasible]

    def try_rays(self, work: Work, index: Array, directions: Array) -> None:
        """Mark the cases that are unbounded along the directions in which a method ran away."""
        some = np.flatnonzero(np.abs(directions).max(axis=0) > 0)
        if some.size and not self._solvable:
            scaled, certificates = work.scaled, self._certificates
            cases = work.cases.take(index[some])
            x = self._starts.inner(scaled, cases)
            found = certificates.feasibility(scaled, cases, x)
            falls = certificates.falls_along(scaled, cases, found.x, columns(directions, some))
            falls &= found.feasible & ~certificates.undefined(cases, x)
            work.status[index[some[falls]]] = UNBOUNDED

    def has_no_ray(self, scaled: Equilibrated, case: Cases, x: Array) -> bool:
        """Whether one case is shown not to fall without end from ``x``."""
        if self._solvable:
            return True
        rays = self._certificates.rays(scaled, case, x)
        falls = self._certificates.falls_along(scaled, case, x, rays.direction)
        return bool(np.isfinite(rays.rate[0]) and not falls[0])
