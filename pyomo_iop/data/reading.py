"""Read observations and columns of numbers from files."""

from __future__ import annotations

import os
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import pandas as pd

from pyomo_iop._checks import choice
from pyomo_iop.data._arrays import Block
from pyomo_iop.data._decoding import decode, read_bytes
from pyomo_iop.data._delimited import align, check_delimiter, split_text
from pyomo_iop.data._excel import read_workbook
from pyomo_iop.data._layout import handle_totals, remove_non_data
from pyomo_iop.data._names import Request, find_columns, name_list, trim
from pyomo_iop.data._numbers import is_number, parse_columns
from pyomo_iop.data._table import Table
from pyomo_iop.data.observations import Observations, assemble
from pyomo_iop.errors import DataError, IOPWarning, OptionError


def read_observations(
    path: str | os.PathLike[str],
    inputs: str | Sequence[str] | None,
    decisions: str | Sequence[str],
    *,
    weights: str | None = None,
    by: str | None = None,
    sheet: str | int | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    totals: str | None = None,
) -> Observations:
    """Read observations from a delimited text file, which may be compressed, or an xlsx workbook.

    The header is the row that has the named columns. Rows with no decision, or with an empty
    input, weight or label, are dropped and counted in ``dropped``.

    Parameters
    ----------
    path : str or path-like
        The file. Its contents, not its suffix, decide how it is read.
    inputs, decisions : str or list of str
        Column names, in the order of the problem's inputs and observed decisions. Case and
        spaces are ignored where no column matches exactly.
    weights : str, optional
        The column of weights.
    by : str, optional
        The column of group labels, whose text is kept in ``labels``.
    sheet : str or int, optional
        A sheet's name or 0-based position. By default, the one sheet that has the columns.
    delimiter : str, optional
        One character, ``"tab"`` or ``"whitespace"``. Detected by default.
    decimal : {".", ","}, optional
        The decimal mark. Detected by default.
    encoding : str, optional
        The text encoding. Detected by default.
    totals : {"drop", "keep"}, optional
        What to do with a row that looks like a total. By default it is an error.

    Returns
    -------
    Observations

    Raises
    ------
    DataError
        If the file cannot be used or is ambiguous. The message names the line and the remedy.

    Examples
    --------
    >>> data = read_observations("log.csv", ["price"], ["bought"])  # doctest: +SKIP
    """
    request = Request.of(inputs, decisions, weights, by)
    numeric = request.numeric
    table, positions = _load(path, numeric, request.by, sheet, delimiter, decimal, encoding, totals)
    values = parse_columns(table, positions[: len(numeric)], decimal)

    def block(role: str, names: list[Any]) -> Block:
        columns = values.take([numeric.index(name) for name in names], axis=1)
        return Block(role, columns, names, table.line, may_have_gaps=True)

    state = assemble(
        block("inputs", request.inputs),
        block("decisions", request.decisions),
        block("weights", request.weights) if request.weights else None,
        _labels(table, positions[-1]) if request.by else None,
        table.skipped,
    )
    return Observations._from_state(state)


def read_columns(
    path: str | os.PathLike[str],
    columns: str | Sequence[str],
    *,
    sheet: str | int | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    totals: str | None = None,
) -> pd.DataFrame:
    """Read columns of numbers from a file, keeping every row of data.

    Parameters
    ----------
    path : str or path-like
        Any file that :func:`read_observations` reads.
    columns : str or list of str
        Column names. Case and spaces are ignored where no column matches exactly.
    sheet, delimiter, decimal, encoding, totals : optional
        As for :func:`read_observations`.

    Returns
    -------
    pandas.DataFrame
        Floats under the names that were asked for, with NaN for empty cells.

    Examples
    --------
    >>> prices = read_columns("tomorrow.csv", ["price"])  # doctest: +SKIP
    """
    names = name_list("columns", columns)
    if not names:
        raise OptionError("columns must name at least one column")
    table, positions = _load(path, names, [], sheet, delimiter, decimal, encoding, totals)
    return pd.DataFrame(parse_columns(table, positions, decimal), columns=names)


def _load(
    path: str | os.PathLike[str],
    numeric: list[Any],
    textual: list[Any],
    sheet: str | int | None,
    delimiter: str | None,
    decimal: str | None,
    encoding: str | None,
    totals: str | None,
) -> tuple[Table, list[int]]:
    """Return the rows of data in a file, and the position of each named column."""
    if not isinstance(path, (str, os.PathLike)):
        raise OptionError(f"path must be the name of a file, got a {type(path).__name__}")
    delimiter = check_delimiter(delimiter)
    if decimal not in (None, ".", ","):
        raise OptionError(f"decimal must be '.' or ',', got {decimal!r}")
    if totals is not None:
        choice("totals", totals, ("drop", "keep"))
    wanted = [str(name) for name in numeric + textual]
    source = os.fspath(path)
    raw = read_bytes(Path(os.path.expanduser(source)))
    lines = None
    if raw.startswith(b"PK\x03\x04"):
        table = read_workbook(raw, source, wanted, sheet)
    elif raw.startswith(b"\xd0\xcf\x11\xe0"):
        raise DataError(f"{source} is an old .xls or an encrypted workbook; save it as xlsx or CSV")
    elif sheet is not None:
        raise OptionError(f"sheet applies to xlsx workbooks only, and {source} is not one")
    else:
        text, assumed = decode(raw, source, wanted, encoding)
        table, lines = split_text(text, source, wanted, delimiter)
        table.assumed_encoding = assumed

    positions = _locate(table, wanted)
    remove_non_data(table, positions[: len(numeric)])
    if table.rows and lines is not None:
        shift = align(table, lines)
        positions = [j + shift for j in positions]
    if table.rows:
        handle_totals(table, positions[: len(numeric)], totals)
    if not table.rows:
        raise DataError(f"{table.source} has no rows below its header")
    return table, positions


def _locate(table: Table, wanted: list[str]) -> list[int]:
    unit = "row" if table.is_workbook else "line"
    try:
        return find_columns(
            wanted, table.header, f"the header in {unit} {table.header_line} of {table.source}"
        )
    except DataError as error:
        advice = ""
        if all(map(is_number, table.header)):
            advice = " That row holds numbers: add a first row that names the columns."
        elif table.assumed_encoding and not "".join(table.header).isascii():
            advice = f" The file was read as {table.assumed_encoding}; give encoding= if it is not."
        elif len(table.header) == 1 and not table.is_workbook:
            advice = " If that line holds several names, give delimiter=."
        raise DataError(f"{error}{advice}") from None


def _labels(table: Table, j: int) -> list[str]:
    cells = table.column(j)
    texts = {cell: trim(cell) for cell in set(cells)}
    labels = [texts[cell] for cell in cells]
    if table.assumed_encoding and not "".join(texts.values()).isascii():
        i = next(i for i, label in enumerate(labels) if not label.isascii())
        warnings.warn(
            f"the file is not valid UTF-8, and reading it as {table.assumed_encoding} gives "
            f"the label {table.cell(i, j)}; give encoding= to confirm or correct that",
            IOPWarning,
            stacklevel=3,
        )
    return labels
