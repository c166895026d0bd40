"""A function for each command."""

from __future__ import annotations

import os
from argparse import Namespace
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pyomo_iop._files import as_path, check_target
from pyomo_iop.cli import loading
from pyomo_iop.cli.options import read_options
from pyomo_iop.data import Observations, write_csv
from pyomo_iop.data.files.writing import csv_lines
from pyomo_iop.data.matching.inputs import switched_off
from pyomo_iop.errors import OptionError
from pyomo_iop.fitting.unsolvable import usable_rows
from pyomo_iop.formulations import export as files
from pyomo_iop.formulations.frame import formulation_of
from pyomo_iop.forward.arguments import bind_data
from pyomo_iop.forward.problem import ForwardProblem, model_of
from pyomo_iop.results import plots
from pyomo_iop.results.loading import load_fit
from pyomo_iop.results.population_fit import PopulationFit
from pyomo_iop.solvers.choose import available_solvers
from pyomo_iop.workflows import comparison
from pyomo_iop.workflows.building import build_model
from pyomo_iop.workflows.estimation import estimate
from pyomo_iop.workflows.groups import estimate_groups

_MOST_SHOWN = 40


class Result(NamedTuple):
    """What a command prints, what it prints with ``--json``, and the files that it then writes."""

    text: str
    value: Any
    files: Sequence[Callable[[], Any]] = ()


def _real(path: str) -> str:
    return os.path.realpath(as_path(path))


def _check_targets(arguments: Namespace) -> None:
    """Find out before the work, not after it, that a file cannot or must not be written."""
    given = {name: value for name, value in vars(arguments).items() if isinstance(value, str)}
    taken = {_real(given[n]) for n in ("model", "data", "test", "fit") if n in given}
    for flag in ("save", "output", "plot", "checkpoint"):
        if flag in given:
            try:
                check_target(path := given[flag])
            except OptionError as error:
                raise OptionError(
                    f"--{flag} must name a file in a folder that exists; {error}"
                ) from error
            if _real(path) in taken:
                raise OptionError(f"--{flag} would overwrite {path}, which this command also uses")
            taken.add(_real(path))
    if "plot" in given:
        plots.check_picture(given["plot"])


def _start(arguments: Namespace) -> tuple[ForwardProblem, Observations, dict[str, Any]]:
    _check_targets(arguments)
    options, problem = read_options(arguments), loading.load_problem(arguments.model)
    return problem, loading.load_data(problem, arguments.data, arguments), options


def _writers(arguments: Namespace, **writers: Callable[[str], Any]) -> list[Callable[[], Any]]:
    paths = {flag: getattr(arguments, flag) for flag in writers}
    return [partial(writers[flag], path) for flag, path in paths.items() if path is not None]


def _table(table: pd.DataFrame, data: Observations, key: str, arguments: Namespace) -> Result:
    """Show a table by label, with its messages below it."""
    shown = table.drop(columns="message").to_string(
        float_format="{:.6g}".format, na_rep="", max_rows=_MOST_SHOWN
    )
    messages = table["message"][table["message"] != ""]
    failed_first = messages.iloc[np.argsort(table["risk"][messages.index].notna(), kind="stable")]
    lines = [f"{label}: {text}" for label, text in failed_first.iloc[:10].items()]
    if len(messages) > 10:
        lines.append(f"... and {len(messages) - 10:,} more messages; see --output or --json.")
    text = "\n\n".join(filter(None, [repr(data), shown, "\n".join(lines)]))
    draw = plots.plot_groups if key == "groups" else plots.plot_comparison
    writers = _writers(
        arguments, output=partial(write_csv, table), plot=lambda path: draw(table, path=path)
    )
    return Result(text, {key: table, "n": data.n, "dropped": data.dropped}, writers)


def fit(arguments: Namespace) -> Result:
    separate = arguments.by is not None and not arguments.random
    for flag in ("checkpoint", "errors"):
        if getattr(arguments, flag) and not separate:
            raise OptionError(f"--{flag} needs --by" + ", and no --random" * bool(arguments.random))
    if separate and arguments.save:
        raise OptionError("--save keeps a single fit; with --by, use --output, or add --random")
    problem, data, options = _start(arguments)
    if separate:
        options.update(checkpoint=arguments.checkpoint, errors=arguments.errors)
        table = estimate_groups(problem, data, None, arguments.method, **options)
        return _table(table.rename_axis(arguments.by), data, "groups", arguments)
    found = estimate(problem, data, arguments.method, **options)
    report = found.to_dict()
    if isinstance(found, PopulationFit):
        table = found.agents.rename_axis(arguments.by)
    else:
        columns = {"estimate": found.theta, "standard_error": report["standard_errors"]}
        table = pd.DataFrame(columns).rename_axis("unknown")
    writers = _writers(
        arguments,
        save=found.save,
        output=partial(write_csv, table),
        plot=lambda path: found.plot(path=path),
    )
    return Result(found.summary(), report, writers)


