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
from pyomo_iop.fitting.unsolvable import usable_rows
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
from pyomo_iop.objectives.scores import Scores
from pyomo_iop.problem.model import Model
from pyomo_iop.workflows.estimation import run_method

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
    check_options(method, options)
    shown = ", ".join(f"{name}={value}" for name, value in pair[1].items())
    return pair[0] + (f" ({shown})" if shown else ""), _Entry(method, options)


def _taken_by(method: str) -> list[str]:
    refused = OPTIONS if method in SURROGATES else _OF_RESIDUALS if method in FOR_CHOICES else ()
    shared = [name for name in SHARED if name not in refused]
    return [*shared, *keywords(METHODS[method])]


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
    refuse_unknown(shared, [name for names in takes.values() for name in names], "this comparison")
    return {
        label: _Entry(method, {k: v for k, v in shared.items() if k in takes[label]} | options)
        for label, (method, options) in entries.items()
    }


def _split(data: Observations, share: float, seed: Any) -> tuple[Observations, Observations] | None:
    usable = _checks.generator(seed).permutation(np.flatnonzero(data.weights > 0))
    count = max(round(share * len(usable)), 1)
    if len(usable) - count < _LEAST_TRAINING:
        return None
    return data.take(np.sort(usable[count:])), data.take(np.sort(usable[:count]))


def _row(
    model: Model,
    entry: _Entry,
    data: Observations,
    split: tuple[Observations, Observations] | None,
) -> tuple[Array, dict[str, Any]]:
    try:
        fit = run_method(model, data, *entry)
    except IOPError as error:
        refused = isinstance(error, NotApplicableError | NotInstalledError)
        status = "not applicable" if refused else "failed"
        return np.full(model.space.size, np.nan), {"status": status, "message": str(error)}
    row = {
        name: getattr(fit, name)
        for name in ("risk", "prediction_risk", "status", "lower_bound", "time")
    }
    notes = list(fit._record.notes)
    if split is not None:
        try:
            trained = fit if split[0] is data else run_method(model, split[0], *entry)
            row["held_out_risk"] = Scores(model, split[1], trained.theta.to_numpy()).value(
                PREDICTION_RISK
            )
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
    **options
        Each goes to every method that takes it.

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
    entries = _entries(default_methods(model) if methods is DEFAULT_METHODS else methods, options)
    data = usable_rows(model, bind_data(model, data), options)
    seed = make_job(model, data, options)[0].seed
    truth = None if true_theta is None else theta_vector(model, true_theta, "true_theta")
    if test is not None:
        test = usable_rows(model, bind_data(model, test, like=data), options)
        split: tuple[Observations, Observations] | None = data, test
    else:
        split = None if holdout == 0 else _split(data, _checks.fraction("holdout", holdout), seed)
    model.warn()
    thetas, rows = zip(
        *(_row(model, entry, data, split) for entry in entries.values()), strict=True
    )
    index = pd.Index(list(entries), name="method")
    table = pd.DataFrame(rows, index, _COLUMNS).astype({"lower_bound": float})
    if truth is None:
        del table["error"]
    else:
        table["error"] = np.linalg.norm(np.array(thetas) - truth, axis=1)
    return pd.DataFrame(np.array(thetas), index, model.columns(*_COLUMNS)).join(table)
