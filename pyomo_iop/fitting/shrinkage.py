"""``prior="auto"``: a Gaussian prior whose width is taken from the data (empirical Bayes).

Each unknown is its centre, plus a shift that the entries of one indexed component share, plus a
part of its own with deviation ``tau``. All are measured in widths of Theta or, if that is
unbounded, in the change that moves a row by its noise. Under the linearised model the data has a
Gaussian likelihood for each tau, which is averaged over. So the fit shrinks hard where the data
cannot tell the unknowns apart, and hardly at all where it can.
"""

from __future__ import annotations

import numpy as np

from pyomo_iop._names import component_of
from pyomo_iop.algebra import Array
from pyomo_iop.objectives.penalties import Prior
from pyomo_iop.objectives.risk import Risk
from pyomo_iop.problem.space import ParameterSpace

_UNIFORM = 12**-0.5  # the deviation of a uniform draw from a range of one
# Bounds say that the unknowns may differ by that much, and a linearisation understates by how much
# they do. So the belief in a tau grows as this power of it, and only firm evidence narrows it.
_TRUST = 4.0
_SHIFT = 0.1  # the deviation of a component's shared shift: about that of a mean of ten such draws
_BOUNDED_TAUS = _UNIFORM * np.geomspace(1e-6, 1.5, 72)
_UNBOUNDED_TAUS = np.geomspace(1e-3, 1e9, 84)


def _centre(space: ParameterSpace) -> Array:
    """The middle of each range; where there is none, the initial value, or else zero."""
    bounded = np.isfinite(space.upper - space.lower)
    point = space.restore(np.where(bounded, space.centre, np.nan_to_num(space.initial))[None])
    return point[0] if space.contains(point)[0] else space.centre


def vague_prior(space: ParameterSpace) -> Prior:
    """Return a prior to begin with, which knows only the bounds."""
    bounded = np.isfinite(space.upper - space.lower)
    return Prior(_centre(space), np.where(bounded, _UNIFORM * space.width, np.inf))


def _families(names: list[str]) -> Array:
    """Return a column of flags for each component that has several entries."""
    components = np.array([component_of(name) for name in names])
    labels, counts = np.unique(components, return_counts=True)
    return (components[:, None] == labels[counts > 1]).astype(float)


def fitted_prior(likelihood: Risk, theta: Array, noise: float) -> Prior:
    """Return the prior that the data supports, with ``likelihood`` linearised at ``theta``."""
    space, total = likelihood.model.space, likelihood.totals[0]
    centre, at = _centre(space), likelihood(theta[None], slopes=True)
    information, gradient = (part[0] * total / (2 * noise**2) for part in (at.hessian, at.gradient))
    if space.bounded:
        unit, taus, families = space.width, _BOUNDED_TAUS, _SHIFT * _families(space.names)
        belief = _TRUST * np.log(taus)
    else:
        steepness = np.sqrt(np.diag(information) / total)
        unit = np.divide(1, steepness, out=space.width.copy(), where=steepness > 0)
        taus, families = _UNBOUNDED_TAUS, np.zeros((space.size, 0))
        belief = np.log(taus / (1 + taus**2))  # a half-Cauchy law
    moves = space.tangent(centre, unit)
    shared = (moves / unit[:, None]).T @ families
    pull = moves.T @ (information @ (theta - centre) - gradient)
    strengths, vectors = np.linalg.eigh(moves.T @ information @ moves)
    strengths, pull, shared = np.maximum(strengths, 0), vectors.T @ pull, vectors.T @ shared

    def evidence(tau: float) -> tuple[float, Array]:
        """Twice the log-likelihood of tau, and the likeliest shifts of the families."""
        kept = 1 / (1 + tau**2 * strengths)
        precision = np.eye(shared.shape[1]) + shared.T @ ((strengths * kept)[:, None] * shared)
        shifts = np.linalg.solve(precision, shared.T @ (kept * pull))
        rest = pull - strengths * (shared @ shifts)
        felt = strengths > 1e-12 * strengths.max(initial=0.0)  # the others are rounding
        misfit = (kept * rest**2)[felt] @ (1 / strengths[felt]) + shifts @ shifts
        return float(np.log(kept).sum() - np.linalg.slogdet(precision)[1] - misfit), shifts

    logs = belief + np.array([evidence(tau)[0] for tau in taus]) / 2
    tau = float(np.average(taus, weights=np.exp(logs - logs.max())))
    return Prior(centre + moves @ vectors @ shared @ evidence(tau)[1], tau * unit)
