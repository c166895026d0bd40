"""A table in a file: its format, its options, and the steps from its bytes to its columns."""

from __future__ import annotations

import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from pyomo_iop import _checks
from pyomo_iop._files import as_path
from pyomo_iop._warn import warn
from pyomo_iop.data.arrays import Block
from pyomo_iop.data.choices import option_codes
from pyomo_iop.data.columns import Columns, frame_columns
from pyomo_iop.data.files.containers import ZIP, read_bytes
from pyomo_iop.data.files.decoding import decode
from pyomo_iop.data.files.delimited import align, check_delimiter, split_text
from pyomo_iop.data.files.excel import read_workbook
from pyomo_iop.data.files.layout import handle_totals, remove_non_data, suspect_lines
from pyomo_iop.data.files.numbers import has_value, is_number, parse_columns
from pyomo_iop.data.files.parquet import is_parquet, read_parquet
from pyomo_iop.data.files.table import Table
from pyomo_iop.data.files.units import starts_with_units
from pyomo_iop.data.label_text import label_texts
from pyomo_iop.data.names import Request, find_columns, spelling
from pyomo_iop.errors import DataError, OptionError

_SAMPLE = 32  # cells, one number among which shows that a column holds no labels


@dataclass
class TableFile:
    """A path, with the options of ``read_observations``."""

    path: str | os.PathLike[str]
    sheet: str | int | None
    delimiter: str | None
    decimal: str | None
    encoding: str | None
    totals: str | None
    max_bytes: int

    def __post_init__(self) -> None:
        self._place = as_path(self.path)
        self.delimiter = check_delimiter(self.delimiter)
        if self.decimal not in (None, ".", ","):
            raise OptionError(f"decimal must be '.' or ',', got {self.decimal!r}")
        if self.totals is not None:
            _checks.choice("totals", self.totals, ("drop", "keep"))
        self.max_bytes = _checks.count("max_bytes", self.max_bytes)
        self.source = os.fsdecode(self.path)

    @contextmanager
    def within_memory(self) -> Iterator[None]:
        """Report a table that is within the limit, but too large for this machine."""
        try:
            yield
        except MemoryError:
            raise DataError(f"{self.source} is too large for the memory that is free") from None

    def columns(self, request: Request) -> Columns:
        """Read the requested columns."""
        again = replace(self, path=self._place.absolute())
        other = partial(again._labels, request, self._version())
        names, count = request.numeric + request.textual, len(request.numeric)
        raw = read_bytes(self._place, self.max_bytes)
        if is_parquet(raw) and self.sheet is None:
            frame = read_parquet(raw, self.source, names, self.max_bytes)
            return replace(frame_columns(frame, request, self.source), other=other, index=None)
        table, positions = self._table(raw, request)
        place = dict(zip(request.numeric, positions, strict=False))
        only_decisions = set(request.choices) - {*request.inputs, *request.weights}
        choices = {name: found for name in only_decisions if (found := _choice(table, place[name]))}
        plain = [j for name, j in place.items() if name not in choices]
        values = parse_columns(table, plain, self.decimal, positions[count:]) if plain else {}
        numeric = {n: choices[n][0] if n in choices else values[j] for n, j in place.items()}
        options = {name: labels for name, (_, labels) in choices.items()}
        textual = zip(request.textual, positions[count:], strict=True)
        texts = {name: _texts(table, j) for name, j in textual}
        numbers = partial(_block, numeric, options, table.line)
        return Columns(numbers, texts, other, skipped=table.skipped)

    def _table(self, raw: bytes, request: Request) -> tuple[Table, list[int]]:
        """Return the rows of data, and where each wanted column is; the numeric ones come first."""
        wanted, count = list(map(spelling, request.numeric + request.textual)), len(request.numeric)
        if raw.startswith(ZIP):
            table = read_workbook(raw, self.source, wanted, self.sheet, self.max_bytes)
        elif raw.startswith(b"\xd0\xcf\x11\xe0"):
            raise DataError(
                f"{self.source} is an old .xls or an encrypted workbook; save it as xlsx or CSV"
            )
        elif self.sheet is not None:
            raise OptionError(f"sheet applies to xlsx workbooks only, and {self.source} is not one")
        else:
            text, assumed = decode(raw, self.source, wanted, self.encoding)
            table = split_text(text, self.source, wanted, self.delimiter)
            table.assumed_encoding = assumed
        positions, suspects = _locate(table, wanted), suspect_lines(table)
        remove_non_data(table, positions[:count], suspects)
        if starts_with_units(table, positions[:count], positions[count:], bool(request.row)):
            table.remove([0])
        if table.rows and not table.is_workbook:
            shift = align(table, positions[:count])
            positions = [j + shift for j in positions]
        if table.rows:
            handle_totals(table, positions[:count], suspects, self.totals)
        if not table.rows:
            raise DataError(f"{table.source} has no rows below its header")
        return table, positions

    def _version(self) -> tuple[int, int] | None:
        try:
            status = self._place.stat()
        except (OSError, ValueError):  # reading it will say why
            return None
        return status.st_size, status.st_mtime_ns

    def _labels(self, request: Request, version: tuple[int, int] | None, name: Any) -> pd.Series:
        """Read one more column, which is cheaper than keeping every one in case it is wanted."""
        if self._version() != version or not self._place.is_file():
            raise DataError(
                f"{self.source} has changed since it was read; read it with by={name!r}"
            )
        with self.within_memory():
            texts = self.columns(replace(request, by=[name])).texts[name]
        return pd.Series(texts, name=name).where(texts != "")


def _block(
    columns: dict[Any, np.ndarray],
    options: dict[Any, list[str]],
    line: Callable[[int], str],
    role: str,
    names: list[Any],
) -> Block:
    values = np.empty((len(next(iter(columns.values()))), len(names)))
    for k, name in enumerate(names):
        values[:, k] = columns[name]
    labels = {k: options[name] for k, name in enumerate(names) if name in options}
    return Block(role, values, names, line, may_have_gaps=True, options=labels)


def _choice(table: Table, j: int) -> tuple[np.ndarray, list[str]] | None:
    """Return the codes and labels of a column that names the option which was chosen."""
    rows = table.rows
    if any(has_value(rows[i][j]) for i in range(0, len(rows), len(rows) // _SAMPLE + 1)):
        return None
    return option_codes(_texts(table, j))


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
        error.args = (f"{error}{advice}",)
        raise


def _texts(table: Table, j: int) -> np.ndarray:
    cells = table.rows.column(j)
    column = label_texts(np.array(cells, dtype=object) if isinstance(cells, list) else cells)
    if table.assumed_encoding and not "".join(column).isascii():
        i = next(i for i, label in enumerate(column) if not label.isascii())
        warn(
            f"the file is not valid UTF-8, and reading it as {table.assumed_encoding} gives "
            f"the label {table.cell(i, j)}; give encoding= to confirm or correct that"
        )
    return column
