"""The text of a table, whatever file it came from."""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np


class Stored(str):
    """The text of a cell that a workbook stores as a number, so that no locale applies to it."""

    __slots__ = ()


@dataclass
class Table:
    """A header, the rows below it, and the line of the file on which each row starts."""

    source: str
    header: list[str]
    header_line: int
    rows: list[list[str]]
    lines: np.ndarray
    delimiter: str | None = None
    is_workbook: bool = False
    assumed_encoding: str | None = None
    skipped: dict[str, int] = field(default_factory=dict)

    def column(self, j: int) -> list[str]:
        """Return the cells of one column."""
        return [row[j] for row in self.rows]

    def line(self, i: int) -> str:
        """Say where a row is."""
        return f"{'row' if self.is_workbook else 'line'} {self.lines[i]} of {self.source}"

    def cell(self, i: int, j: int) -> str:
        """Quote a cell and say where it is."""
        return f"{quote(self.rows[i][j])} in {self.line(i)}, column {self.header[j]!r}"

    def remove(self, positions: list[int], reason: str | None = None) -> None:
        """Take rows out, and count them if there is a reason to report."""
        if not positions:
            return
        gone = set(positions)
        self.rows = [row for i, row in enumerate(self.rows) if i not in gone]
        self.lines = np.delete(self.lines, positions)
        if reason:
            self.skipped[reason] = self.skipped.get(reason, 0) + len(gone)


def quote(text: str) -> str:
    """Quote text for a message, cutting it short."""
    text = text.strip()
    return repr(text if len(text) <= 60 else text[:57] + "...")
