"""A Gaussian prior, weighed against the summed loss so that the minimum is the posterior's mode."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

from pyomo_iop.algebra import Array
from pyomo_iop.objectives.penalties.base import Penalty, Shape


@dataclass(frozen=True, eq=False)
class Prior(Penalty):
    """``sd`` is infinite for an unknown with no prior. ``dispersion`` is that of the loss."""

    name = "prior"
    mean: Array
    sd: Array
    dispersion: float = 1.0

    def shape(self, total: Any) -> Shape:
        return Shape(quadratic=self.dispersion / self.sd**2 / total, centre=self.mean)
