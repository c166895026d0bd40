"""Bounds on slacks and multipliers that are proved for every theta in Theta.

The decisions' box comes from their bounds, and from bounding LPs where those are missing.
A slack's bound is its greatest value over that box and Theta's. A multiplier has two:

- If its variable is in no general row, stationarity makes it a partial derivative of f.
- If a point p is feasible for every theta, weak duality gives
  ``lambda_j * slack_j(p) <= f(p) - min f <= max over the box of grad f(p)'(p - x)``.

What cannot be proved comes back infinite.
"""

from __future__ import annotations

import casadi as ca
import numpy as np

from pyomo_iop.algebra import Array
from pyomo_iop.algebra.kernel import Kernel
from pyomo_iop.algebra.tape import column, entries, involves, select
from pyomo_iop.forward.convex.engine import Engine
from pyomo_iop.forward.solution import SOLVED
from pyomo_iop.problem.model import Model
from pyomo_iop.problem.program import Program

_MARGIN = 1e-6  # covers the error of the LP solves
_NONE = ca.SX(0, 1)


def _greatest(expression: ca.SX, symbols: ca.SX, low: ca.SX, high: ca.SX) -> ca.SX:
    """The greatest value of each entry of an affine column while ``symbols`` range over a box."""
    if not expression.numel():
        return expression
    offset = ca.substitute(expression, symbols, ca.SX.zeros(symbols.numel()))
    jacobian = ca.jacobian(expression, symbols)
    if not jacobian.nnz():
        return offset
    slopes, where = entries(jacobian), jacobian.sparsity().get_triplet()[1]
    terms = ca.if_else(slopes > 0, slopes * select(high, where), 0)
    terms += ca.if_else(slopes < 0, slopes * select(low, where), 0)
    return column([offset + ca.sum2(ca.SX(jacobian.sparsity(), column([terms])))])


def _coupled_variables(program: Program) -> set[int]:
    general = [row for row in program.limits.general if row < program.g.numel()]
    rows = column([select(program.g, general), program.h])
    return set(ca.jacobian(rows, program.x).sparsity().get_triplet()[1])


class _Bounder:
    """The LPs and kernels behind the bounds."""

    def __init__(self, model: Model) -> None:
        program, space = model.program, model.space
        x, u, theta = program.symbols
        size, split = x.numel(), program.g.numel()
        both, theta_box = column([x, theta]), (ca.SX(space.lower), ca.SX(space.upper))
        own = select(space.function(theta), np.flatnonzero(space.is_linear))
        equal = space.equality[space.is_linear]
        limits = column([theta_box[0] - theta, theta - theta_box[1]])
        limits = select(limits, np.flatnonzero(np.isfinite([*space.lower, *space.upper])))
        g = column([program.g, limits, select(own, np.flatnonzero(~equal))])
        h = column([program.h, select(own, np.flatnonzero(equal))])
        direction = ca.SX.sym("direction", size)
        self.extent = Engine(
            Program(both, column([direction, u]), _NONE, ca.dot(direction, x), g, h)
        )

        low, high = ca.SX.sym("low", size), ca.SX.sym("high", size)
        box = column([low, theta_box[0]]), column([high, theta_box[1]])
        direct = [ca.SX(np.inf)] * split
        coupled = _coupled_variables(program)
        for row, (k, slope, _) in program.limits.single.items():
            if row < split and k not in coupled:
                pull = _greatest(-program.gradient[k] / slope, both, *box)
                direct[row] = ca.if_else(ca.eq(slope, 0), 0, ca.fmax(pull, 0))
        self.ranges = Kernel([low, high, u], [_greatest(-program.g, both, *box), column(direct)])

        self.centre = None
        if split and space.bounded and not involves(program.h, theta):
            worst = _greatest(program.g, theta, *theta_box)
            depth, widths = ca.SX.sym("depth"), ca.SX.sym("width", split)
            rows = column([worst + depth * widths, depth - 1, -depth])
            inner = Program(column([x, depth]), column([widths, u]), _NONE, -depth, rows, program.h)
            self.centre = Engine(inner)
            most, least = (_greatest(s * program.gradient, theta, *theta_box) for s in (1, -1))
            gap = ca.fmax(
                ca.if_else(most > 0, most * (x - low), 0),
                ca.if_else(least > 0, least * (high - x), 0),
            )
            self.slater = Kernel([x, low, high, u], [ca.sum1(gap), -worst])


def _box(bounder: _Bounder, u: Array, low: Array, high: Array) -> tuple[Array, Array]:
    """Complete the decisions' box by bounding LPs."""
    low, high, count = low.copy(), high.copy(), u.shape[1]
    for sign, side in ((1.0, low), (-1.0, high)):
        for k in np.flatnonzero(~np.isfinite(side).all(axis=1)):
            direction = np.zeros((len(side), count))
            direction[k] = sign
            parameters = np.vstack([direction, u])
            if bounder.extent.solve(parameters[:, :1]).status[0] == SOLVED:
                found = bounder.extent.solve(parameters, groups=np.zeros(count, dtype=int))
                reached = found.x[k] - sign * _MARGIN * (np.abs(found.x[k]) + 1e-3)
                side[k] = np.where(found.status == SOLVED, reached, side[k])
    return low, high


def proved_bounds(model: Model, u: Array, low: Array, high: Array) -> tuple[Array, Array]:
    """Return bounds on each inequality's slack and multiplier; all arrays have a column a row."""
    bounder = model.derived(_Bounder, lambda: _Bounder(model))
    with np.errstate(all="ignore"):
        low, high = _box(bounder, u, low, high)
        primal, dual = (np.where(np.isnan(m), np.inf, m) for m in bounder.ranges(low, high, u))
        primal = np.maximum(primal, 0)
        if bounder.centre is not None and np.isinf(dual).any():
            widths = np.where(np.isfinite(primal), primal, 0)
            centre = bounder.centre.solve(np.vstack([widths, u])).x[:-1]
            gap, slack = bounder.slater(centre, low, high, u)
            deep = (slack > 1e-4 * primal) & (slack > 0) & np.isfinite(gap)
            dual = np.where(deep, np.minimum(dual, gap / slack * (1 + 1e3 * _MARGIN)), dual)
    return primal * (1 + _MARGIN), dual * (1 + _MARGIN)
