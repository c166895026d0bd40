"""The losses of the semiparametric, VIA and KKA estimators, with derivatives in theta.

Each is evaluated at given *points*, one per row: the observations, or denoised ones.
"""

from __future__ import annotations

import casadi as ca
import numpy as np

from pyomo_iop.algebra import Array
from pyomo_iop.algebra.kernel import Kernel
from pyomo_iop.algebra.tape import column, select
from pyomo_iop.data import Observations
from pyomo_iop.forward.convex.engine import Engine
from pyomo_iop.forward.convex.kkt.sensitivity import SparseKernel
from pyomo_iop.forward.convex.route import engine_of
from pyomo_iop.forward.solution import Solution, columns
from pyomo_iop.objectives.batch import BatchLoss, Terms
from pyomo_iop.objectives.proximal import natural_rho, proximal, proximal_engine
from pyomo_iop.problem.model import Model
from pyomo_iop.problem.program import Program


def linearised(program: Program) -> Program:
    """Replace the objective by its tangent at a point, which leads the inputs."""
    point = ca.SX.sym("point", program.x.numel())
    f = ca.dot(ca.substitute(program.gradient, program.x, point), program.x - point)
    domain = program.domain if program.nonlinear_rows.any() else ca.SX(0, 1)
    inputs = column([point, program.u])
    return Program(program.x, inputs, program.theta, f, program.g, program.h, domain, program.guess)


def kkt_residuals(program: Program, point: ca.SX, multipliers: ca.SX) -> ca.SX:
    """Return stationarity, then complementarity, at ``point``."""
    signed = select(multipliers, range(program.g.numel()))
    residuals = column([program.stationarity(multipliers), signed * program.g])
    return ca.substitute(residuals, program.x, point)


def cost_and_slope(program: Program) -> Kernel:
    """``(x, parameters) -> f, df/dtheta``."""
    return Kernel(
        [program.x, program.parameters], [program.f, ca.gradient(program.f, program.theta)]
    )


class _Gap:
    """Kernels for ``f(point) - min f`` on one engine."""

    def __init__(self, engine: Engine) -> None:
        self.engine = engine
        program, compiled = engine.program, engine.compiled
        inputs = [program.x, program.parameters]
        self.at = cost_and_slope(program)
        move = ca.SX.sym("move", compiled.size)
        cross = ca.jacobian(program.gradient, program.theta)
        self.bend = Kernel([move, *inputs], [-cross.T @ move])


class Suboptimality(BatchLoss):
    """``f(point) - min f``: the semiparametric loss. With ``tangent``, VIA's.

    VIA takes the objective's tangent at the point for f, and squares the gap if it is positive.
    Given a ``theta`` to take its scale from, the loss is smoothed by a proximal term at the
    point, whose weight ``smooth`` sets.
    """

    def __init__(
        self,
        model: Model,
        data: Observations,
        points: Array,
        tangent: bool = False,
        theta: Array | None = None,
    ) -> None:
        def build() -> _Gap:
            if not tangent:
                return _Gap(engine_of(model) if theta is None else proximal_engine(model))
            program = linearised(model.program)
            return _Gap(Engine(program) if theta is None else Engine(proximal(program), True))

        self._gap = model.derived((_Gap, tangent, theta is None), build)
        self._points, self._squared = points, tangent
        rows = [points, data.u.T] if tangent else [data.u.T]
        if theta is not None:
            self._natural = natural_rho(model, points, data.u, theta)
            rows = [np.ones((1, data.n)), points, *rows]
        self.engine = self._gap.engine
        super().__init__(self.engine, np.vstack(rows), data.weights, None)

    def smooth(self, level: float) -> None:
        """Set the proximal weight, as a share of its natural size."""
        self._data[0] = level * self._natural

    def terms(
        self, parameters: Array, rows: Array, groups: Array, warm: Solution | None, slopes: bool
    ) -> Terms:
        best = self.engine.solve(parameters, warm, groups)
        value, gradient = self._gap.at(columns(self._points, rows), parameters)
        gap = value[0] - best.value
        gap = np.maximum(gap, 0) if self._squared else gap
        if not slopes:
            return Terms(gap**2 if self._squared else gap, best.status, best)
        gradient = gradient - self.engine.sensitivity.of_value(best, parameters)
        motion = self.engine.sensitivity(best, parameters)
        (curvature,) = self._gap.bend(motion, best.x[:, None], parameters[:, None])
        if not self._squared:
            return Terms(gap, best.status, best, gradient, None, curvature)
        curvature *= 2 * gap
        factor = (np.sqrt(2) * (gap > 0) * gradient)[None]
        return Terms(gap**2, best.status, best, 2 * gap * gradient, factor, curvature)


class _Residuals:
    """The least KKT residual at a point, as a small QP in the multipliers."""

    def __init__(self, program: Program) -> None:
        point = ca.SX.sym("point", program.x.numel())
        count = program.constraints.numel()
        multipliers = ca.SX.sym("multiplier", max(count, 1))
        residuals = kkt_residuals(program, point, select(multipliers, range(count)))
        squares = ca.sumsqr(residuals) + (0 if count else multipliers**2)
        signs = -select(multipliers, range(program.g.numel()))
        inner = Program(
            multipliers, column([point, program.u]), program.theta, squares, signs, ca.SX(0, 1)
        )
        self.engine = Engine(inner, strict=True)
        inputs = [multipliers, inner.parameters]
        self.direct = SparseKernel(inputs, ca.jacobian(squares, program.theta))
        move, shift = (
            ca.SX.sym("move", multipliers.numel()),
            ca.SX.sym("shift", inner.theta.numel()),
        )
        change = ca.jtimes(residuals, column([multipliers, inner.theta]), column([move, shift]))
        self.change = Kernel([move, shift, *inputs], [np.sqrt(2) * change])


class KKTResidual(BatchLoss):
    """KKA's loss: the least squared residual of stationarity and complementarity."""

    def __init__(self, model: Model, data: Observations, points: Array) -> None:
        self._parts = model.derived(_Residuals, lambda: _Residuals(model.program))
        self.engine = self._parts.engine
        super().__init__(self.engine, np.vstack([points, data.u.T]), data.weights, None)

    def terms(
        self, parameters: Array, rows: Array, groups: Array, warm: Solution | None, slopes: bool
    ) -> Terms:
        best = self.engine.solve(parameters, warm, groups)
        if not slopes:
            return Terms(best.value, best.status, best)
        motion = self.engine.sensitivity(best, parameters)
        shifts = np.eye(motion.shape[1])[:, :, None]
        (factor,) = self._parts.change(motion, shifts, best.x[:, None], parameters[:, None])
        return Terms(
            best.value, best.status, best, self._parts.direct(best.x, parameters)[0], factor
        )
