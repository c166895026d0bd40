"""What a fit minimises::

    sum_i w_i sum_k loss((fitted_ik - y_ik) / scale_k) / sum_i w_i  +  penalties(theta)

The weights w stay with their rows, so that any subset of the data has the same objective.
"""

from __future__ import annotations

import dataclasses
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from pyomo_iop.algebra import Array
from pyomo_iop.objectives.losses import LOSSES
from pyomo_iop.objectives.losses.base import Loss
from pyomo_iop.objectives.penalties import PENALTIES
from pyomo_iop.objectives.penalties.base import Penalty


class PenaltyTerms(NamedTuple):
    """The penalties at some thetas. Gradient and curvature leave out ``kinks * |theta|``."""

    value: Array
    gradient: Array
    curvature: Array  # the diagonal of the Hessian
    kinks: Array


@dataclass(frozen=True, eq=False)
class Objective:
    """The default is the paper's Q_n.

    Attributes
    ----------
    scale, threshold : array or None
        For each observed column. A threshold applies to the residual after it is scaled.
    predictions : bool
        Whether ``fitted`` is the prediction. If not, it is the optimal point nearest to y.
    lasting_ties : bool
        Whether a tie that no small change of theta breaks leaves the decision maker free. If so,
        ``fitted`` is there the nearest optimal point, even with ``predictions``.
    estimated : tuple of str
        The options whose values were taken from the data.
    """

    loss: Loss = LOSSES["squared"]
    scale: Array | None = None
    threshold: Array | None = None
    penalties: tuple[Penalty, ...] = ()
    predictions: bool = False
    estimated: tuple[str, ...] = ()
    lasting_ties: bool = False

    @property
    def squared(self) -> bool:
        return self.loss.name == "squared"

    @property
    def plain(self) -> bool:
        """Whether this is a mean squared distance in the user's units, and nothing more."""
        return self.squared and self.scale is None and not self.penalties

    @property
    def kinked(self) -> bool:
        """Whether the loss or a penalty has a kink."""
        return self.loss.kinked or any(np.any(p.shape(1.0).absolute) for p in self.penalties)

    @property
    def column(self) -> str:
        """The name for its values in a table."""
        return "risk" if self.plain else "objective"

    def but(self, **changes: Any) -> Objective:
        return dataclasses.replace(self, **changes)

    def of_predictions(self) -> Objective:
        """Return the objective that rewards no tie which theta creates."""
        return self.but(predictions=True, lasting_ties=True)

    def divisors(self, columns: int) -> Array:
        return np.ones(columns) if self.scale is None else self.scale

    def penalty(self, thetas: Array, totals: Array | float) -> PenaltyTerms:
        """Evaluate the penalties at each row of ``thetas``, for data of those total weights."""
        value, kinks = np.zeros(len(thetas)), np.zeros(thetas.shape[1])
        gradient, curvature = np.zeros(thetas.shape), np.zeros(thetas.shape)
        for penalty in self.penalties:
            quadratic, centre, absolute = penalty.shape(np.reshape(totals, (-1, 1)))
            value += (quadratic * (thetas - centre) ** 2 + absolute * np.abs(thetas)).sum(axis=1)
            gradient += 2 * quadratic * (thetas - centre)
            curvature += 2 * quadratic
            kinks += absolute
        return PenaltyTerms(value, gradient, curvature, kinks)

    def __str__(self) -> str:
        if self.plain:
            return "the prediction risk" if self.predictions else "the risk"
        scaled = "" if self.scale is None else "scaled "
        errors = "prediction errors" if self.predictions else "residuals"
        terms = [f"the mean {self.loss.name} loss of the {scaled}{errors}"]
        return " + ".join(terms + [penalty.name for penalty in self.penalties])

    def to_dict(self) -> dict[str, Any]:
        penalties = {penalty.name: vars(penalty) for penalty in self.penalties}
        return {**vars(self), "loss": self.loss.name, "penalties": penalties}

    @staticmethod
    def from_dict(stored: Mapping[str, Any]) -> Objective:
        def numbers(value: Any) -> Any:
            return None if value is None else np.array(value, dtype=float)[()]

        return Objective(
            LOSSES[stored["loss"]],
            numbers(stored["scale"]),
            numbers(stored["threshold"]),
            tuple(
                PENALTIES[name](**{key: numbers(value) for key, value in fields.items()})
                for name, fields in stored["penalties"].items()
            ),
            bool(stored["predictions"]),
            tuple(stored["estimated"]),
            bool(stored["lasting_ties"]),
        )


RISK = Objective()
PREDICTION_RISK = Objective(predictions=True)
