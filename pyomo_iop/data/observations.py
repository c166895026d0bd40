"""The observations that every method reads."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from dataclasses import replace
from functools import reduce
from typing import Any

import numpy as np
import pandas as pd

from pyomo_iop.data.arrays import Block, as_block, as_pandas
from pyomo_iop.data.columns import Columns, frame_columns
from pyomo_iop.data.long import LongTable
from pyomo_iop.data.names import Request
from pyomo_iop.data.row_labels import Lines, Origin, positions_in, shared_index
from pyomo_iop.errors import DataError, listing

_BY_ROW = ("u", "y", "weights", "rows", "labels")


class Observations:
    """Inputs and the noisy decisions that were taken under them, a row an observation.

    Rows whose decisions are all empty are dropped and counted. So are rows with an empty input
    or weight in a Series or DataFrame; in a list or array such a cell is an error. Labelled
    columns that carry a problem's names are matched to it by name, and others by position.

    Parameters
    ----------
    u : array-like of shape (n, m) or (n,), or None
        The inputs. None, or an array with no columns, means that there are none.
    y : array-like of shape (n, k) or (n,)
        The observed decisions. NaN, None or a masked cell is an unobserved coordinate.
    weights : array-like of shape (n,), optional
        Finite, non-negative and not all zero. The default is 1 for every row. A Series is
        matched to the rows by its index.

    Attributes
    ----------
    u, y, weights : numpy.ndarray
        Read-only float copies, of shapes (n, m), (n, k) and (n,).
    input_names, decision_names : list or None
        The column labels, where the data came with some.
    rows : numpy.ndarray
        For each kept row, its 0-based position among the rows that were given.
    dropped : dict
        The number of dropped rows, by reason.
    labels : numpy.ndarray or None
        The text of each kept row's group, where a column was named with ``by``.

    Examples
    --------
    >>> data = Observations([1, 2, 3], [0.5, None, 0.7])
    >>> data
    Observations(2 rows, 1 input, 1 decision; dropped 1 row: 1 with no decision)
    >>> data.rows.tolist()
    [0, 2]
    """

    u: np.ndarray
    y: np.ndarray
    weights: np.ndarray
    rows: np.ndarray
    labels: np.ndarray | None
    input_names: list[Any] | None
    decision_names: list[Any] | None
    dropped: dict[str, int]
    _origin: Origin = Origin()
    #: The names of the inputs and observed decisions that the columns have been matched to.
    _bound_to: tuple[list[str], list[str]] | None = None

    def __init__(self, u: Any, y: Any, weights: Any = None) -> None:
        u, y = as_pandas("u", u), as_pandas("y", y)
        index = shared_index(u, y)
        if isinstance(weights, (pd.Series, pd.DataFrame)):
            found = positions_in(weights.index, index, "weights")
            weights = weights if found is None else weights.iloc[found]
        state = assemble(
            None if u is None else as_block("u", u),
            as_block("y", y),
            None if weights is None else as_block("weights", weights),
            origin=Origin(index),
        )
        self.__setstate__(state)

    @classmethod
    def from_frame(
        cls,
        df: pd.DataFrame,
        inputs: str | Sequence[Hashable] | None,
        decisions: str | Sequence[Hashable],
        *,
        weights: Hashable | None = None,
        by: Hashable | None = None,
        row: str | Sequence[Hashable] | None = None,
    ) -> Observations:
        """Take observations from the named columns of a DataFrame.

        Rows with no decision, or with an empty input, weight or label, are dropped and counted.

        Parameters
        ----------
        df : pandas.DataFrame
            A row an observation, unless ``row`` is given.
        inputs, decisions : str or list of str
            Column names; those that are not the problem's own go in the order of its inputs and
            observed decisions. Case and spaces are ignored where no column matches exactly.
        weights : str, optional
            The column of weights.
        by : str, optional
            The column of group labels, which are kept as text in ``labels``.
        row : str or list of str, optional
            For a long table, the columns that identify an observation. A name such as
            ``"output[plant]"`` then stands for a column of ``output`` for each value of ``plant``.

        Returns
        -------
        Observations

        Examples
        --------
        >>> df = pd.DataFrame({"price": [1.0, 2.0], "bought": [5, 3], "shop": ["a", "b"]})
        >>> Observations.from_frame(df, "price", "bought", by="shop").labels.tolist()
        ['a', 'b']
        """
        frame = as_pandas("df", df)
        if not isinstance(frame, pd.DataFrame):
            raise DataError(
                f"df must be a pandas DataFrame, got a {type(df).__name__}; use "
                "Observations(u, y) for arrays and read_observations for files"
            )
        request = Request.of(inputs, decisions, weights, by, row)
        return observations_of(frame_columns(frame, request), request)

    @classmethod
    def _from_state(cls, state: dict[str, Any]) -> Observations:
        new = cls.__new__(cls)
        new.__setstate__(state)
        return new

    def __getstate__(self) -> dict[str, Any]:
        # A copy for a worker or a file must not drag the whole table along.
        return {**vars(self), "_origin": replace(self._origin, column=None)}

    def __setstate__(self, state: dict[str, Any]) -> None:
        for value in state.values():
            if isinstance(value, np.ndarray):
                value.flags.writeable = False
        self.__dict__.update(state)

    @property
    def n(self) -> int:
        """The number of kept rows."""
        return len(self.y)

    def __len__(self) -> int:
        return self.n

    def take(self, indices: Any) -> Observations:
        """Return some of the rows, without checking their values again.

        Parameters
        ----------
        indices : array-like of int or bool, or slice
            Positions among the kept rows, which may repeat, or a mask over them.

        Returns
        -------
        Observations
            Its ``rows`` still refer to the original data, and its ``dropped`` is empty.

        Examples
        --------
        >>> Observations([1, 2, 3], [4, 5, 6]).take([2, 2, 0]).y.ravel().tolist()
        [6.0, 6.0, 4.0]
        """
        if not isinstance(indices, slice):
            indices = np.atleast_1d(indices)
            if indices.ndim > 1:
                raise DataError(f"indices must be 1-D, got shape {indices.shape}")
            if not indices.size:
                indices = indices.astype(int)
        try:
            subset = {
                name: value[indices]
                for name, value in vars(self).items()
                if name in _BY_ROW and value is not None
            }
        except IndexError as error:
            raise DataError(f"indices must pick from {self.n} rows: {error}") from None
        origin = self._origin.subset(indices)
        return self._from_state({**vars(self), **subset, "dropped": {}, "_origin": origin})

    def __repr__(self) -> str:
        parts = [_counted(self.n, "row")]
        for noun, values, names in (
            ("input", self.u, self.input_names),
            ("decision", self.y, self.decision_names),
        ):
            parts.append(
                _counted(values.shape[1], noun) + (f" [{listing(names)}]" if names else "")
            )
        if (self.weights != 1).any():
            parts.append("weighted")
        if self.labels is not None:
            parts.append(_counted(len(set(self.labels)), "group"))
        dropped = f"; {_describe(self.dropped)}" if self.dropped else ""
        return f"Observations({', '.join(parts)}{dropped})"


def observations_of(columns: Columns, request: Request) -> Observations:
    """Make observations from the columns of a frame or a file."""
    u, y, weights = (
        columns.numbers(role, request.columns(getattr(request, role)))
        for role in ("inputs", "decisions", "weights")
    )
    labels = columns.texts[request.by[0]] if request.by else None
    origin = Origin(columns.index, column=columns.other)
    if request.row:
        table = LongTable(request, columns.texts, y.row)
        u, y = table.numbers(u, request.inputs), table.numbers(y, request.decisions)
        weights = table.numbers(weights, request.weights)
        labels = table.labels(request.by[0]) if request.by else None
        lines = Lines(columns.index, table.observation)
        origin = replace(origin, index=table.keys, long=True, lines=lines)
    state = assemble(u, y, weights if request.weights else None, labels, columns.skipped, origin)
    return Observations._from_state(state)


def with_columns(data: Observations, inputs: list[int], decisions: list[int]) -> Observations:
    """Return the data with only these columns, less the rows that are left with no decision."""
    state = dict(vars(data))
    for values, names, places in (("u", "input_names", inputs), ("y", "decision_names", decisions)):
        if places != list(range(state[values].shape[1])):
            state[values] = state[values].take(places, axis=1)
            state[names] = [state[names][j] for j in places]
    if len(decisions) < data.y.shape[1] and (empty := np.isnan(state["y"]).all(axis=1)).any():
        count = data.dropped.get("no decision", 0) + int(empty.sum())
        state.update(dropped={**data.dropped, "no decision": count})
        if not data.weights[~empty].any():
            raise DataError(f"no rows are left; {_describe(state['dropped'])}")
        state.update({name: state[name][~empty] for name in _BY_ROW if state[name] is not None})
        state["_origin"] = data._origin.keeping(~empty)
    return Observations._from_state(state)


def assemble(
    u: Block | None,
    y: Block,
    weights: Block | None,
    labels: np.ndarray | None = None,
    skipped: dict[str, int] | None = None,
    origin: Origin | None = None,
) -> dict[str, Any]:
    """Check the parts, drop the unusable rows and return the attributes of the observations."""
    n = len(y.values)
    if n == 0:
        raise DataError(f"{y.role} must have at least one row, got no rows")
    if y.values.shape[1] == 0:
        raise DataError(f"{y.role} must have at least one column, got shape {y.values.shape}")
    u = u or Block("u", np.empty((n, 0)))
    for block in filter(None, (u, y, weights)):
        if len(block.values) != n:
            raise DataError(
                f"{block.role} and {y.role} must have the same number of rows, "
                f"got {len(block.values)} and {n}"
            )
        block.refuse(np.isinf(block.values), "be finite")
        if block is not y and not block.may_have_gaps:
            block.refuse(np.isnan(block.values), "be complete", "; fill in or remove that row")

    # NumPy reduces along a few columns slowly, so first see whether there is anything to find.
    gaps = []
    if np.isnan(y.values[:, 0]).any():
        gaps.append(("no decision", reduce(np.logical_and, np.isnan(y.values).T)))
    for j in np.flatnonzero(np.isnan(u.values).any(axis=0)) if np.isnan(u.values).any() else []:
        name = j if u.names is None else repr(u.names[j])
        gaps.append((f"empty input {name}", np.isnan(u.values[:, j])))
    w = np.ones(n) if weights is None else _weight_vector(weights)
    gaps.append(("empty weight", np.isnan(w)))
    if labels is not None:
        gaps.append(("empty label", labels == ""))

    keep = np.ones(n, dtype=bool)
    dropped = dict(skipped or {})
    for reason, gap in gaps:
        if count := int(np.count_nonzero(gap & keep)):
            dropped[reason] = dropped.get(reason, 0) + count
            keep &= ~gap
    if not keep.any():
        raise DataError(f"no rows are left; {_describe(dropped)}")
    kept: Any = slice(None) if keep.all() else keep
    if not w[kept].any():
        raise DataError("weights must not all be zero")
    return {
        "u": u.values[kept],
        "y": y.values[kept],
        "weights": w[kept],
        "rows": np.flatnonzero(keep),
        "labels": None if labels is None else labels[kept],
        "input_names": u.names,
        "decision_names": y.names,
        "dropped": dropped,
        "_origin": (origin or Origin()).keeping(kept),
    }


def _weight_vector(weights: Block) -> np.ndarray:
    if weights.values.shape[1] != 1:
        raise DataError(f"weights must be one column, got shape {weights.values.shape}")
    w = weights.values[:, 0]
    if (w < 0).any():
        i = int(np.argmax(w < 0))
        raise DataError(f"weights must be non-negative, got {w[i]:g} in {weights.row(i)}")
    return w


def _counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def _describe(dropped: dict[str, int]) -> str:
    reasons = [f"{count:,} with {reason}" for reason, count in dropped.items()]
    return f"dropped {_counted(sum(dropped.values()), 'row')}: {listing(reasons)}"
