"""Strictly convex stand-ins for programs whose solutions jump, such as LPs."""

from __future__ import annotations

from collections.abc import Sequence

import casadi as ca
import numpy as np

from pyomo_iop.algebra import Array
from pyomo_iop.algebra.kernel import Kernel
from pyomo_iop.algebra.tape import column
from pyomo_iop.data import Observations
from pyomo_iop.forward.compiled import Solution, columns
from pyomo_iop.forward.engine import Engine
from pyomo_iop.forward.route import parameter_columns
from pyomo_iop.objectives.batch import Loss, Terms
from pyomo_iop.objectives.risk import squared_terms
from pyomo_iop.problem.model import Model
from pyomo_iop.problem.program import Program


def proximal(program: Program) -> Program:
    """Add ``rho |x - anchor|^2 / 2`` to the objective; ``rho`` and ``anchor`` lead the inputs."""
    rho, anchor = ca.SX.sym("rho"), ca.SX.sym("anchor", program.x.numel())
    f = program.f + rho / 2 * ca.sumsqr(program.x - anchor)
    inputs = column([rho, anchor, program.u])
    return Program(
        program.x, inputs, program.theta, f, program.g, program.h, program.domain, program.guess
    )


def proximal_engine(model: Model) -> Engine:
    return model.derived(proximal, lambda: Engine(proximal(model.program), strict=True))


def gradient_at(model: Model, x: Array, u: Array, theta: Array) -> Array:
    """Return the objective's gradient at the columns of ``x``."""
    program = model.program
    kernel = model.derived(
        gradient_at, lambda: Kernel([program.x, program.parameters], [program.gradient])
    )
    return kernel(x, parameter_columns(u, theta))[0]


def natural_rho(model: Model, x: Array, u: Array, theta: Array) -> float:
    """Return the weight at which the proximal term rivals the objective, near the points ``x``."""
    sizes = []
    for point in (theta, theta + 0.05 * model.space.width):
        slopes = np.abs(gradient_at(model, x, u, point))
        sizes.append(slopes[np.isfinite(slopes)].sum() / slopes.size)
    spread = x.std(axis=1).mean() + 0.1 * np.abs(x).mean()
    return float((max(sizes) or 1.0) / (spread or 1.0))


class SmoothedRisk(Loss):
    """The risk of the proximal problem, anchored at the mean observation."""

    def __init__(
        self, model: Model, data: Observations, theta: Array, tasks: Sequence[Array] | None = None
    ) -> None:
        anchor = np.zeros((len(model.decisions), data.n))
        seen = ~np.isnan(data.y)
        means = np.nansum(data.y, axis=0) / np.maximum(seen.sum(axis=0), 1)
        anchor[model.observed] = np.where(seen, data.y, means).T
        self._natural = natural_rho(model, anchor, data.u, theta)
        anchor[model.observed] = means[:, None]
        rows = np.vstack([np.ones(data.n), anchor, data.u.T])
        super().__init__(proximal_engine(model), rows, data.weights, tasks)
        self._y, self._observed = np.ascontiguousarray(data.y.T), model.observed

    def smooth(self, level: float) -> None:
        """Set rho, as a share of its natural size."""
        self._data[0] = level * self._natural

    def terms(
        self, parameters: Array, rows: Array, groups: Array, warm: Solution | None, slopes: bool
    ) -> Terms:
        forward = self.engine.solve(parameters, warm, groups)
        motion = self.engine.sensitivity(forward, parameters) if slopes else None
        return squared_terms(forward, forward, columns(self._y, rows), self._observed, motion)
