"""The observations that every method reads."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import scipy.sparse as sp

from pyomo_iop._warn import warn
from pyomo_iop.algebra.storage import dense, first_flagged, mapped
from pyomo_iop.data.arrays import Block, as_block, as_pandas
from pyomo_iop.data.choices import as_decisions, one_hot
from pyomo_iop.data.columns import Columns, frame_columns
from pyomo_iop.data.long import LongTable
from pyomo_iop.data.lost_rows import (
    EMPTY_INPUT,
    EMPTY_LABEL,
    EMPTY_WEIGHT,
    NO_DECISION,
    counted,
    describe,
    lost_rows_note,
    remedies,
)
from pyomo_iop.data.names import Request, index_of
from pyomo_iop.data.row_labels import Lines, Origin, positions_in, shared_index
from pyomo_iop.errors import DataError, listing

_BY_ROW = ("u", "y", "weights", "rows", "labels")
Gaps = list[tuple[str, np.ndarray]]
"""Reasons to drop a row, each with flags for the rows."""


class Observations:
    """Inputs and the noisy decisions that were taken under them, a row an observation.

    Rows whose decisions are all empty are dropped and counted. So are rows with an empty input
    or weight in a Series or DataFrame; in a list or array such a cell is an error. More than 3%
    get a warning. Labelled columns that carry a problem's names or indices are matched to it by
    those, and others by position. In a SciPy sparse array, an absent cell is zero.

    Parameters
    ----------
    u : array-like of shape (n, m) or (n,), or None
        The inputs. None, or an array with no columns, means that there are none.
    y : array-like of shape (n, k) or (n,)
        The observed decisions. NaN, None or a masked cell is an unobserved coordinate. A column
        of text names the option that was chosen, and becomes a 0/1 column for each label.
    weights : array-like of shape (n,), optional
        Finite, non-negative and not all zero. The default is 1 for every row. A Series is
        matched to the rows by its index.

    Attributes
    ----------
    u, y, weights : numpy.ndarray
        Read-only float copies, of shapes (n, m), (n, k) and (n,). Sparse rows stay sparse, as a
        ``scipy.sparse.csr_array``.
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
    >>> data = Observations(range(50), [None, *range(49)])
    >>> data
    Observations(49 rows, 1 input, 1 decision; dropped 1 row: 1 with no decision)
    >>> data.rows[:3].tolist()
    [1, 2, 3]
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
        data = assemble(
            None if u is None else as_block("u", u),
            as_decisions("y", y),
            None if weights is None else as_block("weights", weights),
            origin=Origin(index),
        )
        self.__setstate__(vars(data))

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
            A row that lacks some of those inputs is counted in ``dropped``, but a problem that
            can switch its absent options off still uses it. A table that lists only each trip's
            ends and links, with ones, becomes sparse rows.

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
            if isinstance(values := value.data if sp.issparse(value) else value, np.ndarray):
                values.flags.writeable = False
        self.__dict__.update(state)

    @property
    def n(self) -> int:
        """The number of kept rows."""
        return len(self.weights)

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
        parts = [counted(self.n, "row")]
        for noun, values, names in (
            ("input", vars(self)["u"], self.input_names),
            ("decision", vars(self)["y"], self.decision_names),
        ):
            parts.append(counted(values.shape[1], noun) + (f" [{listing(names)}]" if names else ""))
        if (self.weights != 1).any():
            parts.append("weighted")
        if self.labels is not None:
            parts.append(counted(len(set(self.labels)), "group"))
        dropped = f"; {describe(self.dropped)}" if self.dropped else ""
        if (ragged := self._origin.ragged) is not None:
            dropped += f"; a problem that can switch options off may use all {ragged.n:,}"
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
        sparse = table.lists_nonzeros(u, y)
        u, y = table.numbers(u, request.inputs, sparse), table.numbers(y, request.decisions, sparse)
        weights = table.numbers(weights, request.weights)
        labels = table.labels(request.by[0]) if request.by else None
        lines = Lines(columns.index, table.observation)
        origin = replace(origin, index=table.keys, long=True, lines=lines, request=request)
        origin = replace(origin, nonzeros=sparse)
    return assemble(u, y, weights if request.weights else None, labels, columns.skipped, origin)


