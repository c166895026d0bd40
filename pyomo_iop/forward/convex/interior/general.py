"""Any smooth convex program for the interior-point loop, by its sparse KKT matrix.

Bounds stay strictly satisfied, and general inequalities have slacks, which follow the bounds'.
Nonlinear programs add a line search on the barrier function with an exact penalty.
"""

from __future__ import annotations

from operator import iadd, isub
from typing import Any

import numpy as np

from pyomo_iop.algebra import Array
from pyomo_iop.forward.convex.interior import loop
from pyomo_iop.forward.convex.interior.bounds import Bounds
from pyomo_iop.forward.convex.interior.loop import Options, Pair, Point, Solve, System
from pyomo_iop.forward.convex.kkt.active_set import PINNED, REGULARISATION
from pyomo_iop.forward.convex.kkt.compiled import Cases
from pyomo_iop.forward.convex.kkt.equilibrated import Equilibrated
from pyomo_iop.forward.solution import columns

_ITERATIONS = 90
_PATIENCE = 6  # iterations in which the error of an LP or a QP should halve
_OVERSHOOT = 4.0  # a start too far inside costs an iteration or two; one too near costs dozens
_LEAST_STEP, _LEAST_GAP = 1e-10, 1e-24  # a case is stuck at a shorter step, or a smaller gap


