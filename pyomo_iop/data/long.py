"""Spread a long table, which has several lines for an observation, into a row for each."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from pyomo_iop.data.arrays import Block
from pyomo_iop.data.label_text import natural_order, text_index
from pyomo_iop.data.names import Heading, LongName, Request
from pyomo_iop.errors import DataError, listing

#: Spreading may make this many cells for each line, which allows a table that is 99.9% gaps. More
#: means that an index column is not one, such as a time stamp.
_MOST_CELLS_A_LINE = 1000


class LongTable:
    """The lines of a table, grouped into observations in the order of their first lines.

    ``texts`` holds the columns of labels by name, and ``line`` says where a line is.
    """

    def __init__(
        self, request: Request, texts: dict[Any, np.ndarray], line: Callable[[int], str]
    ) -> None:
        self._texts, self._line, self._row = texts, line, request.row
        indices = request.index_columns
        for name in [*request.row, *indices]:
            if (empty := texts[name] == "").any():
                raise DataError(f"{line(int(np.argmax(empty)))} has no value for {name!r}")
        self.observation, self._first = self._group(request.row)
        self.keys = text_index(
            [texts[name][self._first] for name in request.row], list(map(str, request.row))
        )
        codes, first = self._group([*request.row, *indices])
        if indices and len(first) < len(codes):
            i = int(np.argmax(first[codes] != np.arange(len(codes))))
            raise DataError(
                f"{line(i)} is a duplicate of {line(int(first[codes[i]]))}: both have "
                f"{self._key([*request.row, *indices], i)}. Remove one, or name the column that "
                "tells them apart in row= or in the brackets."
            )

    def _group(self, names: list[Any]) -> tuple[np.ndarray, np.ndarray]:
        """Number the distinct values of some columns; also return the first line of each."""
        codes = np.zeros(len(self._texts[self._row[0]]), dtype=np.int64)
        for name in names:
            own, distinct = pd.factorize(self._texts[name])
            codes = pd.factorize(codes * len(distinct) + own)[0]
        return codes, np.unique(codes, return_index=True)[1]

    def _key(self, names: list[Any], i: int) -> str:
        return listing([f"{name} {self._texts[name][i]!r}" for name in names])

    def _gather(
        self, name: LongName, cells: np.ndarray, values: np.ndarray, given: np.ndarray, out: Any
    ) -> None:
        """Put each given value into its cell of ``out``. Lines that share a cell must agree."""
        lines = np.flatnonzero(given)
        out[cells[lines]] = values[lines]
        for i in lines[out[cells[lines]] != values[lines]][:1].tolist():
            other = int(lines[cells[lines] == cells[i]][-1])
            raise DataError(
                f"{name.column!r} must have one value for {self._key(self._row + name.index, i)}, "
                f"but has {values[i]} in {self._line(i)} and {values[other]} in "
                f"{self._line(other)}. If it varies with another column, name that in brackets: "
                f"{name.column}[column]."
            )

    def _spread(self, name: LongName, values: np.ndarray) -> tuple[np.ndarray, list[Any]]:
        codes, first = self._group(name.index)
        if len(self.keys) * len(first) > _MOST_CELLS_A_LINE * len(codes):
            raise DataError(
                f"{name.given} would make {len(first):,} columns for {len(self.keys):,} "
                f"observations, from only {len(codes):,} lines. Check row= and the brackets."
            )
        wide = np.full(len(self.keys) * len(first), np.nan)
        self._gather(name, self.observation * len(first) + codes, values, ~np.isnan(values), wide)
        indices = [[self._texts[column][i] for column in name.index] for i in first]
        order = sorted(range(len(first)), key=lambda k: list(map(natural_order, indices[k])))
        return wide.reshape(-1, len(first))[:, order], [name.label(indices[k]) for k in order]

    def numbers(self, block: Block, names: list[Any]) -> Block:
        """Spread a block that has a column for each of ``names``."""
        block.refuse(np.isinf(block.values), "be finite")
        parts, options = [np.empty((len(self.keys), 0))], {}
        labels: list[Any] = []
        for j, name in enumerate(map(LongName.of, names)):
            if j in block.options:
                self._check_choice(name, block, j)
                options[len(labels)] = block.options[j]
            values, spread = self._spread(name, block.values[:, j])
            parts.append(values)
            labels += spread
        return Block(block.role, np.hstack(parts), labels, self._where, True, Heading.LONG, options)

    def _where(self, i: int) -> str:
        return f"the lines with {self._key(self._row, self._first[i])}"

    def _check_choice(self, name: LongName, block: Block, j: int) -> None:
        """Refuse labels that are indexed, or that differ within an observation."""
        codes = np.nan_to_num(block.values[:, j], nan=-1).astype(int)
        texts = np.array([*block.options[j], ""], dtype=object)[codes]
        if name.index:
            i = int(np.argmax(codes >= 0))
            raise DataError(f"{name.given} must hold numbers, got {texts[i]!r} in {self._line(i)}")
        out = np.full(len(self.keys), "", dtype=object)
        self._gather(name, self.observation, texts, codes >= 0, out)

    def labels(self, column: Any) -> np.ndarray:
        """Return the text of a column that is the same in all lines of an observation."""
        texts, out = self._texts[column], np.full(len(self.keys), "", dtype=object)
        self._gather(LongName(column, column, []), self.observation, texts, texts != "", out)
        return out
