"""``sum(strength * theta**2)``."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

from pyomo_iop.algebra import Array
from pyomo_iop.objectives.penalties.base import Penalty, Shape


@dataclass(frozen=True, eq=False)
class Ridge(Penalty):
    name = "ridge"
    strength: Array

    def shape(self, total: Any) -> Shape:
        return Shape(quadratic=self.strength)
