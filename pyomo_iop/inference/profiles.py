"""The least objective with one unknown held fixed, and the interval that follows from it."""

from __future__ import annotations

import numpy as np
from scipy.special import fdtri

from pyomo_iop._clock import Clock
from pyomo_iop.algebra import Array
from pyomo_iop.errors import ModelError, NotApplicableError
from pyomo_iop.inference.directions import Directions
from pyomo_iop.objectives.risk import Risk
from pyomo_iop.problem.space import ParameterSpace
from pyomo_iop.search.cells import lowest_cell
from pyomo_iop.search.smooth.descent import Minima
from pyomo_iop.search.smooth.local import minimise_locally
from pyomo_iop.search.smooth.multistart import leave_plateaus

_FIRST_STEP, _ENDLESS = 1e-3, 1e7  # in the unknown's unit


class Profile:
    """Minimises over the other unknowns, locally: from the estimate and from the nearest value."""

    def __init__(self, risk: Risk, theta: Array, k: int, unit: float) -> None:
        """``unit`` is a change in that unknown that would matter."""
        self._model, self._risk, self._k, self._unit = risk.model, risk, k, unit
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
        found = minimise_locally(self._risk, space, starts, tolerance=1e-9)
        if self._model.jumps and space.dimension:
            found = self._across_cells(space, found)
        else:
            found = leave_plateaus(self._risk, space, found, Clock())
        self._known.append(found.theta[0])
        return float(found.value[0]), found.theta[0]

    def _across_cells(self, space: ParameterSpace, found: Minima) -> Minima:
        risk = self._risk
        if np.isinf(found.value[0]):
            return found
        predicting = Risk(risk.model, risk.data, risk.objective.of_predictions())
        cell = lowest_cell(predicting, space, found.theta, Clock(), np.random.default_rng(0))
        return minimise_locally(risk, space, np.vstack([found.theta, cell.theta]), tolerance=1e-9)

    def along(self, values: Array) -> Array:
        """Return the risk and then theta at each value, working outwards from the estimate."""
        rows = np.empty((len(values), 1 + len(self._known[0])))
        for j in np.argsort(np.abs(values - self._known[0][self._k]), kind="stable"):
            rows[j, 0], rows[j, 1:] = self(values[j])
        return rows

    def reach(self, threshold: float, sign: float, halvings: int = 10, known: float = 0.0) -> float:
        """Return how far the unknown can go, that way, before the profile passes the threshold.

        It is ``known`` that it can move by that much.
        """
        space, centre = self._model.space, self._known[0][self._k]
        limit = abs((space.upper if sign > 0 else space.lower)[self._k] - centre)
        if known >= limit:
            return centre + sign * limit
        inside, outside = known, min(known + _FIRST_STEP * self._unit, limit)
        while self(centre + sign * outside)[0] <= threshold:
            if outside >= limit or outside > _ENDLESS * self._unit:
                return centre + sign * limit
            inside, outside = outside, min(4 * outside, limit)
        if known and inside == known:
            return centre + sign * known
        for _ in range(halvings):
            middle = (inside + outside) / 2
            below = self(centre + sign * middle)[0] <= threshold
            inside, outside = (middle, outside) if below else (inside, middle)
        return centre + sign * (inside + outside) / 2


def profile_intervals(risk: Risk, theta: Array, level: float) -> Array:
    """Return the values of each unknown that an F test accepts, for noise of constant variance."""
    data, objective = risk.data, risk.objective
    if not objective.squared or objective.penalties:
        raise NotApplicableError(
            f"a profile interval rests on an F test, which does not hold for {objective}. Use "
            "kind='bootstrap'."
        )
    freedom = np.count_nonzero(~np.isnan(data.y[data.weights > 0])) - risk.model.space.dimension
    if freedom < 1:
        raise NotApplicableError("there are too few observations for a profile interval")
    least = risk(theta[None]).value[0]
    limit = least * (1 + fdtri(1, freedom, level) / freedom) + risk.exact
    units = Directions.of_slopes(risk, theta).unit
    profiles = (Profile(risk, theta, k, unit) for k, unit in enumerate(units))
    return np.array([[profile.reach(limit, sign) for sign in (-1, 1)] for profile in profiles])
