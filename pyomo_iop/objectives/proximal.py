"""Strictly convex stand-ins for programs whose solutions jump, such as LPs."""

from __future__ import annotations

import casadi as ca
import numpy as np

from pyomo_iop.algebra import Array
from pyomo_iop.algebra.kernel import Kernel
from pyomo_iop.algebra.tape import column
from pyomo_iop.forward.convex.engine import Engine
from pyomo_iop.forward.route import parameter_columns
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
