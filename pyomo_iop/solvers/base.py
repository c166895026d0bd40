"""What every solver is told, and what it reports."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any

import pyomo.environ as pyo

from pyomo_iop._clock import Clock
from pyomo_iop.algebra.variables import variables_in
from pyomo_iop.errors import NotApplicableError, OptionError
from pyomo_iop.problem.components import check_discretised
from pyomo_iop.problem.structures.segments import in_order

_READ = {pyo.Objective, pyo.Constraint, pyo.SOSConstraint, pyo.Block, pyo.Suffix}
_TRANSFORMATIONS = {
    "Disjunction": "gdp.bigm",
    "Disjunct": "gdp.bigm",
    "LogicalConstraint": "core.logical_to_linear",
    "Arc": "network.expand_arcs",
}


@dataclass
class Settings:
    """``weight`` multiplies the objective inside the solver; ``first`` are branched on first."""

    clock: Clock = field(default_factory=Clock)
    gap: float = 1e-5
    verbose: bool = False
    options: Mapping[str, Any] = field(default_factory=dict)
    weight: float = 1.0
    first: list[Any] = field(default_factory=list)


@dataclass
class Report:
    """How a solve ended, which says nothing yet of what its point is worth.

    ``ending`` is ``"optimal"``, ``"limit"``, ``"infeasible"``, ``"unbounded"`` or ``"failed"``.
    If ``has_point``, the model's variables hold that point. Only a global solver gives a ``bound``.
    """

    solver: str
    ending: str
    has_point: bool
    message: str
    bound: float | None = None


def _refuse_unread(m: Any) -> None:
    """A solver that is not shown a component would answer as if it were not there."""
    check_discretised(m)
    for component in m.component_objects(active=True):
        kind = component.ctype.__name__
        if hasattr(component, "deactivate") and component.ctype not in _READ:
            remedy = _TRANSFORMATIONS.get(kind)
            advice = f"Apply TransformationFactory({remedy!r})" if remedy else "Deactivate it"
            raise NotApplicableError(
                f"the solvers cannot take the {kind} {component.name}. {advice} first."
            )


class Parts:
    """A model's active objective and constraints, and the free variables in them."""

    def __init__(self, m: Any) -> None:
        _refuse_unread(m)
        objectives = list(m.component_data_objects(pyo.Objective, active=True))
        if len(objectives) != 1:
            raise OptionError(
                f"the model must have one active objective, but has {len(objectives)}"
            )
        self.objective = objectives[0]
        self.sign = 1.0 if self.objective.sense == pyo.minimize else -1.0
        self.constraints = list(m.component_data_objects(pyo.Constraint, active=True))
        self.sets = list(m.component_data_objects(pyo.SOSConstraint, active=True))
        found = {id(var): var for sos in self.sets for var in sos.get_variables()}
        expressions = [self.objective.expr, *(row.body for row in self.constraints)]
        found.update((id(var), var) for var in variables_in(expressions, include_fixed=False))
        self.variables = list(found.values())
        self.discrete = [var for var in self.variables if not var.is_continuous()]
        for var in self.discrete:
            if not var.is_integer():
                raise NotApplicableError(
                    f"the domain of {var.name} is neither an interval nor a range of integers. "
                    "Write it with a Binary variable for each of its values."
                )
        for sos in self.sets:
            if sos.level > 2:
                raise NotApplicableError(f"{sos.name} is an SOS{sos.level}; solvers take 1 and 2")

    def continuous_class(self) -> tuple[str, Any]:
        """Return "LP", "QP", "QCP" or "NLP", and the component that makes it so."""
        degree = self.objective.expr.polynomial_degree()
        if degree is None or degree > 2:
            return "NLP", self.objective
        found = "QP" if degree == 2 else "LP", self.objective
        for row in self.constraints:
            degree = row.body.polynomial_degree()
            if degree is None or degree > 2:
                return "NLP", row
            if degree == 2 and found[0] != "QCP":
                found = "QCP", row
        return found

    def load(self, values: Iterable[float]) -> None:
        for var, value in zip(self.variables, values, strict=True):
            var.set_value(float(value), skip_validation=True)

    def violation(self) -> float:
        """Return the largest violation of a bound or constraint by the variables' values."""
        worst = 0.0
        items = [(var, var.value) for var in self.variables]
        items += [(row, pyo.value(row.body, exception=False)) for row in self.constraints]
        for item, value in items:
            if not isinstance(value, int | float) or value != value:
                return float("inf")
            for limit, sign in ((item.lb, 1), (item.ub, -1)):
                if limit is not None:
                    worst = max(worst, sign * (limit - value) / max(1, abs(limit)))
        for sos in self.sets:
            sizes = [abs(var.value) for var in in_order(sos)]
            outside = (sizes[:k] + sizes[k + sos.level :] for k in range(len(sizes)))
            worst = max(worst, min((max(some, default=0.0) for some in outside), default=0.0))
        return max([worst, *(abs(var.value - round(var.value)) for var in self.discrete)])


def bad_option(solver: str, name: str, value: Any) -> OptionError:
    return OptionError(f"{solver} does not accept {name!r} = {value!r} in solver_options")
