"""Find an origin and a unit for each variable in which a program's numbers are about one.

The variables become ``z = (x - origin) / unit``. Rows and the objective need no factors of their
own, since the engine measures each against its terms.

The units extend Curtis and Reid's scaling. Each coefficient, curvature and distance of the program
asks that a product of scales be one, and least squares on the logarithms settles between them. The
result follows any change in the user's units exactly, but for rounding to powers of two.

The origin is zero, unless the point that comes nearest to all the program's hyperplanes lies very
many units away.
"""

from __future__ import annotations

from functools import lru_cache
from typing import NamedTuple

import casadi as ca
import numpy as np

from pyomo_iop.algebra import Array
from pyomo_iop.algebra.kernel import Kernel
from pyomo_iop.algebra.least_squares import ridge_solver
from pyomo_iop.algebra.tape import affine_arguments, column, depends, entries, select
from pyomo_iop.problem.program import Program

_SAMPLE = 8  # cases that stand for a batch
_TAME = (1e-4, 1e3)  # a program whose numbers are all within these is left as it is
_FAR = 1e3  # in units: an origin worth moving to, or a number that is an outlier, such as a big M
_NEAR = 10.0  # in units: once one origin is moved, so is each that is further away than this
_NOISE = 1e-13  # of its terms: a distance that is only rounding
_NOTHING = 1e-24  # a distance below this is an inset from the edge of a domain, and stands for 0
_RIDGE = 1e-11

# How much each kind of number counts, first when outliers are not yet known, and then.
_WEIGHTS = {
    "coefficient": (1, 1),
    "row curvature": (1, 1),
    "row distance": (0.5, 0.5),
    "exponent": (0.3, 0.3),  # the argument of exp and its like is about one, whatever the units
    "bound distance": (1e-3, 0.5),  # a bound is often a mere safeguard
    "cost": (1e-5, 1e-2),  # costs pass through zero as theta moves
    "cost curvature": (1e-5, 0.1),
    "argument": (1e-6, 1e-4),  # that of a power or a logarithm may be of any size
    "origin": (1e-8, 1e-7),  # a variable with no other scale has that of its value
}


class Units(NamedTuple):
    """A column each, with a row for each variable."""

    origin: Array
    unit: Array
    plain: bool = False

    @staticmethod
    def as_written(size: int) -> Units:
        return Units(np.zeros((size, 1)), np.ones((size, 1)), plain=True)


class _Entries(NamedTuple):
    rows: Array
    columns: Array
    values: ca.SX

    @staticmethod
    def of(matrix: ca.SX) -> _Entries:
        rows, columns = (np.array(i, dtype=int) for i in matrix.sparsity().get_triplet())
        return _Entries(rows, columns, entries(matrix))

    def where(self, flags: Array) -> _Entries:
        kept = np.flatnonzero(flags)
        return _Entries(self.rows[kept], self.columns[kept], select(self.values, kept))


class _Numbers(NamedTuple):
    """A program's numbers at a point, with a column for each sampled case."""

    slopes: Array
    bends: Array
    values: Array  # of the functions, but for the objective
    lower: Array  # less the point
    upper: Array
    planes: Array  # the coefficients of the hyperplanes ...
    offsets: Array  # ... and their values


