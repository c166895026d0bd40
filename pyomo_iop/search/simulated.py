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
from pyomo_iop.objectives.choices.perturbed import Noise, Perturbed
from pyomo_iop.objectives.choices.weak_prior import WeakPrior
from pyomo_iop.objectives.objective import Objective
from pyomo_iop.problem.space import ParameterSpace
from pyomo_iop.search.steps import kinked_step

_FIRST_LEVEL, _MOST_LEVEL = 0.5, 3.0  # shares of the costs
_LEVEL_STEP = 0.4  # the most by which the level's logarithm changes at once
_LEAST_APPROACH, _MOST_APPROACH, _AVERAGED = 10, 60, 20  # steps
_ARRIVED = 0.15  # a change in the level's logarithm, over a few steps, that is only noise
_FEW_STEPS = 4
_APPROACH_LENGTH, _AVERAGED_LENGTH = 0.7, 0.4  # shares of Newton's step
_MEMORY = 0.6  # the share of the Hessian that is kept from earlier steps
_TO_THE_WALL = 0.7  # the share of the way to a wall of Theta that one step may go
_HOLDINGS, _LEEWAY = 3, 1.1  # rounds of holding unknowns at that share, and how exactly they must
_SHORTENINGS, _SHORTER = 40, 0.7  # of a step that still goes too far
_STEP_MICROSECONDS, _LEAST_DRAWS, _MOST_DRAWS = 20_000, 100, 1000  # unless the rows need more
_DRAWS_A_ROW = 1.25  # in a step: the simulation then adds a few percent to the variance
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
    for _ in range(_HOLDINGS):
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
    walls = space.linearise(theta[None])[0][0][~space.equality]
    for _ in range(_SHORTENINGS):
        after = space.linearise((theta + move)[None])[0][0][~space.equality]
        within = (move >= _LEEWAY * low).all() and (move <= _LEEWAY * high).all()
        if within and (after <= np.maximum(walls, (1 - _TO_THE_WALL) * walls)).all():
            trial = space.restore((theta + move)[None])
            if space.contains(trial)[0]:
                return trial[0]
        move = _SHORTER * move
    return theta


