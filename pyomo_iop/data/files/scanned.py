"""The rows of delimited text, without a Python object for each cell.

The few rows that the layout's rules look at are split by ``csv``, and whole columns are read by
pandas.
"""

from __future__ import annotations

import csv
import io
import re
import string
import warnings
from collections.abc import Collection, Iterable, Sequence
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd

from pyomo_iop.data.files.scanning import QUOTE, SPACE, Scan, among, skip
from pyomo_iop.data.files.table import Rows
from pyomo_iop.data.files.threads import in_threads, threads_for

# From 3.1 on pandas always rounds correctly, and warns of this option.
_OLD_PANDAS = tuple(map(int, re.findall(r"\d+", pd.__version__)[:2])) < (3, 1)
_ROUNDING = {"float_precision": "round_trip"} if _OLD_PANDAS else {}
_NOT_ASCII = np.arange(256) >= 128
_LETTERS = among(string.ascii_letters) | _NOT_ASCII
_ROWS_AT_ONCE = 2**15  # whose bytes stay in the cache
_WORD_BYTES = 8  # as many as an integer holds


def csv_reader(lines: Iterable[str], delimiter: str) -> Any:
    """Split lines into cells. The delimiter " " stands for any run of white space."""
    if delimiter == " ":
        lines = (line.replace("\t", " ").strip() for line in lines)
    return csv.reader((line + "\n" for line in lines), delimiter=delimiter, skipinitialspace=True)


