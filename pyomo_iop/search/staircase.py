"""Minimise an objective of discrete predictions, which is flat or smooth between its jumps.

Cutting planes on rival solutions mend a linear problem, and descent follows any slopes. Then lines
are searched, and theta is centred on its step, as far as the work allowed goes.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from pyomo_iop._clock import Clock
from pyomo_iop.algebra import Array
from pyomo_iop.forward.integer.route import integer_route
from pyomo_iop.objectives.risk import Risk
from pyomo_iop.problem.space import ParameterSpace
from pyomo_iop.search.descent import Minima
from pyomo_iop.search.lines import axes, chord, line_search
from pyomo_iop.search.local import minimise_locally
from pyomo_iop.search.repair import repair

_POINTS, _LEVELS = 10, 7  # of a line: at each level of closing in, and the levels
_SWEEPS, _HALVINGS = 12, 10
_FEW_UNKNOWNS = 3  # with no more, one thorough sweep is made however long it takes
_SAME = 1e-9  # relatively: values on one step
_FIRST_REACHES = np.geomspace(1, 1e-6, 7)  # shares of the way to Theta's edge
_FAR = 1e3  # in widths: where a step with no end is cut


def evaluations(risk: Risk, microseconds: float) -> float:
    """Return how many evaluations that much modelled work buys; each also breaks the ties."""
    return microseconds / (2 * risk.route.effort * risk.sizes[0] + 200)


def _moves(space: ParameterSpace, theta: Array) -> Array:
    moves = axes(space, theta)
    return moves[np.abs(moves / space.width).max(axis=1) > _SAME]


def _reach(risk: Risk, space: ParameterSpace, theta: Array, move: Array, level: float) -> float:
    """Return how often a move can be made before the objective exceeds ``level``; NaN if always."""
    end = chord(space, theta[None], move[None])[1][0]

    def stays(step: float) -> bool:
        trial = space.restore((theta + step * move)[None])
        return bool(space.contains(trial)[0] and risk(trial).value[0] <= level)

    inside = outside = min(end, _FAR)
    for inside in outside * _FIRST_REACHES:
        if stays(inside):
            break
        outside = inside
    else:
        return 0.0
    if inside == outside:
        return end if np.isfinite(end) else np.nan
    for _ in range(_HALVINGS):
        middle = (inside + outside) / 2
        inside, outside = (middle, outside) if stays(middle) else (inside, middle)
    return inside


def centred(risk: Risk, space: ParameterSpace, theta: Array, value: float, clock: Clock) -> Array:
    """Move to the middle of the step along one axis after another."""
    clock.stage, level = "centring on the step", value * (1 + _SAME) + risk.rounding
    for move in _moves(space, theta):
        if clock.expired():
            break
        forth, back = (_reach(risk, space, theta, sign * move, level) for sign in (1, -1))
        if not np.isnan(forth - back):
            trial = space.restore((theta + (forth - back) / 2 * move)[None])
            if space.contains(trial)[0] and risk(trial).value[0] <= level:
                theta = trial[0]
    return theta


def lowest_step(
    risk: Risk,
    space: ParameterSpace,
    starts: Array,
    clock: Clock,
    *,
    microseconds: float,
    thorough: bool = True,
    keep: Callable[[Array], None] = lambda _: None,
) -> Minima:
    """Improve on the best of ``starts``; ``keep`` is told of each better theta on the way."""
    model, values = risk.model, risk(starts).value
    theta, value = starts[np.argmin(values)], float(values.min())
    sloped = integer_route(model).has_slopes or bool(risk.objective.penalties)

    def offer(trial: Array, reached: float) -> bool:
        nonlocal theta, value
        if better := reached < value * (1 - _SAME):
            theta, value = trial, float(reached)
            keep(theta)
        return better

    def descend_from(points: Array) -> None:
        if sloped and not clock.expired():
            clock.stage = "descending"
            found = minimise_locally(
                risk, space, points, clock=clock, tolerance=1e-9, at_kinks=1e-6
            )
            offer(found.theta[0], found.value[0])

    if np.isfinite(value) and space.dimension:
        descend_from(starts[np.isfinite(values)])
        if model.program.kind == "LP" and not model.a3_violation:
            for trial, reached in repair(risk, space, theta[None], clock):
                offer(trial, reached)
        few, rng = thorough and space.dimension <= _FEW_UNKNOWNS, np.random.default_rng(0)
        lines = int(max(evaluations(risk, microseconds) / (_POINTS * _LEVELS), few * space.size))
        idle = 0
        for sweep in range(_SWEEPS):
            moves = _moves(space, theta)
            if sweep % 2:  # a staircase can have a corner that no axis leaves
                moves = rng.normal(size=(len(moves),) * 2) @ moves / np.sqrt(len(moves))
            if len(moves) > lines or idle == min(space.dimension, 2) or value <= risk.rounding:
                break
            clock.stage, lines, idle = "searching along lines", lines - len(moves), idle + 1
            for move in moves:
                task = np.zeros(1, dtype=int)
                points, ends = line_search(
                    risk,
                    space,
                    theta[None],
                    move[None],
                    task,
                    clock,
                    count=_POINTS,
                    levels=_LEVELS,
                    zoom=True,
                )
                idle *= not offer(points[0], ends[0])
            if not idle:
                descend_from(theta[None])
        if few or evaluations(risk, microseconds) > 4 * _HALVINGS * space.size:
            theta = centred(risk, space, theta, value, clock)
            value = float(risk(theta[None]).value[0])
    flat = np.zeros((1, space.size, space.size))
    return Minima(theta[None], np.zeros(1, int), np.array([value]), flat, np.ones(1, bool))
