"""Find the model's columns in a whole frame or file, by their names alone."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import partial
from typing import Any, NamedTuple, TypeVar

from pyomo_iop.data.files.reading import observations_from
from pyomo_iop.data.matching.columns import match_columns
from pyomo_iop.data.matching.options import options_of
from pyomo_iop.data.names import MissingColumn, fold, spelling, stem_of
from pyomo_iop.data.observations import Observations
from pyomo_iop.errors import DataError, listing
from pyomo_iop.problem.model import Model

T = TypeVar("T")

_MOST_SHOWN, _LONGEST = 12, 170  # pairs of a name and a column, and their characters


class ColumnNames(NamedTuple):
    """The label of the column that holds each input and observed decision, where that is known.

    For a long table, the other fields are the arguments with which it was read. If it listed only
    the nonzero cells, ``nonzeros`` names its decisions.
    """

    input_names: Sequence[Any] | None = None
    decision_names: Sequence[Any] | None = None
    row: Sequence[Any] | None = None
    long_inputs: Sequence[Any] | None = None
    long_decisions: Sequence[Any] | None = None
    nonzeros: Sequence[Any] | None = None


def labels_of(data: Observations) -> dict[str, list[Any] | None]:
    """Return the fields of ``ColumnNames`` for data that has been bound to a model."""
    labels = {"input_names": data.input_names, "decision_names": data.decision_names}
    if (request := data._origin.request) is not None:
        labels.update(row=request.row, long_inputs=request.inputs, long_decisions=request.decisions)
        if data._origin.nonzeros:
            labels["nonzeros"] = request.decisions
    return labels


def describe_columns(model: Model, labels: dict[str, list[Any] | None]) -> dict[str, str]:
    """Say which column went to which name, unless it has that name or is the only array."""
    lines = {}
    for title, field, names in (
        ("Inputs", "input_names", model.inputs),
        ("Decisions", "decision_names", model.observed_names),
    ):
        if given := labels.get(field):
            pairs = zip(names, map(spelling, given), strict=True)
            shown = [f"{name} from {label!r}" for name, label in pairs if fold(label) != fold(name)]
        elif field in labels and len(names) > 1:
            shown = [f"{name} from column {j}" for j, name in enumerate(names)]
        else:
            continue
        texts = (listing(shown, most) for most in range(_MOST_SHOWN, 0, -1))
        lines[title] = next((text for text in texts if len(text) <= _LONGEST), listing(shown, 1))
    return lines


def _wanted(model: Model, header: Sequence[Any], like: ColumnNames) -> list[tuple[str, Any]]:
    """Return each observed name with its fitted label; or once, a column that holds a choice."""
    given = dict(zip(model.observed_names, like.decision_names or [], strict=False))
    wanted = {name: (name, given.get(name)) for name in model.observed_names}
    present = set(map(fold, header))
    for options in options_of(model):
        first = options.names[0]
        titles = [stem_of(given.get(first, first)), stem_of(first)]
        title = next((title for title in titles if fold(title) in present), None)
        if title and fold(first) not in present:
            wanted.update(dict.fromkeys(options.names, (title, title)))
    return list(dict.fromkeys(wanted.values()))


def _spelt(missing: MissingColumn, names: list[str], fitted: Sequence[Any] | None) -> list[Any]:
    """Return the labels that spell the names, in a table that lacks them as they are written."""
    try:
        places = match_columns(missing.header, names, "the table", fitted=fitted, strict=True)
    except DataError:
        raise missing from None
    return [missing.header[j] for j in places or []]


def inputs_by_name(model: Model, read: Callable[[Any], T], fitted: Sequence[Any] | None) -> T:
    """Call ``read(columns)`` with the fitted labels, or those that spell the model's inputs."""
    try:
        return read(list(map(spelling, fitted or model.inputs)))
    except MissingColumn as error:
        try:
            return read(model.inputs)
        except MissingColumn as second:
            error.header = second.header  # a file's header is the row that has the names
            return read(_spelt(error, model.inputs, fitted))


def read_by_name(model: Model, read: Callable[[Any, Any], T], like: ColumnNames) -> T:
    """Call ``read(inputs, decisions)`` with the fitted labels, or those that spell the model's."""
    own = model.inputs, model.observed_names
    fitted = like.input_names or own[0], like.decision_names or own[1]
    for columns in [fitted] if fitted == own else [fitted, own]:
        try:
            return read(*columns)
        except MissingColumn as error:
            missing = error
    wanted = _wanted(model, missing.header, like)
    names = [*model.inputs, *(name for name, _ in wanted)]
    found = _spelt(missing, names, [*fitted[0], *(label for _, label in wanted)])
    return read(found[: len(model.inputs)], found[len(model.inputs) :])


def read_table(model: Model, table: Any, like: ColumnNames) -> Observations:
    """Take observations from a frame or a file; it may be long if the fitted one was."""
    if like.row:
        with suppress(MissingColumn):
            return observations_from(table, like.long_inputs, like.long_decisions, like.row)
    try:
        return read_by_name(model, partial(observations_from, table), like)
    except MissingColumn as error:
        raise DataError(
            f"{error} To use columns of other names, pass the result of Observations.from_frame "
            "or read_observations."
        ) from None
