"""The observations that every method reads."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from pyomo_iop.data._arrays import Block, as_block, check_same_order
from pyomo_iop.data._names import Request, find_columns
from pyomo_iop.errors import DataError, listing


class Observations:
    """Inputs and the noisy decisions that were taken under them, a row an observation.

    Rows whose decisions are all empty are dropped and counted. So are rows with an empty input
    or weight in a Series or DataFrame; in a list or array such a cell is an error.

    Parameters
    ----------
    u : array-like of shape (n, m) or (n,), or None
        The inputs. None, or an array with no columns, means that there are none.
    y : array-like of shape (n, k) or (n,)
        The observed decisions. NaN, None or a masked cell is an unobserved coordinate.
    weights : array-like of shape (n,), optional
        Finite, non-negative and not all zero. The default is 1 for every row.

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

    def __init__(self, u: Any, y: Any, weights: Any = None) -> None:
        check_same_order(u=u, y=y, weights=weights)
        state = assemble(
            None if u is None else as_block("u", u),
            as_block("y", y),
            None if weights is None else as_block("weights", weights),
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
    ) -> Observations:
        """Take observations from the named columns of a DataFrame.

        Rows with no decision, or with an empty input, weight or label, are dropped and counted.

        Parameters
        ----------
        df : pandas.DataFrame
            A row an observation.
        inputs, decisions : str or list of str
            Column names, in the order of the problem's inputs and observed decisions. Case and
            spaces are ignored where no column matches exactly.
        weights : str, optional
            The column of weights.
        by : str, optional
            The column of group labels, which are kept as text in ``labels``.

        Returns
        -------
        Observations

        Examples
        --------
        >>> df = pd.DataFrame({"price": [1.0, 2.0], "bought": [5, 3], "shop": ["a", "b"]})
        >>> Observations.from_frame(df, "price", "bought", by="shop").labels.tolist()
        ['a', 'b']
        """
        if not isinstance(df, pd.DataFrame):
            raise DataError(
                f"df must be a pandas DataFrame, got a {type(df).__name__}; use "
                "Observations(u, y) for arrays and read_observations for files"
            )
        request = Request.of(inputs, decisions, weights, by)
        names = request.numeric + request.by
        place = dict(zip(names, find_columns(names, list(df.columns), "the frame"), strict=True))

        def block(role: str, columns: list[Any]) -> Block:
            return as_block(role, df.iloc[:, [place[name] for name in columns]])

        state = assemble(
            block("inputs", request.inputs),
            block("decisions", request.decisions),
            block("weights", request.weights) if request.weights else None,
            _label_texts(df.iloc[:, place[by]]) if request.by else None,
        )
        return cls._from_state(state)

    @classmethod
    def _from_state(cls, state: dict[str, Any]) -> Observations:
        new = cls.__new__(cls)
        new.__setstate__(state)
        return new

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
                if name in ("u", "y", "weights", "rows", "labels") and value is not None
            }
        except IndexError as error:
            raise DataError(f"indices must pick from {self.n} rows: {error}") from None
        return self._from_state({**vars(self), **subset, "dropped": {}})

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


def assemble(
    u: Block | None,
    y: Block,
    weights: Block | None,
    labels: Sequence[str] | None = None,
    skipped: dict[str, int] | None = None,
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

    gaps = [("no decision", np.isnan(y.values).all(axis=1))]
    for j in np.flatnonzero(np.isnan(u.values).any(axis=0)):
        name = j if u.names is None else repr(u.names[j])
        gaps.append((f"empty input {name}", np.isnan(u.values[:, j])))
    w = np.ones(n) if weights is None else _weight_vector(weights)
    gaps.append(("empty weight", np.isnan(w)))
    texts = None if labels is None else np.array(labels, dtype=object)
    if texts is not None:
        gaps.append(("empty label", texts == ""))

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
        "labels": None if texts is None else texts[kept],
        "input_names": u.names,
        "decision_names": y.names,
        "dropped": dropped,
    }


def _weight_vector(weights: Block) -> np.ndarray:
    if weights.values.shape[1] != 1:
        raise DataError(f"weights must be one column, got shape {weights.values.shape}")
    w = weights.values[:, 0]
    if (w < 0).any():
        i = int(np.argmax(w < 0))
        raise DataError(f"weights must be non-negative, got {w[i]:g} in {weights.row(i)}")
    return w


def _label_texts(column: pd.Series) -> list[str]:
    codes, distinct = pd.factorize(column)
    # One gap turns a column of whole numbers into floats, which must not rename 7 to "7.0".
    whole = all(isinstance(label, float) and label.is_integer() for label in distinct)
    texts = [str(int(label) if whole else label).strip() for label in distinct] + [""]
    return [texts[code] for code in codes]


def _counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def _describe(dropped: dict[str, int]) -> str:
    reasons = [f"{count:,} with {reason}" for reason, count in dropped.items()]
    return f"dropped {_counted(sum(dropped.values()), 'row')}: {listing(reasons)}"
