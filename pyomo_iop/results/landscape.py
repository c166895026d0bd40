"""The risk on lines and planes through an estimate, for pictures."""

from __future__ import annotations

import numpy as np

from pyomo_iop.algebra import Array
from pyomo_iop.objectives.risk import Risk
from pyomo_iop.search.grid import free_coordinates

_MICROSECONDS = 4e6


class Landscape:
    """Varies the ``free`` unknowns; the others follow from Theta's linear equalities.

    The risk is NaN outside Theta, and where it is infinite.
    """

    def __init__(self, risk: Risk, theta: Array) -> None:
        model = risk.model
        self._space, self._risk, self._theta = model.space, risk, theta
        self.free, _, self._basis = free_coordinates(model.space)
        self._points = _MICROSECONDS / (risk.route.effort * risk.data.n)
        ends = np.array([model.space.lower, model.space.upper])
        around = theta + np.array([[-1], [1]]) * np.where(theta != 0, np.abs(theta), 1)
        self._ends = np.where(np.isfinite(ends), ends, around)[:, self.free]
        self.widths = self._ends[1] - self._ends[0]

    def _values(self, k: int, count: float) -> Array:
        low, high = self._ends[:, k]
        return np.union1d(np.linspace(low, high, int(count)), self._theta[self.free[k]])

    def _at(self, coordinates: Array) -> Array:
        points = self._theta + (coordinates - self._theta[self.free]) @ self._basis.T
        inside, risks = self._space.contains(points, 1e-7), np.full(len(points), np.nan)
        risks[inside] = self._risk(points[inside]).value
        return np.where(np.isfinite(risks), risks, np.nan)

    def line(self, k: int) -> tuple[Array, Array]:
        """Return values of the k-th free unknown, and the risk at each."""
        values = self._values(k, np.clip(self._points / len(self.free), 21, 301))
        coordinates = np.tile(self._theta[self.free], (len(values), 1))
        coordinates[:, k] = values
        return values, self._at(coordinates)

    def surface(self) -> tuple[Array, Array, Array]:
        """Return a grid over the two free unknowns, and the risk on it."""
        count = np.clip(np.sqrt(self._points), 15, 61)
        first, second = np.meshgrid(self._values(0, count), self._values(1, count))
        risks = self._at(np.column_stack([first.ravel(), second.ravel()]))
        return first, second, risks.reshape(first.shape)
