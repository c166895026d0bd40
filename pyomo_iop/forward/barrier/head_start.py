"""Near-solutions of many LPs from the barrier, where its dense algebra beats the engine's.

The engine finishes and checks them as it would any warm start.
"""

from __future__ import annotations

import numpy as np

from pyomo_iop.algebra import Array
from pyomo_iop.forward.barrier.form import Form
from pyomo_iop.forward.barrier.path import Barrier
from pyomo_iop.forward.barrier.systems import Reduced
from pyomo_iop.forward.compiled import SOLVED, Solution, columns
from pyomo_iop.forward.engine import Engine
from pyomo_iop.problem.model import Model

_LEVEL = 1e-9
_MEASURED, _LEAST_CASES = 6, 40  # solved exactly to size the barrier; and to make that pay


def head_start(model: Model, engine: Engine, parameters: Array) -> Solution | None:
    """Return a start for each case, or None if the engine does better alone."""
    count = parameters.shape[1]
    slow = engine.route == "batched interior point" and model.program.kind == "LP"
    if not (slow and count >= _LEAST_CASES and Reduced.may_apply(Form.of(model))):
        return None
    form, some = Form.of(model), columns(parameters, np.arange(_MEASURED) * count // _MEASURED)
    exact = engine.solve(some)
    if (exact.status != SOLVED).any():
        return None
    barrier, parts = Barrier(form, exact.x, some), []
    for first in range(0, count, barrier.chunk):
        some = parameters[:, first : first + barrier.chunk]
        target = barrier.target(some, barrier.sizes.worth(form, some), _LEVEL)
        point, status = barrier.solve(target)
        x, z, nu, _ = barrier.arguments(point, target)
        multipliers = np.vstack([z[model.program.limits.general], nu])
        parts.append(Solution(np.nan_to_num(x), np.nan_to_num(multipliers), target.mu, status))
    return Solution.join(parts)
