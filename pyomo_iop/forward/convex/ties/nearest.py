"""The point of a convex set whose cells are nearest to a target, as a program for the engine."""

from __future__ import annotations

from typing import NamedTuple

import casadi as ca
import numpy as np

from pyomo_iop.algebra import Array
from pyomo_iop.algebra.tape import column
from pyomo_iop.forward.convex.engine import Engine
from pyomo_iop.forward.solution import columns
from pyomo_iop.problem.program import Program


class Target(NamedTuple):
    """The distance is the sum of ``weights * |cells - y| ** power``. A free cell has weight 0."""

    y: Array
    weights: Array
    power: int

    @staticmethod
    def of(y: Array, weights: Array | None = None, power: int = 2) -> Target:
        """A NaN in ``y`` leaves that cell free. ``weights`` may have one entry for each cell."""
        if power not in (1, 2):
            raise ValueError(f"power must be 1 or 2, got {power}")
        given = np.ones(1) if weights is None else np.asarray(weights, dtype=float)
        given = np.where(np.isnan(y), 0.0, given[:, None] if given.ndim == 1 else given)
        return Target(np.where(given > 0, y, 0.0), given, power)

    def cells(self, index: Array) -> Target:
        return Target(self.y[index], self.weights[index], self.power)

    def take(self, index: Array) -> Target:
        return Target(columns(self.y, index), columns(self.weights, index), self.power)


class ConvexSet(NamedTuple):
    """``g <= 0`` and ``h = 0`` in ``variables``, with affine ``cells``, given a column of data."""

    variables: ca.SX
    data: ca.SX
    cells: ca.SX
    g: ca.SX
    h: ca.SX
    domain: ca.SX


class Nearest:
    """Projects onto one family of sets."""

    def __init__(self, region: ConvexSet) -> None:
        self._region, self._size = region, region.variables.numel()
        jacobian = ca.jacobian(region.cells, region.variables)
        #: Whether the cells are the variables, each once, so that the nearest point is unique.
        self._one_to_one = jacobian.is_constant() and jacobian.sparsity().is_permutation()
        self._engines: dict[tuple[int, bool, bool], Engine] = {}

    def _engine(self, power: int, strict: bool, weighted: bool) -> Engine:
        variables, data, cells, g, h, domain = self._region
        y = ca.SX.sym("y", cells.numel())
        weights = ca.SX.sym("weight", cells.numel()) if weighted else ca.SX.ones(cells.numel())
        if power == 2:
            distance = ca.dot(weights, (cells - y) ** 2)
        else:  # cells - y = above - below; a free cell has a free ``above`` and no ``below``
            above, below = (ca.SX.sym(name, cells.numel()) for name in ("above", "below"))
            least, most = (ca.if_else(weights > 0, *ends) for ends in ((0, -np.inf), (np.inf, 0)))
            variables, distance = column([variables, above, below]), ca.dot(weights, above + below)
            g = column([g, least - above, -below, below - most])
            h = column([h, cells - y - above + below])
        inputs = column([y, *([weights] if weighted else []), data])
        return Engine(Program(variables, inputs, ca.SX(0, 1), distance, g, h, domain), strict)

    def __call__(
        self, target: Target, data: list[Array], inside: Array | None = None
    ) -> tuple[Array, Array]:
        """Return the nearest points and their statuses. ``inside`` is strictly within the sets."""
        y, weights, power = target
        strict = power == 2 and self._one_to_one and bool(weights.all())
        key = power, strict, not (weights == 1).all()
        if key not in self._engines:
            self._engines[key] = self._engine(*key)
        if inside is not None and power == 1:
            inside = np.vstack([inside, np.zeros((2 * len(y), y.shape[1]))])
        given = [y, weights] if key[2] else [y]
        found = self._engines[key].solve(np.vstack([*given, *data]), inside=inside)
        return found.x[: self._size], found.status
