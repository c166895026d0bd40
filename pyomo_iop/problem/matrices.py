"""An unknown matrix, as a Pyomo component."""

from __future__ import annotations

from collections.abc import Iterable
from itertools import combinations_with_replacement
from numbers import Integral
from typing import Any

import pyomo.environ as pyo
from pyomo.core.base.var import IndexedVar

from pyomo_iop.errors import ModelError


class SymmetricVar(IndexedVar):  # type: ignore[misc]
    """Holds an upper triangle; ``[j, i]`` is the same variable as ``[i, j]``."""

    labels: list[Any]

    def __getitem__(self, index: Any) -> Any:
        pair = isinstance(index, tuple) and len(index) == 2
        if pair and all(label in self.labels for label in index):
            index = tuple(sorted(index, key=self.labels.index))
        return super().__getitem__(index)


def psd_matrix(n: int | Iterable[Any]) -> Any:
    """Return a Block to list in ``unknowns``: a symmetric, positive semidefinite matrix.

    Its ``entry[i, j]`` and ``entry[j, i]`` are one Var. It starts as the identity.

    Parameters
    ----------
    n
        The number of rows, which count from 0; or their labels, such as a Pyomo Set.

    Examples
    --------
    >>> import pyomo.environ as pyo
    >>> m = pyo.ConcreteModel()
    >>> m.Q = psd_matrix(2)
    >>> m.Q.entry[1, 0].name
    'Q.entry[0,1]'
    """
    counted = isinstance(n, Integral) and not isinstance(n, bool)
    labels = list(range(n) if counted else n if isinstance(n, Iterable) else [])  # type: ignore
    plain = all(isinstance(label, Integral | float | str) for label in labels)
    if not labels or not plain or len(set(labels)) < len(labels):
        raise ModelError(
            f"psd_matrix takes a positive number of rows, or distinct numbers or strings; got {n!r}"
        )
    pairs = list(combinations_with_replacement(labels, 2))
    entry = SymmetricVar(
        pairs,
        bounds={(i, j): (0 if i == j else None, None) for i, j in pairs},
        initialize={(i, j): float(i == j) for i, j in pairs},
    )
    entry.labels = labels
    block = pyo.Block(concrete=True)
    block.entry = entry
    return block


def entries_of(component: Any) -> Any:
    """Return the Var of a ``psd_matrix``, or else the component itself."""
    entry = getattr(component, "entry", None)
    return entry if isinstance(entry, SymmetricVar) else component
