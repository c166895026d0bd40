"""One theta for each of many agents.

Small groups are fitted in blocks, whose searches share their forward solves. The blocks follow
from the data alone, so the results do not depend on the workers or on an interruption.
"""

from __future__ import annotations

import os
import warnings
from collections.abc import Iterator
from contextlib import closing, suppress
from typing import Any

import numpy as np
import pandas as pd

from pyomo_iop._parallel import run_tasks
from pyomo_iop._warn import warn
from pyomo_iop.algebra import Array
from pyomo_iop.data import Observations
from pyomo_iop.data.observations import as_fitted
from pyomo_iop.errors import (
    DataError,
    IOPError,
    IOPWarning,
    NotInstalledError,
    OptionError,
    listing,
)
from pyomo_iop.fitting.job import Outcome
from pyomo_iop.fitting.smooth_search import fit_tasks
from pyomo_iop.fitting.unsolvable import REASON
from pyomo_iop.forward.arguments import bind_data, label_codes
from pyomo_iop.forward.problem import ForwardProblem, model_of
from pyomo_iop.inference.bootstrap import members
from pyomo_iop.inference.diagnostics import edge_warnings
from pyomo_iop.inference.directions import Directions
from pyomo_iop.methods.auto import judges_predictions
from pyomo_iop.methods.registry import check_options, make_job
from pyomo_iop.objectives.risk import Risk
from pyomo_iop.problem.model import Model
from pyomo_iop.results.fit import Fit
from pyomo_iop.workflows.checkpoint import Checkpoint, Result, is_of
from pyomo_iop.workflows.estimation import run_method, wrap

_COLUMNS = ("risk", "status", "n", "message")
_MOST_ALONE = 12  # up to this many groups, each gets the whole attention of ``estimate``
_BLOCK_ROWS, _BLOCK_GROUPS = 4000, 200


