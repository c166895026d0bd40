"""A primal-dual interior-point method that iterates on a whole batch at once.

It is Mehrotra's predictor-corrector. Bounds stay strictly satisfied, general inequalities have
slacks, and nonlinear programs add a line search on the barrier function with an exact penalty.
"""

from __future__ import annotations

import copy

import numpy as np

from pyomo_iop._clock import check_time
from pyomo_iop.algebra import Array
from pyomo_iop.forward.convex.kkt.active_set import PINNED, REGULARISATION
from pyomo_iop.forward.convex.kkt.compiled import Cases
from pyomo_iop.forward.convex.kkt.equilibrated import Equilibrated, Local
from pyomo_iop.forward.solution import columns

_ITERATIONS = 90
_PATIENCE = 6  # iterations in which the error of an LP or a QP should halve
_OVERSHOOT = 4.0  # a start too far inside costs an iteration or two; one too near costs dozens
# A run ends at a step this short, at a gap this far ahead of its residual, or this far out.
_LEAST_STEP, _LEAST_GAP, _DIVERGED = 1e-10, 1e-24, 1e14
_MOVING = ("x", "multipliers", "gaps", "duals")  # the fields of an iterate that a step changes


class _Iterate:
    """The unfinished cases.

    ``gaps`` stacks the distances to the lower bounds, to the upper bounds, and the slacks;
    ``duals`` holds their multipliers, and ``on`` is zero for those that a case does not have.
    """

    def __init__(self, scaled: Equilibrated, cases: Cases, x: Array, inside: bool) -> None:
        self.compiled = compiled = scaled.compiled
        self.cases, self.unit = cases, scaled.unit
        _, lower, upper = cases
        split = compiled.inequalities
        self.fixed = upper - lower <= 1e-13 * np.minimum(np.abs(lower), np.abs(upper))
        self.fixed &= np.isfinite(lower) & np.isfinite(upper)
        self.below, self.above = (_rows(np.isfinite(b).any(axis=1)) for b in (lower, upper))
        has = [np.isfinite(b[k]) & ~self.fixed[k] for b, k in self._sides(lower, upper)]
        self.ends = len(has[0]), len(has[0]) + len(has[1])
        self.on = np.vstack([*has, np.ones((split, x.shape[1]))])
        self.multipliers = np.zeros((compiled.count, x.shape[1]))
        self.live = np.arange(x.shape[1])

        x, reach = np.clip(x, lower, upper), np.ones(x.shape[1])
        if compiled.count and not inside and not compiled.program.nonlinear_rows.any():
            x, reach = self._nearest_on_rows(scaled, x)
        push = np.minimum((upper - lower) / 2, reach * self.unit)
        pushed = np.clip(x, lower + push, upper - push)
        self.x = np.where(inside & (x > lower) & (x < upper), x, pushed)
        local = scaled.local(self.x, self.multipliers, cases)
        norms = np.sqrt(local.compliance * local.slope / local.size)[:split]
        slacks = -local.rows[:split]
        if inside or not compiled.quadratic:
            slacks = np.where(slacks > 1e-9 * norms, slacks, np.maximum(-slacks, 0.1 * norms))
        else:
            slacks = np.maximum(slacks, reach * norms)
        gaps = np.vstack([(self.x - lower)[self.below], (upper - self.x)[self.above], slacks])
        self.gaps = np.where(self.on > 0, gaps, 1.0)
        steepness = np.abs(local.residual * self.unit).mean(axis=0) + 1e-3 * local.slope[0]
        self.duals = self.on * steepness * reach / self.gaps
        self.multipliers[:split] = self.duals[self.ends[1] :]
        self.pairs = np.maximum(self.on.sum(axis=0), 1)

    def _nearest_on_rows(self, scaled: Equilibrated, x: Array) -> tuple[Array, Array]:
        """Mehrotra's start: a point near ``x`` that meets the rows, and how far it is out."""
        compiled, (_, lower, upper) = self.compiled, self.cases
        pattern, size, split = compiled.pattern, compiled.size, compiled.inequalities
        local = scaled.local(x, self.multipliers, self.cases)
        matrix = np.where(pattern.columns[:, None] < size, 0.0, local.matrix)
        norms = compiled.planes(x, self.unit, self.cases.parameters)[1][: compiled.count]
        norms = np.where(norms > 0, norms, 1.0)
        matrix[pattern.diagonal[:size]] = np.where(self.fixed, PINNED, 1.0) / self.unit**2
        matrix[pattern.diagonal[size:]] = -REGULARISATION * norms**2
        matrix[pattern.diagonal[size : size + split]] = -(norms[:split] ** 2)
        excess = local.rows.copy()
        excess[:split] = np.maximum(excess[:split], 0)
        x = x + pattern.factor(matrix)(np.vstack([np.zeros(x.shape), -excess]))[:size]
        rows = compiled.values(x, self.cases.parameters)[1] / norms
        outside = np.vstack([np.maximum(lower - x, x - upper) / self.unit, rows[:split]])
        typical = np.abs(scaled.scaled(x)).mean(axis=0)
        return x, np.maximum(_OVERSHOOT * outside.max(axis=0), np.maximum(typical, 1.0))

    def _sides(self, lower: Array, upper: Array) -> list[tuple[Array, slice | Array]]:
        return [(lower, self.below), (upper, self.above)]

    def take(self, index: Array) -> _Iterate:
        part = copy.copy(self)
        part.cases = self.cases.take(index)
        for name in (*_MOVING, "on", "fixed", "pairs", "live"):
            setattr(part, name, columns(getattr(self, name), index))
        return part

    def store(self, part: _Iterate) -> None:
        """Take over the progress of some of the cases."""
        for name in _MOVING:
            getattr(self, name)[:, part.live] = getattr(part, name)

    def scatter(self, target: Array, values: Array, sign: float) -> Array:
        """Add the lower bounds' entries of ``values``, and ``sign`` times the upper bounds'."""
        target[self.below] += values[: self.ends[0]]
        target[self.above] += sign * values[self.ends[0] : self.ends[1]]
        return target

    def errors(self, local: Local) -> tuple[Array, Array]:
        """Return the relative residual and the relative complementarity gap."""
        dual = self.scatter(-local.residual, self.duals, -1.0)
        dual[self.fixed] = 0
        primal = local.rows.copy()
        primal[: self.compiled.inequalities] += self.gaps[self.ends[1] :]
        primal /= np.sqrt(local.compliance * (local.slope * local.size))
        residual = np.maximum(
            np.abs(dual * self.unit).max(axis=0) / local.slope[0],
            np.abs(primal).max(axis=0, initial=0.0),
        )
        return residual, _dot(self.gaps, self.duals) / self.pairs / (local.slope * local.size)[0]

    def advance(self, local: Local, residual: Array, gap: Array) -> Array:
        """Take one step; return its length."""
        compiled, gaps, duals = self.compiled, self.gaps, self.duals
        size, split, first_slack = compiled.size, compiled.inequalities, self.ends[1]
        ratio = duals / gaps
        diagonal = REGULARISATION * np.vstack([1e-2 * local.curvature, -local.compliance])
        self.scatter(diagonal[:size], ratio, 1.0)
        diagonal[:size][self.fixed] *= 1e40
        diagonal[size : size + split] -= 1 / ratio[first_slack:]
        local.matrix[compiled.pattern.diagonal] += diagonal
        solve = compiled.pattern.factor(local.matrix)
        base = -np.vstack([local.residual, local.rows])

        def direction(aim: Array | None) -> tuple[Array, Array, Array]:
            """Newton's step towards ``gaps * duals = gaps * aim``."""
            right = base
            if aim is not None:
                right = base.copy()
                self.scatter(right[:size], aim, -1.0)
                right[size : size + split] -= aim[first_slack:] / ratio[first_slack:]
            step = solve(right)
            dx, target = step[:size], -duals if aim is None else aim - duals
            slacks = (target[first_slack:] - step[size : size + split]) / ratio[first_slack:]
            d_gaps = np.vstack([dx[self.below], -dx[self.above], slacks]) * self.on
            return step, d_gaps, target - ratio * d_gaps

        def lengths(d_gaps: Array, d_duals: Array, share: Array | float) -> tuple[Array, Array]:
            shrink = (d_gaps / gaps, d_duals / (duals + 1e-300))
            primal, dual = (np.minimum(1, share / -s.min(axis=0, initial=-1e-9)) for s in shrink)
            return primal, dual

        mean = _dot(gaps, duals) / self.pairs
        _, d_gaps, d_duals = direction(None)
        primal, dual = lengths(d_gaps, d_duals, 1.0)
        reached = _dot(gaps + primal * d_gaps, duals + dual * d_duals) / self.pairs
        centring = np.clip((reached / (mean + 1e-300)) ** 3, 1e-4, 1)
        if not compiled.quadratic:  # curvature may hold the residual back: let the gap wait
            centring = np.maximum(centring, np.minimum(0.5, 0.02 * residual / (gap + 1e-300)))
        aim = centring * mean - (primal * dual) * d_gaps * d_duals
        step, d_gaps, d_duals = direction(self.on * aim / gaps)
        primal, dual = lengths(d_gaps, d_duals, np.clip(1 - gap, 0.99, 0.9995))
        if not compiled.quadratic:
            primal = self._line_search(local, step, d_gaps, primal, mean, centring * mean)
        elif compiled.hessian.nnz():
            primal = dual = np.minimum(primal, dual)
        self.x = self.x + primal * step[:size]
        self.gaps = gaps + primal * d_gaps
        self.duals = duals + dual * d_duals
        self.multipliers = self.multipliers + dual * step[size:]
        self.multipliers[:split] = self.duals[first_slack:]
        return np.maximum(primal, dual)

    def _line_search(
        self, local: Local, step: Array, d_gaps: Array, length: Array, mean: Array, aim: Array
    ) -> Array:
        size, split = self.compiled.size, self.compiled.inequalities
        penalty = 1.5 * np.maximum(np.abs(self.multipliers), np.abs(self.multipliers + step[size:]))

        def merit(value: Array, rows: Array, gaps: Array, at: slice | Array) -> Array:
            rows = rows.copy()
            rows[:split] += gaps[self.ends[1] :]
            barrier = aim[at] * np.log(gaps).sum(axis=0)
            return value[0] - barrier + _dot(columns(penalty, at), np.abs(rows))

        at: slice | Array = slice(None)
        allowed = merit(local.value, local.rows, self.gaps, at) + mean * self.pairs
        allowed += 1e-12 * (np.abs(local.value[0]) + (local.slope * local.size)[0])
        for _ in range(40):
            x = columns(self.x, at) + length[at] * columns(step[:size], at)
            gaps = columns(self.gaps, at) + length[at] * columns(d_gaps, at)
            value, rows = self.compiled.values(x, columns(self.cases.parameters, at))
            at = np.arange(len(length))[at][~(merit(value, rows, gaps, at) <= allowed[at])]
            at = at[np.isfinite(allowed[at] * length[at])]
            if not at.size:
                break
            length[at] *= 0.4
        return length


