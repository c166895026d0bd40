"""What all formulations share: index sets, the unknowns, Theta, the decisions and the loss."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Iterable, Sequence
from typing import Any

import casadi as ca
import numpy as np
import pyomo.environ as pyo
from pyomo.common.gc_manager import PauseGC

from pyomo_iop.algebra import Array
from pyomo_iop.algebra.kernel import Kernel
from pyomo_iop.algebra.tape import column, involves
from pyomo_iop.data import Observations
from pyomo_iop.data.spread import spread
from pyomo_iop.errors import DataError, OptionError
from pyomo_iop.formulations.expressions import Template
from pyomo_iop.formulations.factors import add_factors, assign_factors
from pyomo_iop.formulations.scaling import Scales
from pyomo_iop.formulations.snapshot import Snapshot
from pyomo_iop.forward.arguments import theta_vector
from pyomo_iop.forward.convex.route import row_multipliers
from pyomo_iop.forward.route import parameter_columns
from pyomo_iop.objectives.losses.base import Cell
from pyomo_iop.objectives.objective import RISK, Objective
from pyomo_iop.objectives.risk import Risk
from pyomo_iop.objectives.scores import Scores
from pyomo_iop.problem.model import Model


def finite(limit: float) -> float | None:
    return limit if abs(limit) < np.inf else None


class Formulation(ABC):
    """Writes one kind of Pyomo model, and later sets its variables from a theta.

    It holds no reference to the Pyomo model, which carries it, so the model can be cloned.
    Components take no lambda as a rule, so the model can be pickled.
    """

    form: str

    def __init__(
        self, model: Model, data: Observations, theta: Any = None, objective: Objective = RISK
    ) -> None:
        self.model, self.data, self.objective = model, data, objective
        self.fixed = None if theta is None else theta_vector(model, theta)
        #: The observations that count, by position.
        self.used: list[int] = np.flatnonzero(data.weights > 0).tolist()
        self.shares: list[float] = (data.weights / data.weights.sum()).tolist()
        self.names = [row.name for row in model.rows]
        self.split = model.program.g.numel()
        self.scales = Scales.ones(model, data)
        self.details: dict[str, Any] = {}
        self.warnings: list[str] = []
        #: The estimate at which the open parts of the objective were settled, if it had any.
        self.pilot: Array | None = None

    def __deepcopy__(self, memo: Any) -> Formulation:
        return self

    @property
    def first_theta(self) -> Array:
        return self.model.space.start if self.fixed is None else self.fixed

    @property
    def typical_loss(self) -> float:
        """The loss of one cell that is off by a typical distance between observations."""
        if self.objective.plain:
            return spread(self.data) ** 2
        return Risk(self.model, self.data, self.objective).of_errors(1.0) / self.data.y.shape[1]

    @abstractmethod
    def write(self, m: Any) -> Any:
        """Add the formulation's own components; return the loss."""

    @abstractmethod
    def assign(self, m: Any, theta: Array) -> None:
        """Give the formulation's own variables their best values at ``theta``."""

    def build(self, start: Array | None = None) -> Any:
        """Return a new Pyomo model, whose variables are set from ``start``."""
        space = self.model.space
        m = pyo.ConcreteModel(name=self.form)
        m.observations = pyo.Set(initialize=self.used)
        m.decisions = pyo.Set(initialize=self.model.decisions)
        if self.model.added:
            m.terms = pyo.Set(initialize=self.model.added)
        m.unknowns = pyo.Set(initialize=space.names)
        m.constraints = pyo.Set(initialize=self.names)
        m.theta = pyo.Var(m.unknowns)
        m.theta_constraint = pyo.Constraint([row.name for row in space.written])
        if self.fixed is None:
            for var, low, high in zip(m.theta.values(), space.lower, space.upper, strict=True):
                var.bounds = finite(float(low)), finite(float(high))
            symbols = ca.SX.sym("theta", space.size)
            (values,) = Template([symbols], [space.function(symbols)])(list(m.theta.values()))
            for row, value in zip(space.written, values, strict=True):
                m.theta_constraint[row.name] = value == 0 if row.side == "eq" else value <= 0
            add_factors(m, space)
        with PauseGC():  # the collector's passes over a growing model make building superlinear
            m.loss = pyo.Expression(expr=self.write(m))
        m.objective = pyo.Objective(expr=m.loss)
        self.initialise(m, self.first_theta if start is None else start)
        if self.fixed is not None:
            m.theta.fix()
        m._iop_formulation, m._iop_snapshot = self, Snapshot(m)
        return m

    def initialise(self, m: Any, theta: Array) -> None:
        set_values(m.theta.values(), theta)
        assign_factors(m, self.model.space, theta)
        self.assign(m, theta)

    def inputs(self) -> list[list[float]]:
        """Each observation's inputs to the scaled program."""
        return np.column_stack([self.scales.objective, self.data.u]).tolist()

    def constrain(self, target: Any, index: Any, value: Any, equal: bool, room: Any = 0.0) -> None:
        """Add ``value == 0`` or ``value <= room``, unless the value is a number that obeys it."""
        if type(value) is not float:
            target[index] = value == 0 if equal else value <= room
        elif not (abs(value) if equal else value) <= 1e-9:
            raise DataError(
                f"the forward problem of row {self.data.rows[index[0]]} has no solution at any "
                f"theta: its inputs violate {target.name} of {index[1]}"
            )

    def simple_bounds(self, domain: bool = False) -> tuple[Array, Array, set[int]]:
        """Return the Vars' own bounds, or the domain's, that hold no unknown, and their rows."""
        program, size = self.model.program, len(self.model.variables)
        lower, upper, taken = [ca.SX(-np.inf)] * size, [ca.SX(np.inf)] * size, set()
        for row, (k, slope, limit) in program.limits.single.items():
            wanted = (
                row >= self.split if domain else row < self.split and self.model.rows[row].is_bound
            )
            if wanted and not involves(column([limit]), program.theta):
                lower[k] = ca.fmax(lower[k], ca.if_else(slope < 0, limit, -np.inf))
                upper[k] = ca.fmin(upper[k], ca.if_else(slope > 0, limit, np.inf))
                taken.add(row)
        kernel = Kernel([program.parameters], [column(lower), column(upper)])
        low, high = kernel(parameter_columns(self.data.u, self.first_theta))
        return low.T, high.T, taken

    def add_points(self, m: Any) -> list[Any]:
        """Add ``x``, and ``term`` for any kinks; return the entries of each observation in turn."""
        m.x = pyo.Var(m.observations, m.decisions)
        if self.model.added:
            m.term = pyo.Var(m.observations, m.terms)
        return [var for i in self.used for var in self.point(m, i)]

    def point(self, m: Any, i: int) -> list[Any]:
        """Return the variables of one observation's program."""
        x = [m.x[i, name] for name in self.model.decisions]
        return x + [m.term[i, name] for name in self.model.added]

    def set_points(self, m: Any, x: Array) -> None:
        self.set_rows(m.x, x[: len(self.model.decisions)])
        if self.model.added:
            self.set_rows(m.term, x[len(self.model.decisions) :])

    def add_multipliers(self, m: Any) -> None:
        signed = set(self.names[: self.split])
        m.multiplier = pyo.Var(m.observations, m.constraints)
        for (_, name), var in m.multiplier.items():
            if name in signed:
                var.setlb(0)

    def record_scales(self, m: Any) -> None:
        if (self.scales.objective != 1).any() or (self.scales.rows != 1).any():
            divisors = {i: float(self.scales.objective[i]) for i in self.used}
            m.objective_scale = pyo.Param(m.observations, initialize=divisors)
            by_name = dict(zip(self.names, self.scales.rows.tolist(), strict=True))
            m.constraint_scale = pyo.Param(m.constraints, initialize=by_name)

    def fitted(self, m: Any) -> dict[int, list[Any]]:
        """Return the expressions of each observation's cells."""
        model, program = self.model, self.model.program
        if model.observed is not None:
            names = model.observed_names
            return {i: [m.x[i, name] for name in names] for i in self.used}
        scaled, divisor = ca.SX.sym("multiplier", len(self.names)), ca.SX.sym("divisor")
        cells = model.observation(
            column([scaled * divisor / self.scales.rows]) if self.names else scaled
        )
        template = Template(
            [program.x, scaled, column([divisor, program.u]), program.theta], [cells]
        )
        inputs, theta = self.inputs(), list(m.theta.values())
        return {
            i: template(
                self.point(m, i),
                [m.multiplier[i, j] for j in self.names],
                inputs[i],
                theta,
            )[0]
            for i in self.used
        }

    def _errors(self, m: Any) -> tuple[dict[Cell, Any], dict[str, float]]:
        """Return the scaled residual of each filled cell, and each column's threshold."""
        names, objective, errors = self.model.observed_names, self.objective, {}
        divisors = objective.divisors(len(names)).tolist()
        for i, cells in self.fitted(m).items():
            for name, cell, y, divisor in zip(
                names, cells, self.data.y[i].tolist(), divisors, strict=True
            ):
                if not math.isnan(y):
                    errors[i, name] = cell - y if divisor == 1 else (cell - y) / divisor
        thresholds = [] if objective.threshold is None else objective.threshold.tolist()
        return errors, dict(zip(names, thresholds, strict=False))

    def write_objective(self, m: Any) -> Any:
        """Add what the loss and the penalties need; return their sum."""
        losses, total = (
            self.objective.loss.write(m, *self._errors(m)),
            float(self.data.weights.sum()),
        )
        mean = sum(self.shares[i] * loss for (i, _), loss in losses.items())
        return sum((penalty.write(m, total) for penalty in self.objective.penalties), mean)

    def assign_objective(self, m: Any) -> None:
        if not self.objective.squared:
            self.objective.loss.assign(m, *self._errors(m))
        for penalty in self.objective.penalties:
            penalty.assign(m)

    def forward(self, theta: Array) -> tuple[Array, Array]:
        """Return the optimal points nearest to the data, and the scaled rows' multipliers."""
        scores = Scores(self.model, self.data, theta)
        nearest = scores.solution(self.objective)
        priced = nearest if self.model.program.priced else scores.forward
        multipliers = row_multipliers(self.model, priced, scores.parameters)
        return nearest.x, multipliers * self.scales.rows[:, None] / self.scales.objective

    def set_rows(self, var: Any, values: Array) -> None:
        """Set a Var that is indexed by observation from an array with a column for each."""
        set_values(var.values(), values[..., self.used].T.ravel())


def set_values(variables: Iterable[Any], values: Sequence[float] | Array) -> None:
    for var, value in zip(variables, np.asarray(values, dtype=float).tolist(), strict=True):
        if not var.fixed:
            var.set_value(value if abs(value) < np.inf else 0.0, skip_validation=True)


def formulation_of(m: Any) -> Formulation:
    """Return what built a model."""
    formulation = getattr(m, "_iop_formulation", None)
    if formulation is None:
        raise OptionError(f"model must come from build_model, got {type(m).__name__}")
    return formulation
