"""Levenberg-Marquardt within Theta, for many starts and many tasks in lockstep."""

from __future__ import annotations

from contextlib import suppress
from typing import NamedTuple

import numpy as np

from pyomo_iop._clock import Clock, OutOfTime
from pyomo_iop.algebra import Array
from pyomo_iop.objectives.batch import BatchLoss, Evaluation
from pyomo_iop.problem.space import ParameterSpace
from pyomo_iop.search.smooth.steps import kinked_step

#: Tolerances of a descent: one that only has to tell valleys apart, one that keeps meeting kinks,
#: and one that gives an estimate.
ROUGHLY, AT_KINKS, PRECISELY = 1e-6, 1e-7, 1e-12

_FIRST_DAMPING, _LEAST_DAMPING, _MOST_DAMPING = 1e-4, 1e-10, 1e14  # shares of the curvature
_FIRST_GROWTH = 4.0  # of the damping, after a step that fails
_ACCEPTED, _FAIR = 1e-4, 0.5  # shares of its promised decrease that a step delivers
_SHARP = 0.3  # of that promise: the unforeseen bend along a step that shows a kink
_FORGET, _KINKS_AN_UNKNOWN = 0.3, 4  # what is kept of a kink that is past; how many are learnt
_TINY = 1e-150  # keeps a divisor from zero
_LOOSEST = 3e-6  # the tolerance that a search among kinks settles for at worst
_SAME_VALLEY = 0.05  # in widths of Theta: searches that are further apart are never merged
_NEAR = 1e-4  # a relative decrease below which a search is near its minimum


class Minima(NamedTuple):
    """Points, their tasks and losses, the loss's Hessians, and whether each search ended."""

    theta: Array
    tasks: Array
    value: Array
    hessian: Array
    converged: Array

    @staticmethod
    def at(theta: Array, value: float) -> Minima:
        """One finished search, on a loss with no curvature."""
        flat = np.zeros((1, len(theta), len(theta)))
        return Minima(theta[None], np.zeros(1, int), np.array([value]), flat, np.ones(1, bool))

    def take(self, index: Array) -> Minima:
        return Minima(*(array[index] for array in self))

    def join(self, other: Minima) -> Minima:
        return Minima(*(np.concatenate(pair) for pair in zip(self, other, strict=True)))

    def best(self) -> Minima:
        """Keep each task's lowest point, in the order of the tasks; of equals, the first."""
        first = np.unique(self.tasks, return_index=True)[1]
        return self.take(leaders(self.value, self.tasks)[first])

    def nearest_best(self, start: Array, width: Array, tie: float, rounding: float) -> Minima:
        """Keep each task's lowest point; of those within the share ``tie``, the nearest."""
        lowest = self.value[leaders(self.value, self.tasks)]
        distance = np.linalg.norm((self.theta - start) / width, axis=1)
        distance[self.value > lowest * (1 + tie) + rounding] = np.inf
        first = np.unique(self.tasks, return_index=True)[1]
        return self.take(leaders(distance, self.tasks)[first])


def leaders(values: Array, tasks: Array) -> Array:
    """For each entry, the position of the lowest value in its task."""
    order = np.lexsort((values, tasks))
    return order[np.searchsorted(tasks[order], tasks)]


def _quadratic(hessian: Array, move: Array) -> Array:
    return np.einsum("ci,cij,cj->c", move, hessian, move) / 2


