"""Maximise the marginal likelihood in the parameters in which it has slopes.

It is a quasi-Newton method that bears the noise of the integrals: their nodes move from one point
to the next, so that a small step is judged by its slopes.
"""

from __future__ import annotations

import numpy as np

from pyomo_iop._clock import Clock, OutOfTime
from pyomo_iop.algebra import Array
from pyomo_iop.algebra.dense_qp import solve_qps
from pyomo_iop.data.spread import column_spreads
from pyomo_iop.population.curvature import by_differences, moved, typical_moves
from pyomo_iop.population.distribution import Parameters
from pyomo_iop.population.marginal import Marginal, Point
from pyomo_iop.population.rows import Gaussian

LEAST_NOISE = 1e-5  # of a column's spread; errors below it may be those of the forward solves
_WIDEST = 3.0  # in widths of its bounds: a scale at which a draw is all but uniform
_REACH, _SHRINKING = 3.0, 0.25  # one step's limits: in typical moves, and for what is positive
_EM_STEPS, _EM_WORTH = 15, 0.3  # their most, and the change in a log-variance that earns another
_ITERATIONS, _STALLS = 100, 3
_AGENTS_A_PARAMETER = 5  # with so many, the agents' scores show the curvature
_FAR = 0.02  # a gain for each agent that makes the curvature out of date
_VALUE_NOISE = 0.01  # for each agent: how far a value may fall when the slopes say that it rose
_SMALL_GAIN = 0.1  # one that the noise of the slopes may account for
_ACCEPTED = 0.1  # the least share of its promised gain that a step must deliver
_ON_LIMIT = 1e-9  # of the room in one step
_FLAT = 1e-9  # a curvature, beside that of the parameters one by one


def _secant_update(matrix: Array, move: Array, change: Array) -> Array:
    """BFGS with Powell's damping, which keeps the matrix positive definite."""
    pushed = matrix @ move
    modelled, found = move @ pushed, move @ change
    if not modelled > 0:
        return matrix
    if found < 0.2 * modelled:
        share = 0.8 * modelled / (modelled - found)
        change = share * change + (1 - share) * pushed
    return matrix - np.outer(pushed, pushed) / modelled + np.outer(change, change) / (move @ change)


