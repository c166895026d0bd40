"""Put observations in the order of a model's inputs and observed decisions."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import scipy.sparse as sp

from pyomo_iop._warn import warn
from pyomo_iop.algebra import Array
from pyomo_iop.algebra.storage import Matrix
from pyomo_iop.data.matching.columns import (
    carries_any,
    match_columns,
    no_column,
    place_columns,
    refuse_long,
)
from pyomo_iop.data.matching.indices import key_of
from pyomo_iop.data.matching.offers import offers_of
from pyomo_iop.data.matching.options import spread_choices
from pyomo_iop.data.matching.pairing import ABSENT
from pyomo_iop.data.matching.tables import ColumnNames
from pyomo_iop.data.names import Heading, MissingColumn, index_of, stem_of
from pyomo_iop.data.observations import Observations, gaps_in, without_rows
from pyomo_iop.data.row_labels import Origin
from pyomo_iop.errors import DataError, listing
from pyomo_iop.problem.model import Model

#: The label of a switch that a long table gives only by having a line for its option, or none.
IMPLIED = "(its line)"


def _gather(values: Matrix, places: list[int]) -> Matrix:
    """An ``ABSENT`` column is empty or, in sparse rows, zero."""
    if places == list(range(values.shape[1])):
        return values
    if sp.issparse(values):
        padded = sp.hstack([values, sp.csr_array((values.shape[0], 1))], format="csr")
        return padded[
            :, np.where(np.equal(places, ABSENT), values.shape[1], places)
        ].sorted_indices()
    values = values.take(places, axis=1)
    values[:, np.equal(places, ABSENT)] = np.nan
    return values


def _labels_at(labels: Sequence[Any], places: list[int], names: Sequence[str]) -> list[Any]:
    return [name if j == ABSENT else labels[j] for name, j in zip(names, places, strict=True)]


def _with_implied_switches(
    model: Model, u: Array, labels: list[Any], fitted: Sequence[Any] | None
) -> tuple[Array, list[Any]] | None:
    """Return a long table's inputs with its yes-or-no switches added, if it lacks only those."""
    offers, names = offers_of(model), model.inputs
    others = sorted(set(range(len(names))) - set(offers.flags))
    if len(others) == len(names):
        return None
    try:
        given = fitted and [fitted[k] for k in others]
        wanted = [names[k] for k in others]
        found = match_columns(labels, wanted, "u", Heading.LONG, fitted=given, strict=True) or []
    except DataError:
        return None
    if not set(range(len(labels))) <= set(found):
        return None
    place = dict(zip(others, found, strict=True))
    places = [place.get(k, ABSENT) for k in range(len(names))]
    u, labels = _gather(u, places), _labels_at(labels, places, names)
    off = dict(zip(offers.switches.tolist(), offers.off, strict=True))
    on_its_lines: dict[tuple[str, ...], list[int]] = {}  # trait[k,j] is on a line of the item k
    for j in others:
        index = index_of(names[j])
        for levels in range(1, len(index) + 1):
            on_its_lines.setdefault(index[:levels], []).append(j)
    for k in offers.flags:
        if not (cells := on_its_lines.get(index_of(names[k]))):
            return None
        u[:, k] = np.where(np.isnan(u[:, cells]).all(axis=1), np.nan, 1 - off[k])
        labels[k] = IMPLIED
    return u, labels


def _has_column(origin: Origin, name: str) -> bool:
    try:
        return origin.column is not None and origin.column(name) is not None
    except MissingColumn:
        return False


def _refuse_strangers(role: str, labels: Sequence[Any], names: list[str]) -> None:
    """Where absent cells are zeros, a misspelt index would pass for one."""
    known = {key_of(*sorted(index_of(name))) for name in names}
    for label in labels:
        if (index := index_of(label)) and key_of(*sorted(index)) not in known:
            raise DataError(
                f"{role} has a line for {label!r}, which the problem lacks. Correct that label."
            )


