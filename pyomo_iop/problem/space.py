"""The set Theta that the unknowns lie in."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import casadi as ca
import numpy as np
from scipy.linalg import null_space

from pyomo_iop.algebra import Array
from pyomo_iop.algebra.dense_qp import solve_qps
from pyomo_iop.algebra.kernel import Kernel
from pyomo_iop.algebra.linear_program import LinearProgram
from pyomo_iop.algebra.tape import depends
from pyomo_iop.errors import ModelError, NotApplicableError, listing
from pyomo_iop.problem.reader import Row
from pyomo_iop.problem.semidefinite import Semidefinite, conic_step

TOLERANCE = 1e-9  # of a constraint's terms: a point that misses it by less is in Theta
_ON_BOUND = 1e-7  # of an unknown's unit; interior solvers stop about that far inside
_ROUNDING = 1e-14
_NEAR_ZERO = 1e-6  # in widths: the size of an unknown at zero, for a relative tolerance
_RESTORED, _RESTORATIONS = 1e-12, 40  # the tolerance that Newton steps aim for, and their number
_LP_TOLERANCE = 100 * TOLERANCE  # so that no slice through a point of Theta is taken for empty
_STEP_UNIT = 1e-3  # in widths; the QP solver's absolute tolerances apply in this unit


def _natural_units(matrix: Array, sides: Array, widths: Array) -> Array:
    """Size each unknown by its range, or by what it takes to match the other terms of a row."""
    slopes, known = np.abs(matrix), np.isfinite(widths) & (widths > 0)
    unit, terms = np.where(known, widths, 0.0), np.abs(sides)
    for _ in range(2):  # the second round reaches unknowns that meet only each other
        with np.errstate(divide="ignore", invalid="ignore"):
            offers = np.where(terms[:, None] > 0, terms[:, None] / slopes, np.inf)
        least = offers.min(axis=0, initial=np.inf)
        unit = np.where(np.isfinite(least) & (unit == 0), least, unit)
        terms = np.abs(sides) + slopes @ unit
    largest = slopes.max(axis=0, initial=0.0)
    return np.where(unit > 0, unit, 1 / np.where(largest > 0, largest, 1.0))


class _Polyhedron:
    """LPs in theta. HiGHS's tolerances are absolute, so it sees unknowns and rows of size one."""

    def __init__(self, matrix: Array, sides: Array, equal: Array, box: tuple[Array, Array]) -> None:
        self._box, self._unit = box, _natural_units(matrix, sides, box[1] - box[0])
        sizes = np.abs(matrix * self._unit).max(axis=1)
        sizes[sizes == 0] = 1.0
        self._program = LinearProgram(
            matrix * self._unit / sizes[:, None],
            (np.where(equal, sides, -np.inf) / sizes, sides / sizes),
            (box[0] / self._unit, box[1] / self._unit),
            tolerance=_LP_TOLERANCE,
        )

    def minimise(self, cost: Array) -> Array | None:
        cost = cost * self._unit
        found = self._program.minimise(cost / (np.abs(cost).max() or 1.0))
        return None if found is None else np.clip(found * self._unit, *self._box)

    def is_empty(self) -> bool:
        return self.minimise(np.zeros(len(self._unit))) is None and self._program.infeasible


