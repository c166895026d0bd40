"""Read the numbers in a table's text, whichever decimal mark they use."""

from __future__ import annotations

import math
import re
import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from pyomo_iop._warn import warn
from pyomo_iop.data.files.table import Stored, Table
from pyomo_iop.data.names import trim
from pyomo_iop.errors import DataError

_MISSING = (
    *("", "na", "n/a", "n.a.", "#n/a", "#na", "<na>", "nan", "null", "none", "\\n"),
    *("-", "--", ".", "..", "?"),
)
_WORDS = {**dict.fromkeys(_MISSING, math.nan), "true": 1.0, "false": 0.0}
# The usual spellings of those, for a reader that heeds case. Any other is read a cell at a time.
_SPELT_MISSING = sorted(
    {"NaN", *(case(word) for word in _MISSING for case in (str.lower, str.upper, str.title))}
)
_SAMPLE = 32  # cells of a column that are asked for its decimal mark
_PLAIN = str.maketrans("\u2212\u2010\u2011\u2012\u2013\u2014\u2019", "------'")
_CURRENCY = re.compile("[$€£¥₹]")
_OTHER = {".": ",", ",": "."}
# Groups of three digits, or Indian groups of two before the last three.
_GRAMMAR = {
    mark: re.compile(
        rf"[+-]?(?:\d*|[1-9]\d{{0,2}}(?P<group>[{other} '])"
        rf"(?:(?:\d{{3}}(?P=group))*|(?:\d{{2}}(?P=group))*)\d{{3}})"
        rf"(?:[{mark}]\d*)?(?:e[+-]?\d+)?"
    )
    for mark, other in _OTHER.items()
}


def parse_cell(cell: str, mark: str) -> float | None:
    """Return the cell's number, NaN if it is marked empty, or None if it is other text."""
    text = trim(cell)
    if not text.isascii():
        if any(unicodedata.category(character) == "No" for character in text):
            return None  # Normalising would turn 10² into 102.
        text = unicodedata.normalize("NFKC", text).translate(_PLAIN)
    text = text.lower().removeprefix("'")
    if text in _WORDS:
        return _WORDS[text]
    if text.startswith('="') and text.endswith('"'):
        text = text[2:-1]
    text = re.sub(r"^([+-]?)[$€£¥₹] ?| ?[$€£¥₹]$", r"\1", text, count=1)
    if text.endswith("-") and text[0].isdigit():
        text = "-" + text[:-1]
    match = _GRAMMAR[mark].fullmatch(text)
    if not match:
        return None
    if match["group"]:
        text = text.replace(match["group"], "")
    try:
        return float(text.replace(mark, "."))
    except ValueError:
        return None


def is_number(cell: str) -> bool:
    """Say whether a cell is a number, or marked empty, under either decimal mark."""
    return parse_cell(cell, ".") is not None or parse_cell(cell, ",") is not None


def has_value(cell: str) -> bool:
    """Say whether a cell is a number under either decimal mark, and not marked empty."""
    values = (parse_cell(cell, mark) for mark in ".,")
    return any(value is not None and not math.isnan(value) for value in values)


def _parse(cells: Sequence[str], mark: str) -> np.ndarray | int:
    """Return the cells' numbers, or the position of the first cell that has none."""
    other = _OTHER[mark]
    values = []
    unusual: dict[str, float | None] = {}
    value: float | None
    for cell in cells:
        if other not in cell and "_" not in cell:
            try:
                values.append(float(cell.replace(mark, ".")))
                continue
            except ValueError:
                pass
        if cell not in unusual:
            unusual[cell] = parse_cell(cell, mark)
        if (value := unusual[cell]) is None:
            return len(values)
        values.append(value)
    return np.array(values, dtype=float)


@dataclass
class _Column:
    """A column's numbers under each decimal mark that fits all of its cells."""

    texts: list[str]
    readings: dict[str, np.ndarray]
    first_bad: int

    @classmethod
    def of(cls, table: Table, j: int, marks: str) -> _Column:
        texts = cells = list(table.rows.column(j))
        stored = []
        if table.is_workbook:
            stored = [i for i, cell in enumerate(cells) if isinstance(cell, Stored)]
            texts = ["" if isinstance(cell, Stored) else cell for cell in cells]
        readings, first_bad = {}, 0
        for mark in marks:
            values = _parse(texts, mark)
            if isinstance(values, int):
                first_bad = max(first_bad, values)
            else:
                values[stored] = [float(cells[i]) for i in stored]
                readings[mark] = values
        return cls(texts, readings, first_bad)

    def first_doubt(self) -> int | None:
        """Return the first cell whose value depends on the decimal mark."""
        if len(self.readings) < 2:
            return None
        point, comma = self.readings["."], self.readings[","]
        differ = np.flatnonzero((point != comma) & ~np.isnan(point))
        return int(differ[0]) if len(differ) else None


def parse_columns(
    table: Table, positions: Sequence[int], decimal: str | None, textual: Sequence[int] = ()
) -> dict[int, np.ndarray]:
    """Return the given columns as finite numbers and NaN, by position.

    The ``textual`` columns are those that the caller will ask for next.
    """
    distinct = list(dict.fromkeys(positions))
    return _at_once(table, distinct, decimal, textual) or _cell_by_cell(table, distinct, decimal)


