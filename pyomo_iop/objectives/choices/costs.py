"""The cost of a choice as an affine function of theta, and the sizes that follow from it."""

from __future__ import annotations

from functools import cached_property

import casadi as ca
import numpy as np

from pyomo_iop.algebra import Array
from pyomo_iop.algebra.kernel import Kernel, SparseKernel
from pyomo_iop.algebra.tape import depends, select
from pyomo_iop.forward.integer.points import implied_bounds
from pyomo_iop.forward.integer.route import integer_route
from pyomo_iop.forward.route import parameter_columns
from pyomo_iop.problem.model import Model

_SMALL = 0.1
_SAMPLED_ROWS = 500  # for sizes that only set a start and a weak prior


class Costs:
    """A variable's *stake* is what a typical amount of it costs, whatever its unit."""

    def __init__(self, model: Model) -> None:
        self.model, self.route, program = model, integer_route(model), model.program
        self.problem = self.route.problem
        #: Flags for the variables whose cost holds an unknown.
        self.costly = depends(program.gradient, program.theta)
        #: ``(x, u, theta) ->`` the cost, and its slopes in theta.
        self.affine = Kernel(program.symbols, [program.f, ca.gradient(program.f, program.theta)])

    def __call__(self, x: Array, u: Array, theta: Array) -> tuple[Array, Array]:
        """Return the costs of some points and their slopes in theta; ``u`` has a row a point."""
        (values,), slopes = self.affine(x, u.T, theta[:, None])
        return values, slopes

    @cached_property
    def _cross(self) -> SparseKernel:
        program = self.model.program
        cross = ca.jacobian(program.gradient, program.theta)
        return SparseKernel([program.x, program.parameters], cross)

    @cached_property
    def sized(self) -> Kernel:
        """``(x, u, theta) ->`` the costly variables' costs, and the sizes of their terms."""
        program = self.model.program
        costs, theta = select(program.gradient, np.flatnonzero(self.costly)), program.theta
        known = ca.substitute(costs, theta, ca.SX.zeros(theta.numel()))
        sizes = ca.fabs(known) + ca.fabs(ca.jacobian(costs, theta)) @ ca.fabs(theta)
        return Kernel(program.symbols, [costs, sizes])

    @cached_property
    def keeps_signs(self) -> bool:
        """Whether a cost that changed its sign might buy an endless amount, or upset a solver."""
        lower, upper = implied_bounds(self.problem.shared_rows(), self.problem.whole)
        return bool(self.model.solver or np.isinf(upper - lower)[self.costly].any())

    def stakes(self, u: Array) -> tuple[Array, float]:
        """Return the stake in a row of a unit of each unknown, and that of the known costs."""
        u, size = u[:: 1 + len(u) // _SAMPLED_ROWS], self.model.space.size
        parameters = parameter_columns(u, np.zeros(size))
        units, cross = self.problem.units(parameters), self._cross
        with np.errstate(all="ignore"):
            entries = np.abs(cross.entries(units, parameters).values) * units[cross.rows]
            known = np.abs(self.problem.costs(parameters, units)) * units
        entries, known = (np.nan_to_num(part, posinf=0.0).mean(axis=1) for part in (entries, known))
        return np.bincount(cross.columns, entries, size), float(known.sum())

    def scale_is_free(self, theta: Array, known: float) -> bool:
        """Whether Theta holds small multiples of ``theta``, which make the same choices."""
        return not known and bool(self.model.space.contains(_SMALL * theta[None])[0])


def costs_of(model: Model) -> Costs:
    return model.derived(Costs, lambda: Costs(model))
