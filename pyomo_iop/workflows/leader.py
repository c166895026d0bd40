"""Search for the inputs that serve a leader best. They take theta's place in a loss."""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy.optimize import minimize

from pyomo_iop._clock import Clock
from pyomo_iop.algebra import Array
from pyomo_iop.errors import (
    SolverError,
)
from pyomo_iop.forward.compiled import Solution
from pyomo_iop.forward.routes import route_of
from pyomo_iop.objectives.batch import BatchLoss, Terms
from pyomo_iop.problem.model import Model
from pyomo_iop.problem.space import ParameterSpace
from pyomo_iop.search import budget
from pyomo_iop.search.lines import line_search

# In widths of the chosen inputs' ranges.
_MARGIN = 1e-5  # how far a design keeps from a jump of the response
_DIFFERENCE = 1e-6  # the step of a central difference
_SETTLED = 1e-7  # of the goal's range over the samples: a round that gains less is the last
_UNITS, _SAMPLES = 10, (30, 2000)  # the work of the first look, and its least and most points
_STARTS, _ROUNDS = 4, 30


class Goal(BatchLoss):
    """The mean goal, times ``sign``, as a function of the inputs at the places ``chosen``.

    With a ``margin``, each row counts by the worse of its responses at that move back and forth.
    So a response that holds only at a tie, or within a solver's tolerance of one, earns nothing.
    """

    def __init__(
        self,
        model: Model,
        u: Array,
        theta: Array,
        chosen: list[int],
        sign: float,
        margin: Any = None,
    ) -> None:
        self._route, self._chosen, self._sign = route_of(model), chosen, sign
        self._theta, self._shifts = theta, [0.0] if margin is None else [-margin, margin]
        super().__init__(self._route, u.T, np.ones(len(u)), None)

    def terms(
        self, parameters: Array, rows: Array, groups: Array, warm: Solution | None, slopes: bool
    ) -> Terms:
        inputs, settings = np.split(parameters, [len(self._data)])
        at = np.vstack([inputs, np.tile(self._theta[:, None], len(rows))])
        route, worst, status = (
            self._route,
            np.full(len(rows), -np.inf),
            np.zeros(len(rows), np.int8),
        )
        for shift in self._shifts:
            at[self._chosen] = (settings.T + shift).T
            found = route.break_ties(route.solve(at, groups=groups), at)
            worst = np.maximum(worst, self._sign * route.observe(found, at)[0])
            status = np.where(found.status, found.status, status)
        return Terms(worst, status, found)


def _by_slopes(goal: Goal, space: ParameterSpace, start: Array, size: float) -> Array:
    """Descend by quasi-Newton steps, in widths of the box and in ``size`` of the goal."""
    steps = _DIFFERENCE * np.eye(space.size)
    room = (space.upper - space.lower) / space.width

    def value_and_slopes(z: Array) -> tuple[float, Array]:
        up, down = np.minimum(z + steps, room), np.maximum(z - steps, 0)
        values = goal(space.lower + space.width * np.vstack([z, up, down])).value / size
        if not np.isfinite(values).all():  # some row has no solution; line searches go on from here
            return np.inf, np.zeros(space.size)
        above, below = np.split(values[1:], 2)
        return values[0], (above - below) / np.maximum(np.diag(up - down), _DIFFERENCE)

    first, box = (start - space.lower) / space.width, [(0, end) for end in room]
    precisely = {"ftol": np.finfo(float).eps, "gtol": _SETTLED / 10}
    found = minimize(value_and_slopes, first, jac=True, bounds=box, options=precisely)
    return space.lower + space.width * found.x


def _search(goal: Goal, space: ParameterSpace, samples: int, smooth: bool) -> tuple[Array, str]:
    """Improve the best samples along the axes, along the round's move, and along random lines."""
    rng = np.random.default_rng(0)
    points = np.vstack([space.centre, space.lower, space.upper, space.sample(samples, rng)])
    values = goal(points).value
    if not (finite := np.isfinite(values)).any():
        raise SolverError("no inputs within choose were found at which every row has a solution")
    size = float(np.ptp(values[finite])) or 1.0
    points = points[np.argsort(values, kind="stable")[: min(_STARTS, finite.sum())]]
    if smooth:
        points = np.array([_by_slopes(goal, space, point, size) for point in points])
    values = goal(points).value

    def improve(which: Array, directions: Array) -> None:
        directions = np.broadcast_to(directions, points[which].shape)
        moving = directions.any(axis=1)
        which, tasks = which[moving], np.zeros(moving.sum(), dtype=int)
        if which.size:
            found, lowest = line_search(
                goal, space, points[which], directions[moving], tasks, Clock(), levels=10, zoom=True
            )
            better = lowest < values[which]
            points[which[better]], values[which[better]] = found[better], lowest[better]

    ranges = space.upper - space.lower
    live = np.array([np.argmin(values)]) if smooth else np.arange(len(points))
    for _ in range(_ROUNDS):
        starts, before = points[live], values[live]
        for axis in np.diag(ranges):
            improve(live, axis)
        if space.size > 1:
            improve(live, points[live] - starts)
            for direction in rng.normal(size=(0 if smooth else 2 * space.size, space.size)):
                improve(live, direction * ranges)
        if not (live := live[before - values[live] > _SETTLED * size]).size:
            break
    best = np.argmin(values)
    return points[best], "limit" if best in live else "local"


def best_inputs(
    follower: Model, u: Array, theta: Array, space: ParameterSpace, sign: float
) -> tuple[Array, str]:
    """Minimise ``sign`` times the mean of what is observed, over the inputs in ``space``."""
    chosen = [follower.inputs.index(name) for name in space.names]
    # Unequal shares, so that the margin also crosses the ties at which two inputs are equal.
    shares = np.random.default_rng(0).uniform(0.5, 1, space.size) * (-1) ** np.arange(space.size)
    margin = None if follower.curved else _MARGIN * shares * (space.upper - space.lower)
    samples = budget.within(budget.passes(follower, len(u), _UNITS), *_SAMPLES)
    loss = Goal(follower, u, theta, chosen, sign, margin)
    return _search(loss, space, samples, follower.curved)
