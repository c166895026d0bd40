"""The augmented suboptimality loss (Zattoni Scroccaro, Atasoy and Mohajerin Esfahani)::

    max_x [ cost(y) - cost(x) + margin * distance(x, y) ],   or 0 if that is negative

It asks the observed choice y to beat every other by a margin that grows with their distance. Each
x gives a plane below it, which is affine in theta.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from pyomo_iop.algebra import Array
from pyomo_iop.algebra.kernel import Kernel
from pyomo_iop.data import Observations
from pyomo_iop.forward.route import parameter_columns
from pyomo_iop.forward.solution import columns
from pyomo_iop.objectives.choices.chosen import Chosen
from pyomo_iop.objectives.choices.costs import costs_of
from pyomo_iop.problem.model import Model

_ON_BOUND = 1e-9  # of a variable's unit
_CARELESS = 2.0  # the deviation of the logarithm of the costs that a careless chooser sees


class Planes(NamedTuple):
    """For each row, an affine function of theta: its values at one theta, and its slopes."""

    values: Array
    slopes: Array


class Augmented:
    """The distance counts, in their units, the moves of the observed decisions that are on a bound.

    For binary decisions it is the number that differ.
    """

    def __init__(self, model: Model, data: Observations, chosen: Chosen, margin: float) -> None:
        self._data, self._chosen, self._costs = data, chosen, costs_of(model)
        self.rows, program = chosen.usable, model.program
        self.shares = data.weights[self.rows] / data.weights[self.rows].sum()
        parameters = parameter_columns(data.u, model.space.centre)
        limits = Kernel([program.parameters], [program.limits.lower, program.limits.upper])
        units = self._costs.problem.units(parameters)
        x = chosen.x
        low, high = (np.abs(x - side) <= _ON_BOUND * units for side in limits(parameters))
        observed = np.isin(np.arange(len(units)), chosen.places)[:, None]
        self._rewards = margin * observed * (low.astype(float) - high) / units

    def _against(self, theta: Array, tilts: Array, rewards: Array) -> Planes:
        """Return the planes of the choices that are best with those tilts; NaN for none."""
        chosen, parts = self._chosen, []
        for rows in chosen.pieces(self.rows):
            u, y = self._data.u[rows], chosen.points[rows]
            x = self._costs.route.oracle.solve(parameter_columns(u, theta), columns(tilts, rows)).x
            (dear, slopes), (cheap, others) = (self._costs(point, u, theta) for point in (y, x))
            distances = (columns(rewards, rows) * (x - y)).sum(axis=0)
            parts.append((dear - cheap + distances, (slopes - others).T))
        return Planes(*map(np.concatenate, zip(*parts, strict=True)))

    def __call__(self, theta: Array) -> Planes:
        """Return each row's highest plane at ``theta``; its value is NaN if there is none."""
        return self._against(theta, -self._rewards, self._rewards)

    def advantage(self, theta: Array, rng: np.random.Generator) -> tuple[float, Array]:
        """Return by how much the observed choices beat careless ones on average, and its slopes.

        A careless chooser sees each cost times a random factor, which is positive if it must be.
        """
        costs = self._costs.problem.costs(parameter_columns(self._data.u, theta), self._chosen.x)
        factors, none = np.exp(_CARELESS * rng.normal(size=costs.shape)), np.zeros(costs.shape)
        if not self._costs.keeps_signs:
            factors *= rng.choice([-1, 1], costs.shape)
        values, slopes = map(np.nan_to_num, self._against(theta, costs * (factors - 1), none))
        return -float(self.shares @ values), -self.shares @ slopes
