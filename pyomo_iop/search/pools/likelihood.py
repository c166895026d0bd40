"""The likelihood of the data on the pools, with noise in both the choices and the meters.

A chooser takes solution k of the row's pool with a chance that is proportional to
``exp(-cost_k / (temperature * size))``, and the meters add Gaussian noise of one variance v::

    a row's log-likelihood = log sum_k chance_k exp(-loss_k / (2 v)) - cells log(v) / 2

``size`` is the deviation of the costs within a pool. It grows with theta, so only the ratios of the
costs count, and which of them the user has fixed does not. At a high temperature this is a logit's
likelihood, which has slopes everywhere. As the temperature falls it becomes the objective itself.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from pyomo_iop.algebra import Array
from pyomo_iop.objectives.batch import Evaluation
from pyomo_iop.objectives.choices.weak_prior import WeakPrior
from pyomo_iop.objectives.risk import Risk
from pyomo_iop.search.pools.pool import Pool

#: The temperatures that are tried, hottest first. At the last, choosers make no mistakes.
TEMPERATURES = np.geomspace(1, 1e-6, 13)
#: A gain in log-likelihood that chance hardly explains.
SIGNIFICANT = 2.0
_VARIANCE_STEPS = 3
_NEGLIGIBLE = 1e-9  # a probability


class Noise(NamedTuple):
    """``misfit`` is minus the log-likelihood at that temperature and variance."""

    misfit: float
    temperature: float
    variance: float


def cell_count(risk: Risk) -> float:
    """The observed cells, each with its row's weight over the mean weight."""
    weights = risk.data.weights
    return float(weights @ (~np.isnan(risk.data.y)).sum(axis=1) / weights.mean())


def penalty_weight(risk: Risk, loss: float) -> float:
    """Return the log-likelihood that a unit of penalty is worth, when the mean loss is ``loss``.

    Exact data would make that infinite, so it counts as having one cell off by its spread.
    """
    one_cell = risk.of_errors(1.0) / risk.data.y.size
    return cell_count(risk) / (2 * max(loss, one_cell))


class PoolLikelihood:
    """Minus the log-likelihood, with the weak prior and the penalties; ``descend`` minimises it."""

    rounding, resolution = 1e-2, 0.0  # in units of log-likelihood

    def __init__(
        self, pool: Pool, prior: WeakPrior, theta: Array, noise: Noise | None = None
    ) -> None:
        risk, self._pool, self._prior = pool.risk, pool, prior
        self._weights = risk.data.weights[pool.rows[pool.firsts]] / risk.data.weights.mean()
        self._cells = cell_count(risk)
        self._least_variance = risk.exact / risk.data.y.shape[1]
        # Only differences within a pool matter. A cost is features @ (theta - origin, 1).
        features = np.column_stack([pool.slopes, pool.costs])
        means = np.add.reduceat(features, pool.firsts) / pool.counts[:, None]
        self._features = features - pool.spread(means)
        self._scatter = self._features.T @ self._features / len(pool)
        self._penalty_weight = penalty_weight(risk, pool.loss(theta[None])[0])
        self.kinks = None if risk.kinks is None else self._penalty_weight * risk.kinks
        self.noise = noise or Noise(np.inf, TEMPERATURES[0], self._least_variance)

    def _relative_costs(self, theta: Array) -> tuple[Array, Array, float]:
        """Return the costs over their size, the slopes of the size's logarithm, and the size."""
        point = np.append(theta - self._pool.origin, 1.0)
        costs = self._features @ point
        size = float(np.sqrt(costs @ costs / len(costs))) or 1.0
        return costs / size, self._scatter[:-1] @ point / size**2, size

    def _softmax(self, values: Array) -> tuple[Array, Array]:
        """Return each row's log-sum-exp, and each solution's share of it."""
        pool = self._pool
        top = np.maximum.reduceat(values, pool.firsts)
        odds = np.exp(values - pool.spread(top))
        totals = np.add.reduceat(odds, pool.firsts)
        return top + np.log(totals), odds / pool.spread(totals)

    def _misfit(
        self, costs: Array, temperature: float, variance: float
    ) -> tuple[float, Array, Array]:
        """Also return each solution's chance, before and after the data is seen."""
        everything, before = self._softmax(-costs / temperature)
        agreeing, after = self._softmax(-costs / temperature - self._pool.losses / (2 * variance))
        misfit = self._weights @ (everything - agreeing) + self._cells * np.log(variance) / 2
        return float(misfit), before, after

    def noise_at(self, theta: Array, temperature: float) -> Noise:
        """Return the likeliest variance at one temperature, by a few steps of EM."""
        pool, costs = self._pool, self._relative_costs(theta)[0]
        weighted = pool.spread(self._weights) * pool.losses / self._cells
        least = max(np.minimum.reduceat(weighted, pool.firsts).sum(), self._least_variance)
        # EM from below can stay where only the best-fitting solutions count, so try from above too.
        found = []
        for first in (least, max(weighted[pool.least(costs)].sum(), least)):
            variance = first
            for _ in range(_VARIANCE_STEPS):
                misfit, _, after = self._misfit(costs, temperature, variance)
                found.append(Noise(misfit, temperature, variance))
                variance = max(after @ weighted, self._least_variance)
        return min(found)

    def likeliest_noise(self, theta: Array, coldest: float = 0.0) -> Noise:
        return min(self.noise_at(theta, t) for t in TEMPERATURES[coldest <= TEMPERATURES])

    def _slopes(self, theta: Array) -> tuple[float, Array, Array]:
        pool, (_, temperature, variance) = self._pool, self.noise
        costs, growth, size = self._relative_costs(theta)
        misfit, before, after = self._misfit(costs, temperature, variance)
        rates = (self._features[:, :-1] / size - np.outer(costs, growth)) / temperature
        rates -= pool.spread(rates[pool.least(-before)])  # so that large terms need not cancel
        weights = pool.spread(self._weights)
        # The Hessian of a log-sum-exp is the covariance of its terms' slopes.
        some = np.flatnonzero(np.abs(before - after) > _NEGLIGIBLE)
        hessian = rates[some].T @ (rates[some] * (weights * (before - after))[some, None])
        for chances, sign in ((before, -1), (after, 1)):
            means = np.add.reduceat(rates * chances[:, None], pool.firsts)
            hessian += sign * means.T @ (means * self._weights[:, None])
        return misfit, (weights * (after - before)) @ rates, hessian

    def __call__(
        self,
        thetas: Array,
        tasks: Array | None = None,
        slopes: bool = True,
        warm: Sequence[Any] | None = None,
    ) -> Evaluation:
        (theta,), risk = thetas, self._pool.risk
        value, gradient, hessian = self._slopes(theta)
        pull, stiffness = self._prior.slopes(theta)
        # A mixture is not convex, so the model takes the size of each curvature.
        unit = (np.abs(np.diag(hessian)) + np.diag(stiffness)) ** -0.5
        strengths, vectors = np.linalg.eigh(hessian * np.outer(unit, unit))
        hessian = (vectors * np.abs(strengths)) @ vectors.T / np.outer(unit, unit) + stiffness
        penalty, weight = risk.objective.penalty(thetas, risk.totals[0]), self._penalty_weight
        return Evaluation(
            value + self._prior.value(theta) + weight * penalty.value,
            np.zeros(1, dtype=np.int8),
            gradient + pull + weight * penalty.gradient,
            (hessian + weight * np.diag(penalty.curvature[0]))[None],
            [None],
        )
