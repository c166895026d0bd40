"""Judge settings and fits on rows that they were not fitted to."""

from __future__ import annotations

import itertools
import numbers
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pyomo_iop import _checks
from pyomo_iop._parallel import run_tasks
from pyomo_iop.algebra import Array
from pyomo_iop.data import Observations
from pyomo_iop.errors import DataError, OptionError, SolverError
from pyomo_iop.fitting.minimum import calibrate
from pyomo_iop.forward.arguments import bind_data, label_codes
from pyomo_iop.forward.problem import ForwardProblem, model_of
from pyomo_iop.methods.registry import check_options, make_job
from pyomo_iop.objectives.objective import PREDICTION_RISK, Objective
from pyomo_iop.problem.model import Model
from pyomo_iop.results.fit import Fit
from pyomo_iop.workflows.holding_out import (
    Labelled,
    fit_rows,
    held_folds,
    held_out_losses,
    held_out_values,
    labelled,
    read_split,
)
from pyomo_iop.workflows.populations import OF_POPULATIONS, check_population

_SINGLE = ("start", "big_m")  # options of which one value may itself be a sequence


class CrossValidation(NamedTuple):
    """The ``best`` options, and a ``table`` of ``held_out_risk`` and its ``standard_error``."""

    best: dict[str, Any]
    table: pd.DataFrame


class BootstrapTest(NamedTuple):
    """The first fit's held-out risk less the second's, its interval, and the two-sided p-value."""

    difference: float
    lower: float
    upper: float
    p_value: float


def _fold_risk(
    model: Model,
    rows: Labelled,
    fold: tuple[Array, Array],
    method: str,
    options: dict[str, Any],
    judges: list[Objective],
) -> list[float]:
    try:
        fit = fit_rows(model, rows.take(fold[0]), method, options)
        return held_out_values(fit, rows.take(fold[1]), judges)
    except SolverError:
        return [np.inf] * len(judges)


def _grid(options: dict[str, Any]) -> dict[str, list[Any]]:
    """Return the options that list several values to try."""
    grid = {}
    for name, values in options.items():
        if isinstance(values, list | tuple | range | np.ndarray) and name not in _SINGLE:
            grid[name] = values.tolist() if isinstance(values, np.ndarray) else list(values)
            if not grid[name]:
                raise OptionError(f"{name} must list at least one value")
    if all(isinstance(value, numbers.Real) for value in grid.get("scale", [None])):
        del grid["scale"]  # a number for each column
    if not any(isinstance(one, list | tuple | dict | None) for one in grid.get("random", [None])):
        del grid["random"]  # the names of one choice
    return grid


def _judges(model: Model, data: Observations, options: dict[str, Any]) -> list[Objective]:
    """Return the prediction risk and, if ``options`` fix another loss or scale, that too."""
    fixed = {key: value for key, value in options.items() if key in ("loss", "scale", "threshold")}
    if "loss" not in fixed:
        fixed.pop("threshold", None)
    job, _ = make_job(model, data, fixed)
    if job.objective.plain and not job.objective.estimated:
        return [PREDICTION_RISK]
    job.objective = job.objective if model.curved else job.objective.of_predictions()
    calibrate(job)
    return [PREDICTION_RISK, job.objective.but(predictions=True, lasting_ties=False)]


