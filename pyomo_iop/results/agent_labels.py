"""Find the fitted agent of each row of inputs."""

from __future__ import annotations

import os
from collections.abc import Mapping
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd

from pyomo_iop._warn import warn
from pyomo_iop.algebra import Array
from pyomo_iop.data import Observations
from pyomo_iop.data.arrays import as_pandas
from pyomo_iop.data.files.reading import columns_from
from pyomo_iop.data.label_text import label_texts, number_labels
from pyomo_iop.data.long import LongTable
from pyomo_iop.data.names import MissingColumn, Request
from pyomo_iop.data.row_labels import Lines, Origin, positions_in
from pyomo_iop.errors import DataError
from pyomo_iop.forward.arguments import ColumnNames, bind_data, label_codes
from pyomo_iop.population.prediction import NEW
from pyomo_iop.problem.model import Model


def look_up(given: pd.Series, labels: pd.Index) -> Array:
    """Return each label's place, or ``NEW``. Failing an equal one, 7 and "7.0" find each other."""
    codes, distinct = number_labels(given)
    distinct = pd.Index(distinct, tupleize_cols=False)
    places, texts = {label: k for k, label in enumerate(labels)}, _texts(labels)
    by_text = {text: k for k, text in enumerate(texts)}
    by_number = {_number(text): k for k, text in enumerate(texts)}

    def place(label: Any, text: str) -> int:
        if label in places or text in by_text:
            return places[label] if label in places else by_text[text]
        number = _number(text)
        if number is None:
            return NEW
        return (places if isinstance(label, str) else by_number).get(number, NEW)

    return np.array([*map(place, distinct, _texts(distinct)), NEW])[codes]


def _number(text: str) -> float | None:
    for kind in (int, float):
        with suppress(ValueError):
            return kind(text)
    return None


def _texts(labels: pd.Index) -> list[str]:
    return [" ".join(text.split()) for text in label_texts(labels)]


def _is_table(u: Any) -> bool:
    return isinstance(u, pd.DataFrame | str | os.PathLike)


def _column(u: Any, name: str) -> pd.Series | None:
    if isinstance(u, Observations):
        read = u._origin.column
    else:
        read = columns_from(u, Request([], [], [], [], [])).other if _is_table(u) else None
    return None if read is None else read(name)


def _by_observation(series: pd.Series, u: Any, like: ColumnNames) -> pd.Series:
    """Reduce a label for each line of a long table to one for each of its observations."""
    request = Request([], [], [], [], list(like.row or []))
    table = LongTable(request, columns_from(u, request).texts, "line {}".format)
    if len(series) != len(table.observation):
        return series
    origin = Origin(table.keys, long=True, lines=Lines(None, table.observation))
    return origin.per_observation(series.reset_index(drop=True), "groups")


def _is_one_label(groups: Any, u: Any, labels: pd.Index) -> bool:
    """Text names a column if there is one, and else an agent."""
    if not isinstance(groups, str):
        return not hasattr(groups, "__len__") or (isinstance(groups, tuple) and groups in [*labels])
    known = look_up(pd.Series([groups]), labels)[0] != NEW
    try:
        if _column(u, groups) is not None:
            return False
    except MissingColumn:
        if not known and groups != labels.name:
            message = (
                f"groups={groups!r} is neither a column nor an agent, so it counts as a new agent."
            )
            warn(message)
    if not known and groups == labels.name:
        raise DataError(f"u has no column {groups!r}. Give groups a label for each row.")
    return True


def agent_codes(
    groups: Any, u: Any, count: int, labels: pd.Index, model: Model, like: ColumnNames
) -> Array:
    """``groups`` is None, one label, a label for each of the ``count`` rows, or a column's name."""
    if groups is None:
        return np.full(count, NEW)
    u = u if isinstance(u, Observations | str | os.PathLike) else as_pandas("u", u)
    if _is_one_label(groups, u, labels):
        return look_up(pd.Series([groups]), labels).repeat(count)
    if isinstance(u, Observations):
        codes, distinct = label_codes(
            groups, bind_data(model, u, convexity=False, like=like), "groups"
        )
        groups = distinct.to_series().iloc[codes]
    elif isinstance(groups, str):
        groups = _column(u, groups)
    elif isinstance(groups, pd.DataFrame) and groups.shape[1] == 1:
        groups = groups.iloc[:, 0]
    if isinstance(groups, set | frozenset | pd.DataFrame):
        raise DataError(f"groups must have a label for each row, got {type(groups).__name__}")
    series = pd.Series(groups if isinstance(groups, pd.Series | Mapping) else list(groups))
    if isinstance(groups, pd.Series | Mapping) and isinstance(u, pd.DataFrame | pd.Series):
        found = positions_in(series.index, u.index, "groups")
        series = series if found is None else series.iloc[found]
    if len(series) != count and like.row and _is_table(u):
        series = _by_observation(series, u, like)
    if len(series) != count:
        raise DataError(f"groups must have a label for each of the {count} rows, got {len(series)}")
    return look_up(series, labels)