class InteriorPoint(System):
    """Runs that can be taken further. ``inside`` keeps a start ``x`` that is within the bounds."""

    by_case = ("_cases", "_fixed", "_local", "_live", "count", "present", "scale", "least_aim")

    def __init__(self, scaled: Equilibrated, cases: Cases, x: Array, inside: bool) -> None:
        self._compiled = compiled = scaled.compiled
        self._scaled, self._cases, self._live = scaled, cases, np.arange(x.shape[1])
        (_, lower, upper), split, unit = cases, compiled.inequalities, scaled.unit
        below, above = np.isfinite(lower), np.isfinite(upper)
        meet = upper - lower <= 1e-13 * np.minimum(np.abs(lower), np.abs(upper))
        self._fixed = fixed = meet & below & above
        self._bounds = bounds = Bounds(*(np.asarray(has.any(axis=1)) for has in (below, above)))
        rows = np.ones((split, x.shape[1]), dtype=bool)
        present = bounds.stack(below & ~fixed, above & ~fixed, rows)
        self.present = True if present.all() else present  # masks take time
        self.count, self.curved = np.maximum(present.sum(axis=0), 1), compiled.hessian.nnz() > 0
        self.scale = self.least_aim = np.zeros(x.shape[1])
        self._steps, self._last_length = 0, np.ones(1)
        self._local: Any = None  # the program near the point that was last measured

        x, reach = np.clip(x, lower, upper), np.ones(x.shape[1])
        zeros = np.zeros((compiled.count, x.shape[1]))
        if compiled.count and not inside and not compiled.program.nonlinear_rows.any():
            x, reach = self._nearest_on_rows(x, zeros)
        push = np.minimum((upper - lower) / 2, reach * unit)
        x = np.where(inside & (x > lower) & (x < upper), x, np.clip(x, lower + push, upper - push))
        local = scaled.local(x, zeros, cases)
        norms = np.sqrt(local.compliance * local.slope / local.size)[:split]
        room = -local.rows[:split]
        if inside or not compiled.quadratic:
            room = np.where(room > 1e-9 * norms, room, np.maximum(-room, 0.1 * norms))
        else:
            room = np.maximum(room, reach * norms)
        slack = np.where(present, bounds.stack(x - lower, upper - x, room), 1.0)
        steepness = np.abs(local.residual * unit).mean(axis=0) + 1e-3 * local.slope[0]
        self._point = Point(x, slack, present * steepness * reach / slack, zeros[split:])
        self._best_x, self._best_multipliers = x.copy(), self._multipliers(self._point)
        #: The relative error of each case's best iterate.
        self.least_error = np.full(x.shape[1], np.inf)

    def _nearest_on_rows(self, x: Array, zeros: Array) -> Pair:
        """Mehrotra's start: a point near ``x`` that meets the rows, and how far it is out."""
        compiled, unit, (parameters, lower, upper) = self._compiled, self._scaled.unit, self._cases
        pattern, size, split = compiled.pattern, compiled.size, compiled.inequalities
        local = self._scaled.local(x, zeros, self._cases)
        matrix = np.where(pattern.columns[:, None] < size, 0.0, local.matrix)
        norms = compiled.planes(x, unit, parameters)[1][: compiled.count]
        norms = np.where(norms > 0, norms, 1.0)
        matrix[pattern.diagonal[:size]] = np.where(self._fixed, PINNED, 1.0) / unit**2
        matrix[pattern.diagonal[size:]] = -REGULARISATION * norms**2
        matrix[pattern.diagonal[size : size + split]] = -(norms[:split] ** 2)
        excess = np.vstack([np.maximum(local.rows[:split], 0), local.rows[split:]])
        x = x + pattern.factor(matrix)(np.vstack([np.zeros(x.shape), -excess]))[:size]
        rows = compiled.values(x, parameters)[1] / norms
        outside = np.vstack([np.maximum(lower - x, x - upper) / unit, rows[:split]])
        typical = np.abs(self._scaled.scaled(x)).mean(axis=0)
        return x, np.maximum(_OVERSHOOT * outside.max(axis=0), np.maximum(typical, 1.0))

    def run(self, index: Array, tolerance: float, patient: bool) -> Pair:
        """Iterate on those cases, and return the best point and multipliers of each.

        Unless ``patient``, a case is left once it stops making progress.
        """
        point = self._point.take(index)
        patience = _PATIENCE if self._compiled.quadratic else 3 * _PATIENCE
        options = Options(tolerance, _ITERATIONS, None if patient or not len(point.z) else patience)
        loop.iterate(self.take(index), point, options)
        self._point.put(index, point)
        return columns(self._best_x, index), columns(self._best_multipliers, index)

    def _multipliers(self, point: Point) -> Array:
        """Those of the general rows."""
        return np.concatenate([point.z[self._bounds.count :], point.nu])

    def _misses(self, rows: Array, slack: Array) -> Array:
        misses = rows.copy()
        misses[: self._compiled.inequalities] += slack[self._bounds.count :]
        return np.abs(misses)

    def error(self, point: Point, mean: Array) -> Array:
        """The larger of the relative residual and gap. The best iterate is kept on the way."""
        multipliers = self._multipliers(point)
        self._local = local = self._scaled.local(point.x, multipliers, self._cases)
        self.scale = (local.slope * local.size)[0]
        dual = self._bounds.add(-local.residual, point.z, isub)
        dual[self._fixed] = 0
        primal = self._misses(local.rows, point.slack) / np.sqrt(local.compliance * self.scale)
        residual = np.abs(dual * self._scaled.unit).max(axis=0) / local.slope[0]
        residual, gap = np.maximum(residual, primal.max(axis=0, initial=0.0)), mean / self.scale
        if not self._compiled.quadratic:  # curvature may hold the residual back: let the gap wait
            self.least_aim = np.minimum(0.5 * mean, 0.02 * residual * self.scale)
        error = np.maximum(residual, gap)
        worth_a_copy = (error < 1e-3) | (self._steps % 8 == 0)
        better = np.flatnonzero((error < self.least_error[self._live]) & worth_a_copy)
        target = self._live[better]
        self.least_error[target], self._best_x[:, target] = error[better], columns(point.x, better)
        self._best_multipliers[:, target] = columns(multipliers, better)
        stuck = (gap <= _LEAST_GAP) | (self._last_length <= _LEAST_STEP)
        stuck |= local.size[0] >= loop.DIVERGED
        return np.where(stuck & (gap != 0), np.inf, error)

    def factor(self, point: Point, ratio: Array) -> Solve:
        compiled, local, bounds = self._compiled, self._local, self._bounds
        size, own = compiled.size, slice(bounds.count, None)  # the inequalities, among the slacks
        rows = slice(size, size + compiled.inequalities)  # ... and in the matrix
        diagonal = REGULARISATION * np.vstack([1e-2 * local.curvature, -local.compliance])
        bounds.add(diagonal[:size], ratio, iadd)
        diagonal[:size][self._fixed] *= 1e40  # so that they do not move
        diagonal[rows] -= 1 / ratio[own]
        local.matrix[compiled.pattern.diagonal] += diagonal
        factors = compiled.pattern.factor(local.matrix)
        base = -np.vstack([local.residual, local.rows])

        def solve(pull: Array | None) -> tuple[Array, Array, Array]:
            right, wanted = base, -point.z[own]
            if pull is not None:
                right, wanted = base.copy(), wanted + pull[own]
                bounds.add(right[:size], pull, isub)
                right[rows] -= pull[own] / ratio[own]
            step = factors(right)
            ds = bounds.moves(step[:size], compiled.inequalities)
            ds[own] = (wanted - step[rows]) / ratio[own]
            ds *= self.present
            return step[:size], ds, step[rows.stop :]

        return solve

    def lengths(self, point: Point, step: Point, longest: Pair, aim: Array) -> Pair:
        if self._compiled.quadratic:
            lengths = super().lengths(point, step, longest, aim)
        else:
            lengths = self._line_search(point, step, longest[0], aim), longest[1]
        self._steps, self._last_length = self._steps + 1, np.maximum(*lengths)
        return lengths

    def _line_search(self, point: Point, step: Point, length: Array, aim: Array) -> Array:
        local, before = self._local, self._multipliers(point)
        penalty = 1.5 * np.maximum(np.abs(before), np.abs(before + self._multipliers(step)))

        def penalised(value: Array, rows: Array, slack: Array, at: slice | Array) -> Array:
            return value[0] + loop.dot(columns(penalty, at), self._misses(rows, slack))

        at: slice | Array = slice(None)
        allowed = penalised(local.value, local.rows, point.slack, at)
        allowed += loop.dot(point.slack, point.z) + 1e-12 * (np.abs(local.value[0]) + self.scale)
        for _ in range(40):
            x = columns(point.x, at) + length[at] * columns(step.x, at)
            slack = columns(point.slack, at) + length[at] * columns(step.slack, at)
            value, rows = self._compiled.values(x, columns(self._cases.parameters, at))
            barrier_falls = aim[at] * np.log(slack / columns(point.slack, at)).sum(axis=0)
            accepted = penalised(value, rows, slack, at) - barrier_falls <= allowed[at]
            hopeless = ~np.isfinite(allowed[at] * length[at])
            at = np.arange(len(length))[at][~accepted & ~hopeless]
            if not at.size:
                break
            length[at] *= 0.4
        return length
