"""Several estimators on one data set, a row each."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pyomo_iop import _checks
from pyomo_iop.algebra import Array
from pyomo_iop.data import Observations
from pyomo_iop.errors import IOPError, NotApplicableError, NotInstalledError, OptionError
from pyomo_iop.fitting.record import FOR_CHOICES, SURROGATES
from pyomo_iop.forward.arguments import bind_data, theta_vector
from pyomo_iop.forward.problem import ForwardProblem, model_of
from pyomo_iop.methods.registry import (
    METHODS,
    SHARED,
    check_options,
    keywords,
    make_job,
    refuse_unknown,
)
from pyomo_iop.objectives.objective import PREDICTION_RISK
from pyomo_iop.objectives.options import OPTIONS
from pyomo_iop.population.distribution import read_random
from pyomo_iop.problem.model import Model
from pyomo_iop.results.population_fit import PopulationFit
from pyomo_iop.workflows.holding_out import (
    Labelled,
    fit_rows,
    held_out_values,
    held_share,
    labelled,
    read_split,
)
from pyomo_iop.workflows.populations import FOR_POPULATIONS, OF_POPULATIONS, check_population

DEFAULT_METHODS = ("auto", "semiparametric", "kka", "via")
_OF_RESIDUALS = ("loss", "threshold", "scale")
# New columns go last, since programs may take these by position.
_COLUMNS = (
    "risk",
    "held_out_risk",
    "status",
    "lower_bound",
    "time",
    "error",
    "message",
    "prediction_risk",
)
_LEAST_TRAINING = 2


class _Entry(NamedTuple):
    method: str
    options: dict[str, Any]


def default_methods(model: Model) -> tuple[str, ...]:
    return ("auto", *FOR_CHOICES) if model.discrete else DEFAULT_METHODS


def _entry(given: Any) -> tuple[str, _Entry]:
    """Read ``"name"``, ``"name:solver"`` or ``(name, options)``; also return a label."""
    pair = given if isinstance(given, tuple | list) else (given, {})
    if len(pair) != 2 or not isinstance(pair[0], str) or not isinstance(pair[1], Mapping):
        raise OptionError(
            f"a method must be 'name', 'name:solver' or (name, options), got {given!r}"
        )
    method, _, solver = pair[0].partition(":")
    options = {**({"solver": solver} if solver else {}), **pair[1]}
    check_options(method, [name for name in options if name not in OF_POPULATIONS])
    shown = ", ".join(f"{name}={value}" for name, value in pair[1].items())
    return pair[0] + (f" ({shown})" if shown else ""), _Entry(method, options)


def _taken_by(method: str) -> list[str]:
    refused = OPTIONS if method in SURROGATES else _OF_RESIDUALS if method in FOR_CHOICES else ()
    shared = [name for name in SHARED if name not in refused]
    return [*shared, *keywords(METHODS[method]), *OF_POPULATIONS * (method in FOR_POPULATIONS)]


def _entries(methods: Any, shared: Mapping[str, Any]) -> dict[str, _Entry]:
    """Label the methods, and hand each the shared options that it takes."""
    if isinstance(methods, Mapping):
        pairs = [
            (label, _entry((label, given) if isinstance(given, Mapping) else given)[1])
            for label, given in methods.items()
        ]
    else:
        alone = isinstance(methods, str) or not isinstance(methods, Iterable)
        pairs = [_entry(given) for given in ([methods] if alone else methods)]
    entries = dict(pairs)
    if not entries or len(entries) < len(pairs):
        raise OptionError(f"methods must list at least one method, and each once, got {methods!r}")
    takes = {label: _taken_by(entry.method) for label, entry in entries.items()}
    if shared.get("random") is not None and not any("random" in names for names in takes.values()):
        check_population(pairs[0][1].method, {})
    refuse_unknown(shared, [name for names in takes.values() for name in names], "this comparison")
    return {
        label: _Entry(method, {k: v for k, v in shared.items() if k in takes[label]} | options)
        for label, (method, options) in entries.items()
    }


def _is_random(entry: _Entry) -> bool:
    return entry.options.get("random") is not None


def _split(rows: Labelled, split: str, share: float, seed: Any) -> tuple[Labelled, Labelled] | None:
    training, held = held_share(rows, split, share, seed)
    if not held.size:
        raise OptionError("split='later' needs groups of two rows or more; use 'agents'")
    return None if len(training) < _LEAST_TRAINING else (rows.take(training), rows.take(held))


def _row(
    model: Model, entry: _Entry, rows: Labelled, split: tuple[Labelled, Labelled] | None
) -> tuple[Array, dict[str, Any]]:
    try:
        fit = fit_rows(model, rows, *entry)
    except IOPError as error:
        refused = isinstance(error, NotApplicableError | NotInstalledError)
        status = "not applicable" if refused else "failed"
        return np.full(model.space.size, np.nan), {"status": status, "message": str(error)}
    row = {
        name: getattr(fit, name)
        for name in ("risk", "prediction_risk", "status", "lower_bound", "time")
    }
    if isinstance(fit, PopulationFit):
        row.update({f"spread[{name}]": value for name, value in fit.spread.items()})
    notes = list(fit._record.notes)
    if split is not None:
        try:
            trained = fit if split[0] is rows else fit_rows(model, split[0], *entry)
            (row["held_out_risk"],) = held_out_values(trained, split[1], [PREDICTION_RISK])
        except IOPError as error:
            notes.append(f"No held-out risk: {error}")
    return fit.theta.to_numpy(), {**row, "message": " ".join(notes)}


def compare(
    problem: ForwardProblem,
    data: Observations,
    methods: Any = DEFAULT_METHODS,
    *,
    test: Observations | None = None,
    holdout: float = 0.25,
    true_theta: Any = None,
    groups: Any = None,
    split: str | None = None,
    **options: Any,
) -> pd.DataFrame:
    """Fit the same data by several methods, one after another so that their times compare.

    Parameters
    ----------
    methods : list or dict
        Each is a name, ``"name:solver"`` or ``(name, options)``. A dict maps labels to those.
    test : Observations, optional
        The rows that ``held_out_risk`` is measured on.
    holdout : float
        Without ``test``, each method is fitted once more without this share of the rows, and
        scored on them. Zero skips that.
    true_theta : optional
        Adds the column ``error``, the Euclidean distance to it.
    groups : array-like or str, optional
        A label for each row, or the name of their column, which ``test`` then has too. Else its
        agents are its ``labels``, or new.
    split : {"rows", "agents", "later"}, optional
        What ``holdout`` takes: rows at random, whole groups, or the last rows of each group. With
        groups the default is ``"agents"``.
    **options
        Each goes to every method that takes it. With ``random``, the default methods are
        ``"pooled"`` and ``"auto"``, and the table ends with the columns ``spread[name]``.

    Returns
    -------
    pandas.DataFrame
        By method: the unknowns, ``risk`` and ``prediction_risk`` of the fit to all of ``data``,
        ``held_out_risk``, which is of predictions, ``status``,
        ``lower_bound``, ``time`` and ``message``. A method with no estimate has the
        status ``"not applicable"`` or ``"failed"``, and the reason in ``message``.

    Examples
    --------
    >>> from pyomo_iop import synthetic
    >>> compare(*synthetic.fop_b(n=40)[:2], ["auto", "kka"])["status"].tolist()
    ['global', 'surrogate']
    """
    model = model_of(problem)
    if methods is DEFAULT_METHODS:
        pooled = {"pooled": ("auto", dict.fromkeys(OF_POPULATIONS)), "auto": "auto"}
        methods = default_methods(model) if options.get("random") is None else pooled
    entries = _entries(methods, options)
    for entry in filter(_is_random, entries.values()):
        check_population(*entry)
        read_random(entry.options["random"], model.unknowns)
    if test is not None and split is not None:
        raise OptionError("give test or split, not both")
    data = bind_data(model, data)
    split, groups = read_split(split, groups, data, any(map(_is_random, entries.values())))
    given = labelled(model, data, groups, options)
    seed = make_job(model, given.data, options)[0].seed
    truth = None if true_theta is None else theta_vector(model, true_theta, "true_theta")
    parts: tuple[Labelled, Labelled] | None = None
    if test is not None:
        test = bind_data(model, test, like=given.data)
        parts = (
            given,
            labelled(model, test, groups if isinstance(groups, str) else test.labels, options),
        )
    elif holdout != 0:
        parts = _split(given, split, _checks.fraction("holdout", holdout), seed)
    model.warn()
    thetas, rows = zip(
        *(_row(model, entry, given, parts) for entry in entries.values()), strict=True
    )
    index = pd.Index(list(entries), name="method")
    columns = list(dict.fromkeys([*_COLUMNS, *(name for row in rows for name in row)]))
    table = pd.DataFrame(rows, index, columns).astype({"lower_bound": float})
    if truth is None:
        del table["error"]
    else:
        table["error"] = np.linalg.norm(np.array(thetas) - truth, axis=1)
    return pd.DataFrame(np.array(thetas), index, model.columns(*_COLUMNS)).join(table)
