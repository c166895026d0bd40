"""Choose how far a model that has been read can be reduced."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any

import numpy as np

from pyomo_iop.algebra.intervals import Box
from pyomo_iop.errors import ModelError
from pyomo_iop.problem.components import current_values
from pyomo_iop.problem.domains import input_box, input_domains
from pyomo_iop.problem.draft import Draft, symbol_ranges
from pyomo_iop.problem.model import Model
from pyomo_iop.problem.monotonicity import Monotonicity
from pyomo_iop.problem.piecewise import has_piecewise
from pyomo_iop.problem.reading import Reading
from pyomo_iop.problem.totals import Totals, burdens, substitute_totals


def _reusable(role: Any) -> Any:
    return list(role) if isinstance(role, Iterator) else role


def read(
    model: Any, roles: Sequence[Any], reductions: Sequence[Callable[[Draft], None]], solver: Any
) -> Model:
    """A convex Piecewise needs no binaries if its value is pressed onto it, so that is tried first.

    ``roles`` are the inputs, the unknowns, what is observed, and the bounds.
    """
    inputs, unknowns, observed, bounds = map(_reusable, roles)
    reading = partial(Reading, model, inputs, unknowns, observed, bounds)
    try:
        first = reading(as_lines=True)
        convex = _model_from(first, reductions, solver)
        if not _pulled_off_a_curve(convex, first):
            return convex
    except ModelError:
        if not has_piecewise(model):
            raise
    return _model_from(reading(as_lines=False), reductions, solver)


def _pulled_off_a_curve(model: Model, reading: Reading) -> bool:
    """Whether a Piecewise bends the wrong way for all inputs that have their present signs."""
    if not (reading.curves and model.rewritten):
        return False
    boxes, negative = symbol_ranges(model.program, model.space), current_values(reading.inputs) < 0
    boxes[1] = np.where(negative, -np.inf, 0.0), np.where(negative, 0.0, np.inf)
    terms = Monotonicity(model.program, model.space, model.rewritten, boxes).hopeless
    return any(curve.term in terms for curve in reading.curves)


def _model_from(
    reading: Reading, reductions: Sequence[Callable[[Draft], None]], solver: Any
) -> Model:
    """A total's bound is often slack only for some inputs, such as prices that are positive.

    If it is so at the inputs' present values, there is a second model, for data of that kind.
    """
    stated, space = reading.statement, reading.space
    # A solver is given a cost for every decision, and an integer is never a total.
    if solver is not None or stated.whole.all():
        return Model(reading, None, reductions, solver)

    def totals_for(inputs: Box) -> Totals | None:
        ranges = inputs, (space.lower, space.upper)
        return substitute_totals(stated.program, stated.rows, ranges, *reading.roles())

    def burden(totals: Totals | None) -> int:
        return int(burdens((totals or stated).program).sum())

    certain = totals_for(input_box(input_domains(reading.inputs), len(reading.inputs)))
    present = np.nan_to_num(current_values(reading.inputs), nan=1.0)
    likely = totals_for((present, present)) if burden(certain) else certain
    if burden(likely) >= burden(certain):
        return Model(reading, certain, reductions)
    simpler = Model(reading, likely, reductions)
    if (certain or stated).program.nonlinear_equalities.any():  # it cannot be read otherwise
        return simpler
    return Model(reading, certain, reductions, simpler=simpler)
