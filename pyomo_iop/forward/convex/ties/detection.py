"""Find the cases in which cells of a solution may not be unique.

The test pushes at random, against only what no optimal point can leave. For decisions, that is
the curvature and the constraints that have a price. For multipliers, it is stationarity in the
variables that are off their bounds. Where nothing resists, the point gives way.

It errs towards a tie: at a degenerate vertex, constraints that it leaves out may block the move.
"""

from __future__ import annotations

import numpy as np

from pyomo_iop.algebra import Array
from pyomo_iop.forward.convex.kkt.active_set import PINNED
from pyomo_iop.forward.convex.kkt.equilibrated import Equilibrated, Local
from pyomo_iop.forward.readout import Readout
from pyomo_iop.forward.solution import Solution

_SOFT = 1e-12  # a stiffness below this share of the typical one does not resist the push
_MOTION = 1e-7  # of the push; two passes leave less of it wherever the stiffness is above 3e-9


def _push(scaled: Equilibrated, local: Local, stiffness: Array, push: Array) -> Array:
    """Return what remains of a push; ``stiffness`` is relative, for variables and then rows."""
    pattern = scaled.compiled.pattern
    weights = stiffness * np.vstack([local.curvature, -local.compliance])
    local.matrix[pattern.diagonal] += weights
    solve, weights = pattern.factor(local.matrix), np.where(stiffness == _SOFT, weights, 0.0)
    signs = np.random.default_rng(0).normal(size=(len(push), 1))
    return solve(weights * solve(weights * push * signs))


def _moved(
    readout: Readout, solution: Solution, parameters: Array, move: Array, push: Array
) -> Array:
    """Flag the cases in which some cell follows the move."""
    if readout.positions is not None:
        change, full = move[readout.positions], push[readout.positions]
    else:
        gradients = readout.gradients(solution, parameters)
        change = gradients.times(move[:, None])[:, 0]
        sizes = gradients._replace(values=np.abs(gradients.values))
        full = sizes.times(np.broadcast_to(push, move.shape)[:, None])[:, 0]
    return ~np.asarray((np.abs(change) <= _MOTION * full).all(axis=0))


def primal_ties(
    scaled: Equilibrated, readout: Readout, solution: Solution, parameters: Array
) -> Array:
    """Flag the cases in which affine cells of ``x`` may differ between optimal points."""
    compiled, point = scaled.compiled, (solution.x, solution.multipliers)
    if compiled.diagonal:
        flat = ~(compiled.curvatures(*point, parameters)[0][readout.variables] > 0)
        if not flat.any():
            return np.zeros(flat.shape[1], dtype=bool)
    cases = compiled.cases(parameters)
    held = scaled.binding(*point, cases).held
    at_bound = held.lower | held.upper
    stiffness = np.vstack([np.where(at_bound, PINNED, _SOFT), np.where(held.rows, 1.0, PINNED)])
    push = np.vstack([scaled.unit, np.zeros((compiled.count, 1))])
    move = _push(scaled, scaled.local(*point, cases), stiffness, push)
    return _moved(readout, solution, parameters, move, push)


def dual_ties(
    scaled: Equilibrated, readout: Readout, solution: Solution, parameters: Array
) -> Array:
    """Flag the cases in which cells of the multipliers may differ between optimal ones."""
    compiled, point = scaled.compiled, (solution.x, solution.multipliers)
    cases = compiled.cases(parameters)
    tight, local = scaled.binding(*point, cases).tight, scaled.local(*point, cases)
    stiffness = np.vstack(
        [np.where(tight.lower | tight.upper, PINNED, 1.0), np.where(tight.rows, _SOFT, PINNED)]
    )
    push = np.vstack([np.zeros(solution.x.shape), local.compliance**-0.5])
    return _moved(readout, solution, parameters, _push(scaled, local, stiffness, push), push)
