"""What every way of solving an integer program offers."""

from __future__ import annotations

from abc import ABC, abstractmethod
from contextlib import suppress
from typing import Any

import numpy as np

from pyomo_iop._clock import check_time
from pyomo_iop.algebra import Array
from pyomo_iop.errors import NotApplicableError
from pyomo_iop.forward.integer.program import IntegerProgram
from pyomo_iop.forward.solution import FAILED, SOLVED, UNDEFINED, Solution, columns

_CHUNK_FLOATS = 1_000_000  # in a chunk that stays in the cache ...
_MOST_FLOATS = 4_000_000  # ... and in one of a large program


class Oracle(ABC):
    """Minimises ``f(x) + tilt @ x`` for many cases. Estimators tilt it; predictions do not."""

    #: The method, in words, and the rough cost of one case in microseconds.
    name: str
    effort: float
    #: Takes the cases that this one leaves in doubt.
    backup: Oracle | None = None
    #: Whether it has no tolerance, and so tells apart any costs that rounding does.
    exact = False

    def __init__(self, problem: IntegerProgram) -> None:
        self.problem = problem
        footprint = problem.program.jacobian.nnz() + problem.program.parameters.numel()
        footprint += problem.size
        least = min(512, _MOST_FLOATS // footprint + 1)
        self.chunk = int(np.clip(_CHUNK_FLOATS // footprint, least, 16384))

    @abstractmethod
    def minimise(self, parameters: Array, tilt: Array) -> tuple[Array, Array]:
        """Return a point and a status for each case; both are checked afterwards."""

    def feasible(self, x: Array, parameters: Array) -> Array:
        return self.problem.feasible(x, parameters)

    def _verified(self, x: Array, parameters: Array) -> Array:
        """Flag the points of ``minimise`` that are feasible."""
        return self.feasible(x, parameters)

    def value(self, x: Array, parameters: Array) -> Array:
        return self.problem.value(x, parameters)

    def checked(self, parameters: Array, tilt: Array) -> tuple[Array, Array]:
        """Return points and statuses; a point that breaks a constraint is not solved."""
        x, status = self.minimise(parameters, tilt)
        x[:, status != SOLVED] = 0.0
        status[(status == SOLVED) & ~self._verified(x, parameters)] = FAILED
        if self.backup is not None and (cases := np.flatnonzero(status == FAILED)).size:
            some = columns(parameters, cases), columns(tilt, cases)
            with suppress(NotApplicableError):  # SCIP lacks a function, so they stay failed
                x[:, cases], status[cases] = self.backup.checked(*some)
        return x, status

    def solve(self, parameters: Array, tilt: Array | None = None, valued: bool = True) -> Solution:
        """Return checked solutions; NaN where there is none.

        Their values leave out the tilt, and are zero unless they are to be ``valued``.
        """
        problem, count = self.problem, parameters.shape[1]
        tilt = np.zeros((problem.size, count)) if tilt is None else tilt
        x, value = np.full((problem.size, count), np.nan), np.full(count, np.nan)
        status = np.full(count, UNDEFINED, dtype=np.int8)
        defined = np.flatnonzero(np.isfinite(tilt).all(axis=0))
        with np.errstate(all="ignore"):
            for first in range(0, len(defined), self.chunk):
                check_time()
                cases: Any = defined[first : first + self.chunk]
                if len(defined) == count:  # a slice is far quicker to read and to write
                    cases = slice(first, first + self.chunk)
                at = columns(parameters, cases)
                points, codes = self.checked(at, columns(tilt, cases))
                values = self.value(points, at) if valued else np.zeros(len(codes))
                codes[(codes == SOLVED) & ~np.isfinite(values)] = UNDEFINED
                x[:, cases] = np.where(codes == SOLVED, points + 0.0, np.nan)
                value[cases], status[cases] = np.where(codes == SOLVED, values, np.nan), codes
        return Solution(x, np.zeros((0, count)), value, status)
