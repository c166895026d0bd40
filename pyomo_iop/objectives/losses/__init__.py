"""The losses of a residual cell, by name."""

from pyomo_iop.objectives.losses.absolute import Absolute
from pyomo_iop.objectives.losses.base import Loss
from pyomo_iop.objectives.losses.cauchy import Cauchy
from pyomo_iop.objectives.losses.huber import Huber
from pyomo_iop.objectives.losses.squared import Squared

LOSSES: dict[str, Loss] = {loss.name: loss for loss in (Squared(), Absolute(), Huber(), Cauchy())}
