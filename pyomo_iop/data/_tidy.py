"""A shortcut for a large file that is nothing but a header and rows: pandas reads it in place.

That spares a copy of the file and a pass over it, and lets pandas use several cores. The columns
then show whether any rule of the layout could have applied. If one could, nothing is returned,
and the file is read in full as any other.
"""

from __future__ import annotations

import mmap
import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from pyomo_iop.data._decoding import check_lines, decode
from pyomo_iop.data._delimited import split_text
from pyomo_iop.data._layout import HEADER_SEARCH, may_be_non_data, may_start_a_total
from pyomo_iop.data._names import find_columns, trim
from pyomo_iop.data._numbers import SPELT_MISSING, is_number, likely_mark, proves
from pyomo_iop.data._scanned import read_csv
from pyomo_iop.data._table import Table
from pyomo_iop.errors import DataError

_LEAST_BYTES = 2**20  # a smaller file is read within milliseconds either way
_BLOCK = 2**18
_SAMPLE = 32  # rows that are asked for the decimal mark


def read_tidy(
    path: Path,
    wanted: Sequence[str],
    count: int,
    delimiter: str | None,
    decimal: str | None,
    max_bytes: int,
) -> list[np.ndarray] | None:
    """Return the wanted columns of UTF-8 text: the first ``count`` as numbers, the rest as text."""
    try:
        if not path.is_file() or not _LEAST_BYTES <= path.stat().st_size <= max_bytes:
            return None
        with path.open("rb") as file, mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ) as raw:
            # Every compressed or binary file holds a NUL, at which pandas would cut a number.
            if raw.find(b"\x00") >= 0 or raw[-1:] == b"\x1a":
                return None
            check_lines(raw, "")
            first = b"".join(raw.readline() for _ in range(HEADER_SEARCH))
            text = decode(first, "", wanted, "utf-8")[0]
            if text.count(b"\n") != first.count(b"\n"):
                return None
            head = split_text(text, "", wanted, delimiter)
            positions = find_columns(wanted, head.header, "")
            return _columns(path, raw, head, positions[:count], positions[count:], decimal)
    except (DataError, OSError, ValueError):  # the full reading words the error
        return None


def _columns(
    path: Path, raw: Any, head: Table, numeric: list[int], textual: list[int], decimal: str | None
) -> list[np.ndarray] | None:
    width, rows = len(head.header), head.rows
    if not len(rows) or (rows.sizes != width).any() or set(numeric) & set(textual):
        return None
    # pandas would skip a title with a quote differently, and take a repeated header for numbers.
    if any('"' in head.written(line) for line in range(1, head.header_line)):
        return None
    if rows.lines[0] != head.header_line + 1 or any(is_number(head.header[j]) for j in numeric):
        return None
    sample = [rows[i] for i in range(min(len(rows), _SAMPLE))]
    if any(not is_number(row[j]) for row in sample for j in numeric):
        return None
    mark = decimal or likely_mark(sample, numeric)
    # Elsewhere padding does no harm, or turns a column into text; before a quote it would.
    padded = f"{head.delimiter} ".encode() in head.text or b"\n " in head.text
    padded = padded or (raw.find(b'"', 0) >= 0 and raw.find(b" ", 0) >= 0)
    frame = read_csv(
        os.fspath(path.absolute()),
        str(head.delimiter),
        padded,
        skiprows=head.header_line,
        compression=None,
        dtype=dict.fromkeys(textual, object),  # as a category, 007 would be read as 7
        na_values={j: [""] if j in textual else SPELT_MISSING for j in range(width)},
        decimal=mark,
    )
    if frame is None or frame.shape[1] != width or not isinstance(frame.index, pd.RangeIndex):
        return None
    for j in textual:  # so that each distinct label is looked at once
        frame[j] = pd.Categorical.from_codes(*pd.factorize(frame[j].to_numpy()))
    words = [j for j in range(width) if frame[j].dtype.kind not in "fiub"]
    if set(words) & set(numeric) or not _all_are_data(frame, words):
        return None
    reals = [j for j in numeric if frame[j].dtype.kind == "f"]
    if any(np.isinf(frame[j].to_numpy()).any() for j in reals):
        return None
    if reals and not decimal and not any(proves(row[j], mark) for row in sample for j in reals):
        # Between commas or spaces 1.234 has a decimal point, unless a column shows decimal commas.
        could_show = any(all(is_number(row[j]) for row in sample) for j in words)
        if mark != "." or head.delimiter not in (",", " ") or could_show:
            return None
    if frame[width - 1].hasnans and not _none_is_short(frame, words, raw, head):
        return None
    return [*(frame[j].to_numpy() for j in numeric), *(_labels(frame[j]) for j in textual)]


def _labels(column: pd.Series) -> np.ndarray:
    texts = [*map(trim, column.cat.categories.tolist()), ""]  # a gap has the code -1
    return np.array(texts, dtype=object)[column.cat.codes.to_numpy()]


def _all_are_data(frame: pd.DataFrame, words: list[int]) -> bool:
    """Whether each row's first filled cell is a number, or text that no rule looks for."""
    if pd.isna(frame.iat[-1, 0]):  # as in a total that has no label
        return False
    left = frame
    for j in frame.columns:
        column = left[j]
        gaps = column.isna()
        if j in words and not _are_plain_labels(column[~gaps] if gaps.any() else column):
            return False
        if not gaps.any():
            return True
        left = left[gaps]
    return False


def _are_plain_labels(column: pd.Series) -> bool:
    if isinstance(column.dtype, pd.CategoricalDtype):
        column = column.cat.categories.to_series()
    if column.empty:
        return True
    if pd.api.types.infer_dtype(column) != "string":
        return False
    # Time stamps and serial names are all distinct, but their extremes show how each starts.
    if column.iat[0][-1:].isdigit() and column.iloc[:_SAMPLE].is_unique:
        least, most = column.min(), column.max()
        shared = os.path.commonprefix([least, most])
        if "0" <= least <= most < ":" or (shared[:1].isalpha() and not may_start_a_total(shared)):
            return True
    return not any(map(may_be_non_data, column.unique().tolist()))


def _none_is_short(frame: pd.DataFrame, words: list[int], raw: Any, head: Table) -> bool:
    """pandas fills a short row with gaps, so count the delimiters."""
    delimiter = str(head.delimiter)
    if delimiter == " " or not delimiter.isascii():
        return False
    if raw.find(b'"', 0) >= 0 and any(
        delimiter in str(x) for j in words for x in frame[j].unique()
    ):
        return False
    raw.seek(0)
    for _ in range(head.header_line):
        raw.readline()
    found = 0
    while block := raw.read(_BLOCK):
        found += int(np.count_nonzero(np.frombuffer(block, dtype=np.uint8) == ord(delimiter)))
    return found == len(frame) * (frame.shape[1] - 1)
