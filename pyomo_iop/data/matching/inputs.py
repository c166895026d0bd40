"""Put a table of inputs, for which decisions are to be predicted, in a model's order."""

from __future__ import annotations

import os
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import scipy.sparse as sp

from pyomo_iop.algebra import Array
from pyomo_iop.algebra.storage import Matrix, first_flagged, mapped
from pyomo_iop.data.arrays import as_block, as_pandas, heading_of
from pyomo_iop.data.files.reading import columns_from, read_columns
from pyomo_iop.data.long import LongTable
from pyomo_iop.data.matching.binding import long_inputs
from pyomo_iop.data.matching.columns import carries_any, match_columns, place_columns, refuse_long
from pyomo_iop.data.matching.offers import offers_of
from pyomo_iop.data.matching.tables import ColumnNames, inputs_by_name
from pyomo_iop.data.names import MissingColumn, Request
from pyomo_iop.data.observations import Observations
from pyomo_iop.data.packed import held_u
from pyomo_iop.data.row_labels import Origin
from pyomo_iop.errors import DataError
from pyomo_iop.problem.model import Model


def switched_off(model: Model, u: Matrix) -> Matrix:
    """Fill the gaps of a long table's inputs, in the rows where they are options not on offer."""
    return offers_of(model).fill(u)[0] if not sp.issparse(u) and np.isnan(u).any() else u


def _request(like: ColumnNames) -> Request:
    """Return what to ask of a table that is laid out as the fitted one, less its decisions."""
    inputs, row = list(like.long_inputs or []), list(like.row or [])
    request = Request(inputs, [], [], [], row)
    if request.index_columns:
        return request
    # Then only the column that indexed the decisions shows that a table is long.
    marks = Request([], list(like.long_decisions or []), [], [], row).index_columns
    return Request(inputs, [], [], marks, row)


def _from_long(model: Model, table: Any, like: ColumnNames) -> Matrix:
    request = _request(like)
    columns = columns_from(table, request)
    block = columns.numbers("u", request.numeric)
    if not len(block.values):
        return block.values
    origin = Origin(column=columns.other, nonzeros=bool(like.nonzeros))
    lines = LongTable(request, columns.texts, block.row)
    block = lines.numbers(block, request.inputs, origin.nonzeros)
    u = long_inputs(model, block.values, block.names or [], like.input_names, origin)[0]
    u = switched_off(model, u)
    if found := first_flagged(mapped(np.isnan, u)):
        i, k = found
        raise DataError(
            f"{block.row(i)} give no value for {model.inputs[k]}, and the problem needs one. Fill "
            "in the empty inputs, or make it an option that the model can switch off."
        )
    return u


def _from_file(model: Model, path: Any, like: ColumnNames) -> Array:
    return inputs_by_name(model, partial(read_columns, path), like.input_names).to_numpy()


def _from_frame(model: Model, u: pd.DataFrame, like: ColumnNames) -> Array:
    labels, fitted = list(u.columns), like.input_names
    refuse_long(labels, model.inputs, lambda j: u.iloc[:, j])
    request = _request(like)
    indexed = [name for name in request.numeric if name not in request.inputs]
    # With some of the columns of a long table, none may go by position.
    strict = carries_any(labels, [*request.row, *request.index_columns, *indexed])
    strict = strict and len(labels) == len(model.inputs)
    places = place_columns("u", u, labels, model.inputs, heading_of(u.columns), fitted, strict)
    return as_block("u", u if places is None else u.iloc[:, places]).values


def _from_observations(model: Model, data: Observations, like: ColumnNames) -> Matrix:
    if data.input_names is None or (data._bound_to and data._bound_to[0] == model.inputs):
        return held_u(data)
    origin, fitted = data._origin, like.input_names
    if not origin.long:
        places = match_columns(
            data.input_names, model.inputs, "u", origin.headings[0], fitted=fitted
        )
        return data.u if places is None else data.u[:, places]
    source = data if origin.ragged is None else origin.ragged
    u = long_inputs(model, source.u, data.input_names, fitted, origin)[0]
    u = switched_off(model, u)
    complete = mapped(np.isnan, u).sum(axis=1) == 0
    return u[complete] if complete.any() else u  # as in a fit, which drops the others


def inputs_in_order(model: Model, u: Any, like: ColumnNames) -> Any:
    """Return labelled inputs as an array in the model's order, and others as they are."""
    if isinstance(u, Observations):
        return (
            _from_observations(model, u, like) if model.inputs or not u.input_names else u.u[:, :0]
        )
    is_file = isinstance(u, str | os.PathLike)
    u = as_pandas("u", u)
    if isinstance(u, pd.Series):
        # With one input a Series is its column, unless the index shows it to be a row.
        names = [*model.inputs, *(like.input_names or [])]
        is_row = len(model.inputs) != 1 or (
            u.index.dtype.kind == "O" and carries_any(u.index, names)
        )
        u = u.to_frame().T if is_row else u.to_frame()
    if not is_file and not isinstance(u, pd.DataFrame):
        return u
    if not model.inputs:
        return None if is_file else np.empty((len(u), 0))
    wide = _from_file if is_file else _from_frame
    if not like.row:
        return wide(model, u, like)
    try:
        return _from_long(model, u, like)
    except MissingColumn as missing:
        try:
            return wide(model, u, like)
        except DataError as error:
            raise DataError(
                f"u is not laid out as the long table that was fitted: {missing} Nor can it be "
                f"read as a wide one: {error}"
            ) from None
