"""Local minima of any objective, to full precision."""

from __future__ import annotations

from contextlib import suppress

import numpy as np

from pyomo_iop._clock import Clock, OutOfTime
from pyomo_iop.algebra import Array
from pyomo_iop.objectives.risk import Risk
from pyomo_iop.problem.space import ParameterSpace
from pyomo_iop.search.smooth.absolute import finish_absolute
from pyomo_iop.search.smooth.descent import PRECISELY, Minima, descend
from pyomo_iop.search.smooth.gauss_newton import finish_smooth

# Up to this condition of the scaled J'J, a step from it is that from the SVD of J to ten digits.
_BENIGN = 1e6


def _ill_conditioned(hessians: Array) -> Array:
    """Unknowns that the loss does not feel at all are left out."""
    roots = np.sqrt(np.maximum(np.einsum("cii->ci", hessians), 0))
    unit = np.divide(1, roots, out=np.zeros(roots.shape), where=roots > 0)
    scaled = hessians * unit[:, :, None] * unit[:, None, :]
    np.einsum("cii->ci", scaled)[:] = 1
    strengths = np.linalg.eigvalsh(scaled)
    return strengths[:, 0] * _BENIGN < strengths[:, -1]


def finish(risk: Risk, space: ParameterSpace, found: Minima, clock: Clock) -> Minima:
    """Go on from the ends of descents, where their quadratic models fall short."""
    found = Minima(*(array.copy() for array in found))
    wanted = np.flatnonzero(np.isfinite(found.value))
    method = finish_absolute
    if not risk.objective.loss.kinked:
        method = finish_smooth
        wanted = wanted[_ill_conditioned(found.hessian[wanted])]
    with np.errstate(all="ignore"), suppress(OutOfTime):
        for k in wanted:
            if clock.expired():
                break
            found.theta[k], found.value[k], found.converged[k] = method(
                risk, space, found.theta[k].copy(), found.value[k], found.tasks[k], clock
            )
    return found


def minimise_locally(
    risk: Risk,
    space: ParameterSpace,
    starts: Array,
    tasks: Array | None = None,
    *,
    clock: Clock | None = None,
    tolerance: float = PRECISELY,
    at_kinks: float = 0.0,
) -> Minima:
    """Return each task's best minimum from the starts; see ``descend``."""
    found = descend(risk, space, starts, tasks, clock=clock, tolerance=tolerance, at_kinks=at_kinks)
    return finish(risk, space, found.best(), clock or Clock())
