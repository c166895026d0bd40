"""Find the cell of Theta whose predictions fit best, and a point well inside it.

A cell is a set on which the solutions stay the same. For a convex problem the barrier's path leads
to a good one, and the pools improve on that if it is an LP with unknown costs. With integers, the
pools do all the work.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from pyomo_iop._clock import Clock
from pyomo_iop.algebra import Array
from pyomo_iop.forward.integer.route import integer_route
from pyomo_iop.objectives.risk import Risk
from pyomo_iop.problem.model import Model
from pyomo_iop.problem.space import ParameterSpace
from pyomo_iop.search.pools.centring import centre
from pyomo_iop.search.pools.growth import Growth
from pyomo_iop.search.pools.hardening import Hardening, Margin
from pyomo_iop.search.pools.learning import Learning
from pyomo_iop.search.pools.likelihood import Noise
from pyomo_iop.search.pools.visits import Visits
from pyomo_iop.search.smooth.descent import AT_KINKS, Minima, descend
from pyomo_iop.search.smooth.local import minimise_locally
from pyomo_iop.search.smooth.path import follow_path

_FIRST_STEPS = 2


def has_pools(model: Model) -> bool:
    return model.discrete or (model.program.kind == "LP" and not model.a3_violation)


def _centre(visits: Visits, space: ParameterSpace) -> None:
    """Centre the unknowns that no slope holds, such as that of a price or of a capacity."""
    model, theta, risk = visits.risk.model, visits.best.theta, visits.patterns or visits.risk
    if integer_route(model).has_slopes if model.discrete else model.observed is None:
        hessian = risk(theta[None], slopes=True).hessian[0]
        space = space.holding(risk.sloped(hessian, space.width), theta)
    centre(visits, space)


def well_inside(
    risk: Risk, space: ParameterSpace, theta: Array, clock: Clock, rng: np.random.Generator
) -> Array:
    """Centre an LP's theta in its cell."""
    visits = Visits(risk, theta[None], clock, rng)
    _centre(visits, space)
    return visits.best.theta


def lowest_integer_cell(
    risk: Risk,
    space: ParameterSpace,
    starts: Array,
    clock: Clock,
    rng: np.random.Generator,
    *,
    keep: Callable[[Array], None] = lambda _: None,
    margin: Margin | None = None,
) -> tuple[Minima, tuple[Array, Noise] | None]:
    """Also return the likeliest theta and its noise, if that is in the choices.

    With a ``margin`` the starts are estimates, and a cell is sought only if it may beat them by it.
    """
    visits = Visits(risk, starts, clock, rng, keep)
    if np.isinf(visits.best.value):
        return Minima.at(visits.best.theta, np.inf), None
    learning = Learning(visits, space)
    if margin is None:
        visits.look_for_ties()
        learning.run()
        visits.look_for_ties()
    else:
        Growth(visits, space).observed()
    hardening = Hardening(visits, space, margin)
    hardening.run()
    if hardening.wins(visits.best) or visits.best.loss <= risk.exact:
        _centre(visits, space)
        while hardening.slides_further():
            hardening.run()
            _centre(visits, space)
    return Minima.at(visits.best.theta, visits.best.value), learning.in_the_choices()


def lowest_cell(
    risk: Risk,
    space: ParameterSpace,
    starts: Array,
    clock: Clock,
    rng: np.random.Generator,
    *,
    convex: bool = True,
    keep: Callable[[Array], None] = lambda _: None,
) -> Minima:
    """Minimise an objective of predictions; ``keep`` is told of each better theta on the way.

    With ``convex``, and where it applies, one path begins at the convex start. Else one begins at
    each of ``starts``. Those are candidates themselves in either case.
    """
    model = risk.model
    if model.discrete:
        return lowest_integer_cell(risk, space, starts, clock, rng, keep=keep)[0]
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
        visits = Visits(risk, candidates, clock, rng, keep)
        if np.isinf(visits.best.value):
            return Minima.at(starts[0], np.inf)
        Hardening(visits, space).run()
        if model.observed is not None:
            _centre(visits, space)
            return Minima.at(visits.best.theta, visits.best.value)
        candidates = np.vstack([visits.best.theta, candidates])
    clock.stage = "descending"
    if len(candidates) > 1:  # a poor one would creep along its jumps for long
        candidates = (
            descend(risk, space, candidates, clock=clock, iterations=_FIRST_STEPS).best().theta
        )
    found = minimise_locally(risk, space, candidates, clock=clock, at_kinks=AT_KINKS)
    if has_pools(model):
        found.theta[0] = well_inside(risk, space, found.theta[0], clock, rng)
    return found
