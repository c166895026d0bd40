"""The solutions that each row has shown so far, which stand in for the solver.

Each is kept with its loss, and with its cost as an affine function of theta. So on the pools a
row is solved by a matrix product.
"""

from __future__ import annotations

import numpy as np

from pyomo_iop.algebra import Array
from pyomo_iop.forward.convex.barrier.centre import price_flags
from pyomo_iop.forward.route import parameter_columns
from pyomo_iop.forward.solution import columns
from pyomo_iop.objectives.choices.costs import costs_of
from pyomo_iop.objectives.risk import Risk

_SAME_COST = 1e-9  # of what the unknowns put at stake in a solution
_ROUNDING = 1e-13  # of a cost


class Pool:
    """Every row of the risk's data must count. The arrays list the solutions row by row.

    A solution costs ``costs + slopes @ (theta - origin)``. Observed prices belong to a theta and
    not to a solution, so the losses leave them out.
    """

    def __init__(self, risk: Risk, origin: Array) -> None:
        model = risk.model
        self.risk, self.origin, self._costs_of = risk, origin, costs_of(model)
        self.rows, self.x = np.zeros(0, dtype=int), np.zeros((len(model.variables), 0))
        self.losses, self.costs, self.slopes = np.zeros(0), np.zeros(0), np.zeros((0, len(origin)))
        #: Where each row's solutions begin, and how many they are.
        self.firsts, self.counts = self.rows.copy(), self.rows.copy()
        self.prices = np.zeros(risk.data.y.shape[1], dtype=bool)
        if model.program.priced:
            self.prices = price_flags(model)
        # Two solutions that cost the same at a theta drawn at random do so at every theta.
        self._probe = model.space.width * np.random.default_rng(0).uniform(0.5, 1, len(origin))

    def parameters(self, rows: Array, thetas: Array) -> Array:
        """Pair each row with its own theta."""
        return np.hstack([self.risk.data.u[rows], thetas]).T.copy()

    def cells(self, x: Array, parameters: Array) -> Array:
        """Return what would be observed at some points, with zero for each price."""
        return self._costs_of.route.cells_at(x, parameters)

    def losses_of(self, rows: Array, x: Array, parameters: Array) -> Array:
        y = self.risk.data.y[rows].T
        cells = np.where(self.prices[:, None], y, self.cells(x, parameters))
        return self.risk.row_losses(cells, rows)

    def add(self, rows: Array, x: Array, drift: Array | float = 0.0) -> None:
        """Add feasible points. Of those that always cost the same, the one that fits best stays.

        ``drift`` is what the slopes of their costs gain because they move with theta.
        """
        u = self.risk.data.u[rows]
        costs, slopes = self._costs_of(x, u, self.origin)
        slopes = slopes + drift
        losses = self.losses_of(rows, x, parameter_columns(u, self.origin))
        new = np.flatnonzero(np.isfinite(losses + costs + slopes.sum(axis=0) + x.sum(axis=0)))
        self.rows, self.x = np.append(self.rows, rows[new]), np.hstack([self.x, columns(x, new)])
        self.slopes = np.vstack([self.slopes, slopes.T[new]])
        self.losses = np.append(self.losses, losses[new])
        self.costs = np.append(self.costs, costs[new])

        probed = self.costs + self.slopes @ self._probe
        order = np.lexsort((probed, self.rows))
        begins = np.diff(self.rows[order], prepend=-1) > 0
        begins[1:] |= np.diff(probed[order]) > self._tolerances()[order[1:]]
        order = order[np.lexsort((self.losses[order], np.cumsum(begins)))]
        self._keep(order[begins])

    def _keep(self, index: Array) -> None:
        self.rows, self.x = self.rows[index], self.x[:, index]
        self.losses, self.costs = self.losses[index], self.costs[index]
        self.slopes = self.slopes[index]
        self.firsts = np.flatnonzero(np.diff(self.rows, prepend=-1))
        self.counts = np.diff(self.firsts, append=len(self))

    def _tolerances(self) -> Array:
        return _SAME_COST * (np.abs(self.slopes) @ self._probe) + _ROUNDING * np.abs(self.costs)

    def __len__(self) -> int:
        return len(self.rows)

    @property
    def complete(self) -> bool:
        """Whether every row has a solution."""
        return len(self.firsts) == self.risk.data.n

    def spread(self, by_row: Array) -> Array:
        """Repeat each row's entry for each of its solutions."""
        return by_row.repeat(self.counts, axis=0)

    def least(self, values: Array) -> Array:
        """Return, for each row, the position of its solution with the least value."""
        return np.lexsort((values, self.rows))[self.firsts]

    def gaps(self, thetas: Array) -> Array:
        """Return how much each solution costs above its row's cheapest, for one theta or some."""
        costs = ((thetas - self.origin) @ self.slopes.T + self.costs).T
        return costs - self.spread(np.minimum.reduceat(costs, self.firsts))

    def row_losses(self, thetas: Array) -> Array:
        """Return the losses, rows by thetas. Where solutions tie, the worst of them counts."""
        optimal = self.gaps(thetas) <= self._tolerances()[:, None]
        return np.maximum.reduceat(optimal * self.losses[:, None], self.firsts)

    def loss(self, thetas: Array) -> Array:
        """Return the mean loss at each theta."""
        weights = self.risk.data.weights[self.rows[self.firsts]]
        return weights @ self.row_losses(thetas) / self.risk.totals[0]

    def reach(self, theta: Array, moves: Array) -> Array:
        """Return how often each of some moves can be made before a row changes its solution."""
        gaps = self.gaps(theta)
        rates = (self.slopes - self.spread(self.slopes[self.least(gaps)])) @ moves.T
        closing = rates < -self._tolerances()[:, None]
        return np.min(
            gaps[:, None] / np.where(closing, -rates, 1.0), 0, where=closing, initial=np.inf
        )
