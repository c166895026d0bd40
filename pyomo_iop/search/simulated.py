"""Minimise the perturbed loss by Newton's method on simulated choices, and average the steps.

The Hessian sets the step, so there is no rate to tune. The level of the noise is fitted along with
theta: it is the one at which simulated choosers lose as much as the observed ones would have lost
had they been left out of the fit.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from pyomo_iop._clock import Clock
from pyomo_iop.algebra import Array
from pyomo_iop.objectives.choices.perturbed import Draws, Noise, Perturbed
from pyomo_iop.objectives.choices.weak_prior import WeakPrior
from pyomo_iop.objectives.objective import Objective
from pyomo_iop.problem.space import TOLERANCE, ParameterSpace
from pyomo_iop.search import budget
from pyomo_iop.search.lines import chord
from pyomo_iop.search.smooth.steps import kinked_step

_FIRST_LEVEL, _MOST_LEVEL = 0.5, 3.0  # shares of the costs
_LEVEL_STEP = 0.4  # the most by which the level's logarithm, or the power, changes at once
_STEPS = 20  # that are averaged; the approach takes from half as many to three times as many
_ARRIVED = 0.15  # a change in the level's logarithm, over four steps, that is only noise
_APPROACH_LENGTH, _AVERAGED_LENGTH = 0.7, 0.4  # shares of Newton's step
_MEMORY = 0.6  # the share of the Hessian that is kept from earlier steps
_TO_THE_WALL = 0.7  # the share of the way to a wall of Theta that one step may go
_ROWS_DRAWN = 0.5, 1.25  # in a step, if solves are expensive and if they are cheap
_LEAST_ROWS = 80  # fewer count as this many there
_MOST_DRAWS = 1000  # unless the rows need more
_CHEAP_SIZE = 500  # with more unknowns, a new Hessian costs more than the draws of a step


class Estimate(NamedTuple):
    """``value`` is a Monte Carlo estimate of the mean loss; ``failed`` a share of the draws."""

    noise: Noise
    value: float
    failed: float


def _inverse(matrix: Array) -> Array:
    unit = np.diag(matrix) ** -0.5
    scaled = matrix * unit * unit[:, None]
    np.einsum("ii->i", scaled)[:] += 1e-12  # so that rounding leaves it definite
    lower = lapack.dpotri(lapack.dpotrf(scaled, lower=True)[0], lower=True)[0]
    return (lower + np.tril(lower, -1).T) * unit * unit[:, None]


def _along(inverse: Array, normals: Array) -> Array:
    """Restrict an inverse Hessian to the moves that those normals do not see."""
    if not len(normals):
        return inverse
    normals = normals / np.sqrt(np.einsum("ri,ri->r", normals @ inverse, normals))[:, None]
    seen = normals @ inverse
    return inverse - seen.T @ np.linalg.pinv(seen @ normals.T, hermitian=True) @ seen


def _short_of_the_walls(space: ParameterSpace, theta: Array, move: Array, inverse: Array) -> Array:
    """Hold the unknowns that would come too near a bound, and let the others make up for it."""
    low, high = (_TO_THE_WALL * (side - theta) for side in (space.lower, space.upper))
    unit, held = np.sqrt(np.maximum(np.diag(inverse), 0)), np.zeros(len(theta), dtype=bool)
    for _ in range(3):
        beyond = ((move < low) | (move > high)) & (unit > 0) & ~held
        if not beyond.any():
            break
        held |= beyond
        block = inverse[np.ix_(held, held)] / np.outer(unit[held], unit[held])
        wanted = (np.clip(move, low, high) - move)[held] / unit[held]
        forces = np.linalg.solve(block + 1e-9 * np.eye(len(block)), wanted) / unit[held]
        move = move + inverse[:, held] @ forces
    if not space.rows:
        return theta + np.clip(move, low, high)
    move = np.where(space.upper > space.lower, move, 0.0)
    move *= min(_TO_THE_WALL * chord(space, theta[None], move[None])[1][0], 1.0)
    trial = space.restore((theta + move)[None])
    if not space.is_linear.all() and (space.excess(trial)[0] > -TOLERANCE)[~space.equality].any():
        trial = space.restore(theta + _TO_THE_WALL * (trial - theta))  # off a curved wall too
    return trial[0] if space.contains(trial)[0] else theta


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
        least, most = np.multiply(_ROWS_DRAWN, max(len(rows), _LEAST_ROWS))
        self._draws = budget.within(solves, least, min(most, _MOST_DRAWS))
        self._queue = rows[:0]
        self._hessian = self._inverse = np.zeros((space.size + 1, space.size + 1))
        self._values: list[float] = []
        self._failed: list[float] = []

    def _draw(self, theta: Array, noise: Noise, refresh: bool) -> Draws:
        """Simulate the choices of one step. Every row gets its turn equally often."""
        while len(self._queue) < self._draws:
            self._queue = np.append(self._queue, self._rng.permutation(self._rows))
        rows, self._queue = np.split(self._queue, [self._draws])
        found = self._loss(rows, theta, noise, self._rng)
        if refresh:
            memory = _MEMORY if self._values else 0.0
            fresh = found.factor @ found.factor.T
            self._hessian = memory * self._hessian + (1 - memory) * self._total * fresh
        self._values.append(found.value)
        self._failed.append(found.failed)
        return found

    def _step(self, noise: Noise, length: float, every: int) -> Noise:
        """Move theta and the noise; the Hessian is renewed at ``every`` so many steps.

        It is Newton's step in theta and the *sharpness*, ``-log level``, together. Theta is
        eliminated from that system, which leaves one equation for the sharpness.
        """
        space, theta, size = self._space, noise.theta, self._space.size
        refresh = len(self._values) % every == 0
        draws = self._draw(theta, noise, refresh)
        gradient = self._total * draws.gradient
        in_theta, cross = self._hessian[:size, :size], self._hessian[:size, size]
        pull, stiffness = self._prior.slopes(theta)
        if refresh:
            self._inverse = _along(_inverse(in_theta + stiffness), space.equality_normals(theta))
        # Each direction that the data has fitted hides one unit of the loss on new rows. One unit
        # is forgiven, so that the level keeps falling while every choice is reproduced.
        fitted = np.vdot(self._inverse, in_theta)
        optimism = fitted - 1
        pull += optimism * self._prior.growth(theta)  # larger costs are like less noise
        move, move_per_sharpness = -self._inverse @ (gradient[:size] + pull), -self._inverse @ cross
        slope = gradient[size] + optimism + cross @ move
        curvature = self._hessian[size, size] + fitted + 1 + cross @ move_per_sharpness
        limits = np.log(noise.level / _MOST_LEVEL), np.log(noise.level / self._loss.least_level)
        sharpen = np.clip(np.clip(-length * slope / curvature, *limits), -_LEVEL_STEP, _LEVEL_STEP)
        move = length * move + sharpen * move_per_sharpness
        moved = _short_of_the_walls(space, theta, move, self._inverse)
        growth = self._prior.size(moved) / self._prior.size(theta)
        level = np.clip(noise.level / np.exp(sharpen) / growth, self._loss.least_level, _MOST_LEVEL)
        # Errors in the fitted costs make any noise look additive. So with few rows for each fitted
        # direction, the data has less say, and the noise tends to proportional.
        say = max(1 - budget.ROWS_AN_UNKNOWN * fitted / len(self._rows), 0)
        wanted = say * 2 * draws.power_step + (1 - say) * (1 - noise.power)
        power = noise.power + np.clip(length * wanted, -_LEVEL_STEP, _LEVEL_STEP)
        return Noise(float(level), float(np.clip(power, 0, 1)), moved)

    def _average(self, step: Callable[[Noise], Noise], last: Noise) -> Estimate:
        """Return the mean of the next steps, or of as many as there is time for."""
        space, estimate = self._space, Estimate(last, np.nan, 0.0)
        path: list[Noise] = []
        while len(path) < _STEPS and not self._clock.expired():
            last = step(last)
            path.append(last)
            level, power, mean = (np.mean(part, axis=0) for part in zip(*path, strict=True))
            mean = space.restore(mean[None])
            theta = mean[0] if space.contains(mean)[0] else last.theta
            value, failed = (np.mean(some[-len(path) :]) for some in (self._values, self._failed))
            noise = Noise(float(level), float(power), theta)
            estimate = Estimate(noise, float(value), float(failed))
            self._keep(theta)
        return estimate

    def fit(self, theta: Array) -> Estimate:
        """Fit theta and the noise, from a start inside Theta."""
        self._clock.stage = "simulating choices"
        path = [Noise(_FIRST_LEVEL, 0.5, theta)]
        while len(path) <= 3 * _STEPS and not self._clock.expired():
            last = self._step(path[-1], _APPROACH_LENGTH, every=1)
            path.append(last)
            self._keep(last.theta)
            drift = abs(np.log(last.level / path[-5:][0].level))
            if len(path) > _STEPS / 2 and drift < _ARRIVED and last.level < _MOST_LEVEL:
                break
        every = 1 + self._space.size // _CHEAP_SIZE
        return self._average(partial(self._step, length=_AVERAGED_LENGTH, every=every), path[-1])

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

        def step(last: Noise) -> Noise:
            gradient = total * self._draw(last.theta, noise, refresh=True).gradient[:size]
            gradient += pull + stiffness @ (last.theta - noise.theta)
            return last._replace(theta=towards_minimum(last.theta, gradient, _AVERAGED_LENGTH))

        near = towards_minimum(noise.theta, np.zeros(size), 1.0)
        move = near - noise.theta
        if move @ (self._hessian[:size, :size] + stiffness) @ move < 1:
            value, failed = (np.mean(some[-_STEPS:]) for some in (self._values, self._failed))
            return Estimate(noise._replace(theta=near), float(value), float(failed))
        return self._average(step, self._average(step, noise).noise)
