"""The cost of a choice as an affine function of theta, and the sizes that follow from it."""

from __future__ import annotations

from functools import cached_property

import casadi as ca
import numpy as np

from pyomo_iop.algebra import Array
from pyomo_iop.algebra.kernel import Kernel, SparseKernel
from pyomo_iop.algebra.storage import Matrix, dense, pieces
from pyomo_iop.algebra.tape import column, depends, held
from pyomo_iop.forward.integer.points import implied_bounds
from pyomo_iop.forward.integer.route import integer_route
from pyomo_iop.forward.route import parameter_columns
from pyomo_iop.problem.model import Model

_SMALL = 0.1
_ENDLESS = 1e100  # stands for an infinite bound, so that zero times it is zero
_SAMPLED_ROWS = 500  # for sizes that only set a start and a weak prior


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

    def change(self, x: Array, y: Array, u: Array, theta: Array) -> Array:
        """Return, from ``x`` to ``y``, the change in an affine cost's slopes, and then in it."""
        if not self.problem.linear_cost:
            (old, old_slopes), (new, slopes) = (self(point, u, theta) for point in (x, y))
            return np.vstack([slopes - old_slopes, new - old])
        move, at = y - x, parameter_columns(u, theta)
        cross = self._cross.entries(np.zeros((len(x), 1)), at).transposed()
        slopes = cross.times(move[:, None])[:, 0]
        known = np.einsum("ic,ic->c", self._known(at)[0], move)
        return np.vstack([slopes, known + theta @ slopes])

    @cached_property
    def _known(self) -> Kernel:
        return Kernel([self.model.program.parameters], [self._affine_costs[0]])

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
    def sized(self) -> Kernel:
        """``(x, parameters) ->`` each variable's cost, and the size of its terms."""
        program, (known, slopes) = self.model.program, self._affine_costs
        sizes = ca.fabs(known) + ca.fabs(slopes) @ ca.fabs(program.theta)
        return Kernel([program.x, program.parameters], [program.gradient, sizes])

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
        most = len(pieces(np.arange(_SAMPLED_ROWS), self.model.width)[0])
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

    def scale_is_free(self, theta: Array, known: float) -> bool:
        """Whether Theta holds small multiples of ``theta``, which make the same choices."""
        return not known and bool(self.model.space.contains(_SMALL * theta[None])[0])


def costs_of(model: Model) -> Costs:
    return model.derived(Costs, lambda: Costs(model))
