"""Points to start from: within the bounds, and where the program and its slopes are finite."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property
from typing import Any

import casadi as ca
import numpy as np

from pyomo_iop.algebra import Array
from pyomo_iop.algebra.tape import column, select
from pyomo_iop.forward.convex.kkt.compiled import Cases, Compiled
from pyomo_iop.forward.convex.kkt.equilibrated import Equilibrated
from pyomo_iop.forward.solution import SOLVED, columns
from pyomo_iop.problem.program import Program

_MARGINS = (1.0, 0.1, 1e-2, 1e-4, 1e-7)  # in units: how far inside the domain a start is sought


class Starts:
    """``engine_for`` returns an engine for an auxiliary program, which is strictly convex."""

    def __init__(self, compiled: Compiled, engine_for: Callable[[Program], Any]) -> None:
        self._compiled, self._program, self._engine_for = compiled, compiled.program, engine_for

    def guess(self, scaled: Equilibrated) -> Array:
        """The decisions' initial values, where the user gave any."""
        if self._program.guess is None:
            return scaled.origin
        guess = self._program.guess[:, None]
        return np.where(guess != 0, guess, scaled.origin)

    @cached_property
    def _domain_search(self) -> Any:
        """Projects a point to where the domain's rows hold with a margin, which is in units."""
        program, size = self._program, self._compiled.size
        point, unit, margin = ca.SX.sym("point", size), ca.SX.sym("unit", size), ca.SX.sym("margin")
        rows = column([-program.domain, select(program.limits.rows, program.limits.bounds)])
        rows += margin * ca.fabs(ca.jacobian(rows, program.x)) @ unit
        data = column([point, unit, margin, program.parameters])
        distance = ca.sumsqr((program.x - point) / unit)
        return self._engine_for(Program(program.x, data, ca.SX(0, 1), distance, rows, ca.SX(0, 1)))

    def inner(self, scaled: Equilibrated, cases: Cases) -> Array:
        """Return points at which the program is defined, where they can be found."""
        parameters, lower, upper = cases
        if not self._program.domain.numel():
            return np.clip(self.guess(scaled), lower, upper)
        distance = np.abs(np.nan_to_num(lower - scaled.origin, neginf=0))
        push = np.minimum((upper - lower) / 2, np.maximum(scaled.unit, 0.1 * distance))
        x = np.clip(self.guess(scaled), lower + push, upper - push)
        for margin in _MARGINS:
            lost = np.flatnonzero(~_all_finite(*self._compiled.values(x, parameters)))
            if not lost.size:
                break
            common = np.vstack([scaled.unit, [[margin]]]).repeat(len(lost), axis=1)
            data = np.vstack([columns(x, lost), common, columns(parameters, lost)])
            found = self._domain_search.solve(data)
            x[:, lost] = np.where(found.status == SOLVED, found.x, x[:, lost])
        return x


def _all_finite(*arrays: Array) -> Array:
    return np.logical_and.reduce([np.isfinite(array).all(axis=0) for array in arrays])


def off_singularities(scaled: Equilibrated, cases: Cases, x: Array) -> Array:
    """Move the starts that have no finite derivatives, as zero has for a p-norm."""
    local = scaled.local(x, np.zeros((scaled.compiled.count, 1)), cases)
    regular = _all_finite(local.residual, local.matrix)
    if regular.all():
        return x
    nudge = np.random.default_rng(0).uniform(0.1, 0.5, scaled.unit.shape) * scaled.unit
    return np.where(regular, x, np.clip(x + nudge, cases.lower, cases.upper))
