"""The text of a table, whatever file it came from."""

from __future__ import annotations

import io
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass, field
from itertools import islice
from typing import Any

import numpy as np


class Stored(str):
    """The text of a cell that a workbook stores as a number, so that no locale applies to it."""

    __slots__ = ()


class Rows:
    """Rows of cells, held as lists. ``ScannedRows`` gives the same answers for a large text.

    Attributes
    ----------
    lines
        The line of the file on which each row starts.
    sizes
        The number of cells in each row.
    """

    def __init__(self, cells: list[list[str]], lines: np.ndarray, quoted: Any = False) -> None:
        self._cells, self.lines = cells, lines
        self.sizes = np.fromiter(map(len, cells), dtype=int, count=len(cells))
        self._quoted = np.broadcast_to(quoted, len(cells))

    def __len__(self) -> int:
        return len(self.lines)

    def __getitem__(self, i: int) -> list[str]:
        return self._cells[i]

    def keep(self, flags: np.ndarray) -> None:
        """Drop the rows that are not flagged."""
        self._cells = [row for row, kept in zip(self._cells, flags.tolist(), strict=True) if kept]
        self.lines, self.sizes = self.lines[flags], self.sizes[flags]
        self._quoted = self._quoted[flags]

    def column(self, j: int) -> Any:
        """Return the cells of one column, as a list or an array."""
        return [self[i][j] for i in range(len(self))]

    def start_quoted(self) -> bool:
        """Whether every row starts with a quote."""
        return bool(self._quoted.all())

    def end_empty(self) -> np.ndarray:
        """Flag the rows whose last cell is empty. Every row must have a cell."""
        return np.array([not row[-1].strip() for row in self._cells], dtype=bool)

    def suspects(self, words: Collection[str], name: str) -> np.ndarray:
        """Return the lines of all rows with cells that may not be data, and perhaps of more.

        Those start with a symbol or one of the lower-case ``words``, or with the cell ``name``.
        """
        return self.lines[self.sizes > 0]

    def on(self, lines: np.ndarray) -> list[int]:
        """Return the positions of the rows that are left of those on some lines."""
        places = np.minimum(np.searchsorted(self.lines, lines), len(self) - 1)
        return places[self.lines[places] == lines].tolist() if len(self) else []

    def plain_numbers(
        self, numeric: Sequence[int], textual: Sequence[int], mark: str, missing: Sequence[str]
    ) -> dict[int, np.ndarray] | None:
        """Return some columns if a library can read them at once, with that decimal mark.

        The ``textual`` columns will be asked for next.
        """
        return None

    def may_hold(self, text: str) -> bool:
        """Return False only if no cell holds ``text``."""
        return True

    def may_group_with_points(self) -> bool:
        """Return False only if no cell looks like 1.234.567."""
        return True


@dataclass
class Table:
    """A header and the rows below it. ``text`` is the whole of a text file, in UTF-8."""

    source: str
    header: list[str]
    header_line: int
    rows: Rows
    delimiter: str | None = None
    text: bytes = b""
    is_workbook: bool = False
    assumed_encoding: str | None = None
    skipped: dict[str, int] = field(default_factory=dict)

    def line(self, i: int) -> str:
        """Say where a row is."""
        return f"{'row' if self.is_workbook else 'line'} {self.rows.lines[i]} of {self.source}"

    def cell(self, i: int, j: int) -> str:
        """Quote a cell and say where it is."""
        return f"{quote(self.rows[i][j])} in {self.line(i)}, column {self.header[j]!r}"

    def written(self, number: int) -> str:
        """Return a line of the file as it is written."""
        return next(islice(lines_of(self.text), number - 1, None))

    def remove(self, positions: list[int], reason: str | None = None) -> None:
        """Take rows out, and count them if there is a reason to report."""
        if not positions:
            return
        kept = np.ones(len(self.rows), dtype=bool)
        kept[positions] = False
        self.rows.keep(kept)
        if reason:
            self.skipped[reason] = self.skipped.get(reason, 0) + len(kept) - len(self.rows)


def lines_of(text: bytes) -> Iterator[str]:
    """Yield the lines of UTF-8, without a byte-order mark, and without copying the rest."""
    for number, line in enumerate(io.BytesIO(text)):
        yield line.decode("utf-8" if number else "utf-8-sig").removesuffix("\n")


def quote(text: str) -> str:
    """Quote text for a message, cutting it short."""
    text = text.strip()
    return repr(text if len(text) <= 60 else text[:57] + "...")
