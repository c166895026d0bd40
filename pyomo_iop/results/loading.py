"""Open a saved fit, of whichever kind it is."""

from __future__ import annotations

import os

from pyomo_iop.data import Observations
from pyomo_iop.errors import DataError
from pyomo_iop.forward.problem import ForwardProblem, model_of
from pyomo_iop.population.fitted import checksum
from pyomo_iop.results import fit as pooled
from pyomo_iop.results import storage
from pyomo_iop.results.population_fit import PopulationFit

_SAME_CHECKSUM = 1e-9


def load_fit(
    path: str | os.PathLike[str], problem: ForwardProblem, data: Observations | None = None
) -> pooled.Fit:
    """Read a fit that ``Fit.save`` wrote for the same problem.

    The bootstrap, profiles, residuals and plots need ``data``, the observations that were fitted.
    """
    found, model = pooled.load_fit(path, problem, data), model_of(problem)
    if not found.details.get("random"):
        return found
    stored = storage.read(path, model)
    if stored.population is None:
        raise DataError(f"{os.fspath(path)} is damaged: its population is missing")
    fitted = stored.population.fitted
    if (
        data is not None
        and abs(checksum(found._data, fitted.codes) - fitted.checksum) > _SAME_CHECKSUM
    ):
        raise DataError(
            f"data is not what {os.fspath(path)} was fitted to: the rows' order differs"
        )
    fit = PopulationFit(model, found._known_scores, stored.record, fitted)
    fit.restore(stored)
    return fit
