"""The risk of a separable QP as one formula, evaluated for many thetas and rows by broadcasting.

It holds no multipliers and no dense Jacobian, which makes a search several times faster.
"""

from __future__ import annotations

import casadi as ca
import numpy as np

from pyomo_iop._clock import check_time
from pyomo_iop.algebra import Array
from pyomo_iop.algebra.kernel import Kernel
from pyomo_iop.algebra.tape import column, entries, select
from pyomo_iop.forward.routes import route_of
from pyomo_iop.objectives.losses.base import Loss
from pyomo_iop.problem.model import Model

_CASES, _FLOATS = 16_000, 2_000_000  # in one evaluation
_NOT_WORTH_COMPILING = 2000  # cases, if a kernel with more outputs is at hand


class ClosedForm:
    """A column of data holds u, y and, ``with_factors``, what multiplies each residual."""

    @staticmethod
    def accepts(model: Model) -> bool:
        separable = route_of(model).name == "closed form" and model.program.kind == "QP"
        return separable and model.observed is not None and model.curved

    def __init__(self, model: Model, with_factors: bool) -> None:
        program, count = model.program, len(model.observed_names)
        lower, upper = program.limits.lower, program.limits.upper
        curvature = ca.densify(ca.diag(program.hessian))
        target = -program.at_zero(program.gradient) / curvature
        y, factors = ca.SX.sym("y", count), ca.SX.sym("factor", count if with_factors else 0)
        # The formula is exact unless this is not finite. fmin and fmax alone would hide a NaN.
        sound = ca.logic_and(curvature > 0, ca.if_else(lower < np.inf, lower <= upper, 0))
        guard = ca.sum1(target / sound)
        clipped = ca.fmin(ca.fmax(target, lower), upper)
        # At a kink the bound counts as active, as it does in Sensitivity.
        sided = ca.if_else(target <= lower, lower, ca.if_else(target >= upper, upper, target))
        residual, sided = (
            (select(x, model.observed) - y) * (factors if with_factors else 1)
            for x in (clipped, sided)
        )
        slopes = ca.jacobian(sided, program.theta).T
        inputs = [column([program.u, y, factors]), program.theta]
        self._inputs, self._outputs = (
            inputs,
            [ca.sumsqr(residual), guard, residual, entries(slopes)],
        )
        self._kernels: dict[int, Kernel] = {}
        self._width = count + slopes.nnz()
        starts, unknowns = np.array(slopes.colind()), np.array(slopes.row(), dtype=int)
        #: Decisions that depend on equally many unknowns: they, their entries, and the unknowns.
        self._families = []
        for size in np.setdiff1d(np.diff(starts), [0]):
            decisions = np.flatnonzero(np.diff(starts) == size)
            places = starts[decisions, None] + np.arange(size)
            self._families.append((decisions, places, unknowns[places]))

    def _kernel(self, outputs: int) -> Kernel:
        """The first outputs of: squared distance, guard, residuals and slopes."""
        if outputs not in self._kernels:
            self._kernels[outputs] = Kernel(self._inputs, self._outputs[:outputs])
        return self._kernels[outputs]

    def __call__(
        self,
        data: Array,
        shares: Array,
        thetas: Array,
        slopes: bool,
        robust: tuple[Loss, Array] | None,
    ) -> tuple[Array, Array, Array]:
        """Return the mean losses, NaN where the formula fails, and their Gauss-Newton models.

        ``robust`` holds a loss and its thresholds, unless the loss is the squared one.
        """
        size = thetas.shape[1] if slopes else 0
        value = np.zeros(len(thetas))
        gradient, hessian = np.zeros((len(thetas), size)), np.zeros((len(thetas), size, size))
        wanted = 4 if slopes else 3 if robust else 2
        if len(thetas) * len(shares) <= _NOT_WORTH_COMPILING:
            wanted = min((count for count in self._kernels if count >= wanted), default=wanted)
        kernel = self._kernel(wanted)
        cases = min(_CASES, _FLOATS // self._width + 1) if slopes or robust else _CASES
        step = max(cases // len(shares), 1)
        for first in range(0, len(thetas), step):
            at = slice(first, first + step)
            for start in range(0, len(shares), cases):
                check_time()
                rows = slice(start, start + cases)
                (losses,), guard, *parts = kernel(data[:, None, rows], thetas[at].T[:, :, None])
                if robust:
                    loss, cells = robust[0], (parts[0], robust[1][:, None])
                    losses = loss.value(*cells).sum(axis=0)
                sound = np.isfinite(guard[0].sum(axis=1))
                value[at] += np.where(sound, losses @ shares[rows], np.nan)
                if not slopes:
                    continue
                weights = np.broadcast_to(2 * shares[rows], parts[0].shape)
                if robust:
                    weights = loss.weight(*cells) * shares[rows]
                    parts[0] = loss.slope(*cells) * shares[rows] / weights
                self._add_models(gradient[at], hessian[at], weights, *parts)
        return value, gradient, hessian

    def _add_models(
        self, gradient: Array, hessian: Array, weights: Array, residual: Array, slopes: Array
    ) -> None:
        """Add the slopes of ``sum(weights * residual**2) / 2``, given by (cell, theta, row)."""
        for decisions, places, unknowns in self._families:
            jacobian = slopes[places].transpose(0, 2, 1, 3)
            weighted = jacobian * weights[decisions][:, :, None]
            pull = (weighted @ residual[decisions][..., None])[..., 0]
            np.add.at(gradient.T, unknowns, pull.swapaxes(1, 2))
            bend = np.moveaxis(weighted @ jacobian.swapaxes(2, 3), 1, 3)
            np.add.at(np.moveaxis(hessian, 0, 2), (unknowns[:, :, None], unknowns[:, None]), bend)