def _rows(flags: Array | np.bool_) -> slice | Array:
    return slice(None) if flags.all() else np.flatnonzero(flags)


def _dot(a: Array, b: Array) -> Array:
    return np.einsum("ij,ij->j", a, b)


class InteriorPoint:
    """Runs that can be taken further. ``inside`` keeps a start that is within the bounds."""

    def __init__(self, scaled: Equilibrated, cases: Cases, start: Array, inside: bool) -> None:
        self._scaled, self._all = scaled, _Iterate(scaled, cases, start, inside)
        self._x, self._multipliers = self._all.x.copy(), self._all.multipliers.copy()
        #: The relative error of each case's best iterate.
        self.error = np.full(start.shape[1], np.inf)

    def run(self, index: Array, tolerance: float, patient: bool) -> tuple[Array, Array]:
        """Iterate on those cases, and return the best point and multipliers of each.

        Unless ``patient``, a case is left once it stops making progress, as infeasible ones do.
        """
        patience = _PATIENCE if self._scaled.compiled.quadratic else 3 * _PATIENCE
        mark, marked_at = np.full(len(self.error), np.inf), np.zeros(len(self.error))
        state, best, length = self._all.take(index), self.error, np.ones(len(index))
        for iteration in range(_ITERATIONS):
            check_time()
            local = self._scaled.local(state.x, state.multipliers, state.cases)
            residual, gap = state.errors(local)
            error = np.maximum(residual, gap)
            worth_keeping = (error < 1e-3) | (iteration % 8 == 0)
            better = np.flatnonzero((error < best[state.live]) & worth_keeping)
            target = state.live[better]
            best[target], self._x[:, target] = error[better], columns(state.x, better)
            self._multipliers[:, target] = columns(state.multipliers, better)
            stuck = (length <= _LEAST_STEP) | (gap <= _LEAST_GAP) | ~(local.size[0] < _DIVERGED)
            if not patient:
                halved = error < mark[state.live] / 2
                mark[state.live[halved]], marked_at[state.live[halved]] = error[halved], iteration
                stuck |= iteration - marked_at[state.live] >= patience
            going = (best[state.live] > tolerance) & (error < _DIVERGED) & (~stuck | (gap == 0))
            keep = np.flatnonzero(going)
            if not keep.size:
                break
            if keep.size < 0.85 * len(going):
                self._all.store(state)
                state, local = state.take(keep), Local(*(columns(array, keep) for array in local))
                residual, gap = residual[keep], gap[keep]
            length = state.advance(local, residual, gap)
        self._all.store(state)
        return columns(self._x, index), columns(self._multipliers, index)
