"""What every route returns: a solution and a status for each case."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from pyomo_iop.algebra import Array

SOLVED, INFEASIBLE, UNBOUNDED, UNDEFINED, FAILED = range(5)
STATUS_NAMES = np.array(["solved", "infeasible", "unbounded", "undefined", "failed"])


def columns(array: Array, index: Any) -> Array:
    """Select cases, keeping each quantity contiguous."""
    return array[..., index] if isinstance(index, slice) else array.take(index, axis=-1)


@dataclass
class Solution:
    """Points, multipliers of the general rows, values, and a status for each case."""

    x: Array
    multipliers: Array
    value: Array
    status: Array

    def take(self, index: Any) -> Solution:
        return Solution(*(columns(array, index) for array in vars(self).values()))

    def replaced(self, index: Array, other: Solution) -> Solution:
        """Return a copy in which those cases are the other's."""
        arrays = [array.copy() for array in vars(self).values()]
        for target, source in zip(arrays, vars(other).values(), strict=True):
            target[..., index] = source
        return Solution(*arrays)

    @staticmethod
    def join(parts: list[Solution]) -> Solution:
        if len(parts) == 1:
            return parts[0]
        fields = zip(*(vars(part).values() for part in parts), strict=True)
        return Solution(*(np.concatenate(arrays, axis=-1) for arrays in fields))
