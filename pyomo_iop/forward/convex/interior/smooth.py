"""The form of a program that interior-point methods take: with each cone as a smooth row."""

from __future__ import annotations

import numpy as np

from pyomo_iop.algebra import Array
from pyomo_iop.forward.convex.kkt.active_set import settle_cones
from pyomo_iop.forward.convex.kkt.compiled import Cases
from pyomo_iop.forward.convex.kkt.equilibrated import Equilibrated, Scaling
from pyomo_iop.forward.convex.starts import Starts
from pyomo_iop.problem.program import LEAST_INSET


class SmoothForm:
    """``scaling`` and ``starts`` are those of that form. With no cones, it is the program."""

    def __init__(self, scaling: Scaling, starts: Starts) -> None:
        self._scaling, self.compiled, self.starts = scaling, scaling.compiled, starts

    def of(self, scaled: Equilibrated, cases: Cases) -> tuple[Equilibrated, Cases]:
        """Return some cases of the program in this form, and in the same units."""
        if (cones := scaled.compiled.cones) is None:
            return scaled, cases
        lower, heads = cases.lower.copy(), cones.heads
        lower[heads] = np.minimum(np.maximum(lower[heads], LEAST_INSET), cases.upper[heads])
        return self._scaling.in_units(scaled.units), cases._replace(lower=lower)


def from_smooth(
    scaled: Equilibrated, cases: Cases, x: Array, multipliers: Array
) -> tuple[Array, Array]:
    """Turn an answer for the smooth form, or one with no prices of cones, into the program's."""
    if (cones := scaled.compiled.cones) is None:
        return x, multipliers
    multipliers = cones.prices(x, multipliers, cases.parameters)
    local = scaled.local(x, multipliers, cases)
    return settle_cones(scaled, local, x, multipliers, cases), multipliers
