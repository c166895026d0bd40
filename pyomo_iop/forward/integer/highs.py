"""Linear programs by HiGHS: the relaxation first, and branch and cut where that is fractional."""

from __future__ import annotations

import threading
from functools import cached_property
from typing import Any, NamedTuple

import casadi as ca
import highspy
import numpy as np
import scipy.sparse as sp

from pyomo_iop._clock import check_time, time_left
from pyomo_iop.algebra import Array
from pyomo_iop.algebra.kernel import Kernel, SparseKernel
from pyomo_iop.algebra.tape import column, select
from pyomo_iop.forward.compiled import FAILED, INFEASIBLE, SOLVED, UNBOUNDED, UNDEFINED
from pyomo_iop.forward.integer.oracle import Oracle
from pyomo_iop.forward.integer.program import IntegerProgram

_WHOLE = 1e-9  # a value this near to an integer is that integer
_TYPICAL_COST, _LARGEST_COST = 100.0, 1e9  # after scaling, against HiGHS's absolute tolerances
_TINY = 100  # variables: presolve takes as long as the search itself
_POOL = 256  # solutions that are kept as starts
_OPTIONS = {
    "output_flag": False,
    "primal_feasibility_tolerance": 1e-9,
    "dual_feasibility_tolerance": 1e-9,
    "mip_feasibility_tolerance": 1e-9,
    "mip_rel_gap": 1e-10,
    "mip_abs_gap": 1e-8,
    # On programs this small, and with a start, the heuristics cost more than the search.
    "mip_detect_symmetry": False,
    "mip_allow_restart": False,
    "mip_heuristic_run_feasibility_jump": False,
    "mip_heuristic_run_rens": False,
    "mip_heuristic_run_rins": False,
    "mip_heuristic_run_root_reduced_cost": False,
}
_Status = highspy.HighsModelStatus
_STATUSES = {
    _Status.kOptimal: SOLVED,
    _Status.kInfeasible: INFEASIBLE,
    _Status.kUnbounded: UNBOUNDED,
}


class _Case(NamedTuple):
    """One scaled case, in the order in which HiGHS takes it."""

    costs: Array
    lower: Array
    upper: Array
    row_lower: Array
    row_upper: Array
    entries: Array


def _new_highs(**options: Any) -> Any:
    highs = highspy.Highs()
    for option, setting in {**_OPTIONS, **options}.items():
        highs.setOptionValue(option, setting)
    return highs


