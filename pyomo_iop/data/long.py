"""Spread a long table, which has several lines for an observation, into a row for each."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
import scipy.sparse as sp

from pyomo_iop.algebra.storage import Matrix
from pyomo_iop.data.arrays import Block
from pyomo_iop.data.label_text import natural_order, text_index
from pyomo_iop.data.names import Heading, LongName, Request
from pyomo_iop.errors import DataError, listing

#: Spreading may make this many cells for each line, which allows a table that is 99.9% gaps. More
#: means that an index column is not one, such as a time stamp.
_MOST_CELLS_A_LINE = 1000
_BALANCED = 1e-12  # of their sizes: the sum of some supplies that is only rounding


class LongTable:
    """The lines of a table, grouped into observations in the order of their first lines.

    ``texts`` holds the columns of labels by name, and ``line`` says where a line is.
    """

    def __init__(
        self, request: Request, texts: dict[Any, np.ndarray], line: Callable[[int], str]
    ) -> None:
        self._texts, self._line, self._row, self._request = texts, line, request.row, request
        indices = request.index_columns
        for name in request.row:
            self._require(name, texts[name] == "")
        self.observation, self._first = self._group(request.row)
        self.keys = text_index(
            [texts[name][self._first] for name in request.row], list(map(str, request.row))
        )
        codes, first = self._group([*request.row, *indices])
        # A line needs only the indices of the values that it holds, and one with none is idle.
        repeats = first[codes] != np.arange(len(codes))
        if repeats.any() and (repeats := repeats & self._indexed(indices, np.any)).any():
            i = int(np.argmax(repeats))
            raise DataError(
                f"{line(i)} is a duplicate of {line(int(first[codes[i]]))}: both have "
                f"{self._key([*request.row, *indices], i)}. Remove one, or name the column that "
                "tells them apart in row= or in the brackets."
            )

    def _indexed(self, columns: list[Any], combine: Any = np.all) -> np.ndarray:
        """Flag the lines that have a label in all, or in any, of some columns."""
        return np.asarray(combine([self._texts[column] != "" for column in columns], axis=0))

    def _require(self, name: Any, lacking: np.ndarray) -> None:
        if lacking.any():
            raise DataError(f"{self._line(int(np.argmax(lacking)))} has no value for {name!r}")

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

    def _columns(self, name: LongName, values: np.ndarray) -> tuple[np.ndarray, list[Any]]:
        """Return each line's column, or -1 if it has none; and the columns' labels."""
        for column in name.index:
            self._require(column, (self._texts[column] == "") & ~np.isnan(values))
        codes, first = self._group(name.index)
        indices = [[self._texts[column][i] for column in name.index] for i in first]
        order = [k for k, index in enumerate(indices) if all(index)]
        order.sort(key=lambda k: list(map(natural_order, indices[k])))
        places = np.full(len(first), -1)
        places[order] = range(len(order))
        return places[codes], [name.label(indices[k]) for k in order]

    def _spread(self, name: LongName, values: np.ndarray, sparse: bool) -> tuple[Matrix, list[Any]]:
        columns, labels = self._columns(name, values)
        shape, given = (len(self.keys), len(labels)), ~np.isnan(values)
        cells = np.where(columns < 0, -1, self.observation * len(labels) + columns)
        if sparse:
            lined, cells = np.unique(cells, return_inverse=True)
            entries, real = np.full(len(lined), np.nan), lined >= 0
            self._gather(name, cells, values, given, entries)
            return sp.csr_array((entries[real], np.divmod(lined[real], len(labels))), shape), labels
        if shape[0] * shape[1] > _MOST_CELLS_A_LINE * len(cells):
            raise DataError(
                f"{name.given} would make {shape[1]:,} columns for {shape[0]:,} "
                f"observations, from only {len(cells):,} lines. Check row= and the brackets."
            )
        wide = np.full(shape[0] * shape[1], np.nan)
        self._gather(name, cells, values, given, wide)
        return wide.reshape(shape), labels

    def lists_nonzeros(self, u: Block, y: Block) -> bool:
        """Whether the lines list what was chosen, so that a cell with no line is zero.

        Then every decision is indexed and holds only ones. And each indexed input is a supply: it
        sums to zero in each observation. Some supply lacks lines, or else the table is whole.
        """
        decisions = [LongName.of(name) for name in self._request.decisions]
        if not all(name.index for name in decisions):
            return False
        for name, values in zip(decisions, y.values.T, strict=True):
            own = self._indexed(name.index)
            if not own.any() or (values[own] != 1).any():
                return False
        lacking = False
        for name, values in zip(map(LongName.of, self._request.inputs), u.values.T, strict=True):
            if name.index:
                given = np.nan_to_num(values)
                total, size = (np.bincount(self.observation, part) for part in (given, abs(given)))
                if (np.abs(total) > _BALANCED * size).any():
                    return False
                columns, labels = self._columns(name, values)
                cells = (self.observation * len(labels) + columns)[~np.isnan(values)]
                lacking |= len(np.unique(cells)) < len(self.keys) * len(labels)
        return lacking

    def numbers(self, block: Block, names: list[Any], sparse: bool = False) -> Block:
        """Spread a block that has a column for each of ``names``.

        A cell with no line is empty or, in ``sparse`` rows, zero.
        """
        block.refuse(np.isinf, "be finite")
        parts, options = [np.empty((len(self.keys), 0))], {}
        labels: list[Any] = []
        for j, name in enumerate(map(LongName.of, names)):
            if j in block.options:
                self._check_choice(name, block, j)
                options[len(labels)] = block.options[j]
            values, spread = self._spread(name, block.values[:, j], sparse and bool(name.index))
            parts.append(values)
            labels += spread
        if any(map(sp.issparse, parts)):
            values = sp.hstack([sp.csr_array(part) for part in parts], format="csr")
        else:
            values = np.hstack(parts)
        return Block(block.role, values, labels, self._where, True, Heading.LONG, options)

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
