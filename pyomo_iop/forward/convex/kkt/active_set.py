"""Newton's method on the KKT conditions of a guessed active set.

It takes a nearly optimal point to full precision, and follows a solution to nearby parameters.
The same linear system gives sensitivities.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from pyomo_iop.algebra import Array
from pyomo_iop.forward.convex.kkt.compiled import Cases, Compiled
from pyomo_iop.forward.convex.kkt.equilibrated import Equilibrated, Local

REGULARISATION = 1e-8  # relative; keeps elimination without pivoting stable
PINNED = 1e24  # a diagonal entry this much larger than its row fixes that unknown's step
# A constraint is active if its slack is below this share of what its pull would close. An interior
# point leaves a wide slack where the pull is faint, as under a tiny fee: EAGER takes those too.
LEAN, EAGER = 1e-3, 1e5


class ActiveSet(NamedTuple):
    """Which bounds and rows are active, and the KKT matrix that results."""

    at_lower: Array
    at_upper: Array
    rows: Array
    pinned: Array  # variables at a bound, then multipliers of inactive rows
    weights: Array  # what was added to the diagonal
    matrix: Array

    @staticmethod
    def guess(
        compiled: Compiled, local: Local, x: Array, multipliers: Array, cases: Cases, share: float
    ) -> ActiveSet:
        lean = share * local.residual / local.curvature
        at_lower = x - cases.lower <= lean
        at_upper = (cases.upper - x <= -lean) & ~at_lower
        rows = -local.rows <= share * multipliers * local.compliance
        rows[compiled.inequalities :] = True
        return ActiveSet.of(compiled, local, at_lower, at_upper, rows)

    @staticmethod
    def of(
        compiled: Compiled,
        local: Local,
        at_lower: Array,
        at_upper: Array,
        rows: Array,
        strict: bool = False,
    ) -> ActiveSet:
        """With ``strict``, each variable is regularised by its own curvature, however slight."""
        pinned = np.vstack([at_lower | at_upper, ~rows])
        weights = np.where(pinned, PINNED, REGULARISATION)
        weights *= np.vstack([local.curvature, -local.compliance])
        if strict:
            own = local.matrix[compiled.pattern.diagonal[: compiled.size]]
            free = ~pinned[: compiled.size] & (own > 0)
            np.copyto(weights[: compiled.size], REGULARISATION * own, where=free)
        matrix = local.matrix.copy()
        matrix[compiled.pattern.diagonal] += weights
        return ActiveSet(at_lower, at_upper, rows, pinned, weights, matrix)


def newton_step(
    scaled: Equilibrated,
    x: Array,
    multipliers: Array,
    cases: Cases,
    pivoting: bool = False,
    share: float = LEAN,
) -> tuple[Array, Array]:
    """Guess the active set, and step to the solution of its linearised KKT conditions."""
    compiled, local = scaled.compiled, scaled.local(x, multipliers, cases)
    active = ActiveSet.guess(compiled, local, x, multipliers, cases, share)
    size = compiled.size
    bound = np.where(active.at_lower, cases.lower, cases.upper)
    right = np.where(
        active.pinned,
        active.weights * np.vstack([bound - x, -multipliers]),
        -np.vstack([local.residual, local.rows]),
    )
    solve = compiled.pattern.factor(active.matrix, pivoting)
    step = solve(right)
    if compiled.quadratic:  # the step is exact but for the regularisation: take that out
        step += solve(np.where(active.pinned, 0.0, active.weights * step))
    moved = x + step[:size]
    if not compiled.quadratic:  # f may be undefined outside the bounds, and steep near them
        moved = np.clip(moved, cases.lower, cases.upper)
    x = np.where(active.pinned[:size], bound, moved)
    multipliers = np.where(active.rows, multipliers + step[size:], 0.0)
    return settle_cones(scaled, local, x, multipliers, cases), multipliers


def settle_cones(
    scaled: Equilibrated, local: Local, x: Array, multipliers: Array, cases: Cases
) -> Array:
    cones = scaled.compiled.cones
    if cones is None:
        return x
    stiffness = local.slope / local.size / scaled.unit[cones.heads] ** 2
    return cones.settle(x, multipliers, cases.parameters, stiffness)
