"""Large tables that are mostly zeros stay sparse, and are worked on in dense pieces.

Which tables those are follows from their numbers, and not from how they were given. So sparse and
dense rows give the same results.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np
import scipy.sparse as sp

from pyomo_iop import _memory
from pyomo_iop.algebra import Array, storage
from pyomo_iop.algebra.storage import Matrix, dense
from pyomo_iop.data.observations import Observations

_MOST_FILLED = 0.1  # the share of its cells up to which a table is mostly zeros
_LEAST_PIECES = 2  # a smaller table is quicker to work on whole
_WORKING_COPIES = 6  # of a table: its solutions, its residuals and their like
_REMEDY = (
    "This step needs all the rows dense. Take fewer of them. Rows stay sparse in the default fit "
    "of exact choices whose costs are affine in the unknowns."
)


class Packed(Observations):
    """It holds sparse arrays. Its ``u`` and ``y`` are dense, and are made only if they are read."""

    __slots__ = ("_unpacked",)

    def __setstate__(self, state: dict[str, Any]) -> None:
        self._unpacked: dict[str, Array] = {}
        super().__setstate__(state)

    def _dense(self, name: str) -> Array:
        if name not in self._unpacked:
            self._unpacked[name] = unpacked(vars(self)[name], name)
            self._unpacked[name].flags.writeable = False
        return self._unpacked[name]

    @property
    def u(self) -> Array:  # type: ignore[override]
        return self._dense("u")

    @property
    def y(self) -> Array:  # type: ignore[override]
        return self._dense("y")


def unpacked(matrix: Matrix, role: str) -> Array:
    """Return a whole table as a dense array, if there is the memory to work on it."""
    if sp.issparse(matrix):
        _memory.require(matrix.shape, f"the rows of {role}", _WORKING_COPIES, _REMEDY)
    return dense(matrix)


def held_u(data: Observations) -> Matrix:
    """Return the inputs as they are held, which may be sparse."""
    return vars(data)["u"]


def held_y(data: Observations) -> Matrix:
    """Return the decisions as they are held, which may be sparse."""
    return vars(data)["y"]


def _as(kind: type[Observations], data: Observations, convert: Any) -> Observations:
    tables = {name: convert(vars(data)[name], name) for name in ("u", "y")}
    return kind._from_state({**vars(data), **tables})


def as_dense(data: Observations) -> Observations:
    """Return observations that hold dense arrays."""
    if not any(map(sp.issparse, (held_u(data), held_y(data)))):
        return data
    return _as(Observations, data, unpacked)


def for_work(data: Observations) -> Observations:
    """Return observations whose ``u`` and ``y`` are dense: ``Packed`` ones, if that pays."""
    tables = held_u(data), held_y(data)
    cells = data.n * sum(table.shape[1] for table in tables)
    if cells <= _LEAST_PIECES * storage.PIECE_FLOATS:
        return as_dense(data)
    filled = sum(t.count_nonzero() if sp.issparse(t) else np.count_nonzero(t) for t in tables)
    if filled > _MOST_FILLED * cells:
        return as_dense(data)
    return data if isinstance(data, Packed) else _as(Packed, data, lambda t, _: sp.csr_array(t))


def decision_pieces(data: Observations) -> Iterator[Array]:
    """Yield the rows of ``y``, some at a time."""
    y = held_y(data)
    if not sp.issparse(y):
        yield y
    else:
        yield from (dense(y[rows]) for rows in storage.pieces(np.arange(data.n), y.shape[1]))
