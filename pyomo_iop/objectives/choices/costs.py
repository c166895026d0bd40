"""The cost of a choice as an affine function of theta, and the sizes that follow from it."""

from __future__ import annotations

from functools import cached_property
from typing import NamedTuple

import casadi as ca
import numpy as np
import scipy.sparse as sp

from pyomo_iop.algebra import Array
from pyomo_iop.algebra.kernel import Kernel, SparseKernel
from pyomo_iop.algebra.sparse_batch import SparseBatch
from pyomo_iop.algebra.storage import Matrix, dense, rows_a_piece
from pyomo_iop.algebra.tape import column, depends, held
from pyomo_iop.forward.integer.points import implied_bounds
from pyomo_iop.forward.integer.route import integer_route
from pyomo_iop.forward.route import parameter_columns
from pyomo_iop.problem.model import Model

_ENDLESS = 1e100  # stands for an infinite bound, so that zero times it is zero
_SAMPLED_ROWS = 500  # for sizes that only set a start and a weak prior


def shared(values: Array) -> Array:
    """Return the first column, if all are the same."""
    first = values[:, :1]
    return first if (values[:, -1:] == first).all() and (values == first).all() else values


class Terms(NamedTuple):
    """In each case, the variables cost ``known + slopes @ theta``."""

    known: Array
    slopes: SparseBatch

    def at(self, theta: Array) -> tuple[Array, Array]:
        """Return the costs and the sizes of their terms, in one column if the cases share them."""
        slopes, known, values = self.slopes, shared(self.known), shared(self.slopes.values)
        entries = theta[slopes.columns], slopes.rows, np.arange(len(values) + 1)
        times_theta = sp.csc_matrix(entries, (len(known), len(values)))
        with np.errstate(invalid="ignore"):  # a root's slope at zero is endless
            return known + times_theta @ values, np.abs(known) + abs(times_theta) @ np.abs(values)