def cross_validate(
    problem: ForwardProblem,
    data: Observations,
    method: str | None = None,
    *,
    folds: int = 5,
    groups: Any = None,
    split: str | None = None,
    seed: Any = 0,
    n_jobs: int | None = None,
    progress: bool | None = None,
    **options: Any,
) -> CrossValidation:
    """Choose options, such as ``epsilon`` and ``delta``, by K-fold cross-validation.

    An option that is given as a list is searched, in every combination with the other lists. The
    score is the held-out prediction risk, and is infinite if a fold has no estimate. If all
    settings share a robust ``loss`` or a ``scale``, that scores the predictions instead, in the
    column ``held_out_loss``. A plain list of numbers for ``scale`` is one value.

    The method is by default ``"enumeration"`` or, with ``random``, ``"auto"``. A list of names for
    ``random`` is one value, and ``[None, ["a"], ["a", "b"]]`` is three. ``split`` says what a fold
    holds: ``"rows"`` at random; whole ``"agents"``, which is the default with ``groups``; or
    ``"later"`` rows of each group, which are predicted from those before.

    Examples
    --------
    >>> from pyomo_iop import synthetic
    >>> problem, data, _ = synthetic.fop_b(n=60, noise=0.1)
    >>> cross_validate(problem, data, delta=[2, 0.05]).best
    {'delta': 0.05}
    """
    model = model_of(problem)
    method = method if method is not None else "auto" if "random" in options else "enumeration"
    grid = _grid(options)
    settings = [dict(zip(grid, one, strict=True)) for one in itertools.product(*grid.values())]
    random = [one for one in ({**options, **s} for s in settings) if one.get("random") is not None]
    for one in random:
        check_population(method, one)
    check_options(method, [name for name in options if name not in OF_POPULATIONS])
    data = bind_data(model, data)
    split, groups = read_split(split, groups, data, bool(random))
    rows = labelled(model, data, groups, options)
    data, parts = rows.data, held_folds(rows, split, folds, seed)
    judges = _judges(model, data, {k: v for k, v in options.items() if k not in grid})
    tasks = [
        (model, rows, fold, method, {**options, **setting, "seed": seed}, judges)
        for setting in settings
        for fold in parts
    ]
    risks = np.reshape(
        list(run_tasks(_fold_risk, tasks, n_jobs, progress, "folds")), (-1, len(parts), len(judges))
    )
    means = np.average(risks, axis=1, weights=[data.weights[held].sum() for _, held in parts])
    if np.isinf(means).all():
        raise SolverError("no setting gave an estimate with a finite held-out risk on every fold")
    with np.errstate(invalid="ignore"):
        errors = risks[:, :, -1].std(axis=1, ddof=1) / np.sqrt(len(parts))
    table = pd.DataFrame(settings).assign(held_out_risk=means[:, 0], standard_error=errors)
    if len(judges) > 1:
        table["held_out_loss"] = means[:, -1]
    return CrossValidation({**options, **settings[int(np.argmin(means[:, -1]))]}, table)


def _losses(fit: Any, test: Any, groups: Any, role: str) -> tuple[Observations, Array]:
    """Return the test data as that fit reads it, and each row's loss."""
    if not isinstance(fit, Fit):
        raise OptionError(f"{role} must be a Fit, got {type(fit).__name__}")
    test = bind_data(fit._model, test, like=fit._labels)
    losses = held_out_losses(fit, labelled(fit._model, test, groups, {}))
    if np.isinf(losses[test.weights > 0]).any():
        row = test.rows[np.argmax(np.isinf(losses) & (test.weights > 0))]
        raise SolverError(f"at the {role} fit's theta, row {row} of test has no solution")
    return test, np.where(test.weights > 0, losses, 0.0)


def bootstrap_test(
    first: Fit,
    second: Fit,
    test: Observations,
    *,
    resamples: int = 10_000,
    level: float = 0.95,
    clusters: Any = None,
    groups: Any = None,
    seed: Any = 0,
) -> BootstrapTest:
    """Test whether two fits predict equally well, by resampling their paired held-out losses.

    Neither fit should have seen ``test``. With ``clusters``, whole clusters are resampled.
    ``groups`` tells a fit with random unknowns whose each row is; by default all are new agents'.

    Examples
    --------
    >>> from pyomo_iop import estimate, synthetic
    >>> problem, data, _ = synthetic.fop_a(n=200)
    >>> fits = [estimate(problem, data, method) for method in ("auto", "kka")]
    >>> bootstrap_test(*fits, synthetic.fop_a(n=2000, seed=1).data).p_value < 0.01
    True
    """
    resamples, level = _checks.count("resamples", resamples, 2), _checks.fraction("level", level)
    given = test
    test, first_losses = _losses(first, given, groups, "first")
    other, second_losses = _losses(second, given, groups, "second")
    if not np.array_equal(test.rows, other.rows):
        raise DataError("the two fits use different rows of test: drop those with empty cells")
    gaps = first_losses - second_losses
    codes = np.arange(test.n) if clusters is None else label_codes(clusters, test, "clusters")[0]
    sums = np.array([np.bincount(codes, test.weights * gaps), np.bincount(codes, test.weights)])
    totals, weights = sums[:, sums[1] > 0]
    if len(totals) < 2:
        raise DataError("test must have at least two rows or clusters")
    rng, observed = _checks.generator(seed), float(totals.sum() / weights.sum())
    draws = (rng.integers(len(totals), size=len(totals)) for _ in range(resamples))
    means = np.array([totals[draw].sum() / weights[draw].sum() for draw in draws])
    lower, upper = np.quantile(means, [(1 - level) / 2, (1 + level) / 2]).tolist()
    extreme = int(np.count_nonzero(np.abs(means - observed) >= abs(observed)))
    return BootstrapTest(observed, lower, upper, (extreme + 1) / (resamples + 1))
