"""``sum(strength * |theta|)``."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import pyomo.environ as pyo

from pyomo_iop.algebra import Array
from pyomo_iop.objectives.penalties.base import Penalty, Shape


@dataclass(frozen=True, eq=False)
class Lasso(Penalty):
    name = "lasso"
    strength: Array

    def shape(self, total: Any) -> Shape:
        return Shape(absolute=self.strength)

    def write(self, m: Any, total: float) -> Any:
        strengths = {name: s for name, s in zip(m.theta, self.strength.tolist(), strict=True) if s}
        m.penalised = pyo.Set(initialize=list(strengths))
        m.magnitude = pyo.Var(m.penalised, bounds=(0, None))
        m.magnitude_above = pyo.Constraint(m.penalised)
        m.magnitude_below = pyo.Constraint(m.penalised)
        for name, magnitude in m.magnitude.items():
            m.magnitude_above[name] = m.theta[name] <= magnitude
            m.magnitude_below[name] = -m.theta[name] <= magnitude
        return sum(strength * m.magnitude[name] for name, strength in strengths.items())

    def assign(self, m: Any) -> None:
        for name, var in m.magnitude.items():
            var.value = abs(m.theta[name].value)