class Costs:
    """A variable's *stake* is what a typical amount of it costs, whatever its unit."""

    def __init__(self, model: Model) -> None:
        self.model, self.route, program = model, integer_route(model), model.program
        self.problem = self.route.problem
        #: Flags for the variables whose cost holds an unknown.
        self.costly = depends(program.gradient, program.theta)
        #: Flags for those that have any cost.
        self.priced = np.array([not cost.is_zero() for cost in program.gradient.elements()])
        #: Flags for the unknowns that are only in the objective, and affinely.
        self.affine_unknowns = ~(
            held(program.gradient, program.theta, 2)
            | held(column([program.constraints, self.route.cells]), program.theta, 1)
        )
        #: ``(x, u, theta) ->`` the cost, and its slopes in theta.
        self.affine = Kernel(program.symbols, [program.f, ca.gradient(program.f, program.theta)])

    def __call__(self, x: Array, u: Array, theta: Array) -> tuple[Array, Array]:
        """Return the costs of some points and their slopes in theta; ``u`` has a row a point."""
        (values,), slopes = self.affine(x, u.T, theta[:, None])
        return values, slopes

    def terms(self, x: Array, parameters: Array) -> Terms:
        """Return each variable's cost at some points, as a function of theta."""
        return Terms(self._known(x, parameters)[0], self._cross.entries(x, parameters))

    def change(self, x: Array, y: Array, u: Array, theta: Array, terms: Terms) -> Array:
        """Return, from ``x`` to ``y``, the change in an affine cost's slopes, and then in it."""
        if not self.problem.linear_cost:
            (old, old_slopes), (new, slopes) = (self(point, u, theta) for point in (x, y))
            return np.vstack([slopes - old_slopes, new - old])
        move = y - x
        slopes = terms.slopes.transposed().times(move[:, None])[:, 0]
        return np.vstack([slopes, np.einsum("ic,ic->c", terms.known, move) + theta @ slopes])

    @cached_property
    def _known(self) -> Kernel:
        program = self.model.program
        return Kernel([program.x, program.parameters], [self._affine_costs[0]])

    @cached_property
    def _cross(self) -> SparseKernel:
        program = self.model.program
        cross = ca.jacobian(program.gradient, program.theta)
        return SparseKernel([program.x, program.parameters], cross)

    @cached_property
    def _limits(self) -> Kernel:
        program = self.model.program
        return Kernel([program.parameters], [program.limits.lower, program.limits.upper])

    def amounts(self, parameters: Array) -> Array:
        """Return a typical amount of each variable; zero where its bounds leave it no room.

        So the price of an option that is not on offer plays no part.
        """
        lower, upper = self._limits(parameters)
        return self.problem.units(parameters) * (upper > lower)

    @cached_property
    def _affine_costs(self) -> tuple[ca.SX, ca.SX]:
        """Each variable's known cost, and its slopes in theta."""
        costs, theta = self.model.program.gradient, self.model.program.theta
        return ca.substitute(costs, theta, ca.SX.zeros(theta.numel())), ca.jacobian(costs, theta)

    @cached_property
    def _one_signed(self) -> Kernel:
        program, space, (known, slopes) = self.model.program, self.model.space, self._affine_costs
        rising, falling = ca.fmax(slopes, 0), ca.fmin(slopes, 0)
        lower, upper = (np.clip(side, -_ENDLESS, _ENDLESS) for side in (space.lower, space.upper))
        least = known + rising @ lower + falling @ upper
        most = known + rising @ upper + falling @ lower
        return Kernel([program.x, program.parameters], [least * most >= 0])

    def signed(self, x: Array, parameters: Array) -> Array:
        """Flag the costs that keep their signs.

        A cost does so if no theta changes it, or if a change might buy an endless amount or upset
        the user's solver.
        """
        if self._endless.all():
            return np.ones(x.shape, dtype=bool)
        return (self._one_signed(x, parameters)[0] > 0) | self._endless[:, None]

    @cached_property
    def _endless(self) -> Array:
        lower, upper = implied_bounds(self.problem.shared_rows(), self.problem.whole)
        return np.isinf(upper - lower) | bool(self.model.solver)

    @property
    def bounded(self) -> bool:
        """Whether every case that is feasible has an optimum."""
        return not self._endless.any()

    @property
    def keeps_signs(self) -> bool:
        """Whether an unknown cost must not be given another sign."""
        return bool(self._endless[self.costly].any())

    def at_stake(self, parameters: Array, tilt: Array) -> Array:
        """Return, for each case, what a typical amount of every variable costs in all."""
        amounts = self.amounts(parameters)
        with np.errstate(all="ignore"):
            stakes = np.abs(self.problem.costs(parameters, amounts) + tilt) * amounts
        total = np.nan_to_num(stakes, posinf=0.0).sum(axis=0)
        return np.where(total > 0, total, 1.0)

    def stakes(self, u: Matrix) -> tuple[Array, float]:
        """Return the stake in a row of a unit of each unknown, and that of the known costs."""
        most = min(_SAMPLED_ROWS, rows_a_piece(self.model.width))
        u, space = dense(u[:: 1 + u.shape[0] // most]), self.model.space
        # Costs that are affine in theta are known at zero. Any others are measured inside Theta.
        inside = parameter_columns(u, space.centre)
        at = parameter_columns(u, np.where(self.affine_unknowns, 0.0, space.centre))
        amounts, cross = self.amounts(inside), self._cross
        with np.errstate(all="ignore"):
            entries = np.abs(cross.entries(amounts, at).values) * amounts[cross.rows]
            known = np.abs(self.problem.costs(at, amounts)) * amounts
        entries, known = (np.nan_to_num(part, posinf=0.0).mean(axis=1) for part in (entries, known))
        return np.bincount(cross.columns, entries, space.size), float(known.sum())


def costs_of(model: Model) -> Costs:
    return model.derived(Costs, lambda: Costs(model))
