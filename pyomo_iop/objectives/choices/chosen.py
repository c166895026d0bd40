"""The feasible choice that each row of data stands for.

Often that is the row itself. But cells may be empty, decisions hidden or noisy, and a recorded
choice infeasible. Such a row takes the cheapest of the feasible points that are nearest to it.
"""

from __future__ import annotations

import numpy as np

from pyomo_iop.algebra import Array
from pyomo_iop.data import Observations
from pyomo_iop.forward.integer.program import SOLVER_TOLERANCE
from pyomo_iop.forward.integer.route import integer_route
from pyomo_iop.forward.route import parameter_columns
from pyomo_iop.forward.solution import columns
from pyomo_iop.objectives.choices.costs import costs_of
from pyomo_iop.problem.model import Model

_DECISIVE = 10.0  # times all that is at stake in a row: a price on one cell that no cost resists
_PIECE_FLOATS = 2_000_000
_CHECKED_ROWS, _MOST = 50, 0.8
_TIGHT = 1e-9  # of a constraint's terms


def _places(model: Model) -> Array:
    """Return each cell's place among the variables, or -1 if it is not a decision."""
    places = {name: k for k, name in enumerate(model.decisions)}
    return np.array([places.get(name, -1) for name in model.observed_names])


def whole_cells(model: Model) -> Array:
    """Flag the cells that are integer decisions."""
    return np.append(model.whole, False)[_places(model)]


def without_round_off(model: Model, data: Observations) -> Observations:
    """Return the data with the integer decisions that are all but whole made so."""
    if not model.whole.any():
        return data
    off = np.abs(data.y - np.round(data.y)) * whole_cells(model)
    snapped = (off > 0) & (off <= SOLVER_TOLERANCE)
    if not snapped.any():
        return data
    return data._from_state({**vars(data), "y": np.where(snapped, np.round(data.y), data.y)})


def states_choices(model: Model, data: Observations) -> bool:
    """Whether most rows hold what a chooser did, with no error, in all that has an unknown cost.

    Such decisions are whole numbers, or else a vertex.
    """
    places, problem = _places(model), integer_route(model).problem
    costly = np.flatnonzero(costs_of(model).costly)
    if not np.isin(costly, places).all():
        return False
    rows = np.flatnonzero(data.weights > 0)
    rows = rows[:: 1 + len(rows) // _CHECKED_ROWS]
    x = np.full((problem.size, len(rows)), np.nan)
    x[places[places >= 0]] = data.y[rows].T[places >= 0]
    if model.whole[costly].all() or model.solver:
        exact = ~(np.abs(x - np.round(x))[model.whole] > 0).any(axis=0)
    else:
        at = parameter_columns(data.u[rows], model.space.centre)
        every = np.ones(len(problem.equal), dtype=bool)
        error = _TIGHT * (np.abs(x) + problem.units(at))
        excess, allowed = problem.excess_kernel(every)(x, error, at)
        corner = (np.abs(excess) <= allowed).sum(axis=0) >= problem.size
        exact = corner & (excess <= allowed).all(axis=0)
    return bool(exact.mean() >= _MOST)


class Chosen:
    """Finds the choices at ``theta``, and finds them again as it is told of other costs.

    Attributes
    ----------
    x : array
        A column for each row; NaN where the row has no solution, or no cell. With integers, the
        continuous decisions of an open row are the best that go with them.
    nearest : array
        The same, with the continuous decisions as near to the data as they can be.
    open : array
        Flags for the rows that do not state their choice.
    hides_costs : array
        Flags for those that leave out a decision with a cost, so that theta decides their choice.
    noisy : array
        Flags for the rows of a continuous model that are infeasible, and are taken as they are.
    """

    def __init__(self, model: Model, data: Observations, theta: Array) -> None:
        self._model, self._data, self._route = model, data, integer_route(model)
        problem, self._y = self._route.problem, np.ascontiguousarray(data.y.T)
        self.x = np.full((problem.size, data.n), np.nan)
        self.places = _places(model)
        self.x[self.places[self.places >= 0]] = self._y[self.places >= 0]
        self._complete = ~np.isnan(self.x).any(axis=0)
        self.hides_costs = np.isnan(self.x[costs_of(model).priced]).any(axis=0)
        feasible = np.zeros(data.n, dtype=bool)
        for rows in self.pieces(np.flatnonzero(self._complete)):
            at = parameter_columns(data.u[rows], theta)
            feasible[rows] = problem.feasible(columns(self.x, rows), at)
        # Noise in continuous decisions averages out of a linear cost, so there it is left in.
        stated = feasible if model.whole.any() else self._complete
        self.noisy = stated & ~feasible
        self.open = ~stated & ~np.isnan(self._y).all(axis=0) & (data.weights > 0)
        self.x[:, ~stated] = np.nan
        self.nearest = self.x.copy() if self.open.any() else self.x
        ranges = np.fmax.reduce(self._y, axis=1) - np.fmin.reduce(self._y, axis=1)
        sizes = np.where(ranges > 0, ranges, np.fmax.reduce(np.abs(self._y), axis=1))
        self._ranges = np.where(self._route.binary | ~(sizes > 0), 1.0, sizes)[:, None]
        for rows in self.pieces(np.flatnonzero(self.open)):
            no_tilt = np.zeros((problem.size, len(rows)))
            at = parameter_columns(data.u[rows], theta)
            self.x[:, rows], self.nearest[:, rows] = self._pulled(rows, at, no_tilt)

    def pieces(self, rows: Array) -> list[Array]:
        """Cut some rows into parts that are small enough to work on."""
        step = _PIECE_FLOATS // (len(self.x) + self._model.space.size) + 1
        return [rows[first : first + step] for first in range(0, len(rows), step)]

    @property
    def usable(self) -> Array:
        """The rows that count, and that have a choice."""
        return np.flatnonzero(~np.isnan(self.x).any(axis=0) & (self._data.weights > 0))

    def _pulled(self, rows: Array, parameters: Array, tilt: Array) -> tuple[Array, Array]:
        """Solve some rows with a high price on missing their data; return ``x`` and ``nearest``."""
        route, stakes = self._route, costs_of(self._model).at_stake(parameters, tilt)
        prices = _DECISIVE * stakes / self._ranges
        nearest = route.pulled(columns(self._y, rows), prices, parameters, tilt)
        if route.remainder is None or route.binary.all():
            return nearest, nearest
        completed = route.completed(nearest, parameters)
        return np.where(np.isnan(nearest), np.nan, completed), nearest

    def renew(self, rows: Array, parameters: Array, tilt: Array) -> None:
        """Find the choices of those rows that hide costs again, with tilted costs."""
        if (index := np.flatnonzero(self.hides_costs[rows])).size:
            x, _ = self._pulled(rows[index], columns(parameters, index), columns(tilt, index))
            found = ~np.isnan(x).any(axis=0)
            self.x[:, rows[index[found]]] = x[:, found]

    @property
    def infeasible(self) -> Array:
        """Flags for the rows whose integer decisions, as recorded, no feasible choice has."""
        if self._route.problem.pure and self._complete.all():
            return self.open
        binary = self._route.binary
        differs = np.abs(self.x[self.places[binary]] - self._y[binary]) > 0
        return self.open & (differs.any(axis=0) | (self._complete & self._route.problem.pure))