class _Descent:
    def __init__(self, loss: BatchLoss, space: ParameterSpace, starts: Array, tasks: Array) -> None:
        self.loss, self.space, self.tasks = loss, space, tasks
        self.theta = np.array(starts, dtype=float)
        self.at = loss(self.theta, tasks, slopes=True)
        self.floor = 1e-13 * np.abs(self.at.value)
        self.damping, self.growth = (
            np.full(len(tasks), _FIRST_DAMPING),
            np.full(len(tasks), _FIRST_GROWTH),
        )
        self.memory = np.zeros(starts.shape)  # of the Hessian's diagonal, which scales the damping
        self.missed = np.zeros(self.at.hessian.shape)  # curvature that failed steps revealed
        self.kinks = np.zeros(len(tasks), dtype=int)

    def propose(self, live: Array) -> tuple[Array, Array]:
        """Return the next points to try, and the decrease that the model promises."""
        space, theta = self.space, self.theta[live]
        gradient, hessian = self.at.gradient[live], self.at.hessian[live]
        self.memory[live] = np.maximum(self.memory[live], np.einsum("cii->ci", hessian))
        hessian = (hessian + hessian.swapaxes(1, 2)) / 2 + self.missed[live]
        kinks = self.loss.kinks
        steepness = np.abs(gradient) if kinks is None else np.abs(gradient) + kinks
        squares = np.maximum(self.memory[live], steepness / space.width)
        reference = (squares * space.width**2).max(axis=1, keepdims=True) + _TINY
        squares = np.where(squares > 0, squares, 1e-6 * reference / space.width**2)
        size = (steepness**2 / squares).max(axis=1, keepdims=True) + _TINY
        scale = np.sqrt(size / squares)
        matrix = hessian * scale[:, :, None] * scale[:, None, :] / size[:, :, None]
        matrix += self.damping[live, None, None] * np.eye(space.size)
        pull = gradient * scale / size
        if kinks is None:
            trial = theta + scale * space.step(theta, matrix, pull, scale)[0]
        else:
            trial = kinked_step(space, theta, matrix, pull, scale, kinks * scale / size)
        trial = space.restore(trial)
        move = trial - theta
        promised = -np.einsum("ci,ci->c", gradient, move) - _quadratic(hessian, move)
        if kinks is not None:
            promised += (np.abs(theta) - np.abs(trial)) @ kinks
        return trial, promised

    def reject(self, index: Array) -> None:
        self.damping[index] = np.maximum(self.damping[index] * self.growth[index], 1e-7)
        self.growth[index] *= 3

    def advance(self, live: Array, trial: Array, promised: Array) -> None:
        """Try the points. ``ratio`` is the share of its promise that each step delivers."""
        old, move = self.at, trial - self.theta[live]
        new = self.loss(trial, self.tasks[live], True, [old.solutions[k] for k in live])
        ratio = (old.value[live] - new.value) / promised
        good = ratio > _ACCEPTED
        kink = self._learn_kinks(live, move, new.gradient, promised, ratio)
        self._accept(live[good], trial[good], new, good, np.where(kink, _FAIR, ratio)[good])
        # A failed step says how far to back off, however small the damping had become.
        bad = ~good & (~kink | (self.kinks[live] > _KINKS_AN_UNKNOWN * self.space.size))
        failed = live[bad]
        length = np.einsum("ci,ci->c", self.memory[failed], move[bad] ** 2) + _TINY**2
        self.reject(failed)
        self.damping[failed] = np.maximum(
            self.damping[failed], np.minimum(promised[bad] / length, 1)
        )

    def _learn_kinks(
        self, live: Array, move: Array, gradient: Array, promised: Array, ratio: Array
    ) -> Array:
        """Flag the poor steps near a minimum, which have crossed a kink.

        A symmetric rank-one update stiffens the model across that kink alone, and so leaves the
        other directions free to converge.
        """
        old = self.at
        self.missed[live[ratio > 1 + _FAIR]] *= _FORGET  # the model was too stiff
        model = old.hessian[live] + self.missed[live]
        surprise = gradient - old.gradient[live] - np.einsum("cij,cj->ci", model, move)
        along = np.einsum("ci,ci->c", surprise, move)
        kink = (ratio < _FAIR) & (promised < _NEAR * np.abs(old.value[live])) & np.isfinite(ratio)
        kink &= along > _SHARP * promised
        update = surprise[kink, :, None] * surprise[kink, None, :] / along[kink, None, None]
        self.missed[live[kink]] += update
        self.kinks[live[kink]] += 1
        return kink

    def _accept(
        self, index: Array, theta: Array, new: Evaluation, good: Array, ratio: Array
    ) -> None:
        """Move to the ``good`` ones of the new points; the damping follows Nielsen's rule."""
        self.theta[index] = theta
        for name in ("value", "gradient", "hessian"):
            getattr(self.at, name)[index] = getattr(new, name)[good]
        for k, source in zip(index, np.flatnonzero(good), strict=True):
            self.at.solutions[k] = new.solutions[source]
        shrink = np.maximum(0.1, 1 - (2 * np.minimum(ratio, 1) - 1) ** 3)
        self.damping[index] = np.maximum(self.damping[index] * shrink, _LEAST_DAMPING)
        self.growth[index], self.memory[index] = _FIRST_GROWTH, self.memory[index] / 2

    def trailing(self, live: Array, tolerance: float) -> Array:
        """Flag the searches that have run into a better one of the same task."""
        value, ahead = self.at.value, leaders(self.at.value, self.tasks)[live]
        apart = self.theta[live] - self.theta[ahead]
        close = (np.abs(apart) <= _SAME_VALLEY * self.space.width).all(axis=1) & (ahead != live)
        return close & (
            _quadratic(self.at.hessian[ahead], apart) <= tolerance * np.abs(value[ahead])
        )


