"""Find the cell of Theta whose predictions fit best, and a point well inside it.

A cell is a set on which the solutions stay the same. For a convex problem the barrier's path leads
to a good one. The pools then improve on that if the problem is an LP with unknown costs, and do
all the work if it has integers.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from pyomo_iop._clock import Clock
from pyomo_iop.algebra import Array
from pyomo_iop.objectives.risk import Risk
from pyomo_iop.problem.model import Model
from pyomo_iop.problem.space import ParameterSpace
from pyomo_iop.search.pools.likelihood import Noise
from pyomo_iop.search.pools.search import PoolSearch
from pyomo_iop.search.smooth.descent import Minima
from pyomo_iop.search.smooth.local import minimise_locally
from pyomo_iop.search.smooth.path import follow_path

_TOLERANCE, _AT_KINKS = 1e-10, 1e-7


def has_pools(model: Model) -> bool:
    return model.discrete or (model.program.kind == "LP" and not model.a3_violation)


def _counted(risk: Risk) -> Risk:
    """Return the objective on the rows that count; it shares the tally."""
    if len(risk.tasks[0]) == risk.data.n:
        return risk
    counted = Risk(risk.model, risk.data.take(risk.tasks[0]), risk.objective)
    counted.tally = risk.tally
    return counted


def well_inside(
    risk: Risk, space: ParameterSpace, theta: Array, clock: Clock, rng: np.random.Generator
) -> Array:
    """Centre an LP's theta in its cell, as far as no observed price or Expression holds it."""
    held = None
    if risk.model.observed is None:
        held = np.diag(risk(theta[None], slopes=True).hessian[0]) * space.width**2 > risk.exact
    search = PoolSearch(_counted(risk), space, theta[None], clock, rng)
    search.centre(held)
    return search.best.theta


def lowest_cell(
    risk: Risk,
    space: ParameterSpace,
    starts: Array,
    clock: Clock,
    rng: np.random.Generator,
    *,
    convex: bool = True,
    keep: Callable[[Array], None] = lambda _: None,
) -> tuple[Minima, tuple[Array, Noise] | None]:
    """Minimise an objective of predictions; ``keep`` is told of each better theta on the way.

    With ``convex``, and where it applies, one path begins at the convex start. Else one begins at
    each of ``starts``. Those are candidates themselves in either case.
    """
    model, likeliest = risk.model, None
    candidates = starts
    if not model.discrete:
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
    if has_pools(model):
        search = PoolSearch(_counted(risk), space, candidates, clock, rng, keep)
        if np.isinf(search.best.value):
            return Minima.at(starts[0], np.inf), None
        likeliest = search.learn()
        search.harden()
        if model.discrete or model.observed is not None:
            search.centre()
            return Minima.at(search.best.theta, search.best.value), likeliest
        candidates = np.vstack([search.best.theta, candidates])
    clock.stage = "descending"
    found = minimise_locally(
        risk, space, candidates, clock=clock, tolerance=_TOLERANCE, at_kinks=_AT_KINKS
    )
    if has_pools(model):
        found.theta[0] = well_inside(risk, space, found.theta[0], clock, rng)
    return found, None