class ScannedRows(Rows):
    """The rows of a scan whose first line is ``first_line`` of the file."""

    def __init__(self, found: Scan, first_line: int, delimiter: str) -> None:
        self._raw, self._starts, self._ends, lines, self.sizes, self._hides_delimiter = found
        self._data, self._delimiter = np.frombuffer(self._raw, dtype=np.uint8), delimiter
        self.lines = lines + first_line
        self._texts: dict[int, Any] = {}

    def __getitem__(self, i: int) -> list[str]:
        text = self._raw[self._starts[i] : self._ends[i]].decode()
        return next(csv_reader([text], self._delimiter))

    def keep(self, flags: np.ndarray) -> None:
        first, count = int(np.argmax(flags)), int(np.count_nonzero(flags))
        # A slice copies nothing, and most files lose only their header and some last lines.
        which = slice(first, first + count) if flags[first : first + count].all() else flags
        for name in ("_starts", "_ends", "lines", "sizes"):
            setattr(self, name, getattr(self, name)[which])
        self._texts.clear()

    def start_quoted(self) -> bool:
        return bool((skip(self._data, self._starts, among(" \t"), 1)[1] == QUOTE).all())

    def end_empty(self) -> np.ndarray:
        last = skip(self._data, self._ends - 1, among(' "'), -1)[1]
        empty = self._data[self._ends - 1] == ord(self._delimiter)
        empty &= self._delimiter != " "
        filled = (last > SPACE) & (last < 128) & (last != ord(self._delimiter))
        for i in np.flatnonzero(~empty & ~filled).tolist():
            empty[i] = not self[i][-1].strip()
        return empty

    def suspects(self, words: Collection[str], name: str) -> np.ndarray:
        flags = in_threads(
            lambda k: self._suspects(self._starts[k : k + _ROWS_AT_ONCE], words, name),
            range(0, len(self) or 1, _ROWS_AT_ONCE),
            threads_for(len(self._raw)),
        )
        return self.lines[np.concatenate(flags) & (self.sizes > 0)]

    def _suspects(self, starts: np.ndarray, words: Collection[str], name: str) -> np.ndarray:
        data, before = self._data, ' \t"+-.$' + self._delimiter
        spelt = name.lstrip(before).replace('"', '""').encode()
        starts, first = skip(data, starts, among(before), 1)
        if not spelt[:1].isdigit() and (first - np.uint8(ord("0")) < 10).all():
            return np.zeros(len(starts), dtype=bool)
        flags = ~(among(string.digits) | _LETTERS).take(first)
        # An ASCII word is ruled out by its first two letters, as most labels are.
        pairs = [word[:2] + word[:2].upper() for word in words if word.isascii()]
        initials = among("".join(pair[::2] for pair in pairs))
        seconds = among("".join(pair[1::2] for pair in pairs)) | _NOT_ASCII
        may_go_on = seconds.take(data[1:].take(starts, mode="clip"))
        some = np.flatnonzero((initials.take(first) & may_go_on) | (first >= 128))
        flags[some] = self._start_with_one_of(starts[some], words)
        if spelt:
            some = np.flatnonzero(first == spelt[0])
            flags[some] |= self._start_with_cell(starts[some], spelt)
        return flags

    def _start_with_one_of(self, starts: np.ndarray, words: Collection[str]) -> np.ndarray:
        """Flag the places that may start one of the words, or a symbol that is not ASCII."""
        heads = np.zeros((len(starts), _WORD_BYTES), dtype=np.uint8)
        going = np.ones(len(starts), dtype=bool)
        for k in range(_WORD_BYTES):
            byte = self._data[k:].take(starts, mode="clip")
            going &= _LETTERS.take(byte)
            if not going.any():
                break
            heads[:, k] = byte * going
        codes, distinct = pd.factorize(heads.view(np.uint64).ravel())
        verdicts = []
        for head in distinct.view(f"S{_WORD_BYTES}").tolist():
            text = head.decode("utf-8", "ignore").casefold()
            letters = re.split(r"\W", text)[0]
            is_cut = len(head) == _WORD_BYTES and letters == text
            known = any(w.startswith(letters) for w in words) if is_cut else letters in words
            verdicts.append(known or not letters)
        return np.array(verdicts, dtype=bool)[codes]

    def _start_with_cell(self, starts: np.ndarray, spelt: bytes) -> np.ndarray:
        """Flag the places that may start a cell with just this text."""
        data, flags = self._data, np.zeros(len(starts), dtype=bool)
        after = skip(data, np.minimum(starts + len(spelt), len(data) - 1), among(" "), 1)[1]
        ended = ~among(string.ascii_letters + string.digits + "_-").take(after)
        left = np.flatnonzero(ended | (self._delimiter == " "))
        for k, byte in enumerate(spelt):
            left = left[data.take(starts[left] + k, mode="clip") == byte]
        flags[left] = True
        return flags

    def _body(self, rows: slice) -> io.BytesIO:
        """Return a stream that starts with some of the rows that are kept."""
        starts, ends = self._starts[rows], self._ends[rows]
        breaks = np.flatnonzero(starts[1:] - ends[:-1] != 1)
        if not breaks.size:
            stream = io.BytesIO(self._raw)  # which copies nothing
            stream.seek(starts[0])
            return stream
        runs = zip(starts[np.append(0, breaks + 1)], ends[np.append(breaks, -1)], strict=True)
        whole = memoryview(self._raw)
        return io.BytesIO(b"".join(whole[a : b + 1] for a, b in runs))

    def _read(self, columns: Sequence[int], **options: Any) -> pd.DataFrame | None:
        """Have pandas read some columns; return None if it does not see the rows that we do."""
        options.update(
            _ROUNDING,
            sep=r"\s+" if self._delimiter == " " else self._delimiter,
            header=None,
            engine="c",
            usecols=sorted(set(columns)),
            skipinitialspace=self._raw.find(b" ", self._starts[0]) >= 0,  # which is slower
            skip_blank_lines=False,
            keep_default_na=False,
        )
        # An old pandas takes the interpreter's lock for each number that it rounds correctly.
        threads = 1 if _OLD_PANDAS else threads_for(len(self._raw))
        pieces = min(threads, len(self))
        cuts = [len(self) * k // pieces for k in range(pieces + 1)]

        def read(rows: slice) -> pd.DataFrame:
            return pd.read_csv(self._body(rows), nrows=rows.stop - rows.start, **options)

        with warnings.catch_warnings():
            warnings.simplefilter("ignore", pd.errors.DtypeWarning)  # the caller checks the types
            try:
                parts = in_threads(read, [slice(*cut) for cut in pairwise(cuts)], threads)
            except (ValueError, OverflowError):
                return None
        frame = pd.concat(parts, ignore_index=True)
        return frame if len(frame) == len(self) else None

    def column(self, j: int) -> Any:
        if j not in self._texts:
            frame = self._read([j], dtype=object, na_filter=False)
            self._texts[j] = super().column(j) if frame is None else frame[j].to_numpy()
        return self._texts[j]

    def plain_numbers(
        self, numeric: Sequence[int], textual: Sequence[int], mark: str, missing: Sequence[str]
    ) -> dict[int, np.ndarray] | None:
        labels = [j for j in textual if j not in numeric]
        frame = self._read(
            [*numeric, *labels],
            dtype=dict.fromkeys(labels, object),
            na_values=dict.fromkeys(numeric, missing),
            decimal=mark,
        )
        if frame is None:
            return None
        self._texts.update((j, frame[j].to_numpy()) for j in labels)
        if any(frame[j].dtype.kind not in "fiub" for j in numeric):
            return None
        return {j: frame[j].to_numpy() for j in numeric}

    def may_hold(self, text: str) -> bool:
        if text == self._delimiter:
            return self._hides_delimiter
        return self._raw.find(text.encode(), self._starts[0], self._ends[-1]) >= 0

    def may_group_with_points(self) -> bool:
        data, block = self._data, 2**18
        for first in range(self._starts[0], self._ends[-1], block):
            part = data[first : first + block + 4]
            point, digit = part == ord("."), part - np.uint8(ord("0")) < 10
            start = point[:-4] & digit[1:-3] & digit[2:-2]
            if (start & (point[3:-1] | (digit[3:-1] & point[4:]))).any():
                return True
        return False
