"""A program's derivatives, KKT matrix and optimality check, as kernels over many cases."""

from __future__ import annotations

import functools
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import casadi as ca
import numpy as np

from pyomo_iop.algebra import Array
from pyomo_iop.algebra.factor import SymmetricPattern
from pyomo_iop.algebra.kernel import Kernel
from pyomo_iop.algebra.magnitude import magnitude
from pyomo_iop.algebra.tape import column, entries, select
from pyomo_iop.problem.program import Program

SOLVED, INFEASIBLE, UNBOUNDED, FAILED, UNDEFINED = range(5)
STATUS_NAMES = np.array(["solved", "infeasible", "unbounded", "failed", "undefined"])

REGULARISATION = 1e-8  # relative; keeps elimination without pivoting stable
_FLOOR = 1e-4  # an entry counts as at least this share of the largest, when judging its error
_TINY = 1e-300


def columns(array: Array, index: Any) -> Array:
    """Select cases, keeping each quantity contiguous."""
    return array[..., index] if isinstance(index, slice) else array.take(index, axis=-1)


class Cases(NamedTuple):
    """The parameters of each case, and the bounds on ``x`` that follow."""

    parameters: Array
    lower: Array
    upper: Array

    def take(self, index: Any) -> Cases:
        return Cases(*(columns(array, index) for array in self))


@dataclass
class Solution:
    """Points, multipliers of the general rows, values, and a status for each case."""

    x: Array
    multipliers: Array
    value: Array
    status: Array

    def take(self, index: Any) -> Solution:
        return Solution(*(columns(array, index) for array in vars(self).values()))

    @staticmethod
    def join(parts: list[Solution]) -> Solution:
        if len(parts) == 1:
            return parts[0]
        fields = zip(*(vars(part).values() for part in parts), strict=True)
        return Solution(*(np.concatenate(arrays, axis=-1) for arrays in fields))


class Local(NamedTuple):
    """The program near a point."""

    value: Array
    residual: Array  # gradient of the Lagrangian, without the bounds' multipliers
    rows: Array
    matrix: Array  # upper triangle of [[Hessian of the Lagrangian, J'], [J, 0]]
    curvature: Array  # for each variable: its own, or a typical one if that is more
    compliance: Array  # for each row: how far a unit of its multiplier moves it
    slope: Array  # a typical entry of the gradient
    size: Array  # a typical entry of x


def _fold(pick: Any, vector: ca.SX, start: float) -> ca.SX:
    return functools.reduce(pick, ca.vertsplit(vector) if vector.numel() else [], ca.SX(start))


def _largest(vector: ca.SX, least: float = 0.0) -> ca.SX:
    return _fold(ca.fmax, vector, least)


