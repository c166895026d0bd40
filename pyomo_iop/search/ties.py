"""Move theta exactly onto nearby ties.

At a tie the optimal set takes in the solutions on both sides, so the risk there is at most that
of either. A solver's theta, good to 1e-7, misses that by a jump.
"""

from __future__ import annotations

import numpy as np

from pyomo_iop.algebra import Array
from pyomo_iop.algebra.dense_qp import solve_qps
from pyomo_iop.algebra.planes import distinct_planes
from pyomo_iop.data import Observations
from pyomo_iop.forward.route import parameter_columns
from pyomo_iop.forward.routes import route_of
from pyomo_iop.forward.solution import SOLVED, columns
from pyomo_iop.objectives.risk import Risk
from pyomo_iop.objectives.surrogates import cost_and_slope
from pyomo_iop.problem.model import Model
from pyomo_iop.search.lines import axes

_NEAREST, _SHARED = 8, 6  # how many ties of each kind are tried
_PROBES = 6  # directions
_JUMP = 1e-3  # a solution that moves by this share of its size has crossed a tie


def _planes(model: Model, data: Observations, theta: Array, probes: Array) -> Array:
    """Return the ties between ``theta`` and the probes: the nearest, and the most widely shared.

    Each is a unit normal and then an offset, for moves measured in widths of Theta.
    """
    route = route_of(model)
    cost = model.derived(cost_and_slope, lambda: cost_and_slope(model.program))
    parameters = parameter_columns(data.u, theta)
    here = route.solve(parameters)
    jump = _JUMP * np.nanmax(np.abs(here.x), axis=1, initial=0.0)[:, None]
    found = [np.zeros((len(theta) + 1, 0))]
    for probe in probes:
        there = route.solve(parameter_columns(data.u, probe))
        moved = (np.abs(there.x - here.x) > jump).any(axis=0)
        rows = np.flatnonzero(moved & (here.status == SOLVED) & (there.status == SOLVED))
        if rows.size:
            old, new = (cost(columns(s.x, rows), columns(parameters, rows)) for s in (here, there))
            found.append(
                np.vstack([(new[1] - old[1]) * model.space.width[:, None], old[0] - new[0]])
            )
    planes = np.hstack(found).T
    norms = np.linalg.norm(planes[:, :-1], axis=1, keepdims=True)
    planes = planes[norms[:, 0] > 0] / norms[norms[:, 0] > 0]
    first, counts = distinct_planes(planes, decimals=10)
    order = np.argsort(np.abs(planes[first, -1]), kind="stable")
    rest = order[_NEAREST:]
    chosen = [*order[:_NEAREST], *rest[np.argsort(-counts[rest], kind="stable")[:_SHARED]]]
    return planes[first[chosen]]


def _combinations(planes: Array, fixed: Array) -> Array:
    """Flag each plane alone, each with those already met, and the first two, three and so on.

    A plane that depends on earlier ones and on the rows ``fixed`` could only contradict them.
    """
    count, independent = len(planes), np.zeros(len(planes), dtype=bool)
    fixed = fixed / (np.linalg.norm(fixed, axis=1, keepdims=True) + 1e-300)
    for k in range(count):
        rows = np.vstack([np.zeros(planes.shape[1] - 1), fixed, planes[independent, :-1]])
        more = np.vstack([rows, planes[k, :-1]])
        independent[k] = np.linalg.matrix_rank(more, 1e-8) > np.linalg.matrix_rank(rows, 1e-8)
    alone, met = np.eye(count, dtype=bool), independent & (np.abs(planes[:, -1]) < 1e-10)
    chosen = np.vstack([alone, alone | met, np.tri(count, dtype=bool) & independent])
    return np.unique(chosen[chosen.any(axis=1)], axis=0)


def _on_planes(model: Model, theta: Array, planes: Array) -> Array:
    """Project ``theta``, within Theta, onto some intersections of the planes."""
    space = model.space
    values, jacobian = (part[0] for part in space.linearise(theta[None]))
    chosen = _combinations(planes, jacobian[space.equality] * space.width)
    unit = space.width * (np.abs(planes[:, -1]).max() + 1e-12)
    offsets = planes[:, -1] * space.width[0] / unit[0]
    matrix = np.vstack([planes[:, :-1], jacobian * unit])
    norms = np.linalg.norm(matrix, axis=1) + 1e-300

    def each(row: Array) -> Array:
        return np.tile(row, (len(chosen), 1))

    lower = [np.where(chosen, offsets, -np.inf), each(np.where(space.equality, -values, -np.inf))]
    upper = [np.where(chosen, offsets, np.inf), each(-values)]
    moves, _ = solve_qps(
        np.eye(space.size),
        each(np.zeros(space.size)),
        matrix / norms[:, None],
        (each((space.lower - theta) / unit), each((space.upper - theta) / unit)),
        (np.hstack(lower) / norms, np.hstack(upper) / norms),
    )
    return theta + unit * moves


def move_to_ties(risk: Risk, theta: Array, radii: tuple[float, ...]) -> tuple[Array, float]:
    """Return the best of ``theta`` and the ties within each radius, and its risk.

    A radius is a share of Theta's width. A ``theta`` just outside the region where every forward
    problem has a solution is brought back in the same way.
    """
    model, data, space = risk.model, risk.data, risk.model.space
    value = float(risk(theta[None]).value[0])
    waiting = list(radii)
    for _ in range(3 * len(radii) + min(space.size, 2 * _PROBES)):
        if not waiting or (not model.jumps and np.isfinite(value)):
            break
        radius = waiting.pop(0)
        moves = axes(space, theta)
        if len(moves) > _PROBES:  # mixed moves cross as many ties, for far fewer solves
            moves = (
                np.random.default_rng(len(waiting)).uniform(-1, 1, (_PROBES, len(moves))) @ moves
            )
        moves = radius * moves
        trials = space.restore(theta + np.vstack([moves, -moves]))
        planes = _planes(model, data, theta, trials)
        if len(planes):
            trials = np.vstack([space.restore(_on_planes(model, theta, planes)), trials])
        elif np.isfinite(value):
            continue
        trials = trials[space.contains(trials)]
        values = risk(trials).value
        if values.min(initial=np.inf) < value * (1 - 1e-9):
            theta, value = trials[np.argmin(values)], float(values.min())
            waiting = list(radii)  # one tie may lead on to the next
    return theta, value
