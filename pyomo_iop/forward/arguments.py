"""Match what a user passes as inputs, theta or data to a model."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from pyomo_iop.algebra import Array
from pyomo_iop.data import Observations
from pyomo_iop.errors import DataError, OptionError, listing, near_matches
from pyomo_iop.problem.model import Model


def _width_error(what: str, found: int, names: list[str], role: str) -> DataError:
    hint = ". List the decisions that the data holds in observed=" if what == "y" else ""
    return DataError(
        f"{what} has {found} column{'s' * (found != 1)}, but the problem has {len(names)} {role}"
        f" ({listing(names) or 'none'}){hint}"
    )


def input_matrix(model: Model, u: Any, fitted: list[Any] | None = None) -> Array:
    """Return ``u`` as a finite n by inputs array; a frame with their names goes by them.

    ``fitted`` holds the labels of the input columns that a fit was made from.
    """
    count = len(model.inputs)
    if isinstance(u, Observations):
        u = u.u
    elif isinstance(u, pd.DataFrame) and set(model.inputs) <= set(u.columns):
        u = u[model.inputs]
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
    return matrix


def theta_vector(model: Model, theta: Any, name: str = "theta") -> Array:
    """Return ``theta`` as a finite vector in the order of the unknowns."""
    names = model.unknowns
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


def bind_data(
    model: Model, data: Any, theta: Array | None = None, convexity: bool = True
) -> Observations:
    """Return ``data`` in the order of the model, which must be convex at its inputs."""
    if not isinstance(data, Observations):
        raise DataError(
            f"data must be Observations, got {type(data).__name__}. Use Observations(u, y), "
            "Observations.from_frame or read_observations."
        )
    if data.u.shape[1] != len(model.inputs):
        raise _width_error("u", data.u.shape[1], model.inputs, "inputs")
    if data.y.shape[1] != len(model.observed):
        raise _width_error("y", data.y.shape[1], model.observed_names, "observed decisions")
    if convexity:
        model.convexity.check(data.u, theta)
    return data


def label_codes(labels: Any, data: Observations, role: str) -> tuple[Array, pd.Index]:
    """Return a code for each kept row, and the labels in the order of their first row.

    ``labels`` has an entry for each kept row, or for each row that was given.
    """
    if labels is None or isinstance(labels, str) or not hasattr(labels, "__len__"):
        raise DataError(f"{role} must have a label for each row, got {labels!r}")
    series = labels if isinstance(labels, pd.Series) else pd.Series(list(labels))
    if len(series) != data.n:
        if not data.dropped or not data.rows[-1] < len(series) <= data.n + sum(
            data.dropped.values()
        ):
            raise DataError(
                f"{role} must have a label for each of the {data.n} rows, got {len(series)}"
            )
        series = series.iloc[data.rows]
    codes, distinct = pd.factorize(series)
    if (codes < 0).any():
        raise DataError(f"{role} has no label in row {data.rows[np.argmin(codes)]}")
    return codes, pd.Index(distinct, name=series.name, tupleize_cols=False)
