"""A forward problem together with data simulated from it."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pyomo_iop import _checks
from pyomo_iop.algebra import Array
from pyomo_iop.data import Observations
from pyomo_iop.errors import SolverError
from pyomo_iop.forward.arguments import theta_vector
from pyomo_iop.forward.problem import ForwardProblem, model_of
from pyomo_iop.forward.route import parameter_columns
from pyomo_iop.forward.routes import route_of


class Instance(NamedTuple):
    """A problem, simulated data, and the true theta (None if another model made the data)."""

    problem: ForwardProblem
    data: Observations
    theta: pd.Series | None


def simulate(
    problem: ForwardProblem,
    n: int,
    seed: Any,
    noise: float,
    support: tuple[Any, Any],
    truth: Any | Callable[[Array], Array],
) -> Instance:
    """Draw inputs uniformly on ``support``; ``truth`` is theta, or a map from u to decisions."""
    rng = _checks.generator(seed)
    u = rng.uniform(*support, (_checks.count("n", n), len(problem.input_names)))
    theta = None
    if callable(truth):
        x = truth(u)
    else:
        if isinstance(truth, int | float):
            truth = np.full(len(problem.unknown_names), truth)
        theta = pd.Series(theta_vector(model_of(problem), truth), problem.unknown_names)
        solution = problem.solve(u, theta)
        if not solution.ok.all():
            raise SolverError(f"the forward problem has no solution at theta = {theta.tolist()}")
        route, at = route_of(model_of(problem)), parameter_columns(u, theta.to_numpy())
        x = route.observe(solution._solution, at).T
    y = x + _checks.non_negative("noise", noise) * rng.normal(size=x.shape)
    return Instance(problem, Observations(u, y), theta)
