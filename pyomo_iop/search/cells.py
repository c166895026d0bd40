"""Find the cell of Theta whose predictions fit best, and a point well inside it.

A cell is a set on which an LP's solutions stay the same. The barrier's path leads to a good one,
cutting planes mend its worst rows, and centring moves off its edges.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from pyomo_iop._clock import Clock
from pyomo_iop.algebra import Array
from pyomo_iop.objectives.risk import Risk
from pyomo_iop.problem.space import ParameterSpace
from pyomo_iop.search.centring import centre_in_cell
from pyomo_iop.search.descent import Minima
from pyomo_iop.search.local import minimise_locally
from pyomo_iop.search.path import follow_path
from pyomo_iop.search.repair import repair

_TOLERANCE, _AT_KINKS = 1e-10, 1e-7


def _has_slopes(risk: Risk) -> bool:
    """Whether the predictions also move between their jumps."""
    model = risk.model
    return model.program.kind != "LP" or model.observed is None or bool(model.unknown_rows.any())


def well_inside(
    risk: Risk, space: ParameterSpace, theta: Array, value: float, clock: Clock
) -> tuple[Array, float]:
    """Centre the unknowns that neither a slope of the predictions nor a penalty holds."""
    if risk.model.a3_violation or not np.isfinite(value) or clock.expired():
        return theta, value
    penalty = risk.objective.penalty(theta[None], risk.totals[0])
    held = (penalty.curvature[0] > 0) | (penalty.kinks > 0)
    if _has_slopes(risk):
        steepness = np.diag(risk(theta[None], slopes=True).hessian[0]) * space.width**2
        held |= steepness > risk.of_errors(1e-6)
    if held.any():
        space = space.fixing(np.flatnonzero(held), theta[held], theta)
    return centre_in_cell(risk, space, theta, value, clock) if space.dimension else (theta, value)


def lowest_cell(
    risk: Risk,
    space: ParameterSpace,
    starts: Array,
    clock: Clock,
    *,
    convex: bool = True,
    keep: Callable[[Array], None] = lambda _: None,
) -> Minima:
    """Minimise an objective of predictions; ``keep`` is told of each better theta on the way.

    With ``convex``, and where it applies, one path begins at the convex start. Else one begins at
    each of ``starts``. Those are candidates themselves in either case.
    """
    model = risk.model
    ends: list[Array] = []
    convex = convex and not model.a3_violation
    for start in starts[:1] if convex else starts:
        theta = start
        for theta in follow_path(risk, space, start, clock, convex=convex):
            if not ends:
                keep(theta)
        ends.append(theta)
    guesses = starts[(starts != space.centre).any(axis=1)]  # the centre is nobody's guess
    candidates = np.vstack([*ends, *guesses])
    if model.program.kind == "LP" and not model.a3_violation:
        for theta, value in repair(risk, space, candidates, clock):  # noqa: B007
            keep(theta)
        if not _has_slopes(risk):
            flat = np.zeros((1, space.size, space.size))
            return Minima(
                theta[None], np.zeros(1, dtype=int), np.array([value]), flat, np.ones(1, dtype=bool)
            )
        candidates = theta[None]
    clock.stage = "descending"
    return minimise_locally(
        risk, space, candidates, clock=clock, tolerance=_TOLERANCE, at_kinks=_AT_KINKS
    )
