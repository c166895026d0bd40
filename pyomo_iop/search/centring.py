"""Move theta to the middle of its cell, the set on which every prediction stays the same.

At a low level, the Fenchel-Young loss of the predictions themselves is the cell's logarithmic
barrier. With that of Theta added, its minimum is an analytic centre.
"""

from __future__ import annotations

from collections.abc import Iterator

import casadi as ca
import numpy as np

from pyomo_iop._clock import Clock
from pyomo_iop.algebra import Array
from pyomo_iop.algebra.tape import involves
from pyomo_iop.data import Observations
from pyomo_iop.forward.barrier.form import Form, Sizes
from pyomo_iop.forward.compiled import columns
from pyomo_iop.objectives.risk import Risk
from pyomo_iop.objectives.scores import Scores
from pyomo_iop.objectives.smoothed import CentralPath, Walled
from pyomo_iop.problem.space import ParameterSpace
from pyomo_iop.search.descent import descend

_LEVELS = (1e-4, 3e-6, 1e-7)  # a thinner cell needs a lower one
_STEPS = 20
_SHARES = (0.5, 0.1)  # of the way, to try if no level leads to a point in the cell
_SAME = 1e-9  # relatively: a value that rises by less has not left the cell


def distinct_rows(scores: Scores, rows: Array) -> Array:
    """Return those of the rows that bound the cell differently, as positions among them."""
    program, form = scores.model.program, Form.of(scores.model)
    if program.kind != "LP" or involves(
        ca.vertcat(program.gradient.T, program.jacobian), program.u
    ):
        return np.arange(len(rows))
    x, parameters = columns(scores.predicted.x, rows), columns(scores.parameters, rows)
    tight = Sizes.of(form, x, parameters).tight(form, x, parameters)
    return np.sort(np.unique(np.packbits(tight, axis=0), axis=1, return_index=True)[1])


def centre_in_cell(
    risk: Risk, space: ParameterSpace, theta: Array, value: float, clock: Clock
) -> tuple[Array, float]:
    """Return a theta well inside the cell, and its value; that is checked to be no higher."""
    clock.stage = "centring in the cell"
    model, scores = risk.model, Scores(risk.model, risk.data, theta)
    rows = risk.tasks[0][distinct_rows(scores, risk.tasks[0])]
    path = CentralPath(model, Observations(risk.data.u[rows], risk.data.y[rows]), theta, _LEVELS[0])
    # Many rows may repeat one wall of the cell. Theta's count as the root of their number, so that
    # neither a wall that all the rows state nor one that a single row does is crowded out.
    points, centre = columns(scores.predicted.x, rows), theta
    loss = Walled(path, points, space, theta, share=len(rows) ** -0.5, weights=np.ones(len(rows)))

    def trials() -> Iterator[Array]:
        nonlocal centre
        for path.level in _LEVELS:
            centre = descend(loss, space, centre[None], clock=clock, iterations=_STEPS).theta[0]
            yield centre
        yield from (theta + share * (centre - theta) for share in _SHARES)

    for trial in trials():
        reached = float(risk(trial[None], warm=[scores.forward.take(risk.tasks[0])]).value[0])
        if reached <= value * (1 + _SAME) + risk.of_errors(_SAME):
            return trial, reached
    return theta, value
