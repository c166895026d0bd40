"""What the batch methods need for second-order cones, in the form of ``problem/cones.py``."""

from __future__ import annotations

from functools import cached_property

import casadi as ca
import numpy as np

from pyomo_iop.algebra import Array
from pyomo_iop.algebra.kernel import Kernel
from pyomo_iop.algebra.tape import select
from pyomo_iop.problem.cones import TIP
from pyomo_iop.problem.program import Program

_INSIDE = 1e-15  # of 1: the least room between a subgradient at the tip and the unit sphere


class Cones:
    """The cones of a program, whose Lagrangian has the gradient ``residual``.

    Attributes
    ----------
    rows, heads : array
        For each cone, its place among the general rows, and that of its ``t`` in ``x``.
    members, owners : array
        The places in ``x`` of every cone's ``z``, and the cone that each belongs to.
    """

    def __init__(self, program: Program, multipliers: ca.SX, residual: ca.SX) -> None:
        self._program, self._multipliers, self._residual = program, multipliers, residual
        cones = program.cones
        self.rows = np.searchsorted(program.limits.general, [cone.row for cone in cones])
        self.heads = np.array([cone.head for cone in cones])
        self.members = np.concatenate([cone.members for cone in cones])
        self.owners = np.repeat(range(len(cones)), [len(cone.members) for cone in cones])
        self._starts = np.searchsorted(self.owners, range(len(cones)))

    def norms(self, members: Array) -> Array:
        return np.sqrt(np.add.reduceat(members**2, self._starts, axis=0))

    @cached_property
    def _forces(self) -> Kernel:
        """The Lagrangian's slopes in each ``t`` and ``z``, without the cones' own rows."""
        program, own = self._program, select(self._multipliers, self.rows)
        slopes = ca.substitute(self._residual, own, ca.SX.zeros(len(self.rows)))
        outputs = [select(slopes, self.heads), select(slopes, self.members)]
        return Kernel([program.x, self._multipliers, program.parameters], outputs)

    def prices(self, x: Array, multipliers: Array, parameters: Array) -> Array:
        """Return the multipliers, with each cone's set to balance the other forces on it."""
        on_heads, on_members = self._forces(x, multipliers, parameters)
        multipliers = multipliers.copy()
        multipliers[self.rows] = np.maximum(on_heads, self.norms(on_members))  # t may be on a bound
        return multipliers

    def along_rays(self, x: Array, moved: Array, priced: Array) -> Array:
        """Keep the direction of each priced cone's ``z``, which rounding loses near the tip."""
        lengths, moved = self.norms(x[self.members]), moved.copy()
        on_ray = (priced[self.rows] & (lengths > TIP / _INSIDE))[self.owners]
        shares = np.maximum(moved[self.heads] / lengths, _INSIDE)[self.owners]
        moved[self.members] = np.where(on_ray, shares * x[self.members], moved[self.members])
        return moved

    def settle(self, x: Array, multipliers: Array, parameters: Array, stiffness: Array) -> Array:
        """Put each ``z`` on its cone's tip or take it off, as the other forces on it demand.

        This is the norm's proximal step, and leaves a solution where it is. Between Newton steps,
        it plays the part that the choice of an active set does for bounds.
        """
        price = np.maximum(multipliers[self.rows], 0)
        z, stiffness = x[self.members], stiffness[self.owners]
        pull = stiffness * z - self._forces(x, multipliers, parameters)[1]
        share = self.norms(pull) / price
        at_tip = pull * (TIP / price / np.sqrt(np.maximum(1 - share**2, _INSIDE)))[self.owners]
        off_tip = pull * (1 - 1 / share)[self.owners] / stiffness
        x, tips = x.copy(), share <= 1
        x[self.members] = np.where(
            tips[self.owners], at_tip, np.where(price[self.owners] > 0, off_tip, z)
        )
        return x


def perspective(program: Program) -> Program:
    """Write each cone as ``z'z / t <= t`` and ``t > 0``, whose barriers add up to the cone's."""
    smooth = program.with_cones_as(lambda t, z: ca.sumsqr(z) / t - t)
    smooth.domain = ca.vertcat(program.domain, select(program.x, [c.head for c in program.cones]))
    return smooth
