"""The Fenchel-Young loss of a chooser who sees the costs with noise (Berthet et al., 2020)::

    E max_x [ cost(y) - cost(x) + noise'(y - x) ] / temperature

It is convex in theta while the noise's law is held. Its gradient is the difference between the
cost's slopes at the observed choice y and at a simulated one, so one solve a row estimates it.

Every cost is seen with noise, whether it is known or not, so it does not matter which one the user
has fixed. The noise is Gaussian or, for a cost that must keep its sign, lognormal.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from pyomo_iop.algebra import Array
from pyomo_iop.data import Observations
from pyomo_iop.forward.route import parameter_columns
from pyomo_iop.forward.solution import SOLVED
from pyomo_iop.objectives.choices.chosen import Chosen
from pyomo_iop.objectives.choices.costs import Terms, costs_of, shared
from pyomo_iop.problem.model import Model

_LEAST_LEVEL = 1e-3
_PROBIT = 1.7  # a probit's slope, as that of a logit: it puts the loss into units of log-likelihood
_MOST_SEPARATE = 4.0  # the most by which a choice's separate parts may add to its curvature
_SAME_CHOICE = 1e-6  # of a stake: two solutions that are this near are one
_LEAST_STAKE = 0.3  # of the median: a row with little at stake is not that much more exact
_TINY = np.finfo(float).tiny


class Noise(NamedTuple):
    """A cost of size c at ``theta`` has the deviation ``level * c**power * mean**(1 - power)``.

    So a power of 0 is additive noise, and one of 1 is proportional.
    """

    level: float
    power: float
    theta: Array


class Draws(NamedTuple):
    """The mean loss of some simulated choices, and the share of them that had no solution.

    ``gradient`` has the slopes in theta, and then that in ``-log level``. The Hessian of all these
    is ``factor @ factor.T``. The data asks for about ``power_step`` more of the noise's power.
    """

    value: float
    gradient: Array
    factor: Array
    power_step: float
    failed: float


class _Sizes(NamedTuple):
    """For each variable of some rows: its cost, whether that keeps its sign, and its noise.

    What the rows share has a single column.
    """

    costs: Array
    keeps_sign: Array
    deviations: Array  # at level one
    amounts: Array
    log_stakes: Array

    def tilt(self, level: float, normal: Array) -> Array:
        """Turn standard normal draws into the noise of the costs."""
        deviations = level * self.deviations
        if not self.keeps_sign.any():
            return deviations * normal
        # A cost of zero gets no noise, nor does an endless one, such as a root's slope at zero.
        felt = np.isfinite(self.costs) & (self.costs != 0)
        costs = np.where(felt, self.costs, 1.0)
        spread = np.sqrt(np.log1p((deviations / costs) ** 2)) * felt
        lognormal = costs * np.expm1(spread * normal - spread**2 / 2)
        if self.keeps_sign.all():
            return lognormal
        return np.where(self.keeps_sign, lognormal, deviations * normal)


class _Piece(NamedTuple):
    """Some draws. The middle three compare each with another choice, as a rule the observed one."""

    weights: Array
    losses: Array
    slopes: Array  # their weighted sum, as a column
    changes: Array  # of the slopes
    gains: Array  # that the noise gives the draw
    lengths: Array  # the deviation of those at level one, in stakes
    moments: Array  # see ``_moments``


class Perturbed:
    """Simulates choosers, and compares them with the observed ones."""

    def __init__(self, model: Model, data: Observations, chosen: Chosen) -> None:
        self._model, self._data, self._chosen, self._costs = model, data, chosen, costs_of(model)
        self._noisy, self._hidden = bool(chosen.noisy.any()), bool(chosen.hides_costs.any())
        #: Noise in the decisions is smoothed over as a kernel would, less so with more rows.
        self.least_level = len(chosen.usable) ** (-1 / 3) / 2 if self._noisy else _LEAST_LEVEL
        self._last_draws = chosen.ledger(np.float32(np.nan))
        self._amounts, self._signed = chosen.ledger(0.0), chosen.ledger(False)
        for rows in chosen.pieces(chosen.usable):
            parameters = parameter_columns(chosen.inputs(rows), model.space.centre)
            self._amounts[rows] = self._costs.amounts(parameters)
            self._signed[rows] = self._costs.signed(chosen.points[rows], parameters)

    def _sizes(self, rows: Array, terms: Terms, noise: Noise) -> tuple[_Sizes, Array]:
        """Also return each row's stake: the mean deviation of what a typical amount costs."""
        costs, sizes = terms.at(noise.theta)
        amounts, keeps_sign = shared(self._amounts[rows]), shared(self._signed[rows])
        stakes = np.nan_to_num(sizes * amounts, posinf=0.0)
        counts = stakes > 0
        mean = stakes.sum() / max(counts.sum(), 1) or 1.0
        log_stakes = np.log(np.where(counts, stakes / mean, 1.0))
        deviations = counts * mean * np.exp(noise.power * log_stakes)
        by_row = deviations.sum(axis=0) / np.maximum(counts.sum(axis=0), 1)
        by_row = np.hypot(by_row, _LEAST_STAKE * (np.median(by_row) or mean))
        amounts = np.where(counts, amounts, np.inf)
        return _Sizes(costs, keeps_sign, deviations / amounts, amounts, log_stakes), by_row

    def _moments(self, rows: Array, sizes: _Sizes, x: Array, y: Array) -> Array:
        """Sum where ``y`` and ``x`` depart from each row's last draw, by powers of the log stakes.

        If the observed choosers depart in the larger costs more than the simulated ones do, their
        noise grows faster with the cost. The sums are of the difference, and of the mean.
        """
        last = self._last_draws[rows]
        self._last_draws[rows] = x
        departs = ((y != last) | (x != last)) & ~np.isnan(last[0])
        where = np.divmod(np.flatnonzero(departs), len(rows))
        amounts, logs = (
            np.broadcast_to(a, x.shape)[where] for a in (sizes.amounts, sizes.log_stakes)
        )
        observed, drawn = (np.abs(z[where] - last[where]) / amounts for z in (y, x))
        more, both = observed - drawn, (observed + drawn) / 2
        terms = more, more * logs, both, both * logs, both * logs**2
        return np.array([np.bincount(where[1], term, len(rows)) for term in terms])

    def _pieces(
        self, rows: Array, theta: Array, noise: Noise, rng: np.random.Generator, mirrored: bool
    ) -> Iterator[_Piece]:
        chosen, route, u = self._chosen, self._costs.route, self._chosen.inputs(rows)
        y, parameters = chosen.points[rows], parameter_columns(u, theta)
        terms = self._costs.terms(y, parameters)
        sizes, stakes = self._sizes(rows, terms, noise)
        temperature, normal = noise.level * stakes, rng.normal(size=y.shape)
        if self._hidden or self._noisy:
            # Its own stream, so that a row with an empty cell changes no other row's draws.
            other_normal = rng.spawn(1)[0].normal(size=y.shape)

        def compared(x: Array, point: Array, tilt: Array) -> tuple[Array, Array, Array]:
            """Return the change in the slopes, the noise's gain, and its deviation at level one."""
            move = point - x
            gains, spreads = np.einsum("ic,ic->c", tilt, move), sizes.deviations * move
            lengths = np.sqrt(np.einsum("ic,ic->c", spreads, spreads)) / stakes
            change = self._costs.change(x, point, u, theta, terms)
            return change / temperature, gains / temperature, lengths

        for sign in (1, -1) if mirrored else (1,):
            tilt = sizes.tilt(noise.level, sign * normal)
            found = route.oracle.solve(parameters, tilt, valued=False)
            if self._hidden or self._noisy:
                other_tilt = sizes.tilt(noise.level, sign * other_normal)
            if self._hidden:
                chosen.renew(rows, parameters, other_tilt)
                y = chosen.points[rows]
            solved = found.status == SOLVED
            x = found.x if solved.all() else np.where(solved, found.x, y)
            slopes, gains, _ = other = compared(x, y, tilt)
            if self._noisy:  # then y is no choice, and a second draw shows where choices change
                second = route.oracle.solve(parameters, other_tilt, valued=False)
                other = compared(x, np.where(solved & (second.status == SOLVED), second.x, x), tilt)
            # A mirrored draw is not independent of the last one.
            compares = sign > 0 and not self._noisy
            moments = self._moments(rows, sizes, x, y) if compares else np.zeros((5, len(rows)))
            weights = self._data.weights[rows] * solved
            yield _Piece(weights, slopes[-1] + gains, (slopes @ weights)[:, None], *other, moments)

    def __call__(
        self, theta: Array, noise: Noise, rows: Array, rng: np.random.Generator, mirrored: bool
    ) -> Draws:
        """Simulate a choice for each of ``rows``; if ``mirrored``, two, with opposite noise."""
        parts = self._chosen.pieces(rows)
        pieces = [one for some in parts for one in self._pieces(some, theta, noise, rng, mirrored)]
        weights, losses, slopes, changes, gains, lengths, moments = map(
            np.hstack, zip(*pieces, strict=True)
        )
        failed = 1 - weights.mean() / self._data.weights[rows].mean()
        moved = np.flatnonzero((lengths > _SAME_CHOICE) & (weights > 0))
        if not moved.size:
            return Draws(0.0, np.zeros(len(slopes)), changes[:, :0], 0.0, failed)
        # Two choices change places at a rate that falls with the noise on their difference. If
        # that is made of separate parts the rate is higher, by as much as Stein's lemma shows.
        separate = float(np.clip((gains @ weights) / (lengths @ weights), 1.0, _MOST_SEPARATE))
        nats = _PROBIT * separate * weights[moved].sum() / (lengths @ weights) / weights.sum()
        factor = changes[:, moved] * np.sqrt(nats * separate * weights[moved] / lengths[moved])
        step = _power_step(*(moments @ weights / weights.mean()))
        return Draws(nats * losses @ weights, nats * slopes.sum(axis=1), factor, step, failed)


def _power_step(more: float, more_logs: float, count: float, logs: float, squares: float) -> float:
    """The scoring step of a Poisson regression of the departures on the log stakes.

    One more unit of information keeps it short where the stakes hardly differ.
    """
    centre = logs / (count + _TINY)
    return (more_logs - centre * more) / (squares - centre * logs + 1)
