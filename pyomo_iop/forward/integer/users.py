"""The user's own algorithm for a linear objective, with its answers checked."""

from __future__ import annotations

from functools import cached_property

import numpy as np

from pyomo_iop.algebra import Array
from pyomo_iop.errors import SolverError
from pyomo_iop.forward.integer.highs import Highs
from pyomo_iop.forward.integer.oracle import Oracle
from pyomo_iop.forward.integer.program import SOLVER_TOLERANCE, IntegerProgram
from pyomo_iop.forward.integer.scip import Scip
from pyomo_iop.forward.solution import SOLVED, UNBOUNDED, UNDEFINED, columns
from pyomo_iop.problem.model import Model

_SPOT_CHECKS = 3  # cases, in the calls whose number is a power of two
_NODES = 200  # that a spot check may search; any cheaper point that it finds is a proof


class UsersSolver(Oracle):
    """Every answer is checked for its shape and feasibility, and a few for their optimality."""

    name = "the given solver"

    def __init__(self, problem: IntegerProgram, model: Model) -> None:
        super().__init__(problem)
        self.effort, self._model, self._calls = 5 + 0.5 * problem.size, model, 0

    @cached_property
    def _referee(self) -> Oracle:
        return Highs(self.problem, _NODES) if self.problem.linear else Scip(self.problem, None)

    def _ask(self, costs: Array, parameters: Array) -> Array:
        model = self._model
        answer = model.solver(costs.T.copy(), parameters[: len(model.inputs)].T.copy())
        expected = f"a row for each of the {costs.shape[1]} cases, and a column for each decision"
        try:
            x = np.array(answer, dtype=float)
        except (TypeError, ValueError) as error:
            raise SolverError(f"solver must return numbers: {expected}") from error
        if x.shape != costs.T.shape:
            raise SolverError(
                f"solver must return an array of shape {costs.T.shape}, {expected}, got {x.shape}"
            )
        near = self.problem.whole & (np.abs(x - np.round(x)) <= SOLVER_TOLERANCE)
        return np.where(near, np.round(x), x).T

    def _refuse(self, x: Array, parameters: Array) -> None:
        """Name what the point in one column breaks."""
        model, problem = self._model, self.problem
        broken = model.rows_where(problem.violated(x, parameters)[:, 0])
        bad = ~np.isfinite(x[:, 0]) | (problem.whole & (x[:, 0] != np.round(x[:, 0])))
        k = int(np.argmax(bad))
        fault = f"has {model.decisions[k]} = {x[k, 0]:g}" if bad.any() else f"breaks {broken}"
        raise SolverError(
            f"solver returned an infeasible choice: it {fault}. Its columns must be those of "
            "decision_names, and a case with no solution must be a row of NaN."
        )

    def _spot_check(self, x: Array, costs: Array, parameters: Array, tilt: Array) -> None:
        best = self._referee.solve(parameters, tilt)
        theirs, ours = (costs * x).sum(axis=0), (costs * best.x).sum(axis=0)
        rounding = SOLVER_TOLERANCE * (np.abs(costs) * (np.abs(x) + np.abs(best.x))).sum(axis=0)
        if (wrong := np.flatnonzero((ours < theirs - rounding) | (best.status == UNBOUNDED))).size:
            k = wrong[0]
            least = -np.inf if best.status[k] == UNBOUNDED else ours[k]
            raise SolverError(
                f"solver returned a choice that is not optimal: it costs {theirs[k]:.6g}, and "
                f"another costs {least:.6g}. It must minimise costs @ x, for costs of either sign; "
                "those of a problem that maximises are already negated."
            )

    def minimise(self, parameters: Array, tilt: Array) -> tuple[Array, Array]:
        costs = self.problem.costs(parameters) + tilt
        x, status = np.zeros(costs.shape), np.full(costs.shape[1], UNDEFINED, dtype=np.int8)
        cases = np.flatnonzero(np.isfinite(costs).all(axis=0))
        if not cases.size:
            return x, status
        x[:, cases] = self._ask(columns(costs, cases), columns(parameters, cases))
        empty = np.asarray(np.isnan(x).all(axis=0))
        if (none := np.flatnonzero(empty)).size:
            status[none] = self._referee.solve(
                columns(parameters, none), columns(tilt, none)
            ).status
            if (status[none] == SOLVED).any():
                raise SolverError("solver returned NaN for a case that has a solution")
        cases = cases[~empty[cases]]
        status[cases] = SOLVED
        wrong = cases[~self.problem.feasible(columns(x, cases), columns(parameters, cases))]
        if wrong.size:
            self._refuse(columns(x, wrong[:1]), columns(parameters, wrong[:1]))
        calls = (
            self._calls + 1
        )  # a call that fails its check is not counted, so the next is checked
        if calls.bit_count() == 1:
            some = cases[:: len(cases) // _SPOT_CHECKS + 1]
            self._spot_check(*(columns(part, some) for part in (x, costs, parameters, tilt)))
        self._calls = calls
        return x, status
