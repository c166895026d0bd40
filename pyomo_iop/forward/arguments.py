"""Match what a user passes as inputs, theta or data to a model."""

from __future__ import annotations

import os
import warnings
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pyomo_iop.algebra import Array
from pyomo_iop.data import Observations, read_columns
from pyomo_iop.data.arrays import as_block, as_pandas
from pyomo_iop.data.files.reading import observations_from
from pyomo_iop.data.label_text import number_labels
from pyomo_iop.data.matching.columns import carries_any, match_columns
from pyomo_iop.data.names import MissingColumn, spelling
from pyomo_iop.data.observations import with_columns
from pyomo_iop.errors import DataError, IOPWarning, OptionError, listing, near_matches
from pyomo_iop.problem.domains import outside
from pyomo_iop.problem.model import Model


class ColumnNames(NamedTuple):
    """The label of the column that holds each input and observed decision, where that is known."""

    input_names: Sequence[Any] | None = None
    decision_names: Sequence[Any] | None = None


def _width_error(what: str, found: int, names: list[str], role: str) -> DataError:
    hint = ". List the decisions that the data holds in observed=" if what == "y" else ""
    return DataError(
        f"{what} has {found} column{'s' * (found != 1)}, but the problem has {len(names)} {role}"
        f" ({listing(names) or 'none'}){hint}"
    )


def _read_inputs(model: Model, path: Any, fitted: Sequence[Any] | None) -> pd.DataFrame | None:
    if not model.inputs:
        return None
    try:
        return read_columns(path, [spelling(label) for label in fitted or model.inputs])
    except MissingColumn as error:
        try:
            return read_columns(path, model.inputs)
        except MissingColumn:
            raise error from None


def _in_order(model: Model, u: Any, fitted: Sequence[Any] | None) -> Any:
    """Return labelled inputs as an array in the model's order, and others as they are."""
    long = False
    if isinstance(u, str | os.PathLike):
        u = _read_inputs(model, u, fitted)
    if isinstance(u, Observations):
        if u.input_names is None or (u._bound_to and u._bound_to[0] == model.inputs):
            return u.u
        u, long = pd.DataFrame(u.u, columns=pd.Index(u.input_names, object)), u._origin.long
    u = as_pandas("u", u)
    if isinstance(u, pd.Series):
        # With one input a Series is its column, unless the index shows it to be a row.
        is_row = len(model.inputs) != 1 or (
            u.index.dtype.kind == "O" and carries_any(u.index, [*model.inputs, *(fitted or [])])
        )
        u = u.to_frame().T if is_row else u.to_frame()
    if not isinstance(u, pd.DataFrame):
        return u
    if not model.inputs:
        return np.empty((len(u), 0))
    places = match_columns(list(u.columns), model.inputs, "u", fitted=fitted, long=long)
    if places is None and u.shape[1] != len(model.inputs):
        raise _width_error("u", u.shape[1], model.inputs, "inputs")
    return as_block("u", u if places is None else u.iloc[:, places]).values


def input_matrix(model: Model, u: Any, fitted: Sequence[Any] | None = None) -> Array:
    """Return an array, a frame, a row or a file as a finite n by inputs array.

    ``fitted`` holds the labels of the input columns that a fit was made from.
    """
    count, u = len(model.inputs), _in_order(model, u, fitted)
    if u is None:
        u = np.empty((1, 0))
    try:
        matrix = np.array(u, dtype=float, ndmin=1)
    except (TypeError, ValueError) as error:
        raise DataError(f"u must hold only numbers, in rows of equal length: {error}") from error
    if matrix.ndim == 1:
        matrix = matrix[None] if count != 1 and len(matrix) == count else matrix[:, None]
    if matrix.ndim != 2 or not len(matrix):
        raise DataError(f"u must have one row per case and at least one, got shape {matrix.shape}")
    if matrix.shape[1] != count:
        raise _width_error("u", matrix.shape[1], model.inputs, "inputs")
    if not np.isfinite(matrix).all():
        row, k = np.argwhere(~np.isfinite(matrix))[0]
        raise DataError(
            f"u must be finite, got {matrix[row, k]} in row {row}, column {model.inputs[k]}"
        )
    if note := outside(model.input_domains, model.inputs, matrix, range(len(matrix))):
        warnings.warn(note, IOPWarning, stacklevel=3)
    return matrix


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


def _read_table(model: Model, table: Any, like: Any) -> Observations:
    """Take from a frame or a file the columns that were fitted, or else the model's names."""
    own = model.inputs, model.observed_names
    fitted = like.input_names or own[0], like.decision_names or own[1]
    try:
        try:
            return observations_from(table, *fitted)
        except MissingColumn:
            if fitted == own:
                raise
            return observations_from(table, *own)
    except MissingColumn as error:
        raise DataError(
            f"{error} To use columns of other names, pass the result of Observations.from_frame "
            "or read_observations."
        ) from None


def _arrange(model: Model, data: Observations, like: Any) -> Observations:
    inputs, observed = data.input_names or [], data.decision_names or []
    places = []
    for what, role, labels, names, fitted in (
        ("u", "inputs", inputs, model.inputs, like.input_names),
        ("y", "observed decisions", observed, model.observed_names, like.decision_names),
    ):
        found = None
        if labels:
            found = match_columns(labels, names, what, fitted=fitted, long=data._origin.long)
        width = getattr(data, what).shape[1]
        if found is None and width != len(names):
            raise _width_error(what, width, names, role)
        places.append(found)
    crossed = carries_any(inputs, model.observed_names) and carries_any(observed, model.inputs)
    if crossed and places == [None, None]:
        raise DataError(
            f"u holds {listing(inputs)} and y holds {listing(observed)}, but the problem's inputs "
            f"are {listing(model.inputs)}. Give the inputs first, in the order Observations(u, y), "
            "or pass .to_numpy() if this is meant."
        )
    return with_columns(
        data,
        places[0] or list(range(len(model.inputs))),
        places[1] or list(range(len(model.observed_names))),
    )


def data_notes(model: Model, data: Observations) -> list[str]:
    """Say what is odd in data that has been bound to the model."""
    notes = [outside(model.input_domains, model.inputs, data.u, data.rows.tolist())]
    if (empty := np.flatnonzero(np.isnan(data.y).all(axis=0))).size:
        names = [model.observed_names[j] for j in empty]
        labels = names if data.decision_names is None else [data.decision_names[j] for j in empty]
        shown = [
            name if spelling(label) == name else f"{name} (column {label!r})"
            for name, label in zip(names, labels, strict=True)
        ]
        notes.append(f"The data is empty for {listing(shown)}, which counts as unobserved.")
    return list(filter(None, notes))


def bind_data(
    model: Model, data: Any, theta: Array | None = None, convexity: bool = True, like: Any = None
) -> Observations:
    """Return observations, a frame or a file in the model's order; it must be convex there.

    ``like`` has the ``input_names`` and ``decision_names`` that a fit was made from, as bound
    data does. The result and its subsets are not matched, or warned of, a second time.
    """
    names, like = (model.inputs, model.observed_names), like or ColumnNames()
    if not isinstance(data, Observations):
        data = _read_table(model, data, like)
    if data._bound_to != names:
        data = _arrange(model, data, like)
        data._bound_to = names
        for note in data_notes(model, data):
            warnings.warn(note, IOPWarning, stacklevel=3)
    if convexity:
        model.convexity.check(data.u, theta)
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
