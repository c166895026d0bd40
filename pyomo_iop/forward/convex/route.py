"""The route for smooth convex programs, which rests on their KKT conditions."""

from __future__ import annotations

from dataclasses import replace

import casadi as ca
import numpy as np

from pyomo_iop.algebra import Array
from pyomo_iop.algebra.kernel import Kernel
from pyomo_iop.algebra.tape import select
from pyomo_iop.forward.convex.barrier.centre import tie_targets
from pyomo_iop.forward.convex.engine import Engine
from pyomo_iop.forward.convex.kkt.compiled import Compiled
from pyomo_iop.forward.convex.ties.projection import Projector
from pyomo_iop.forward.convex.unsolvable.explanation import explain
from pyomo_iop.forward.readout import Readout
from pyomo_iop.forward.route import Route, Ties
from pyomo_iop.forward.solution import SOLVED, Solution, columns
from pyomo_iop.problem.model import Model


def engine_of(model: Model) -> Engine:
    return model.derived(Engine, lambda: Engine(model.program, model.convexity.strict))


def readout_of(model: Model) -> Readout:
    """Return what is observed, as a function of the engine's solutions."""

    def build() -> Readout:
        compiled = engine_of(model).compiled
        if model.observed is not None:
            return Readout.of_variables(compiled, model.observed)
        multipliers = ca.SX.zeros(len(model.rows))  # no observed row is read as a bound
        rows, places = _general_rows(compiled)
        if rows.size:
            multipliers[rows.tolist()] = select(compiled.multipliers, places)
        return Readout(compiled, model.observation(multipliers))

    return model.derived(Readout, build)


def projector_of(model: Model) -> Projector:
    return model.derived(
        Projector,
        lambda: Projector(
            engine_of(model), readout_of(model), model.observed_names, model.convexity.unique
        ),
    )


def _general_rows(compiled: Compiled) -> tuple[Array, Array]:
    """Return the constraints that are general rows, and the place of each among those."""
    program, split = compiled.program, compiled.program.g.numel()
    inequalities = np.flatnonzero(program.limits.general < split)  # the rest are the domain's
    equalities = np.arange(program.h.numel())
    return (
        np.concatenate([program.limits.general[inequalities], split + equalities]),
        np.concatenate([inequalities, compiled.inequalities + equalities]),
    )


def with_multipliers(model: Model, solution: Solution, parameters: Array) -> Solution:
    """Add the multipliers, if the route found none. Any optimal ones go with any optimal point."""
    engine = engine_of(model)
    if len(solution.multipliers) == engine.compiled.count:
        return solution
    found = engine.solve(parameters)
    status = np.where(solution.status == SOLVED, found.status, solution.status)
    return replace(solution, multipliers=found.multipliers, status=status)


def row_multipliers(model: Model, solution: Solution, parameters: Array) -> Array:
    """Return the multiplier of each of ``model.rows``: inequalities, then equalities.

    Of several rows that state one bound, the first takes its multiplier.
    """
    engine, limits = engine_of(model), model.program.limits
    solution = with_multipliers(model, solution, parameters)
    compiled, point = engine.compiled, (solution.x, solution.multipliers)
    kernel = model.derived(
        row_multipliers,
        lambda: Kernel(compiled.symbols, [compiled.residual, limits.slopes, limits.limits]),
    )
    values = np.zeros((len(model.rows), len(solution.status)))
    rows, places = _general_rows(compiled)
    values[rows] = solution.multipliers[places]
    with np.errstate(all="ignore"):
        unclaimed, slopes, ends = kernel(*point, parameters)
        cases = compiled.cases(parameters)
        tight = engine.equilibrated(parameters).binding(*point, cases).tight
        waiting = np.flatnonzero(limits.bounds < model.program.g.numel())
        while waiting.size:  # each round takes one row of each variable
            variables, first = np.unique(limits.variables[waiting], return_index=True)
            now, waiting = waiting[first], np.delete(waiting, first)
            at_lower = tight.lower[variables] & (ends[now] == cases.lower[variables])
            at_upper = tight.upper[variables] & (ends[now] == cases.upper[variables])
            takes = np.where(slopes[now] < 0, at_lower, at_upper)
            takes &= np.sign(unclaimed[variables]) * slopes[now] < 0
            values[limits.bounds[now]] = np.where(takes, -unclaimed[variables] / slopes[now], 0.0)
            unclaimed[variables] = np.where(takes, 0.0, unclaimed[variables])
    return np.where(solution.status == SOLVED, values, np.nan)


class ConvexRoute(Route):
    def __init__(self, model: Model) -> None:
        super().__init__(model)
        self._engine = engine = engine_of(model)
        self.name, self.effort, self.warm_starts = engine.route, engine.effort, engine.warm_starts
        self.chunk, self.slope_chunk = engine.chunk, engine.slope_chunk
        self._readout = readout = readout_of(model)
        kinds = np.flatnonzero(~readout.dual), np.flatnonzero(readout.dual)
        #: The primal and the dual cells, if there are both: their slopes are found apart.
        self._parts = [(k, readout.part(k)) for k in kinds] if all(map(len, kinds)) else []

    @staticmethod
    def accepts(model: Model) -> bool:
        return True

    def solve(
        self, parameters: Array, warm: Solution | None = None, groups: Array | None = None
    ) -> Solution:
        return self._engine.solve(parameters, warm, groups)

    def observe(self, solution: Solution, parameters: Array) -> Array:
        return self._readout.values(solution, parameters)

    def sensitivity(self, solution: Solution, parameters: Array) -> Array:
        if not self._parts:
            return self._engine.sensitivity(solution, parameters, self._readout)
        slopes = np.empty((self._readout.count, len(self.model.unknowns), parameters.shape[1]))
        for cells, part in self._parts:
            slopes[cells] = self._engine.sensitivity(solution, parameters, part)
        return slopes

    def cost_rates(self, solution: Solution, parameters: Array) -> Array:
        return self._engine.sensitivity.of_value(solution, parameters)

    def tied(self, solution: Solution, parameters: Array) -> Array:
        return projector_of(self.model).tied(solution, parameters)

    def explain(self, parameters: Array) -> str | None:
        return explain(self.model, self._engine, parameters)

    def ties(self, solution: Solution, parameters: Array) -> Ties:
        tied = self.tied(solution, parameters)
        if (index := np.flatnonzero(tied)).size:
            some, at = solution.take(index), columns(parameters, index)
            targets = tie_targets(self.model, some.x, row_multipliers(self.model, some, at), at)
            solution = solution.replaced(index, self.project(targets, some, at))
        return Ties(solution, tied, tied)

    def break_ties(self, solution: Solution, parameters: Array) -> Solution:
        return self.ties(solution, parameters).predicted

    def project(
        self,
        y: Array,
        solution: Solution,
        parameters: Array,
        *,
        epsilon: float = 0.0,
        weights: Array | None = None,
        power: int = 2,
        tied: Array | None = None,
    ) -> Solution:
        return projector_of(self.model).nearest(y, parameters, solution, epsilon, weights, power)
