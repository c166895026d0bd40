"""Every call of the solver in a search on pools. What it finds joins them."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from pyomo_iop._clock import Clock
from pyomo_iop.algebra import Array
from pyomo_iop.forward.integer.route import integer_route
from pyomo_iop.forward.route import parameter_columns
from pyomo_iop.forward.solution import SOLVED, Solution
from pyomo_iop.objectives.choices.costs import costs_of
from pyomo_iop.objectives.risk import Risk
from pyomo_iop.problem.space import ParameterSpace
from pyomo_iop.search import budget
from pyomo_iop.search.pools.likelihood import cell_count
from pyomo_iop.search.pools.patterns import Patterns
from pyomo_iop.search.pools.pool import Pool

_SAME_VALUE = 1e-9  # relatively: the values within one cell
_PASSES = 0.5, 4  # over the rows, in one step of growth: if solves are expensive, and if cheap
_ASIDE = 0.01  # of the way to a random point of Theta
_PARTS = 5  # one of which goes first in a visit


class Visit(NamedTuple):
    """A theta that the solver has checked: each row's loss, their mean, and the objective."""

    theta: Array
    losses: Array
    loss: float
    value: float


class Visits:
    """``keep`` is told of each better theta. Rows of weight zero are left out.

    Attributes
    ----------
    pool, patterns
        There are patterns if the solutions move with theta. They then renew the pool.
    batch : int
        The number of solves in one step of growth.
    """

    def __init__(
        self,
        risk: Risk,
        starts: Array,
        clock: Clock,
        rng: np.random.Generator,
        keep: Callable[[Array], None] = lambda _: None,
    ) -> None:
        if not risk.data.weights.all():
            tally, risk = (
                risk.tally,
                Risk(risk.model, risk.data.take(risk.tasks[0]), risk.objective),
            )
            risk.tally = tally
        model, n = risk.model, risk.data.n
        self.risk, self.clock, self.rng, self._keep = risk, clock, rng, keep
        self.rows, self.pool = np.arange(n), Pool(risk, starts[0])
        affine = costs_of(model).affine_unknowns.all()
        moving = model.discrete and (integer_route(model).has_slopes or not affine)
        self.patterns = Patterns(risk) if moving else None
        # To find an integer program's ties takes two more solves. Its pools show them instead.
        self._ties_from_pools = model.discrete and not moving
        self._tied = False
        self.batch = budget.within(budget.solves(model), *np.multiply(_PASSES, n)) + 1
        self.best = Visit(starts[0], np.full(n, np.inf), np.inf, np.inf)
        for theta in starts:
            self.visit(theta)

    def add(self, rows: Array, thetas: Array, x: Array) -> None:
        """New solutions may tie at the best theta, and so change its losses."""
        if self.patterns is None:
            self.pool.add(rows, x)
        else:
            self.patterns.add(rows, thetas, x)
        if self._ties_from_pools and np.isfinite(self.best.value):
            theta = self.best.theta
            self.best = self.valued(theta, self.pool.row_losses(theta[None])[:, 0])

    def pool_at(self, theta: Array) -> Pool:
        """Return the pools, which patterns renew so that they hold near ``theta``."""
        if self.patterns is not None:
            self.pool = self.patterns.pool(theta)
        return self.pool

    def slide(
        self, space: ParameterSpace, theta: Array, *, lenient: bool = False
    ) -> tuple[Array, Array]:
        """Fit the unknowns with which what is observed moves between jumps; flag the others."""
        if self.patterns is None:
            return theta, np.ones(len(theta), dtype=bool)
        theta, sloped = self.patterns.slide(space, theta, self.clock, lenient)
        return theta, ~sloped

    def _solved(self, rows: Array, parameters: Array) -> Solution:
        risk = self.risk
        found = risk.route.solve(parameters)
        if self._tied:
            return integer_route(risk.model).leaning(risk.data.y[rows].T, found, parameters)
        return found

    def solve(self, rows: Array, thetas: Array) -> None:
        """Solve each of some rows at a theta of its own."""
        found = self._solved(rows, self.pool.parameters(rows, thetas))
        self.add(rows, thetas, np.where(found.status == SOLVED, found.x, np.nan))

    def look_for_ties(self) -> None:
        """To heed an integer program's lasting ties doubles the solves, so try a few rows first."""
        if self._tied or self.finished:
            return
        model, theta, rows = self.risk.model, self.best.theta, budget.a_few(self.rows)
        # A start often makes ties of its own, which would hide those that last.
        aside = theta + _ASIDE * (model.space.sample(1, self.rng)[0] - theta)
        route, parameters = integer_route(model), parameter_columns(self.risk.data.u[rows], aside)
        found = route.solve(parameters)
        if (route.leaning(self.risk.data.y[rows].T, found, parameters).x != found.x).any():
            self._tied, self.best = True, self.best._replace(value=np.inf)
            if self.patterns:
                self.patterns.tied = True
            self.visit(theta)

    def _losses(self, theta: Array, rows: Array) -> tuple[Array, int]:
        """Return some rows' losses, and the status of any that has no solution."""
        risk, pool, thetas = self.risk, self.pool, np.tile(theta, (len(rows), 1))
        parameters = pool.parameters(rows, thetas)
        found = self._solved(rows, parameters)
        if not risk.model.discrete:
            found = risk.fitted(found, parameters, rows)
        unsolved = found.status != SOLVED
        self.add(rows, thetas, np.where(unsolved, np.nan, found.x))
        if unsolved.any():
            return np.full(len(rows), np.inf), found.status[unsolved][0]
        if self._ties_from_pools:
            return pool.row_losses(theta[None])[rows, 0], SOLVED
        return pool.losses_of(rows, found.x, parameters), SOLVED

    def valued(self, theta: Array, losses: Array) -> Visit:
        risk = self.risk
        loss = float(risk.data.weights @ losses / risk.totals[0])
        penalty = float(risk.objective.penalty(theta[None], risk.totals[0]).value[0])
        return Visit(theta, losses, loss, loss + penalty)

    def visit(self, theta: Array, promised: Array | None = None) -> Visit:
        """Solve every row at one theta.

        If solves are expensive and the rows' losses are ``promised``, a few rows go first. The
        rest are spared if those already show that the best will not be matched.
        """
        losses, parts = np.zeros(len(self.rows)), [self.rows]
        if promised is not None and self.batch < len(self.rows):
            losses, rows = promised.copy(), self.rng.permutation(self.rows)
            parts = np.split(rows, [len(rows) // _PARTS + 1])
        for rows in parts:
            losses[rows], status = self._losses(theta, rows)
            visit = self.valued(theta, losses)
            better = visit.value < self.best.value * (1 - _SAME_VALUE)
            if not better and visit.loss > self.level:
                break
        if better:
            self.accept(visit)
        self.risk.tally[status] += 1
        return visit

    def gain(self, before: Visit, after: Visit) -> float:
        """Return a fall in the objective in units of log-likelihood."""
        variance = max(before.loss, self.risk.exact) / cell_count(self.risk)
        return (before.value - after.value) / (2 * variance)

    def accept(self, visit: Visit) -> None:
        self.best = visit
        self._keep(visit.theta)

    @property
    def level(self) -> float:
        """The mean loss up to which a theta is in the best one's cell."""
        return self.best.loss * (1 + _SAME_VALUE) + self.risk.exact

    @property
    def finished(self) -> bool:
        """Whether the best theta fits exactly, or time is up."""
        return self.best.loss <= self.risk.exact or self.clock.expired()
