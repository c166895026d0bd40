"""What a penalty offers."""

from __future__ import annotations

from abc import ABC, abstractmethod
from typing import Any, NamedTuple

import numpy as np

from pyomo_iop.algebra import Array


class Shape(NamedTuple):
    """``sum(quadratic * (theta - centre)**2 + absolute * |theta|)``; each is by unknown."""

    quadratic: Array | float = 0.0
    centre: Array | float = 0.0
    absolute: Array | float = 0.0


class Penalty(ABC):
    """A convex term in theta alone, which is added to the mean loss. Subclasses are dataclasses.

    ``total`` is the sum of the rows' weights: a number, or a column with one for each theta.
    """

    name: str

    @abstractmethod
    def shape(self, total: Any) -> Shape:
        """Return the batch form."""

    def write(self, m: Any, total: float) -> Any:
        """Add to a Pyomo model what the penalty needs; return its expression."""
        quadratic, centre, _ = self.shape(total)
        terms = zip(m.theta.values(), *np.broadcast_arrays(quadratic, centre), strict=True)
        return sum(float(a) * (var - float(c)) ** 2 for var, a, c in terms if a)

    def assign(self, m: Any) -> None:  # noqa: B027  (most penalties add no variable)
        """Give the variables that ``write`` added their best values."""
