"""Minimise the perturbed loss by Newton's method on simulated choices, and average the steps.

The Hessian sets the step, so there is no rate to tune. The level of the noise is fitted along with
theta: it is the one at which simulated choosers lose as much as the observed ones would have lost
had they been left out of the fit.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from functools import partial
from itertools import islice
from typing import NamedTuple

import numpy as np

from pyomo_iop._clock import Clock
from pyomo_iop.algebra import Array
from pyomo_iop.objectives.choices.perturbed import Draws, Noise, Perturbed
from pyomo_iop.objectives.choices.weak_prior import WeakPrior
from pyomo_iop.objectives.objective import Objective
from pyomo_iop.problem.space import ParameterSpace
from pyomo_iop.search import budget
from pyomo_iop.search.bounded_newton import inverse_along, short_of_the_walls
from pyomo_iop.search.smooth.steps import kinked_step

_FIRST_LEVEL, _MOST_LEVEL = 0.5, 3.0  # shares of the costs
_LEVEL_STEP = 0.4  # the most by which the level's logarithm, or the power, changes at once
_LEAST_APPROACH, _MOST_APPROACH = 6, 60  # steps
_STEPS, _MOST_STEPS = 8, 24  # that are averaged, and that may follow the approach
_RECENT, _ARRIVED = 4, 0.15  # steps, and a change in the level's logarithm over them that is noise
_APPROACH_LENGTH, _AVERAGED_LENGTH = 0.7, 0.5  # shares of Newton's step
_MOST_JITTER = 0.5
_MEMORY = 0.6  # the share of the Hessian that is kept from earlier steps
_AVERAGED_ROWS = 12  # times those of a step of the approach are drawn in all the averaged steps
# The share of the rows in a step of the approach: at least, as a rule, and if solves are cheap.
_ROWS_DRAWN = 1 / _AVERAGED_ROWS, 0.5, 1.0
_LEAST_ROWS = 80  # fewer count as this many there
_MOST_DRAWS = 1000  # unless the rows need more
_DRAWS_AN_UNKNOWN = 20
_EXPENSIVE = 30  # times the cheap solves: the most that a step spends on the usual share
_CHEAP_SIZE = 150  # with more unknowns, a new Hessian costs more than the draws of a step
_MOST_AGE = 3  # averaged steps that one Hessian may then serve


def _draws_a_step(rows: int, unknowns: int, solves: float) -> int:
    least, usual, most = np.multiply(_ROWS_DRAWN, max(rows, _LEAST_ROWS))
    affordable = max(_EXPENSIVE * solves, least, _LEAST_ROWS, _DRAWS_AN_UNKNOWN * unknowns)
    return budget.within(solves, min(usual, affordable), min(most, _MOST_DRAWS))


def _turns(rows: Array, count: int, rng: np.random.Generator) -> Iterator[Array]:
    """Yield so many rows for each step. All get equally many turns."""
    queue = rows[:0]
    while True:
        while len(queue) < count:
            queue = np.append(queue, rng.permutation(rows))
        some, queue = np.split(queue, [count])
        yield some


def _jitter(length: float, rows_a_draw: float) -> float:
    """Return the variance of theta from step to step, over that of the estimate.

    Steps of that ``length`` are an autoregression, which has ``length / (2 - length)`` of the
    variance of a whole step. Drawing the rows gives that step ``rows_a_draw - 1`` times the
    estimate's variance, and the simulation adds about a half.
    """
    return float(np.clip(length / (2 - length) * (rows_a_draw - 0.5), 0, _MOST_JITTER))


class Estimate(NamedTuple):
    """``value`` is a Monte Carlo estimate of the mean loss; ``failed`` a share of the draws."""

    noise: Noise
    value: float
    failed: float


class SimulatedSearch:
    """``rows`` are those that count, ``total`` their weight, and ``solves`` are cheap in a step."""

    def __init__(
        self,
        loss: Perturbed,
        space: ParameterSpace,
        prior: WeakPrior,
        rows: Array,
        *,
        total: float,
        solves: float,
        rng: np.random.Generator,
        clock: Clock,
        keep: Callable[[Array], None],
    ) -> None:
        self._loss, self._space, self._prior, self._rows = loss, space, prior, rows
        self._total, self._rng, self._clock, self._keep = total, rng, clock, keep
        self._draws = _draws_a_step(len(rows), space.size, solves)
        # With many unknowns, the Hessian's own noise is far above that of single precision.
        self._precision = np.float32 if space.size > _CHEAP_SIZE else np.float64
        self._hessian, self._inverse = np.zeros((space.size + 1,) * 2), np.zeros((0, 0))
        self._fitted = 0.0  # the number of directions that the data determines
        self._history: list[tuple[float, float]] = []  # each step's value, and its failed share

    def _draw(
        self, theta: Array, noise: Noise, rows: Array, mirrored: bool, refresh: bool
    ) -> Draws:
        own_stream = np.random.default_rng(self._rng.integers(2**62))
        found = self._loss(theta, noise, rows, own_stream, mirrored)
        if refresh:
            memory = _MEMORY if self._history else 0.0
            unit = np.abs(found.factor).max(axis=1, keepdims=True, initial=np.finfo(float).tiny)
            factor = (found.factor / unit).astype(self._precision)
            fresh = factor @ factor.T * ((1 - memory) * self._total * unit)
            fresh *= unit.T
            self._hessian *= memory
            self._hessian += fresh
        self._history.append((found.value, found.failed))
        return found

    def _estimate(self, noise: Noise, steps: int) -> Estimate:
        return Estimate(noise, *np.mean(self._history[-steps:], axis=0).tolist())

    def _step(self, noise: Noise, rows: Array, averaged: bool) -> Noise:
        """Move theta and the noise. An ``averaged`` step draws pairs, whose errors cancel.

        It is Newton's step in theta and the *sharpness*, ``-log level``, together. Theta is
        eliminated from that system, which leaves one equation for the sharpness.
        """
        space, theta, size = self._space, noise.theta, self._space.size
        length = _AVERAGED_LENGTH if averaged else _APPROACH_LENGTH
        age = min(1 + size // _CHEAP_SIZE, _MOST_AGE) if averaged else 1
        refresh = len(self._history) % age == 0
        draws = self._draw(theta, noise, rows, averaged, refresh)
        gradient = self._total * draws.gradient
        in_theta, cross = self._hessian[:size, :size], self._hessian[:size, size]
        pull, stiffness = self._prior.slopes(theta)
        if refresh:
            normals = space.equality_normals(theta)
            self._inverse = inverse_along(in_theta + stiffness, normals, self._precision)
            self._fitted = float(np.einsum("ij,ij->", self._inverse, in_theta))
        # Each direction that the data has fitted hides one unit of the loss on new rows, less what
        # the steps' own noise adds to it. One unit is forgiven, so that the level keeps falling
        # while every choice is reproduced.
        fitted = self._fitted
        optimism = fitted * (1 - _jitter(length, len(self._rows) / len(rows))) - 1
        pull += optimism * self._prior.growth(theta)  # larger costs are like less noise
        move, move_per_sharpness = self._inverse @ -(gradient[:size] + pull), self._inverse @ -cross
        slope = gradient[size] + optimism + cross @ move
        curvature = self._hessian[size, size] + fitted + 1 + cross @ move_per_sharpness
        limits = np.log(noise.level / _MOST_LEVEL), np.log(noise.level / self._loss.least_level)
        sharpen = np.clip(np.clip(-length * slope / curvature, *limits), -_LEVEL_STEP, _LEVEL_STEP)
        move = length * move + sharpen * move_per_sharpness
        moved = short_of_the_walls(space, theta, move, self._inverse)
        growth = self._prior.size(moved) / self._prior.size(theta)
        level = np.clip(noise.level / np.exp(sharpen) / growth, self._loss.least_level, _MOST_LEVEL)
        # Errors in the fitted costs make any noise look additive. So with few rows for each fitted
        # direction, the data has less say, and the noise tends to proportional.
        say = max(1 - budget.ROWS_AN_UNKNOWN * fitted / len(self._rows), 0)
        wanted = say * 2 * draws.power_step + (1 - say) * (1 - noise.power)
        power = noise.power + np.clip(length * wanted, -_LEVEL_STEP, _LEVEL_STEP)
        moved = self._prior.rescaled(moved, growth)
        return Noise(float(level), float(np.clip(power, 0, 1)), moved)

    def _travels(self, path: list[Noise]) -> bool:
        """Whether theta has got further than a random walk would, by a standard error."""
        moves = np.diff([noise.theta for noise in path], axis=0)
        products = moves @ self._hessian[:-1, :-1] @ moves.T
        return bool(products.sum() > np.trace(products) + 1)

    def _average(self, step: Callable[[Noise, Array], Noise], last: Noise) -> Estimate:
        """Step on until theta stays in one place, or time is up. Return the last steps' mean."""
        space, estimate = self._space, Estimate(last, np.nan, 0.0)
        path: list[Noise] = []
        count = budget.within(_AVERAGED_ROWS * self._draws / _STEPS, self._draws, len(self._rows))
        for rows in islice(_turns(self._rows, count, self._rng), _MOST_STEPS):
            if self._clock.expired() or (len(path) == _STEPS and not self._travels(path)):
                break
            last = step(last, rows)
            path = [*path, last][-_STEPS:]
            level, power, mean = (np.mean(part, axis=0) for part in zip(*path, strict=True))
            mean = space.restore(mean[None])
            theta = mean[0] if space.contains(mean)[0] else last.theta
            estimate = self._estimate(Noise(float(level), float(power), theta), len(path))
            self._keep(theta)
        return estimate

    def _has_arrived(self, path: list[Noise]) -> bool:
        drift = abs(np.log(path[-1].level / path[0].level))
        return drift < _ARRIVED and path[-1].level < _MOST_LEVEL and not self._travels(path)

    def fit(self, theta: Array) -> Estimate:
        """Fit theta and the noise, from a start inside Theta."""
        self._clock.stage = "simulating choices"
        path = [Noise(_FIRST_LEVEL, 0.5, theta)]
        # The noise's power shows only when a row is drawn again, so the approach keeps to a few.
        few = self._rng.permutation(self._rows)[: 2 * self._draws + 1]
        turns = _turns(few, self._draws, self._rng)
        while len(path) <= _MOST_APPROACH and not self._clock.expired():
            last = self._step(path[-1], next(turns), averaged=False)
            path.append(last)
            self._keep(last.theta)
            if len(path) > _LEAST_APPROACH and self._has_arrived(path[-_RECENT - 1 :]):
                break
        return self._average(partial(self._step, averaged=True), path[-1])

    def penalised(self, objective: Objective, noise: Noise) -> Estimate:
        """Hold the noise, and add the penalties to the loss's quadratic model at the estimate.

        If that moves theta by over a standard error, the loss is simulated on the way.
        """
        self._clock.stage = "adding the penalties"
        space, total, size = self._space, self._total, self._space.size
        pull, stiffness = self._prior.slopes(noise.theta)

        def towards_minimum(theta: Array, gradient: Array, length: float) -> Array:
            terms = objective.penalty(theta[None], total)
            hessian = (self._hessian[:size, :size] + stiffness) / length
            hessian += np.diag(total * terms.curvature[0])
            unit = np.diag(hessian)[None] ** -0.5
            gradient, kinks = (gradient + total * terms.gradient) * unit, total * terms.kinks * unit
            hessian = (hessian * unit * unit.T)[None]
            trial = space.restore(kinked_step(space, theta[None], hessian, gradient, unit, kinks))
            return trial[0] if space.contains(trial)[0] else theta

        def step(last: Noise, rows: Array) -> Noise:
            draws = self._draw(last.theta, noise, rows, mirrored=True, refresh=True)
            gradient = total * draws.gradient[:size] + pull
            gradient += stiffness @ (last.theta - noise.theta)
            return last._replace(theta=towards_minimum(last.theta, gradient, _AVERAGED_LENGTH))

        near = towards_minimum(noise.theta, np.zeros(size), 1.0)
        move = near - noise.theta
        if move @ (self._hessian[:size, :size] + stiffness) @ move < 1:
            return self._estimate(noise._replace(theta=near), _STEPS)
        return self._average(step, noise)
