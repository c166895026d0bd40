"""Pools for an integer program whose solutions also move with theta, or stop being feasible.

A row keeps only the *patterns* of its integers. At any theta it takes the cheapest of them, each
with the best continuous decisions, which is one batch of convex solves.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from pyomo_iop._clock import Clock
from pyomo_iop.algebra import Array
from pyomo_iop.forward.integer.route import integer_route
from pyomo_iop.forward.solution import SOLVED, Solution, columns
from pyomo_iop.objectives.batch import Terms
from pyomo_iop.objectives.choices.costs import costs_of
from pyomo_iop.objectives.risk import Risk
from pyomo_iop.problem.space import ParameterSpace
from pyomo_iop.search import budget
from pyomo_iop.search.lines import free_moves, line_search
from pyomo_iop.search.pools.pool import Pool
from pyomo_iop.search.smooth.descent import descend

_SLIDE_TOLERANCE, _SLIDE_STEPS = 1e-3, 8
_SCAN_POINTS, _SCAN_LEVELS = 8, (2, 8)  # the second if solves are expensive, and if they are cheap


class Patterns(Risk):
    """The objective with the patterns in the solver's place. Every row must count."""

    def __init__(self, risk: Risk) -> None:
        super().__init__(risk.model, risk.data, risk.objective)
        self._integers = integers = integer_route(risk.model)
        #: For each row, by pattern: the last point that had it, and the theta that gave that.
        self._seen: list[dict[bytes, tuple[Array, Array]]] = [{} for _ in range(risk.data.n)]
        #: Whether a row takes the pattern that fits it best, in place of the cheapest.
        self._lenient = False
        #: Whether rows have lasting ties. Only the solver can find the nearest optimal point.
        self.tied = False
        # Nothing is saved if the solver is quick itself, or if the rest is not convex.
        quick = budget.passes(self.model, risk.data.n) > _SCAN_POINTS
        self._saves = not quick and bool(self.model.whole.all() or integers.remainder)

    def add(self, rows: Array, thetas: Array, x: Array) -> None:
        for row, theta, point in zip(rows.tolist(), thetas, x.T, strict=True):
            if np.isfinite(point).all():
                self._seen[row][point[self.model.whole].tobytes()] = point, theta

    def _listed(self, rows: Array) -> tuple[Array, Array, Array]:
        """Return the points of some rows, their thetas, and each one's position among the rows."""
        each = [list(self._seen[row].values()) for row in rows.tolist()]
        x, thetas = map(np.array, zip(*(pair for some in each for pair in some), strict=True))
        return x.T, thetas, np.arange(len(rows)).repeat([len(some) for some in each])

    def _taken(self, parameters: Array, rows: Array) -> Solution:
        """A case that no pattern suits goes to the solver."""
        (x, _, cases), integers = self._listed(rows), self._integers
        at = columns(parameters, cases)
        x = integers.completed(x, at)
        values = integers.problem.value(x, at)
        ranks = self.row_losses(integers.cells_at(x, at), rows[cases]) if self._lenient else values
        ranks = np.where(np.isnan(x).any(axis=0), np.inf, ranks)
        best = np.lexsort((ranks, cases))[np.searchsorted(cases, np.arange(len(rows)))]
        status = np.full(len(rows), SOLVED, dtype=np.int8)
        found = Solution(columns(x, best), np.zeros((0, len(rows))), values[best], status)
        if (lost := np.flatnonzero(~np.isfinite(ranks[best]))).size:
            solved = self.route.solve(columns(parameters, lost))
            self.add(rows[lost], parameters[-self.model.space.size :, lost].T, solved.x)
            found = found.replaced(lost, solved)
        return found

    def terms(
        self, parameters: Array, rows: Array, groups: Array, warm: Solution | None, slopes: bool
    ) -> Terms:
        route, listed = self.route, self._lenient or (self._saves and not self.tied)
        found = self._taken(parameters, rows) if listed else route.solve(parameters)
        if self.tied and not listed:
            found = self._integers.leaning(self.data.y[rows].T, found, parameters)
        residual = self.residual(route.observe(found, parameters), rows)
        motion = self.scaled(route.sensitivity(found, parameters), rows) if slopes else None
        return self.loss_terms(residual, motion, found.status, found)

    def pool(self, theta: Array, drift: bool = True) -> Pool:
        """Return the pools at ``theta``. With their ``drift``, they hold to first order near it."""
        pool, integers = Pool(self, theta), self._integers
        x, thetas, rows = self._listed(np.arange(self.data.n))
        # The costs that a pattern came from give it other continuous decisions, which may fit best.
        own = costs_of(self.model).affine_unknowns & integers.shows_continuous
        at = pool.parameters(rows, np.where(own, thetas, theta))
        x = integers.completed(x, at)
        some = np.flatnonzero(~np.isnan(x).any(axis=0))
        x, at = columns(x, some), columns(at, some)
        pool.add(rows[some], x, integers.drift(x, at) if drift else 0.0)
        return pool

    def slide(
        self, space: ParameterSpace, theta: Array, clock: Clock, lenient: bool
    ) -> tuple[Array, Array]:
        """Follow the slopes between the jumps; also flag the unknowns that have any.

        If ``lenient``, each row takes its best-fitting pattern, so wrong costs cannot mislead it.
        """
        if not self._integers.has_slopes:
            return theta, np.zeros(space.size, dtype=bool)
        self._lenient = lenient
        found = descend(
            self,
            space,
            theta[None],
            clock=clock,
            tolerance=_SLIDE_TOLERANCE,
            iterations=_SLIDE_STEPS,
        )
        self._lenient = False
        return found.theta[0], self.sloped(found.hessian[0], space.width)

    def scan(
        self,
        loss: Callable[[Array], Array],
        space: ParameterSpace,
        theta: Array,
        clock: Clock,
        reach: float = np.inf,
    ) -> Array:
        """Minimise a ``loss`` of thetas along each axis in turn, up to ``reach`` widths away."""
        affordable = budget.passes(self.model, self.data.n) / _SCAN_POINTS
        for move in free_moves(space, theta):
            (theta,), _ = line_search(
                lambda thetas, _: loss(thetas),
                space,
                theta[None],
                move[None],
                np.zeros(1, dtype=int),
                clock,
                count=_SCAN_POINTS,
                levels=budget.within(affordable, *_SCAN_LEVELS),
                reach=reach,
                zoom=True,
            )
        return theta
