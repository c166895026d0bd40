"""What an estimation leaves behind."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from pyomo_iop.errors import listing
from pyomo_iop.objectives.objective import PREDICTION_RISK, RISK, Objective
from pyomo_iop.objectives.scores import Scores

#: The methods that minimise a loss of their own, in place of an objective.
SURROGATES = ("semiparametric", "kka", "via")
#: The estimators that do so too, but that take penalties, and integer decisions.
FOR_CHOICES = ("fenchel_young", "suboptimality", "logit", "pools")


@dataclass
class Record:
    """``options`` is None for a fit that cannot be repeated from its method's name alone."""

    theta: pd.Series
    risk: float
    objective: float
    status: str
    lower_bound: float | None
    method: str
    options: dict[str, Any] | None
    details: dict[str, Any]
    notes: list[str]
    n: int
    dropped: dict[str, int]
    time: float
    prediction_risk: float
    #: What ``objective`` is the value of, unless the method has a loss of its own.
    minimised: Objective
    #: The labels of the data's input and decision columns, each a list or None.
    labels: dict[str, list[Any] | None]

    def scored(self, scores: Scores) -> Record:
        """Return the record with its risks, which are NaN until fresh forward solves give them."""
        risk, notes, bound = scores.value(RISK), list(self.notes), self.lower_bound
        predicted = risk if scores.unique else scores.value(PREDICTION_RISK)
        missing = math.isnan(self.objective) and self.method not in FOR_CHOICES
        value = scores.value(self.minimised) if missing else self.objective
        if math.isinf(risk):
            rows = scores.data.rows[np.isinf(scores.losses(RISK)) & (scores.data.weights > 0)]
            shown = listing(rows.tolist())
            notes.append(f"At this theta the forward problem has no solution in row {shown}.")
        if bound is not None:
            bound = min(
                bound, risk if self.minimised.plain and not self.minimised.predictions else value
            )
        return replace(
            self,
            risk=risk,
            prediction_risk=predicted,
            objective=value,
            notes=notes,
            lower_bound=bound,
        )

    @property
    def gap(self) -> float | None:
        if self.lower_bound is None:
            return None
        if self.status == "global" and not self.lower_bound:  # an exact fit, but for rounding
            return 0.0
        value = self.risk if self.is_risk else self.objective
        return max(value - self.lower_bound, 0.0) / value if value > 0 else 0.0

    @property
    def relaxed(self) -> bool:
        """Whether the estimate was asked to minimise Q_n at an epsilon above zero."""
        return bool((self.options or self.details).get("epsilon"))

    @property
    def is_risk(self) -> bool:
        """Whether what was minimised is Q_n itself."""
        return self.minimised.plain and not (self.minimised.predictions or self.relaxed)

    @property
    def estimator(self) -> str:
        """The method, or the one that ``auto`` picked."""
        return self.details.get("picked", self.method)

    @property
    def surrogate(self) -> bool:
        return self.status == "surrogate" or self.estimator in (*SURROGATES, *FOR_CHOICES)
