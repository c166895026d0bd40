"""Points of the central path, for many cases at once, by the interior-point loop.

At the level ``l``, with ``mu = l * worth`` and the slacks ``s = -g + shift``, each case solves::

    min  f(x) - mu * sum(log(s) - s / reach)     subject to  h = 0

The shift gives an interior to a set that has none, and the reach gives an end to an unbounded one.
Every size is the problem's own, so the path does not depend on its units.
"""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import casadi as ca
import numpy as np

from pyomo_iop.algebra import Array
from pyomo_iop.algebra.kernel import Kernel
from pyomo_iop.algebra.tape import column, involves
from pyomo_iop.algebra.varying import Varying
from pyomo_iop.forward.convex.barrier.form import Expansion, Form, Sizes
from pyomo_iop.forward.convex.barrier.systems import Reduced, Sparse
from pyomo_iop.forward.convex.interior.loop import (
    Newton,
    Options,
    Pair,
    Point,
    Solve,
    System,
    iterate,
)
from pyomo_iop.forward.solution import FAILED, SOLVED, Solution

SHIFT = 0.01  # of the slack that the barrier leaves to a row with a typical price
REACH = 1e5  # in a row's sizes
# The error is the last step's relative size: after a small one, the point errs by about its square.
_COLD = Options(tolerance=2e-3, iterations=70, centring=0.15, compact_below=1.0)
_WARM = replace(_COLD, iterations=12)
_CHUNK_FLOATS, _SLOPE_FLOATS = 250_000, 2_000_000


class Target(NamedTuple):
    """Which barrier problems to solve. ``charge`` is a further price on each slack."""

    parameters: Array
    worth: Array
    mu: Array
    shift: Array
    charge: Array

    def take(self, index: Array) -> Target:
        return Target(*(array.take(index, axis=-1) for array in self))


class Cells:
    """Some functions of a primal-dual point, with their partial derivatives."""

    def __init__(self, form: Form, cells: ca.SX) -> None:
        prices = column([form.z, form.nu])
        self.count, self.priced = cells.numel(), involves(cells, prices)
        self.by_point = Varying(ca.jacobian(cells, column([form.program.x, prices])).T)
        self.by_theta = Varying(ca.jacobian(cells, form.program.theta))
        self.values = Kernel(form.symbols, [cells])
        self.partials = Kernel(form.symbols, [self.by_point.entries, self.by_theta.entries])


class _Path(System):
    """The barrier problems of some cases. No step aims below their ``mu``."""

    by_case = ("_target", "_centre", "scale", "least_aim")

    def __init__(self, barrier: Barrier, target: Target) -> None:
        self._barrier, self._form, self._target = barrier, barrier.form, target
        self._centre = self._form.expand(barrier.sizes.centre, target.parameters)
        self.count, self.curved = max(len(target.shift), 1), self._form.program.kind != "LP"
        self.scale = self.least_aim = target.mu
        self._last_step = np.ones(len(target.mu))

    def error(self, point: Point, mean: Array) -> Array:
        return self._last_step

    def lengths(self, point: Point, step: Point, longest: Pair, aim: Array) -> Pair:
        changes = np.concatenate([step.slack / point.slack, step.z / point.z])
        self._last_step = np.abs(changes).max(axis=0, initial=0.0)
        if not self._form.quadratic:  # a quadratic model holds for about a decision's range
            reach = np.abs(step.x / self._barrier.sizes.x).max(axis=0)
            longest = np.minimum(longest[0], 1 / reach), longest[1]
            self._last_step = np.maximum(self._last_step, reach)
        return super().lengths(point, step, longest, aim)

    def factor(self, point: Point, ratio: Array) -> Solve:
        form, target, (x, slack, z, nu) = self._form, self._target, point
        at = self._centre if form.quadratic else self._barrier.expand(point, target)
        gradient, g, h = at.gradient, at.g, at.h
        if form.quadratic:
            gradient = gradient + form.hessian.times(at.hessian, x)
            g, h = g + form.g_slopes.times(at.g_slopes, x), h + form.h_slopes.times(at.h_slopes, x)
        gradient = gradient + form.g_slopes.transposed_times(at.g_slopes, z - target.charge)
        gradient += form.h_slopes.transposed_times(at.h_slopes, nu)
        factors = self._barrier.linear_solver.factor(at, ratio, target.worth)

        def solve(pull: Array) -> tuple[Array, Array, Array]:
            wanted = pull / ratio  # the slack that would meet the aim at today's price
            dx, dz, dnu = factors(-gradient, target.shift - g - wanted, -h)
            return dx, wanted - slack - dz / ratio, dnu

        return solve


