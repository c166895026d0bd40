"""The columns that were asked of a table, whether it is a frame or a file."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from pyomo_iop.data.arrays import Block, as_block, heading_of
from pyomo_iop.data.choices import as_decisions
from pyomo_iop.data.label_text import label_texts
from pyomo_iop.data.names import Request, find_columns


@dataclass
class Columns:
    """What a reader found.

    Attributes
    ----------
    numbers
        Returns some of the numeric columns, given their role and their names.
    texts
        The columns of labels, by name.
    other
        Reads a label for each line from a column that was not asked for.
    index
        The labels of the lines, if they have any.
    skipped
        The number of lines that were left out, by reason.
    """

    numbers: Callable[[str, list[Any]], Block]
    texts: dict[Any, np.ndarray]
    other: Callable[[Any], pd.Series]
    index: pd.Index | None = None
    skipped: dict[str, int] = field(default_factory=dict)


def frame_columns(frame: pd.DataFrame, request: Request, source: str = "the frame") -> Columns:
    """Find the requested columns in a frame. A named level of its index counts as a column."""
    heading, frame = heading_of(frame.columns), _with_levels(frame)
    names = request.numeric + request.textual
    place = dict(zip(names, find_columns(names, list(frame.columns), source), strict=True))

    def numbers(role: str, columns: list[Any]) -> Block:
        convert = as_decisions if role == "decisions" and request.choices else as_block
        block = convert(role, frame.iloc[:, [place[name] for name in columns]])
        return replace(block, heading=heading)

    texts = {name: label_texts(frame.iloc[:, place[name]]) for name in request.textual}
    return Columns(numbers, texts, partial(_column, frame, source), frame.index)


def _with_levels(frame: pd.DataFrame) -> pd.DataFrame:
    frame = frame.copy(deep=False)
    for level, name in enumerate(frame.index.names):
        if name is not None and name not in frame.columns:
            frame.insert(frame.shape[1], name, frame.index.get_level_values(level))
    return frame


def _column(frame: pd.DataFrame, source: str, name: Any) -> pd.Series:
    return frame.iloc[:, find_columns([name], list(frame.columns), source)[0]]
