"""Lower an objective of predictions by crossing the walls of its cell, into better ones."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from pyomo_iop.algebra import Array
from pyomo_iop.objectives.choices.costs import costs_of
from pyomo_iop.objectives.choices.weak_prior import WeakPrior
from pyomo_iop.problem.space import ParameterSpace
from pyomo_iop.search import budget
from pyomo_iop.search.pools.growth import Growth
from pyomo_iop.search.pools.likelihood import SIGNIFICANT
from pyomo_iop.search.pools.visits import Visit, Visits
from pyomo_iop.search.pools.walls import crossings

#: The gain that a visit must promise, given the rows' losses now and as they are promised.
Margin = Callable[[Array, Array], float]

_FAILURES = 6  # rounds in a row with no significant gain
_HOP = 0.02  # of a width: how far a jump is sought beyond the end of a slope
_RETRY_UNITS = 8  # of work, for further rounds


class Hardening:
    """Improves ``visits.best``. With a ``margin``, that is an incumbent to be beaten by so much."""

    def __init__(self, visits: Visits, space: ParameterSpace, margin: Margin | None = None) -> None:
        self._visits, self._space, self._margin, self._first = visits, space, margin, visits.best
        self._costs, self._growth = costs_of(visits.risk.model), Growth(visits, space)
        self._prior = WeakPrior(space, *self._costs.stakes(visits.risk.data.u))

    def wins(self, visit: Visit) -> bool:
        """Whether a visit beats the incumbent, if there is one."""
        first, margin = self._first, self._margin
        return not margin or first.value - visit.value > margin(first.losses, visit.losses)

    def run(self) -> None:
        """Go on for as long as the pools promise a gain."""
        visits, growth, model = self._visits, self._growth, self._visits.risk.model
        linear = not (model.discrete or self._margin)  # an incumbent's rows state choices
        visits.clock.stage, failures, tilt = "hardening", 0.0, linear
        # Each promise that fails adds cutting planes, and more unknowns need more of those.
        affordable = budget.passes(model, len(visits.rows), _RETRY_UNITS)
        most = _FAILURES + budget.within(affordable, 0, 2 * self._space.dimension)
        while not visits.finished and failures < most:
            before = visits.best
            if tilt:  # integer pools have grown already
                growth.tilted(before.theta)
            theta, free = visits.slide(self._space, before.theta)
            if patterns := visits.patterns:
                space = self._space.holding(self._costs.affine_unknowns | ~free, theta)
                theta = patterns.scan(patterns.values, space, theta, visits.clock)
            promise = self._promise(theta, free) if free.any() else None
            known = len(visits.pool)
            if promise or not np.array_equal(theta, before.theta):
                visits.visit(*((promise.theta, promise.losses) if promise else (theta, None)))
            stuck = visits.best.value >= before.value and len(visits.pool) == known
            improved = visits.gain(before, visits.best) > SIGNIFICANT
            failures = 0 if improved else failures + (most / _FAILURES if stuck else 1)
            tilt = linear and (improved or stuck)
            if stuck and not (linear and growth.stands_out(before.theta)):
                return

    def _promise(self, theta: Array, free: Array) -> Visit | None:
        """Return a theta that the pools say is worth a visit, with its losses there."""
        visits, pool, held = self._visits, self._visits.pool_at(theta), ~free
        if not pool.complete:
            return None
        if self._costs.affine_unknowns.all() and free.all() and self._prior.scale_is_free(theta):
            held[np.argmax(self._prior.stakes * np.abs(theta))] = True  # all walls meet at zero
        for thetas in filter(len, crossings(pool, self._space.holding(held, theta), theta)):
            promises = map(visits.valued, thetas, pool.row_losses(thetas).T)
            promise = min(promises, key=lambda some: some.value)
            if self.wins(promise) and visits.gain(visits.best, promise) > SIGNIFICANT / 2:
                return promise
        return None

    def slides_further(self) -> bool:
        """Whether the unknowns that have slopes gain once more.

        Centring may have moved a wall away from them, or a better pattern be a short hop away.
        """
        visits, before = self._visits, self._visits.best
        if visits.finished or (patterns := visits.patterns) is None:
            return False
        theta, free = visits.slide(self._space, before.theta)
        if not patterns.tied:  # with ties, each point of a scan takes two passes of the solver
            sloped = self._space.holding(free, theta)
            theta = patterns.scan(patterns.values, sloped, theta, visits.clock, _HOP)
        if not np.array_equal(theta, before.theta):
            visits.visit(theta)
        return visits.gain(before, visits.best) > SIGNIFICANT
