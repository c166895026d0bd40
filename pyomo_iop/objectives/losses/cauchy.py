"""``t**2 log(1 + (r / t)**2)``: the pull of a cell fades far beyond the threshold t."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import pyomo.environ as pyo

from pyomo_iop.algebra import Array
from pyomo_iop.objectives.losses.base import Cell, Loss


class Cauchy(Loss):
    name, degree = "cauchy", None
    tuning = 2.385  # 95% as efficient as least squares under Gaussian noise

    def value(self, residual: Array, threshold: Array) -> Array:
        return threshold**2 * np.log1p((residual / threshold) ** 2)

    def weight(self, residual: Array, threshold: Array) -> Array:
        return 2 / (1 + (residual / threshold) ** 2)

    def curvature(self, residual: Array, threshold: Array) -> Array:
        weight = self.weight(residual, threshold)
        return weight * (weight - 1)

    def write(
        self, m: Any, errors: Mapping[Cell, Any], thresholds: Mapping[str, float]
    ) -> dict[Cell, Any]:
        return {
            (i, name): thresholds[name] ** 2 * pyo.log(1 + (error / thresholds[name]) ** 2)
            for (i, name), error in errors.items()
        }
