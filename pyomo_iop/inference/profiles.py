"""The least risk with one unknown held fixed, and the interval that follows from it."""

from __future__ import annotations

import numpy as np
from scipy.special import fdtri

from pyomo_iop._clock import Clock
from pyomo_iop.algebra import Array
from pyomo_iop.data import Observations
from pyomo_iop.errors import ModelError, NotApplicableError
from pyomo_iop.objectives.risk import Risk
from pyomo_iop.problem.model import Model
from pyomo_iop.search.descent import descend
from pyomo_iop.search.multistart import leave_plateaus
from pyomo_iop.search.staircase import direct_search


class Profile:
    """Minimises over the other unknowns, locally: from the estimate and from the nearest value."""

    def __init__(self, model: Model, data: Observations, theta: Array, k: int) -> None:
        self._model, self._risk, self._k = model, Risk(model, data), k
        self._known = [theta]

    def __call__(self, value: float) -> tuple[float, Array]:
        near = min(self._known, key=lambda theta: abs(theta[self._k] - value))
        try:
            space = self._model.space.fixing(self._k, value, near)
        except ModelError:
            return np.inf, np.full(len(near), np.nan)
        starts = np.array([near, self._known[0]])
        starts[:, self._k] = value
        starts = space.restore(starts)
        starts = np.unique(np.where(space.contains(starts)[:, None], starts, space.centre), axis=0)
        found = descend(self._risk, space, starts, tolerance=1e-9).best()
        if self._model.jumps:
            theta = direct_search(
                self._risk, space, found.theta[0], 150, np.random.default_rng(0), Clock()
            )
            found = descend(self._risk, space, theta[None], tolerance=1e-9)
        else:
            found = leave_plateaus(self._risk, space, found, Clock(), 1e-9)
        self._known.append(found.theta[0])
        return float(found.value[0]), found.theta[0]

    def along(self, values: Array) -> Array:
        """Return the risk and then theta at each value, working outwards from the estimate."""
        rows = np.empty((len(values), 1 + len(self._known[0])))
        for j in np.argsort(np.abs(values - self._known[0][self._k]), kind="stable"):
            rows[j, 0], rows[j, 1:] = self(values[j])
        return rows

    def reach(self, threshold: float, sign: float) -> float:
        """Return how far the unknown can go, that way, before the profile passes the threshold."""
        space, centre = self._model.space, self._known[0][self._k]
        limit = abs((space.upper if sign > 0 else space.lower)[self._k] - centre)
        inside, outside = 0.0, min(1e-3 * space.width[self._k], limit)
        while self(centre + sign * outside)[0] <= threshold:
            if outside >= limit or outside > 1e7 * space.width[self._k]:
                return centre + sign * limit
            inside, outside = outside, min(4 * outside, limit)
        for _ in range(10):
            middle = (inside + outside) / 2
            below = self(centre + sign * middle)[0] <= threshold
            inside, outside = (middle, outside) if below else (inside, middle)
        return centre + sign * (inside + outside) / 2


def threshold(model: Model, data: Observations, theta: Array, risk: float, level: float) -> float:
    """The risk at which an F test rejects one unknown's value, for noise of constant variance."""
    freedom = (
        np.count_nonzero(~np.isnan(data.y[data.weights > 0])) - model.space.tangent(theta).shape[1]
    )
    if freedom < 1:
        raise NotApplicableError("there are too few observations for a profile interval")
    return risk * (1 + fdtri(1, freedom, level) / freedom) + 1e-14 * np.nanmean(data.y**2)


def profile_intervals(model: Model, data: Observations, theta: Array, limit: float) -> Array:
    profiles = (Profile(model, data, theta, k) for k in range(len(theta)))
    return np.array([[profile.reach(limit, sign) for sign in (-1, 1)] for profile in profiles])
