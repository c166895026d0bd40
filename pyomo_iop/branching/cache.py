"""Forward solutions at recent thetas. Neighbouring simplices divide the edge that they share."""

from __future__ import annotations

from collections import OrderedDict
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from pyomo_iop.algebra import Array

_MOST_FLOATS = 30_000_000

Solve = Callable[[list[Array], list[Array]], list[Array]]
"""From some thetas, and rows for each, to an array for each with a column for each of its rows."""


class _Entry(NamedTuple):
    rows: Array  # in ascending order
    values: Array


class Cache:
    """A ``Solve`` that asks another only for what it has not seen lately."""

    def __init__(self, solve: Solve) -> None:
        self._solve, self._floats = solve, 0
        self._entries: OrderedDict[bytes, _Entry] = OrderedDict()

    def _add(self, key: bytes, rows: Array, values: Array) -> None:
        self._floats += values.size
        if (known := self._entries.pop(key, None)) is not None:
            rows, values = np.append(known.rows, rows), np.hstack([known.values, values])
            order = np.argsort(rows, kind="stable")
            rows, values = rows[order], values.take(order, axis=1)
        self._entries[key] = _Entry(rows, values.copy())

    def __call__(self, thetas: list[Array], rows: list[Array]) -> list[Array]:
        keys = [(theta + 0.0).tobytes() for theta in thetas]
        missing: dict[bytes, Array] = {}
        for key, wanted in zip(keys, rows, strict=True):
            if key in self._entries:
                self._entries.move_to_end(key)
                wanted = np.setdiff1d(wanted, self._entries[key].rows, assume_unique=True)
                if not wanted.size:
                    continue
            missing[key] = np.union1d(missing.get(key, wanted), wanted)
        if missing:
            solved = self._solve([np.frombuffer(key) for key in missing], list(missing.values()))
            for key, values in zip(missing, solved, strict=True):
                self._add(key, missing[key], values)
        entries = [self._entries[key] for key in keys]
        while self._floats > _MOST_FLOATS:
            self._floats -= self._entries.popitem(last=False)[1].values.size
        return [
            entry.values.take(np.searchsorted(entry.rows, wanted), axis=1)
            for entry, wanted in zip(entries, rows, strict=True)
        ]
