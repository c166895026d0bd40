"""The penalties on theta, by name."""

from pyomo_iop.objectives.penalties.base import Penalty
from pyomo_iop.objectives.penalties.lasso import Lasso
from pyomo_iop.objectives.penalties.prior import Prior
from pyomo_iop.objectives.penalties.ridge import Ridge

PENALTIES: dict[str, type[Penalty]] = {kind.name: kind for kind in (Ridge, Lasso, Prior)}
