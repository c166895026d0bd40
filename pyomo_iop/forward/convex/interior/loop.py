"""The interior-point loop: primal-dual Newton steps, on many cases at once.

Each inequality has a slack ``s > 0`` and a multiplier ``z > 0``. A step aims their product at a
target, to first order: ``z ds + s dz = aim - s z``. The loop picks the aim and the step's length,
and drops the cases that are finished. A ``System`` has the other equations, and their solver.
"""

from __future__ import annotations

import copy
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from pyomo_iop._clock import check_time
from pyomo_iop.algebra import Array
from pyomo_iop.forward.solution import columns

DIVERGED = 1e14
_LEAST_CENTRING = 1e-6
_TO_BOUNDARY = 0.99, 0.9999  # the share of the way to zero that a step may go: at first, at last

Pair = tuple[Array, Array]
#: From ``aim / s``, or None for zero, to the steps in ``x``, in the slacks and in ``nu``.
Solve = Callable[[Any], tuple[Array, Array, Array]]


@dataclass(frozen=True)
class Options:
    #: A case has converged once its system's error is this small.
    tolerance: float
    iterations: int
    #: A case is left if its error does not halve in this many iterations, as when it is infeasible.
    patience: int | None = None
    #: The aim, as a share of the mean product. With None, Mehrotra's predictor picks it.
    centring: float | None = None
    #: Finished cases go on with the others, which saves copies, until fewer than this share remain.
    compact_below: float = 0.85


class Point(NamedTuple):
    """Decisions, slacks, and the multipliers of inequalities and equalities; or a step in them."""

    x: Array
    slack: Array
    z: Array
    nu: Array

    def take(self, index: Array) -> Point:
        return Point(*(array.take(index, axis=1) for array in self))

    def put(self, index: Array, other: Point) -> None:
        for target, source in zip(self, other, strict=True):
            target[:, index] = source


class System(ABC):
    """Some cases of a program."""

    #: The attributes that may differ by case: arrays, named tuples of them, or a shared number.
    by_case: tuple[str, ...]
    #: Whether stationarity involves ``x``, so that primal and dual steps need the same length.
    curved: bool
    #: The number of inequalities, at least 1. One that is not ``present`` in a case has ``z = 0``.
    count: Array | int
    present: Array | bool = True
    #: The mean product that counts as large, and the least that a step may aim at.
    scale: Array | float = 1.0
    least_aim: Array | float = 0.0

    @abstractmethod
    def error(self, point: Point, mean: Array) -> Array:
        """Measure each new point, whose mean product is ``mean``. An infinite error ends a case."""

    @abstractmethod
    def factor(self, point: Point, ratio: Array) -> Solve:
        """Factor Newton's equations, with ``dz = aim / s - z - ratio * ds`` put in."""

    def lengths(self, point: Point, step: Point, longest: Pair, aim: Array) -> Pair:
        """Pick a step's primal and dual lengths, and note what ``error`` needs to know of it."""
        return (np.minimum(*longest),) * 2 if self.curved else longest

    def take(self, index: Array) -> System:
        part = copy.copy(self)
        for name in self.by_case:
            old = getattr(self, name)
            if isinstance(old, np.ndarray):
                setattr(part, name, columns(old, index))
            elif isinstance(old, tuple):
                setattr(part, name, type(old)(*(columns(array, index) for array in old)))
        return part


class Newton:
    """The steps from one point, for one factorisation."""

    def __init__(self, system: System, point: Point) -> None:
        self._system, self._point, self._ratio = system, point, point.z / point.slack
        self._solve = system.factor(point, self._ratio)

    def towards(self, aim: Array) -> Point:
        pull = aim / self._point.slack
        dx, ds, dnu = self._solve(pull)
        dz = pull - self._point.z
        dz -= self._ratio * ds
        return Point(dx, ds, dz, dnu)

    def predict(self, mean: Array) -> Pair:
        """Return Mehrotra's centring and his correction to the aim, from a step that aims at 0.

        If that step changes a slack by the share ``r``, it changes ``z`` by the share ``-1 - r``.
        So at lengths ``a`` and ``b``, a product becomes ``s z (1 + a r) (1 - b - b r)``, and the
        term that Newton's method leaves out is ``ds dz = -s z r (1 + r)``.
        """
        ds, count = self._solve(None)[1], self._system.count
        r, szr = ds / self._point.slack, ds * self._point.z
        a, b = 1 / -r.min(axis=0, initial=-1), 1 / (1 + r.max(axis=0, initial=0))
        reached = (1 - b) * mean + ((a - a * b - b) * szr.sum(axis=0) - a * b * dot(szr, r)) / count
        correction = 1 + r
        correction *= szr
        correction *= np.minimum(1, 3 * a * b)  # it misleads if that step is soon blocked
        return np.clip((reached / (mean + 1e-300)) ** 3, _LEAST_CENTRING, 1), correction


def dot(a: Array, b: Array) -> Array:
    return np.einsum("ij,ij->j", a, b)


def _direction(system: System, point: Point, mean: Array, options: Options) -> tuple[Point, Array]:
    """Return the next step, and the product that it aims at."""
    newton = Newton(system, point)
    centring, aims = (options.centring, 0.0) if options.centring else newton.predict(mean)
    aim = np.maximum(centring * mean, system.least_aim)
    aims += aim * system.present
    return newton.towards(aims), aim


def _advance(system: System, point: Point, step: Point, mean: Array, aim: Array) -> None:
    """Go along the step, in place, as far as the slacks and their multipliers stay positive."""
    share = np.clip(1 - mean / system.scale, *_TO_BOUNDARY)
    primal = share / np.maximum(-(step.slack / point.slack).min(0, initial=0), share)
    dual = share / np.maximum(-(step.z / point.z).min(0, initial=0, where=system.present), share)
    primal, dual = system.lengths(point, step, (primal, dual), aim)
    for part, change, length in zip(point, step, (primal, primal, dual, dual), strict=True):
        change *= length
        part += change


def iterate(system: System, points: Point, options: Options) -> Array:
    """Move ``points`` in place, until each case converges or is left; flag those that converged."""
    point, live = points, np.arange(points.x.shape[1])
    converged = np.zeros(len(live), dtype=bool)
    mark, marked_at = np.full(len(live), np.inf), np.zeros(len(live))  # when each error last halved
    for iteration in range(options.iterations + 1):
        check_time()
        mean = dot(point.slack, point.z) / system.count
        error = system.error(point, mean)
        converged[live[error <= options.tolerance]] = True
        going = ~converged[live] & np.isfinite(error) & (error < DIVERGED)
        if options.patience:
            halved = error < mark[live] / 2
            mark[live[halved]], marked_at[live[halved]] = error[halved], iteration
            going &= iteration - marked_at[live] < options.patience
        if not going.any() or iteration == options.iterations:
            break
        if (keep := np.flatnonzero(going)).size < options.compact_below * live.size:
            if point is not points:
                points.put(live[~going], point.take(np.flatnonzero(~going)))
            system, point, live, mean = system.take(keep), point.take(keep), live[keep], mean[keep]
        step, aim = _direction(system, point, mean, options)
        _advance(system, point, step, mean, aim)
    if point is not points:
        points.put(live, point)
    return converged
