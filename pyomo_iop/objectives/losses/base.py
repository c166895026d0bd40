"""What a loss offers. Each takes residuals that are already divided by their scales."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import Any

from pyomo_iop.algebra import Array

#: The observation and the observed name of a cell of the data.
Cell = tuple[int, str]


class Loss(ABC):
    """A function of one residual cell, in its batch form and in its Pyomo form.

    A smooth loss is ``r**2`` near zero, so that a penalty's strength means the same for each.
    """

    name: str
    #: The default threshold, in standard deviations of the noise; None if the loss has none.
    tuning: float | None = None
    #: Whether the loss has a kink at zero, where it is ``|r|``.
    kinked = False
    #: The degree of the Pyomo form as a polynomial; None if it is not one.
    degree: int | None

    @abstractmethod
    def value(self, residual: Array, threshold: Array) -> Array:
        """Return the loss of each cell."""

    @abstractmethod
    def weight(self, residual: Array, threshold: Array) -> Array:
        """Return the slope over the residual: the curvature of a parabola that lies above."""

    @abstractmethod
    def curvature(self, residual: Array, threshold: Array) -> Array:
        """Return the second derivative."""

    @abstractmethod
    def write(
        self, m: Any, errors: Mapping[Cell, Any], thresholds: Mapping[str, float]
    ) -> dict[Cell, Any]:
        """Add to a Pyomo model what the loss needs; return its expression for each cell."""

    def slope(self, residual: Array, threshold: Array) -> Array:
        """Return the first derivative."""
        return residual * self.weight(residual, threshold)

    def assign(  # noqa: B027  (most losses add no variable)
        self, m: Any, errors: Mapping[Cell, Any], thresholds: Mapping[str, float]
    ) -> None:
        """Give the variables that ``write`` added their best values."""

    def dispersion(self, noise: float) -> float:
        """Return the loss per unit of ``-2 log(likelihood)``, for noise of that deviation."""
        return noise**2