class SimulatedSearch:
    """``rows`` are those that count, ``total`` their weight, and ``effort`` that of one solve."""

    def __init__(
        self,
        loss: Perturbed,
        space: ParameterSpace,
        prior: WeakPrior,
        rows: Array,
        *,
        total: float,
        effort: float,
        rng: np.random.Generator,
        clock: Clock,
        keep: Callable[[Array], None],
    ) -> None:
        self._loss, self._space, self._prior, self._rows = loss, space, prior, rows
        self._total, self._rng, self._clock, self._keep = total, rng, clock, keep
        cheap = min(_STEP_MICROSECONDS / effort, _DRAWS_A_ROW * len(rows))
        cheap = int(np.clip(cheap, _LEAST_DRAWS, _MOST_DRAWS))
        self._approach_draws = max(cheap, min(len(rows) // 2, _MOST_DRAWS))
        self._averaged_draws = max(cheap, len(rows) // 2)
        self._queue = rows[:0]
        self._hessian = self._inverse = np.zeros((space.size + 1, space.size + 1))
        self._values: list[float] = []
        self._failed: list[float] = []

    def _draw(self, count: int, theta: Array, noise: Noise, refresh: bool) -> Array:
        """Return the summed loss's gradient. Every row gets its turn equally often."""
        while len(self._queue) < count:
            self._queue = np.append(self._queue, self._rng.permutation(self._rows))
        rows, self._queue = self._queue[:count], self._queue[count:]
        found = self._loss(rows, theta, noise, self._rng)
        if refresh:
            memory = _MEMORY if self._values else 0.0
            fresh = found.factor @ found.factor.T
            self._hessian = memory * self._hessian + (1 - memory) * self._total * fresh
        self._values.append(found.value)
        self._failed.append(found.failed)
        return self._total * found.gradient

    def _step(self, noise: Noise, count: int, length: float, every: int) -> Noise:
        """Move theta and the noise; the Hessian is renewed at ``every`` so many steps."""
        space, theta, size = self._space, noise.theta, self._space.size
        refresh = len(self._values) % every == 0
        gradient = self._draw(count, theta, noise, refresh)
        own, cross = self._hessian[:size, :size], self._hessian[:size, size]
        pull, stiffness = self._prior.slopes(theta)
        if refresh:
            self._inverse = _along(_inverse(own + stiffness), space.equality_normals(theta))
        # Each direction that the data has fitted hides one unit of the loss on new rows. One unit
        # is forgiven, so that the level keeps falling while every choice is reproduced.
        fitted = np.vdot(self._inverse, own)
        pull += (fitted - 1) * self._prior.growth(theta)  # larger costs are like less noise
        move, coupled = -self._inverse @ (gradient[:size] + pull), self._inverse @ cross
        slope = gradient[size] + move @ cross + fitted - 1
        sharpen = -length * slope / (self._hessian[size, size] - cross @ coupled + fitted + 1)
        limits = np.log(noise.level / _MOST_LEVEL), np.log(noise.level / self._loss.least_level)
        sharpen = np.clip(np.clip(sharpen, *limits), -_LEVEL_STEP, _LEVEL_STEP)
        move = length * move - sharpen * coupled
        moved = _short_of_the_walls(space, theta, move, self._inverse)
        growth = self._prior.size(moved) / self._prior.size(theta)
        level = np.clip(noise.level / np.exp(sharpen) / growth, self._loss.least_level, _MOST_LEVEL)
        return Noise(float(level), moved)

    def _average(self, step: Callable[[Noise], Noise], last: Noise) -> Estimate:
        """Return the mean of the next steps, or of as many as there is time for."""
        space, estimate = self._space, Estimate(last, np.nan, 0.0)
        path: list[Noise] = []
        while len(path) < _AVERAGED and not self._clock.expired():
            last = step(last)
            path.append(last)
            level, mean = (np.mean(part, axis=0) for part in zip(*path, strict=True))
            mean = space.restore(mean[None])
            theta = mean[0] if space.contains(mean)[0] else last.theta
            value, failed = (np.mean(some[-len(path) :]) for some in (self._values, self._failed))
            noise = Noise(float(level), theta)
            estimate = Estimate(noise, float(value), float(failed))
            self._keep(theta)
        return estimate

    def fit(self, theta: Array) -> Estimate:
        """Fit theta and the noise, from a start inside Theta."""
        self._clock.stage = "simulating choices"
        path, every = [Noise(_FIRST_LEVEL, theta)], 1 + self._space.size // _CHEAP_SIZE
        while len(path) <= _MOST_APPROACH and not self._clock.expired():
            last = self._step(path[-1], self._approach_draws, _APPROACH_LENGTH, every=1)
            path.append(last)
            self._keep(last.theta)
            drift = abs(np.log(last.level / path[-_FEW_STEPS - 1 :][0].level))
            if len(path) > _LEAST_APPROACH and drift < _ARRIVED and last.level < _MOST_LEVEL:
                break
        step = partial(self._step, count=self._averaged_draws, length=_AVERAGED_LENGTH, every=every)
        return self._average(step, path[-1])

    def penalised(self, objective: Objective, noise: Noise) -> Estimate:
        """Hold the noise, and minimise the loss with penalties in the place of the prior."""
        self._clock.stage = "adding the penalties"
        space, total, size = self._space, self._total, self._space.size
        damping = self._prior.slopes(noise.theta)[1]

        def step(last: Noise) -> Noise:
            theta, terms = last.theta, objective.penalty(last.theta[None], total)
            gradient = self._draw(self._averaged_draws, theta, noise, refresh=True)[:size]
            hessian = (self._hessian[:size, :size] + damping) / _AVERAGED_LENGTH
            hessian += np.diag(total * terms.curvature[0])
            unit = np.diag(hessian)[None] ** -0.5
            gradient, kinks = (gradient + total * terms.gradient) * unit, total * terms.kinks * unit
            hessian = (hessian * unit * unit.T)[None]
            trial = space.restore(kinked_step(space, theta[None], hessian, gradient, unit, kinks))
            return last._replace(theta=trial[0]) if space.contains(trial)[0] else last

        return self._average(step, self._average(step, noise).noise)