class Equilibration:
    """``rows`` are the program's constraints that are not bounds, and ``jacobian`` is theirs.

    It reads *functions*: the rows, each affine argument of a nonlinear operation, and last the
    objective. Of their derivatives it uses those that the choice of a point cannot distort.
    """

    def __init__(self, program: Program, rows: ca.SX, jacobian: ca.SX) -> None:
        x, self._size = program.x, program.x.numel()
        curved = np.flatnonzero(depends(rows, x, 2))
        arguments, exponents = ca.SX(0, 1), np.zeros(0, dtype=bool)
        if program.kind == "smooth convex":
            nonlinear = column([program.f, select(rows, curved)])
            arguments, exponents = affine_arguments(nonlinear, x, program.parameters)
        functions = column([rows, arguments])
        self._functions = functions.numel() + 1
        self._arguments, self._exponents = rows.numel() + np.arange(len(exponents)), exponents
        linear = ca.vertcat(jacobian, ca.jacobian(arguments, x))
        first = _Entries.of(ca.vertcat(linear, ca.sparsify(program.gradient.T)))
        self._slopes = first = first.where(~depends(first.values, x, 2))
        second = _Entries.of(ca.jacobian(first.values, x))
        second = second.where(first.columns[second.rows] == second.columns)
        self._bends, self._bent_slopes = second._replace(rows=first.rows[second.rows]), second.rows

        # The hyperplanes are those of the affine functions, and where a slope of f vanishes.
        straight = np.setdiff1d(np.arange(functions.numel()), curved)
        level = np.flatnonzero(depends(program.gradient, x) & ~depends(program.gradient, x, 2))
        self._planes = _Entries.of(
            ca.vertcat(select(linear, straight), select(program.hessian, level))
        )
        offsets = column([select(functions, straight), select(program.gradient, level)])
        self._straight = straight
        sides = program.limits.lower, program.limits.upper
        gaps = [ca.if_else(ca.fabs(side) <= _NOTHING, 0, side) - x for side in sides]
        distances = ca.if_else(ca.fabs(functions) <= _NOTHING, 0, functions)
        outputs = [first.values, second.values, distances, *gaps]
        self._kernel = Kernel([x, program.parameters], [*outputs, self._planes.values, offsets])
        self._plain = Units.as_written(self._size)
        self._of_sample = lru_cache(maxsize=8)(self._find)

    def __call__(self, parameters: Array) -> Units:
        """Return units for a batch. They depend on nothing but a sample of its cases."""
        if not parameters.shape[1]:
            return self._plain
        sample = parameters[:, :: -(-parameters.shape[1] // _SAMPLE)]
        return self._of_sample(np.asarray(sample, dtype=float).tobytes(), sample.shape)

    def _find(self, data: bytes, shape: tuple[int, int]) -> Units:
        sample, zero = np.frombuffer(data).reshape(shape), np.zeros(self._size)

        def numbers_at(point: Array) -> _Numbers:
            return _Numbers(*self._kernel(point[:, None], sample))

        with np.errstate(all="ignore"):
            at_zero = numbers_at(zero)
            logs = _typical_logs(np.vstack(at_zero[:5]))
            if not ((logs < np.log(_TAME[0])) | (logs > np.log(_TAME[1]))).any():
                return self._plain
            unit = self._units(at_zero, zero)
            centre, terms = self._centre(at_zero, unit)
            origin = zero
            if (np.abs(centre) > 1e-3 * unit).any():
                local = self._units(self._denoised(numbers_at(centre), centre, unit, terms), centre)
                away = np.abs(centre) / local
                if away.max() > _FAR:  # the centre is as inexact as the first units were wrong
                    centre = centre + self._centre(numbers_at(centre), local)[0]
                    origin, unit = np.where(away > _NEAR, centre, 0.0), local
        return Units(origin[:, None], np.exp2(np.log2(unit).round())[:, None])

    def _denoised(self, numbers: _Numbers, point: Array, unit: Array, terms: Array) -> _Numbers:
        """Set to zero the distances from ``point`` that are only rounding."""
        values, straight = numbers.values, self._straight
        point = np.abs(point / unit).max() * unit  # each entry is as inexact as the largest
        faint = np.abs(values[straight]) <= _NOISE * terms[: len(straight), None]
        values[straight] = np.where(faint, 0.0, values[straight])
        for distances in (numbers.lower, numbers.upper):
            distances[np.abs(distances) <= _NOISE * np.abs(point)[:, None]] = 0.0
        bent = self._bent_slopes
        noise = _NOISE * np.abs(numbers.bends * point[self._bends.columns, None])
        faint = np.abs(numbers.slopes[bent]) <= noise
        numbers.slopes[bent] = np.where(faint, 0.0, numbers.slopes[bent])
        return numbers

    def _units(self, numbers: _Numbers, point: Array) -> Array:
        """Fit the logs of the variables' units, and of a factor for each function."""
        size, slopes, bends = self._size, self._slopes, self._bends
        slope, bend, value, lower, upper = (_typical_logs(array) for array in numbers[:5])
        objective, each = self._functions - 1, np.arange(size)
        is_cost, is_cost_bend = slopes.rows == objective, bends.rows == objective
        # A bound far beyond where the objective turns says nothing about the variable's size.
        turn = np.full(size, np.inf)
        turn[bends.columns[is_cost_bend]] = (slope[self._bent_slopes] - bend)[is_cost_bend]
        far_below = (lower > turn + np.log(_FAR)) & (numbers.lower[:, 0] < 0)
        far_above = (upper > turn + np.log(_FAR)) & (numbers.upper[:, 0] > 0)

        # Each wish is: log(number) + log(its function's factor) + power * log(its unit) = 0.
        exponents, zeros = self._exponents, np.zeros(len(self._arguments))
        wishes = [  # kind, where it applies, logs, functions, variables, power
            ("coefficient", ~is_cost, slope, slopes.rows, slopes.columns, 1),
            ("cost", is_cost, slope, slopes.rows, slopes.columns, 1),
            ("row curvature", ~is_cost_bend, bend, bends.rows, bends.columns, 2),
            ("cost curvature", is_cost_bend, bend, bends.rows, bends.columns, 2),
            ("row distance", True, value, np.arange(objective), None, 0),
            ("exponent", exponents, zeros, self._arguments, None, 0),
            ("argument", ~exponents, zeros, self._arguments, None, 0),
            ("bound distance", ~far_below, lower, None, each, -1),
            ("bound distance", ~far_above, upper, None, each, -1),
            ("origin", True, np.log(np.abs(point)), None, each, -1),
        ]
        table = []
        for kind, applies, logs, functions, variables, power in wishes:
            known = np.flatnonzero(applies & np.isfinite(logs))
            part = np.zeros((7, len(known)))
            part[0], part[1], part[2], part[3] = logs[known], *_WEIGHTS[kind], power
            if variables is not None:
                part[4] = variables[known]
            if functions is not None:
                part[5], part[6] = size + functions[known], 1
            table.append(part)
        logs, first_weights, weights, powers, variables, functions, has_function = np.hstack(table)
        rows = np.tile(np.arange(len(logs)), 2)
        columns = np.concatenate([variables, functions]).astype(int)
        design, shape = np.concatenate([powers, has_function]), (len(logs), size + self._functions)

        def fit(weights: Array) -> Array:
            roots = np.sqrt(weights)
            return ridge_solver((rows, columns, design * roots[rows]), shape, _RIDGE)(-roots * logs)

        misfit = logs + np.bincount(rows, design * fit(first_weights)[columns], len(logs))
        scales = fit(np.where(np.abs(misfit) > np.log(_FAR), 1e-3 * first_weights, weights))
        return np.exp(np.clip(np.nan_to_num(scales[:size]), -200, 200))

    def _centre(self, numbers: _Numbers, unit: Array) -> tuple[Array, Array]:
        """Return the move to the point nearest to all hyperplanes, and the terms of each there."""
        size, count = self._size, len(numbers.offsets)
        each = np.tile(np.arange(size), 2)
        rows = np.concatenate([self._planes.rows, count + np.arange(2 * size)])
        columns = np.concatenate([self._planes.columns, each])
        slopes = np.concatenate([_finite_mean(numbers.planes), np.ones(2 * size)]) * unit[columns]
        offsets = _finite_mean(np.vstack([numbers.offsets, -numbers.lower, -numbers.upper]))
        norms = np.sqrt(np.bincount(rows, slopes**2, len(offsets)))
        shares = np.where(np.isfinite(offsets / norms + norms), 1 / norms, 0.0)
        slopes, offsets = np.nan_to_num(slopes), np.nan_to_num(offsets)
        solve = ridge_solver((rows, columns, slopes * shares[rows]), (len(offsets), size), _RIDGE)
        move = np.zeros(size)
        for _ in range(5):  # later passes take out the ridge's pull towards zero
            move -= solve(
                shares * (offsets + np.bincount(rows, slopes * move[columns], len(shares)))
            )
        move = np.nan_to_num(move, posinf=0, neginf=0)
        return move * unit, np.nan_to_num(norms) * np.abs(move).max()


def _typical_logs(numbers: Array) -> Array:
    """The mean log of each row's absolute values; NaN if all are zero or not finite."""
    return _finite_mean(np.log(np.abs(numbers)))


def _finite_mean(numbers: Array) -> Array:
    finite = np.isfinite(numbers)
    return np.where(finite, numbers, 0.0).sum(axis=1) / finite.sum(axis=1)