def compare(arguments: Namespace) -> Result:
    problem, data, options = _start(arguments)
    data = usable_rows(model_of(problem), data, options)  # so that the output counts what is left
    given = [method for text in arguments.methods or [] for method in text.split(",") if method]
    table = comparison.compare(
        problem,
        data,
        given if arguments.methods else comparison.DEFAULT_METHODS,
        groups=data.labels,
        split=arguments.split,
        test=arguments.test and loading.load_data(problem, arguments.test, arguments),
        holdout=arguments.holdout,
        true_theta=arguments.true_theta,
        **options,
    )
    return _table(table, data, "methods", arguments)


def export(arguments: Namespace) -> Result:
    files.check_suffix(arguments.output)
    problem, data, options = _start(arguments)
    built = build_model(problem, data, arguments.form, **options)
    columns, data = files.export(built, arguments.output), formulation_of(built).data
    lines = [repr(data), f"Wrote the {arguments.form} form to {arguments.output}."]
    lines += [f"{name} is the column {column}" for name, column in columns.items()]
    value = {"path": arguments.output, "form": arguments.form, "columns": columns}
    return Result("\n".join(lines), {**value, "n": data.n, "dropped": data.dropped})


def check(arguments: Namespace) -> Result:
    problem, solvers = loading.load_problem(arguments.model), available_solvers()
    model = model_of(problem)
    lines = [problem.describe(), f"{'Solvers':<14}{', '.join(solvers)}"]
    value: dict[str, Any] = {"kind": problem.kind, "convexity": problem.convexity}
    value.update(decisions=model.decisions, observed=model.observed_names, inputs=model.inputs)
    value.update(unknowns=problem.bounds, solvers=solvers, warnings=model.warnings)
    if arguments.data is not None:
        data = loading.load_data(problem, arguments.data, arguments)
        data = bind_data(model, data)
        counts = pd.Series(problem.solve(data.u, model.space.start).status).value_counts()
        ranges = (
            pd.DataFrame(
                np.hstack([data.u, data.y]), columns=[*model.inputs, *model.observed_names]
            )
            .agg(["count", "min", "mean", "max"])
            .T.astype({"count": int})
        )
        outcome = ", ".join(f"{count:,} {status}" for status, count in counts.items())
        lines += [f"{'Data':<14}{data!r}", f"{'Trial solves':<14}{outcome} at the starting theta"]
        lines += ["", ranges.to_string(float_format="{:.6g}".format, max_rows=_MOST_SHOWN)]
        value.update(n=data.n, dropped=data.dropped, trial_solves=counts, columns=ranges)
    return Result("\n".join(lines), value)


def predict(arguments: Namespace) -> Result:
    """Every row of the table gets a row of the answer, which is empty where an input is."""
    _check_targets(arguments)
    problem = loading.load_problem(arguments.model)
    found = load_fit(arguments.fit, problem)
    if arguments.by is not None and not isinstance(found, PopulationFit):
        raise OptionError("--by needs a fit that was made with --random")
    inputs, labels = loading.load_inputs(problem, arguments.data, arguments)
    u = inputs.to_numpy(float)
    filled = switched_off(model_of(problem), u) if arguments.row else u
    forms = ["{}"] if arguments.level is None else ["{}", "lower[{}]", "upper[{}]"]
    answers = [form.format(name) for form in forms for name in problem.observed_names]
    complete, x = ~np.isnan(filled).any(axis=1), np.full((len(u), len(answers)), np.nan)
    if complete.any():
        agents: dict[str, Any] = {} if labels is None else {"groups": labels[complete]}
        parts = [found.predict(filled[complete], **agents)]
        if arguments.level is not None:
            parts += found.prediction_intervals(filled[complete], arguments.level, **agents)
        x[complete] = np.hstack(parts)
    names = [*problem.input_names, *answers]
    table = pd.DataFrame(np.hstack([u, x]), inputs.index, names)
    if labels is not None and arguments.by not in (arguments.row or []):
        table.insert(0, arguments.by, labels, allow_duplicates=True)
    text = (
        f"Wrote {len(table):,} rows to {arguments.output}; {np.isnan(x[:, 0]).sum():,} are empty."
    )
    if arguments.output is None:
        text = "\n".join(csv_lines(table))
    return Result(
        text,
        table.reset_index(drop=not arguments.row).to_dict("list"),
        _writers(arguments, output=partial(write_csv, table)),
    )
