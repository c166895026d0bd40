"""The risk of a separable QP as one formula, evaluated for many thetas and rows by broadcasting.

It holds no multipliers and no dense Jacobian, which makes a search several times faster.
"""

from __future__ import annotations

import casadi as ca
import numpy as np

from pyomo_iop.algebra import Array
from pyomo_iop.algebra.kernel import Kernel
from pyomo_iop.algebra.tape import column, entries, select
from pyomo_iop.problem.model import Model

_CASES, _FLOATS = 16_000, 2_000_000  # in one evaluation


class ClosedForm:
    """With ``gaps``, a column of data holds u, y and flags for y's cells; else only u and y."""

    def __init__(self, model: Model, gaps: bool) -> None:
        program, count = model.program, len(model.observed)
        lower, upper = program.limits.lower, program.limits.upper
        curvature = ca.densify(ca.diag(program.hessian))
        target = -program.at_zero(program.gradient) / curvature
        y, seen = ca.SX.sym("y", count), ca.SX.sym("seen", count * gaps)
        # The formula is exact unless this is not finite. fmin and fmax alone would hide a NaN.
        sound = ca.logic_and(curvature > 0, ca.if_else(lower < np.inf, lower <= upper, 0))
        guard = ca.sum1(target / sound)
        clipped = ca.fmin(ca.fmax(target, lower), upper)
        # At a kink the bound counts as active, as it does in Sensitivity.
        sided = ca.if_else(target <= lower, lower, ca.if_else(target >= upper, upper, target))
        residual, sided = (
            (select(x, model.observed) - y) * (seen if gaps else 1) for x in (clipped, sided)
        )
        slopes = ca.jacobian(sided, program.theta).T
        inputs = [column([program.u, y, seen]), program.theta]
        self._values = Kernel(inputs, [ca.sumsqr(residual), guard])
        self._slopes = Kernel(inputs, [ca.sumsqr(residual), guard, residual, entries(slopes)])
        self._width = count + slopes.nnz()
        starts, unknowns = np.array(slopes.colind()), np.array(slopes.row(), dtype=int)
        #: Decisions that depend on equally many unknowns: they, their entries, and the unknowns.
        self._families = []
        for size in np.setdiff1d(np.diff(starts), [0]):
            decisions = np.flatnonzero(np.diff(starts) == size)
            places = starts[decisions, None] + np.arange(size)
            self._families.append((decisions, places, unknowns[places]))

    def __call__(
        self, data: Array, shares: Array, thetas: Array, slopes: bool
    ) -> tuple[Array, Array, Array]:
        """Return the risks, NaN where the formula does not hold, and their Gauss-Newton models."""
        size = thetas.shape[1] * slopes
        value = np.zeros(len(thetas))
        gradient, hessian = np.zeros((len(thetas), size)), np.zeros((len(thetas), size, size))
        cases = min(_CASES, _FLOATS // self._width + 1) if slopes else _CASES
        step = max(cases // len(shares), 1)
        for first in range(0, len(thetas), step):
            at = slice(first, first + step)
            for start in range(0, len(shares), cases):
                rows, kernel = slice(start, start + cases), self._slopes if slopes else self._values
                squares, guard, *parts = kernel(data[:, None, rows], thetas[at].T[:, :, None])
                sound = np.isfinite(guard[0].sum(axis=1))
                value[at] += np.where(sound, squares[0] @ shares[rows], np.nan)
                for decisions, places, unknowns in self._families if slopes else []:
                    jacobian = parts[1][places].transpose(0, 2, 1, 3)
                    weighted = jacobian * (2 * shares[rows])
                    pull = (weighted @ parts[0][decisions][..., None])[..., 0]
                    np.add.at(gradient[at].T, unknowns, pull.swapaxes(1, 2))
                    bend = np.moveaxis(weighted @ jacobian.swapaxes(2, 3), 1, 3)
                    np.add.at(
                        np.moveaxis(hessian[at], 0, 2),
                        (unknowns[:, :, None], unknowns[:, None]),
                        bend,
                    )
        return value, gradient, hessian
