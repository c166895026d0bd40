"""Turn lists, arrays and pandas objects into float matrices."""

from __future__ import annotations

import datetime
import decimal
import math
import numbers
from collections.abc import Callable, Mapping, Sized
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import scipy.sparse as sp

from pyomo_iop.algebra.storage import Matrix, first_flagged, mapped
from pyomo_iop.data.names import Heading
from pyomo_iop.errors import DataError

#: From here on, a float cannot hold every whole number.
EXACT_INTEGERS = 2.0**53
_TIMES = (datetime.date, datetime.time, datetime.timedelta, np.datetime64, np.timedelta64)


def _row(position: int) -> str:
    return f"row {position}"


@dataclass
class Block:
    """A matrix that nobody else holds, with what is needed to point at one of its cells."""

    role: str
    values: Matrix
    names: list[Any] | None = None
    row: Callable[[int], str] = _row
    may_have_gaps: bool = False
    heading: Heading = Heading.NAMES
    #: For each column that holds a choice, the labels that its values are codes of.
    options: dict[int, list[str]] = field(default_factory=dict)

    def cell(self, i: int, j: int) -> str:
        """Say where a cell is."""
        return f"{self.row(i)}, column {j if self.names is None else repr(self.names[j])}"

    def refuse(self, bad: Callable[[np.ndarray], np.ndarray], must: str, advice: str = "") -> None:
        """Raise for the first cell whose value is ``bad``."""
        if found := first_flagged(mapped(bad, self.values)):
            i, j = found
            raise DataError(
                f"{self.role} must {must}, got {self.values[i, j]:g} in {self.cell(i, j)}{advice}"
            )


def as_pandas(role: str, data: Any) -> Any:
    """Return any table that has labelled columns as a DataFrame, and other things as they are."""
    if isinstance(data, (pd.Series, pd.DataFrame)) or sp.issparse(data):  # a DOK array is a dict
        return data
    try:
        if isinstance(data, Mapping):
            if not any(map(np.ndim, data.values())):
                return pd.Series(data)
            return _exact(pd.DataFrame(dict(data)), lambda name: data[name])
        if isinstance(data, np.ndarray) and data.dtype.names:
            return pd.DataFrame(np.atleast_1d(data))
        if isinstance(data, (list, tuple)) and len(data) and all(map(_is_named_row, data)):
            frame = pd.DataFrame([dict(row) for row in data])
            return _exact(frame, lambda name: [row.get(name) for row in data])
        # Arrow's tables, and the frames of Polars and Dask.
        names = getattr(data, "column_names", getattr(data, "columns", None))
        if names is not None:
            frame = pd.DataFrame({name: np.asarray(data[name]) for name in names})
            return _exact(frame, lambda name: data[name])
    except (TypeError, ValueError) as error:
        raise DataError(f"{role} must be a table with columns of one length: {error}") from error
    return data


def _exact(frame: pd.DataFrame, source: Callable[[Any], Any]) -> pd.DataFrame:
    """Restore long whole numbers, which a gap beside them has turned into floats."""
    for name, column in list(frame.items()):
        if column.dtype.kind == "f" and (column.abs() >= EXACT_INTEGERS).any():
            cells = source(name)
            cells = cells.to_pylist() if hasattr(cells, "to_pylist") else cells
            if np.ndim(cells) and not isinstance(cells, pd.Series):
                frame[name] = np.array(list(cells), dtype=object)
    return frame


def _is_named_row(row: Any) -> bool:
    return isinstance(row, (Mapping, pd.Series)) and all(isinstance(k, str) for k in dict(row))


def as_block(role: str, data: Any) -> Block:
    """Copy ``data`` into a matrix of floats, with NaN for its empty cells."""
    if isinstance(data, (pd.Series, pd.DataFrame)):
        return _from_pandas(role, data)
    if sp.issparse(data):
        return Block(role, as_sparse(role, data))
    array = _as_array(role, data)
    if array.ndim not in (1, 2):
        got = f"shape {array.shape}" if array.ndim else f"a single {type(data).__name__}"
        raise DataError(f"{role} must have one row per observation (1-D or 2-D), got {got}")
    if array.ndim == 1:
        array = array[:, None]
    hidden = np.ma.getmaskarray(data).reshape(array.shape) if np.ma.isMaskedArray(data) else None
    if array.dtype.kind in "fiub":
        block = Block(role, np.array(array, dtype=float, order="C"))
    else:
        block = Block(role, np.empty(array.shape))
        for j in range(array.shape[1]):
            cells = list(array[:, j])
            if hidden is not None:
                cells = [None if hide else c for c, hide in zip(cells, hidden[:, j], strict=True)]
            _fill(block, j, cells)
    if hidden is not None:
        block.values[hidden] = np.nan
    return block