def assemble(
    u: Block | None,
    y: Block,
    weights: Block | None,
    labels: np.ndarray | None = None,
    skipped: dict[str, int] | None = None,
    origin: Origin | None = None,
) -> Observations:
    """Check the parts, and drop the unusable rows."""
    n, (y, choices) = y.values.shape[0], one_hot(y)
    if n == 0:
        raise DataError(f"{y.role} must have at least one row, got no rows")
    if y.values.shape[1] == 0:
        raise DataError(f"{y.role} must have at least one column, got shape {y.values.shape}")
    u = u or Block("u", np.empty((n, 0)))
    for block in filter(None, (u, y, weights)):
        if block.values.shape[0] != n:
            raise DataError(
                f"{block.role} and {y.role} must have the same number of rows, "
                f"got {block.values.shape[0]} and {n}"
            )
        block.refuse(np.isinf, "be finite")
        if block is not y and not block.may_have_gaps:
            block.refuse(np.isnan, "be complete", "; fill in or remove that row")
    origin = replace(origin or Origin(), headings=(u.heading, y.heading), choices=choices)
    given = Observations._from_state(
        {
            "u": u.values,
            "y": y.values,
            "weights": np.ones(n) if weights is None else _weight_vector(weights),
            "rows": np.arange(n),
            "labels": labels,
            "input_names": u.names,
            "decision_names": y.names,
            "dropped": dict(skipped or {}),
            "_origin": origin,
        }
    )
    gaps = gaps_in(given)
    indexed = {_empty_input(name) for name in u.names or [] if origin.long and index_of(name)}
    indexed = set() if origin.nonzeros else indexed  # there, a blank is no absent option
    data = most = without_rows(given, [gap for gap in gaps if gap[0] not in indexed])
    if indexed and np.isnan(most.u).any():
        data = _dropping(given, gaps)
        data._origin = replace(data._origin, ragged=most)
    if note := lost_rows_note(most.n, most.dropped):
        warn(note)
    return data


def _empty_input(name: Any) -> str:
    return f"{EMPTY_INPUT} {name!r}"


def gaps_in(data: Observations) -> Gaps:
    """Flag the rows that lack something, for each reason."""
    u, y, gaps = mapped(np.isnan, data.u), mapped(np.isnan, data.y), []
    # NumPy reduces along a few columns slowly, so first see whether there is anything to find.
    if (empty := dense(y[:, [0]])[:, 0]).any():
        empty[empty] = y[np.flatnonzero(empty)].sum(axis=1) == y.shape[1]
        gaps.append((NO_DECISION, empty))
    for j in np.flatnonzero(u.sum(axis=0)).tolist() if first_flagged(u) else []:
        name = j if data.input_names is None else data.input_names[j]
        gaps.append((_empty_input(name), dense(u[:, [j]])[:, 0]))
    gaps.append((EMPTY_WEIGHT, np.isnan(data.weights)))
    if data.labels is not None:
        gaps.append((EMPTY_LABEL, data.labels == ""))
    return gaps


def _dropping(data: Observations, gaps: Gaps) -> Observations:
    keep, state = np.ones(data.n, dtype=bool), {**vars(data), "dropped": dict(data.dropped)}
    for reason, gap in gaps:
        if count := int(np.count_nonzero(gap & keep)):
            state["dropped"][reason] = state["dropped"].get(reason, 0) + count
            keep &= ~gap
    if not keep.all():
        state.update({name: state[name][keep] for name in _BY_ROW if state[name] is not None})
        state["_origin"] = data._origin.keeping(keep)
    return Observations._from_state(state)


def without_rows(data: Observations, gaps: Gaps) -> Observations:
    """Drop the flagged rows, and count each under its first reason. Some must be left."""
    data = _dropping(data, gaps)
    if data.dropped and not data.n:
        raise DataError(f"no rows are left; {describe(data.dropped)}. {remedies(data.dropped)}")
    if data.n and not data.weights.any():
        raise DataError("weights must not all be zero")
    return data


def as_fitted(data: Any, rows: int) -> Any:
    """Return only the complete rows of a long table, if a fit was made from just so many."""
    if not isinstance(data, Observations) or data._origin.ragged is None or data.n != rows:
        return data
    return data._from_state({**vars(data), "_origin": replace(data._origin, ragged=None)})


def _weight_vector(weights: Block) -> np.ndarray:
    if weights.values.shape[1] != 1:
        raise DataError(f"weights must be one column, got shape {weights.values.shape}")
    w = dense(weights.values)[:, 0]
    if (w < 0).any():
        i = int(np.argmax(w < 0))
        raise DataError(f"weights must be non-negative, got {w[i]:g} in {weights.row(i)}")
    return w
