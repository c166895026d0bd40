"""Sparse LDL' of many matrices with one pattern, by QDLDL.

Several cases are laid along the diagonal of one matrix, a *stack*. A stack is analysed once, and
is then reused for any cases: only the numeric factorisation is repeated.
"""

from __future__ import annotations

import weakref
from collections import defaultdict
from collections.abc import Callable

import numpy as np
import qdldl
import scipy.sparse as sp

from pyomo_iop._clock import check_time
from pyomo_iop.algebra import Array

_STACK_FLOATS = 30_000  # enough to hide the cost of a call, and few enough to stay in the cache
_NUDGE = 1e-13  # of each diagonal entry; it moves a pivot that has cancelled to exactly zero


class _Stack:
    def __init__(self, identity: sp.csc_matrix, count: int) -> None:
        self._identity, self._size = identity.data, identity.shape[0]
        offsets = np.arange(count)[:, None]
        rows = (identity.indices + self._size * offsets).ravel()
        starts = np.append(0, identity.indptr[1:] + identity.nnz * offsets)
        self._matrix = sp.csc_matrix((np.tile(identity.data, count), rows, starts))
        self._values = self._matrix.data.reshape(count, -1)
        self._solver = qdldl.Solver(self._matrix, upper=True)
        self.count, self.solve = count, self._solver.solve
        self._last = self._solver.factors()[2][-1]  # the row that is eliminated last
        self._probe = (np.arange(self._matrix.shape[0]) == self._last).astype(float)
        self._last_inverse = 1.0

    def _reached_the_end(self) -> bool:
        """Whether the last pivot is new. One solve shows it, at a fifth of the cost of a copy."""
        before, self._last_inverse = self._last_inverse, self.solve(self._probe)[self._last]
        return bool(abs(self._last_inverse - before) > 0)

    def factor(self, values: Array) -> None:
        """Factor a row of ``values`` for each case. One that is singular will solve to NaN."""
        self._values[: len(values)], self._values[len(values) :] = values, self._identity
        nudged = set()
        while True:
            # At a zero pivot, update() stops without a word, and leaves later cases as they were.
            self._solver.update(self._matrix, upper=True)
            if self._reached_the_end():
                return
            _, pivots, order = self._solver.factors()
            if pivots.all():
                return
            case = order[np.argmax(pivots == 0)] // self._size
            if case in nudged:
                self._values[case] = np.nan
            else:
                noise = np.random.default_rng(0).uniform(1, 2, len(self._identity))
                self._values[case] *= 1 + _NUDGE * noise * self._identity
            nudged.add(case)


class StackedLDL:
    """``rows`` and ``columns`` give an upper triangle with a full diagonal, column by column."""

    def __init__(self, rows: Array, columns: Array, footprint: int) -> None:
        self._size = int(columns[-1]) + 1
        starts = np.searchsorted(columns, np.arange(self._size + 1))
        self._identity = sp.csc_matrix(((rows == columns).astype(float), rows, starts))
        self._most = max(_STACK_FLOATS // footprint, 1)
        self._idle: dict[int, list[_Stack]] = defaultdict(list)

    def _borrow(self, cases: int) -> _Stack:
        count = min(self._most, 1 << (cases - 1).bit_length())  # so that few sizes are needed
        try:
            return self._idle[count].pop()
        except IndexError:
            return _Stack(self._identity, count)

    def _hand_back(self, stacks: list[_Stack]) -> None:
        for stack in stacks:
            self._idle[stack.count].append(stack)

    def factor(self, values: Array) -> Callable[[Array], Array]:
        """Return a solver for right-hand sides of shape ``(size, [sides,] cases)``."""
        size, cases, by_case = self._size, values.shape[1], values.T
        stacks: list[_Stack] = []
        ends = [0]
        while ends[-1] < cases:
            check_time()
            stacks.append(self._borrow(cases - ends[-1]))
            ends.append(ends[-1] + stacks[-1].count)
            stacks[-1].factor(by_case[ends[-2] : ends[-1]])

        def solve(right: Array) -> Array:
            sides = right.shape[1] if right.ndim == 3 else 1
            work = np.zeros((sides, ends[-1], size))
            work[:, :cases] = right.reshape(size, sides, cases).transpose(1, 2, 0)
            for stack, first, last in zip(stacks, ends, ends[1:], strict=False):
                check_time()
                for side in work:
                    part = side[first:last].reshape(-1)
                    part[:] = stack.solve(part)
            return np.ascontiguousarray(work[:, :cases].transpose(2, 0, 1)).reshape(right.shape)

        weakref.finalize(solve, self._hand_back, stacks)
        return solve
