"""Programs with only bounds and a diagonal Hessian: each coordinate is its own problem."""

from __future__ import annotations

from functools import cached_property

import casadi as ca
import numpy as np

from pyomo_iop._clock import check_time
from pyomo_iop.algebra import Array
from pyomo_iop.algebra.kernel import Kernel
from pyomo_iop.algebra.magnitude import magnitude
from pyomo_iop.forward.convex.kkt.compiled import Cases, Compiled
from pyomo_iop.forward.convex.kkt.equilibrated import ORIGIN_SHARE, TIE
from pyomo_iop.forward.solution import columns

_FAR = 1e18


class Separable:
    """Solves in closed form if quadratic, and by a bracketed Newton search otherwise.

    A coordinate that falls without end comes back infinite.
    """

    def __init__(self, compiled: Compiled) -> None:
        self._compiled = compiled
        program = compiled.program
        slope, curvature = program.gradient, ca.densify(ca.diag(compiled.hessian))
        if compiled.quadratic:
            slope = program.at_zero(slope)
            # With no curvature, go downhill without end; with no slope either, any point will do.
            downhill = ca.if_else(ca.ne(slope, 0), ca.copysign(np.inf, -slope), 0)
            target = ca.if_else(curvature > 0, -slope / curvature, downhill)
            self._kernel = Kernel([compiled.p], [target])
        else:
            self._kernel = Kernel([compiled.x, compiled.p], [slope, curvature])

    def __call__(self, cases: Cases, start: Array) -> Array:
        if not self._compiled.quadratic:
            return self._search(cases, start)
        (x,) = self._kernel(cases.parameters)
        return np.minimum(np.maximum(x, cases.lower, out=x), cases.upper, out=x)

    @cached_property
    def flat(self) -> Kernel:
        """``(x, parameters) ->`` 1 for each coordinate with room, and no slope or curvature."""
        compiled, program = self._compiled, self._compiled.program
        terms = magnitude(program.gradient, compiled.x, 0, [compiled.p], ORIGIN_SHARE)
        level = ca.fabs(program.gradient) <= TIE * terms
        straight = ca.logic_not(ca.densify(ca.diag(compiled.hessian)) > 0)
        roomy = program.limits.lower < program.limits.upper
        return Kernel([compiled.x, compiled.p], [level * straight * roomy])

    def _search(self, cases: Cases, start: Array) -> Array:
        parameters, low, high = cases
        at_low = np.isfinite(low) & (self._kernel(low, parameters)[0] >= 0)
        at_high = np.isfinite(high) & (self._kernel(high, parameters)[0] <= 0) & ~at_low
        low, high = np.where(at_high, high, low), np.where(at_low, low, high)
        push = np.minimum((high - low) / 2, 1.0)
        x = np.where((start > low) & (start < high), start, np.clip(start, low + push, high - push))
        result, live = x.copy(), np.arange(x.shape[1])
        last = before = np.full(x.shape, np.inf)
        for _ in range(300):
            check_time()
            slope, curvature = self._kernel(x, parameters)
            low, high = np.where(slope < 0, x, low), np.where(slope > 0, x, high)
            move = np.where(slope == 0, 0.0, -slope / curvature)
            reach = 8 * (np.abs(x) + 1)
            level = (slope == 0) | (np.isfinite(curvature) & (np.abs(move) <= 1e-14 * np.abs(x)))
            hopeless = np.isnan(slope) | (np.abs(x) > _FAR)
            settled = level | hopeless | (high - low <= 4e-16 * np.abs(x))
            trial = x + move
            trusted = (
                (trial > low) & (trial < high) & (np.abs(move) <= np.minimum(reach, before / 2))
            )
            halved = (np.maximum(low, x - 2 * reach) + np.minimum(high, x + 2 * reach)) / 2
            trial = np.where(settled, x, np.where(trusted, trial, halved))
            before, last, x = last, np.abs(trial - x), trial
            result[:, live] = x
            keep = np.flatnonzero(~settled.all(axis=0))
            if not keep.size:
                break
            if keep.size < 0.7 * live.size:
                state = (live, x, low, high, last, before, parameters)
                live, x, low, high, last, before, parameters = (columns(a, keep) for a in state)
        return np.where(np.abs(result) > _FAR, np.sign(result) * np.inf, result)
