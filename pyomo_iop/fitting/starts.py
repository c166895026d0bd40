"""Where a search begins."""

from __future__ import annotations

from typing import Any

from pyomo_iop.algebra import Array
from pyomo_iop.errors import OptionError
from pyomo_iop.forward.arguments import theta_vector
from pyomo_iop.problem.model import Model
from pyomo_iop.search import budget

_STARTS, _SAMPLES = (1, 8), (8, 128)  # if evaluations are expensive, and if they are cheap
_EVALUATIONS_A_START, _SAMPLES_A_START = 12, 4


def given_start(model: Model, start: Any) -> Array:
    """Return the start that the user asked for, or else the unknowns' own values."""
    if start is None:
        return model.space.start
    theta = theta_vector(model, start, "start")
    if not model.space.contains(theta[None], 1e-6)[0]:
        raise OptionError(f"start must lie in Theta, got {theta.tolist()}")
    return model.space.restore(theta[None])[0]


def sample_counts(evaluations: float, starts: int | None, given: int) -> tuple[int, int]:
    """The numbers of sampled starts, and of samples to pick them from."""
    affordable = budget.within(evaluations / _EVALUATIONS_A_START, *_STARTS)
    extra = affordable if starts is None else starts - given
    return extra, max(budget.within(evaluations / 2, *_SAMPLES), _SAMPLES_A_START * extra)
