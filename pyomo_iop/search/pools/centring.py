"""Move theta to the middle of its cell, the set on which every prediction stays the same.

The data cannot tell a cell's points apart, and the middle is the safest for new rows. A penalty
moves it from there by as much as the noise justifies, so a faint one hardly does.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from scipy.optimize import minimize_scalar

from pyomo_iop.algebra import Array
from pyomo_iop.objectives.risk import Risk
from pyomo_iop.problem.space import ParameterSpace
from pyomo_iop.search.lines import axes, chord
from pyomo_iop.search.pools.likelihood import penalty_weight

_FIRST_TRIES = np.geomspace(1, 1e-6, 7)  # shares of the way to the edge of Theta
_PRECISION = 1e-6  # of a chord


def free_moves(space: ParameterSpace, theta: Array) -> Array:
    """Return, as rows, a move for each unknown that can move."""
    moves = axes(space, theta)
    return moves[np.abs(moves / space.width).max(axis=1) > _PRECISION]


def room(space: ParameterSpace, theta: Array, moves: Array) -> Array:
    """Return how often each move can be made within Theta; where that has no end, by its size."""
    ends = chord(space, np.tile(theta, (len(moves), 1)), moves)[1]
    sizes = np.maximum(np.abs(theta) / space.width, 1.0)
    return np.where(np.isfinite(ends), ends, (np.abs(moves) / space.width) @ sizes)


def reach_by_halving(stays: Callable[[float], bool], end: float, halvings: int) -> float:
    """Return about the longest step, up to ``end``, for which ``stays`` holds."""
    outside = end
    for inside in end * _FIRST_TRIES:
        if stays(inside):
            break
        outside = inside
    else:
        return 0.0
    for _ in range(halvings if inside < outside else 0):
        middle = (inside + outside) / 2
        inside, outside = (middle, outside) if stays(middle) else (inside, middle)
    return float(inside)


def _best_step(risk: Risk, weight: float, theta: Array, move: Array, ends: Array) -> float:
    """Minimise the chord's logarithmic barrier, plus the penalties in units of log-likelihood."""
    back, forth = ends
    if not risk.objective.penalties or forth <= back:
        return float(back + forth) / 2

    def cost(step: float) -> float:
        penalty = risk.objective.penalty((theta + step * move)[None], risk.totals[0]).value[0]
        return float(weight * penalty - np.log(step - back) - np.log(forth - step))

    precision = {"xatol": _PRECISION * (forth - back)}
    steps = [minimize_scalar(cost, bounds=(back, forth), options=precision).x]
    if risk.kinks is not None:  # a lasso's zeros are exact
        kinked = (risk.kinks > 0) & (move != 0)
        steps += [step for step in -theta[kinked] / move[kinked] if back < step < forth]
    return float(min(steps, key=cost))


def centred(
    risk: Risk,
    space: ParameterSpace,
    theta: Array,
    loss: float,
    reach: Callable[[Array, Array, float], float],
) -> Array:
    """Centre along one axis after another. ``reach(theta, move, end)`` measures the cell."""
    weight = penalty_weight(risk, loss)
    for move in free_moves(space, theta):
        both = np.array([-move, move])
        ends = [reach(theta, *way) for way in zip(both, room(space, theta, both), strict=True)]
        step = _best_step(risk, weight, theta, move, np.multiply(ends, [-1, 1]))
        trial = space.restore((theta + step * move)[None])
        theta = trial[0] if space.contains(trial)[0] else theta
    return theta
