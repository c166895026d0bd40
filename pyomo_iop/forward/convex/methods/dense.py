"""Small LPs and QPs, by DAQP's dual active-set method."""

from __future__ import annotations

import casadi as ca
import numpy as np

from pyomo_iop.algebra import Array
from pyomo_iop.algebra.dense_qp import solve_qps
from pyomo_iop.algebra.kernel import Kernel
from pyomo_iop.algebra.tape import involves
from pyomo_iop.forward.convex.kkt.compiled import Cases, Compiled
from pyomo_iop.forward.convex.kkt.equilibrated import Equilibrated


class DenseQuadratic:
    """Hands the cases to DAQP with the objective scaled to about one."""

    def __init__(self, compiled: Compiled, strict: bool) -> None:
        self._compiled = compiled
        self._proximal = 0.0 if strict else 1e-3
        self._matrices = Kernel([compiled.p], [compiled.hessian, compiled.jacobian])
        self._shared = not involves(ca.vertcat(compiled.hessian, compiled.jacobian), compiled.p)

    @staticmethod
    def of(compiled: Compiled, strict: bool) -> DenseQuadratic | None:
        """Return a solver, if the program is an LP or a QP that is small or has few zeros."""
        entries = compiled.size * (compiled.size + compiled.count)
        suits = entries <= max(1000, 8 * len(compiled.pattern.rows))
        return DenseQuadratic(compiled, strict) if compiled.quadratic and suits else None

    def __call__(self, scaled: Equilibrated, cases: Cases) -> tuple[Array, Array]:
        size, count = self._compiled.size, self._compiled.count
        gradient, upper, *box = scaled.linear(cases)
        hessian, matrix = self._matrices(cases.parameters[:, : 1 if self._shared else None])
        if not scaled.plain:
            hessian *= (scaled.unit * scaled.unit.T).reshape(-1, 1)
            matrix *= scaled.unit.repeat(count, axis=0)
        scale = np.abs(hessian).max(axis=0)
        hessian = hessian / np.where(scale > 0, scale, 1)
        scale = np.where(scale > 0, scale, np.abs(gradient).max(axis=0))
        scale = np.where(scale > 0, scale, 1)
        norms = np.abs(matrix.reshape(size, count, -1 if count else 1)).max(axis=0)
        norms[norms == 0] = 1
        hessian = hessian.T.reshape(-1, size, size)
        matrix = matrix.T.reshape(len(hessian), size, count).swapaxes(1, 2) / norms.T[:, :, None]
        upper /= norms
        lower = upper.copy()
        lower[: self._compiled.inequalities] = -np.inf
        x, multipliers = solve_qps(
            hessian[0] if self._shared else hessian,
            (gradient / scale).T,
            matrix[0] if self._shared else matrix,
            (box[0].T, box[1].T),
            (lower.T, upper.T),
            self._proximal,
        )
        return scaled.restore(x.T.copy(), cases), multipliers.T.copy() * (scale / norms)
