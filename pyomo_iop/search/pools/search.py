"""Minimise an objective of predictions on the pools, and call the solver only to grow them.

To *learn* is to maximise the pools' likelihood, which has slopes where the objective has none. That
finds a good cell from anywhere. To *harden* is to cross the walls of that cell, into better ones.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import cast

import numpy as np

from pyomo_iop.algebra import Array
from pyomo_iop.objectives.batch import BatchLoss
from pyomo_iop.objectives.choices.costs import costs_of
from pyomo_iop.objectives.choices.weak_prior import WeakPrior
from pyomo_iop.problem.space import ParameterSpace
from pyomo_iop.search import budget
from pyomo_iop.search.pools.growth import Growth
from pyomo_iop.search.pools.likelihood import TEMPERATURES, Noise, PoolLikelihood, cell_count
from pyomo_iop.search.pools.pool import Pool
from pyomo_iop.search.pools.visits import Visit, Visits
from pyomo_iop.search.pools.walls import crossings
from pyomo_iop.search.smooth.descent import descend

#: The gain that a visit must promise, given the rows' losses now and as they are promised.
Margin = Callable[[Array, Array], float]

_PATIENCE, _FAILURES = 2, 6  # rounds in a row with no significant gain: of learning; of hardening
_RETRY_UNITS = 8  # of work, for further rounds of hardening
_STEPS = 8  # of a descent on the pools
_SIGNIFICANT = 2.0  # in log-likelihood; half of it is worth a visit
_OFF_THE_WALLS = 1e-3  # of the way to the middle of Theta


class PoolSearch:
    """Improves ``visits.best``."""

    def __init__(self, visits: Visits, space: ParameterSpace) -> None:
        self._visits, self._space, self._risk = visits, space, visits.risk
        self._growth, self._costs = Growth(visits, space), costs_of(visits.risk.model)
        self._learnt: tuple[Array, Noise] | None = None

    def _fit_patterns(self, theta: Array, lenient: bool) -> tuple[Array, Array]:
        """Fit the unknowns that the likelihood cannot; also flag those that it can."""
        patterns, space, clock = self._visits.patterns, self._space, self._visits.clock
        affine = self._costs.affine_unknowns
        if patterns is None:
            return theta, affine
        theta, sloped = patterns.slide(space, theta, clock, lenient)
        theta = patterns.scan(space.holding(affine | sloped, theta), theta, clock)
        return theta, affine & ~sloped

    def _pool(self, theta: Array, free: Array) -> Pool:
        """Return the pools that hold while only the ``free`` unknowns move."""
        visits = self._visits
        if visits.patterns is not None:
            visits.pool = visits.patterns.pool(theta, free)
        return visits.pool

    def _likeliest(self, theta: Array, free: Array, coldest: float) -> tuple[Array, float]:
        """Return the likeliest theta on the pools, and its gain in log-likelihood."""
        space, clock = self._space.holding(~free, theta), self._visits.clock
        if not len(pool := self._pool(theta, free)):  # no pattern suits any row
            return theta, 0.0
        prior = WeakPrior(space, *self._costs.stakes(self._risk.data.u))
        likelihood = PoolLikelihood(pool, prior, theta)
        if space.at_bound(theta, space.width):
            theta = theta + _OFF_THE_WALLS * (prior.start() - theta)
        misfits, loss = [], cast(BatchLoss, likelihood)
        for _ in range(2):  # the noise and theta take turns
            likelihood.noise = likelihood.likeliest_noise(theta, coldest)
            misfits.append(likelihood.noise.misfit)
            theta = descend(loss, space, theta[None], clock=clock, iterations=_STEPS).theta[0]
        self._learnt = theta, likelihood.likeliest_noise(theta)
        return theta, misfits[0] - self._learnt[1].misfit

    def _gain(self, before: Visit, after: Visit) -> float:
        """Return a fall in the objective in units of log-likelihood."""
        variance = max(before.loss, self._risk.exact) / cell_count(self._risk)
        return (before.value - after.value) / (2 * variance)

    def learn(self) -> None:
        """The temperature may fall by one step in each round, as the pools grow."""
        visits, theta, idle = self._visits, self._visits.best.theta, 0
        visits.clock.stage = "growing the pools"
        if not visits.finished:
            self._growth.observed()
        for coldest in TEMPERATURES[2:]:
            if idle == _PATIENCE or visits.finished:
                return
            if visits.patterns is None:
                self._growth.tilted(theta)
            (theta, free), gain, before = self._fit_patterns(theta, lenient=True), 0.0, visits.best
            if free.any():
                theta, gain = self._likeliest(theta, free, coldest)
            if np.isinf(visits.visit(theta).value):
                theta = visits.best.theta
            idle = 0 if max(gain, self._gain(before, visits.best)) > _SIGNIFICANT else idle + 1

    def _promise(
        self, theta: Array, free: Array, first: Visit, margin: Margin | None
    ) -> Visit | None:
        """Return a theta that the pools say is worth a visit, with its losses there."""
        visits, risk = self._visits, self._risk
        pool, held = self._pool(theta, free), ~free
        if len(pool.firsts) < risk.data.n:  # no pattern suits some row
            return None
        stakes, known = self._costs.stakes(risk.data.u)
        if free.all() and WeakPrior(self._space, stakes, known).scale_is_free(theta):
            # All walls meet at zero.
            held[np.argmax(stakes * np.abs(theta))] = True
        space = self._space.holding(held, theta)
        for thetas in filter(len, crossings(pool, space, theta)):
            promises = map(visits.valued, thetas, pool.row_losses(thetas).T)
            promise = min(promises, key=lambda some: some.value)
            wins = not margin or first.value - promise.value > margin(first.losses, promise.losses)
            if wins and self._gain(visits.best, promise) > _SIGNIFICANT / 2:
                return promise
        return None

    def harden(self, margin: Margin | None = None) -> None:
        """Lower the objective itself, for as long as the pools promise that.

        With a ``margin``, the present best is an incumbent that must be beaten by so much.
        """
        visits, growth = self._visits, self._growth
        linear = not (self._risk.model.discrete or margin)  # an incumbent's rows state choices
        if margin and not visits.finished:
            growth.observed()
        visits.clock.stage, first, failures, tilt = "hardening", visits.best, 0.0, linear
        # Each promise that fails adds cutting planes, and more unknowns need more of those.
        affordable = budget.passes(self._risk.model, len(visits.rows), _RETRY_UNITS)
        most = _FAILURES + budget.within(affordable, 0, 2 * self._space.dimension)
        while not visits.finished and failures < most:
            before = visits.best
            if tilt:  # integer pools have grown already
                growth.tilted(before.theta)
            theta, free = self._fit_patterns(before.theta, lenient=False)
            promise = self._promise(theta, free, first, margin) if free.any() else None
            known = len(visits.pool)
            if promise or not np.array_equal(theta, before.theta):
                visits.visit(*((promise.theta, promise.losses) if promise else (theta, None)))
            stuck = visits.best.value >= before.value and len(visits.pool) == known
            improved = self._gain(before, visits.best) > _SIGNIFICANT
            failures = 0 if improved else failures + (most / _FAILURES if stuck else 1)
            tilt = linear and (improved or stuck)
            if stuck and not (linear and growth.stands_out(before.theta)):
                return

    def in_the_choices(self) -> tuple[Array, Noise] | None:
        """Return the likeliest theta and its noise, if the choosers err more than the meters do."""
        best, cells = self._visits.best, cell_count(self._risk)
        # With patterns, the likelihood does not cover all the unknowns.
        if self._learnt is None or self._visits.patterns or self._visits.finished:
            return None
        noise, variance = self._learnt[1], best.loss * len(best.losses) / cells
        meters_alone = cells / 2 * (1 + np.log(variance))
        significant = noise.misfit + _SIGNIFICANT < meters_alone
        return self._learnt if significant and noise.variance < variance / 2 else None