def _with_errors(result: Result, fit: Fit) -> Result:
    """Add the default standard errors; the message says why any are missing."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", IOPWarning)
        try:
            errors = fit.standard_errors().tolist()
        except IOPError as error:
            return result._replace(message=f"{result.message} No standard errors: {error}".strip())
    caveats = [str(one.message) for one in caught if one.category is IOPWarning]
    return result._replace(errors=errors, message=" ".join([result.message, *caveats]).strip())


def _alone(
    model: Model, data: Observations, group: int, method: str, options: dict, errors: bool
) -> Result:
    nothing = Result(group, [np.nan] * model.space.size, np.nan, "failed", "Every weight is zero.")
    if not data.weights.any():
        return nothing
    try:
        fit = run_method(model, data, method, options)
        notes = [f"Left out {data.n - fit.n:,} rows with {REASON}."] * (fit.n < data.n)
        message = " ".join(notes + fit.warnings)
        result = Result(group, fit.theta.tolist(), fit.risk, fit.status, message)
        return _with_errors(result, fit) if errors else result
    except (OptionError, NotInstalledError):  # the caller's mistake, and the same for every group
        raise
    except IOPError as error:
        return nothing._replace(message=str(error))


def _notes(risk: Risk, theta: Array, hessian: Array) -> str:
    model, directions = risk.model, Directions.of_hessian(risk, theta, hessian)
    notes = edge_warnings(model.space.at_bound(theta, directions.unit))
    if (loose := np.flatnonzero(directions.involved(directions.flat))).size:
        names = listing([model.unknowns[k] for k in loose])
        notes.insert(0, f"Not identified: near the estimate, the data does not fix {names}.")
    return " ".join(notes)


def _together(model: Model, data: Observations, rows: dict[int, Array], options: dict) -> dict:
    """Fit groups in one search; leave out those for which that does not end well."""
    groups = [group for group, some in rows.items() if data.weights[some].any()]
    tasks = [rows[group] for group in groups]
    job, own = make_job(model, data, options)
    try:
        bind_data(model, data)
        found = fit_tasks(job, tasks, **own)
    except OptionError:
        raise
    except IOPError:
        return {}
    risk = job.risk()
    risks = Risk(model, data, tasks=tasks)(found.theta, found.tasks).value
    return {
        groups[task]: Result(
            groups[task], theta.tolist(), value, "local", _notes(risk, theta, bend)
        )
        for (theta, task, _, bend, ended), value in zip(
            zip(*found, strict=True), risks, strict=True
        )
        if ended and np.isfinite(value)
    }


def _as_fit(model: Model, data: Observations, result: Result, options: dict) -> Fit:
    job = make_job(model.for_inputs(data.u), data, options)[0]
    outcome = Outcome(np.array(result.theta), np.nan, result.status)
    return wrap(model, job, "least_squares", options, outcome)


def _fit_block(
    model: Model,
    data: Observations,
    sizes: dict[int, int],
    method: str,
    options: dict,
    errors: bool,
) -> list[Result]:
    """``data`` holds the rows of one group after another."""
    parts = np.split(np.arange(data.n), np.cumsum(list(sizes.values()))[:-1])
    rows = dict(zip(sizes, parts, strict=True))
    done = _together(model, data, rows, options) if len(rows) > 1 and data.weights.any() else {}
    for group in done if errors else []:
        fit = _as_fit(model, data.take(rows[group]), done[group], options)
        done[group] = _with_errors(done[group], fit)
    return [
        done.get(group) or _alone(model, data.take(some), group, method, options, errors)
        for group, some in rows.items()
    ]


def _blocks(sizes: list[int], most_groups: int) -> Iterator[range]:
    first = rows = 0
    for group, size in enumerate(sizes):
        if group > first and (rows + size > _BLOCK_ROWS or group - first == most_groups):
            yield range(first, group)
            first, rows = group, 0
        rows += size
    yield range(first, len(sizes))


def _grouped(model: Model, data: Any, groups: Any) -> tuple[Observations, Array, pd.Index]:
    data = bind_data(model, data, convexity=False)  # which is checked group by group
    return data, *label_codes(data.labels if groups is None else groups, data, "groups")


def _as_checkpointed(
    model: Model, data: Any, groups: Any, checkpoint: str | os.PathLike[str]
) -> tuple[Observations, Array, pd.Index] | None:
    """Earlier releases dropped the rows of a long table that lack some options. A run that began
    without them ends without them."""
    if not isinstance(data, Observations) or (complete := as_fitted(data, data.n)) is data:
        return None
    with suppress(DataError), warnings.catch_warnings():
        warnings.simplefilter("ignore", IOPWarning)
        found, usable = _grouped(model, complete, groups), bind_data(model, data, convexity=False).n
        if usable > found[0].n and is_of(checkpoint, *found[:2]):
            return found
    return None


def estimate_groups(
    problem: ForwardProblem,
    data: Observations,
    groups: Any = None,
    method: str = "auto",
    *,
    errors: bool = False,
    checkpoint: str | os.PathLike[str] | None = None,
    n_jobs: int | None = None,
    progress: bool | None = None,
    **options: Any,
) -> pd.DataFrame:
    """Estimate one theta for each group of rows.

    Parameters
    ----------
    groups : array-like, optional
        A label for each row; by default ``data.labels``.
    errors : bool
        Adds the columns ``std_error[name]``: each group's ``standard_errors()``, or NaN with the
        reason in ``message``.
    checkpoint : path, optional
        A file that keeps the finished groups. The same call resumes from it.
    **options
        As for ``estimate``. A ``time_limit`` holds for each group.

    Returns
    -------
    pandas.DataFrame
        By label, in the order of first appearance: the unknowns, ``risk``, ``status``, the number
        of rows ``n``, and warnings in ``message``. A group with no estimate has the status
        ``"failed"``, and the reason in ``message``.

    Examples
    --------
    >>> from pyomo_iop import synthetic
    >>> data = Observations([0.2, 0.4, 0.2, 0.4], [0.2, 0.3, 0.6, 0.7])
    >>> table = estimate_groups(synthetic.fop_b().problem, data, ["a", "a", "b", "b"])
    >>> table["theta"].round(6).to_dict()
    {'a': 0.2, 'b': 1.0}
    """
    model = model_of(problem)
    if "random" in options:
        raise OptionError("random belongs to estimate, which fits all the groups as a population")
    if not isinstance(errors, bool | np.bool_):
        raise OptionError(f"errors must be True or False, got {errors!r}")
    check_options(method, options)
    earlier = None if checkpoint is None else _as_checkpointed(model, data, groups, checkpoint)
    data, codes, labels = earlier or _grouped(model, data, groups)
    objective = make_job(model, data, options)[0].objective
    model.warn()
    rows, store, done = members(codes), None, {}
    if checkpoint is not None:
        settings = {"method": method, "seed": 0, **options, "verbose": None}
        settings |= {"errors": True} if errors else {}
        if method == "auto" and judges_predictions(model):  # which no option shows
            settings["objective"] = "prediction_risk"
        store = Checkpoint(checkpoint, model, data, codes, settings)
        done = store.open()
        if earlier:
            warn(
                f"{checkpoint} holds fits of only the {data.n:,} rows that have every option, and "
                "so will the remaining groups. Give another path to use the other rows too."
            )
        if store.names_no_objective:
            method = "least_squares"
            warn(
                f"{checkpoint} holds fits that minimised the risk, and so will the remaining "
                "groups. Give another path to minimise the prediction risk."
            )
    sizes = [len(some) for some in rows]
    shared = method in ("auto", "least_squares") and options.get("time_limit") is None
    shared = shared and model.curved and not objective.estimated and len(rows) > _MOST_ALONE
    tasks = [
        (model, data.take(np.concatenate(rows[block.start : block.stop])))
        + ({group: sizes[group] for group in block}, method, options, errors)
        for block in _blocks(sizes, _BLOCK_GROUPS if shared else 1)
        if not all(group in done for group in block)
    ]
    with closing(run_tasks(_fit_block, tasks, n_jobs, progress, "groups")) as blocks:
        for results in blocks:
            fresh = [result for result in results if result.group not in done]
            done.update((result.group, result) for result in fresh)
            if store is not None:
                store.add(fresh)
    table = pd.DataFrame([done[group] for group in range(len(rows))]).assign(n=sizes)
    thetas = pd.DataFrame(table["theta"].tolist(), columns=model.columns(*_COLUMNS))
    found = thetas.join(table[list(_COLUMNS)])
    if errors:
        rows_of_errors = [row or [np.nan] * model.space.size for row in table["errors"]]
        names = [f"std_error[{name}]" for name in model.unknowns]
        found = found.join(pd.DataFrame(rows_of_errors, columns=names))
    return found.set_axis(labels)
