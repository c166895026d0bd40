"""Match what a user passes as inputs, theta or data to a model."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import scipy.sparse as sp

from pyomo_iop._warn import warn
from pyomo_iop.algebra import Array
from pyomo_iop.algebra.storage import Matrix, first_flagged, mapped
from pyomo_iop.data import Observations
from pyomo_iop.data.arrays import as_sparse
from pyomo_iop.data.label_text import number_labels
from pyomo_iop.data.lost_rows import lost_rows_note
from pyomo_iop.data.matching.binding import arrange
from pyomo_iop.data.matching.columns import carries_any, width_error
from pyomo_iop.data.matching.inputs import inputs_in_order
from pyomo_iop.data.matching.tables import ColumnNames, labels_of, read_table
from pyomo_iop.data.names import spelling
from pyomo_iop.data.packed import for_work, held_u, held_y, unpacked
from pyomo_iop.errors import DataError, OptionError, listing, near_matches
from pyomo_iop.problem.domains import outside
from pyomo_iop.problem.model import Model


def _as_rows(u: Any, count: int) -> Matrix:
    """A vector is one row if it has a value for each of ``count`` inputs, and else a column."""
    if not sp.issparse(u):
        try:
            u = np.array(np.empty((1, 0)) if u is None else u, dtype=float, ndmin=1)
        except (TypeError, ValueError) as error:
            message = f"u must hold only numbers, in rows of equal length: {error}"
            raise DataError(message) from error
    if u.ndim == 1:
        u = u.reshape((1, -1) if count != 1 and u.shape[0] == count else (u.shape[0], 1))
    return as_sparse("u", u) if sp.issparse(u) else u


def input_rows(model: Model, u: Any, like: ColumnNames | None = None) -> Matrix:
    """Return an array, a frame, a row or a file as a finite n by inputs array, sparse if it was.

    ``like`` describes the table that a fit was made from.
    """
    count = len(model.inputs)
    matrix = _as_rows(inputs_in_order(model, u, like or ColumnNames()), count)
    if matrix.ndim != 2 or not matrix.shape[0]:
        raise DataError(f"u must have one row per case and at least one, got shape {matrix.shape}")
    if matrix.shape[1] != count:
        raise width_error("u", matrix.shape[1], model.inputs)
    if found := first_flagged(mapped(lambda values: ~np.isfinite(values), matrix)):
        row, k = found
        raise DataError(
            f"u must be finite, got {matrix[row, k]} in row {row}, column {model.inputs[k]}"
        )
    if note := outside(model.input_domains, model.inputs, matrix, range(matrix.shape[0])):
        warn(note)
    return matrix


def input_matrix(model: Model, u: Any, like: ColumnNames | None = None) -> Array:
    """Like ``input_rows``, but always dense."""
    return unpacked(input_rows(model, u, like), "u")


def theta_vector(model: Model, theta: Any, name: str = "theta") -> Array:
    """Return ``theta`` as a finite vector in the order of the unknowns."""
    names = model.unknowns
    if isinstance(theta, pd.DataFrame) and 1 in theta.shape:
        is_row = len(theta) == 1 and not carries_any(theta.index, names)
        line = theta.iloc[0] if is_row else theta.iloc[:, 0]
        theta = line if carries_any(line.index, names) else theta
    if isinstance(theta, pd.Series) and not pd.api.types.is_integer_dtype(theta.index):
        theta = theta.to_dict()
    if isinstance(theta, Mapping):
        for key in theta:
            if key not in names:
                raise OptionError(f"{key!r} in {name} is not an unknown.{near_matches(key, names)}")
        if missing := [key for key in names if key not in theta]:
            raise OptionError(f"{name} has no value for {listing(missing)}")
        theta = [theta[key] for key in names]
    try:
        vector = np.array(theta, dtype=float).ravel()
    except (TypeError, ValueError) as error:
        raise OptionError(f"{name} must hold numbers, got {theta!r}") from error
    if len(vector) != len(names):
        raise OptionError(
            f"{name} must have a value for each of the {len(names)} unknowns ({listing(names)}), "
            f"got {len(vector)}"
        )
    if not np.isfinite(vector).all():
        raise OptionError(f"{name} must be finite, got {theta!r}")
    return vector


def _oddities(model: Model, data: Observations) -> list[str]:
    notes = [outside(model.input_domains, model.inputs, held_u(data), data.rows.tolist())]
    if (empty := np.flatnonzero(mapped(np.isnan, held_y(data)).sum(axis=0) == data.n)).size:
        names = [model.observed_names[j] for j in empty]
        labels = names if data.decision_names is None else [data.decision_names[j] for j in empty]
        shown = [
            name if spelling(label) == name else f"{name} (column {label!r})"
            for name, label in zip(names, labels, strict=True)
        ]
        notes.append(f"The data is empty for {listing(shown)}, which counts as unobserved.")
    return list(filter(None, notes))


def data_notes(model: Model, data: Observations) -> list[str]:
    """Say what is odd in data that has been bound to the model, and what it has lost."""
    return list(filter(None, [*_oddities(model, data), lost_rows_note(data.n, data.dropped)]))


def bind_data(
    model: Model, data: Any, theta: Array | None = None, convexity: bool = True, like: Any = None
) -> Observations:
    """Return observations, a frame or a file in the model's order; it must be convex there.

    ``like`` is the ``ColumnNames``, or the bound data, that a fit was made from. The result and
    its subsets are not matched, or warned of, a second time.
    """
    names = model.inputs, model.observed_names
    like = (
        ColumnNames(**labels_of(like)) if isinstance(like, Observations) else like or ColumnNames()
    )
    if not isinstance(data, Observations):
        data = read_table(model, data, like)
    if data._bound_to != names:
        read = data.n if data._origin.ragged is None else data._origin.ragged.n
        data = arrange(model, data, like)
        data._bound_to = names
        # Rows that were lost in reading have had their warning.
        for note in (data_notes if data.n < read else _oddities)(model, data):
            warn(note)
    data = for_work(data)
    if convexity:
        model.convexity.check(held_u(data), theta)
    return data


def _label_series(labels: Any, data: Observations, role: str) -> pd.Series:
    """Return a label for each kept row."""
    origin = data._origin
    if isinstance(labels, str) and origin.column is not None:
        labels = origin.column(labels)
    if isinstance(labels, pd.DataFrame) and labels.shape[1] == 1:
        labels = labels.iloc[:, 0]
    elif isinstance(labels, Mapping):
        labels = pd.Series(labels)
    unordered = isinstance(labels, str | set | frozenset | pd.DataFrame)
    if unordered or not hasattr(labels, "__len__"):
        shown = repr(labels) if labels is None or np.isscalar(labels) else type(labels).__name__
        raise DataError(f"{role} must have a label for each row, got {shown}")
    if not isinstance(labels, pd.Series):
        labels = pd.Series(list(labels))
        if origin.lines is not None and len(labels) == len(origin.lines.observation):
            return origin.per_observation(labels, role)
    elif (aligned := origin.align(labels, role)) is not None:
        return aligned
    if len(labels) == data.n:
        return labels
    if not data.dropped or not data.rows[-1] < len(labels) <= data.n + sum(data.dropped.values()):
        raise DataError(
            f"{role} must have a label for each of the {data.n} rows, got {len(labels)}"
        )
    return labels.iloc[data.rows]


def label_codes(labels: Any, data: Observations, role: str) -> tuple[Array, pd.Index]:
    """Return a code for each kept row, and the labels in the order of their first row.

    ``labels`` is a Series, which goes by its index; the name of a column of the frame or file
    that the data came from; or an entry for each kept row, or for each row that was given.
    """
    series = _label_series(labels, data, role)
    codes, distinct = number_labels(series)
    if (codes < 0).any():
        raise DataError(f"{role} has no label in row {data.rows[np.argmin(codes)]}")
    return codes, pd.Index(distinct, name=series.name, tupleize_cols=False)
