"""A search for the inputs that serve a leader best, where they cannot be proved."""

from __future__ import annotations

import numpy as np
from scipy.optimize import minimize

from pyomo_iop._clock import Clock
from pyomo_iop.algebra import Array
from pyomo_iop.errors import SolverError
from pyomo_iop.problem.space import ParameterSpace
from pyomo_iop.search import budget
from pyomo_iop.search.lines import line_search
from pyomo_iop.workflows.leader.goal import MARGIN, Goal

_DIFFERENCE = 1e-6  # the step of a central difference, in the chosen inputs' ranges
_BETTER = 0.1  # the share of the samples whose values give the goal's size
_SETTLED = 1e-7  # of that size: a round that gains less is the last
_UNITS, _SAMPLES = 10, (30, 2000)  # the work of the first look, and its least and most points
_STARTS, _ROUNDS = 4, 30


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


def _with_margin(goal: Goal) -> Goal:
    box = goal.leader.box
    # Unequal shares, so that the margin also crosses the ties at which two inputs are equal.
    shares = np.random.default_rng(0).uniform(0.5, 1, box.size) * (-1) ** np.arange(box.size)
    return Goal(goal.leader, goal.cases, goal.weights, MARGIN * shares * (box.upper - box.lower))


def search(goal: Goal, hints: Array) -> tuple[Array, str]:
    """Improve the best samples along the axes, along the round's move, and along random lines.

    ``hints`` are more samples. Returns the best inputs, and a status.
    """
    space, smooth, rng = goal.leader.box, goal.leader.smooth, np.random.default_rng(0)
    goal = goal if smooth else _with_margin(goal)
    passes = budget.passes(goal.leader.follower, len(goal.weights), _UNITS)
    samples = space.sample(budget.within(passes, *_SAMPLES), rng)
    points = np.vstack([hints, space.centre, space.lower, space.upper, samples])
    values = goal(points).value
    if not (finite := np.isfinite(values)).any():
        raise SolverError(
            "no inputs within choose were found at which every row has a solution and a finite goal"
        )
    # The worst samples may be off by orders of magnitude, so the better ones set the scale.
    excess = np.unique(values[finite]) - values.min()
    size = float(np.quantile(excess, _BETTER)) or 1.0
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
                goal.values,
                space,
                points[which],
                directions[moving],
                tasks,
                Clock(),
                levels=10,
                zoom=True,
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