def _spread(positions: np.ndarray) -> list[int]:
    return positions[:: len(positions) // _SAMPLE + 1].tolist()


def _proves(cell: str, mark: str) -> bool:
    """Whether a cell is a number under this decimal mark alone."""
    return parse_cell(cell, mark) is not None and parse_cell(cell, _OTHER[mark]) is None


def _at_once(
    table: Table, positions: list[int], decimal: str | None, textual: Sequence[int]
) -> dict[int, np.ndarray] | None:
    """Return the columns if they are plain numbers whose decimal mark is beyond doubt."""
    rows = table.rows
    sample = [rows[i] for i in _spread(np.arange(len(rows)))]
    mark = decimal or ("," if any("," in row[j] for row in sample for j in positions) else ".")
    numbers = rows.plain_numbers(positions, textual, mark, _SPELT_MISSING)
    if numbers is None:
        return None
    reals = {j: values for j, values in numbers.items() if values.dtype.kind == "f"}
    if any(np.isinf(values).any() for values in reals.values()):
        return None
    if decimal or not reals or any(_proves(row[j], mark) for row in sample for j in reals):
        return numbers
    # Between commas or spaces 1.234 has a decimal point, unless some cell shows decimal commas.
    usual = mark == "." and table.delimiter in (",", " ") and not rows.may_hold(",")
    if not rows.may_hold(mark) or (usual and not rows.may_group_with_points()):
        return numbers
    for j, values in reals.items():
        fractions = np.flatnonzero(np.abs(values - np.rint(values)) > 0)
        if any(_proves(rows[i][j], mark) for i in _spread(fractions)):
            return numbers
    return None


def _cell_by_cell(table: Table, positions: list[int], decimal: str | None) -> dict[int, np.ndarray]:
    columns = {j: _Column.of(table, j, decimal or ".,") for j in positions}
    for j, column in columns.items():
        _check(table, j, column, decimal)
    shown: set[str] | None = None
    numbers = {}
    for j, column in columns.items():
        mark = next(iter(column.readings))
        if (i := column.first_doubt()) is not None:
            shown = _marks_shown(table, columns) if shown is None else shown
            mark = _settle(table, i, j, column, shown)
        numbers[j] = column.readings[mark]
        for i in np.flatnonzero(np.isinf(numbers[j])).tolist()[:1]:
            raise DataError(f"values must be finite, got {table.cell(i, j)}")
    return numbers


def _check(table: Table, j: int, column: _Column, decimal: str | None) -> None:
    if column.readings:
        symbols = list(dict.fromkeys(_CURRENCY.findall("".join(column.texts))))
        if len(symbols) > 1:
            i = next(i for i, text in enumerate(column.texts) if symbols[1] in text)
            raise DataError(f"a column must keep to {symbols[0]}, got {table.cell(i, j)}")
        return
    text = column.texts[column.first_bad].strip()
    if is_number(text) and decimal:
        advice = f"it does not fit decimal={decimal!r}"
    elif is_number(text):
        advice = "the column mixes decimal points and decimal commas, so make them alike"
    elif text.endswith("%"):
        advice = "write it without the percent sign, on the scale that the model uses"
    elif text.startswith("="):
        advice = "the formula has no stored result, so open the file in a spreadsheet and save it"
    elif re.match(r"\d+([-/.])\d+\1\d+|\d+:\d\d", text):
        advice = "convert dates and times to numbers"
    elif text[:1] + text[-1:] == "()" and is_number(text[1:-1]):
        advice = "if the brackets mean a negative number, write a minus sign instead"
    elif column.first_bad == 0 and not any(map(str.isdigit, "".join(table.rows[0]))):
        advice = "if that row holds units or more of the header, delete it"
    else:
        advice = "correct the cell, or leave it empty if the value is missing"
    raise DataError(f"expected a number, got {table.cell(column.first_bad, j)}; {advice}")


def _marks_shown(table: Table, wanted: dict[int, _Column]) -> set[str]:
    """Return the decimal marks that some column proves, asking the wanted columns first."""

    def proved(columns: Sequence[_Column]) -> set[str]:
        return {mark for c in columns if len(c.readings) == 1 for mark in c.readings}

    others = (j for j in range(len(table.header)) if j not in wanted)
    return proved(list(wanted.values())) or proved([_Column.of(table, j, ".,") for j in others])


def _settle(table: Table, i: int, j: int, column: _Column, shown: set[str]) -> str:
    """Choose the decimal mark of a column whose cells, such as 1,234, fit both."""
    commas = any("," in text for text in column.texts)
    if not commas and table.delimiter == "," and shown != {","}:
        return "."
    if len(shown) == 1:
        return next(iter(shown))
    doubt = (
        f"{table.cell(i, j)} can mean {column.readings['.'][i]:.15g} or "
        f"{column.readings[','][i]:.15g}"
    )
    if not commas and not shown and table.delimiter != ";":
        # With a point in every cell this is a fixed format, far more often than thousands.
        if table.delimiter == " ":
            return "."
        if not any(text.strip().lstrip("+-").isdigit() for text in column.texts):
            message = f"{doubt}; reading the first, so give decimal=',' if that is wrong"
            warn(message)
            return "."
    raise DataError(f"{doubt}; give decimal='.' for the first or decimal=',' for the second")
