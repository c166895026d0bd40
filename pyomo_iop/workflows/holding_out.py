"""Split rows into some to fit and some to predict, and score a fit of either kind on those."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pyomo_iop import _checks
from pyomo_iop.algebra import Array
from pyomo_iop.data import Observations
from pyomo_iop.errors import OptionError
from pyomo_iop.fitting.unsolvable import usable_rows
from pyomo_iop.forward.arguments import label_codes
from pyomo_iop.objectives.objective import PREDICTION_RISK, Objective
from pyomo_iop.objectives.risk import Risk
from pyomo_iop.objectives.scores import Scores
from pyomo_iop.problem.model import Model
from pyomo_iop.results.fit import Fit
from pyomo_iop.results.population_fit import PopulationFit
from pyomo_iop.workflows.estimation import run_method
from pyomo_iop.workflows.populations import agents_of, run_population, without_population

SPLITS = ("rows", "agents", "later")


class Labelled(NamedTuple):
    """Rows, with each one's group if there are groups."""

    data: Observations
    groups: Array | None = None

    def take(self, rows: Array) -> Labelled:
        return Labelled(self.data.take(rows), None if self.groups is None else self.groups[rows])


def labelled(model: Model, data: Observations, groups: Any, options: Mapping[str, Any]) -> Labelled:
    """Read the groups of bound data, and then apply the option ``infeasible``."""
    kept = usable_rows(model, data, options)
    if groups is None:
        return Labelled(kept)
    codes, labels = label_codes(groups, data, "groups")
    return Labelled(kept, labels.to_numpy()[codes[np.isin(data.rows, kept.rows)]])


def read_split(split: Any, groups: Any, data: Observations, random: bool) -> tuple[str, Any]:
    """Return the kind of split, and the groups; the data's own serve where some are needed."""
    if split is None:
        split = "agents" if random or groups is not None else "rows"
    if groups is None and (random or _checks.choice("split", split, SPLITS) != "rows"):
        if random:
            agents_of(groups, data)
        elif data.labels is None:
            raise OptionError(f"split={split!r} needs groups: a label for each row, or a column")
        groups = data.labels
    return _checks.choice("split", split, SPLITS), groups


def _units(rows: Labelled, split: str, seed: Any) -> tuple[Array, Array]:
    """Return the rows that count, and the place of each one's row or agent in a random order."""
    usable, rng = np.flatnonzero(rows.data.weights > 0), _checks.generator(seed)
    if split == "rows" or rows.groups is None:
        return rng.permutation(usable), np.arange(len(usable))
    codes = pd.factorize(rows.groups[usable])[0]
    return usable, rng.permutation(codes.max() + 1)[codes]


def _lateness(rows: Labelled) -> tuple[Array, Array, Array]:
    """Return the rows that count, each one's place among its agent's, and how many those are."""
    assert rows.groups is not None
    usable = np.flatnonzero(rows.data.weights > 0)
    agents = pd.Series(usable).groupby(pd.factorize(rows.groups[usable])[0])
    return usable, agents.cumcount().to_numpy(), agents.transform("size").to_numpy()


def held_share(rows: Labelled, split: str, share: float, seed: Any) -> tuple[Array, Array]:
    """Return the rows to fit and those to predict. An agent's first row is never a later one."""
    if split == "later":
        usable, places, sizes = _lateness(rows)
        held = places >= np.maximum(sizes - np.maximum(np.round(share * sizes), 1), 1)
    else:
        usable, places = _units(rows, split, seed)
        held = places < max(round(share * (places.max() + 1)), 1)
    return np.sort(usable[~held]), np.sort(usable[held])


def held_folds(rows: Labelled, split: str, folds: Any, seed: Any) -> list[tuple[Array, Array]]:
    """Return each fold's rows to fit and to predict. Later rows are predicted from earlier ones."""
    folds = _checks.count("folds", folds, 2)
    if split == "later":
        usable, places, sizes = _lateness(rows)
        parts = places * (folds + 1) // sizes
        pairs = [(usable[parts < k], usable[parts == k]) for k in np.unique(parts)[1:]]
        if len(pairs) < 2:
            raise OptionError("split='later' needs groups of three rows or more; use 'agents'")
        return pairs
    usable, places = _units(rows, split, seed)
    if folds > places.max() + 1:
        raise OptionError(f"folds must be at most the {places.max() + 1} {split}, got {folds}")
    parts = np.array_split(np.arange(places.max() + 1), folds)
    held = [usable[np.isin(places, part)] for part in parts]
    return [(np.setdiff1d(np.arange(rows.data.n), some), some) for some in held]


def fit_rows(model: Model, rows: Labelled, method: str, options: Mapping[str, Any]) -> Fit:
    if options.get("random") is None:
        return run_method(model, rows.data, method, without_population(options))
    return run_population(model, rows.data, rows.groups, method, options)


def _own_losses(fit: PopulationFit, rows: Labelled, judges: list[Objective]) -> list[Array]:
    predicted, every = fit.predict(rows.data.u, rows.groups).T, np.arange(rows.data.n)
    losses = (Risk(fit._general, rows.data, judge).row_losses(predicted, every) for judge in judges)
    return [np.where(np.isnan(found), np.inf, found) for found in losses]


def held_out_losses(fit: Fit, rows: Labelled) -> Array:
    """Return each row's squared error; it is infinite where the row has no prediction."""
    if isinstance(fit, PopulationFit):
        return _own_losses(fit, rows, [PREDICTION_RISK])[0]
    return Scores(fit._general, rows.data, fit._theta).losses(PREDICTION_RISK)


def held_out_values(fit: Fit, rows: Labelled, judges: list[Objective]) -> list[float]:
    """Return the mean loss of the predictions, by each judge."""
    if not isinstance(fit, PopulationFit):
        scores = Scores(fit._general, rows.data, fit._theta)
        return [scores.value(judge) for judge in judges]
    used, weights = rows.data.weights > 0, rows.data.weights
    losses = _own_losses(fit, rows, judges)
    return [float(np.average(found[used], weights=weights[used])) for found in losses]
