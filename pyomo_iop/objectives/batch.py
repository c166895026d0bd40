"""Weighted means of a per-row loss, for many values of theta and many subsets of rows at once."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

import numpy as np

from pyomo_iop._clock import check_time
from pyomo_iop.algebra import Array
from pyomo_iop.algebra.storage import Matrix, dense_columns, transposed
from pyomo_iop.forward.solution import (
    FAILED,
    INFEASIBLE,
    SOLVED,
    STATUS_NAMES,
    UNBOUNDED,
    UNDEFINED,
    Solution,
)

_FEW_UNKNOWNS = 24


@dataclass
class Evaluation:
    """For each theta: the loss, why it is infinite if it is, and a convex quadratic model."""

    value: Array
    status: Array
    gradient: Array
    hessian: Array
    solutions: list[Solution | None]  # for warm starts


class Terms(NamedTuple):
    """Each case's loss and status. Its Hessian is taken as ``partner' factor + curvature``.

    By default the ``partner`` is the factor itself.
    """

    value: Array
    status: Array
    solution: Solution
    gradient: Array | None = None  # (unknowns, cases)
    factor: Array | None = None  # (any, unknowns, cases)
    curvature: Array | None = None  # (unknowns, unknowns, cases)
    partner: Array | None = None


class Workload(Protocol):
    """How a route or an engine likes its cases."""

    @property
    def chunk(self) -> int: ...
    @property
    def slope_chunk(self) -> int: ...
    @property
    def warm_starts(self) -> bool: ...


class BatchLoss(ABC):
    """A loss over *tasks*: each task is a subset of the rows, by default all of them."""

    #: A change of the loss that rounding alone can cause, when the loss is near zero.
    rounding = 0.0

    def __init__(
        self, workload: Workload, data: Matrix, weights: Array, tasks: Sequence[Array] | None
    ) -> None:
        self._workload = workload
        self._data, self._weights = transposed(data.T), weights
        every = [np.arange(len(weights))] if tasks is None else tasks
        self.tasks = [rows[weights[rows] > 0] for rows in every]
        self.sizes = np.array([len(rows) for rows in self.tasks])
        self.totals = np.array([weights[rows].sum() for rows in self.tasks])
        #: How many evaluations have ended with each status.
        self.tally = np.zeros(len(STATUS_NAMES), dtype=int)
        #: The loss includes ``kinks @ |theta|``, which its gradients leave out.
        self.kinks: Array | None = None
        #: The relative decrease below which its quadratic models tell nothing.
        self.resolution = 0.0

    @abstractmethod
    def terms(
        self, parameters: Array, rows: Array, groups: Array, warm: Solution | None, slopes: bool
    ) -> Terms:
        """Evaluate cases; ``parameters`` holds the data of ``rows`` above each case's theta."""

    def _pieces(self, tasks: Array, limit: int) -> Iterator[list[tuple[int, slice]]]:
        """Cut the work into chunks, each a list of (position of theta, part of its rows)."""
        chunk: list[tuple[int, slice]] = []
        room = limit
        for position, size in enumerate(self.sizes[tasks].tolist()):
            for first in range(0, size, limit):
                length = min(limit, size - first)
                if length > room:
                    yield chunk
                    chunk, room = [], limit
                chunk.append((position, slice(first, first + length)))
                room -= length
        if chunk:
            yield chunk

    def values(self, thetas: Array, tasks: Array | None = None) -> Array:
        return self(thetas, tasks).value

    def __call__(
        self,
        thetas: Array,
        tasks: Array | None = None,
        slopes: bool = False,
        warm: Sequence[Solution | None] | None = None,
    ) -> Evaluation:
        """Evaluate task ``tasks[k]`` at ``thetas[k]``."""
        count, unknowns = thetas.shape
        tasks = np.zeros(count, dtype=int) if tasks is None else tasks
        size = unknowns if slopes else 0
        value, status = np.zeros(count), np.zeros(count, dtype=np.int8)
        gradient, hessian = np.zeros((count, size)), np.zeros((count, size, size))
        kept: list[list[Solution]] = [[] for _ in range(count)]
        limit = self._workload.slope_chunk if slopes else self._workload.chunk
        for chunk in self._pieces(tasks, limit):
            parts = [self.tasks[tasks[position]][part] for position, part in chunk]
            positions = np.array([position for position, _ in chunk])
            lengths = np.array([len(part) for part in parts])
            check_time()
            rows, starts = np.concatenate(parts), np.cumsum(lengths) - lengths
            parameters = np.vstack(
                [dense_columns(self._data, rows), thetas[positions].T.repeat(lengths, 1)]
            )
            hints = [] if warm is None else [(warm[k], part) for k, part in chunk]
            known = [hint.take(part) for hint, part in hints if hint is not None]
            start = Solution.join(known) if len(known) == len(chunk) else None
            with np.errstate(all="ignore"):
                terms = self.terms(parameters, rows, positions.repeat(lengths), start, slopes)
                weights = self._weights[rows]
                np.add.at(value, positions, np.add.reduceat(weights * terms.value, starts))
                if terms.status.any():
                    codes = _most_telling(terms.status, starts)
                    status[positions] = np.where(status[positions] > 0, status[positions], codes)
                if terms.gradient is not None:
                    sums = np.add.reduceat(weights * terms.gradient, starts, axis=1)
                    np.add.at(gradient, positions, sums.T)
                    np.add.at(hessian, positions, _hessians(terms, weights, starts, lengths))
            if slopes and self._workload.warm_starts:
                for k, first, length in zip(positions, starts, lengths, strict=True):
                    kept[k].append(terms.solution.take(slice(first, first + length)))
        self.tally += np.bincount(status, minlength=len(STATUS_NAMES))
        totals = self.totals[tasks]
        finite = np.isfinite(value + gradient.sum(axis=1) + hessian.sum(axis=(1, 2)))
        return Evaluation(
            np.where((status == 0) & finite, value / totals, np.inf),
            status,
            gradient / totals[:, None],
            hessian / totals[:, None, None],
            [Solution.join(parts) if parts else None for parts in kept],
        )


