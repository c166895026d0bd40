"""``|r|``: a fit to the median."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import pyomo.environ as pyo

from pyomo_iop.algebra import Array
from pyomo_iop.objectives.losses.base import Cell, Loss


class Absolute(Loss):
    """Its threshold only keeps the weight finite at zero, and changes no value or slope."""

    name, degree, kinked = "absolute", 1, True

    def value(self, residual: Array, threshold: Array) -> Array:
        return np.abs(residual)

    def slope(self, residual: Array, threshold: Array) -> Array:
        return np.sign(residual)

    def weight(self, residual: Array, threshold: Array) -> Array:
        return 1 / np.maximum(np.abs(residual), threshold)

    def curvature(self, residual: Array, threshold: Array) -> Array:
        return np.zeros(residual.shape)

    def dispersion(self, noise: float) -> float:
        return noise / 8**0.5  # half the scale of a Laplace law

    def write(
        self, m: Any, errors: Mapping[Cell, Any], thresholds: Mapping[str, float]
    ) -> dict[Cell, Any]:
        m.cells = pyo.Set(initialize=list(errors), dimen=2)
        m.deviation = pyo.Var(m.cells, bounds=(0, None))
        m.above, m.below = pyo.Constraint(m.cells), pyo.Constraint(m.cells)
        for cell, error in errors.items():
            m.above[cell] = error <= m.deviation[cell]
            m.below[cell] = -error <= m.deviation[cell]
        return {cell: m.deviation[cell] for cell in errors}

    def assign(self, m: Any, errors: Mapping[Cell, Any], thresholds: Mapping[str, float]) -> None:
        for cell, error in errors.items():
            m.deviation[cell].value = abs(pyo.value(error))
