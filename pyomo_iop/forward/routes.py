"""The forward routes, in the order in which they are asked."""

from __future__ import annotations

from pyomo_iop.forward.convex.route import ConvexRoute
from pyomo_iop.forward.integer.route import IntegerRoute
from pyomo_iop.forward.network.route import NetworkRoute
from pyomo_iop.forward.route import Route
from pyomo_iop.problem.model import Model

ROUTES: list[type[Route]] = [IntegerRoute, NetworkRoute, ConvexRoute]


def route_of(model: Model) -> Route:
    """Return the first route that accepts the model."""
    kind = next(kind for kind in ROUTES if kind.accepts(model))
    return model.derived(kind, lambda: kind(model))