class Highs(Oracle):
    """One LP is kept from case to case, and with it its basis.

    With ``most_nodes`` the search stops there, and its best point counts as solved.
    """

    def __init__(self, problem: IntegerProgram, most_nodes: int | None = None) -> None:
        super().__init__(problem)
        self.name = "HiGHS" + ", which tries the relaxation first" * bool(problem.whole.any())
        self.effort = (200 if not problem.whole.any() else 1000) + 10 * problem.size
        self._most_nodes, self._lock = most_nodes, threading.Lock()
        self._pool = np.zeros((0, problem.size))

    @cached_property
    def _kernels(self) -> tuple[SparseKernel, Kernel]:
        """The matrix of the general rows; and their sides, and the bounds."""
        program = self.problem.program
        limits, inputs = program.limits, [program.parameters]
        rows = column([select(limits.rows, limits.general), program.h])
        matrix = SparseKernel(inputs, program.at_zero(ca.jacobian(rows, program.x)))
        return matrix, Kernel(inputs, [-program.at_zero(rows), limits.lower, limits.upper])

    @cached_property
    def _solvers(self) -> tuple[Any, Any]:
        nodes = {} if self._most_nodes is None else {"mip_max_nodes": self._most_nodes}
        presolve = "off" if self.problem.size <= _TINY else "choose"
        return _new_highs(presolve="off"), _new_highs(presolve=presolve, **nodes)

    def _scaled(self, parameters: Array, tilt: Array, units: Array) -> _Case:
        """Return the cases as rows, with variables, constraints and costs of about one size."""
        problem, (matrix, limits) = self.problem, self._kernels
        entries = matrix.entries(parameters).values * units[matrix.columns, None]
        sides, lower, upper = limits(parameters)
        norms = np.zeros(sides.shape)
        np.maximum.at(norms, matrix.rows, np.abs(entries))
        norms[norms == 0] = 1.0
        sides, whole = sides / norms, problem.whole[:, None]
        equal = np.arange(len(sides))[:, None] >= len(problem.program.limits.general)
        costs = (problem.costs(parameters) + tilt) * units[:, None]
        sizes = np.abs(costs)
        logs = np.log(np.where(sizes > 0, sizes, 1.0)).sum(axis=0)
        typical = np.exp(logs / np.maximum(np.count_nonzero(sizes, axis=0), 1))
        costs /= np.maximum(typical / _TYPICAL_COST, sizes.max(axis=0) / _LARGEST_COST)
        parts = (
            costs,
            np.where(whole, np.ceil(lower - _WHOLE), lower / units[:, None]),
            np.where(whole, np.floor(upper + _WHOLE), upper / units[:, None]),
            np.where(equal, sides, -np.inf),
            sides,
            entries / norms[matrix.rows],
        )
        return _Case(*(np.ascontiguousarray(part.T) for part in parts))

    @cached_property
    def _pattern(self) -> tuple[Array, Array]:
        """Where each column starts among the entries, and each entry's row."""
        matrix = self._kernels[0]
        starts = np.searchsorted(matrix.columns, np.arange(self.problem.size + 1))
        return starts.astype(np.int32), matrix.rows.astype(np.int32)

    def _load(self, highs: Any, case: _Case, whole: Array) -> None:
        sizes = len(case.costs), len(case.row_upper), len(case.entries)
        by_column, minimise = int(highspy.MatrixFormat.kColwise), int(highspy.ObjSense.kMinimize)
        highs.passModel(
            *(*sizes, by_column, minimise, 0.0, *case[:5], *self._pattern, case.entries),
            whole.astype(np.int32),
        )

    def _relax(self, case: _Case, last: _Case | None) -> tuple[Array, int]:
        """Solve the LP, changing only what differs from the ``last`` one that was loaded."""
        highs, every = self._solvers[0], np.arange(len(case.costs), dtype=np.int32)
        if last is None or not np.array_equal(case.entries, last.entries):
            self._load(highs, case, np.zeros(len(every), dtype=bool))
        else:
            highs.changeColsCost(len(every), every, case.costs)
            if self.problem.varying.any():
                highs.changeColsBounds(len(every), every, case.lower, case.upper)
                moved = np.flatnonzero(case.row_upper != last.row_upper)
                for row in moved.tolist():
                    highs.changeRowBounds(row, case.row_lower[row], case.row_upper[row])
        highs.run()
        status = _STATUSES.get(highs.getModelStatus(), FAILED)
        return np.array(highs.getSolution().col_value), status

    def _start(self, case: _Case, units: Array) -> Array | None:
        """Return the cheapest of the solutions seen so far that this case allows."""
        pool, (starts, rows) = self._pool / units, self._pattern
        matrix = sp.csc_matrix((case.entries, rows, starts), (len(case.row_upper), len(units)))
        totals = (matrix @ pool.T).T
        inside = ((pool >= case.lower - _WHOLE) & (pool <= case.upper + _WHOLE)).all(axis=1)
        met = (totals >= case.row_lower - _WHOLE) & (totals <= case.row_upper + _WHOLE)
        pool = pool[inside & met.all(axis=1)]
        return pool[np.argmin(pool @ case.costs)] if len(pool) else None

    def _branch(self, case: _Case, units: Array) -> tuple[Array, int]:
        highs, whole = self._solvers[1], self.problem.whole
        self._load(highs, case, whole)
        if (start := self._start(case, units)) is not None:
            highs.setSolution(len(start), np.arange(len(start), dtype=np.int32), start)
        highs.setOptionValue("time_limit", highs.getRunTime() + time_left())
        highs.run()
        check_time()
        found, status = highs.getSolution(), _STATUSES.get(highs.getModelStatus(), FAILED)
        if self._most_nodes is not None and found.value_valid:
            status = SOLVED
        x = np.array(found.col_value)
        if status != SOLVED:
            return x, status
        x[whole] = np.round(x[whole])
        if not whole.all():  # so that nothing leaks through a large coefficient of a near-integer
            lower, upper = (np.where(whole, x, side) for side in (case.lower, case.upper))
            self._load(highs, case._replace(lower=lower, upper=upper), np.zeros(len(x), dtype=bool))
            highs.run()
            x = np.array(highs.getSolution().col_value)
            status = SOLVED if highs.getModelStatus() == _Status.kOptimal else FAILED
        if not (self._pool == x * units).all(axis=1).any():
            self._pool = np.vstack([x * units, self._pool[: _POOL - 1]])
        return x, status

    def _one(self, case: _Case, last: _Case | None, units: Array) -> tuple[Array, int]:
        whole, (x, status) = self.problem.whole, self._relax(case, last)
        if status == SOLVED and (np.abs(x - np.round(x))[whole] <= _WHOLE).all():
            return x, status
        if status == UNBOUNDED:  # and so is the integer program, if it has a point at all
            x, status = self._branch(case._replace(costs=np.zeros(len(units))), units)
            return x, UNBOUNDED if status == SOLVED else status
        return (x, status) if status == INFEASIBLE else self._branch(case, units)

    def minimise(self, parameters: Array, tilt: Array) -> tuple[Array, Array]:
        problem, count = self.problem, parameters.shape[1]
        units = np.median(problem.units(parameters), axis=1)
        cases = self._scaled(parameters, tilt, units)
        x, status = np.zeros((count, problem.size)), np.full(count, UNDEFINED, dtype=np.int8)
        defined = np.isfinite(np.hstack([cases.costs, cases.entries])).all(axis=1)
        defined &= ~np.isnan(np.hstack([cases.lower, cases.upper, cases.row_upper])).any(axis=1)
        crossed = ((cases.lower > cases.upper + _WHOLE) | (cases.lower == np.inf)).any(axis=1)
        status[defined & crossed], last = INFEASIBLE, None
        with self._lock:
            for k in np.flatnonzero(defined & ~crossed).tolist():
                check_time()
                case = _Case(*(part[k] for part in cases))
                point, status[k] = self._one(case, last, units)
                if status[k] == SOLVED:
                    x[k] = np.clip(point, case.lower, case.upper)
                last = case
        return np.where(problem.whole, np.round(x), x * units).T, status