class Ascent:
    """Holds the best ``point`` so far. ``units`` has a move in each unknown that matters."""

    def __init__(self, marginal: Marginal, point: Point, units: Array, clock: Clock) -> None:
        self.marginal, self.point, self.units, self._clock = marginal, point, units, clock
        self._agents = int(marginal.panel.present.sum())
        self._matrix: Array | None = None
        self._gaussian = isinstance(marginal.panel.rows, Gaussian)

    def evaluate(self, move: Array) -> Point:
        if self._clock.expired():
            raise OutOfTime
        return self.marginal(moved(self.marginal, self.point.at, move), self.point)

    def room(self, at: Parameters) -> tuple[Array, Array]:
        """Return the least and the greatest move of each parameter in one step."""
        population, panel = self.marginal.population, self.marginal.panel
        reach, vector = _REACH * typical_moves(self.marginal, at, self.units), at.vector
        lower, upper = population.space.declared
        lower = np.where(
            population.logs & population.varying, np.maximum(lower, _SHRINKING * at.centre), lower
        )
        quiet = np.full(len(at.log_noise), -np.inf)
        if self._gaussian:
            quiet = np.log(
                (LEAST_NOISE * column_spreads(panel.data)) ** 2 * panel.data.weights.mean()
            )
        widest = _WIDEST * np.diff(population.limits, axis=0)[0]
        least = Parameters(lower, _SHRINKING * at.scale, quiet).vector
        most = Parameters(upper, widest, np.full(len(quiet), np.inf)).vector
        return np.clip(least - vector, -reach, 0), np.clip(most - vector, 0, reach)

    @property
    def pressed(self) -> Array:
        """Flags for the parameters that the gradient presses against a limit."""
        lower, upper = self.room(self.point.at)
        flags = np.where(self.point.gradient < 0, -lower, upper) <= _ON_LIMIT * (upper - lower)
        flags[self.marginal.roaming] = False
        return flags

    def settle_sizes(self) -> None:
        """Take steps of EM while they change a variance greatly, which Newton's method cannot."""
        population, panel = self.marginal.population, self.marginal.panel
        for _ in range(_EM_STEPS):
            at = self.point.at
            slopes, drawn = at.like(self.point.gradient), population.drawn
            centre, rates = np.zeros(len(at.centre)), population.rates(at.centre[:, None])[:, 0]
            centre[drawn] = (at.scale * rates) ** 2 * slopes.centre[drawn] / self._agents
            growth = np.maximum(1 + at.scale * slopes.scale / self._agents, _SHRINKING**2)
            noise = np.zeros(len(at.log_noise))
            if self._gaussian:
                shares = 1 + 2 * slopes.log_noise / np.maximum(panel.cells, 1)
                noise = np.log(np.maximum(shares, np.exp(-_REACH)))
            scale = at.scale * (np.sqrt(growth) - 1)
            move = np.clip(
                Parameters(centre[drawn] @ population.moves, scale, noise).vector, *self.room(at)
            )
            taken = at.like(move)
            changes = np.concatenate([2 * np.log1p(taken.scale / at.scale), taken.log_noise])
            if np.abs(changes).max(initial=0.0) < _EM_WORTH:
                return
            if not (trial := self.evaluate(move)).value > self.point.value:
                return
            self.point = trial

    def _fresh_matrix(self, measured: bool) -> Array:
        """The scatter of the agents' scores is free, and is the curvature if the model holds."""
        point = self.point
        if not measured and self._agents >= _AGENTS_A_PARAMETER * len(point.gradient):
            scores = point.agents.scores[self.marginal.panel.present]
            scores = scores - scores.mean(axis=0)
            return scores.T @ scores
        moves, matrix = by_differences(self.marginal, point, self.units, self.pressed)
        sizes = typical_moves(self.marginal, point.at, self.units)
        inverse = np.linalg.pinv(moves / sizes) / sizes[:, None]
        return inverse @ matrix @ inverse.T

    def _scaled(self, at: Parameters) -> tuple[Array, Array]:
        """Return the parameters' errors one by one, and in those a positive definite curvature."""
        if self._matrix is None:
            self._matrix = self._fresh_matrix(False)
        least = np.sqrt(_FLAT) / typical_moves(self.marginal, at, self.units) ** 2
        sizes = 1 / np.sqrt(np.maximum(np.abs(np.diag(self._matrix)), least))
        values, axes = np.linalg.eigh(self._matrix * np.outer(sizes, sizes))
        return sizes, (axes * np.maximum(np.abs(values), _FLAT)) @ axes.T

    def step(self, point: Point, share: float = 1.0) -> tuple[Array, float]:
        """Return the best move of the quadratic model within that share of the room; its gain."""
        at, space = point.at, self.marginal.population.space
        sizes, matrix = self._scaled(at)
        free = ~np.pad(self.marginal.stepped, (0, len(sizes) - space.size))
        lower, upper = (share * free * side[None] / sizes for side in self.room(at))
        values, normals = (part[0] for part in space.linearise(at.centre[None]))
        normals = np.pad(normals, [(0, 0), (0, len(sizes) - space.size)]) * sizes * free
        norms = np.linalg.norm(normals, axis=1)
        live = norms > 0
        slack = np.where(space.equality, 0.0, np.maximum(-values, 0))[live] / norms[live]
        sides = np.where(space.equality[live], 0.0, -np.inf)[None], slack[None]
        slopes, rows = point.gradient * sizes * free, normals[live] / norms[live, None]
        move = np.nan_to_num(solve_qps(matrix, -slopes[None], rows, (lower, upper), sides)[0][0])
        move = np.clip(move, lower[0], upper[0])
        return move * sizes, float(slopes @ move - move @ matrix @ move / 2)

    def climb(self, tolerance: float) -> float:
        """Go on until the gain in sight is below ``tolerance``, or is noise. Return that gain."""
        share, stalls, failures, least, age = 1.0, 0, 0, np.inf, 0
        for _ in range(_ITERATIONS):
            old = self.point
            left = self.step(old)[1]
            stalls = 0 if left < least / 2 or left > _SMALL_GAIN else stalls + 1
            least = min(least, left)
            if left < tolerance or stalls >= _STALLS:
                break
            move, promised = self.step(old, share)
            trial = self.evaluate(move)
            move, gain = trial.at.vector - old.at.vector, trial.value - old.value
            by_slopes = (old.gradient + trial.gradient) @ move / 2
            accepted = gain > _ACCEPTED * promised or (
                by_slopes > _ACCEPTED * promised and gain > -_VALUE_NOISE * self._agents
            )
            sizes, matrix = self._scaled(old.at)
            self._matrix, age = matrix / np.outer(sizes, sizes), age + 1
            if accepted:
                self.point, share, failures = trial, min(3 * share, 1.0), 0
                if gain > max(_FAR * self._agents, 1.0):
                    self._matrix = self._fresh_matrix(False)
                    sizes, matrix = self._scaled(trial.at)
                    self._matrix = matrix / np.outer(sizes, sizes)
            else:
                used = np.abs(move) / np.maximum(
                    np.where(move < 0, *np.abs(self.room(old.at))), 1e-300
                )
                share, failures = min(share, used.max()) / 3, failures + 1
            if np.isfinite(gain) and (accepted or gain > -10 * promised - 1):
                self._matrix = _secant_update(self._matrix, move, old.gradient - trial.gradient)
            if failures > 2 * _STALLS:
                break
            if left > _SMALL_GAIN and (failures == 2 or age > 8 + len(move) // 2):
                self._matrix, age = self._fresh_matrix(True), 0
        return left

    def distance(self, one: Point, other: Point) -> float:
        """Return how far apart the maxima are that two gradients promise, in standard errors."""
        sizes, matrix = self._scaled(one.at)
        errors = sizes * np.sqrt(np.diag(np.linalg.inv(matrix)))
        return float(np.max(np.abs(self.step(other)[0] - self.step(one)[0]) / errors))
