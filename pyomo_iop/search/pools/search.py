"""Minimise an objective of predictions on the pools, and call the solver only to grow them.

To *learn* is to maximise the pools' likelihood, which has slopes where the objective has none. That
finds a good cell from anywhere. To *harden* is to take its temperature to zero, which leaves the
objective itself. That finds a better cell nearby.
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

_ROUNDS = 10
_PATIENCE = 2  # rounds with no significant gain
_STEPS = 8  # of a descent on the pools
_SIGNIFICANT = 2.0  # in log-likelihood
_FIRST_SPREAD, _SPREAD = 0.1, 0.03  # in widths: of draws, where no likelihood says how far to look
_OFF_THE_WALLS = 1e-3  # of the way to the middle of Theta
_WORTHWHILE, _FAILURES = 1.0, 6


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

    def _climb(
        self, likelihood: PoolLikelihood, space: ParameterSpace, theta: Array
    ) -> tuple[Array, Array]:
        loss, clock = cast(BatchLoss, likelihood), self._visits.clock
        found = descend(loss, space, theta[None], clock=clock, iterations=_STEPS)
        return found.theta[0], found.hessian[0]

    def _likeliest(self, theta: Array, free: Array, coldest: float) -> tuple[Array, Array, float]:
        """Return the likeliest theta, a factor of its covariance, and the gain in likelihood."""
        space = self._space.holding(~free, theta)
        prior = WeakPrior(space, *self._costs.stakes(self._risk.data.u))
        likelihood = PoolLikelihood(self._pool(theta, free), prior, theta)
        if space.at_bound(theta, space.width):
            theta = theta + _OFF_THE_WALLS * (prior.start() - theta)
        likelihood.noise = before = likelihood.likeliest_noise(theta, coldest)
        theta, _ = self._climb(likelihood, space, theta)
        likelihood.noise = likelihood.likeliest_noise(theta, coldest)
        theta, hessian = self._climb(likelihood, space, theta)
        noise = likelihood.likeliest_noise(theta)
        self._learnt, moves = (theta, noise), space.tangent(theta)
        strengths, vectors = np.linalg.eigh(moves.T @ hessian @ moves)
        factor = moves @ vectors / np.sqrt(np.maximum(strengths, 0) + 1)
        return theta, factor, before.misfit - noise.misfit

    def _gain(self, before: Visit, after: Visit) -> float:
        """Return a fall in the objective in units of log-likelihood."""
        return (before.value - after.value) / before.loss * cell_count(self._risk) / 2

    def learn(self) -> None:
        """The temperature may fall by one step in each round, as the pools grow."""
        visits, growth, widths = self._visits, self._growth, self._space.width
        if visits.finished:
            return
        visits.clock.stage = "growing the pools"
        growth.observed()
        theta, factor, idle = visits.best.theta, np.diag(_FIRST_SPREAD * widths), 0
        for turn, coldest in enumerate(TEMPERATURES[2 : 2 + _ROUNDS]):
            growth.near(theta, factor, pull=turn % 2 == 1)
            if visits.patterns is None and turn % 2 == 0:
                growth.tilted(theta)
            theta, free = self._fit_patterns(theta, lenient=True)
            factor, gain, before = np.diag(_SPREAD * widths * ~free), 0.0, visits.best
            if free.any():
                theta, uncertainty, gain = self._likeliest(theta, free, coldest)
                factor = np.hstack([factor, uncertainty])
            if np.isinf(visits.visit(theta).value):
                theta = visits.best.theta
            idle = 0 if max(gain, self._gain(before, visits.best)) > _SIGNIFICANT else idle + 1
            if idle == _PATIENCE or visits.finished:
                return

    def _promising(
        self, theta: Array, free: Array, needed: Callable[[Visit], float]
    ) -> Visit | None:
        """Return the nearest theta that promises to be below ``needed``."""
        pool, space = self._pool(theta, free), self._space.holding(~free, theta)
        if len(pool.firsts) < self._risk.data.n:  # no pattern suits some row
            return None
        for thetas in crossings(pool, space, theta):
            promises = map(self._visits.valued, thetas, pool.row_losses(thetas).T)
            promise = min(promises, key=lambda some: some.value, default=None)
            if promise and promise.value < needed(promise):
                return promise
        return None

    def harden(self, margin: Margin | None = None) -> None:
        """Lower the objective itself, for as long as the pools promise that.

        With a ``margin``, the present best is an incumbent that must be beaten by so much.
        """
        visits, growth, model = self._visits, self._growth, self._risk.model
        visits.clock.stage, first, idle, tilt = "hardening", visits.best, 0, not model.discrete
        many = len(visits.rows) >= budget.ROWS_AN_UNKNOWN * self._space.dimension

        def needed(promise: Visit) -> float:
            best = visits.best
            significant = best.value - _WORTHWHILE * 2 * best.loss / cell_count(self._risk)
            if margin is None:
                return significant
            return min(significant, first.value - margin(first.losses, promise.losses))

        if margin and not visits.finished:
            growth.observed()
        for _ in range(2 * _ROUNDS):
            before = visits.best
            if visits.finished or idle == _FAILURES:
                return
            if tilt:
                if many and growth.only_noise(before.theta):
                    return
                growth.tilted(before.theta)
            theta, free = self._fit_patterns(before.theta, lenient=False)
            promise = self._promising(theta, free, needed) if free.any() else None
            theta, promised = (promise.theta, promise.losses) if promise else (theta, None)
            if np.array_equal(theta, before.theta):
                return
            known = len(visits.pool)
            visits.visit(theta, promised)
            improved = self._gain(before, visits.best) > _SIGNIFICANT
            idle, tilt = 0 if improved else idle + 1, improved and not model.discrete
            if visits.best is before and len(visits.pool) == known:
                return

    def in_the_choices(self) -> tuple[Array, Noise] | None:
        """Return the likeliest theta and its noise, if the choosers err more than the meters do."""
        best, cells = self._visits.best, cell_count(self._risk)
        if self._learnt is None or self._visits.finished:
            return None
        noise, variance = self._learnt[1], best.loss * len(best.losses) / cells
        meters_alone = cells / 2 * (1 + np.log(variance))
        significant = noise.misfit + _SIGNIFICANT < meters_alone
        return self._learnt if significant and noise.variance < variance / 2 else None
