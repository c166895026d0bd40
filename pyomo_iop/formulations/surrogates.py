"""The three estimators that evaluate the model at given points p_i, and minimise another loss.

semiparametric (SP-IOP-RISK-SAA), at denoised points::

    min sum_i w_i gap_i      s.t.  f(p_i, u_i, theta) - h(lambda_i, u_i, theta) <= gap_i

via, at the observations, with h the dual of ``min grad f(p_i)'(x - p_i)`` over the feasible set::

    min sum_i w_i gap_i^2    s.t.  -h(lambda_i, u_i, theta) <= gap_i

kka, at the observations::

    min sum_i w_i (|grad f(p_i) + sum_j lambda_ij grad g_j(p_i)|^2 + sum_j (lambda_ij g_j(p_i))^2)
"""

from __future__ import annotations

from typing import Any

import casadi as ca
import numpy as np
import pyomo.environ as pyo

from pyomo_iop.algebra import Array
from pyomo_iop.formulations.dual import add_dual, assign_dual
from pyomo_iop.formulations.expressions import Template
from pyomo_iop.formulations.frame import Formulation
from pyomo_iop.forward.convex.route import engine_of, row_multipliers
from pyomo_iop.forward.route import parameter_columns
from pyomo_iop.objectives.points import Points
from pyomo_iop.objectives.surrogates import kkt_residuals, linearised
from pyomo_iop.problem.model import Model


class AtPoints(Formulation):
    """A formulation at given points."""

    def __init__(self, model: Model, points: Points, theta: Any = None) -> None:
        super().__init__(model, points.data, theta)
        self.points = points
        self.details, self.warnings = dict(points.details), list(points.notes)

    def _add_gaps(self, m: Any, gaps: dict[int, Any]) -> None:
        m.gap = pyo.Var(m.observations)
        m.duality_gap = pyo.Constraint(m.observations)
        for i, gap in gaps.items():
            m.duality_gap[i] = gap - m.gap[i] <= 0

    def assign(self, m: Any, theta: Array) -> None:
        parameters = parameter_columns(self.data.u, theta)
        solution = engine_of(self.model).solve(parameters)
        assign_dual(m, self, solution.x, row_multipliers(self.model, solution, parameters))
        for gap, row in zip(m.gap.values(), m.duality_gap.values(), strict=True):
            gap.value = 0.0
            gap.value = pyo.value(row.body, exception=False) or 0.0


class Semiparametric(AtPoints):
    form = "semiparametric"

    def write(self, m: Any) -> Any:
        program, u, points = self.model.program, self.data.u.tolist(), self.points.x.T.tolist()
        dual_values = add_dual(m, self, program, u, self.model.convexity.strict)
        cost, theta = Template(program.symbols, [program.f]), list(m.theta.values())
        self._add_gaps(
            m, {i: cost(points[i], u[i], theta)[0][0] - dual_values[i] for i in self.used}
        )
        return sum(self.shares[i] * m.gap[i] for i in self.used)


class Via(AtPoints):
    form = "via"

    def write(self, m: Any) -> Any:
        inputs = np.column_stack([self.points.x.T, self.data.u]).tolist()
        dual_values = add_dual(m, self, linearised(self.model.program), inputs, False)
        self._add_gaps(m, {i: -value for i, value in dual_values.items()})
        return sum(self.shares[i] * m.gap[i] ** 2 for i in self.used)


class Kka(AtPoints):
    form = "kka"

    def write(self, m: Any) -> Any:
        program, u, points = self.model.program, self.data.u.tolist(), self.points.x.T.tolist()
        multipliers = ca.SX.sym("multiplier", len(self.names))
        residuals = kkt_residuals(program, program.x, multipliers)
        template = Template([multipliers, *program.symbols], [residuals])
        self.add_multipliers(m)
        names = [f"stationarity {name}" for name in self.model.decisions]
        names += [f"complementarity {name}" for name in self.names[: self.split]]
        m.conditions = pyo.Set(initialize=names)
        m.residual = pyo.Var(m.observations, m.conditions)
        m.condition = pyo.Constraint(m.observations, m.conditions)
        theta = list(m.theta.values())
        for i in self.used:
            (rows,) = template([m.multiplier[i, j] for j in self.names], points[i], u[i], theta)
            for name, row in zip(names, rows, strict=True):
                m.condition[i, name] = row - m.residual[i, name] == 0
        return sum(self.shares[i] * residual**2 for (i, _), residual in m.residual.items())

    def assign(self, m: Any, theta: Array) -> None:
        self.set_rows(m.multiplier, np.zeros((len(self.names), self.data.n)))
        for residual, row in zip(m.residual.values(), m.condition.values(), strict=True):
            residual.value = 0.0
            residual.value = pyo.value(row.body, exception=False) or 0.0
