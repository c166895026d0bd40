"""Find the variables that one row each defines, from the pattern of the constraints alone.

The search starts at the objective. Once ``total == fuel + rent`` is set aside, ``fuel`` may be left
in just one row, and so on down.
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components, maximum_bipartite_matching

from pyomo_iop.algebra import Array
from pyomo_iop.algebra.tape import column, depends, entries, held
from pyomo_iop.problem.program import Program

#: Variables, and as many rows, that define them together. They are in no row of a later level.
Level = tuple[Array, Array]


class Pattern:
    """Which variable is in which row. An affine inequality on one variable counts as its bound.

    Attributes
    ----------
    bound_rows, bounded
        The position of each bound among the rows, and its variable.
    linear
        Flags for the variables that enter everything linearly.
    """

    def __init__(self, program: Program) -> None:
        self._size, self._count = program.x.numel(), program.constraints.numel()
        row, variable = (np.array(i, dtype=int) for i in program.jacobian.sparsity().get_triplet())
        self._equality = np.arange(self._count) >= program.g.numel()
        single = np.bincount(row, minlength=self._count) == 1
        bound = (single & ~self._equality & ~program.nonlinear_rows)[row]
        self.bound_rows, self.bounded = row[bound], variable[bound]
        self._bounds = np.bincount(self.bounded, minlength=self._size)
        # The other entries of the Jacobian.
        self._row, self._variable = row[~bound], variable[~bound]
        self._constant = ~depends(entries(program.jacobian), column(program.symbols))[~bound]
        self.linear = ~held(column([program.f, program.constraints]), program.x, 2)
        self._costly = held(program.f, program.x)

    def levels(self, allowed: Array) -> Iterator[Level]:
        """Yield the definitions of ``allowed`` variables, each before those that it uses."""
        live, carried = np.ones(len(self._row), dtype=bool), self._costly.copy()
        while True:
            uses = np.bincount(self._variable[live], minlength=self._size)
            pivots = live & self._constant & allowed[self._variable]
            alone = pivots & (uses == 1)[self._variable]
            # A variable that only reports a quantity may stand in the way of one that carries cost.
            reporting = self._equality[self._row] & (~carried & (self._bounds < 2))[self._variable]
            level = (
                self._singles(alone & carried[self._variable])
                or self._system(live, pivots, carried)
                or self._singles(alone & reporting)
            )
            if level is None:
                return
            yield level
            gone = np.isin(self._row, level[1])
            if carried[level[0]].any():
                carried[self._variable[gone]] = True
            live &= ~gone

    def _singles(self, candidates: Array) -> Level | None:
        """A row defines its candidate with the fewest bounds, unless another has as few."""
        row, variable = self._row[candidates], self._variable[candidates]
        fewest = np.full(self._count, np.inf)
        np.minimum.at(fewest, row, self._bounds[variable])
        best = self._bounds[variable] == fewest[row]
        best &= np.bincount(row[best], minlength=self._count)[row] == 1
        return (variable[best], row[best]) if best.any() else None

    def _system(self, live: Array, pivots: Array, carried: Array) -> Level | None:
        """Find free variables that are in just as many equalities, as collocation's states are.

        They are a diagonal block of the block triangular form (Dulmage and Mendelsohn).
        """
        free = self._bounds == 0
        free[self._variable[live & ~(pivots & self._equality[self._row])]] = False
        if not (chosen := live & free[self._variable]).any():
            return None
        row, variable = self._row[chosen], self._variable[chosen]
        ones, nobody = np.ones(len(row)), self._size
        matrix = sp.csr_matrix((ones, (row, variable)), (self._count, self._size))
        owner = maximum_bipartite_matching(matrix, perm_type="column")
        owner = np.where(owner < 0, nobody, owner)
        uses = sp.csr_matrix((ones, (owner[row], variable)), (nobody + 1, nobody + 1))
        block = connected_components(uses, connection="strong")[1]
        used_outside = block[variable[block[variable] != block[owner[row]]]]
        closed = np.setdiff1d(block[variable[carried[variable]]], used_outside)
        closed = closed[np.bincount(block)[closed] > 1]
        if not closed.size:
            return None
        rows = np.flatnonzero(block[owner] == closed[0])
        return owner[rows], rows
