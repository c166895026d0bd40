"""Linear programs by HiGHS: the relaxation, a short search, and then branch and cut."""

from __future__ import annotations

import threading
from functools import cached_property
from typing import Any

import numpy as np

from pyomo_iop.algebra import Array
from pyomo_iop.algebra.highs import Columns, load, new_highs, run
from pyomo_iop.forward.integer.affine import Affine
from pyomo_iop.forward.integer.frame import Frame
from pyomo_iop.forward.integer.oracle import Oracle
from pyomo_iop.forward.integer.program import IntegerProgram
from pyomo_iop.forward.integer.scaled import (
    FEASIBLE,
    TYPICAL_COST,
    Scaled,
    cost_scale,
    general_rows,
    scaled,
    without_room,
)
from pyomo_iop.forward.integer.scip import Scip
from pyomo_iop.forward.integer.tree import ABSOLUTE_GAP, RELATIVE_GAP, STATUSES, Tree
from pyomo_iop.forward.solution import FAILED, INFEASIBLE, SOLVED, UNBOUNDED, UNDEFINED

_LARGEST_M = 1e6  # in a scaled row; beyond it, the tolerance on whole numbers switches the row off
_CERTIFIED = 1e-8  # of the costs at stake: how far above the solver's bound an answer may lie
_TINY = 100  # variables: presolve takes as long as the search itself
_BRANCH_AND_CUT = {
    "mip_feasibility_tolerance": FEASIBLE,
    "mip_rel_gap": RELATIVE_GAP,
    "mip_abs_gap": ABSOLUTE_GAP,
    # On programs this small, the heuristics cost more than the search.
    "mip_detect_symmetry": False,
    "mip_allow_restart": False,
    "mip_heuristic_run_feasibility_jump": False,
    "mip_heuristic_run_rens": False,
    "mip_heuristic_run_rins": False,
    "mip_heuristic_run_root_reduced_cost": False,
}


class Highs(Oracle):
    """Each case starts afresh, so that no other case decides its ties.

    SCIP takes the cases whose M stays too large, and those that HiGHS leaves in doubt. With
    ``most_nodes`` branch and cut stops there, and its best point counts as solved.
    """

    def __init__(self, problem: IntegerProgram, most_nodes: int | None = None) -> None:
        super().__init__(problem)
        self.name = "HiGHS" + ", which tries the relaxation first" * bool(problem.whole.any())
        self.effort = (200 if not problem.whole.any() else 1000) + 10 * problem.size
        self._most_nodes = most_nodes
        self.backup = Scip(problem, None) if most_nodes is None else None
        self._threads = threading.local()
        self._last: tuple[Frame, Scaled] | None = None

    @cached_property
    def _rows(self) -> Affine:
        """The general rows, for their pattern."""
        return general_rows(self.problem.pattern)

    @cached_property
    def _tree(self) -> Tree:
        return Tree(self._rows)

    @cached_property
    def _by_column(self) -> tuple[Array, Array]:
        """Where each column starts among the entries, and each entry's row."""
        starts = np.searchsorted(self._rows.variable, np.arange(self.problem.size + 1))
        return starts.astype(np.int32), self._rows.row.astype(np.int32)

    def _load(self, highs: Any, costs: Array, case: Scaled, relaxed: bool = True) -> None:
        matrix, whole = Columns(*self._by_column, case.entries), self.problem.whole
        box, sides = (case.lower, case.upper), (case.row_lower, case.row_upper)
        load(highs, costs, box, matrix, sides, whole=None if relaxed else whole)

    def _completed(self, simplex: Any, costs: Array, case: Scaled, z: Array) -> Array | None:
        """Round the integers and solve for the rest, so that nothing leaks through an M."""
        self._load(simplex, costs, case.fixed(self.problem.whole, np.round(z)))
        solved = STATUSES.get(run(simplex)) == SOLVED
        return np.array(simplex.getSolution().col_value) if solved else None

    def _branch_and_cut(
        self, simplex: Any, costs: Array, case: Scaled, start: Array | None
    ) -> tuple[Array | None, int]:
        nodes = {} if self._most_nodes is None else {"mip_max_nodes": self._most_nodes}
        presolve = "off" if len(costs) <= _TINY else "choose"
        highs = new_highs(FEASIBLE, presolve=presolve, **_BRANCH_AND_CUT, **nodes)
        self._load(highs, costs, case, relaxed=False)
        if start is not None:
            highs.setSolution(len(start), np.arange(len(start), dtype=np.int32), start)
        status = STATUSES.get(run(highs, branching=True), FAILED)
        found = highs.getSolution()
        if not found.value_valid:
            return None, INFEASIBLE if status == INFEASIBLE and start is None else FAILED
        z = self._completed(simplex, costs, case, np.array(found.col_value))
        if z is None:
            return None, FAILED
        gap = costs @ z - highs.getInfo().mip_dual_bound
        certified = status == SOLVED and gap <= _CERTIFIED * (
            TYPICAL_COST + np.abs(costs * z).sum()
        )
        return z, SOLVED if certified or nodes else FAILED

    def _one(self, simplex: Any, costs: Array, case: Scaled) -> tuple[Array | None, int]:
        self._load(simplex, costs, case)
        z, status = self._tree.search(simplex, costs, case)
        if status == UNBOUNDED:  # and so is the integer program, if it has a point at all
            status = self._one(simplex, np.zeros(len(costs)), case)[1]
            return None, UNBOUNDED if status == SOLVED else status
        if status == FAILED and self.problem.whole.any():
            return self._branch_and_cut(simplex, costs, case, z)
        return z, status

    def _simplex(self) -> Any:
        """Return this thread's solver. Making one takes as long as a small solve."""
        if not hasattr(self._threads, "simplex"):
            self._threads.simplex = new_highs(FEASIBLE, presolve="off")
        return self._threads.simplex

    def _scaled(self, frame: Frame) -> Scaled:
        last = self._last
        if last is None or last[0] is not frame:
            last = self._last = frame, scaled(frame)
        return last[1]

    def minimise(self, parameters: Array, tilt: Array) -> tuple[Array, Array]:
        problem, frame = self.problem, self.problem.frame(parameters)
        cases = self._scaled(frame)
        costs = (problem.costs(parameters) + tilt) * cases.unit
        costs = np.ascontiguousarray((costs / cost_scale(np.abs(costs))).T)
        z, status = np.zeros(costs.shape), np.empty(len(costs), dtype=np.int8)
        status[:] = np.where(without_room(cases), INFEASIBLE, FAILED)
        status[frame.rows.undefined | ~np.isfinite(costs).all(axis=1)] = UNDEFINED
        tame = np.abs(cases.entries).max(axis=0, initial=0) <= _LARGEST_M
        simplex = self._simplex()
        for k in np.flatnonzero((status == FAILED) & tame).tolist():
            point, status[k] = self._one(simplex, costs[k], cases.case(k))
            if point is not None:
                z[k] = point
        x = cases.origin + cases.unit * np.clip(z.T, cases.lower, cases.upper)
        x[problem.whole] = np.round(x[problem.whole])
        return x, status
