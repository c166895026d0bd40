"""Pair a Series with rows by its index.

An index that just counts 0, 1, 2, ... is what pandas gives to values that have no labels. It
matches by label where it can, and by position where it cannot.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from pyomo_iop._warn import warn
from pyomo_iop.data.choices import Choice
from pyomo_iop.data.label_text import number_labels, text_index
from pyomo_iop.data.names import Heading, Request
from pyomo_iop.errors import DataError, listing

_BY_POSITION = "pass .to_numpy() to pair the rows by position"


def counts_rows(index: pd.Index) -> bool:
    """Whether an index is 0, 1, 2, ..."""
    return index.dtype.kind in "iu" and bool((index == np.arange(len(index))).all())


def positions_in(index: pd.Index, rows: pd.Index | None, role: str) -> np.ndarray | None:
    """Return where each of ``rows`` is in the ``index`` of a Series; None to go by position.

    ``rows`` is None for rows that came without labels.
    """
    if rows is None:
        if not counts_rows(index) and index.dtype.kind in "iu" and counts_rows(index.sort_values()):
            raise DataError(
                f"{role} has a shuffled index, and the data has no index to match it to. Use "
                f".sort_index() if the data's rows are in their first order, or {_BY_POSITION}."
            )
        return None
    if index.equals(rows):
        return np.arange(len(rows))
    if counts_rows(index) and len(index) == len(rows) and not rows.is_unique:
        return None
    if not index.is_unique:
        raise DataError(
            f"the index of {role} has repeats and is not that of the data, so the rows cannot be "
            f"matched. Take both from one frame, or {_BY_POSITION}."
        )
    found = _look_up(index, rows)
    if (found >= 0).all():
        return found
    if counts_rows(index):
        return None
    raise DataError(
        f"the index of {role} lacks the data's {listing(rows[found < 0][:7].tolist(), 6)}. "
        f"Take both from one frame, or {_BY_POSITION}."
    )


def _look_up(index: pd.Index, rows: pd.Index) -> np.ndarray:
    if index.nlevels != rows.nlevels:
        return np.full(len(rows), -1)
    return index.get_indexer(rows)


def shared_index(u: Any, y: Any) -> pd.Index | None:
    """Return the index of the rows of ``u`` and ``y``, which are paired by position."""
    indexes = [part.index for part in (u, y) if isinstance(part, (pd.Series, pd.DataFrame))]
    if len(indexes) < 2 or len(u) != len(y) or u.index.equals(y.index):
        return indexes[-1] if indexes else None
    if set(u.index) == set(y.index):
        raise DataError(
            "u and y have the same index in different orders; sort them alike, or pass "
            ".to_numpy() to pair their rows by position"
        )
    if counts_rows(u.index) or counts_rows(y.index):
        return u.index if counts_rows(y.index) else y.index
    first = {label: i for i, label in enumerate(u.index.unique())}
    lags = {i - first[label] for i, label in enumerate(y.index.unique()) if label in first}
    # One lag throughout, or no label in common, can be meant. Anything else is a row gone astray.
    if len(lags) > 1 or lags == {0}:
        raise DataError(
            f"u and y have indexes that differ in some rows. Join them in one frame, or "
            f"{_BY_POSITION}."
        )
    warn(
        "u and y have different indexes, and their rows are paired by position. Pass "
        ".to_numpy() if that is meant."
    )
    return y.index


@dataclass(frozen=True)
class Lines:
    """The lines of a long table: their labels if they have any, and the observation of each."""

    index: pd.Index | None
    observation: np.ndarray


@dataclass(frozen=True)
class Origin:
    """What observations remember of the table that they were taken from.

    Attributes
    ----------
    index
        The label of each row that was given, if there were labels.
    kept
        The position in ``index`` of each kept row.
    long
        Whether ``index`` holds the keys of a long table's observations, as text.
    column
        Reads another column of the table, by name.
    headings
        Where the labels of u and of y come from.
    choices
        The columns of labels that y has been spread from.
    request
        The names with which a long table was read.
    ragged
        The observations with the rows kept that lack some indexed inputs, if a long table has
        such rows. Only a model can tell whether those are options that were not on offer.
    nonzeros
        Whether it was a long table that lists the nonzero cells, so that any other is zero.
    complete_only
        Whether this is a subset, for which those rows have been forgotten.
    """

    index: pd.Index | None = None
    kept: Any = field(default_factory=lambda: slice(None))
    long: bool = False
    lines: Lines | None = None
    column: Callable[[Any], Any] | None = None
    headings: tuple[Heading, Heading] = (Heading.NAMES, Heading.NAMES)
    choices: tuple[Choice, ...] = ()
    request: Request | None = None
    ragged: Any = None
    nonzeros: bool = False
    complete_only: bool = False

    def keeping(self, rows: Any) -> Origin:
        """Return the origin of some of the kept rows."""
        if self.index is None or (isinstance(rows, slice) and rows == slice(None)):
            return self
        return replace(self, kept=np.arange(len(self.index))[self.kept][rows])

    def subset(self, rows: Any) -> Origin:
        """Like ``keeping``, but forget the other rows, so that a small subset stays small."""
        return replace(
            self,
            index=None if self.index is None else self.index[self.kept][rows],
            kept=slice(None),
            lines=None,
            column=None,
            ragged=None,
            complete_only=self.complete_only or self.ragged is not None,
        )

    def align(self, series: pd.Series, role: str) -> pd.Series | None:
        """Return the entry of each kept row, or None if the Series goes by position."""
        if self.index is None:
            return positions_in(series.index, None, role)
        if self.long:
            return self._align_long(series, role)
        if series.index.equals(self.index):
            return series.iloc[self.kept]
        found = positions_in(series.index, self.index[self.kept], role)
        return None if found is None else series.iloc[found]

    def _align_long(self, series: pd.Series, role: str) -> pd.Series | None:
        assert self.index is not None
        keyed = list(map(str, series.index.names)) == list(self.index.names)
        by_line = not (keyed and series.index.is_unique)
        if by_line and self.lines is not None and len(series) == len(self.lines.observation):
            found = positions_in(series.index, self.lines.index, role)
            return self.per_observation(series if found is None else series.iloc[found], role)
        if not keyed and counts_rows(series.index):
            if len(series) in (len(self.index), len(self.index[self.kept])):
                return None
            raise DataError(
                f"{role} must have a label for each line of the long table, or be indexed by "
                f"{listing(self.index.names)}"
            )
        keys = text_index([series.index.get_level_values(k) for k in range(series.index.nlevels)])
        return series.iloc[positions_in(keys, self.index[self.kept], role)]

    def per_observation(self, series: pd.Series, role: str) -> pd.Series:
        """Reduce a label for each line of a long table to one for each kept observation."""
        assert self.lines is not None and self.index is not None
        codes = pd.Series(number_labels(series)[0])
        counts = codes.where(codes >= 0).groupby(self.lines.observation).nunique()
        if (mixed := counts.to_numpy() > 1).any():
            raise DataError(
                f"{role} must be the same in all lines of an observation, and is not where "
                f"{listing(self.index.names)} is {self.index[np.argmax(mixed)]}"
            )
        return series.groupby(self.lines.observation).first().iloc[self.kept]
