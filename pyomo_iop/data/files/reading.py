"""Read observations and columns of numbers from files."""

from __future__ import annotations

import os
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from pyomo_iop.data.arrays import as_pandas
from pyomo_iop.data.columns import Columns, frame_columns
from pyomo_iop.data.files.containers import MAX_BYTES
from pyomo_iop.data.files.table_file import TableFile
from pyomo_iop.data.long import LongTable
from pyomo_iop.data.names import Request, name_list
from pyomo_iop.data.observations import Observations, observations_of
from pyomo_iop.errors import DataError, OptionError


def read_observations(
    path: str | os.PathLike[str],
    inputs: str | Sequence[str] | None,
    decisions: str | Sequence[str],
    *,
    weights: str | None = None,
    by: str | None = None,
    row: str | Sequence[str] | None = None,
    sheet: str | int | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    totals: str | None = None,
    max_bytes: int = MAX_BYTES,
) -> Observations:
    """Read observations from delimited text, an xlsx workbook or Parquet, which may be packed.

    The header is the row that has the named columns. Rows with no decision, or with an empty
    input, weight or label, are dropped and counted in ``dropped``.

    Parameters
    ----------
    path : str or path-like
        The file. Its contents, not its suffix, decide how it is read.
    inputs, decisions : str or list of str
        Column names; those that are not the problem's own go in the order of its inputs and
        observed decisions. Case and spaces are ignored where no column matches exactly.
    weights : str, optional
        The column of weights.
    by : str, optional
        The column of group labels, whose text is kept in ``labels``.
    row : str or list of str, optional
        For a long table, the columns that identify an observation. A name such as
        ``"output[plant]"`` then stands for a column of ``output`` for each value of ``plant``.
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
    max_bytes : int, optional
        The limit on the table's unpacked size; by default 512 MiB.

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
    request = Request.of(inputs, decisions, weights, by, row)
    file = TableFile(path, sheet, delimiter, decimal, encoding, totals, max_bytes)
    with file.within_memory():
        return observations_of(file.columns(request), request)


def read_columns(
    path: str | os.PathLike[str],
    columns: str | Sequence[str],
    *,
    row: str | Sequence[str] | None = None,
    sheet: str | int | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    totals: str | None = None,
    max_bytes: int = MAX_BYTES,
) -> pd.DataFrame:
    """Read columns of numbers from a file, keeping every row of data.

    Parameters
    ----------
    path : str or path-like
        Any file that :func:`read_observations` reads.
    columns : str or list of str
        Column names. Case and spaces are ignored where no column matches exactly.
    row, sheet, delimiter, decimal, encoding, totals, max_bytes : optional
        As for :func:`read_observations`.

    Returns
    -------
    pandas.DataFrame
        Floats under the names that were asked for, with NaN for empty cells. A long table's
        are indexed by the text of ``row``.

    Examples
    --------
    >>> prices = read_columns("tomorrow.csv", ["price"])  # doctest: +SKIP
    """
    names = name_list("columns", columns)
    if not names:
        raise OptionError("columns must name at least one column")
    request = Request(names, [], [], [], name_list("row", row))
    file = TableFile(path, sheet, delimiter, decimal, encoding, totals, max_bytes)
    with file.within_memory():
        found = file.columns(request)
        block = found.numbers("values", request.numeric)
        block.refuse(np.isinf, "be finite")
        if not request.row:
            return pd.DataFrame(block.values, columns=names)
        table = LongTable(request, found.texts, block.row)
        block = table.numbers(block, names)
        return pd.DataFrame(block.values, table.keys, block.names)


def columns_from(table: Any, request: Request) -> Columns:
    """Find the requested columns in a frame, or in a file that needs no options."""
    if isinstance(table, pd.DataFrame):
        return frame_columns(table, request)
    file = TableFile(table, None, None, None, None, None, MAX_BYTES)
    with file.within_memory():
        return file.columns(request)


def observations_from(table: Any, inputs: Any, decisions: Any, row: Any = None) -> Observations:
    """Take the named columns from a frame or a file."""
    if isinstance(table, (str, os.PathLike)):
        return read_observations(table, inputs, decisions, row=row)
    frame = as_pandas("data", table)
    if isinstance(table, pd.Series) and table.name is not None:
        frame = table.to_frame()
    if not isinstance(frame, pd.DataFrame):
        raise DataError(
            f"data must be Observations, a DataFrame or the path of a file, got "
            f"{type(table).__name__}. For arrays, use Observations(u, y)."
        )
    return Observations.from_frame(frame, inputs, decisions, row=row)
