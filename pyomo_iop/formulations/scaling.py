"""Powers of ten that bring a badly scaled objective or constraint near unit size.

Solvers' tolerances are absolute, so an objective times 1e-6 would count every point as optimal.
"""

from __future__ import annotations

import warnings
from dataclasses import replace
from typing import NamedTuple

import casadi as ca
import numpy as np

from pyomo_iop.algebra import Array
from pyomo_iop.algebra.kernel import Kernel
from pyomo_iop.algebra.tape import column
from pyomo_iop.data import Observations
from pyomo_iop.data.spread import spread
from pyomo_iop.forward.convex.route import engine_of
from pyomo_iop.forward.route import parameter_columns
from pyomo_iop.problem.model import Model
from pyomo_iop.problem.program import Program


class Scales(NamedTuple):
    """The divisors of each observation's objective, and of each constraint."""

    objective: Array
    rows: Array

    @staticmethod
    def ones(model: Model, data: Observations) -> Scales:
        return Scales(np.ones(data.n), np.ones(len(model.rows)))

    def program(self, program: Program) -> Program:
        """Return the scaled program, whose first input is the objective's divisor."""
        divisor, split = ca.SX.sym("divisor"), program.g.numel()
        g = column([program.g / self.rows[:split]]) if split else program.g
        h = column([program.h / self.rows[split:]]) if program.h.numel() else program.h
        inputs = column([divisor, program.u])
        return replace(program, u=inputs, f=program.f / divisor, g=g, h=h)


def _power_of_ten(sizes: Array) -> Array:
    with np.errstate(all="ignore"):
        exponents = np.round(np.log10(sizes))
    return 10.0 ** np.where(np.isfinite(exponents) & (np.abs(exponents) >= 2), exponents, 0)


def find_scales(model: Model, data: Observations, theta: Array) -> Scales:
    """Measure gradients at the forward solutions for ``theta`` and for a few other points."""
    program = model.program
    sizes = [
        ca.mmax(ca.fabs(program.gradient)),
        ca.sum1(ca.diag(program.hessian)) / program.x.numel(),
        ca.sqrt(ca.sum2(program.jacobian**2)) if model.rows else ca.SX(0, 1),
    ]
    kernel = model.derived(Scales, lambda: Kernel([program.x, program.parameters], sizes))
    slopes, norms = [], []
    for point in [theta, *model.space.sample(4, np.random.default_rng(0))]:
        parameters = parameter_columns(data.u, point)
        x = engine_of(model).solve(parameters, groups=np.zeros(data.n, dtype=int)).x
        gradient, curvature, rows = kernel(np.nan_to_num(x), parameters)
        slopes.append(np.fmax(gradient[0], curvature[0] * spread(data)))
        norms.append(rows)
    with warnings.catch_warnings():  # a median of nothing but NaN is NaN, which gives the scale 1
        warnings.simplefilter("ignore", RuntimeWarning)
        each = np.fmax(slopes[0], np.nanmedian(slopes, axis=0))
        typical = np.nanmedian(each)
        each = np.where(
            (each > typical / 100) & (each < typical * 100) | ~(each > 0), typical, each
        )
        rows = _power_of_ten(np.nanmedian(np.hstack(norms), axis=1))
    rows[[cone.row for cone in program.cones]] = 1.0  # a cone is known by its form
    return Scales(_power_of_ten(each), rows)