def long_inputs(
    model: Model, u: Matrix, labels: list[Any], fitted: Sequence[Any] | None, origin: Origin
) -> tuple[Matrix, list[Any]]:
    """Return the inputs of a long table and their labels in the model's order, with their gaps."""
    if origin.nonzeros:
        _refuse_strangers("u", labels, model.inputs)
        places = match_columns(labels, model.inputs, "u", Heading.LONG) or []
        return _gather(u, places), _labels_at(labels, places, model.inputs)
    try:
        places = match_columns(labels, model.inputs, "u", Heading.LONG, fitted=fitted) or []
    except DataError:
        ragged = np.isnan(u).any() or IMPLIED in (fitted or [])
        if not ragged or not (implied := _with_implied_switches(model, u, labels, fitted)):
            raise
        for stem in {stem_of(model.inputs[k]) for k in offers_of(model).flags}:
            if _has_column(origin, stem):
                raise DataError(
                    f"the table has a column {stem!r}, which was not listed among the inputs. "
                    "List it, or remove it if each option that has a line is on offer."
                ) from None
        return implied
    found = _gather(u, places), _labels_at(labels, places, model.inputs)
    spare = sorted(set(range(len(labels))) - set(places))
    # A misspelt option must not pass for one that was not on offer.
    doubtful = ~np.isnan(u[:, spare]) & np.isnan(found[0]).any(axis=1, keepdims=True)
    if doubtful.any() and offers_of(model).switches.size:
        i, j = np.argwhere(doubtful)[0]
        raise DataError(
            f"u has {labels[spare[j]]!r}, which the problem lacks, in a row that has no "
            f"{model.inputs[np.argmax(np.isnan(found[0][i]))]}. Correct that label, or remove its "
            "lines."
        )
    return found


def _refuse_crossed(model: Model, data: Observations) -> None:
    inputs, decisions = data.input_names or [], data.decision_names or []
    if carries_any(inputs, model.observed_names) and carries_any(decisions, model.inputs):
        raise DataError(
            f"u holds {listing(inputs)} and y holds {listing(decisions)}, but the problem's inputs "
            f"are {listing(model.inputs)}. Give the inputs first, in the order Observations(u, y), "
            "or pass .to_numpy() if this is meant."
        )


def _in_order(
    model: Model, data: Observations, like: ColumnNames
) -> tuple[Observations, list[int]]:
    """Return the data with the model's columns; also the decisions that no line of it names."""
    origin, observed, u, inputs = data._origin, model.observed_names, data.u, data.input_names
    if origin.long and inputs:
        (u, inputs), of_u = long_inputs(model, u, inputs, like.input_names, origin), None
    else:
        refuse_long(inputs or [], model.inputs, lambda j: data.u[:, j])
        of_u = place_columns("u", u, inputs, model.inputs, origin.headings[0], like.input_names)
    if of_u is not None:
        u, inputs = _gather(u, of_u), _labels_at(inputs or [], of_u, model.inputs)
    y, labels, spelt = spread_choices(model, data)
    if origin.nonzeros:
        _refuse_strangers("y", spelt or [], observed)
    of_y = place_columns("y", y, spelt, observed, origin.headings[1], like.decision_names)
    if of_y is not None:
        y, labels = _gather(y, of_y), _labels_at(labels or [], of_y, observed)
    elif of_u is None:
        _refuse_crossed(model, data)
    origin = replace(origin, choices=(), complete_only=False)
    changed = {"u": u, "y": y, "input_names": inputs, "decision_names": labels, "_origin": origin}
    absent = [k for k, j in enumerate(of_y or []) if j == ABSENT]
    return data._from_state({**vars(data), **changed}), absent


def _without_absent_options(
    model: Model, data: Observations, absent: list[int], source: Observations
) -> tuple[Array, Array]:
    """Return u and y of a long table, filled in where an option is not on offer."""
    u, y, closed = data.u, data.y, np.zeros(data.y.shape, dtype=bool)
    if np.isnan(u).any():
        u, closed = offers_of(model).fill(u, y)
        # A choice is whole only with its zeros. An amount's would pass for exact measurements.
        whole = np.isin(model.observed_names, np.compress(model.whole, model.variables))
        observed = ~np.isnan(y).all(axis=1, keepdims=True)
        y = np.where(closed & whole & observed & np.isnan(y), 0.0, y)
    for k, label in enumerate(data.input_names or []):
        if label not in (source.input_names or []) and data.n and np.isnan(u[:, k]).all():
            raise no_column("u", model.inputs[k], source.input_names or [])
    for k in absent:
        if not closed[~np.isnan(u).any(axis=1), k].all():
            raise no_column("y", model.observed_names[k], source.decision_names or [])
    return u, y


def arrange(model: Model, data: Observations, like: ColumnNames) -> Observations:
    """Return the data in the model's order, with all the rows that the model can use."""
    if data._origin.complete_only and offers_of(model).switches.size:
        warn(
            "take() has left out the rows that lack some options, although the problem could use "
            "them. Split the long table before reading it."
        )
    source = data if data._origin.ragged is None else data._origin.ragged
    found, absent = _in_order(model, source, like)
    u, y = found.u, found.y
    if source._origin.long and not source._origin.nonzeros:
        u, y = _without_absent_options(model, found, absent, source)
    found = found._from_state({**vars(found), "u": u, "y": y})
    if source._origin.long or y is not source.y:
        found = without_rows(found, gaps_in(found))
    if (
        source is not data and found.n == data.n
    ):  # count each row under the reason that the user has seen
        found.dropped = dict(data.dropped)
    return found
