"""The feasible choice that each row of data stands for.

Often that is the row itself. But cells may be empty, decisions hidden or noisy, and a recorded
choice infeasible. Such a row takes the solution that fits it best, of those that appear when the
costs are pulled towards its data.
"""

from __future__ import annotations

from functools import cached_property

import numpy as np

from pyomo_iop.algebra import Array
from pyomo_iop.data import Observations
from pyomo_iop.forward.compiled import SOLVED, Solution, columns
from pyomo_iop.forward.integer.choose import oracle_for
from pyomo_iop.forward.integer.oracle import Oracle
from pyomo_iop.forward.integer.route import integer_route
from pyomo_iop.forward.route import parameter_columns
from pyomo_iop.problem.model import Model

_DECISIVE = 10.0  # times all that is at stake in a row: a pull that no cost can resist
_PULL = 0.7  # of a typical stake: what a cell that is off by its whole range adds to its pull
_FIRST_PULLS, _PIECE_FLOATS = 8, 2_000_000
_AS_GOOD = 1 + 1e-9


class Chosen:
    """Finds the choices at ``theta``, and finds them again as it is told of other costs.

    Attributes
    ----------
    x : array
        A column for each row; NaN where the row has no solution, or no cell.
    open : array
        Flags for the rows that do not state their choice.
    noisy : array
        Flags for the rows of a continuous model that are infeasible, and are taken as they are.
    """

    def __init__(self, model: Model, data: Observations, theta: Array) -> None:
        self._model, self._data, self._route = model, data, integer_route(model)
        problem, self._y = self._route.problem, np.ascontiguousarray(data.y.T)
        self.x = np.full((problem.size, data.n), np.nan)
        places = {name: k for k, name in enumerate(model.decisions)}
        #: Each cell's place among the variables, or -1 if it is not a decision.
        self.places = np.array([places.get(name, -1) for name in model.observed_names])
        self.x[self.places[self.places >= 0]] = self._y[self.places >= 0]
        self._complete = ~np.isnan(self.x).any(axis=0)
        self._feasible = np.zeros(data.n, dtype=bool)
        for rows in self.pieces(np.flatnonzero(self._complete)):
            at = parameter_columns(data.u[rows], theta)
            self._feasible[rows] = problem.feasible(columns(self.x, rows), at)
        # Noise in continuous decisions averages out of a linear cost, so there it is left in.
        stated = self._feasible if model.whole.any() else self._complete
        self.noisy = stated & ~self._feasible
        self.open = ~stated & ~np.isnan(self._y).all(axis=0) & (data.weights > 0)
        self.x[:, ~stated] = np.nan
        self._misfit, self._pulls = np.full(data.n, np.inf), np.zeros(self._y.shape)
        ranges = np.fmax.reduce(self._y, axis=1) - np.fmin.reduce(self._y, axis=1)
        sizes = np.where(ranges > 0, ranges, np.fmax.reduce(np.abs(self._y), axis=1))
        self._ranges = np.where(self._route.binary | ~(sizes > 0), 1.0, sizes)[:, None]
        self.settle(theta)

    def pieces(self, rows: Array) -> list[Array]:
        """Cut some rows into parts that are small enough to work on."""
        step = _PIECE_FLOATS // (len(self.x) + self._model.space.size) + 1
        return [rows[first : first + step] for first in range(0, len(rows), step)]

    @property
    def usable(self) -> Array:
        """The rows that count, and that have a choice."""
        return np.flatnonzero(~np.isnan(self.x).any(axis=0) & (self._data.weights > 0))

    @cached_property
    def _oracle(self) -> Oracle:
        """A pull changes the signs of costs, which the user's solver is spared."""
        route = self._route
        return oracle_for(route.problem, self._model.space) if self._model.solver else route.oracle

    def offer(self, rows: Array, found: Solution, parameters: Array) -> Array:
        """Keep the solutions that fit their open rows as well as any did; return the errors."""
        cells = self._route.cells_at(found.x, parameters)
        errors = np.nan_to_num((columns(self._y, rows) - cells) / self._ranges)
        misfit = (errors**2).sum(axis=0)
        kept = (
            self.open[rows] & (found.status == SOLVED) & (misfit <= self._misfit[rows] * _AS_GOOD)
        )
        self.x[:, rows[kept]], self._misfit[rows[kept]] = found.x[:, kept], misfit[kept]
        return errors

    def pull(self, rows: Array, parameters: Array, tilt: Array) -> None:
        """Solve the open ones of some rows once more, with tilted costs pulled towards the data.

        A binary cell is forced. The pull on another grows with its error, as a multiplier would.
        """
        index = np.flatnonzero(self.open[rows])
        if not index.size:
            return
        rows, parameters, tilt = rows[index], columns(parameters, index), columns(tilt, index)
        route, units = self._route, self._route.problem.units(parameters)
        x = np.where(np.isnan(self.x[:, rows]), units, self.x[:, rows])
        stakes = np.abs(route.problem.costs(parameters, x) + tilt) * units
        stakes[:, ~stakes.any(axis=0)] = 1.0
        with np.errstate(all="ignore"):
            typical = np.exp(np.nanmean(np.log(np.where(stakes > 0, stakes, np.nan)), axis=0))
        forced = _DECISIVE * stakes.sum(axis=0) * np.nan_to_num(2 * columns(self._y, rows) - 1)
        pulls = np.where(route.binary[:, None], forced, self._pulls[:, rows] / self._ranges)
        gradients = route.cell_gradients.entries(x, parameters).transposed()
        found = self._oracle.solve(parameters, tilt - gradients.times(pulls[:, None])[:, 0])
        self._pulls[:, rows] += _PULL * typical * self.offer(rows, found, parameters)

    def settle(self, theta: Array) -> None:
        """Find the open rows' choices at the costs of one theta."""
        for rows in self.pieces(np.flatnonzero(self.open)):
            parameters = parameter_columns(self._data.u[rows], theta)
            for _ in range(1 if self._route.binary.all() else _FIRST_PULLS):
                self.pull(rows, parameters, np.zeros((len(self.x), len(rows))))

    @property
    def infeasible(self) -> Array:
        """Flags for the rows whose integer decisions, as recorded, no feasible choice has."""
        if self._route.problem.pure and self._complete.all():
            return self.open
        binary = self._route.binary
        differs = np.abs(self.x[self.places[binary]] - self._y[binary]) > 0
        return self.open & (differs.any(axis=0) | (self._complete & self._route.problem.pure))
