"""IOP-SAA with optimality stated as a bound on the duality gap.

    min   sum_i w_i |x_i - y_i|^2,  or another objective
    s.t.  f(x_i, u_i, theta) - h(lambda_i, u_i, theta) <= epsilon     duality_gap
          g(x_i, u_i, theta) <= epsilon,  e(x_i, u_i, theta) = 0      feasibility, and x's bounds
          lambda_i dual feasible,  theta in Theta

With theta fixed this is the paper's DB-RISK-SAA, or its regularised version if epsilon > 0.
Each kink or norm of f and g is a variable ``term``, whose own rows epsilon does not relax.
The Param ``relaxation`` adds to epsilon in every scaled row; only a local solve moves it from 0.
"""

from __future__ import annotations

from typing import Any

import casadi as ca
import numpy as np
import pyomo.environ as pyo

from pyomo_iop import _checks
from pyomo_iop.algebra import Array
from pyomo_iop.data import Observations
from pyomo_iop.errors import NotApplicableError
from pyomo_iop.formulations.dual import add_dual, assign_dual, cone_excess
from pyomo_iop.formulations.expressions import Template
from pyomo_iop.formulations.frame import Formulation, finite
from pyomo_iop.formulations.scaling import find_scales
from pyomo_iop.objectives.objective import RISK, Objective
from pyomo_iop.problem.model import Model


class Duality(Formulation):
    form = "duality"

    def __init__(
        self,
        model: Model,
        data: Observations,
        objective: Objective = RISK,
        *,
        epsilon: float = 0.0,
        theta: Any = None,
    ) -> None:
        super().__init__(model, data, theta, objective)
        self._epsilon = _checks.non_negative("epsilon", epsilon)
        if self._epsilon and model.program.priced:
            raise NotApplicableError(
                "with observed multipliers, duality needs epsilon = 0: a gap would loosen them too"
            )

    def build(self, start: Array | None = None) -> Any:
        self.scales = find_scales(
            self.model, self.data, self.first_theta if start is None else start
        )
        return super().build(start)

    def _add_decisions(self, m: Any) -> set[int]:
        """Add ``x`` within its relaxed bounds and the domain; return the rows that this states."""
        (low, high, taken), (least, most, _) = self.simple_bounds(), self.simple_bounds(domain=True)
        room = m.epsilon + m.relaxation
        sides = (side[self.used].ravel().tolist() for side in (low, high, least, most))
        for var, lower, upper, floor, ceiling in zip(self.add_points(m), *sides, strict=True):
            var.setlb(finite(floor) if floor >= lower - self._epsilon else lower - room)
            var.setub(finite(ceiling) if ceiling <= upper + self._epsilon else upper + room)
        for i in self.used:
            for cone in self.model.program.cones:
                m.term[i, self.model.variables[cone.head]].setlb(0)
        return taken

    def write(self, m: Any) -> Any:
        program, inputs = self.scales.program(self.model.program), self.inputs()
        m.epsilon = pyo.Param(mutable=True, initialize=self._epsilon, domain=pyo.NonNegativeReals)
        m.relaxation = pyo.Param(mutable=True, initialize=0.0, domain=pyo.NonNegativeReals)
        self.record_scales(m)
        stated = self._add_decisions(m)
        dual_values = add_dual(m, self, program, inputs, self.model.convexity.strict, m.relaxation)
        m.feasibility = pyo.Constraint(m.observations, m.constraints)
        m.duality_gap = pyo.Constraint(m.observations)
        divisors = np.unique(np.concatenate(self.scales)).tolist()
        room = {divisor: m.epsilon / divisor + m.relaxation for divisor in divisors}
        first_definition = self.split - program.definitions
        relaxation = ca.SX.sym("relaxation")
        stated_cones = program.with_cones_as(lambda t, z: cone_excess(t, z, relaxation))
        template = Template([*program.symbols, relaxation], [program.f, stated_cones.constraints])
        theta = list(m.theta.values())
        for i in self.used:
            (f,), rows = template(self.point(m, i), inputs[i], theta, [m.relaxation])
            for j, (name, row) in enumerate(zip(self.names, rows, strict=True)):
                if j not in stated:
                    limit = room[self.scales.rows[j]] if j < first_definition else m.relaxation
                    self.constrain(m.feasibility, (i, name), row, j >= self.split, limit)
            if type(gap := f - dual_values[i]) is not float:
                m.duality_gap[i] = gap <= room[inputs[i][0]]
        return self.write_objective(m)

    def assign(self, m: Any, theta: Array) -> None:
        x, multipliers = self.forward(theta)
        self.set_points(m, x)
        assign_dual(m, self, x, multipliers)
        self.assign_objective(m)
