"""Proofs that a case has no solution. Auxiliary programs find them, and arithmetic checks them.

A case is *infeasible* if some combination of its rows is violated by every point within the
bounds. It is *unbounded* if it has a feasible point, and a ray from there that stays feasible
while the objective falls without end. It is *undefined* if a part of its expressions that holds no
decision has no finite value.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property
from typing import Any, NamedTuple

import casadi as ca
import numpy as np

from pyomo_iop.algebra import Array
from pyomo_iop.algebra.kernel import Kernel, SparseKernel
from pyomo_iop.algebra.tape import column, depends, select
from pyomo_iop.forward.convex.kkt.compiled import Cases, Compiled
from pyomo_iop.forward.convex.kkt.equilibrated import Equilibrated
from pyomo_iop.forward.solution import SOLVED, columns
from pyomo_iop.problem.cones import cone_row
from pyomo_iop.problem.program import Program

_CLEAR = 1e-9  # a violation or a rate of descent counts from this share of its terms
_FEASIBLE = 1e-7  # a violation below this share of its terms is accepted, as in a solution
_ROUNDING = 1e-11  # what a certificate may leave, relatively, of an entry that must be zero
_MILESTONES = 10.0 ** np.arange(3, 16, 3)  # in units: where a curved program is tried along a ray


class Feasibility(NamedTuple):
    """A case that could not be decided has neither flag."""

    feasible: Array
    infeasible: Array
    x: Array  # a feasible point, where there is one
    multipliers: Array  # the combination of rows that proves a case infeasible


class Rays(NamedTuple):
    """The steepest feasible directions that have no curvature, at most a unit long."""

    direction: Array
    rate: Array  # the objective's slope along it; NaN where none was found
    rate_slopes: Callable[[], Array]  # the gradient of that rate in theta


class Certificates:
    """``engine_for`` returns an engine for an auxiliary program, which always has a solution."""

    def __init__(self, compiled: Compiled, engine_for: Callable[[Program], Any]) -> None:
        self._compiled, self._engine_for = compiled, engine_for
        self._curved = depends(compiled.c, compiled.x, 2)
        self._cone_rows = compiled.cones.rows.tolist() if compiled.cones else []
        self._phase_one: dict[bool, Any] = {}

    @cached_property
    def _jacobian(self) -> SparseKernel:
        return SparseKernel([self._compiled.x, self._compiled.p], self._compiled.jacobian)

    @cached_property
    def _constants(self) -> Kernel:
        compiled = self._compiled
        expressions = column([compiled.program.f, compiled.c])
        parts = ca.extract_parametric(expressions, compiled.p, {"extract_trivial": True})[2]
        return Kernel([compiled.p], [column([0, *parts])])

    def undefined(self, cases: Cases, x: Array) -> Array:
        """Flag the cases that no decision can make finite; ``x`` is any point of the domain."""
        # A part that is not finite does no harm in a branch that is not taken.
        values = np.vstack(self._compiled.values(x, cases.parameters))
        finite = np.isfinite(self._constants(cases.parameters)[0]).all(axis=0)
        return ~finite & ~np.isfinite(values).all(axis=0)

    def _least_violation(self, curved: bool) -> Any:
        """Minimise ``t``, with each row violated by at most ``t`` times a given scale."""
        if curved not in self._phase_one:
            compiled, program = self._compiled, self._compiled.program
            excess, scales = ca.SX.sym("excess"), ca.SX.sym("scale", compiled.count)
            lower, upper = (ca.SX.sym(name, compiled.size) for name in ("lower", "upper"))
            rows, signs = self._one_sided(curved)
            values, norms, cones = self._apart_from_cones() if curved else (compiled.c, [], [])
            relaxed = select(values, rows) * signs - excess * select(scales, rows)
            self._phase_one[curved] = self._engine_for(
                Program(
                    x=column([compiled.x, *norms, excess]),
                    u=column([scales, lower, upper, compiled.p]),
                    theta=ca.SX(0, 1),
                    f=excess,
                    g=column([relaxed, lower - compiled.x, compiled.x - upper, -excess, *cones]),
                    h=ca.SX(0, 1),
                    domain=program.domain if curved else ca.SX(0, 1),
                    priced=tuple(range(len(rows))),
                )
            )
        return self._phase_one[curved]

    def _apart_from_cones(self) -> tuple[ca.SX, list[ca.SX], list[ca.SX]]:
        """Return the rows with a new variable for each norm, those variables, and their cones."""
        compiled, values, norms, cones = self._compiled, self._compiled.c.elements(), [], []
        for cone, place in zip(compiled.program.cones, self._cone_rows, strict=True):
            norms.append(ca.SX.sym("norm"))
            cones.append(cone_row(norms[-1], select(compiled.x, cone.members).elements()))
            values[place] = norms[-1] - compiled.x[cone.head]
        return column(values), norms, cones

    def _one_sided(self, curved: bool) -> tuple[Array, Array]:
        """Return the rows, with each equality twice, and the sign that each is taken with."""
        rows = np.flatnonzero(curved | ~self._curved)
        equalities = rows[rows >= self._compiled.inequalities]
        return np.append(rows, equalities), np.repeat([1.0, -1.0], [len(rows), len(equalities)])

    def feasibility(self, scaled: Equilibrated, cases: Cases, x: Array) -> Feasibility:
        """Find a feasible point, or a proof that there is none. ``x`` is within the bounds."""
        compiled, x = self._compiled, x.copy()
        proofs = np.zeros((compiled.count, x.shape[1]))
        infeasible = np.zeros(x.shape[1], dtype=bool)
        values, norms = (a[: compiled.count] for a in compiled.planes(x, scaled.unit, cases[0]))
        scales = np.where((norms > 0) & (norms < np.inf), norms, np.abs(values))
        scales = np.where((scales > 0) & (scales < np.inf), scales, 1.0)
        for curved in (False, True):  # the affine rows come first, since they hold the domain
            index = np.flatnonzero(~infeasible & ~self._is_feasible(scaled, cases, x))
            if not index.size or not (self._curved == curved).any():
                continue
            part, (rows, signs) = cases.take(index), self._one_sided(curved)
            data = np.vstack([columns(scales, index), part.lower, part.upper, part.parameters])
            found = self._least_violation(curved).solve(data)
            multipliers = np.zeros((compiled.count, len(index)))
            np.add.at(multipliers, rows, signs[:, None] * found.multipliers[: len(rows)])
            points = np.where(found.status == SOLVED, found.x[: compiled.size], columns(x, index))
            x[:, index], proofs[:, index] = points, multipliers
            infeasible[index] = self.refutes(scaled, part, points, multipliers)
        return Feasibility(self._is_feasible(scaled, cases, x) & ~infeasible, infeasible, x, proofs)

    def _is_feasible(self, scaled: Equilibrated, cases: Cases, x: Array) -> Array:
        excess = self._compiled.values(x, cases.parameters)[1] / scaled.row_terms(x, cases)
        equalities = excess[self._compiled.inequalities :]
        return np.asarray((np.vstack([excess, -equalities]) <= _FEASIBLE).all(axis=0))

    def combined_slopes(
        self, scaled: Equilibrated, cases: Cases, x: Array, weights: Array
    ) -> Array:
        """Return the gradient of a combination of the rows, with rounding taken out."""
        jacobian = self._jacobian.entries(x, cases.parameters)
        terms = np.where(weights[jacobian.rows] == 0, 0.0, jacobian.values * weights[jacobian.rows])
        slopes = np.zeros(x.shape)
        np.add.at(slopes, jacobian.columns, terms)
        largest = np.abs(terms * scaled.unit[jacobian.columns]).max(axis=0, initial=0.0)
        return np.where(np.abs(slopes * scaled.unit) <= _ROUNDING * largest, 0.0, slopes)

    def refutes(self, scaled: Equilibrated, cases: Cases, x: Array, multipliers: Array) -> Array:
        """Flag the cases in which that combination of the rows is violated all over the bounds.

        A convex row lies above its tangent at ``x``, so it is enough that the tangents are.
        """
        slopes = self.combined_slopes(scaled, cases, x, multipliers)
        corner = np.where(slopes > 0, cases.lower, np.where(slopes < 0, cases.upper, x))
        rows, used = self._compiled.values(x, cases.parameters)[1], multipliers != 0
        least = np.where(used, multipliers * rows, 0.0).sum(0) + (slopes * (corner - x)).sum(0)
        terms = np.where(used, np.abs(multipliers) * scaled.row_terms(x, cases), 0.0).sum(axis=0)
        signed = (multipliers[: self._compiled.inequalities] >= 0).all(axis=0)
        return signed & (least > _CLEAR * terms) & np.isfinite(least)

    @cached_property
    def _curvature(self) -> ca.SX:
        """The sum of the Hessians of the objective and the rows, but for cones."""
        compiled, counted = self._compiled, np.ones(self._compiled.count)
        counted[self._cone_rows] = 0
        return ca.sparsify(ca.substitute(compiled.hessian, compiled.multipliers, ca.SX(counted)))

    @cached_property
    def _steepest(self) -> Any:
        compiled, program = self._compiled, self._compiled.program
        move, lower, upper = (ca.SX.sym(n, compiled.size) for n in ("move", "lower", "upper"))
        slopes, bends = (column([m @ move]) for m in (compiled.jacobian, self._curvature))
        for place in self._cone_rows:  # a cone's rays are its own points
            slopes[place] = ca.substitute(compiled.c[place], compiled.x, move)
        split, bends = compiled.inequalities, select(bends, np.flatnonzero(depends(bends, move)))
        return self._engine_for(
            Program(
                x=move,
                u=column([lower, upper, compiled.x, program.u]),
                theta=program.theta,
                f=ca.dot(program.gradient, move),
                g=column([select(slopes, range(split)), lower - move, move - upper]),
                h=column([select(slopes, range(split, compiled.count)), bends]),
            )
        )

    def rays(self, scaled: Equilibrated, cases: Cases, x: Array) -> Rays:
        """Search from ``x``, which for an LP or a QP, with cones or not, may be any point."""
        if self._compiled.conic:  # where the gradient has the least rounding
            x = np.broadcast_to(scaled.origin, x.shape)
        box = [-scaled.unit * np.isinf(cases.lower), scaled.unit * np.isinf(cases.upper)]
        engine, data = self._steepest, np.vstack([*box, x, cases.parameters])
        found = engine.solve(data)
        return Rays(found.x, found.value, lambda: engine.sensitivity.of_value(found, data))

    @cached_property
    def _along(self) -> Kernel:
        """The slopes of f and the rows along a move, the change of gradient, and their terms."""
        compiled = self._compiled
        move, unit = (ca.SX.sym(name, compiled.size) for name in ("move", "unit"))
        gradient, matrices = compiled.program.gradient, (compiled.jacobian, self._curvature)
        outputs = [ca.dot(gradient, move), ca.dot(ca.fabs(gradient), ca.fabs(move))]
        outputs += [part for m in matrices for part in (m @ move, ca.fabs(m) @ unit)]
        return Kernel([compiled.x, move, unit, compiled.p], outputs)

    def falls_along(self, scaled: Equilibrated, cases: Cases, x: Array, direction: Array) -> Array:
        """Flag the cases in which the ray from the feasible ``x`` proves the program unbounded."""
        compiled, (parameters, lower, upper) = self._compiled, cases
        move = direction / np.abs(direction / scaled.unit).max(axis=0)
        move[np.abs(move) <= _ROUNDING * scaled.unit] = 0.0
        if cones := compiled.cones:  # put the ray inside each cone, where rounding has not
            move[cones.heads] = np.maximum(move[cones.heads], cones.norms(move[cones.members]))
        within = (((move >= 0) | (lower == -np.inf)) & ((move <= 0) | (upper == np.inf))).all(0)
        size = np.abs(scaled.scaled(x)).max(axis=0, initial=1)
        # A convex function's slope only grows along a ray, so the last milestone speaks for all.
        end = x + _MILESTONES[-1] * size * move
        at = scaled.origin if compiled.conic else end
        rate, terms, rows, row_terms, bends, bend_terms = self._along(
            at, move, scaled.unit, parameters
        )
        rows[compiled.inequalities :] = np.abs(rows[compiled.inequalities :])
        rows[self._cone_rows] = 0
        within &= (rows <= _ROUNDING * row_terms).all(axis=0)
        if compiled.conic:
            flat = (np.abs(bends) <= _ROUNDING * bend_terms).all(axis=0)
            return within & flat & (rate < -_CLEAR * terms)[0]
        points = x[:, None] + _MILESTONES[:, None] * size * move[:, None]
        drops = -np.diff(compiled.values(points, parameters[:, None])[0][0], axis=0)
        # A logarithm falls equally between milestones. What levels off is bounded.
        return within & (drops > 0).all(axis=0) & (drops[-1] >= 0.9 * drops[-2])
