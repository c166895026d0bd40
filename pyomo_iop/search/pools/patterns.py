"""Pools for an integer program whose solutions also move with theta, or stop being feasible.

A row keeps only the *patterns* of its integers. At any theta it takes the cheapest of them, each
with the best continuous decisions, which is one batch of convex solves.
"""

from __future__ import annotations

import numpy as np

from pyomo_iop.algebra import Array
from pyomo_iop.forward.compiled import SOLVED, Solution, columns
from pyomo_iop.forward.integer.route import integer_route
from pyomo_iop.objectives.batch import Terms
from pyomo_iop.objectives.risk import Risk
from pyomo_iop.search.pools.pool import Pool


class Patterns(Risk):
    """The objective with the patterns in the solver's place. Every row must count."""

    def __init__(self, risk: Risk, tasks: list[Array]) -> None:
        super().__init__(risk.model, risk.data, risk.objective, tasks=tasks)
        self._integers = integer_route(risk.model)
        #: For each row, by pattern: the last point that had it, and the theta that gave that.
        self._seen: list[dict[bytes, tuple[Array, Array]]] = [{} for _ in range(risk.data.n)]

    def add(self, rows: Array, thetas: Array, x: Array) -> None:
        for row, theta, point in zip(rows.tolist(), thetas, x.T, strict=True):
            if np.isfinite(point).all():
                self._seen[row][point[self.model.whole].tobytes()] = point, theta

    def _listed(self, rows: Array) -> tuple[Array, Array, Array]:
        """Return the points of some rows, their thetas, and each one's position among the rows."""
        each = [list(self._seen[row].values()) for row in rows.tolist()]
        x, thetas = map(np.array, zip(*(pair for some in each for pair in some), strict=True))
        return x.T, thetas, np.arange(len(rows)).repeat([len(some) for some in each])

    def _cheapest(self, parameters: Array, rows: Array) -> Solution:
        """A case that no pattern suits goes to the solver."""
        x, _, cases = self._listed(rows)
        at = columns(parameters, cases)
        x = self._integers.completed(x, at)
        values = np.where(np.isnan(x).any(axis=0), np.inf, self._integers.problem.value(x, at))
        best = np.lexsort((values, cases))[np.searchsorted(cases, np.arange(len(rows)))]
        status = np.full(len(rows), SOLVED, dtype=np.int8)
        found = Solution(columns(x, best), np.zeros((0, len(rows))), values[best], status)
        if (lost := np.flatnonzero(~np.isfinite(found.value))).size:
            solved = self.route.solve(columns(parameters, lost))
            self.add(rows[lost], parameters[-self.model.space.size :, lost].T, solved.x)
            found = found.replaced(lost, solved)
        return found

    def terms(
        self, parameters: Array, rows: Array, groups: Array, warm: Solution | None, slopes: bool
    ) -> Terms:
        route = self.route
        # Where the solver is a short list itself, or the rest is not convex, nothing is gained.
        own = route.effort < 100 or not (self.model.whole.all() or self._integers.remainder)
        found = route.solve(parameters) if own else self._cheapest(parameters, rows)
        residual = self.residual(route.observe(found, parameters), rows)
        motion = self.scaled(route.sensitivity(found, parameters), rows) if slopes else None
        return self.loss_terms(residual, motion, found.status, found)

    def pool(self, theta: Array, free: Array) -> Pool:
        """Return the pools that hold while only the ``free`` unknowns move from ``theta``."""
        pool, rows = Pool(self, theta), np.arange(self.data.n)
        x, thetas, cases = self._listed(rows)
        thetas = np.where(free, thetas, theta)
        pool.add(cases, thetas, self._integers.completed(x, pool.parameters(cases, thetas)))
        return pool
