"""An objective on data, as a function of theta; by default the paper's risk Q_n."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from pyomo_iop import _memory
from pyomo_iop.algebra import Array
from pyomo_iop.algebra.storage import dense, dense_columns, transposed
from pyomo_iop.data import Observations
from pyomo_iop.data.packed import decision_pieces, held_u, held_y
from pyomo_iop.data.spread import column_spreads
from pyomo_iop.forward.route import Ties, parameter_columns
from pyomo_iop.forward.routes import route_of
from pyomo_iop.forward.solution import SOLVED, Solution, columns
from pyomo_iop.objectives.batch import BatchLoss, Evaluation, Terms
from pyomo_iop.objectives.closed_form import ClosedForm
from pyomo_iop.objectives.objective import RISK, Objective
from pyomo_iop.problem.model import Model

_ROUNDING = 8 * np.finfo(float).eps  # of a residual, relative to the observation
_KINK_WIDTH = 1e-3  # in spreads: the residual below which a kinked loss's weight stops growing
_KINK_RESOLUTION = 1e-5  # reweighting crawls below this, and linear programs take over
_REWEIGHTINGS = 12
_EXACT = 1e-7  # of each column's spread: errors this small are those of the forward solves


class Linearised(NamedTuple):
    """Some rows' residuals ``(observed, rows)`` and slopes ``(observed, unknowns, rows)``.

    Both are divided by the scales, and are zero in empty cells.
    """

    rows: Array
    residual: Array
    slopes: Array


class Risk(BatchLoss):
    """The value of an objective. With ``epsilon``, points that are that near to optimal count."""

    def __init__(
        self,
        model: Model,
        data: Observations,
        objective: Objective = RISK,
        *,
        epsilon: float = 0.0,
        tasks: Sequence[Array] | None = None,
    ) -> None:
        self.route = route_of(model)
        super().__init__(self.route, held_u(data).T, data.weights, tasks)
        self.model, self.data, self.objective, self.epsilon = model, data, objective, epsilon
        self._y = transposed(held_y(data))
        self._divisors = objective.divisors(self._y.shape[0])[:, None]
        self._has_formula = ClosedForm.accepts(model) and not epsilon and tasks is None
        kinks = objective.penalty(np.zeros((1, model.space.size)), 1.0).kinks
        self.kinks = kinks if kinks.any() else None
        self.resolution = _KINK_RESOLUTION if objective.loss.kinked else 0.0

    @cached_property
    def spreads(self) -> Array:
        """A typical deviation of each scaled column, as a column."""
        return column_spreads(self.data)[:, None] / self._divisors

    @cached_property
    def threshold(self) -> Array:
        """The loss's threshold for each scaled column, as a column."""
        if self.objective.threshold is not None:
            return self.objective.threshold[:, None]
        return _KINK_WIDTH * self.spreads if self.objective.loss.kinked else self._divisors

    @cached_property
    def _least_sizes(self) -> Array:
        parts = map(np.transpose, decision_pieces(self.data)) if sp.issparse(self._y) else [self._y]
        return np.fmin.reduce([np.fmin.reduce(np.abs(y), axis=1) for y in parts])

    def of_errors(self, share: float) -> float:
        """The mean loss with each cell off by that share of its column's spread, and rounding."""
        sizes = self._least_sizes[:, None] / self._divisors
        errors = share * self.spreads + _ROUNDING * (np.nan_to_num(sizes) + self.spreads)
        return float(self.objective.loss.value(errors, self.threshold).sum())

    @cached_property
    def rounding(self) -> float:  # type: ignore[override]
        return self.of_errors(0.0)

    @cached_property
    def exact(self) -> float:
        """The mean loss below which a fit is exact."""
        return self.of_errors(_EXACT)

    def sloped(self, hessian: Array, widths: Array) -> Array:
        """Flag the unknowns with which the fitted values move between their jumps."""
        penalties = self.objective.penalty(np.zeros((1, len(widths))), self.totals[0]).curvature[0]
        return (np.diag(hessian) - penalties * (1 + _EXACT)) * widths**2 > self.exact

    def __call__(
        self,
        thetas: Array,
        tasks: Array | None = None,
        slopes: bool = False,
        warm: Sequence[Solution | None] | None = None,
    ) -> Evaluation:
        if self._has_formula:
            found = self._by_formula(thetas, slopes)
        else:
            found = super().__call__(thetas, tasks, slopes, warm)
        return self.add_penalties(found, thetas, tasks)

    def add_penalties(self, found: Evaluation, thetas: Array, tasks: Array | None) -> Evaluation:
        if self.objective.penalties:
            penalty = self.objective.penalty(thetas, self.totals[0 if tasks is None else tasks])
            found.value += penalty.value
            if found.gradient.size:
                found.gradient += penalty.gradient
                np.einsum("cii->ci", found.hessian)[:] += penalty.curvature
        return found

    @cached_property
    def _formula(self) -> tuple[ClosedForm, Array, Array]:
        (rows,) = self.tasks
        _memory.require((len(rows), self._data.shape[0] + self._y.shape[0]), "the rows", copies=3)
        y, scaled = dense_columns(self._y, rows), self.objective.scale is not None
        with_factors = scaled or bool(np.isnan(y).any())
        parts = [dense_columns(self._data, rows), np.nan_to_num(y)]
        parts += [~np.isnan(y) / self._divisors] if with_factors else []
        key = ClosedForm, with_factors
        formula = self.model.derived(key, lambda: ClosedForm(self.model, with_factors))
        return formula, np.vstack(parts), self._weights[rows] / self.totals[0]

    def _by_formula(self, thetas: Array, slopes: bool) -> Evaluation:
        formula, data, shares = self._formula
        robust = None if self.objective.squared else (self.objective.loss, self.threshold)
        with np.errstate(all="ignore"):
            value, gradient, hessian = formula(data, shares, thetas, slopes, robust)
        found = Evaluation(
            value, np.zeros(len(value), np.int8), gradient, hessian, [None] * len(value)
        )
        doubtful = ~np.isfinite(value + gradient.sum(axis=1) + hessian.sum(axis=(1, 2)))
        self.tally[SOLVED] += np.count_nonzero(~doubtful)
        if doubtful.any():
            solved = super().__call__(thetas[doubtful], None, slopes)
            for name in ("value", "status", "gradient", "hessian"):
                getattr(found, name)[doubtful] = getattr(solved, name)
        return found

    def residual(self, observed: Array, rows: Array) -> Array:
        """Return the scaled residuals of some rows, given their fitted values."""
        y = dense_columns(self._y, rows)
        residual = observed - y
        residual[np.isnan(y)] = 0.0
        return residual if self.objective.scale is None else residual / self._divisors

    def scaled(self, slopes: Array, rows: Array) -> Array:
        """Turn the slopes of fitted values into those of the residuals, in place."""
        seen = ~np.isnan(dense_columns(self._y, rows))
        if self.objective.scale is not None or not seen.all():
            slopes *= (seen / self._divisors)[:, None]
        return slopes

    def fitted(
        self, forward: Solution, parameters: Array, rows: Array, ties: Ties | None = None
    ) -> Solution:
        """Return the optimal points that the objective compares with those rows."""
        if not self.objective.predictions:
            return self._nearest(forward, parameters, rows, ties.tied if ties else None)
        if not self.objective.lasting_ties:
            return ties.predicted if ties else self.route.break_ties(forward, parameters)
        predicted, _, may_last = ties or self.route.ties(forward, parameters)
        if not (index := np.flatnonzero(may_last)).size:
            return predicted
        at = columns(parameters, index)
        nearest = self._nearest(forward.take(index), at, rows[index], may_last[index])
        lasts = self.route.stay_tied(nearest, predicted.take(index), at)
        free = np.flatnonzero(lasts & (nearest.status == SOLVED))
        return predicted.replaced(index[free], nearest.take(free))

    def _nearest(
        self, forward: Solution, parameters: Array, rows: Array, tied: Array | None
    ) -> Solution:
        """Return the optimal points that fit those rows best."""
        route, objective = self.route, self.objective
        y, loss = dense_columns(self._y, rows), objective.loss
        power = 1 if loss.kinked else 2

        def project(weights: Array | None) -> Solution:
            return route.project(
                y,
                forward,
                parameters,
                epsilon=self.epsilon,
                weights=weights,
                power=power,
                tied=tied,
            )

        weights = np.broadcast_to(self._divisors**-power, y.shape)
        nearest = project(None if objective.scale is None else weights)
        if nearest is forward or objective.squared or loss.kinked or len(y) == 1:
            return nearest
        for _ in range(_REWEIGHTINGS):  # each lowers a robust loss over the optimal set
            residual = np.nan_to_num(self.residual(route.observe(nearest, parameters), rows))
            nearest = project(weights * loss.weight(residual, self.threshold))
        return nearest

    def row_losses(self, observed: Array, rows: Array) -> Array:
        """Return the losses of some rows, given their fitted values; weights play no part."""
        with np.errstate(all="ignore"):
            return self.objective.loss.value(self.residual(observed, rows), self.threshold).sum(0)

    def loss_terms(
        self, residual: Array, slopes: Array | None, status: Array, solution: Solution
    ) -> Terms:
        """Return each case's loss and, given the residuals' slopes, its Gauss-Newton model."""
        loss = self.objective.loss
        value = loss.value(residual, self.threshold).sum(axis=0)
        if slopes is None:
            return Terms(value, status, solution)
        gradient = np.einsum("kc,kjc->jc", loss.slope(residual, self.threshold), slopes)
        slopes *= np.sqrt(loss.weight(residual, self.threshold))[:, None]
        return Terms(value, status, solution, gradient, slopes)

    def terms(
        self, parameters: Array, rows: Array, groups: Array, warm: Solution | None, slopes: bool
    ) -> Terms:
        forward = self.route.solve(parameters, warm, groups)
        fitted = self.fitted(forward, parameters, rows)
        residual = self.residual(self.route.observe(fitted, parameters), rows)
        motion = self.scaled(self.route.sensitivity(fitted, parameters), rows) if slopes else None
        return self.loss_terms(residual, motion, fitted.status, forward)

    def _pieces_at(
        self, theta: Array, task: int, step: int
    ) -> Iterator[tuple[Array, Array, Solution]]:
        for first in range(0, self.sizes[task], step):
            rows = self.tasks[task][first : first + step]
            parameters = parameter_columns(dense(held_u(self.data)[rows]), theta)
            yield rows, parameters, self.fitted(self.route.solve(parameters), parameters, rows)

    def residuals(self, theta: Array, task: int = 0) -> Array:
        """Return the scaled residuals of a task's rows; NaN where there is no solution."""
        pieces = self._pieces_at(theta, task, self.route.chunk)
        return np.hstack(
            [self.residual(self.route.observe(found, at), rows) for rows, at, found in pieces]
        )

    def linearise(self, theta: Array, task: int = 0) -> Iterator[Linearised]:
        """Yield the residuals and slopes of a task's rows, some rows at a time."""
        for rows, at, found in self._pieces_at(theta, task, self.route.slope_chunk):
            residual = self.residual(self.route.observe(found, at), rows)
            yield Linearised(rows, residual, self.scaled(self.route.sensitivity(found, at), rows))
