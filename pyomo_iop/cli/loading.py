"""From a command's arguments to a problem, observations and options."""

from __future__ import annotations

import os
import runpy
import sys
import traceback
from argparse import Namespace
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any

import pandas as pd

from pyomo_iop._names import component_of
from pyomo_iop.algebra import Array
from pyomo_iop.data import Observations, read_columns, read_observations
from pyomo_iop.data.files.containers import MAX_BYTES
from pyomo_iop.data.files.table_file import TableFile
from pyomo_iop.data.long import LongTable
from pyomo_iop.data.matching.binding import long_inputs
from pyomo_iop.data.matching.options import options_of
from pyomo_iop.data.matching.tables import inputs_by_name, read_by_name
from pyomo_iop.data.names import LongName, Request
from pyomo_iop.data.row_labels import Origin
from pyomo_iop.errors import DataError, IOPError, ModelError, OptionError, listing, near_matches
from pyomo_iop.forward.arguments import ColumnNames, bind_data
from pyomo_iop.forward.problem import ForwardProblem, model_of

_FILE_OPTIONS = ("sheet", "delimiter", "decimal", "encoding", "totals", "row", "max_bytes")


def load_problem(name: str) -> ForwardProblem:
    """Run a model file, which may import its neighbours, and return its ``problem``."""
    path = Path(name)
    if not os.path.isfile(name):
        raise ModelError(f"the model file {name} does not exist")
    if path.suffix != ".py":
        raise ModelError(f"the first argument must be a model file that ends in .py, got {name}")
    folder = str(path.resolve().parent)
    sys.path.insert(0, folder)
    try:
        names = runpy.run_path(name, run_name="model")
    except (Exception, SystemExit) as error:
        lines = [f.lineno for f in traceback.extract_tb(error.__traceback__) if f.filename == name]
        kind = "" if isinstance(error, IOPError) else f"{type(error).__name__}: "
        where = f", line {lines[-1]}" if lines else ""
        raise ModelError(f"{name}{where}: {kind}{error}") from error
    finally:
        sys.path.remove(folder)
    if not isinstance(names.get("problem"), ForwardProblem):
        raise ModelError(
            f"{name} must define problem = ForwardProblem(model, inputs=[...], unknowns=[...])"
        )
    return names["problem"]


def column_names(
    names: list[str],
    pairs: list[str] | None,
    flag: str,
    long: bool = False,
    choices: Sequence[list[str]] = (),
) -> list[str]:
    """Return the column of each Pyomo name, after the ``NAME=COLUMN`` pairs.

    In a ``long`` table one column, such as ``mw[plant]``, holds a whole indexed component. So
    can one column of labels, for the decisions that make up one of the ``choices``.
    """
    columns = {name: name for name in names}
    families: dict[str, list[str]] = {}
    for name in names:
        families.setdefault(component_of(name), []).append(name)
    chosen: set[str] = set()
    known = {**families, **{name: [name] for name in names}}
    for pair in pairs or []:
        key = max((key for key in known if pair.startswith(key + "=")), key=len, default=None)
        if key is None:
            name, equals, _ = pair.partition("=")
            cause = f"the model has no such {flag}" if equals else "it must read NAME=COLUMN"
            raise OptionError(f"--{flag} {pair}: {cause}.{near_matches(name, known)}")
        text, members = pair[len(key) + 1 :], known[key]
        given = text.split(",") if len(members) > 1 else [text]
        if long and LongName.of(text).index:
            given = [text] * len(members)
        elif len(given) == 1 and members in choices:
            given, chosen = given * len(members), chosen | set(members[1:])
        if len(given) != len(members):
            raise OptionError(
                f"--{flag} {key} needs {len(members)} columns, for {listing(members)}, "
                f"got {len(given)}"
            )
        columns.update(zip(members, given, strict=True))
    found = [column for name, column in columns.items() if name not in chosen]
    return list(dict.fromkeys(found)) if long else found


def file_options(arguments: Namespace) -> dict[str, Any]:
    given = vars(arguments)
    return {name: given[name] for name in _FILE_OPTIONS if given[name] is not None}


@contextmanager
def naming_flags() -> Iterator[None]:
    """Reword the table reader's remedies, which name its arguments, for the command line."""
    try:
        yield
    except DataError as error:
        text = str(error)
        for name in _FILE_OPTIONS:
            flag = " --" + name.replace("_", "-")
            text = text.replace(f" {name}='", f"{flag} '").replace(f" {name}=", flag)
        if "has no column" in text:
            text += (
                " Map Pyomo names to columns with --input NAME=COLUMN and --decision NAME=COLUMN."
            )
        raise DataError(text) from error


def load_data(problem: ForwardProblem, path: str, arguments: Namespace) -> Observations:
    long, by = bool(arguments.row), getattr(arguments, "by", None)
    inputs = column_names(problem.input_names, arguments.input, "input", long)
    model = model_of(problem)
    choices = [options.names for options in options_of(model)] if arguments.decision else []
    decisions = column_names(model.observed_names, arguments.decision, "decision", long, choices)
    options = {"weights": arguments.weights, "by": by, **file_options(arguments)}
    read: Callable[..., Observations] = partial(read_observations, path, **options)
    with naming_flags():
        if long or arguments.input or arguments.decision:
            data = read(inputs, decisions)
        else:
            data = read_by_name(model, read, ColumnNames())
    # What the flags say wins over a column that happens to carry another Pyomo name.
    return bind_data(model, data, convexity=False, like=ColumnNames(inputs, decisions))


def _agent_labels(path: str, columns: list[str], arguments: Namespace) -> Array:
    """Read the column ``--by``, for the rows that ``read_columns`` gives of those columns."""
    request = Request(columns, [], [], [arguments.by], arguments.row or [])
    layout = arguments.sheet, arguments.delimiter, arguments.decimal, arguments.encoding
    most = MAX_BYTES if arguments.max_bytes is None else arguments.max_bytes
    file = TableFile(path, *layout, arguments.totals, most)
    with naming_flags(), file.within_memory():
        texts = file.columns(request).texts
        if request.row:
            return LongTable(request, texts, lambda i: f"row {i}").labels(arguments.by)
        return texts[arguments.by]


def load_inputs(
    problem: ForwardProblem, path: str, arguments: Namespace
) -> tuple[pd.DataFrame, Array | None]:
    """Return every row of the table, under the problem's names; and its agent, with ``--by``."""
    model, names, long = model_of(problem), problem.input_names, bool(arguments.row)
    if not names:
        labels = None if arguments.by is None else _agent_labels(path, [], arguments)
        return pd.DataFrame(index=range(1 if labels is None else len(labels))), labels
    columns = column_names(names, arguments.input, "input", long)
    with naming_flags():
        read: Callable[..., pd.DataFrame] = partial(read_columns, path, **file_options(arguments))
        table = read(columns) if long or arguments.input else inputs_by_name(model, read, None)
    u, read_as = table.to_numpy(), columns if long else list(table.columns)
    if long:
        u = long_inputs(model, u, list(table.columns), columns, Origin())[0]
    labels = None if arguments.by is None else _agent_labels(path, read_as, arguments)
    return pd.DataFrame(u, table.index, names), labels