def as_sparse(role: str, data: Any) -> sp.csr_array:
    """Copy any of SciPy's sparse arrays or matrices into rows of floats, with no cell repeated."""
    if data.ndim > 2 or data.dtype.kind not in "fiub":
        raise DataError(
            f"{role} must hold real numbers in one or two dimensions, got a sparse array of "
            f"{data.dtype} and shape {data.shape}"
        )
    table = data.reshape(-1, 1) if data.ndim == 1 else data
    rows = sp.csr_array(table, copy=True).astype(float, copy=False)
    rows.sum_duplicates()
    rows.eliminate_zeros()
    return rows


def _as_array(role: str, data: Any) -> np.ndarray:
    try:
        array = np.asarray(data)
    except ValueError as error:
        sizes = [len(row) if isinstance(row, Sized) else 1 for row in data]
        for i, size in enumerate(sizes):
            if size != sizes[0]:
                raise DataError(
                    f"{role} must have rows of one length, got {sizes[0]} in row 0 "
                    f"and {size} in row {i}"
                ) from error
        raise DataError(f"{role} must be a table of numbers: {error}") from error
    if isinstance(data, (list, tuple)):
        if array.dtype.kind not in "fiub":
            # NumPy has cast every cell to the type of the odd one, which hides where that is.
            array = np.array(data, dtype=object)
        elif array.ndim == 2 and len(data) and np.ma.isMaskedArray(data[0]):
            array = np.ma.array(data, dtype=float).filled(np.nan)
    return array


def frame_row(index: pd.Index, i: int) -> str:
    """Say where a row of a frame is."""
    label = str(index[i])
    return f"row {i}" if label == str(i) else f"row {i} (index {label})"


def heading_of(columns: pd.Index) -> Heading:
    """Say where the labels of a frame's columns come from."""
    if any(name is not None for name in columns.names):
        return Heading.PIVOT
    if not isinstance(columns, pd.RangeIndex) or columns.step != 1:
        return Heading.NAMES
    return Heading.RANGE if columns.start else Heading.COUNT


def _from_pandas(role: str, data: Any) -> Block:
    unnamed = isinstance(data, pd.Series) and data.name is None
    frame = data.to_frame() if isinstance(data, pd.Series) else data
    row = partial(frame_row, frame.index)
    names = None if unnamed else list(frame.columns)
    block = Block(role, np.empty(frame.shape), names, row, True, heading_of(frame.columns))
    for j in range(frame.shape[1]):
        column = frame.iloc[:, j]
        if column.dtype.kind in "fiub":
            block.values[:, j] = column.to_numpy(dtype=float, na_value=np.nan)
        else:
            _fill(block, j, column.tolist())
    return block


def _fill(block: Block, j: int, cells: list[Any]) -> None:
    for i, cell in enumerate(cells):
        try:
            block.values[i, j] = _number(cell)
        except (ValueError, OverflowError):
            shown = repr(str(cell)) if isinstance(cell, str) else str(cell)
            advice = "; convert dates and times to numbers" if isinstance(cell, _TIMES) else ""
            raise DataError(
                f"{block.role} must hold real numbers, got {shown} in {block.cell(i, j)}{advice}"
            ) from None


def _number(cell: Any) -> float:
    if cell is None or cell is pd.NA or cell is pd.NaT or cell is np.ma.masked:
        return math.nan
    if isinstance(cell, str) and "_" not in cell:
        return float(cell) if cell.strip() else math.nan
    if isinstance(cell, (numbers.Real, decimal.Decimal, np.bool_)) and not isinstance(cell, _TIMES):
        return float(cell)
    raise ValueError(cell)
