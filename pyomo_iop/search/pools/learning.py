"""Maximise the pools' likelihood, which has slopes where an objective of predictions has none.

That finds a good cell of Theta from anywhere. The solver is called only to grow the pools.
"""

from __future__ import annotations

from functools import cached_property
from typing import cast

import numpy as np

from pyomo_iop.algebra import Array
from pyomo_iop.objectives.batch import BatchLoss
from pyomo_iop.objectives.choices.costs import costs_of
from pyomo_iop.objectives.choices.weak_prior import WeakPrior
from pyomo_iop.problem.space import ParameterSpace
from pyomo_iop.search.pools.growth import Growth
from pyomo_iop.search.pools.likelihood import (
    SIGNIFICANT,
    TEMPERATURES,
    Noise,
    PoolLikelihood,
    cell_count,
)
from pyomo_iop.search.pools.patterns import Patterns
from pyomo_iop.search.pools.visits import Visits
from pyomo_iop.search.smooth.descent import descend

_PATIENCE = 2  # rounds in a row with no significant gain
_STEPS = 8  # of a descent on the pools
_TRUST = 1 / 3  # of a width: how far costs may be extrapolated at temperature one
_OFF_THE_WALLS = 1e-3  # of the way to the middle of Theta


class Learning:
    """Improves ``visits.best``."""

    def __init__(self, visits: Visits, space: ParameterSpace) -> None:
        self._visits, self._space, self._risk = visits, space, visits.risk
        self._costs = costs_of(visits.risk.model)
        self._learnt: tuple[Array, Noise] | None = None

    @cached_property
    def _stakes(self) -> tuple[Array, float]:
        return self._costs.stakes(self._risk.data.u)

    def run(self) -> None:
        """The temperature may fall by one step in each round, as the pools grow."""
        visits, theta, idle = self._visits, self._visits.best.theta, 0
        visits.clock.stage, growth = "growing the pools", Growth(visits, self._space)
        growth.observed()
        for coldest in TEMPERATURES[2:]:
            if idle == _PATIENCE or visits.finished:
                return
            if visits.patterns is None:
                growth.tilted(theta)
            else:
                growth.drawn(theta)
            theta, free = visits.slide(self._space, theta, lenient=True)
            gain, before = 0.0, visits.best
            if free.any():
                theta, gain = self._likeliest(theta, free, coldest)
            if np.isinf(visits.visit(theta).value):
                theta = visits.best.theta
            idle = 0 if max(gain, visits.gain(before, visits.best)) > SIGNIFICANT else idle + 1

    def _likeliest(self, theta: Array, free: Array, coldest: float) -> tuple[Array, float]:
        """Return the likeliest theta on the pools, and its gain in log-likelihood.

        The noise and theta take turns. Where costs are not affine in an unknown, each turn takes
        new slopes and trusts them only so far. Slopes say nothing of which patterns are feasible,
        so a scan comes before the last turn.
        """
        visits, space = self._visits, self._space.holding(~free, theta)
        prior, curved = WeakPrior(space, *self._stakes), free & ~self._costs.affine_unknowns
        if space.at_bound(theta, space.width):
            theta = theta + _OFF_THE_WALLS * (prior.start() - theta)
        if not len(pool := visits.pool_at(theta)):  # no pattern suits any row
            return theta, 0.0
        likelihood, misfits = PoolLikelihood(pool, prior, theta), []
        for turn in range(3 if curved.any() else 2):
            likelihood.noise = likelihood.likeliest_noise(theta, coldest)
            misfits.append(likelihood.noise.misfit)
            loss = cast(BatchLoss, likelihood)
            found = descend(loss, space, theta[None], clock=visits.clock, iterations=_STEPS)
            move = found.theta[0] - theta
            longest = (np.abs(move) * curved / space.width).max()
            theta = theta + move / max(1, longest / (_TRUST * np.cbrt(coldest)))
            if curved.any():
                if turn == 1 and self._risk.model.unknown_rows.any():
                    noise = likelihood.likeliest_noise(theta, coldest)
                    theta = self._scan(space.holding(~curved, theta), prior, theta, noise)
                if not len(pool := visits.pool_at(theta)):
                    return theta, 0.0
                likelihood = PoolLikelihood(pool, prior, theta)
        self._learnt = theta, likelihood.likeliest_noise(theta)
        return theta, misfits[0] - self._learnt[1].misfit

    def _scan(self, space: ParameterSpace, prior: WeakPrior, theta: Array, noise: Noise) -> Array:
        """Scan the likelihood, which jumps wherever a pattern becomes feasible.

        The meters count as erring as the best theta does, lest a few rows set a capacity.
        """
        patterns, risk = cast(Patterns, self._visits.patterns), self._risk
        erring = self._visits.best.loss * risk.data.n / cell_count(risk)
        noise = noise._replace(variance=max(noise.variance, erring))

        def misfit(trial: Array) -> float:
            if not (pool := patterns.pool(trial, drift=False)).complete:
                return np.inf
            return PoolLikelihood(pool, prior, trial, noise)(trial[None]).value[0]

        def misfits(trials: Array) -> Array:
            return np.array([misfit(trial) for trial in trials])

        return patterns.scan(misfits, space, theta, self._visits.clock)

    def in_the_choices(self) -> tuple[Array, Noise] | None:
        """Return the likeliest theta and its noise, if the choosers err more than the meters do."""
        best, cells = self._visits.best, cell_count(self._risk)
        # With patterns, the likelihood holds only near one theta.
        if self._learnt is None or self._visits.patterns or self._visits.finished:
            return None
        noise, variance = self._learnt[1], best.loss * len(best.losses) / cells
        meters_alone = cells / 2 * (1 + np.log(variance))
        significant = noise.misfit + SIGNIFICANT < meters_alone
        return self._learnt if significant and noise.variance < variance / 2 else None
