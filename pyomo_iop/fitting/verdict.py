"""Check a solver's answer by fresh forward solves, and say what it is worth."""

from __future__ import annotations

from typing import Any

import numpy as np
import pyomo.environ as pyo

from pyomo_iop.algebra import Array
from pyomo_iop.data import Observations
from pyomo_iop.data.spread import spread
from pyomo_iop.errors import SolverError
from pyomo_iop.fitting.job import Outcome
from pyomo_iop.formulations.frame import formulation_of
from pyomo_iop.formulations.miqp import Miqp
from pyomo_iop.formulations.surrogates import AtPoints
from pyomo_iop.objectives.risk import Risk
from pyomo_iop.objectives.surrogates import KKTResidual, Suboptimality
from pyomo_iop.search.smooth.local import minimise_locally
from pyomo_iop.search.ties import move_to_ties
from pyomo_iop.solvers.base import Report

_SMALL_MOVE = 1e-6  # in widths of Theta
_MOVES = (1e-4, _SMALL_MOVE)
# What a solver's feasibility tolerance may add to the gap: relative to the objective, and to the
# loss of a constant prediction.
_RELATIVE_SLACK, _ABSOLUTE_SLACK = 1e-4, 1e-6


class Verdict:
    """One solve of one model. ``incumbent`` is a theta known to be feasible, if there is one."""

    def __init__(self, m: Any, report: Report, incumbent: Array | None, gap: float) -> None:
        self.m, self.report, self.incumbent, self.gap = m, report, incumbent, gap
        self.formulation = formulation = formulation_of(m)
        self.model, self.data = formulation.model, formulation.data
        objective = next(m.component_data_objects(pyo.Objective, active=True))
        self.own_loss = m._iop_snapshot.same_objective(m)
        self.changed = not m._iop_snapshot.same_constraints(m)
        self.fixed = all(var.fixed for var in m.theta.values())
        self.epsilon = float(pyo.value(m.epsilon)) if formulation.form == "duality" else 0.0
        self.risk = Risk(self.model, self.data, formulation.objective, epsilon=self.epsilon)
        self.warnings = list(formulation.warnings)
        self.details = {**formulation.details, "solver": report.solver, "ending": report.message}
        self.theta = np.array([var.value for var in m.theta.values()], dtype=float)
        #: Whether an edit has let the solver out of Theta.
        self.outside = (
            self.changed and not self.model.space.contains(self.theta[None], _SMALL_MOVE)[0]
        )
        if not (self.fixed or self.outside):
            self.theta = self.model.space.restore(self.theta[None])[0]
        self.value = pyo.value(objective, exception=False)

    def outcome(self) -> Outcome:
        report = self.report
        finished = report.has_point and report.ending in ("optimal", "limit")
        if not finished and self.incumbent is None:
            raise SolverError(f"{report.solver} found no solution: {report.message}")
        if report.ending not in ("optimal", "limit"):
            self.warnings.append(
                f"{report.solver} ended with '{report.message}', so this is the best theta seen."
            )
        if self.changed:
            self.warnings.append("The status refers to the model as it was changed after building.")
        if self.outside and not self.fixed:
            self.warnings.append("This theta lies outside the forward problem's own Theta.")
        if self.fixed:
            self.warnings.append("Theta was fixed, so nothing was estimated.")
        if isinstance(self.formulation, Miqp) and report.has_point:
            self.warnings += self.formulation.binding(self.m)
        if isinstance(self.formulation, AtPoints):
            status, bound = self._surrogate(), None
        elif self.own_loss and not self.fixed:
            status, bound = self._own_loss()
        else:
            status, bound = self._other_loss(), None
        if report.ending != "optimal":
            status = "limit"
        return Outcome(self.theta, float(self.value), status, bound, self.details, self.warnings)

    def _checked(self, risk: Risk) -> tuple[Array, float]:
        """Return the solver's theta, moved onto a tie that it has just missed, and its risk."""
        if self.epsilon or self.fixed or self.outside:
            return self.theta, float(risk(self.theta[None]).value[0])
        # A larger move might break a constraint that the user has added.
        return move_to_ties(risk, self.theta, (_SMALL_MOVE,) if self.changed else _MOVES)

    def _surrogate(self) -> str:
        assert isinstance(self.formulation, AtPoints)
        form, x = self.formulation.form, self.formulation.points.x
        if self.own_loss and not self.changed:
            if form == "kka":
                checked = KKTResidual(self.model, self.data, x)(self.theta[None]).value[0]
            else:
                loss = Suboptimality(self.model, self.data, x, form == "via")
                checked = loss(self.theta[None]).value[0]
            if not np.isclose(checked, self.value, rtol=1e-4, atol=1e-6):
                self.warnings.append(
                    f"{self.report.solver} reports a loss of {self.value:.6g}, but forward solves "
                    f"give {checked:.6g}."
                )
            self.value = checked
        return "surrogate"

    def _other_loss(self) -> str:
        """All that can be checked is that the solver's decisions are optimal at its theta."""
        cells = self.formulation.fitted(self.m)
        y = [[pyo.value(cell) for cell in row] for row in cells.values()]
        own = Observations(self.data.u[list(cells)], y)
        self.theta, miss = self._checked(Risk(self.model, own, epsilon=self.epsilon))
        if miss > 1e-4 * spread(self.data) ** 2:
            self.warnings.append(
                "The solver's decisions are not optimal at its theta (mean squared distance "
                f"{miss:.3g})."
            )
        self.details["objective_bound"] = self.report.bound
        return "surrogate"

    def _best(self) -> float:
        """Keep the solver's theta unless the incumbent is better; return the risk."""
        achieved = np.inf
        if self.report.has_point:
            self.theta, achieved = self._checked(self.risk)
            # A global solver finds the valley, but its floor only to the root of the gap. An
            # interior one stops just short of a kink.
            rough = self.report.bound is not None or self.risk.objective.kinked
            if rough and not (self.epsilon or self.changed):
                found = minimise_locally(self.risk, self.model.space, self.theta[None])
                self.theta, achieved = found.theta[0], float(found.value[0])
                self.value = achieved
        if self.incumbent is not None:
            known = float(self.risk(self.incumbent[None]).value[0])
            if known < achieved * (1 - 1e-6) - 1e-9 * self.formulation.typical_loss:
                self.theta, self.value, achieved = self.incumbent, known, known
                self.details["kept_start"] = True
        if not np.isfinite(achieved):
            raise SolverError(
                f"{self.report.solver} ended with '{self.report.message}' at a theta where some "
                "row's forward problem has no solution"
            )
        if not self.risk.objective.plain:
            self.value = achieved
        return achieved

    def _own_loss(self) -> tuple[str, float | None]:
        achieved, bound = self._best(), self.report.bound
        slack = (
            self.gap + _RELATIVE_SLACK
        ) * achieved + _ABSOLUTE_SLACK * self.formulation.typical_loss
        if self.epsilon:  # a tolerance on the duality gap acts as a slightly larger epsilon
            looser = self.epsilon + 2e-6 * self.formulation.scales.objective.max()
            relaxed = Risk(self.model, self.data, self.risk.objective, epsilon=looser)
            slack += achieved - relaxed(self.theta[None]).value[0]
        if isinstance(self.formulation, Miqp) and not np.isnan(self.formulation.given).all():
            self.warnings.append("The given big_m is not proved valid, so nothing is proved.")
            if bound is not None and bound > achieved + slack:
                self.warnings.append("The given big_m cuts off this theta, which fits better.")
            return "local", None
        if bound is None:
            return "local", None
        if bound > achieved + slack:
            if self.changed:  # constraints on the decisions have made it another loss
                return "surrogate", None
            self.warnings.append(
                f"{self.report.solver}'s bound of {bound:.6g} is above the risk found, so it is "
                "wrong and nothing is proved."
            )
            return "local", None
        proved = achieved - bound <= slack
        if not proved and self.report.ending == "optimal":
            self.warnings.append(
                f"{self.report.solver} calls its answer optimal, but forward solves give a risk of "
                f"{achieved:.6g} against its bound of {bound:.6g}."
            )
        return "global" if proved else "local", float(np.clip(bound, 0, achieved)) * (1 - 1e-9)