class ParameterSpace:
    """Bounds, and constraints ``c(theta) <= 0`` or ``= 0``. Points are rows of ``(count, p)``.

    ``lower`` and ``upper`` include what the linear constraints imply; ``declared`` does not.
    ``function`` gives the ``written`` rows, and those of the ``matrices`` follow in ``rows``.
    """

    def __init__(
        self,
        names: list[str],
        bounds: tuple[Array, Array],
        initial: Array,
        rows: list[Row],
        function: ca.Function,
        matrices: Sequence[Semidefinite] = (),
    ) -> None:
        self.names, self.initial, self.function = names, initial, function
        self.written, self.matrices = rows, matrices
        self.rows = rows = rows + [row for matrix in matrices for row in matrix.rows]
        self.size = len(names)
        self.declared = bounds
        self.lower, self.upper = bounds[0].copy(), bounds[1].copy()
        for diagonal in (np.diag(matrix.places) for matrix in matrices):
            self.lower[diagonal] = np.maximum(self.lower[diagonal], 0)
        self.equality = np.array([row.side == "eq" for row in rows], dtype=bool)
        crossed = [names[k] for k in np.flatnonzero(self.lower > self.upper)]
        if crossed:
            raise ModelError(f"Theta is empty: the bounds of {listing(crossed)} cross")
        theta = ca.SX.sym("theta", self.size)
        linear = ~depends(function(theta), theta, 2)
        self.is_linear = np.pad(linear, (0, len(rows) - len(linear)))
        values, jacobian = self._linearise_written(np.zeros((1, self.size)))
        #: The linear rows are ``matrix @ theta <= sides``, or ``=``.
        self.matrix, self.sides = jacobian[0][linear], -values[0][linear]
        if self.is_linear.any():
            self._tighten()
        if rows and not self.contains(self.centre[None])[0]:
            raise ModelError(
                "Theta seems empty: no point within the bounds was found that satisfies "
                f"{listing([row.name for row in rows])}. If there is one, set it as the "
                "unknowns' initial value."
            )

    def holding(self, held: Array, theta: Array) -> ParameterSpace:
        """Return the part of Theta in which the flagged unknowns stay as in ``theta``."""
        return self.fixing(np.flatnonzero(held), theta[held], theta) if held.any() else self

    def fixing(self, k: int | Array, value: float | Array, near: Array) -> ParameterSpace:
        """Return the slice where the unknowns ``k`` have those values; raise if it is empty."""
        lower, upper = (side.copy() for side in self.declared)
        lower[k] = upper[k] = value
        return ParameterSpace(
            self.names, (lower, upper), near, self.written, self.function, self.matrices
        )

    def __getstate__(self) -> dict[str, Any]:
        return {key: value for key, value in vars(self).items() if key != "_kernel"}

    @cached_property
    def _kernel(self) -> Kernel:
        theta = ca.SX.sym("theta", self.size)
        values = self.function(theta)
        return Kernel([theta], [values, ca.jacobian(values, theta).T])

    def linearise(self, points: Array) -> tuple[Array, Array]:
        """Return the constraints' values ``(count, rows)`` and Jacobians ``(count, rows, p)``."""
        written = self._linearise_written(points)
        if not self.matrices:
            return written
        parts = [written, *(matrix.linearise(points, self.width) for matrix in self.matrices)]
        values, jacobian = (np.concatenate(arrays, axis=1) for arrays in zip(*parts, strict=True))
        return values, jacobian

    def _linearise_written(self, points: Array) -> tuple[Array, Array]:
        shape = len(points), len(self.written), self.size
        if not self.written:
            return np.zeros(shape[:2]), np.zeros(shape)
        values, jacobian = self._kernel(points.T)
        return values.T, jacobian.T.reshape(shape)

    def _polyhedron(
        self, use: Array | slice, extra: tuple[Array, Array] | None = None
    ) -> _Polyhedron:
        """Return the bounds, those of the linear rows, and ``extra`` equalities."""
        left, right = extra or (np.zeros((0, self.size)), np.zeros(0))
        matrix, sides = np.vstack([self.matrix[use], left]), np.append(self.sides[use], right)
        equal = np.append(self.equality[self.is_linear][use], np.ones(len(right), dtype=bool))
        return _Polyhedron(matrix, sides, equal, (self.lower.copy(), self.upper.copy()))

    def minimise(self, cost: Array, extra: tuple[Array, Array] | None = None) -> Array | None:
        """Solve an LP over the bounds, the linear rows and ``extra`` equalities, if it can be."""
        return self._polyhedron(slice(None), extra).minimise(cost)

    def _tighten(self) -> None:
        polyhedron = self._polyhedron(slice(None))
        if polyhedron.is_empty():
            needed = np.ones(len(self.sides), dtype=bool)
            for k in range(len(needed)):  # leave an irreducible set of conflicting rows
                needed[k] = False
                needed[k] = not self._polyhedron(needed).is_empty()
            names = [self.rows[k].name for k in np.flatnonzero(self.is_linear)[needed]]
            raise ModelError(
                f"Theta is empty: within the unknowns' bounds, no point satisfies {listing(names)}"
            )
        for k in np.flatnonzero(self.matrix.any(axis=0)).tolist():
            for sign, limits in ((1.0, self.lower), (-1.0, self.upper)):
                if (end := polyhedron.minimise(sign * np.eye(1, self.size, k)[0])) is not None:
                    limits[k] = end[k]
        self.upper = np.maximum(self.upper, self.lower)

    @property
    def bounded(self) -> bool:
        return bool(np.isfinite(self.upper - self.lower).all())

    def require_bounded(self, method: str) -> None:
        """Raise unless every unknown has finite bounds."""
        free = [self.names[k] for k in np.flatnonzero(~np.isfinite(self.upper - self.lower))]
        if free:
            raise NotApplicableError(
                f"{method} needs a bounded Theta, but {listing(free)} is unbounded. Give it "
                "bounds, on the Var or with ForwardProblem(..., bounds=...), or use least_squares."
            )

    @cached_property
    def search_box(self) -> tuple[Array, Array]:
        """A finite box to look in: the bounds, or a neighbourhood of the initial value."""
        anchor = np.clip(np.nan_to_num(self.initial), self.lower, self.upper)
        reach = np.where(anchor != 0, 2 * np.abs(anchor), 2.0)
        return (
            np.where(np.isfinite(self.lower), self.lower, anchor - reach),
            np.where(np.isfinite(self.upper), self.upper, anchor + reach),
        )

    @cached_property
    def width(self) -> Array:
        """A positive typical size for each unknown."""
        low, high = self.search_box
        return np.where(high > low, high - low, 1.0)

    @cached_property
    def centre(self) -> Array:
        """A point of Theta, near the middle."""
        low, high = self.search_box
        trials = np.vstack([(low + high) / 2, np.nan_to_num(self.initial)])
        trials = np.vstack([trials, np.random.default_rng(0).uniform(low, high, (30, self.size))])
        points = self.restore(trials)
        return points[np.argmax(self.contains(points))]

    @property
    def start(self) -> Array:
        """The user's initial value, completed from the centre and moved into Theta."""
        point = self.restore(np.where(np.isnan(self.initial), self.centre, self.initial)[None])
        return point[0] if self.contains(point)[0] else self.centre

    def excess(self, points: Array) -> Array:
        """Return each constraint's value relative to the size of its terms."""
        values, jacobian = self.linearise(points)
        sizes = np.abs(jacobian) @ (np.abs(points) + _NEAR_ZERO * self.width)[:, :, None]
        return values / (sizes[:, :, 0] + 1e-300)

    def contains(self, points: Array, tolerance: float = TOLERANCE) -> Array:
        margin = tolerance * (np.abs(points) + _NEAR_ZERO * self.width)
        inside = ((points >= self.lower - margin) & (points <= self.upper + margin)).all(axis=1)
        excess = self.excess(points)
        met = np.where(self.equality, np.abs(excess), excess) <= tolerance
        return np.logical_and(inside, met.all(axis=1))

    def step(
        self,
        points: Array,
        hessian: Array,
        gradient: Array,
        scale: Array,
        box: tuple[Array, Array] | None = None,
    ) -> tuple[Array, Array]:
        """Minimise a quadratic model of the move ``scale * z`` over Theta, linearised.

        Returns z, and what Theta's rows add to the model's gradient there. ``box`` replaces the
        bounds.
        """
        values, jacobian = self.linearise(points)
        jacobian = jacobian * scale[:, None, :]
        norms = np.linalg.norm(jacobian, axis=2) + 1e-300
        jacobian, sides = jacobian / norms[:, :, None], -values / norms
        lower, upper = box or self.declared
        lower, upper = (lower - points) / scale, (upper - points) / scale
        limits = np.where(self.equality, sides, -np.inf), sides
        z, multipliers = solve_qps(hessian, gradient, jacobian, (lower, upper), limits)
        pull, own = np.einsum("cr,cri->ci", multipliers, jacobian), slice(len(self.written))
        # Eigenvalues that meet at zero have no tangent, so such a step takes the cone itself.
        for k in np.flatnonzero(self._indefinite(points + scale * z)):
            cones = [matrix.cone(points[k], self.width, scale[k]) for matrix in self.matrices]
            rows = jacobian[k, own], sides[k, own], self.equality[own]
            if found := conic_step(hessian[k], gradient[k], rows, (lower[k], upper[k]), cones):
                z[k], pull[k] = found
        return z, pull

    def _indefinite(self, points: Array) -> Array:
        if not self.matrices:
            return np.zeros(len(points), dtype=bool)
        return np.asarray((self.excess(points)[:, len(self.written) :] > _RESTORED).any(axis=1))

    def restore(self, points: Array) -> Array:
        """Move points into Theta: by projection if it is a polyhedron, else by Newton steps."""
        points = np.array(points, dtype=float)
        for _ in range(_RESTORATIONS if self.rows else 0):
            for matrix in self.matrices:
                points = matrix.clipped(points, self.width)
            outside = np.flatnonzero(~self.contains(points, _RESTORED) & np.isfinite(points).all(1))
            if not outside.size:
                break
            at = points[outside]
            identity = np.tile(np.eye(self.size), (len(at), 1, 1))
            scale = np.broadcast_to(_STEP_UNIT * self.width, at.shape)
            move = scale * self.step(at, identity, np.zeros(at.shape), scale)[0]
            points[outside] = np.clip(at + move, self.lower, self.upper)
        return np.clip(points, self.lower, self.upper)

    def sample(self, count: int, rng: np.random.Generator) -> Array:
        """Draw up to ``count`` points spread over Theta."""
        low, high = self.search_box
        strata = rng.permuted(np.tile(np.arange(count), (self.size, 1)), axis=1).T
        unit = (strata + rng.random((count, self.size))) / count
        points = low + unit * (high - low)
        # Where a range spans orders of magnitude, or has no end, try the other magnitudes too.
        wide = ~np.isfinite(self.upper - self.lower)
        other = np.where(wide, points * 10 ** rng.uniform(-2, 3, points.shape), points)
        anchor = np.clip(0.0, low, high)
        shrunk = anchor + (other - anchor) * 10 ** rng.uniform(-3, 0, (count, 1))
        points[1::4], points[3::4] = other[1::4], shrunk[3::4]
        if self.rows:  # projection alone would pile the points up on the boundary
            moved = ~self.contains(points)
            points = self.restore(points)
            share = np.where(moved, rng.random(count) ** 0.5, 1.0)[:, None]
            points = self.centre + share * (points - self.centre)
        points = self.restore(points)
        return points[self.contains(points)]

    def equality_normals(self, point: Array) -> Array:
        """Return, as rows, the gradients of the equalities, and of the unknowns that are fixed."""
        normals = self.linearise(point[None])[1][0][self.equality]
        return np.vstack(
            [normals[normals.any(axis=1)], np.eye(self.size)[self.upper <= self.lower]]
        )

    def tangent(self, point: Array, unit: Array | None = None) -> Array:
        """Return a basis of the moves from ``point`` that keep the equalities.

        It is orthonormal when each unknown is measured in its ``unit``, by default its width.
        """
        unit = self.width if unit is None else unit
        normals = self.equality_normals(point) * unit
        normals /= np.linalg.norm(normals, axis=1, keepdims=True)
        return unit[:, None] * (null_space(normals) if len(normals) else np.eye(self.size))

    @cached_property
    def dimension(self) -> int:
        """The number of independent moves that keep the equalities."""
        return self.tangent(self.centre).shape[1]

    def at_bound(self, point: Array, unit: Array) -> dict[str, str]:
        """Name the unknowns on a bound, and the inequalities of Theta that bind.

        ``unit`` is a change in each unknown that would matter.
        """
        found = {}
        margin = _ON_BOUND * unit + _ROUNDING * np.abs(point)
        for k, name in enumerate(self.names):
            for side, limit in zip(("lower", "upper"), self.declared, strict=True):
                if self.upper[k] > self.lower[k] and abs(point[k] - limit[k]) <= margin[k]:
                    found[name] = f"at its {side} bound"
        values, normals = (part[0] for part in self.linearise(point[None]))
        for row, binds in zip(self.rows, -values <= np.abs(normals) @ margin, strict=True):
            if row.side != "eq" and binds:
                found[row.name] = "binding"
        return found
