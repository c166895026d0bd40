"""The risk Q_n: the mean squared distance from the observations to the optimal sets."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import Any

import numpy as np

from pyomo_iop import _checks
from pyomo_iop.algebra import Array
from pyomo_iop.data import Observations
from pyomo_iop.errors import SolverError
from pyomo_iop.forward.arguments import bind_data, theta_vector
from pyomo_iop.forward.compiled import FAILED, SOLVED, Solution, columns
from pyomo_iop.forward.convex import engine_of, projector_of
from pyomo_iop.forward.problem import ForwardProblem, model_of
from pyomo_iop.forward.route import parameter_columns
from pyomo_iop.objectives.batch import Evaluation, Loss, Terms
from pyomo_iop.objectives.closed_form import ClosedForm
from pyomo_iop.problem.model import Model


def squared_terms(
    nearest: Solution, forward: Solution, y: Array, observed: Array, slopes: Array | None
) -> Terms:
    """Return squared distances and, given dx/dtheta, their Gauss-Newton model."""
    everything = np.array_equal(observed, np.arange(len(nearest.x)))
    residual = (nearest.x if everything else nearest.x[observed]) - y
    unseen = np.isnan(y)
    residual[unseen] = 0.0
    value = np.einsum("kc,kc->c", residual, residual)
    if slopes is None:
        return Terms(value, nearest.status, forward)
    slopes = slopes if everything else slopes[observed]
    slopes *= np.sqrt(2) * ~unseen[:, None]
    gradient = np.sqrt(2) * np.einsum("kc,kjc->jc", residual, slopes)
    return Terms(value, nearest.status, forward, gradient, slopes)


class Risk(Loss):
    """Q_n(theta; epsilon)."""

    def __init__(
        self,
        model: Model,
        data: Observations,
        epsilon: float = 0.0,
        tasks: Sequence[Array] | None = None,
    ) -> None:
        super().__init__(engine_of(model), data.u.T, data.weights, tasks)
        self._model, self._epsilon = model, epsilon
        self._y = np.ascontiguousarray(data.y.T)
        closed = self.engine.route == "closed form" and model.program.kind == "QP"
        self._formula = closed and model.curved and not epsilon and tasks is None

    @cached_property
    def _closed_form(self) -> tuple[ClosedForm, Array, Array]:
        (rows,) = self.tasks
        y = columns(self._y, rows)
        gaps = bool(np.isnan(y).any())
        data = np.vstack([columns(self._data, rows), np.nan_to_num(y), *[~np.isnan(y)] * gaps])
        formula = self._model.derived((ClosedForm, gaps), lambda: ClosedForm(self._model, gaps))
        return formula, data, self._weights[rows] / self._totals[0]

    def __call__(
        self,
        thetas: Array,
        tasks: Array | None = None,
        slopes: bool = False,
        warm: Sequence[Solution | None] | None = None,
    ) -> Evaluation:
        if not self._formula:
            return super().__call__(thetas, tasks, slopes, warm)
        formula, data, shares = self._closed_form
        with np.errstate(all="ignore"):
            value, gradient, hessian = formula(data, shares, thetas, slopes)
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

    def terms(
        self, parameters: Array, rows: Array, groups: Array, warm: Solution | None, slopes: bool
    ) -> Terms:
        y = columns(self._y, rows)
        forward = self.engine.solve(parameters, warm, groups)
        nearest = projector_of(self._model).nearest(y, parameters, forward, self._epsilon)
        motion = self.engine.sensitivity(nearest, parameters) if slopes else None
        return squared_terms(nearest, forward, y, self._model.observed, motion)


def nearest_points(
    model: Model, data: Observations, theta: Array, epsilon: float = 0.0
) -> Solution:
    """Return the epsilon-optimal point nearest to each observation."""
    parameters = parameter_columns(data.u, theta)
    forward = engine_of(model).solve(parameters)
    return projector_of(model).nearest(data.y.T.copy(), parameters, forward, epsilon)


def row_slopes(
    model: Model, data: Observations, theta: Array, solution: Solution
) -> Iterator[tuple[slice, Array]]:
    """Yield dx/dtheta of the cells that are observed, (observed, unknowns, rows), in chunks."""
    engine = engine_of(model)
    step = min(
        engine.chunk, 4_000_000 // ((engine.compiled.size + engine.compiled.count) * len(theta)) + 1
    )
    for first in range(0, data.n, step):
        rows = slice(first, first + step)
        slopes = engine.sensitivity(solution.take(rows), parameter_columns(data.u[rows], theta))
        yield rows, slopes[model.observed] * ~np.isnan(data.y[rows].T)[:, None]


def distances(model: Model, data: Observations, theta: Array) -> Array:
    """Return each row's squared distance to its optimal set; infinite where there is none."""
    nearest = nearest_points(model, data, theta)
    squares = squared_terms(nearest, nearest, data.y.T, model.observed, None).value
    return np.where(nearest.status == 0, squares, np.inf)


def checked_risk(model: Model, data: Observations, theta: Array, epsilon: float = 0.0) -> float:
    """Return Q_n, or raise if a row could be neither solved nor shown to have no solution."""
    evaluation = Loss.__call__(Risk(model, data, epsilon), theta[None])  # past the closed form
    if evaluation.status[0] == FAILED:
        row = data.rows[np.argmax(nearest_points(model, data, theta, epsilon).status == FAILED)]
        raise SolverError(
            f"the forward problem of row {row} could not be solved at theta = {theta.tolist()}. "
            "Check that its expressions are defined there and that its optimum is attained."
        )
    return float(evaluation.value[0])


def risk(problem: ForwardProblem, data: Observations, theta: Any, epsilon: float = 0.0) -> float:
    """Return Q_n(theta; epsilon), the mean squared distance from y to the epsilon-optimal set.

    That set holds the points whose objective is within ``epsilon`` of optimal and that violate
    no inequality or bound by more than ``epsilon``; equalities hold exactly. The risk is
    infinite if some row's forward problem is infeasible or unbounded.

    Examples
    --------
    >>> from pyomo_iop import Observations, synthetic
    >>> problem = synthetic.fop_b().problem
    >>> risk(problem, Observations([0.5], [1.0]), theta=0.5)
    0.25
    """
    model = model_of(problem)
    theta = theta_vector(model, theta)
    data = bind_data(model, data, theta)
    return checked_risk(model, data, theta, _checks.non_negative("epsilon", epsilon))
