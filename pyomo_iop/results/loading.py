"""Open a saved fit, of whichever kind it is."""

from __future__ import annotations

import os

import numpy as np

from pyomo_iop.data import Observations
from pyomo_iop.data.observations import as_fitted
from pyomo_iop.data.packed import held_u
from pyomo_iop.errors import DataError
from pyomo_iop.fitting.unsolvable import REASON, usable_rows
from pyomo_iop.forward.arguments import ColumnNames, bind_data
from pyomo_iop.forward.problem import ForwardProblem, model_of
from pyomo_iop.objectives.objective import PREDICTION_RISK, RISK
from pyomo_iop.objectives.risk import Risk
from pyomo_iop.objectives.scores import Scores
from pyomo_iop.population.fitted import checksum
from pyomo_iop.problem.model import Model
from pyomo_iop.results import storage
from pyomo_iop.results.fit import Fit
from pyomo_iop.results.population_fit import PopulationFit

_SAME_RISK = 1e-6  # relatively, or as errors in spreads of the columns
_SAME_CHECKSUM = 1e-9


def _scores(model: Model, data: Observations, stored: storage.Stored, name: str) -> Scores:
    """Return the rows at the estimate, once they are known to be those that were fitted."""
    record = stored.record
    data = bind_data(model, as_fitted(data, record.n), like=ColumnNames(**record.labels))
    if REASON in record.dropped:
        data = usable_rows(model, data, {"infeasible": "drop"})
    scores = Scores(model.for_inputs(held_u(data)), data, record.theta.to_numpy())
    exact = Risk(model, data).of_errors(_SAME_RISK)
    if data.n != record.n or not np.isclose(scores.value(RISK), record.risk, _SAME_RISK, exact):
        raise DataError(f"data is not what {name} was fitted to: the rows or the risk differ")
    if stored.population is not None:
        fitted = stored.population.fitted
        if abs(checksum(data, fitted.codes) - fitted.checksum) > _SAME_CHECKSUM:
            raise DataError(f"data is not what {name} was fitted to: the rows' order differs")
    return scores


def load_fit(
    path: str | os.PathLike[str], problem: ForwardProblem, data: Observations | None = None
) -> Fit:
    """Read a fit that ``Fit.save`` wrote for the same problem.

    The bootstrap, profiles, residuals and plots need ``data``, the observations that were fitted.
    """
    model = model_of(problem)
    stored = storage.read(path, model)
    record, population = stored.record, stored.population
    scores = None if data is None else _scores(model, data, stored, os.fspath(path))
    if scores is not None and np.isnan(record.prediction_risk):
        record.prediction_risk = scores.value(PREDICTION_RISK)
    if population is None:
        fit = Fit(model, scores, record)
    else:
        fit = PopulationFit(model, scores, record, population.fitted)
    fit._restore(stored)
    return fit
