"""Read a table from an xlsx workbook."""

from __future__ import annotations

import io
import re
import warnings
import zipfile
from collections.abc import Iterator, Sequence
from contextlib import closing
from itertools import islice
from typing import Any

import numpy as np

from pyomo_iop._optional import require
from pyomo_iop.data.files.containers import too_large
from pyomo_iop.data.files.layout import HEADER_SEARCH, Header, find_header
from pyomo_iop.data.files.table import Rows, Stored, Table
from pyomo_iop.data.names import fold
from pyomo_iop.errors import (
    DataError,
    IOPError,
    OptionError,
    listing,
    near_matches,
)

_FORMULA_WITHOUT_RESULT = re.compile(rb"(?:</f>|<f [^>]*/>)(?:<v ?/>|<v></v>|</c>)")
_MERGED = re.compile(rb"""<(?:\w+:)?mergeCell\s+ref=["']([A-Z]+)(\d+):[A-Z]+(\d+)["']""")
_CELL_BYTES = 8  # a reference to a cell's text; a row costs at least as much as eight


def read_workbook(
    raw: bytes, source: str, wanted: Sequence[str], sheet: str | int | None, max_bytes: int
) -> Table:
    """Return the table on the given sheet, or on the only one that has the wanted names."""
    openpyxl = require(
        "openpyxl",
        f"reading {source} needs openpyxl, the extra 'excel': run pip install openpyxl, or save "
        "the sheet as CSV",
    )

    def within_limit(found: Iterator[list[str]]) -> list[list[str]]:
        """A single cell far down and far right spans a vast table, in a tiny file."""
        kept, widest = [], 0
        for row in found:
            kept.append(row)
            widest = max(widest, len(row))
            if len(kept) * max(widest, _CELL_BYTES) * _CELL_BYTES > max_bytes:
                raise too_large(source, max_bytes)
        return kept

    def load(*, results: bool) -> Any:
        return closing(openpyxl.load_workbook(io.BytesIO(raw), read_only=True, data_only=results))

    try:
        with warnings.catch_warnings():
            # These are about styles and extensions that openpyxl could not write back.
            warnings.filterwarnings("ignore", category=UserWarning, module="openpyxl")
            with load(results=True) as book:
                title, header = _choose(book, source, wanted, sheet)
                if _lacks_results(raw):
                    with load(results=False) as formulas:
                        rows = within_limit(_rows_with_formulas(book[title], formulas[title]))
                else:
                    rows = within_limit(_rows(book[title]))
                _fill_merged(rows, header.position + 1, book[title])
    except (IOPError, MemoryError):
        raise
    except Exception as error:  # A damaged workbook surfaces as almost any error of zip or XML.
        raise DataError(
            f"{source} is not a readable xlsx workbook ({error}); save it again as xlsx or CSV"
        ) from error
    line = header.position + 1
    width = max(map(len, rows))
    names, *body = (row + [""] * (width - len(row)) for row in [header.names, *rows[line:]])
    lines = np.arange(len(body)) + line + 1
    return Table(f"{source} (sheet {title!r})", names, line, Rows(body, lines), is_workbook=True)


def _choose(
    book: Any, source: str, wanted: Sequence[str], sheet: str | int | None
) -> tuple[str, Header]:
    titles = [page.title for page in book.worksheets]
    if sheet is not None:
        titles = [_title(titles, sheet, source)]
    headers = {
        title: header
        for title in titles
        if (header := find_header(list(islice(_rows(book[title]), HEADER_SEARCH)), wanted))
    }
    if not headers:
        raise DataError(f"{source if sheet is None else f'sheet {titles[0]!r}'} is empty")
    needed = len({fold(name) for name in wanted})
    complete = [title for title, header in headers.items() if header.found == needed]
    # A glossary can list the names too, but has no numbers under them.
    complete = [title for title in complete if headers[title].fits[0]] or complete
    if len(complete) > 1:
        raise DataError(
            f"several sheets of {source} have these columns: {listing(list(map(repr, complete)))}; "
            f"choose one, as in sheet={complete[0]!r}"
        )
    title = max(complete or headers, key=lambda title: (headers[title].found, headers[title].fits))
    return title, headers[title]


def _title(titles: list[str], sheet: str | int, source: str) -> str:
    if isinstance(sheet, bool) or not isinstance(sheet, (str, int, np.integer)):
        raise OptionError(f"sheet must be a name or a 0-based position, got {sheet!r}")
    if not isinstance(sheet, str) and 0 <= sheet < len(titles):
        return titles[sheet]
    matches = [t for t in titles if t == sheet] or [t for t in titles if fold(t) == fold(sheet)]
    if len(matches) != 1:
        raise DataError(f"{source} has no sheet {sheet!r}.{near_matches(sheet, titles)}")
    return matches[0]


def _cells(page: Any) -> Iterator[Any]:
    page.reset_dimensions()  # Some programs declare a size that cuts the data short.
    return page.iter_rows(min_row=1, min_col=1)


def _rows(page: Any) -> Iterator[list[str]]:
    width = 0
    for row in _cells(page):
        width = max(width, len(row))
        yield [_text(cell) for cell in row] + [""] * (width - len(row))


def _rows_with_formulas(results: Any, formulas: Any) -> Iterator[list[str]]:
    """Show a formula that was never calculated, which would otherwise pass for an empty cell."""
    for row, written in zip(_cells(results), _cells(formulas), strict=True):
        yield [
            _text(formula if cell.value is None and cell.data_type != "str" else cell)
            for cell, formula in zip(row, written, strict=True)
        ]


def _fill_merged(rows: list[list[str]], header_row: int, page: Any) -> None:
    """Give each row the value of a cell that is merged down to it. Only the top one stores it."""
    from openpyxl.utils import column_index_from_string

    with page._get_source() as xml:  # openpyxl's quick reader does not report merged cells
        ranges = _MERGED.findall(xml.read())
    for letters, top, bottom in ranges:
        j, first = column_index_from_string(letters.decode()) - 1, int(top) - 1
        if not header_row <= first < len(rows) or j >= len(rows[first]):
            continue
        # A row with nothing of its own only makes the one above it taller.
        for row in filter(any, rows[first + 1 : int(bottom)]):
            row.extend([""] * (j + 1 - len(row)))
            row[j] = rows[first][j]


def _lacks_results(raw: bytes) -> bool:
    with zipfile.ZipFile(io.BytesIO(raw)) as archive:
        sheets = (archive.read(name) for name in archive.namelist() if "worksheets/" in name)
        return any(b"</f>" in xml and _FORMULA_WITHOUT_RESULT.search(xml) for xml in sheets)


def _text(cell: Any) -> str:
    value = cell.value
    if value is None:
        return ""
    if isinstance(value, bool) or not isinstance(value, (int, float)):
        return str(value)
    if isinstance(value, int) and not (shown := cell.number_format or "").strip("0"):
        return Stored(str(value).zfill(len(shown)))  # The format 000 shows 7 as 007.
    return Stored(repr(value))
