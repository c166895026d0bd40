"""Tell a table's header and data from the titles, notes and totals around them."""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from pyomo_iop.data.files.numbers import is_number, parse_cell
from pyomo_iop.data.files.table import Table, quote
from pyomo_iop.data.lost_rows import TOTALS
from pyomo_iop.data.names import fold, trim
from pyomo_iop.errors import DataError

HEADER_SEARCH = 500
"""The header is looked for in this many lines."""

_TOTALS = (
    *("total", "totals", "subtotal", "subtotals", "sum", "mean", "average", "avg"),
    *("summe", "gesamt", "gesamtsumme", "gesamtergebnis", "somme", "totale", "totaal", "suma"),
    *("итого", "合計", "合计"),
)
_FIRST_WORDS = {*_TOTALS, "grand", "sub"}
_TOTAL = re.compile(
    rf"\W*({'|'.join(_TOTALS)}|(grand |sub-? ?)totals?|total général)(\s*\(.*\))?\W*",
    re.IGNORECASE,
)


@dataclass(frozen=True)
class Header:
    """A row that may be the header."""

    position: int
    names: list[str]
    found: int
    fits: tuple[bool, ...]


def find_header(rows: Sequence[list[str]], wanted: Sequence[str], least: int = 0) -> Header | None:
    """Return the row with the most wanted names; among equals, the first with data below it.

    Rows with fewer than ``least`` of them are passed over.
    """
    keys = {fold(name) for name in wanted}
    filled = [(i, row) for i, row in enumerate(rows) if not _is_blank(row)]
    best: Header | None = None
    for k, (i, row) in enumerate(filled):
        names = _header_names(row, keys)
        hits = {key: j for j, key in enumerate(map(fold, names)) if key in keys}
        if len(hits) < least:
            continue
        if best and (len(hits) < best.found or names == best.names):
            continue
        below = filled[k + 1][1] if k + 1 < len(filled) else []
        extra = len(below) - len(names)
        texts = sum(not is_number(name) for name in names)
        if hits:
            numbers = any(is_number(below[j]) for j in hits.values() if j < len(below))
            fits = (numbers and extra in (0, 1), extra == 0, len(names) > 1)
        else:
            # Only an error message depends on this: it suggests names from the likeliest row.
            numbers = any(is_number(cell) for cell in below if cell.strip())
            fits = (numbers and extra in (0, 1), texts > 1, texts >= len(names) - 1)
        if best is None or (len(hits), fits) > (best.found, best.fits):
            best = Header(i, names, len(hits), fits)
        if best.found == len(keys) and best.fits[0]:
            break
    return best


def _header_names(row: list[str], keys: set[str]) -> list[str]:
    names = [trim(cell) for cell in row]
    # numpy.savetxt writes its header as a comment.
    if fold(names[0]) not in keys and names[0].startswith("#") and len(names[0]) > 1:
        names[0] = names[0][1:].strip()
    return names


def _is_blank(row: list[str]) -> bool:
    return not "".join(row).strip(" \t\n\xa0\ufeff")


def suspect_lines(table: Table) -> np.ndarray:
    """Return the lines that the rules below need look at: in most tables, none."""
    return table.rows.suspects(_FIRST_WORDS, next(filter(None, table.header), ""))


def remove_non_data(table: Table, numeric: Sequence[int], suspects: np.ndarray) -> None:
    """Remove blank rows, comments, rules, repeats of the header and notes under the table."""
    width = len(table.header)
    first = table.header[0]
    blank, other = np.flatnonzero(table.rows.sizes == 0).tolist(), []
    for i in table.rows.on(suspects):
        row = table.rows[i]
        start = row[0].strip()
        if start[:1].isdigit() and start != first:
            continue
        if _is_blank(row):
            # A lone "" is how CSV writers mark an empty cell in a table of one column.
            if width > 1 or row != [""] or table.delimiter == " ":
                blank.append(i)
        elif start.startswith("#") and not is_number(start):
            cells = [row[j] for j in numeric if j < len(row) and row[j].strip()]
            if len(row) != width or not (any(map(is_number, cells)) or _is_error(start)):
                other.append(i)
        elif (start.startswith(("---", "===")) and not "".join(row).strip("-=+: ")) or (
            start.lstrip("\ufeff") == first and [trim(cell) for cell in row] == table.header
        ):
            other.append(i)
    gone = set(blank + other)
    table.remove(blank + other + _footnotes(table, gone, set(blank)))


def _is_error(cell: str) -> bool:
    """Recognise what a spreadsheet shows in place of a value, such as #DIV/0! or ####."""
    return re.fullmatch(r"#[A-Z/0]+[!?]|###+", cell) is not None


def _footnotes(table: Table, gone: set[int], blank: set[int]) -> list[int]:
    """Return the last rows if each is one piece of text that cannot be a row of data."""
    notes: list[int] = []
    sure = 0
    for i in range(len(table.rows) - 1, -1, -1):
        if i in gone:
            sure = len(notes) if i in blank else sure
            continue
        row = table.rows[i]
        cells = [cell for cell in row if cell.strip()]
        spaced = table.delimiter == " " or len(row) < len(table.header)
        if any(map(is_number, cells)) or not cells or (len(cells) > 1 and not spaced):
            break
        notes.append(i)
        if len(row) < len(table.header) and not row[0].strip()[:1].isdigit():
            sure = len(notes)
    return notes[:sure]


def handle_totals(
    table: Table, numeric: Sequence[int], suspects: np.ndarray, totals: str | None
) -> None:
    """Refuse or drop the rows that summarise other rows."""
    if totals == "keep":
        return
    found = _labelled_totals(table, suspects)
    last = len(table.rows) - 1
    if not found and _is_unlabelled_total(table, numeric):
        found = [last]
    if found and totals is None:
        row = ", ".join(cell.strip() for cell in table.rows[found[0]] if cell.strip())
        raise DataError(
            f"{table.line(found[0])} looks like a totals row, not an observation: {quote(row)}; "
            "delete it, or give totals='drop' to leave it out or totals='keep' to use it"
        )
    table.remove(found, TOTALS)


def _labelled_totals(table: Table, suspects: np.ndarray) -> list[int]:
    found = []
    verdicts: dict[str, bool] = {}
    for i in table.rows.on(suspects):
        row = table.rows[i]
        label = row[0] or next((cell for cell in row if cell), "")
        if label[:1].isdigit():
            continue
        if label not in verdicts:
            verdicts[label] = _TOTAL.fullmatch(label) is not None
        if verdicts[label]:
            found.append(i)
    return found


def _is_unlabelled_total(table: Table, numeric: Sequence[int]) -> bool:
    """Say whether the last row alone has no first cell, and holds a column's sum."""
    rows = table.rows
    if len(rows) < 3 or rows[-1][0].strip() or not all(map(str.strip, rows.column(0)[:-1])):
        return False
    for j in numeric:
        for mark in ".,":
            values = np.array([parse_cell(cell, mark) for cell in rows.column(j)], dtype=float)
            total = np.nansum(values[:-1])
            if np.count_nonzero(values[:-1]) > 1 and np.isclose(values[-1], total, 1e-6, 0):
                return True
    return False
