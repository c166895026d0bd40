"""Functions of a primal-dual solution, such as what is observed: their values and gradients."""

from __future__ import annotations

from functools import cached_property

import casadi as ca
import numpy as np

from pyomo_iop.algebra import Array
from pyomo_iop.algebra.kernel import Kernel, SparseKernel
from pyomo_iop.algebra.sparse_batch import SparseBatch
from pyomo_iop.algebra.tape import column, depends, involves, select
from pyomo_iop.forward.convex.kkt.compiled import Compiled
from pyomo_iop.forward.solution import Solution


class Readout:
    """A column of *cells*, each a function of the parameters and either ``x`` or the multipliers.

    Attributes
    ----------
    positions : array or None
        Where the cells are in ``x``, if they are all plain variables.
    """

    def __init__(self, compiled: Compiled, cells: ca.SX, positions: Array | None = None) -> None:
        self._compiled, self.cells, self.positions = compiled, cells, positions
        self.count = cells.numel()
        self._everything = positions is not None and np.array_equal(positions, range(compiled.size))

    @staticmethod
    def of_variables(compiled: Compiled, positions: Array) -> Readout:
        return Readout(compiled, select(compiled.x, positions), positions)

    def part(self, index: Array) -> Readout:
        """Return some of the cells."""
        cells = select(self.cells, index)
        places = {var.element_hash(): k for k, var in enumerate(self._compiled.x.elements())}
        found = [places.get(cell.element_hash(), -1) for cell in cells.elements()]
        return Readout(self._compiled, cells, np.array(found) if min(found) >= 0 else None)

    @cached_property
    def dual(self) -> Array:
        """Flags for the cells that read multipliers."""
        return depends(self.cells, self._compiled.multipliers)

    @cached_property
    def nonlinear(self) -> Array:
        """Flags for the cells that are not affine in ``x``."""
        return depends(self.cells, self._compiled.x, 2)

    @cached_property
    def variables(self) -> Array:
        """The positions in ``x`` of the variables that the cells read."""
        return np.flatnonzero(ca.which_depends(self.cells, self._compiled.x, 1, False))

    def pick(self, array: Array) -> Array:
        """Select the cells' rows of an array with a row for each variable; needs ``positions``."""
        return array if self._everything else array[self.positions]

    @cached_property
    def _values(self) -> Kernel:
        return Kernel(self._compiled.symbols, [self.cells])

    def values(self, solution: Solution, parameters: Array) -> Array:
        if self.positions is not None:
            return self.pick(solution.x)
        values = self._values(solution.x, solution.multipliers, parameters)[0]
        return np.where(np.isnan(solution.value), np.nan, values)

    @cached_property
    def _gradients(self) -> SparseKernel:
        compiled = self._compiled
        point = column([compiled.x, compiled.multipliers])
        return SparseKernel(compiled.symbols, ca.jacobian(self.cells, point))

    def gradients(self, solution: Solution, parameters: Array) -> SparseBatch:
        """Return the Jacobian in ``x``, then the multipliers."""
        return self._gradients.entries(solution.x, solution.multipliers, parameters)

    @cached_property
    def _direct(self) -> SparseKernel | None:
        theta = self._compiled.program.theta
        if not involves(self.cells, theta):
            return None
        return SparseKernel(self._compiled.symbols, ca.jacobian(self.cells, theta))

    def add_direct_slopes(self, slopes: Array, solution: Solution, parameters: Array) -> Array:
        """Add, in place, the slopes that the cells owe to the unknowns in them."""
        if self._direct is not None:
            direct = self._direct.entries(solution.x, solution.multipliers, parameters)
            slopes[direct.rows, direct.columns] += direct.values
        return slopes
