"""Write tables that are safe to open in a spreadsheet."""

from __future__ import annotations

import decimal
import numbers
import os
import re
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from pyomo_iop._files import atomic_path
from pyomo_iop.errors import DataError

_FORMULA = re.compile(r"[\t\r]|\s*[=+\-@]")
# Semicolons and tabs are quoted too, since many spreadsheets split at them.
_NEEDS_QUOTES = re.compile(r'[",;\t\r\n]')


def write_csv(frame: pd.DataFrame | pd.Series, path: str | os.PathLike[str]) -> None:
    """Write a table as UTF-8 CSV, replacing ``path`` only once the whole file is written.

    Numbers keep their full precision. Text that a spreadsheet would take for a formula gets a
    leading apostrophe.

    Parameters
    ----------
    frame : pandas.DataFrame or pandas.Series
        The table. Its index is written too, unless it is unnamed and just counts the rows.
    path : str or path-like
        The file to write.

    Examples
    --------
    >>> write_csv(pd.DataFrame({"x": [0.1, -2.0]}), "decisions.csv")  # doctest: +SKIP
    """
    if isinstance(frame, pd.Series):
        frame = frame.to_frame("value" if frame.name is None else frame.name)
    if not isinstance(frame, pd.DataFrame):
        raise DataError(f"frame must be a pandas DataFrame, got a {type(frame).__name__}")
    with atomic_path(path) as temporary, temporary.open("w", encoding="utf-8", newline="") as file:
        file.writelines(line + "\n" for line in csv_lines(frame))


def csv_lines(frame: pd.DataFrame) -> Iterator[str]:
    index = frame.index
    header = list(frame.columns)
    if frame.columns.nlevels > 1:
        header = [" ".join(map(str, levels)).strip() for levels in header]
    columns = [frame.iloc[:, j] for j in range(frame.shape[1])]
    if index.names != [None] or not index.equals(pd.RangeIndex(len(frame))):
        header = [*index.names, *header]
        columns = [*(index.get_level_values(k) for k in range(index.nlevels)), *columns]
    cells = [map(_field, column.tolist()) for column in columns]
    yield ",".join(map(_field, header))
    # A lone empty cell is quoted, or it would read back as a blank line.
    yield from (",".join(row) or '""' for row in zip(*cells, strict=True))


def _field(value: Any) -> str:
    if isinstance(value, (float, np.floating)):
        return "" if value != value else repr(float(value))
    if value is None or value is pd.NA or value is pd.NaT:
        return ""
    text = str(value)
    if isinstance(value, (numbers.Integral, decimal.Decimal)):
        return text
    if _FORMULA.match(text):
        text = "'" + text
    quoted = _NEEDS_QUOTES.search(text) or (isinstance(value, str) and text[:1].isdigit())
    return '"' + text.replace('"', '""') + '"' if quoted else text
