"""Judge one theta by fresh, checked forward solves."""

from __future__ import annotations

from functools import cached_property
from typing import Any

import numpy as np

from pyomo_iop import _checks
from pyomo_iop.algebra import Array
from pyomo_iop.data import Observations
from pyomo_iop.errors import SolverError
from pyomo_iop.forward.arguments import bind_data, theta_vector
from pyomo_iop.forward.problem import ForwardProblem, model_of
from pyomo_iop.forward.route import Ties, parameter_columns
from pyomo_iop.forward.routes import route_of
from pyomo_iop.forward.solution import FAILED, SOLVED, Solution
from pyomo_iop.objectives.closed_form import ClosedForm
from pyomo_iop.objectives.objective import RISK, Objective
from pyomo_iop.objectives.risk import Risk
from pyomo_iop.problem.model import Model


class Scores:
    """The rows' forward problems at one theta, solved once for every objective."""

    def __init__(self, model: Model, data: Observations, theta: Array) -> None:
        self.model, self.data, self.theta = model, data, theta
        self.route, self.parameters = route_of(model), parameter_columns(data.u, theta)
        self._rows = np.arange(data.n)
        self._nearest: dict[tuple[Objective, float], Solution] = {}

    def __reduce__(self) -> tuple[Any, ...]:
        return Scores, (self.model, self.data, self.theta)

    @cached_property
    def forward(self) -> Solution:
        return self.route.solve(self.parameters)

    @cached_property
    def _ties(self) -> Ties:
        return self.route.ties(self.forward, self.parameters)

    @property
    def predicted(self) -> Solution:
        return self._ties.predicted

    @property
    def unique(self) -> bool:
        """Whether no row has a tie."""
        return self._has_formula or not self._ties.tied.any()

    @property
    def _has_formula(self) -> bool:
        return ClosedForm.accepts(self.model) and self.model.convexity.strict

    def _fitted(self, risk: Risk) -> Solution:
        key = risk.objective, risk.epsilon
        if key not in self._nearest:
            self._nearest[key] = risk.fitted(self.forward, self.parameters, self._rows, self._ties)
        return self._nearest[key]

    def solution(self, objective: Objective) -> Solution:
        """Return the optimal points that the objective compares with y."""
        return self._fitted(Risk(self.model, self.data, objective))

    def fitted(self, objective: Objective) -> Array:
        """Return what the objective compares with y, n by observed; NaN where there is none."""
        return self.route.observe(self.solution(objective), self.parameters).T

    def losses(self, objective: Objective, epsilon: float = 0.0) -> Array:
        """Return each row's loss; it is infinite where the row has no solution.

        Raises if a row that counts could be neither solved nor shown to have no solution.
        """
        risk = Risk(self.model, self.data, objective, epsilon=epsilon)
        fitted = self._fitted(risk)
        status = np.where(self.data.weights > 0, fitted.status, SOLVED)
        if set(status.tolist()) - {SOLVED} == {FAILED}:
            raise SolverError(
                f"the forward problem of row {self.data.rows[np.argmax(status)]} could not be "
                f"solved at theta = {self.theta.tolist()}. Check that its expressions are defined "
                "there and that its optimum is attained."
            )
        losses = risk.row_losses(self.route.observe(fitted, self.parameters), self._rows)
        return np.where((fitted.status == SOLVED) & ~np.isnan(losses), losses, np.inf)

    def value(self, objective: Objective, epsilon: float = 0.0) -> float:
        if self._has_formula and not epsilon:  # which is exact wherever it is finite
            exact = Risk(self.model, self.data, objective)(self.theta[None]).value[0]
            if np.isfinite(exact):
                return float(exact)
        weights = self.data.weights
        used, total = weights > 0, weights.sum()
        mean = weights[used] @ self.losses(objective, epsilon)[used] / total
        return float(mean + objective.penalty(self.theta[None], total).value[0])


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
    return Scores(model, data, theta).value(RISK, _checks.non_negative("epsilon", epsilon))