class Barrier:
    """One problem's barrier, sized by the solutions ``x`` of some cases.

    The ``x`` of its points is the decisions less ``sizes.centre``.
    """

    warm_starts = True

    def __init__(self, form: Form, x: Array, parameters: Array) -> None:
        self.form, self.sizes = form, Sizes.of(form, x, parameters)
        self.linear_solver = Reduced.of(form, self.sizes) or Sparse(form, self.sizes)
        self._ends = np.cumsum([len(self.sizes.x), len(self.sizes.g)])
        total = self._ends[1] + len(self.sizes.h)
        self._moves_rows = involves(column([form.g, form.h]), form.program.theta)
        unknowns = form.program.theta.numel()
        cells = max(form.observation.numel(), min(len(x), unknowns))
        self.chunk = int(_CHUNK_FLOATS // total + 64)
        self.chunk = min(self.chunk, 16 * _CHUNK_FLOATS // self.linear_solver.footprint + 1)
        width = max(len(x) * min(cells, unknowns), cells * unknowns)
        self.slope_chunk = int(min(self.chunk, _SLOPE_FLOATS // width + 1))

    def target(self, parameters: Array, worth: Array, level: float) -> Target:
        mu, sizes = level * worth, self.sizes.g
        shift = np.broadcast_to(SHIFT * level * sizes, (len(sizes), len(worth)))
        return Target(parameters, worth, mu, shift, mu / (REACH * sizes))

    def pack(self, point: Point, value: Array, status: Array) -> Solution:
        return Solution(point.x, np.vstack(point[1:]), value, status)

    def unpack(self, solution: Solution) -> Point:
        count = len(self.sizes.g)
        return Point(solution.x, *np.split(solution.multipliers, [count, 2 * count]))

    def arguments(self, point: Point, target: Target) -> list[Array]:
        """Return the values of the form's symbols."""
        return [self.sizes.centre + point.x, point.z - target.charge, point.nu, target.parameters]

    def expand(self, point: Point, target: Target) -> Expansion:
        """An LP or a QP is expanded at the centre, and any other program at the point."""
        if self.form.quadratic:
            return self.form.expand(self.sizes.centre, target.parameters)
        return self.form.expand(self.sizes.centre + point.x, target.parameters, point.z)

    def _cold_start(self, target: Target) -> Point:
        sizes, count = self.sizes, len(target.mu)
        slack = np.fmax(-self.form.expand(sizes.centre, target.parameters).g, 0.5 * sizes.g)
        z = np.maximum(target.worth, target.mu) / slack + target.charge
        return Point(np.zeros((len(sizes.x), count)), slack, z, np.zeros((len(sizes.h), count)))

    def direction(self, point: Point, target: Target, aim: Array) -> Point:
        """Return Newton's step towards the point at which each slack times its price is ``aim``."""
        return Newton(_Path(self, target), point).towards(aim)

    def solve(self, target: Target, warm: Point | None = None) -> tuple[Point, Array]:
        """Return each case's point and status; a FAILED case is left at its cold start."""
        with np.errstate(all="ignore"):
            point = self._cold_start(target) if warm is None else Point(*(a.copy() for a in warm))
            settled = iterate(_Path(self, target), point, _COLD if warm is None else _WARM)
            status = np.where(settled, SOLVED, FAILED).astype(np.int8)
            if (rest := np.flatnonzero(~settled)).size and warm is None:
                point.put(rest, self._cold_start(target.take(rest)))
            elif rest.size:
                again, status[rest] = self.solve(target.take(rest))
                point.put(rest, again)
        return point, status

    def value(self, point: Point, target: Target) -> Array:
        """Return the barrier problem's optimal value, as its Lagrangian, which errs less."""
        at = self.form.expand(self.sizes.centre + point.x, target.parameters)
        slack = point.slack
        barrier = target.charge * slack - target.mu * np.log(slack / self.sizes.g)
        barrier += (point.z - target.charge) * (at.g + slack - target.shift)
        return at.value[0] + barrier.sum(axis=0) + (point.nu * at.h).sum(axis=0)

    def slopes(self, cells: Cells, point: Point, target: Target) -> Array:
        """Return the slopes of some cells in theta, ``(cells, unknowns, cases)``.

        It takes one factorisation, and a right side for each cell or each unknown: the fewer.
        """
        arguments, (forcing, kernel) = self.arguments(point, target), self.form.forcing
        (pushes,), (by_point, by_theta) = kernel(*arguments), cells.partials(*arguments)
        factors = self.linear_solver.factor(
            self.expand(point, target), point.z / point.slack, target.worth
        )

        def solve(right: Array) -> Array:
            if cells.priced or self._moves_rows:
                return np.concatenate(factors(*np.split(right, self._ends)))
            return factors(right, None, None)[0]

        rows = None if cells.priced or self._moves_rows else self._ends[0]
        if forcing.shape[1] <= cells.count:
            slopes = cells.by_point.transposed_times(by_point, solve(forcing.dense(pushes, rows)))
        else:
            response = solve(cells.by_point.dense(by_point, rows))
            slopes = forcing.transposed_times(pushes, response).swapaxes(0, 1)
        slopes = np.negative(slopes, order="C")
        slopes[cells.by_theta.rows, cells.by_theta.columns] += cells.by_theta.numbers(by_theta)
        return slopes