def _most_telling(status: Array, starts: Array) -> Array:
    """For each span of cases, the status that best says why one has no solution; else SOLVED."""
    codes = np.full(len(starts), SOLVED, dtype=status.dtype)
    for code in (FAILED, UNDEFINED, UNBOUNDED, INFEASIBLE):  # each says more than the last
        codes[np.logical_or.reduceat(status == code, starts)] = code
    return codes


def _hessians(terms: Terms, weights: Array, starts: Array, lengths: Array) -> Array:
    spans = [slice(first, first + length) for first, length in zip(starts, lengths, strict=True)]
    total: Any = 0.0
    if terms.curvature is not None:
        total = np.array([terms.curvature[..., span] @ weights[span] for span in spans])
    if terms.factor is None:
        return total
    if terms.partner is None:
        left = right = terms.factor if (weights == 1).all() else terms.factor * np.sqrt(weights)
    else:
        left, right = terms.partner * weights, terms.factor
    size = right.shape[1]
    if size <= 3:
        return total + np.add.reduceat(np.einsum("kic,kjc->cij", left, right), starts)
    if size <= _FEW_UNKNOWNS:
        products = (left[..., span] @ right[..., span].swapaxes(1, 2) for span in spans)
        return total + np.array([product.sum(axis=0) for product in products])
    hessians = []
    for span in spans:  # as one large product, which BLAS does fastest
        flat = right[..., span].swapaxes(0, 1).reshape(size, -1)
        other = flat if left is right else left[..., span].swapaxes(0, 1).reshape(size, -1)
        hessians.append(other @ flat.T)
    return total + np.array(hessians)
