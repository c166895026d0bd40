"""Newton steps that keep Theta's equalities, and that stop short of its walls."""

from __future__ import annotations

import numpy as np
from scipy.linalg import get_lapack_funcs

from pyomo_iop.algebra import Array
from pyomo_iop.problem.space import TOLERANCE, ParameterSpace
from pyomo_iop.search.lines import chord

_TO_THE_WALL = 0.7  # the share of the way to a wall of Theta that one step may go
_HOLDINGS = 3  # rounds of holding unknowns at that share


def inverse_along(hessian: Array, normals: Array, precision: type) -> Array:
    """Invert a Hessian on the moves that those normals do not see."""
    unit = np.diag(hessian) ** -0.5
    scaled: Array = (hessian * unit * unit[:, None]).astype(precision, copy=False)
    # So that rounding leaves it definite.
    np.einsum("ii->i", scaled)[:] += max(len(unit) * np.finfo(scaled.dtype).eps / 10, 1e-12)
    factor, invert = get_lapack_funcs(("potrf", "potri"), (scaled,))
    lower = invert(factor(scaled.T, lower=True, overwrite_a=True)[0], lower=True)[0]
    inverse = (lower + np.tril(lower, -1).T) * unit * unit[:, None]
    if not len(normals):
        return inverse
    normals = normals / np.sqrt(np.einsum("ri,ri->r", normals @ inverse, normals))[:, None]
    seen = normals @ inverse
    return inverse - seen.T @ np.linalg.pinv(seen @ normals.T, hermitian=True) @ seen


def short_of_the_walls(space: ParameterSpace, theta: Array, move: Array, inverse: Array) -> Array:
    """Hold the unknowns that would come too near a bound, and let the others make up for it."""
    low, high = (_TO_THE_WALL * (side - theta) for side in (space.lower, space.upper))
    unit, held = np.sqrt(np.maximum(np.diag(inverse), 0)), np.zeros(len(theta), dtype=bool)
    for _ in range(_HOLDINGS):
        beyond = ((move < low) | (move > high)) & (unit > 0) & ~held
        if not beyond.any():
            break
        held |= beyond
        block = inverse[np.ix_(held, held)] / np.outer(unit[held], unit[held])
        wanted = (np.clip(move, low, high) - move)[held] / unit[held]
        forces = np.linalg.solve(block + 1e-9 * np.eye(len(block)), wanted) / unit[held]
        move = move + inverse[:, held] @ forces
    if not space.rows:
        return theta + np.clip(move, low, high)
    move = np.where(space.upper > space.lower, move, 0.0)
    move *= min(_TO_THE_WALL * chord(space, theta[None], move[None])[1][0], 1.0)
    trial = space.restore((theta + move)[None])
    if not space.is_linear.all() and (space.excess(trial)[0] > -TOLERANCE)[~space.equality].any():
        trial = space.restore(theta + _TO_THE_WALL * (trial - theta))  # off a curved wall too
    return trial[0] if space.contains(trial)[0] else theta
