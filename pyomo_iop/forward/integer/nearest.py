"""The near-optimal point that looks most like an observation, as one more integer program."""

from __future__ import annotations

import casadi as ca
import numpy as np

from pyomo_iop.algebra import Array
from pyomo_iop.algebra.tape import column, select
from pyomo_iop.forward.integer.choose import oracle_for
from pyomo_iop.forward.integer.program import IntegerProgram
from pyomo_iop.problem.model import Model
from pyomo_iop.problem.program import Program


class Nearest:
    """Minimises ``sum(weights * |cells - y| ** power)`` over the points that cost at most so much.

    Inequalities give way by ``epsilon``, except for the bounds of integers.
    """

    def __init__(
        self, model: Model, cells: ca.SX, binary: Array, epsilon: float, power: int
    ) -> None:
        """``binary`` flags the cells that are 0 or 1, whose distances are linear."""
        program, count = model.program, cells.numel()
        y, weights, ceiling = ca.SX.sym("y", count), ca.SX.sym("weights", count), ca.SX.sym("most")
        distances = (cells - y) ** 2
        if binary.any():
            which = np.flatnonzero(binary).tolist()
            off, on = (ca.fabs(value - y[which]) ** power for value in (0, 1))
            distances[which] = off + (on - off) * cells[which]
        others = np.flatnonzero(~binary).tolist() if power == 1 else []
        sizes, envelope = ca.SX.sym("size", len(others)), []
        if others:
            errors = select(cells - y, others)
            distances[others], envelope = sizes, [errors - sizes, -errors - sizes]
        bounds = {name for name, whole in zip(model.decisions, model.whole, strict=False) if whole}
        rows = model.rows[: program.g.numel()]
        slack = ca.DM([epsilon * (not (row.is_bound and row.source in bounds)) for row in rows])
        nearest = Program(
            column([program.x, sizes]),
            column([y, weights, ceiling, program.u]),
            program.theta,
            ca.dot(ca.fabs(weights), distances),  # which shows that it is convex
            column([program.g - slack if rows else program.g, program.f - ceiling, *envelope]),
            program.h,
            program.domain,
        )
        whole = np.append(model.whole, np.zeros(len(others), dtype=bool))
        self._oracle = oracle_for(IntegerProgram(nearest, whole), model.space)
        self._size = program.x.numel()

    def __call__(self, y: Array, weights: Array, ceiling: Array, parameters: Array) -> Array:
        """Return the points; NaN where the search failed. A NaN in ``y`` leaves that cell free."""
        data = np.vstack([np.nan_to_num(y), weights * ~np.isnan(y), ceiling, parameters])
        return self._oracle.solve(data).x[: self._size]
