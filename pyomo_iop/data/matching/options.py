"""Match a column that says which option was chosen to the decisions that stand for the options."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import scipy.sparse as sp

from pyomo_iop.algebra import Array
from pyomo_iop.algebra.kernel import Kernel, SparseKernel
from pyomo_iop.algebra.storage import dense
from pyomo_iop.algebra.tape import depends
from pyomo_iop.data.files.numbers import has_value, is_number
from pyomo_iop.data.matching.indices import key_of
from pyomo_iop.data.names import index_of, spelling, stem_of
from pyomo_iop.data.observations import Observations
from pyomo_iop.errors import DataError, listing
from pyomo_iop.problem.model import Model

Labels = list[Any] | None


class Options(NamedTuple):
    """Observed decisions that sum to one, with the label of each.

    ``titles`` are the keys of the names that a column of those labels may have.
    """

    names: list[str]
    labels: list[str]
    titles: set[str]

    @classmethod
    def of(cls, names: list[str]) -> Options:
        """The label of ``job[ann,cook]``, among Ann's jobs, is ``cook``."""
        indices, stem = list(map(index_of, names)), stem_of(names[0])
        if len(set(map(stem_of, names))) > 1 or len(set(map(len, indices))) > 1:
            labels = [",".join(index_of(name)) or name for name in names]
            return cls(names, labels, {key_of(stem)})
        varies = [len(set(level)) > 1 for level in zip(*indices, strict=True)]
        if not any(varies):  # the same decision in blocks that have no index
            return cls(names, [name.rpartition(".")[0] for name in names], {key_of(stem)})
        labels = [",".join(np.compress(varies, index)) for index in indices]
        shared = [part for part, differs in zip(indices[0], varies, strict=True) if not differs]
        return cls(names, labels, {key_of(stem, *shared), key_of(*shared)} - {""})

    def find(self, labels: Sequence[str]) -> list[int | None]:
        """Return the option of each label: by its exact text, or else by a key that is unique."""
        keys: dict[str, int | None] = {}
        for k, pair in enumerate(zip(self.labels, self.names, strict=True)):
            for key in set(map(key_of, pair)):
                keys[key] = None if key in keys else k
        exact = {label: k for k, label in enumerate(self.labels)}
        return [exact.get(label, keys.get(key_of(label))) for label in labels]

    def strangers(self, labels: Sequence[str]) -> list[str]:
        """Return the labels that are no option, and no mark of an empty cell either."""
        unknown = (label for label, k in zip(labels, self.find(labels), strict=True) if k is None)
        return [label for label in unknown if has_value(label) or not is_number(label)]


def options_of(model: Model) -> list[Options]:
    """Return a set of options for each linear constraint that compares a sum with one."""

    def build() -> list[Options]:
        program, observed = model.program, set(model.observed_names)
        at = [np.zeros((program.x.numel(), 1)), np.ones((program.u.numel(), 1))]
        at.append(model.space.centre[:, None])
        offsets = Kernel(program.symbols, [program.constraints])(*at)[0][:, 0]
        slopes = SparseKernel(program.symbols, program.jacobian).entries(*at)
        members: dict[int, list[int]] = {}
        for row, k in zip(slopes.rows.tolist(), slopes.columns.tolist(), strict=True):
            members.setdefault(row, []).append(k)
        other = set(slopes.rows[slopes.values[:, 0] != -offsets[slopes.rows]].tolist())
        other.update(
            np.flatnonzero(depends(program.at_zero(program.constraints), program.parameters))
        )
        found = {
            tuple(name for k in sorted(members[row]) if (name := model.variables[k]) in observed)
            for row in members.keys() - other
            if offsets[row] and not program.nonlinear_rows[row]
        }
        order = {name: k for k, name in enumerate(model.observed_names)}
        ordered = sorted(sorted(map(order.__getitem__, names)) for names in found if len(names) > 1)
        return [Options.of([model.observed_names[k] for k in places]) for places in ordered]

    return model.derived(Options, build)


def _options_for(model: Model, column: Any, labels: list[str], used: set[str]) -> Options:
    """Return the options that the column names, or else the first that have all its labels."""
    free = [options for options in options_of(model) if used.isdisjoint(options.names)]
    if not free:
        raise DataError(
            f"column {column!r} of y holds text ({listing(list(map(repr, labels)), 3)}). That can "
            "only name the option that was chosen, among observed decisions that a constraint "
            "makes sum to one, and the problem has none for it. Give numbers."
        )
    named = [options for options in free if key_of(spelling(column)) in options.titles]
    best = min(named or free, key=lambda options: len(options.strangers(labels)))
    if strangers := best.strangers(labels):
        raise DataError(
            f"column {column!r} of y is read as the option that was chosen, but holds "
            f"{listing(list(map(repr, strangers)))}, and the options are {listing(best.labels, 12)}"
            ". Rename those labels, or give a column for each observed decision."
        )
    return best


def _holds_numbered_options(model: Model, data: Observations, label: Any) -> bool:
    """Whether a column of numbers stands for several decisions: it is alone, or has their name."""
    if spelling(label) in model.observed_names:
        return False
    if data.y.shape[1] == 1 and not index_of(label):
        return any(len(options.names) == len(model.observed_names) for options in options_of(model))
    return any(key_of(spelling(label)) in options.titles for options in options_of(model))


def _columns(model: Model, data: Observations) -> Iterator[tuple[Any, Array, list[str] | None]]:
    """Yield the columns of y as they were given. A choice has codes into its list of labels."""
    y = dense(data.y)
    given = data.decision_names or ["y"] * y.shape[1]
    choices, j = {choice.first: choice for choice in data._origin.choices}, 0
    while j < len(given):
        if choice := choices.get(j):
            ones = y[:, j : j + len(choice.labels)]
            yield choice.column, np.where(np.isnan(ones[:, 0]), -1, ones.argmax(1)), choice.labels
        elif _holds_numbered_options(model, data, given[j]):
            codes, numbers = pd.factorize(y[:, j])
            yield given[j], codes, [np.format_float_positional(x, trim="-") for x in numbers]
        else:
            yield given[j], y[:, j], None
        j += len(choice.labels) if choice else 1


def spread_choices(model: Model, data: Observations) -> tuple[Array, Labels, Labels]:
    """Give each choice a column for each of the model's options.

    The result is y, its labels, and the same with the model's name for each option.
    """
    unchanged = data.y, data.decision_names, data.decision_names
    if not data._origin.choices and data.y.shape[1] >= len(model.observed_names):
        return unchanged
    if sp.issparse(data.y) and (data._origin.long or data.y.shape[1] > 1):
        return unchanged
    parts, labels, names = [], [], []
    used: set[str] = set()
    for column, values, texts in _columns(model, data):
        if texts is None:
            parts.append(values)
            labels.append(column)
            names.append(column)
            continue
        options = _options_for(model, column, texts, used)
        picked = np.array([*options.find(texts), None], dtype=float)[values, None]
        parts.append(np.where(np.isnan(picked), np.nan, picked == np.arange(len(options.names))))
        labels += [f"{spelling(column)}[{label}]" for label in options.labels]
        names += options.names
        used.update(options.names)
    return (np.column_stack(parts), labels, names) if used else unchanged
