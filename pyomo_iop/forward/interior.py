"""A primal-dual interior-point method that iterates on a whole batch at once.

It is Mehrotra's predictor-corrector. Bounds stay strictly satisfied, general inequalities have
slacks, and nonlinear programs add a line search on the barrier function with an exact penalty.
"""

from __future__ import annotations

import numpy as np

from pyomo_iop._clock import check_time
from pyomo_iop.algebra import Array
from pyomo_iop.forward.active_set import REGULARISATION
from pyomo_iop.forward.compiled import Cases, columns
from pyomo_iop.forward.equilibrated import Equilibrated, Local

_ITERATIONS = 90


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
        if compiled.quadratic:  # start about as far from the bounds as from the rows
            local = scaled.local(x, self.multipliers, cases)
            distance = np.abs(local.rows) / np.sqrt(local.compliance * local.slope / local.size)
            distance[:split] *= local.rows[:split] > 0
            reach = np.maximum(distance.max(axis=0, initial=1.0), 0.1 * local.size[0])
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

    def _sides(self, lower: Array, upper: Array) -> list[tuple[Array, slice | Array]]:
        return [(lower, self.below), (upper, self.above)]

    def keep(self, index: Array) -> None:
        self.cases = self.cases.take(index)
        for name in ("x", "multipliers", "gaps", "duals", "on", "fixed", "pairs", "live"):
            setattr(self, name, columns(getattr(self, name), index))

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


def interior_point(
    scaled: Equilibrated, cases: Cases, start: Array, tolerance: float, inside: bool = False
) -> tuple[Array, Array]:
    """Return the best iterate of each case; ``inside`` keeps a start that is within the bounds."""
    state = _Iterate(scaled, cases, start, inside)
    x, multipliers = state.x.copy(), state.multipliers.copy()
    best = np.full(x.shape[1], np.inf)
    length = np.ones(x.shape[1])
    for iteration in range(_ITERATIONS):
        check_time()
        local = scaled.local(state.x, state.multipliers, state.cases)
        residual, gap = state.errors(local)
        error = np.maximum(residual, gap)
        better = np.flatnonzero(
            (error < best[state.live]) & ((error < 1e-3) | (iteration % 8 == 0))
        )
        target = state.live[better]
        best[target], x[:, target] = error[better], columns(state.x, better)
        multipliers[:, target] = columns(state.multipliers, better)
        going = (best[state.live] > tolerance) & (error < 1e14) & (local.size[0] < 1e15)
        going &= (length > 1e-10) & (gap > 1e-24 * (state.pairs > 1))
        keep = np.flatnonzero(going | (gap == 0) & (best[state.live] > tolerance) & (error < 1e14))
        if not keep.size:
            break
        if keep.size < 0.85 * len(going):
            state.keep(keep)
            local = Local(*(columns(array, keep) for array in local))
            residual, gap = residual[keep], gap[keep]
        length = state.advance(local, residual, gap)
    return x, multipliers
