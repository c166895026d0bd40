"""Split delimited text into a table."""

from __future__ import annotations

import csv
import re
from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from pyomo_iop.data._layout import HEADER_SEARCH, Header, find_header
from pyomo_iop.data._numbers import is_number
from pyomo_iop.data._table import Table, quote
from pyomo_iop.errors import DataError, OptionError

_DELIMITERS = ",;\t| "
_SPELLINGS = {"tab": "\t", "\\t": "\t", "space": " ", "whitespace": " ", "\\s+": " "}
_END = "\ue000"


def check_delimiter(delimiter: object) -> str | None:
    """Return the character that the option stands for; a space is any run of white space."""
    if delimiter is None:
        return None
    character = _SPELLINGS.get(delimiter, delimiter) if isinstance(delimiter, str) else ""
    if len(character) != 1 or character in '"\r\n\x00':
        raise OptionError(
            f"delimiter must be one character, 'tab' or 'whitespace', got {delimiter!r}"
        )
    return character


def split_text(
    text: str, source: str, wanted: Sequence[str], delimiter: str | None
) -> tuple[Table, list[str]]:
    """Return the table under the header that has the wanted names, and the file's lines."""
    lines = text.split("\n")
    if declared := re.fullmatch(r'"?sep=([^"])"?[,;\t ]*', lines[0], re.IGNORECASE):
        delimiter = delimiter or declared[1]
        lines[0] = ""
    options = []
    for candidate in delimiter or _DELIMITERS:
        rows, starts = _split(lines[:HEADER_SEARCH], 0, candidate, source, whole=False)
        if header := _header(rows, candidate, wanted):
            options.append((header, candidate, starts))
    if not options:
        raise DataError(f"{source} is empty")
    if delimiter is None and len(options) > 1:
        # Under a header of one name a comma belongs to the number, and titles hold spaces.
        options = [o for o in options if o[1] != "," or len(o[0].names) > 1]
    header, delimiter, starts = max(
        options, key=lambda o: (o[0].found, o[0].fits, o[1] != " ", -o[0].position)
    )
    line = int(starts[header.position])
    rows, starts = _split(lines[line - 1 :], line - 1, delimiter, source, whole=True)
    return Table(source, header.names, line, rows[1:], starts[1:], delimiter), lines


def _header(rows: list[list[str]], delimiter: str, wanted: Sequence[str]) -> Header | None:
    if delimiter == " ":
        rows = [row[1:] if row[:1] == ["#"] and "#" not in wanted else row for row in rows]
    if any("[" in cell for row in rows for cell in row):
        rows = [_join_brackets(row, delimiter) for row in rows]
    header = find_header(rows, wanted)
    if header and delimiter == " " and not header.found:
        # Any title splits at its spaces into what looks like a header.
        return replace(header, fits=(header.fits[0], header.fits[1], False))
    return header


def _join_brackets(row: list[str], delimiter: str) -> list[str]:
    """Mend names such as x[1,2] that were written without quotes."""
    cells: list[str] = []
    for cell in row:
        if cells and cells[-1].count("[") > cells[-1].count("]"):
            cells[-1] += delimiter + cell
        else:
            cells.append(cell)
    return row if cells and cells[-1].count("[") > cells[-1].count("]") else cells


def _reader(lines: Iterable[str], delimiter: str) -> Any:
    if delimiter == " ":
        lines = (line.replace("\t", " ").strip() for line in lines)
    return csv.reader((line + "\n" for line in lines), delimiter=delimiter, skipinitialspace=True)


def _split(
    lines: list[str], offset: int, delimiter: str, source: str, *, whole: bool
) -> tuple[list[list[str]], np.ndarray]:
    """Return the rows and the line on which each starts."""
    reader = _reader([*lines, _END], delimiter)
    rows, ends = [], [0]
    try:
        for row in reader:
            rows.append(row)
            ends.append(reader.line_num)
    except csv.Error:
        rows.append([])
        ends.append(reader.line_num)
    # The end mark comes back as a row of its own unless an open quote swallowed it.
    if whole and rows[-1] != [_END]:
        raise DataError(
            f"line {offset + ends[-2] + 1} of {source} opens a quote that is never closed, "
            f"or has an overlong cell: {quote(lines[ends[-2]])}"
        )
    return rows[:-1], np.array(ends[:-2], dtype=int) + offset + 1


def align(table: Table, lines: list[str]) -> int:
    """Make sure that each cell is under its name; return the number of unnamed leading columns."""
    width = len(table.header)
    named = max((j + 1 for j, name in enumerate(table.header) if name), default=width)
    sizes = np.fromiter(map(len, table.rows), dtype=int, count=len(table.rows))
    if (sizes == width + 1).all() and _has_row_names(table, lines):
        table.header = ["", *table.header]
        return 1
    bad = sizes < named
    # An unquoted comma also adds a field, and pushes an empty last cell off the end.
    shifted = table.delimiter == "," and any(
        not table.rows[i][-1].strip() for i in np.flatnonzero(sizes == width)
    )
    for i in np.flatnonzero(sizes > width).tolist():
        bad[i] = shifted or bool("".join(table.rows[i][width:]).strip())
    for i in np.flatnonzero(bad).tolist()[:1]:
        if sizes[i] > width:
            advice = "quote the cells that hold the delimiter"
        else:
            advice = "write NA for the missing cells"
        raise DataError(
            f"{table.line(i)} has {sizes[i]} field{'s' * int(sizes[i] != 1)} but the header on "
            f"line {table.header_line} has {width}: {quote(lines[table.lines[i] - 1])}; {advice}, "
            f"or give delimiter= if it is not {table.delimiter!r}"
        )
    table.header = table.header[:named]
    return 0


def _has_row_names(table: Table, lines: list[str]) -> bool:
    """Recognise R's ``write.table``, whose header has no field for the row names."""
    names = table.column(0)
    if len(set(names)) < len(names) or not any(row[-1].strip() for row in table.rows):
        return False
    quoted = all(lines[line - 1].lstrip().startswith('"') for line in table.lines)
    if table.delimiter == ",":
        # Unquoted decimal commas also add a field to every row.
        return quoted and all(name.isdigit() for name in names)
    counted = any(names == [str(i + k) for i in range(len(names))] for k in (0, 1))
    return quoted or counted or not any(map(is_number, names))
