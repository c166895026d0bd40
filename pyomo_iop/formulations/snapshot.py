"""Tell whether a built model has been edited."""

from __future__ import annotations

from typing import Any

import pyomo.environ as pyo


def _expressions(m: Any) -> list[Any]:
    return [row.expr for row in m.component_data_objects(pyo.Constraint, active=True)]


def _settings(m: Any) -> list[Any]:
    variables = [
        (var.bounds, var.is_continuous(), var.value if var.fixed else None)
        for var in m.component_data_objects(pyo.Var)
    ]
    sets = [
        (sos.level, [(var.name, weight) for var, weight in sos.get_items()])
        for sos in m.component_data_objects(pyo.SOSConstraint, active=True)
    ]
    return variables + sets


class Snapshot:
    """A model as it was built.

    Pyomo's expressions never change: an edit puts another in place of one. So identity tells, and
    since the model carries its snapshot, a clone or a pickle of it keeps those identities.
    """

    def __init__(self, m: Any) -> None:
        self._loss, self._expressions, self._settings = m.loss.expr, _expressions(m), _settings(m)

    def same_objective(self, m: Any) -> bool:
        objective = next(m.component_data_objects(pyo.Objective, active=True))
        minimises_loss = objective.expr is m.loss and objective.sense == pyo.minimize
        return minimises_loss and m.loss.expr is self._loss

    def same_constraints(self, m: Any) -> bool:
        now, then = (list(map(id, some)) for some in (_expressions(m), self._expressions))
        return now == then and _settings(m) == self._settings
