"""Judge one theta by fresh, checked forward solves."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Iterator
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp

from pyomo_iop import _checks, _memory
from pyomo_iop.algebra import Array
from pyomo_iop.algebra.storage import Matrix, dense, pieces, rows_a_piece
from pyomo_iop.data import Observations
from pyomo_iop.data.packed import Packed, held_u, held_y
from pyomo_iop.data.spread import dense_part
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
    """The rows' forward problems at one theta, solved once for every objective.

    ``Packed`` rows are solved in ``pieces``, and their solutions are kept sparse. For those,
    whatever returns the ``Solution`` of all rows makes the rows dense, and solves them again.
    """

    def __init__(self, model: Model, data: Observations, theta: Array) -> None:
        self.model, self.data, self.theta, self.route = model, data, theta, route_of(model)
        self._rows, self._packed = np.arange(data.n), isinstance(data, Packed)
        #: Solutions and losses, by what they are of.
        self._found: dict[Hashable, Any] = {}
        #: The same, stored sparse: of these rows if they are a piece; and of each piece of theirs.
        self._stored: dict[Hashable, Any] = {}
        self._stored_in: dict[int, dict[Hashable, Any]] = {}

    def __reduce__(self) -> tuple[Any, ...]:
        return Scores, (self.model, self.data, self.theta)

    def _part(self, rows: Array) -> Scores:
        return Scores(self.model, dense_part(self.data, rows), self.theta)

    def pieces(self) -> Iterator[Scores]:
        """Yield the scores of consecutive dense rows. What is solved in each is kept."""
        if not self._packed:
            yield self
            return
        for rows in pieces(self._rows, self.model.width):
            piece = self._part(rows)
            piece._stored = self._stored_in.setdefault(rows[0], {})
            yield piece
            for key in piece._found.keys() - piece._stored.keys():
                piece._stored[key] = _converted(piece._found[key], sp.coo_array)

    def sample(self, least: int = 1) -> Scores:
        """Return the scores of all rows or, if they are ``Packed``, of some spread evenly."""
        if not self._packed:
            return self
        rows = np.flatnonzero(self.data.weights > 0)
        count = min(max(rows_a_piece(self.model.width), least), len(rows))
        return self._part(rows[np.arange(count) * len(rows) // count])

    def by_row(self, function: Callable[[Scores], Array]) -> Array:
        """Join what a function of dense scores gives for each row."""
        return np.concatenate([function(piece) for piece in self.pieces()])

    def means(self, function: Callable[[Scores], Array]) -> Array:
        """Return the weighted means, which skip NaN, of a function's n by any columns."""
        sums: Any = 0.0
        for piece in self.pieces():
            values, weights = function(piece), piece.data.weights
            seen = ~np.isnan(values)
            sums += np.array([weights @ np.where(seen, values, 0.0), weights @ seen])
        with np.errstate(all="ignore"):
            return sums[0] / sums[1]

    def _once(self, key: Hashable, find: Callable[[], Any]) -> Any:
        if key not in self._found:
            stored = self._stored.get(key)
            self._found[key] = find() if stored is None else _converted(stored, dense)
        return self._found[key]

    @cached_property
    def parameters(self) -> Array:
        return parameter_columns(self.data.u, self.theta)

    @property
    def forward(self) -> Solution:
        return self._once("forward", lambda: self.route.solve(self.parameters))

    @property
    def _ties(self) -> Ties:
        return self._once("ties", lambda: self.route.ties(self.forward, self.parameters))

    @property
    def predicted(self) -> Solution:
        return self._ties.predicted

    @cached_property
    def unique(self) -> bool:
        """Whether no row has a tie."""
        return self._has_formula or not self.by_row(lambda piece: piece._ties.tied).any()

    @property
    def _has_formula(self) -> bool:
        return ClosedForm.accepts(self.model) and self.model.convexity.strict

    def _fitted(self, risk: Risk) -> Solution:
        return self._once(
            (risk.objective, risk.epsilon),
            lambda: risk.fitted(self.forward, self.parameters, self._rows, self._ties),
        )

    def solution(self, objective: Objective) -> Solution:
        """Return the optimal points that the objective compares with y."""
        return self._fitted(Risk(self.model, self.data, objective))

    def fitted(self, objective: Objective) -> Array:
        """Return what the objective compares with y, n by observed; NaN where there is none."""
        if self._packed:
            _memory.require(held_y(self.data).shape, "the fitted values", copies=2)
            return self.by_row(lambda piece: piece.fitted(objective))
        return self.route.observe(self.solution(objective), self.parameters).T

    def _judged(self, objective: Objective, epsilon: float, any_optimum: bool) -> Array:
        """Return each row's loss, and beside it its status."""
        risk = Risk(self.model, self.data, objective, epsilon=epsilon)
        fitted = self.forward if any_optimum else self._fitted(risk)
        losses = risk.row_losses(self.route.observe(fitted, self.parameters), self._rows)
        return np.column_stack([losses, fitted.status])

    def losses(
        self, objective: Objective, epsilon: float = 0.0, *, any_optimum: bool = False
    ) -> Array:
        """Return each row's loss; it is infinite where the row has no solution.

        Raises if a row that counts could be neither solved nor shown to have no solution.
        ``any_optimum`` takes the solver's pick at a tie, which spares the search for ties.
        """
        asked = objective, epsilon, any_optimum
        losses, status = self._once(asked, lambda: self.by_row(lambda p: p._judged(*asked))).T
        counted = np.where(self.data.weights > 0, status, SOLVED)
        if set(counted.tolist()) - {SOLVED} == {FAILED}:
            raise SolverError(
                f"the forward problem of row {self.data.rows[np.argmax(counted)]} could not be "
                f"solved at theta = {self.theta.tolist()}. Check that its expressions are defined "
                "there and that its optimum is attained."
            )
        return np.where((status == SOLVED) & ~np.isnan(losses), losses, np.inf)

    def value(self, objective: Objective, epsilon: float = 0.0) -> float:
        if self._has_formula and not epsilon:  # which is exact wherever it is finite
            exact = Risk(self.model, self.data, objective)(self.theta[None]).value[0]
            if np.isfinite(exact):
                return float(exact)
        weights = self.data.weights
        used, total = weights > 0, weights.sum()
        mean = weights[used] @ self.losses(objective, epsilon)[used] / total
        return float(mean + objective.penalty(self.theta[None], total).value[0])


def _converted(found: Any, convert: Callable[[Matrix], Matrix]) -> Any:
    """Change how the points of a ``Solution``, or of ``Ties``, are stored."""
    if isinstance(found, np.ndarray):
        return found
    if isinstance(found, Ties):
        return found._replace(predicted=_converted(found.predicted, convert))
    return replace(found, x=convert(found.x), multipliers=convert(found.multipliers))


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
    scores = Scores(model.as_network(held_u(data)), data, theta)
    return scores.value(RISK, _checks.non_negative("epsilon", epsilon))
