"""Cover with simplices the part of Theta where every forward problem has a solution.

That part is a polytope. A vertex outside it yields a wall, from the dual of the least violation
or from a direction of descent without end.
"""

from __future__ import annotations

import math

import casadi as ca
import numpy as np
from scipy.spatial import ConvexHull, Delaunay, HalfspaceIntersection, QhullError

from pyomo_iop._clock import Clock
from pyomo_iop.algebra import Array
from pyomo_iop.algebra.linear_program import LinearProgram
from pyomo_iop.algebra.tape import column
from pyomo_iop.data import Observations
from pyomo_iop.errors import NotApplicableError
from pyomo_iop.forward.convex.engine import Engine
from pyomo_iop.forward.convex.route import engine_of
from pyomo_iop.forward.route import parameter_columns
from pyomo_iop.forward.solution import INFEASIBLE, SOLVED
from pyomo_iop.problem.model import Model
from pyomo_iop.problem.program import Program
from pyomo_iop.problem.space import ParameterSpace
from pyomo_iop.search.grid import free_coordinates

_MOST_TRIANGULATED = 5  # dimensions; above it, one simplex encloses Theta
_ROUNDS = 60
# Lengths are in widths of Theta.
_THIN = 1e-7  # a region with no ball of this radius has no interior
_ROUNDING = 1e-13  # a wall that cuts less deep, or a simplex with less of the volume, is none
_SAME_DIGITS = 11  # corners that agree this far are one
_SLACK = 1e-9  # relative; of the volume that simplices may miss, or of a wall that Theta may cross


def walls_of(space: ParameterSpace) -> Array:
    """Return Theta's inequalities as rows ``w`` with ``w @ [theta, 1] <= 0``."""
    rows, identity = ~space.equality[space.is_linear], np.eye(space.size)
    normals = np.vstack([identity, -identity, space.matrix[rows]])
    return np.column_stack(
        [normals, np.concatenate([-space.upper, space.lower, -space.sides[rows]])]
    )


def _violation(program: Program) -> Engine:
    excess = ca.SX.sym("excess")
    g = column([column([program.g, program.h, -program.h]) - excess, -excess])
    x = column([program.x, excess])
    return Engine(Program(x, program.u, program.theta, excess, g, ca.SX(0, 1)))


def _wall(model: Model, data: Observations, theta: Array) -> Array | None:
    """Return a wall that keeps ``theta`` out, or None if every row can be solved there."""
    parameters, engine = parameter_columns(data.u, theta), engine_of(model)
    status = engine.solve(parameters, groups=np.zeros(data.n, dtype=int)).status
    if (status == SOLVED).all():
        return None
    parameters = parameters[:, status != SOLVED]
    if (status == INFEASIBLE).any():
        violation = model.derived(_violation, lambda: _violation(model.program))
        found = violation.solve(parameters)
        values, slopes = found.value, violation.sensitivity.of_value(found, parameters)
    else:
        scaled, cases = engine.equilibrated(parameters), engine.compiled.cases(parameters)
        rays = engine.certificates.rays(scaled, cases, engine.inner_points(cases, scaled))
        values, slopes = -rays.rate, -rays.rate_slopes()
    values = np.nan_to_num(values)
    depths = values / (np.linalg.norm(slopes.T * model.space.width, axis=1) + 1e-100)
    k = int(np.argmax(depths))
    if not depths[k] > _ROUNDING:
        raise NotApplicableError(f"a forward problem cannot be solved at theta = {theta.tolist()}")
    return np.append(slopes[:, k], values[k] - slopes[:, k] @ theta)


def _furthest(direction: Array, normals: Array, sides: Array) -> Array:
    """Maximise ``direction @ z`` over ``z >= 0`` with ``normals @ z <= sides``; 0 if none is."""
    size = len(direction)
    box = np.zeros(size), np.full(size, np.inf)
    found = LinearProgram(normals, (np.full(len(sides), -np.inf), sides), box).minimise(-direction)
    return np.zeros(size) if found is None else found


def _triangulate(normals: Array, sides: Array) -> Array:
    """Return simplices that cover ``normals @ z <= sides``, which lies in the unit cube."""
    size = normals.shape[1]
    thin = "the part of Theta where every forward problem has a solution has no interior"
    if size > _MOST_TRIANGULATED:
        if (reach := _furthest(np.ones(size), normals, sides).sum()) < _THIN:
            raise NotApplicableError(thin)
        return np.vstack([np.zeros(size), reach * np.eye(size)])[None]
    if size == 1:
        ends, up = sides / normals[:, 0], normals[:, 0] > 0
        if ends[up].min() - ends[~up].max() < 2 * _THIN:
            raise NotApplicableError(thin)
        return np.array([[[ends[~up].max()], [ends[up].min()]]])
    ball = _furthest(np.eye(size + 1)[-1], np.column_stack([normals, np.ones(len(sides))]), sides)
    if ball[-1] < _THIN:  # its centre, and then its radius
        raise NotApplicableError(thin)
    try:
        points = HalfspaceIntersection(np.column_stack([normals, -sides]), ball[:-1]).intersections
        points = points[np.unique(points.round(_SAME_DIGITS) + 0.0, axis=0, return_index=True)[1]]
        points = np.where(np.abs(points - points.round()) < _ROUNDING, points.round(), points)
        if len(points) == size + 1:
            return points[None]
        simplices, volume = points[Delaunay(points).simplices], ConvexHull(points).volume
    except QhullError as error:
        raise NotApplicableError("Theta is too thin to be divided into simplices") from error
    volumes = np.abs(np.linalg.det(simplices[:, 1:] - simplices[:, :1])) / math.factorial(size)
    if volumes.sum() < volume * (1 - _SLACK):
        raise NotApplicableError("Theta could not be divided into simplices")
    return simplices[volumes > _ROUNDING * volume]


def cover(model: Model, data: Observations, clock: Clock) -> Array | None:
    """Return the simplices, (count, corners, unknowns); None if time runs out first."""
    space = model.space
    free, offset, basis = free_coordinates(space)
    if not free.size:
        return space.centre[None, None]
    origin, frame = offset + basis @ space.lower[free], basis * space.width[free]
    walls, good = walls_of(space), set()
    for _ in range(_ROUNDS):
        normals, sides = walls[:, :-1] @ frame, -walls @ np.append(origin, 1)
        norms = np.linalg.norm(normals, axis=1)
        real = norms > 1e-12 * np.abs(walls[:, :-1]) @ space.width
        if (sides[~real] < -_SLACK * np.abs(walls[~real, -1]) - 1e-12).any():
            raise NotApplicableError("at no theta does every forward problem have a solution")
        unit = _triangulate(normals[real] / norms[real, None], sides[real] / norms[real])
        simplices, found = origin + unit @ frame.T, []
        for theta in np.unique(simplices.reshape(-1, space.size), axis=0):
            if clock.expired():
                return None
            if theta.tobytes() in good:
                continue
            if (wall := _wall(model, data, theta)) is None:
                good.add(theta.tobytes())
            else:
                found.append(wall)
        if not found:
            return simplices
        if free.size > _MOST_TRIANGULATED:
            break
        walls = np.vstack([walls, *found])
    raise NotApplicableError("some forward problems have no solution near the corners of Theta")
