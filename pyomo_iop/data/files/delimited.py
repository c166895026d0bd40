"""Split delimited text into a table."""

from __future__ import annotations

import codecs
import csv
import re
from collections.abc import Sequence
from dataclasses import replace
from itertools import islice

import numpy as np

from pyomo_iop.data.files.layout import HEADER_SEARCH, Header, find_header
from pyomo_iop.data.files.row_names import R_REMEDY, has_row_names
from pyomo_iop.data.files.scanned import ScannedRows, csv_reader
from pyomo_iop.data.files.scanning import scan
from pyomo_iop.data.files.table import Rows, Table, lines_of, quote
from pyomo_iop.errors import DataError, OptionError

_DELIMITERS = ",;\t| "
_SPELLINGS = {"tab": "\t", "\\t": "\t", "space": " ", "whitespace": " ", "\\s+": " "}
_LINES_BELOW = 20  # of a header: enough to hold its first rows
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


def split_text(text: bytes, source: str, wanted: Sequence[str], delimiter: str | None) -> Table:
    """Return the table under the header that has the wanted names."""
    lines = list(islice(lines_of(text), HEADER_SEARCH)) or [""]
    if declared := re.fullmatch(r'"?sep=([^"])"?[,;\t ]*', lines[0], re.IGNORECASE):
        delimiter = delimiter or declared[1]
        lines[0] = ""
    # A row with none of the names serves only to word the error.
    options = _headers(lines, wanted, delimiter, 1) or _headers(lines, wanted, delimiter, 0)
    if not options:
        raise DataError(f"{source} is empty")
    if delimiter is None and len(options) > 1:
        # Under a header of one name a comma belongs to the number, and titles hold spaces.
        options = [o for o in options if o[1] != "," or len(o[0].names) > 1]
    if delimiter is None and _has_quoted_tabs(lines, options):
        options = [o for o in options if o[1] != " "]
    header, delimiter, starts = max(
        options, key=lambda o: (o[0].found, o[0].fits, o[1] != " ", -o[0].position)
    )
    line = int(starts[header.position])
    start = len(codecs.BOM_UTF8) * text.startswith(codecs.BOM_UTF8)
    for _ in range(line - 1):
        start = text.index(b"\n", start) + 1
    if found := scan(text, start, delimiter):
        below: Rows = ScannedRows(found, line, delimiter)
    else:
        below = _split_all(text[start:].decode(), line, delimiter, source)
    table = Table(source, header.names, line, below, delimiter, text)
    table.remove([0])
    return table


def _has_quoted_tabs(lines: list[str], options: list[tuple[Header, str, np.ndarray]]) -> bool:
    """Whether tabs part quoted names. Two in a row then hold an empty cell, and do not align."""
    found = {delimiter: (header, starts) for header, delimiter, starts in options}
    if "\t" not in found or " " not in found or found["\t"][0].names != found[" "][0].names:
        return False
    header, starts = found["\t"]
    top = [lines[start - 1] for start in starts[header.position :][:2]]
    counts = [line.count("\t") for line in top]
    return all(line.startswith('"') for line in top) and counts == [counts[0], counts[0] + 1]


def _headers(
    lines: list[str], wanted: Sequence[str], delimiter: str | None, least: int
) -> list[tuple[Header, str, np.ndarray]]:
    """Return each delimiter's best header of at least so many names, with the rows' lines."""
    options: list[tuple[Header, str, np.ndarray]] = []
    head = "".join(lines)
    for candidate in delimiter or _DELIMITERS:
        occurs = candidate in head or (candidate == " " and "\t" in head)
        if not occurs and any(header.found > 1 for header, _, _ in options):
            continue
        rows, starts = _split(lines, 0, candidate, "", whole=False)
        if header := _header(rows, candidate, wanted, least):
            options.append((header, candidate, starts))
            if header.found == len(wanted) and all(header.fits):  # no later row can do better
                lines = lines[: starts[header.position] + _LINES_BELOW]
    return options


def _split_all(text: str, first_line: int, delimiter: str, source: str) -> Rows:
    lines = text.split("\n")
    cells, starts = _split(lines, first_line - 1, delimiter, source, whole=True)
    quoted = [lines[start].lstrip().startswith('"') for start in (starts - first_line).tolist()]
    return Rows(cells, starts, quoted)


def _header(
    rows: list[list[str]], delimiter: str, wanted: Sequence[str], least: int
) -> Header | None:
    if delimiter == " ":
        rows = [row[1:] if row[:1] == ["#"] and "#" not in wanted else row for row in rows]
    if any("[" in cell for row in rows for cell in row):
        rows = [_join_brackets(row, delimiter) for row in rows]
    header = find_header(rows, wanted, least)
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


def _split(
    lines: list[str], offset: int, delimiter: str, source: str, *, whole: bool
) -> tuple[list[list[str]], np.ndarray]:
    """Return the rows and the line on which each starts."""
    reader = csv_reader([*lines, _END], delimiter)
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


def align(table: Table, numeric: Sequence[int]) -> int:
    """Make sure that each cell is under its name; return the number of unnamed leading columns."""
    if has_row_names(table, numeric):
        table.header = ["", *table.header]
        return 1
    rows, sizes, width = table.rows, table.rows.sizes, len(table.header)
    named = max((j + 1 for j, name in enumerate(table.header) if name), default=width)
    bad = sizes < named
    if (wide := sizes > width).any():
        empty = rows.end_empty()
        # An unquoted comma also adds a field, and pushes an empty last cell off the end.
        shifted = table.delimiter == "," and empty[sizes == width].any()
        bad |= wide if shifted else wide & ~empty
        for i in np.flatnonzero(~bad & (sizes > width + 1)).tolist():
            bad[i] = bool("".join(rows[i][width:]).strip())
    for i in np.flatnonzero(bad)[:1].tolist():
        if sizes[i] > width:
            advice = "quote the cells that hold the delimiter"
        else:
            advice = "write NA for the missing cells"
        like_r = (sizes == width + 1).all() or (table.delimiter == " " and rows.start_quoted())
        raise DataError(
            f"{table.line(i)} has {sizes[i]} field{'s' * int(sizes[i] != 1)} but the header on "
            f"line {table.header_line} has {width}: {quote(table.written(rows.lines[i]))}; "
            f"{advice}, or give delimiter= if it is not {table.delimiter!r}"
            + (f". {R_REMEDY}" if like_r else "")
        )
    table.header = table.header[:named]
    return 0
