"""The reductions that turn a model as written into a smooth program with cones, in their order."""

from __future__ import annotations

from pyomo_iop.reductions.absolute import lift_absolute_values
from pyomo_iop.reductions.cones import restate_cones
from pyomo_iop.reductions.entropy import close_entropies
from pyomo_iop.reductions.extremes import lift_extremes
from pyomo_iop.reductions.norms import lift_norms
from pyomo_iop.reductions.piecewise import state_curves

#: Each takes a ``Draft``, and may leave terms for those after it.
REDUCTIONS = (
    state_curves,
    restate_cones,
    lift_norms,
    lift_absolute_values,
    lift_extremes,
    close_entropies,
)
