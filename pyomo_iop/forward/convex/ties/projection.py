"""The solution that looks most like an observation: optimal, epsilon-optimal or just feasible."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property

import casadi as ca
import numpy as np

from pyomo_iop._clock import check_time
from pyomo_iop.algebra import Array
from pyomo_iop.algebra.tape import column
from pyomo_iop.errors import NotApplicableError, listing
from pyomo_iop.forward.convex.engine import Engine
from pyomo_iop.forward.convex.ties.detection import dual_ties, primal_ties
from pyomo_iop.forward.convex.ties.faces import DualFace, PrimalFace
from pyomo_iop.forward.convex.ties.nearest import ConvexSet, Nearest, Target
from pyomo_iop.forward.readout import Readout
from pyomo_iop.forward.solution import FAILED, SOLVED, Solution, columns

_CONSTANT = 1e-6  # a nonlinear cell that varies less over the optimal set, relatively, is unique


class Projector:
    """Projects in the cells of a readout. A NaN in ``y`` leaves that cell free.

    The distance to a nonlinear cell is not convex, so such a cell must be unique.
    """

    def __init__(self, engine: Engine, readout: Readout, names: list[str], unique: bool) -> None:
        """``unique`` promises that only one value of the user's decisions is optimal."""
        self._engine, self._compiled, self._readout = engine, engine.compiled, readout
        self._names, self._unique = names, unique
        kinds = ~readout.dual & ~readout.nonlinear, readout.nonlinear, readout.dual
        self._affine_cells, self._curved_cells, self._dual_cells = map(np.flatnonzero, kinds)

    @cached_property
    def _affine(self) -> Readout:
        return self._readout.part(self._affine_cells)

    @cached_property
    def _curved(self) -> Readout:
        return self._readout.part(self._curved_cells)

    @cached_property
    def _under_curved(self) -> Readout:
        """The variables that the nonlinear cells read."""
        return Readout.of_variables(self._compiled, self._curved.variables)

    @cached_property
    def _dual(self) -> Readout:
        return self._readout.part(self._dual_cells)

    def _flags(
        self, test: Callable[..., Array], readout: Readout, solution: Solution, parameters: Array
    ) -> Array:
        scaled, step = self._engine.equilibrated(parameters), self._engine.chunk
        flags = solution.status == SOLVED
        for first in range(0, len(flags), step):
            check_time()
            at = slice(first, first + step)
            with np.errstate(all="ignore"):
                flags[at] &= test(scaled, readout, solution.take(at), parameters[:, at])
        return flags

    def _primal_flags(self, cells: str, solution: Solution, parameters: Array) -> Array:
        present = self._affine_cells if cells == "affine" else self._curved_cells
        if self._unique or not present.size:
            return np.zeros(len(solution.status), dtype=bool)
        readout = self._affine if cells == "affine" else self._under_curved
        if self._compiled.separable:
            flat = self._engine.separable.flat(solution.x, parameters)[0][readout.variables]
            return (solution.status == SOLVED) & flat.any(axis=0)
        return self._flags(primal_ties, readout, solution, parameters)

    def primal_tied(self, solution: Solution, parameters: Array) -> Array:
        """Flag the solved cases whose decisions or Expressions may not be unique."""
        flags = self._primal_flags("affine", solution, parameters)
        return flags | self._primal_flags("curved", solution, parameters)

    def dual_tied(self, solution: Solution, parameters: Array) -> Array:
        """Flag the solved cases whose observed multipliers may not be unique."""
        if not self._dual_cells.size:
            return np.zeros(len(solution.status), dtype=bool)
        return self._flags(dual_ties, self._dual, solution, parameters)

    def tied(self, solution: Solution, parameters: Array) -> Array:
        """Flag the solved cases in which any cell may not be unique; errs towards True."""
        return self.primal_tied(solution, parameters) | self.dual_tied(solution, parameters)

    @cached_property
    def _primal_face(self) -> PrimalFace:
        return PrimalFace(self._compiled, self._affine)

    @cached_property
    def _curved_face(self) -> PrimalFace:
        return PrimalFace(self._compiled, self._under_curved)

    @cached_property
    def _dual_face(self) -> DualFace:
        return DualFace(self._compiled, self._dual)

    @cached_property
    def _feasible_set(self) -> Nearest:
        program, cells = self._compiled.program, self._affine.cells
        region = ConvexSet(
            program.x, program.parameters, cells, program.g, program.h, program.domain
        )
        return Nearest(region)

    @cached_property
    def _relaxed_set(self) -> Nearest:
        program, cells = self._compiled.program, self._affine.cells
        value, epsilon = ca.SX.sym("value"), ca.SX.sym("epsilon")
        rows, own = program.g.elements(), program.g.numel() - program.definitions
        g = column(
            [program.f - value - epsilon, *(row - epsilon for row in rows[:own]), *rows[own:]]
        )
        data = column([value, epsilon, program.parameters])
        return Nearest(ConvexSet(program.x, data, cells, g, program.h, program.domain))

    def feasible(
        self, y: Array, parameters: Array, weights: Array | None = None, power: int = 2
    ) -> Solution:
        """Project onto the feasible set, ignoring dual cells; only ``x`` and the status are set."""
        target = Target.of(y, weights, power)
        self._refuse(target.weights[self._curved_cells] > 0, "the feasible set")
        if not self._affine_cells.size:
            raise NotApplicableError("no decision is observed, so none can be made feasible")
        x, status = self._feasible_set(target.cells(self._affine_cells), [parameters])
        nothing = np.full((self._compiled.count + 1, len(status)), np.nan)
        return Solution(x, nothing[1:], nothing[0], status)

    def nearest(
        self,
        y: Array,
        parameters: Array,
        forward: Solution,
        epsilon: float = 0.0,
        weights: Array | None = None,
        power: int = 2,
    ) -> Solution:
        """Move solved cases to the epsilon-optimal points and optimal multipliers nearest y."""
        if epsilon == 0 and self._unique and not self._dual_cells.size:
            return forward
        found = forward
        with np.errstate(all="ignore"):
            if self._curved_cells.size:
                target = Target.of(y, weights, power).cells(self._curved_cells)
                self._require_unique(target, forward, parameters, epsilon)
            if epsilon and self._affine_cells.size:
                moving = forward.status == SOLVED
            else:
                moving = self._primal_flags("affine", forward, parameters)
            for field, cells, flags in (
                ("x", self._affine_cells, moving),
                ("multipliers", self._dual_cells, self.dual_tied(forward, parameters)),
            ):
                if not flags.any():
                    continue
                target = Target.of(y, weights, power).cells(cells)
                values, status = getattr(forward, field).copy(), found.status.copy()
                index, step = np.flatnonzero(flags & target.weights.any(axis=0)), self._engine.chunk
                for at in (index[first : first + step] for first in range(0, len(index), step)):
                    values[:, at], good = self._move(
                        field, target.take(at), forward.take(at), columns(parameters, at), epsilon
                    )
                    status[at[~good]] = FAILED
                found = replace(found, **{field: values, "status": status})
        return found

    def _move(
        self, field: str, target: Target, solution: Solution, parameters: Array, epsilon: float
    ) -> tuple[Array, Array]:
        """Return the nearest values of a field of the solution, and flags for where they hold."""
        if field == "x" and epsilon:
            data = [solution.value[None], np.full((1, len(solution.value)), epsilon), parameters]
            x, status = self._relaxed_set(target, data, inside=solution.x)
            return x, status == SOLVED
        face = self._primal_face if field == "x" else self._dual_face
        scaled = self._engine.equilibrated(parameters)
        return face.nearest(scaled, target, solution, self._compiled.cases(parameters))

    def _require_unique(
        self, target: Target, forward: Solution, parameters: Array, epsilon: float
    ) -> None:
        """Refuse nonlinear cells that vary between far-apart points of the optimal set."""
        if epsilon:
            self._refuse(target.weights > 0, "an epsilon-optimal set")
        doubtful = self._primal_flags("curved", forward, parameters) & target.weights.any(axis=0)
        index = np.flatnonzero(doubtful)
        if not index.size:
            return
        solution, parameters = forward.take(index), columns(parameters, index)
        scaled, cases = self._engine.equilibrated(parameters), self._compiled.cases(parameters)
        span = scaled.unit * np.abs(scaled.scaled(solution.x)).max(axis=0, initial=1)
        read, values = self._curved.variables, self._curved.values(solution, parameters)
        push = np.random.default_rng(0).normal(size=(len(read), 1)) * span[read]
        for sign in (1, -1):
            far = Target.of(solution.x[read] + sign * push, span[read] ** -2.0)
            x, good = self._curved_face.nearest(scaled, far, solution, cases)
            other = replace(solution, x=x)
            slopes = self._curved.gradients(other, parameters)
            terms = slopes._replace(values=np.abs(slopes.values)).times(span[:, None])[:, 0]
            same = np.abs(self._curved.values(other, parameters) - values) <= _CONSTANT * terms
            varies = ~(same & good) & (columns(target.weights, index) > 0)
            self._refuse(varies, "a set of tied solutions")

    def _refuse(self, flags: Array, where: str) -> None:
        """Raise if any nonlinear cell is flagged, in any case."""
        if flags.any():
            names = listing([self._names[k] for k in self._curved_cells[flags.any(axis=1)]])
            raise NotApplicableError(
                f"the observed {names} is nonlinear in the decisions, and varies over {where}: "
                "finding its nearest value there is not a convex problem. Observe something "
                "linear in the decisions, or make the solution unique."
            )
