"""The continuous program that remains once the integers are fixed."""

from __future__ import annotations

import hashlib
from dataclasses import replace
from functools import cached_property
from typing import Any

import casadi as ca
import numpy as np

from pyomo_iop.algebra import Array
from pyomo_iop.algebra.kernel import Kernel
from pyomo_iop.algebra.tape import column, depends, involves, select
from pyomo_iop.errors import ModelError
from pyomo_iop.forward.convex.engine import Engine
from pyomo_iop.forward.integer.program import IntegerProgram
from pyomo_iop.forward.solution import INFEASIBLE, SOLVED, columns
from pyomo_iop.problem.convexity import Convexity
from pyomo_iop.problem.program import Program
from pyomo_iop.problem.space import ParameterSpace

_KEPT_FLOATS, _ENTRY_FLOATS = 10_000_000, 60  # in all, and what keeping one case costs by itself
_CLEARLY = 1e-9  # of a row's terms: a violation that needs no proof by the engine


class Remainder:
    """Its inputs are the integers, the tilt of the other variables, and the program's own."""

    def __init__(self, problem: IntegerProgram, space: ParameterSpace) -> None:
        self._problem, self._space, whole = problem, space, problem.program
        x = select(whole.x, np.flatnonzero(~problem.whole))
        tilt = ca.SX.sym("tilt", x.numel())
        inputs = column([select(whole.x, np.flatnonzero(problem.whole)), tilt, whole.u])
        g, h, domain = (
            select(rows, np.flatnonzero(depends(rows, x)))
            for rows in (whole.g, whole.h, whole.domain)
        )
        self.program = Program(x, inputs, whole.theta, whole.f + ca.dot(tilt, x), g, h, domain)
        self._of_integers = problem.excess_kernel(~depends(whole.constraints, x))
        #: Whether its solutions are the same at every theta.
        self.ignores_theta = not (
            problem.unknown_rows or involves(self.program.gradient, whole.theta)
        )
        self._kept: dict[bytes, Any] = {}
        self._floats = 0

    @cached_property
    def convex(self) -> bool:
        """Whether it is proved convex at any values of the integers."""
        program = self.program
        if program.kind == "LP":
            return True
        names = [""] * (program.constraints.numel() + program.x.numel() + 1)
        try:
            return Convexity(program, self._space, names, names).description == "proved"
        except ModelError:
            return False

    @cached_property
    def engine(self) -> Engine:
        return Engine(self.program)

    @cached_property
    def _hopeless(self) -> Kernel:
        """``(lower, upper, parameters) ->`` the affine rows that no point within bounds meets."""
        program, compiled = self.program, self.engine.compiled
        rows = ca.vertcat(compiled.c, -program.h)
        rows = select(rows, np.flatnonzero(~depends(rows, program.x, 2)))
        lower, upper = (ca.SX.sym(name, compiled.size) for name in ("lower", "upper"))
        least = program.at_zero(rows)
        sizes, slopes = ca.fabs(least), program.at_zero(ca.jacobian(rows, program.x))
        for row, k in zip(*slopes.sparsity().get_triplet(), strict=True):
            slope = slopes[row, k]
            term = ca.if_else(
                slope > 0, slope * lower[k], ca.if_else(slope < 0, slope * upper[k], 0)
            )
            least[row] += term
            sizes[row] += ca.fabs(term)
        return Kernel([lower, upper, program.parameters], [least > _CLEARLY * sizes])

    def _inputs(self, x: Array, parameters: Array, tilt: Array) -> Array:
        whole = self._problem.whole
        return np.vstack([x[whole], tilt[~whole], parameters])

    def complete(self, x: Array, parameters: Array, tilt: Array) -> tuple[Array, Array]:
        """Return the points with their continuous entries at their best, and a status for each."""
        inputs, compiled = self._inputs(x, parameters, tilt), self.engine.compiled
        cases = compiled.cases(inputs)
        excess, allowed = self._of_integers(x, np.zeros((len(x), 1)), parameters)
        lost = (excess > allowed).any(axis=0) | compiled.crossed(cases).any(axis=0)
        lost |= self._hopeless(cases.lower, cases.upper, inputs)[0].any(axis=0)
        x, status = x.copy(), np.full(x.shape[1], INFEASIBLE, dtype=np.int8)
        if (left := np.flatnonzero(~lost)).size:
            found = self.engine.solve(columns(inputs, left))
            x[np.ix_(~self._problem.whole, left)], status[left] = found.x, found.status
        return x, status

    def _complete_each(self, points: Array, parameters: Array, tilt: Array) -> tuple[Array, Array]:
        shape = parameters.shape[1], points.shape[1]
        parameters, tilt = (part.repeat(shape[1], axis=1) for part in (parameters, tilt))
        x, status = self.complete(np.tile(points, shape[0]), parameters, tilt)
        return x.reshape(len(x), *shape), status.reshape(shape)

    def complete_each(self, points: Array, parameters: Array, tilt: Array) -> tuple[Array, Array]:
        """Complete every point in every case: ``(variables, cases, points)``, and the statuses.

        If theta only prices the integers, the answers serve every theta, and are kept.
        """
        if not self.ignores_theta:
            return self._complete_each(points, parameters, tilt)
        inputs = parameters[: self._problem.program.u.numel()]
        listed = hashlib.blake2b(points.tobytes()).digest()
        keys = [
            listed + case.tobytes() for case in np.vstack([inputs, tilt[~self._problem.whole]]).T
        ]
        found = [self._kept.get(key) for key in keys]
        if new := [k for k, answer in enumerate(found) if answer is None]:
            x, status = self._complete_each(points, parameters[:, new], tilt[:, new])
            if self._floats > _KEPT_FLOATS:
                self._kept, self._floats = {}, 0
            self._floats += x.size + _ENTRY_FLOATS * len(new)
            for j, k in enumerate(new):
                found[k] = self._kept[keys[k]] = x[:, j], status[j]
        completed, statuses = zip(*found, strict=True)
        return np.stack(completed, axis=1), np.stack(statuses)

    def slopes(self, x: Array, parameters: Array) -> Array:
        """Return the continuous variables' slopes in theta; zero where they cannot be found."""
        inputs = self._inputs(np.nan_to_num(x), parameters, np.zeros(x.shape))
        # At a tie ``x`` may be another optimum than the engine's, with the same multipliers.
        found = replace(self.engine.solve(inputs), x=np.nan_to_num(x[~self._problem.whole]))
        return np.where(found.status == SOLVED, self.engine.sensitivity(found, inputs), 0.0)

    def cost_rates(self, x: Array, parameters: Array) -> Array:
        """Return how fast the best cost of some points' integers rises with each unknown."""
        inputs = self._inputs(np.nan_to_num(x), parameters, np.zeros(x.shape))
        return self.engine.sensitivity.of_value(self.engine.solve(inputs), inputs)
