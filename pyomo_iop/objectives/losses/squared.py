"""``r**2``: the paper's loss."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from pyomo_iop.algebra import Array
from pyomo_iop.objectives.losses.base import Cell, Loss


class Squared(Loss):
    name, degree = "squared", 2

    def value(self, residual: Array, threshold: Array) -> Array:
        return residual**2

    def weight(self, residual: Array, threshold: Array) -> Array:
        return np.full(residual.shape, 2.0)

    def curvature(self, residual: Array, threshold: Array) -> Array:
        return np.full(residual.shape, 2.0)

    def write(
        self, m: Any, errors: Mapping[Cell, Any], thresholds: Mapping[str, float]
    ) -> dict[Cell, Any]:
        return {cell: error**2 for cell, error in errors.items()}
