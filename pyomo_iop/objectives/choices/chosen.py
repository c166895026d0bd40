"""The feasible choice that each row of data stands for.

Often that is the row itself. But cells may be empty, decisions hidden or noisy, and a recorded
choice infeasible. Such a row takes the cheapest of the feasible points that are nearest to it.
"""

from __future__ import annotations

from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp

from pyomo_iop import _memory
from pyomo_iop.algebra import Array
from pyomo_iop.algebra.storage import Ledger, dense, mapped, pieces
from pyomo_iop.data import Observations
from pyomo_iop.data.packed import Packed, decision_pieces, held_u, held_y
from pyomo_iop.forward.integer.program import SOLVER_TOLERANCE
from pyomo_iop.forward.integer.route import integer_route
from pyomo_iop.forward.route import parameter_columns
from pyomo_iop.forward.solution import columns
from pyomo_iop.objectives.choices.costs import costs_of
from pyomo_iop.problem.model import Model

_DECISIVE = 10.0  # times all that is at stake in a row: a price on one cell that no cost resists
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
    y = held_y(data)
    values, whole = (
        (y.data, whole_cells(model)[y.indices]) if sp.issparse(y) else (y, whole_cells(model))
    )
    off = np.abs(values - np.round(values)) * whole
    snapped = (off > 0) & (off <= SOLVER_TOLERANCE)
    if not snapped.any():
        return data
    y = mapped(lambda _: np.where(snapped, np.round(values), values), y)
    return data._from_state({**vars(data), "y": y})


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
    x[places[places >= 0]] = dense(held_y(data)[rows]).T[places >= 0]
    if model.whole[costly].all() or model.solver:
        exact = ~(np.abs(x - np.round(x))[model.whole] > 0).any(axis=0)
    else:
        at = parameter_columns(dense(held_u(data)[rows]), model.space.centre)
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
    points : Ledger
        A column for each row; NaN where the row has no solution, or no cell. With integers, the
        continuous decisions of an open row are the best that go with them.
    open : array
        Flags for the rows that do not state their choice.
    hides_costs : array
        Flags for those that leave out a decision with a cost, so that theta decides their choice.
    noisy : array
        Flags for the rows of a continuous model that are infeasible, and are taken as they are.
    """

    def __init__(self, model: Model, data: Observations, theta: Array) -> None:
        self._model, self._data, self._route = model, data, integer_route(model)
        self.places, self._rows = _places(model), np.arange(data.n)
        self.points = self.ledger()
        flags = np.zeros((5, data.n), dtype=bool)
        self._complete, self._found, self.open, self.hides_costs, self.noisy = flags
        for rows in self.pieces(self._rows):
            self._take_as_stated(rows, theta)
        for rows in self.pieces(np.flatnonzero(self.open)):
            x, nearest = self._pulled(rows, parameter_columns(self.inputs(rows), theta))
            self.points[rows], self._found[rows] = x, ~np.isnan(x).any(axis=0)
            self._nearest[rows] = nearest

    def _take_as_stated(self, rows: Array, theta: Array) -> None:
        model, y, seen = self._model, self._cells(rows), self.places >= 0
        x = np.full((self._route.problem.size, len(rows)), np.nan)
        x[self.places[seen]] = y[seen]
        complete = self._complete[rows] = ~np.isnan(x).any(axis=0)
        self.hides_costs[rows] = np.isnan(x[costs_of(model).priced]).any(axis=0)
        feasible = np.array(complete)
        if (some := np.flatnonzero(complete)).size:
            at = parameter_columns(self.inputs(rows[some]), theta)
            # An oracle's check is quicker, but allows a continuous decision no error.
            judge = self._route.oracle if model.whole.all() else self._route.problem
            feasible[some] = judge.feasible(columns(x, some), at)
        # Noise in continuous decisions averages out of a linear cost, so there it is left in.
        stated = self._found[rows] = feasible if model.whole.any() else complete
        self.noisy[rows] = stated & ~feasible
        self.open[rows] = ~stated & ~np.isnan(y).all(axis=0) & (self._data.weights[rows] > 0)
        self.points[rows[stated]] = columns(x, np.flatnonzero(stated))

    def ledger(self, blank: Any = np.nan) -> Ledger:
        """Return a place for a value of each variable in each row; it is sparse if the rows are."""
        data = self._data
        return Ledger(self._route.problem.size, data.n, isinstance(data, Packed), blank)

    def inputs(self, rows: Array) -> Array:
        return dense(held_u(self._data)[rows])

    def _cells(self, rows: Array) -> Array:
        return np.ascontiguousarray(dense(held_y(self._data)[rows]).T)

    def pieces(self, rows: Array) -> list[Array]:
        """Cut some rows into parts that are small enough to work on."""
        return pieces(rows, self._model.width)

    @property
    def usable(self) -> Array:
        """The rows that count, and that have a choice."""
        return np.flatnonzero(self._found & (self._data.weights > 0))

    @property
    def x(self) -> Array:
        """The ``points`` of all rows, as one array."""
        _memory.require((self._data.n, self._route.problem.size), "the choices", copies=4)
        return self.points[self._rows]

    @cached_property
    def _nearest(self) -> Ledger:
        return self.ledger()

    @cached_property
    def nearest(self) -> Array:
        """Like ``x``, with the continuous decisions as near to the data as they can be."""
        return np.where(self.open, self._nearest[self._rows], self.x)

    @cached_property
    def _ranges(self) -> Array:
        """The range of each cell's readings, or else their size, as a column."""
        ends = [(np.fmin.reduce(y), np.fmax.reduce(y)) for y in decision_pieces(self._data)]
        low, high = np.fmin.reduce(ends)[0], np.fmax.reduce(ends)[1]
        sizes = np.where(high > low, high - low, np.abs(high))
        return np.where(self._route.binary | ~(sizes > 0), 1.0, sizes)[:, None]

    def drawn(
        self, rows: Array, parameters: Array, price: Array | float, tilt: Array | None = None
    ) -> Array:
        """Solve some rows with a price on missing their data.

        To miss one cell by its range costs ``price`` times all that is at stake in the row.
        """
        tilt = np.zeros((self._route.problem.size, len(rows))) if tilt is None else tilt
        prices = price * costs_of(self._model).at_stake(parameters, tilt) / self._ranges
        return self._route.pulled(self._cells(rows), prices, parameters, tilt)

    def _pulled(
        self, rows: Array, parameters: Array, tilt: Array | None = None
    ) -> tuple[Array, Array]:
        """Solve some rows with a decisive price; return ``x`` and ``nearest``."""
        route, nearest = self._route, self.drawn(rows, parameters, _DECISIVE, tilt)
        if route.remainder is None or route.binary.all():
            return nearest, nearest
        completed = route.completed(nearest, parameters)
        return np.where(np.isnan(nearest), np.nan, completed), nearest

    def renew(self, rows: Array, parameters: Array, tilt: Array) -> None:
        """Find the choices of those rows that hide costs again, with tilted costs."""
        if (index := np.flatnonzero(self.hides_costs[rows])).size:
            x, _ = self._pulled(rows[index], columns(parameters, index), columns(tilt, index))
            found = ~np.isnan(x).any(axis=0)
            self.points[rows[index[found]]] = x[:, found]

    @property
    def infeasible(self) -> Array:
        """Flags for the rows whose integer decisions, as recorded, no feasible choice has."""
        if self._route.problem.pure and self._complete.all():
            return self.open
        binary, flags = self._route.binary, self.open & self._complete & self._route.problem.pure
        for rows in self.pieces(np.flatnonzero(self.open)):
            gaps = self.points[rows][self.places[binary]] - self._cells(rows)[binary]
            flags[rows] |= (np.abs(gaps) > 0).any(axis=0)
        return flags
