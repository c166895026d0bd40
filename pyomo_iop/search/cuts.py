"""An LP in theta and some further variables, to which rows are added as they are found."""

from __future__ import annotations

import numpy as np
import scipy.sparse as sp

from pyomo_iop.algebra import Array
from pyomo_iop.algebra.highs import Status, new_highs, run
from pyomo_iop.errors import SolverError
from pyomo_iop.problem.space import ParameterSpace

_TOLERANCE = 1e-9
_TANGENTS = 100  # rounds in which the curved walls of Theta are approached from outside


class Cuts:
    """Theta is measured in ``units``. The ``further`` variables come after it, and are positive."""

    def __init__(
        self, space: ParameterSpace, units: Array, further: int = 0, reach: float = np.inf
    ) -> None:
        """``reach`` bounds the unknowns that Theta does not, in their units."""
        self._space, self._units, self.size = space, units, space.size + further
        self._highs = highs = new_highs(_TOLERANCE)
        lower = np.where(np.isfinite(space.lower), space.lower / units, -reach)
        upper = np.where(np.isfinite(space.upper), space.upper / units, reach)
        highs.addVars(
            self.size, np.append(lower, [0.0] * further), np.append(upper, [np.inf] * further)
        )
        equal = space.equality[space.is_linear]
        self.add(space.matrix, space.sides)
        self.add(-space.matrix[equal], -space.sides[equal])

    def add(
        self, slopes: Array, sides: Array, above: Array | None = None, unit: float = 1.0
    ) -> None:
        """Add the rows ``slopes @ theta <= sides``, or ``<= sides + unit * further[above]``."""
        count = len(sides)
        if not count:
            return
        matrix = sp.csr_matrix(slopes) @ sp.diags(self._units)
        rest = sp.csr_matrix((count, self.size - self._space.size))
        if above is not None:
            rest = sp.csr_matrix((np.full(count, -unit), (np.arange(count), above)), rest.shape)
        matrix = sp.csr_matrix(sp.hstack([matrix, rest]))
        norms = abs(matrix).max(axis=1).toarray().ravel()
        norms[norms == 0] = 1.0
        matrix = sp.csr_matrix(sp.diags(1 / norms) @ matrix)
        entries = matrix.nnz, matrix.indptr[:-1], matrix.indices, matrix.data
        self._highs.addRows(count, np.full(count, -np.inf), sides / norms, *entries)

    def minimise(self, costs: Array) -> tuple[Array, float]:
        """Return the best theta and the least cost; ``costs`` are those of the scaled variables."""
        highs, space = self._highs, self._space
        highs.changeColsCost(self.size, np.arange(self.size, dtype=np.int32), costs)
        for _ in range(_TANGENTS):
            if (status := run(highs)) != Status.kOptimal:
                raise SolverError(f"HiGHS could not solve an LP of cuts: {status}")
            theta = np.array(highs.getSolution().col_value[: space.size]) * self._units
            outside = ~space.is_linear & (space.excess(theta[None])[0] > _TOLERANCE)
            if not outside.any():
                break
            values, normals = (part[0][outside] for part in space.linearise(theta[None]))
            self.add(normals, normals @ theta - values)
        return space.restore(theta[None])[0], highs.getObjectiveValue()