def descend(
    loss: BatchLoss,
    space: ParameterSpace,
    starts: Array,
    tasks: Array | None = None,
    *,
    clock: Clock | None = None,
    tolerance: float = PRECISELY,
    merge: float = 0.0,
    iterations: int = 400,
    at_kinks: float = 0.0,
) -> Minima:
    """Descend from each start until the promised decrease is below ``tolerance``, relatively.

    A search whose modelled distance to a better one is below ``merge``, relatively, is dropped.
    One that keeps meeting kinks settles for the tolerance ``at_kinks``, doubled at each.
    """
    tasks = np.zeros(len(starts), dtype=int) if tasks is None else tasks
    state = _Descent(loss, space, starts, tasks)
    going, kept = np.isfinite(state.at.value), np.ones(len(tasks), dtype=bool)
    tolerance = max(tolerance, loss.resolution)
    with np.errstate(all="ignore"), suppress(OutOfTime):
        for _ in range(iterations):
            live = np.flatnonzero(going)
            if merge and live.size:
                dropped = live[state.trailing(live, merge)]
                going[dropped] = kept[dropped] = False
                live = np.flatnonzero(going)
            if not live.size:
                break
            trial, promised = state.propose(live)
            settled = np.minimum(at_kinks * 2.0 ** (state.kinks[live] - 2), _LOOSEST)
            enough = np.maximum(tolerance, settled * (state.kinks[live] > 1))
            enough *= np.abs(state.at.value[live]) + state.floor[live]
            enough = np.maximum(enough, loss.rounding)
            # Damping alone can make a long, flat valley look finished.
            timid = (promised <= enough) & (state.growth[live] == _FIRST_GROWTH)
            if timid.any():
                state.damping[live[timid]] = _LEAST_DAMPING
                trial[timid], promised[timid] = state.propose(live[timid])
            still = (np.abs(trial - state.theta[live]) <= 1e-15 * np.abs(trial)).all(axis=1)
            ended = still | (np.abs(promised) <= enough) | (state.damping[live] > _MOST_DAMPING)
            sound = ~ended & (promised > 0) & space.contains(trial)
            going[live[ended]] = False
            state.reject(live[~ended & ~sound])
            if sound.any():
                if clock is not None and clock.expired():
                    break
                state.advance(live[sound], trial[sound], promised[sound])
    return Minima(state.theta, tasks, state.at.value, state.at.hessian, ~going).take(kept)