class Compiled:
    """A program as ``min f`` over ``lower <= x <= upper``, with general rows ``c``.

    The first ``inequalities`` rows are ``c <= 0`` and the rest are ``c = 0``.
    """

    def __init__(self, program: Program) -> None:
        self.program = program
        limits = program.limits
        self.x, self.p = program.x, program.parameters
        self.size = self.x.numel()
        self.inequalities = len(limits.general)
        self.c = column([select(limits.rows, limits.general), program.h])
        self.count = self.c.numel()
        self.multipliers = ca.SX.sym("multiplier", self.count)
        self.jacobian = ca.jacobian(self.c, self.x)
        self.residual = ca.densify(program.gradient + self.jacobian.T @ self.multipliers)
        self.hessian = ca.jacobian(self.residual, self.x)
        self.symbols = [self.x, self.multipliers, self.p]
        self.diagonal = ca.triu(self.hessian, False).nnz() == 0
        self.separable = self.count == 0 and self.diagonal
        self.quadratic = program.kind != "smooth convex"
        self._limits = Kernel([self.p], [limits.lower, limits.upper])

    def cases(self, parameters: Array) -> Cases:
        return Cases(parameters, *self._limits(parameters))

    @cached_property
    def _upper_triangle(self) -> ca.SX:
        matrix = ca.blockcat(
            ca.triu(self.hessian),
            self.jacobian.T,
            ca.SX(self.count, self.size),
            ca.SX(self.count, self.count),
        )
        full = matrix.sparsity() + ca.Sparsity.diag(self.size + self.count)
        return ca.project(matrix, full)

    @cached_property
    def pattern(self) -> SymmetricPattern:
        return SymmetricPattern(self._upper_triangle.sparsity())

    @cached_property
    def values(self) -> Kernel:
        """``(x, parameters) -> f, c``."""
        return Kernel([self.x, self.p], [self.program.f, self.c])

    @cached_property
    def _local(self) -> Kernel:
        size = _largest(ca.fabs(self.x), 1e-3)
        diagonal = ca.diag(self.hessian)
        positive = ca.if_else(entries(diagonal) > 0, entries(diagonal), np.inf)
        least = _fold(ca.fmin, positive, np.inf)
        typical = ca.fmax(
            _largest(ca.fabs(self.program.gradient)) / size, ca.if_else(least < np.inf, least, 0)
        )
        typical = ca.if_else(typical > 0, typical, 1)
        curvature = ca.fmax(ca.densify(diagonal), typical)
        compliance = ca.densify((self.jacobian * self.jacobian) @ (1 / curvature))
        compliance = ca.if_else(compliance > 0, compliance, 1 / typical)
        outputs = [self.program.f, self.residual, self.c, entries(self._upper_triangle)]
        return Kernel(self.symbols, [*outputs, curvature, compliance, typical * size, size])

    def local(self, x: Array, multipliers: Array, cases: Cases) -> Local:
        return Local(*self._local(x, multipliers, cases.parameters))

    @cached_property
    def _scales(self) -> tuple[ca.SX, ca.SX, ca.SX, ca.SX]:
        """The floor on x, the cost's size, and the sizes of the residual's and rows' terms."""
        floor = _FLOOR * _largest(ca.fabs(self.x), 1e-3)
        sizes = magnitude(column([self.program.gradient, self.c]), self.x, floor, [self.p])
        cost = _largest(sizes[: self.size])
        # Multipliers that cancel each other must not excuse a large residual.
        pull = ca.fmin(ca.densify(ca.fabs(self.jacobian).T @ ca.fabs(self.multipliers)), 1e4 * cost)
        terms = sizes[: self.size] + pull + (_FLOOR * cost + _TINY)
        return floor, cost, terms, select(sizes, range(self.size, sizes.numel())) + _TINY

    @cached_property
    def _check(self) -> Kernel:
        floor, cost, terms, row_terms = self._scales
        lower, upper = (ca.SX.sym(name, self.size) for name in ("lower", "upper"))
        room = ca.if_else(self.residual > 0, self.x - lower, upper - self.x)
        errors = [ca.fmin(ca.fabs(self.residual) / terms, room / (ca.fabs(self.x) + floor))]
        if self.count:
            excess = self.c / row_terms
            pull = self.multipliers * ca.sum2(ca.fabs(self.jacobian)) / (1e-2 * cost + _TINY)
            split = self.inequalities
            slack = ca.fmax(excess, ca.fmin(ca.densify(pull), -excess))
            errors += [
                select(slack, range(split)),
                ca.fabs(select(excess, range(split, self.count))),
            ]
        # fmin and fmax skip NaN, so this sum is what reveals it.
        total = self.program.f + ca.sum1(self.residual) + ca.sum1(self.c) + ca.sum1(self.x) + cost
        outputs = [self.program.f, _largest(column(errors)), total]
        return Kernel([*self.symbols, lower, upper], outputs)

    def check(
        self, x: Array, multipliers: Array, cases: Cases
    ) -> tuple[Array, Array, Array, Array]:
        """Clip a candidate to its bounds and signs; return it, its value and its KKT error.

        The error is the largest of the stationarity, feasibility and complementarity residuals,
        each relative to the size of the terms that make it up.
        """
        x = np.minimum(np.maximum(x, cases.lower), cases.upper)
        if self.inequalities:
            multipliers = multipliers.copy()
            signed = multipliers[: self.inequalities]
            np.maximum(signed, 0, out=signed)
        value, error, total = self._check(x, multipliers, *cases)
        error[~np.isfinite(total)] = np.inf
        return x, multipliers, value[0], error[0]

    @cached_property
    def curvatures(self) -> Kernel:
        """``(x, multipliers, parameters) ->`` the diagonal of the Lagrangian's Hessian."""
        return Kernel(self.symbols, [ca.diag(self.hessian)])

    def reach(self, x: Array, multipliers: Array, cases: Cases) -> Array:
        """Return how far out a point lies where it may be flat, in units of the case's data."""
        rows = self.values(np.clip(0.0, cases.lower, cases.upper), cases.parameters)[1]
        data = np.nan_to_num(np.abs(np.vstack([*cases, rows])), posinf=0).max(axis=0, initial=1)
        if self.diagonal:
            x = x * ~(self.curvatures(x, multipliers, cases.parameters)[0] > 0)
        return np.abs(x).max(axis=0) / data

    @cached_property
    def strengths(self) -> Kernel:
        """``(x, multipliers, parameters) ->`` the multipliers of bounds and rows, made relative."""
        terms = self._scales[2]
        reach = ca.densify(ca.fabs(self.jacobian) @ (1 / terms))
        return Kernel(self.symbols, [self.residual / terms, self.multipliers * reach])
