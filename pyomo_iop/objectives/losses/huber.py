"""``r**2`` up to the threshold t, and ``2 t |r| - t**2`` beyond it."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import pyomo.environ as pyo

from pyomo_iop.algebra import Array
from pyomo_iop.objectives.losses.absolute import Absolute
from pyomo_iop.objectives.losses.base import Cell, Loss


class Huber(Loss):
    name, degree = "huber", 2
    tuning = 1.345  # 95% as efficient as least squares under Gaussian noise

    def value(self, residual: Array, threshold: Array) -> Array:
        inlier = np.clip(residual, -threshold, threshold)
        return inlier * (2 * residual - inlier)

    def weight(self, residual: Array, threshold: Array) -> Array:
        return 2 * threshold / np.maximum(np.abs(residual), threshold)

    def curvature(self, residual: Array, threshold: Array) -> Array:
        return 2.0 * (np.abs(residual) <= threshold)

    def write(
        self, m: Any, errors: Mapping[Cell, Any], thresholds: Mapping[str, float]
    ) -> dict[Cell, Any]:
        """The loss is the least value over v of ``v**2 + 2 t |r - v|``."""
        m.inlier = pyo.Var(list(errors))
        for (_, name), var in m.inlier.items():
            var.bounds = -thresholds[name], thresholds[name]
        rest = Absolute().write(m, _excess(m, errors), thresholds)
        return {cell: m.inlier[cell] ** 2 + 2 * thresholds[cell[1]] * rest[cell] for cell in rest}

    def assign(self, m: Any, errors: Mapping[Cell, Any], thresholds: Mapping[str, float]) -> None:
        for cell, error in errors.items():
            m.inlier[cell].value = float(np.clip(pyo.value(error), *m.inlier[cell].bounds))
        Absolute().assign(m, _excess(m, errors), thresholds)


def _excess(m: Any, errors: Mapping[Cell, Any]) -> dict[Cell, Any]:
    return {cell: error - m.inlier[cell] for cell, error in errors.items()}
