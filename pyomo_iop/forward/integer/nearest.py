"""Points that look like an observation, each as one more integer program."""

from __future__ import annotations

from typing import NamedTuple

import casadi as ca
import numpy as np

from pyomo_iop.algebra import Array
from pyomo_iop.algebra.tape import column, select
from pyomo_iop.forward.integer.choose import oracle_for
from pyomo_iop.forward.integer.oracle import Oracle
from pyomo_iop.forward.integer.program import IntegerProgram
from pyomo_iop.problem.model import Model
from pyomo_iop.problem.program import Program


class _Distance(NamedTuple):
    """``sum(weights * |cells - y| ** power)``. The ``rows`` keep ``sizes`` above some errors."""

    value: ca.SX
    data: ca.SX
    sizes: ca.SX
    rows: list[ca.SX]

    @staticmethod
    def of(cells: ca.SX, binary: Array, power: int) -> _Distance:
        """``binary`` flags the cells that are 0 or 1, whose distances are linear."""
        y, weights = (ca.SX.sym(name, cells.numel()) for name in ("y", "weights"))
        distances = (cells - y) ** 2
        if binary.any():
            which = np.flatnonzero(binary).tolist()
            off, on = (ca.fabs(value - y[which]) ** power for value in (0, 1))
            distances[which] = off + (on - off) * cells[which]
        others = np.flatnonzero(~binary).tolist() if power == 1 else []
        sizes, rows = ca.SX.sym("size", len(others)), []
        if others:
            errors = select(cells - y, others)
            distances[others], rows = sizes, [errors - sizes, -errors - sizes]
        value = ca.dot(ca.fabs(weights), distances)  # which shows that it is convex
        return _Distance(value, column([y, weights]), sizes, rows)

    def oracle(self, model: Model, f: ca.SX, g: ca.SX, inputs: list[ca.SX]) -> Oracle:
        """Return the solver of the model with ``f`` and ``g`` in place of its own."""
        program = model.program
        extended = Program(
            column([program.x, self.sizes]),
            column([self.data, *inputs, program.u]),
            program.theta,
            f,
            column([g, *self.rows]),
            program.h,
            program.domain,
        )
        whole = np.append(model.whole, np.zeros(self.sizes.numel(), dtype=bool))
        return oracle_for(IntegerProgram(extended, whole), model.space)


def _target(y: Array, weights: Array) -> list[Array]:
    """A NaN in ``y`` leaves that cell free."""
    return [np.nan_to_num(y), weights * ~np.isnan(y)]


class Nearest:
    """Minimises the distance to an observation over the points that cost at most so much.

    Inequalities give way by ``epsilon``, except for the bounds of integers.
    """

    def __init__(
        self, model: Model, cells: ca.SX, binary: Array, epsilon: float, power: int
    ) -> None:
        program, ceiling = model.program, ca.SX.sym("most")
        bounds = {name for name, whole in zip(model.decisions, model.whole, strict=False) if whole}
        rows = model.rows[: program.g.numel()]
        slack = ca.DM([epsilon * (not (row.is_bound and row.source in bounds)) for row in rows])
        g = column([program.g - slack if rows else program.g, program.f - ceiling])
        distance = _Distance.of(cells, binary, power)
        self._oracle = distance.oracle(model, distance.value, g, [ceiling])
        self._size = program.x.numel()

    def __call__(self, y: Array, weights: Array, ceiling: Array, parameters: Array) -> Array:
        """Return the points; NaN where the search failed."""
        data = np.vstack([*_target(y, weights), ceiling, parameters])
        return self._oracle.solve(data).x[: self._size]


class Pulled:
    """Minimises the cost plus a price on each cell's absolute distance from an observation."""

    def __init__(self, model: Model, cells: ca.SX, binary: Array) -> None:
        program, distance = model.program, _Distance.of(cells, binary, power=1)
        self._oracle = distance.oracle(model, program.f + distance.value, program.g, [])
        self._added = distance.sizes.numel()

    def __call__(self, y: Array, prices: Array, parameters: Array, tilt: Array) -> Array:
        """Return the points; NaN where there is none."""
        data = np.vstack([*_target(y, prices), parameters])
        return self._oracle.solve(data, np.pad(tilt, ((0, self._added), (0, 0)))).x[: len(tilt)]
