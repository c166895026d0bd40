"""How much work a search may do. That follows from sizes and never from the clock, so fits repeat.

Work is counted in *units*, from each route's model of the time that one solve takes.
"""

from __future__ import annotations

import numpy as np

from pyomo_iop.algebra import Array
from pyomo_iop.forward.routes import route_of
from pyomo_iop.problem.model import Model

UNIT = 60_000  # modelled microseconds
#: With fewer rows for each unknown, a search can learn the rows by heart.
ROWS_AN_UNKNOWN = 5
_POOL_UNITS, _FEW_ROWS = 30, 12
_OVERHEAD = 20  # modelled microseconds for a pass, however few its rows


def passes(model: Model, rows: float, units: float = 1.0) -> float:
    """Return how many times that many rows can be solved."""
    return units * UNIT / (route_of(model).effort * rows + _OVERHEAD)


def solves(model: Model, units: float = 1.0) -> float:
    """Return how many rows can be solved, in batches."""
    return units * UNIT / route_of(model).effort


def affords_pools(model: Model, rows: int) -> bool:
    """Whether a step on the pools is in reach, at a microsecond a row for each pair or variable."""
    return rows * max(model.space.size**2, len(model.variables)) <= _POOL_UNITS * UNIT


def within(count: float, least: float, most: float) -> int:
    """Return what the budget allows, but enough to be of use, and no more than is of use."""
    return int(np.clip(count, least, max(least, most)))


def a_few(rows: Array) -> Array:
    """Return evenly spread rows, enough for a rough check."""
    return rows[:: 1 + len(rows) // _FEW_ROWS]
