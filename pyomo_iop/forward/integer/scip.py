"""Nonlinear integer programs by SCIP, one case at a time and to global optimality."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property, partial
from typing import Any, NamedTuple

import casadi as ca
import numpy as np

from pyomo_iop._clock import check_time, time_left
from pyomo_iop.algebra import Array
from pyomo_iop.algebra.kernel import Kernel
from pyomo_iop.algebra.scip import ENDLESS, NoSuchFunction, library, new_scip, operation
from pyomo_iop.algebra.scip import run as run_scip
from pyomo_iop.algebra.tape import NUMPY, Tape, select
from pyomo_iop.errors import NotApplicableError
from pyomo_iop.forward.integer.frame import NOISE, Frame
from pyomo_iop.forward.integer.indicators import add_rows
from pyomo_iop.forward.integer.oracle import Oracle
from pyomo_iop.forward.integer.program import ROUNDING, IntegerProgram
from pyomo_iop.forward.integer.remainder import Remainder
from pyomo_iop.forward.integer.scaled import (
    TYPICAL_COST,
    Scaled,
    cost_scale,
    general_rows,
    least_felt,
    scaled,
    without_room,
)
from pyomo_iop.forward.solution import FAILED, INFEASIBLE, SOLVED, UNBOUNDED, UNDEFINED, columns

_STATUSES = {
    "optimal": SOLVED,
    "limit": SOLVED,  # its point is judged against its bound, like any other
    "infeasible": INFEASIBLE,
    "unbounded": UNBOUNDED,
}
_OPERATIONS = {code: partial(operation, code) for code in NUMPY}
# The first nodes aim at a gap that tells near ties apart. It is finer than SCIP's cuts, so the
# search might never close it, and later ones aim at what is certified.
_SETTINGS = {"limits/gap": 1e-9, "limits/absgap": 1e-6, "misc/catchctrlc": False}
_FIRST_NODES = 200
_CERTIFIED = 1e-6  # of the magnitude of its cost: how far above SCIP's bound an answer may lie
_COARSE = 100.0  # times the magnitude of its answer's cost: a scale that blunts a run's tolerances
_FAINT = 1e-7  # in units: a distance from the origin that may be only the solver's noise
_RUNS = 4


class _Yardstick(NamedTuple):
    """How a run measures costs: from the ``level`` at a point, in multiples of ``scale``.

    ``magnitude`` is a modest variable's cost, plus that of the variables which the point uses.
    """

    level: float
    scale: float
    magnitude: float

    def suits(self, answer: _Yardstick) -> bool:
        """Whether a run's tolerances are fine enough for the magnitude of its answer's cost."""
        span = max(TYPICAL_COST * self.scale, abs(answer.level - self.level))
        return span <= _COARSE * answer.magnitude


class Scip(Oracle):
    """An answer counts once it meets SCIP's bound, in a run whose scales suited it.

    Failing that, the next run takes its origin and its scales from that answer. A convex
    ``remainder`` solves for the continuous variables once the integers are rounded.
    """

    name = "SCIP"

    def __init__(self, problem: IntegerProgram, remainder: Remainder | None) -> None:
        super().__init__(problem)
        self.effort, self._remainder = 20_000 + 500 * problem.size, remainder

    @cached_property
    def _tape(self) -> Tape:
        problem, program = self.problem, self.problem.program
        curved = select(program.constraints, np.flatnonzero(~problem.affine))
        return Tape.of([program.x, program.parameters], [problem.varying_cost, curved])

    @cached_property
    def _curved_sizes(self) -> Kernel:
        """``(x, unit, parameters) ->`` the nonlinear rows' slopes per unit, an entry a row."""
        problem, program = self.problem, self.problem.program
        unit = ca.SX.sym("unit", problem.size)
        slopes = ca.fabs(select(program.jacobian, np.flatnonzero(~problem.affine)))
        slopes = ca.if_else(slopes < np.inf, slopes, 0)
        continuous, integer = (
            slopes @ (unit * ca.DM(1.0 * f)) for f in (~problem.whole, problem.whole)
        )
        sizes = ca.if_else(continuous > 0, continuous, integer)
        return Kernel([program.x, unit, program.parameters], [ca.if_else(sizes > 0, sizes, 1)])

    def _model(
        self, case: Scaled, yardstick: _Yardstick, parameters: Array, tilt: Array
    ) -> tuple[Any, list[Any]]:
        """Return SCIP's model of the case in one column, and its scaled variables."""
        pyscipopt, scip, problem = library(), new_scip(), self.problem
        ends = np.clip([case.lower, case.upper], -ENDLESS, ENDLESS).tolist()
        z = [
            scip.addVar(vtype="I" if whole else "C", lb=lower, ub=upper)
            for whole, lower, upper in zip(problem.whole, *ends, strict=True)
        ]
        add_rows(pyscipopt, scip, z, general_rows(problem.pattern), case)
        x = [a + b * c for a, b, c in zip(case.origin.tolist(), case.unit.tolist(), z, strict=True)]
        try:
            (f,), curved = self._tape.run(_OPERATIONS, [x, parameters[:, 0].tolist()])
        except NoSuchFunction:
            raise NotApplicableError(
                "this integer problem is too large to list, and SCIP lacks one of its functions. "
                "It has powers, abs, exp, log, sqrt, sin and cos."
            ) from None
        near, unit = (case.origin + case.unit / 2)[:, None], case.unit[:, None]
        sizes = self._curved_sizes(near, unit, parameters)[0][:, 0].tolist()
        for row, equal, size in zip(curved, problem.equal[~problem.affine], sizes, strict=True):
            if not isinstance(row, float):
                scip.addCons(row * (1 / size) == 0 if equal else row * (1 / size) <= 0)
        f += pyscipopt.quicksum(a * b for a, b in zip(tilt[:, 0].tolist(), x, strict=True))
        f = (f - yardstick.level) * (1 / yardstick.scale)
        if problem.linear_cost:
            scip.setObjective(f)
        else:
            scip.addCons(f - scip.addVar(lb=None, obj=1.0) <= 0)
        scip.setSeparating(pyscipopt.SCIP_PARAMSETTING.FAST)
        scip.setHeuristics(pyscipopt.SCIP_PARAMSETTING.FAST)
        return scip, z

    def _run(
        self, case: Scaled, frame: Frame, yardstick: _Yardstick, *data: Array, patient: bool = True
    ) -> tuple[Array, float, int]:
        """Return a scaled point, a bound on the cost above the level, and the status.

        ``data`` are the parameters and the tilt. A run ends early if its scales prove wrong, or
        after its first nodes if it is not ``patient``.
        """
        scip, variables = self._model(case, yardstick, *data)
        scip.setParams(_SETTINGS)
        z, nodes = np.zeros(len(variables)), _FIRST_NODES
        while True:
            scip.setParam("limits/nodes", nodes)
            ending, reason = run_scip(scip, time_left())
            check_time()
            if ending not in _STATUSES or (ending == "limit" and reason != "nodelimit"):
                return z, np.nan, FAILED
            if scip.getNSols():
                z = np.array([scip.getVal(variable) for variable in variables])
            if ending != "limit" or not patient:
                break
            if scip.getNSols():
                x = case.point(z)
                if not yardstick.suits(self._yardstick(x, frame.grown(x), *data)):
                    break
            gap = _CERTIFIED / 2 * yardstick.magnitude / yardstick.scale
            scip.setParams({"limits/gap": _CERTIFIED / 2, "limits/absgap": gap})
            nodes *= 2
        return z, scip.getDualbound() * yardstick.scale, _STATUSES[ending]

    def _completions(
        self, z: Array, case: Scaled, frame: Frame, yardstick: _Yardstick, *data: Array
    ) -> Iterator[Array]:
        """Round the integers, and yield ways to set the rest so that nothing leaks through an M."""
        whole = self.problem.whole
        rounded = np.where(whole, np.round(z), z)
        x = case.point(rounded)
        if self._remainder is not None and self._remainder.convex:
            best, status = self._remainder.complete(x, *data)
            if status[0] == SOLVED:
                yield best
        if not whole.all() and np.abs(rounded - z).max() > NOISE:
            fixed = case.fixed(whole, rounded)
            z, _, ending = self._run(fixed, frame, yardstick, *data, patient=False)
            x = fixed.point(z) if ending == SOLVED else x
        yield x

    def _cost(self, x: Array, parameters: Array, tilt: Array) -> float:
        return float(self.problem.varying_value(x, parameters)[0] + (tilt * x).sum())

    def _yardstick(self, x: Array, frame: Frame, parameters: Array, tilt: Array) -> _Yardstick:
        problem, unit = self.problem, frame.unit
        level = self._cost(x, parameters, tilt)
        slopes, bends = problem.costs(parameters, x) + tilt, problem.curvatures(x, parameters)
        level, slopes, bends = (
            np.nan_to_num(part, posinf=0.0, neginf=0.0) for part in (level, slopes, bends)
        )
        # What a step of one unit costs. Far out on a curve, that is only the origin's doing.
        slopes, bends = np.abs(slopes) * unit, np.abs(bends) * unit**2 / 2
        scale, used = cost_scale(slopes + bends)[0], np.minimum(np.abs(x - frame.origin) / unit, 1)
        modest = min(TYPICAL_COST * scale, _COARSE * least_felt(slopes + bends)[0])
        magnitude = modest + (used * (slopes + np.minimum(bends, modest))).sum()
        return _Yardstick(float(level), float(scale), float(magnitude))

    def _judged(
        self, points: Iterator[Array], bound: float, run: _Yardstick, frame: Frame, *data: Array
    ) -> tuple[Array, bool]:
        """Return the first of the points that meets a run's bound; else the last that was tried."""
        for point in points:
            answer = self._yardstick(point, frame.grown(point), *data)
            if not run.suits(answer):
                break
            rounding = ROUNDING * (abs(answer.level) + abs(run.level))
            allowed = _CERTIFIED * answer.magnitude + rounding
            faint = np.abs(point - frame.origin) < _FAINT * frame.unit
            for x in (point, np.where(faint, frame.origin, point)):
                gap = self._cost(x, *data) - run.level - bound
                if gap <= allowed and self.problem.feasible(x, data[0])[0]:
                    return x, gap >= -allowed  # a point below the bound refutes it
        return point, False

    @np.errstate(all="ignore")
    def _refitted(self, frame: Frame, x: Array, parameters: Array, tilt: Array) -> Frame:
        """Take the units from an answer. No step along a curve should dwarf its cost."""
        problem, frame = self.problem, frame.grown(x)
        if not problem.feasible(x, parameters)[0]:
            frame = frame.cut_down(x)
        magnitude = self._yardstick(x, frame, parameters, tilt).magnitude
        steps = np.sqrt(2 * magnitude / np.abs(problem.curvatures(x, parameters)))
        shorter = ~problem.whole[:, None] & (steps > 0) & (steps < frame.unit)
        return replace(frame, unit=np.where(shorter, steps, frame.unit))

    def _one(self, parameters: Array, tilt: Array) -> tuple[Array, int]:
        """Solve the case in one column."""
        frame = self.problem.frame(parameters)
        x = frame.origin
        if frame.rows.undefined[0]:
            return x, UNDEFINED
        for count in range(_RUNS):
            cases = scaled(frame, x)
            if without_room(cases)[0]:
                return x, INFEASIBLE
            yardstick = self._yardstick(x, frame, parameters, tilt)
            run = cases.case(0), frame, yardstick, parameters, tilt
            z, bound, status = self._run(*run)
            if status != SOLVED:
                return x, FAILED if count else status
            points = self._completions(z, *run)
            x, certified = self._judged(points, bound, yardstick, frame, parameters, tilt)
            if certified:
                return x, SOLVED
            frame = self._refitted(frame, x, parameters, tilt)
        return x, FAILED

    def minimise(self, parameters: Array, tilt: Array) -> tuple[Array, Array]:
        cases = range(tilt.shape[1])
        found = [self._one(columns(parameters, [k]), columns(tilt, [k])) for k in cases]
        return np.hstack([x for x, _ in found]), np.array([code for _, code in found], np.int8)
