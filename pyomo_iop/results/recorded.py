"""What every fit holds: its record, its rows at the estimate, and their diagnostics."""

from __future__ import annotations

from functools import cached_property

import numpy as np
import pandas as pd

from pyomo_iop import _memory
from pyomo_iop.algebra import Array
from pyomo_iop.data import Observations
from pyomo_iop.data.packed import held_y
from pyomo_iop.errors import DataError
from pyomo_iop.fitting.record import Record
from pyomo_iop.forward.arguments import ColumnNames
from pyomo_iop.inference.diagnostics import Diagnostics, diagnose
from pyomo_iop.objectives.risk import Risk
from pyomo_iop.objectives.scores import Scores
from pyomo_iop.problem.model import Model


class Recorded:
    """The attributes of a ``Fit``, which describes them."""

    def __init__(self, model: Model, scores: Scores | None, record: Record) -> None:
        self._general, self._known_scores, self._draft = model, scores, record
        self._model = scores.model if scores else model  # as reduced for the data's inputs
        self._labels = ColumnNames(**record.labels)
        self.theta: pd.Series = record.theta.copy()
        self.status, self.dropped = record.status, dict(record.dropped)
        self.method, self.n, self.time = record.method, record.n, record.time
        self.details = {key: value for key, value in record.details.items() if key != "surface"}
        self.solver: str | None = record.details.get("solver")
        self.log_likelihood: float | None = record.details.get("log_likelihood")
        self.surface: pd.DataFrame | None = record.details.get("surface")

    @cached_property
    def _record(self) -> Record:
        """A fit that ran out of time is scored only when it is asked."""
        return self._draft.scored(self._scores) if np.isnan(self._draft.risk) else self._draft

    @cached_property
    def risk(self) -> float:
        return self._record.risk

    @cached_property
    def prediction_risk(self) -> float:
        return self._record.prediction_risk

    @cached_property
    def objective(self) -> float:
        return self._record.objective

    @cached_property
    def lower_bound(self) -> float | None:
        return self._record.lower_bound

    @cached_property
    def gap(self) -> float | None:
        return self._record.gap

    @property
    def _theta(self) -> Array:
        return self._draft.theta.to_numpy()

    @property
    def _estimates(self) -> pd.Series:
        """All that has a standard error."""
        return self._draft.theta

    @property
    def _scores(self) -> Scores:
        if self._known_scores is None:
            raise DataError("this needs the observations: use load_fit(path, problem, data)")
        return self._known_scores

    @property
    def _data(self) -> Observations:
        return self._scores.data

    @property
    def _minimised(self) -> Risk:
        return Risk(self._model, self._data, self._draft.minimised)

    @cached_property
    def diagnostics(self) -> Diagnostics:
        """Identifiability and goodness of fit."""
        with _memory.explained():
            return diagnose(self._scores, self._record)

    @property
    def warnings(self) -> list[str]:
        """What to know before using the estimate."""
        return [*self._record.notes, *self.diagnostics.warnings]

    def residuals(self) -> pd.DataFrame:
        """Return each observation less its fitted value, by the data's row.

        That is its nearest optimal point or, if the fit minimised their errors, its prediction.
        """
        data, fitted = self._data, self._scores.fitted(self._draft.minimised)
        return pd.DataFrame(
            held_y(data) - fitted, data.rows, self._model.observed_names, copy=False
        )
