"""Move theta to the middle of its cell, the set on which every prediction stays the same.

The data cannot tell a cell's points apart, and the middle is the safest for new rows. A penalty
moves it from there by as much as the noise justifies, so a faint one hardly does.
"""

from __future__ import annotations

import numpy as np
from scipy.optimize import minimize_scalar

from pyomo_iop.algebra import Array
from pyomo_iop.objectives.risk import Risk
from pyomo_iop.problem.space import ParameterSpace
from pyomo_iop.search import budget
from pyomo_iop.search.lines import chord, free_moves
from pyomo_iop.search.pools.likelihood import penalty_weight
from pyomo_iop.search.pools.visits import Visits

_FIRST_TRIES = np.geomspace(1, 1e-6, 7)  # shares of the way to the edge of Theta
_PRECISION = 1e-6  # of a chord
_SHORT_OF_THE_EDGE, _MUCH_SOONER = 0.999, 0.9  # shares of the way to it
_ROUNDS, _HALVINGS = (1, 8), (2, 12)  # if solves are expensive, and if they are cheap
_SWEEPS = 3  # over the axes, on the pools


def _room(space: ParameterSpace, theta: Array, moves: Array) -> Array:
    """Return how often each move can be made within Theta; where that has no end, by its size."""
    ends = chord(space, np.tile(theta, (len(moves), 1)), moves)[1]
    sizes = np.maximum(np.abs(theta) / space.width, 1.0)
    return np.where(np.isfinite(ends), ends, (np.abs(moves) / space.width) @ sizes)


def _reach(visits: Visits, space: ParameterSpace, theta: Array, move: Array) -> float:
    """Return how often a move can be made within the cell; on patterns, roughly."""
    risk, patterns, outside = visits.risk, visits.patterns, _room(space, theta, move[None])[0]
    if patterns is None:
        return float(min(outside, visits.pool.reach(theta, move[None])[0]))

    def stays(step: float) -> bool:
        trial = space.restore((theta + step * move)[None])
        penalty = risk.objective.penalty(trial, risk.totals[0]).value[0]
        return bool(patterns(trial).value[0] - penalty <= visits.level)

    for inside in outside * _FIRST_TRIES:
        if stays(inside):
            break
        outside = inside
    else:
        return 0.0
    halvings = budget.within(budget.passes(risk.model, risk.data.n), *_HALVINGS)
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


def _sweep(visits: Visits, space: ParameterSpace, theta: Array) -> Array:
    """Centre along one axis after another."""
    weight = penalty_weight(visits.risk, visits.best.loss)
    for move in free_moves(space, theta):
        ends = np.array([sign * _reach(visits, space, theta, sign * move) for sign in (-1, 1)])
        step = _best_step(visits.risk, weight, theta, move, ends)
        trial = space.restore((theta + step * move)[None])
        theta = trial[0] if space.contains(trial)[0] else theta
    return theta


def _probe_edges(visits: Visits, space: ParameterSpace, theta: Array) -> bool:
    """Solve rows where the pools say that the cell ends. Return whether it ends much sooner."""
    n, moves = len(visits.rows), free_moves(space, theta)
    moves = np.vstack([moves, -moves])
    ends = np.minimum(_room(space, theta, moves), visits.pool.reach(theta, moves))
    turns, rows = np.divmod(np.arange(min(visits.batch, len(moves) * n)), n)
    rows = visits.rng.permutation(n)[rows]
    steps = (ends[:, None] * moves)[(rows + turns) % len(moves)]
    visits.solve(rows, space.restore(theta + _SHORT_OF_THE_EDGE * steps))
    return bool((visits.pool.reach(theta, moves) < _MUCH_SOONER * ends).any())


def centre(visits: Visits, space: ParameterSpace) -> None:
    """Centre the best theta in ``space``, which holds the unknowns that have slopes."""
    risk, pooled = visits.risk, visits.patterns is None
    visits.clock.stage = "centring in the cell"
    for _ in range(budget.within(budget.passes(risk.model, risk.data.n), *_ROUNDS)):
        if visits.clock.expired() or not space.dimension:
            return
        theta, level = visits.best.theta, visits.level
        shrank = pooled and _probe_edges(visits, space, theta)
        for _ in range(_SWEEPS if pooled and space.dimension > 1 else 1):
            theta = _sweep(visits, space, theta)
        if (visit := visits.visit(theta, visits.best.losses)).loss <= level:
            visits.accept(visit)
            if not shrank:
                return
