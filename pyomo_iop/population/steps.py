"""Shared unknowns in which the computed likelihood has no slopes, as an LP's costs.

Integrating over the draws smooths the steps, but only on a scale above the nodes' spacing. So a
parabola is laid through points about two standard errors apart, with the other parameters
following as is best. Where no parabola fits, this is a compass search.
"""

from __future__ import annotations

import itertools
from typing import NamedTuple

import numpy as np

from pyomo_iop.algebra import Array
from pyomo_iop.population.ascent import Ascent
from pyomo_iop.population.curvature import tangent_moves
from pyomo_iop.population.marginal import Point

# Second differences of the log-likelihood that suit a parabola; their root is in standard errors.
_LEAST_BEND, _WANTED_BEND, _MOST_BEND = 1.5, 5.0, 20.0
_FIRST_MOVE = 0.3  # in units
_ROUNDS, _IDLE_ROUNDS, _TRIES = 40, 6, 3
_WORTH_MOVING = 0.3  # a gain in the log-likelihood that is more than noise
_ROUGHLY = 0.02


class Stencil(NamedTuple):
    """The points a move ahead and behind, for each row of ``moves``.

    ``regular`` flags the moves that stay in Theta, and along which the likelihood bends as wanted.
    """

    moves: Array
    ahead: list[Point]
    behind: list[Point]
    regular: Array


def first_moves(ascent: Ascent) -> Array:
    marginal, at = ascent.marginal, ascent.point.at
    flags = marginal.stepped.copy()
    flags[marginal.population.followers] = marginal.stepped.any()
    padding = 0, len(at.vector) - len(flags)
    sizes = np.pad(_FIRST_MOVE * ascent.units, padding)
    return tangent_moves(marginal, at, np.pad(flags, padding), sizes)


def _evaluate(ascent: Ascent, move: Array) -> Point:
    """Only the stepped unknowns may move further than a step of the ascent."""
    at = ascent.point.at
    lower, upper = ascent.room(at)
    limited = np.ones(len(move), dtype=bool)
    population = ascent.marginal.population
    limited[: len(at.centre)] = population.logs & population.varying
    return ascent.evaluate(np.where(limited, np.clip(move, lower, upper), move))


def _response(ascent: Ascent, point: Point) -> tuple[Array, float]:
    """Return how the other parameters would move from a point, and the value that they would reach.

    Far from their best, the quadratic model is no guide, and they stay.
    """
    if np.isfinite(point.value):
        move, gain = ascent.step(point)
        if gain < _MOST_BEND:
            return move, point.value + gain
    return np.zeros(len(point.gradient)), point.value


def stencil_at(ascent: Ascent, moves: Array) -> tuple[Stencil, Array]:
    """Also return the best values ``(2, moves)`` ahead and behind, less that of the centre."""
    centre, stepped = ascent.point, np.flatnonzero(ascent.marginal.stepped)
    ahead, behind = ([_evaluate(ascent, sign * move) for move in moves] for sign in (1, -1))
    rises = np.array([[_response(ascent, point)[1] for point in side] for side in (ahead, behind)])
    rises -= _response(ascent, centre)[1]
    taken = np.array(
        [one.at.centre - other.at.centre for one, other in zip(ahead, behind, strict=True)]
    )
    uncut = np.isclose(taken[:, stepped], 2 * moves[:, stepped], 1e-3, 0).all(axis=1)
    bends = -rises.sum(axis=0)
    return Stencil(
        moves, ahead, behind, uncut & (bends > _LEAST_BEND) & (bends < _MOST_BEND)
    ), rises


def _resizing(rises: Array) -> Array:
    """Return the factor by which each move would get the bend that is wanted."""
    with np.errstate(divide="ignore"):
        return np.clip(np.sqrt(_WANTED_BEND / np.maximum(-rises.sum(axis=0), 0)), 0.2, 3.0)


def regular_stencil(ascent: Ascent, moves: Array) -> Stencil:
    """Return a stencil around the maximum, with as many regular moves as a few tries give."""
    for _ in range(_TRIES):
        stencil, rises = stencil_at(ascent, moves)
        if stencil.regular.all():
            break
        moves = moves * np.where(stencil.regular, 1.0, _resizing(rises))[:, None]
    return stencil


def bends_of(ascent: Ascent, stencil: Stencil) -> Array:
    """Return minus the Hessian in the basis of the regular moves, from second differences."""
    moves, which, centre = stencil.moves, np.flatnonzero(stencil.regular), ascent.point.value
    matrix = np.diag([2 * centre - stencil.ahead[k].value - stencil.behind[k].value for k in which])
    for i, j in itertools.combinations(range(len(which)), 2):
        both = (moves[which[i]] + moves[which[j]]) / 2**0.5
        bend = 2 * centre - sum(_evaluate(ascent, sign * both).value for sign in (1, -1))
        matrix[i, j] = matrix[j, i] = bend - (matrix[i, i] + matrix[j, j]) / 2
    return np.nan_to_num(matrix, posinf=0.0)


def _move_to(ascent: Ascent, point: Point, least_gain: float) -> bool:
    """Take a point if, with the other parameters at their best, it gains that much."""
    before = ascent.point
    if _response(ascent, point)[1] > before.value - _MOST_BEND:
        ascent.point = point
        try:
            ascent.climb(_ROUGHLY)
        finally:
            if not ascent.point.value > before.value + least_gain:
                ascent.point = before
    return ascent.point is not before


def search_steps(ascent: Ascent, moves: Array) -> tuple[Array, bool]:
    """Move the stepped unknowns to the maximum. Return the last moves, and whether it ended."""
    idle = 0
    for _ in range(_ROUNDS if len(moves) else 0):
        stencil, rises = stencil_at(ascent, moves)
        moves, bends = moves.copy(), -rises.sum(axis=0)
        for k, (ahead, behind) in enumerate(zip(stencil.ahead, stencil.behind, strict=True)):
            if bends[k] < _MOST_BEND:  # let the others follow
                moves[k] += (_response(ascent, ahead)[0] - _response(ascent, behind)[0]) / 2
        moved = False
        if stencil.regular.any():
            values, axes = np.linalg.eigh(bends_of(ascent, stencil))
            slopes = (rises[0, stencil.regular] - rises[1, stencil.regular]) / 2
            if stencil.regular.sum() == 1:
                values = bends[stencil.regular]
            shares = axes @ (axes.T @ slopes / np.maximum(values, _LEAST_BEND / 10))
            near = np.abs(shares).max() < 0.5
            move = shares / max(np.abs(shares).max() / 4, 1) @ moves[stencil.regular]
            # A parabola through far points is surer than the gain that is measured at its peak.
            moved = _move_to(ascent, _evaluate(ascent, move), -_WORTH_MOVING if near else 0.0)
            if near and stencil.regular.all():
                return moves, True
            moved = moved and not near
        side, best = np.unravel_index(np.argmax(rises), rises.shape)
        if not moved and rises[side, best] > _WORTH_MOVING:
            moved = _move_to(ascent, stencil[1 + side][best], _WORTH_MOVING)
        factors, climbing = _resizing(rises), rises.max(axis=0) > _WORTH_MOVING
        factors = np.where(climbing & moved, np.maximum(factors, 1.0), factors)
        moves *= np.where(stencil.regular & moved, 1.0, factors)[:, None]
        reach = np.abs(moves[:, : len(ascent.units)] / ascent.units).max(axis=1, keepdims=True)
        moves /= np.maximum(reach / 3, 1)
        idle = 0 if moved else idle + 1
        if idle >= _IDLE_ROUNDS:
            return moves, True
    return moves, not len(moves)
