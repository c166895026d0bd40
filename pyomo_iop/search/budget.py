"""How much work a search may do. That follows from sizes and never from the clock, so fits repeat.

Work is counted in *units*, from each route's model of the time that one solve takes.
"""

from __future__ import annotations

from pyomo_iop.forward.routes import route_of
from pyomo_iop.problem.model import Model

UNIT = 60_000  # modelled microseconds
_OVERHEAD = 20  # modelled microseconds for a pass, however few its rows


def passes(model: Model, rows: float, units: float = 1.0) -> float:
    """Return how many times that many rows can be solved."""
    return units * UNIT / (route_of(model).effort * rows + _OVERHEAD)


def solves(model: Model, units: float = 1.0) -> float:
    """Return how many rows can be solved, in batches."""
    return units * UNIT / route_of(model).effort
