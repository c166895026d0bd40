"""Recognise R's ``write.table``, whose header has no field for the row names.

Other files also have one field more in every row than in the header: those with a delimiter at
the end of each row, and those with an unquoted decimal comma.
"""

from __future__ import annotations

import csv
from collections.abc import Sequence
from itertools import islice

from pyomo_iop._warn import warn
from pyomo_iop.data.files.numbers import is_number
from pyomo_iop.data.files.table import Table, lines_of, quote
from pyomo_iop.errors import DataError

R_REMEDY = "If R wrote it with row names, write it again with row.names=FALSE."
_SAMPLE = 100  # rows that are looked at as they are written


def has_row_names(table: Table, numeric: Sequence[int]) -> bool:
    """Whether each row starts with a name that the header lacks. Refuses a table in doubt."""
    rows, width = table.rows, len(table.header)
    if table.delimiter == " " and _hides_an_empty_column(table, numeric):
        raise DataError(
            f"{table.line(0)} seems to have a row name and an empty field, which white space "
            f"cannot show: {quote(table.written(rows.lines[0]))}. {R_REMEDY} Keep NA for gaps."
        )
    if not (rows.sizes == width + 1).all():
        return False
    ends_empty, quoted = bool(rows.end_empty().all()), rows.start_quoted()
    if ends_empty and (not table.header[-1] or (not quoted and width - 1 in numeric)):
        return False
    names = list(rows.column(0))
    if len(set(names)) < len(names):
        return False
    if ends_empty:
        return _before_an_empty_column(table, names, numeric)
    if table.delimiter == ",":
        # Text under the name of a number is not an integer part that lost its decimals.
        return quoted and (all(map(str.isdigit, names)) or (0 in numeric and _are_text(names)))
    return quoted or _are_counted(names) or _are_text(names)


def _fits_after_a_name(row: list[str], numeric: Sequence[int]) -> bool:
    return all(is_number(row[j + 1]) for j in numeric)


def _are_counted(names: list[str]) -> bool:
    first = {"0": 0, "1": 1}.get(names[0])
    return first is not None and names == list(map(str, range(first, first + len(names))))


def _are_text(names: list[str]) -> bool:
    return not any(map(is_number, names))


def _is_quoted_like_r(table: Table) -> bool:
    """R quotes the header and the row names, and no number."""
    if not table.written(table.header_line).startswith('"') or not table.rows.start_quoted():
        return False
    written = table.written(table.rows.lines[0])
    return any(is_number(cell) and f'"{cell}"' not in written for cell in table.rows[0][1:] if cell)


def _before_an_empty_column(table: Table, names: list[str], numeric: Sequence[int]) -> bool:
    """Tell row names before a column that is all gaps from a delimiter at the end of each row."""
    like_r, counted = _is_quoted_like_r(table), len(names) > 1 and _are_counted(names)
    last_is_wanted = len(table.header) - 1 in numeric
    if not _fits_after_a_name(table.rows[0], numeric):
        return False
    if 0 in numeric and (like_r or _are_text(names)):
        return True
    if not like_r and (last_is_wanted or not counted):
        return False
    doubt = (
        f"each row of {table.source} has one field more than the header on line "
        f"{table.header_line}, and ends in an empty one: either it starts with a row name, or it "
        "ends in a spare delimiter"
    )
    remedy = f"{R_REMEDY} If not, end the header with a delimiter too."
    # R's own row names are 1, 2, 3, and seldom is a column asked for that is all gaps.
    if like_r and (counted or not last_is_wanted):
        raise DataError(f"{doubt}. {remedy}")
    warn(f"{doubt}; reading the second. {remedy}")
    return False


def _hides_an_empty_column(table: Table, numeric: Sequence[int]) -> bool:
    """With ``na=""`` and a space between fields, a row name can make up for a gap."""
    rows, width = table.rows, len(table.header)
    if not (rows.sizes == width).all() or not _is_quoted_like_r(table):
        return False
    lines = list(islice(lines_of(table.text), rows.lines[:_SAMPLE][-1]))
    header, *sample = csv.reader(
        [lines[number - 1] for number in (table.header_line, *rows.lines[:_SAMPLE])], delimiter=" "
    )
    if len(header) != width or any(len(row) != width + 1 for row in sample):
        return False
    if not _fits_after_a_name(sample[0], numeric):
        return False
    names = [row[0] for row in sample]
    only_trailing = width - 1 in numeric and 0 not in numeric and not any(row[-1] for row in sample)
    return len(set(names)) == len(names) and (not only_trailing or _are_counted(names))
