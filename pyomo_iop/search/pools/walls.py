"""Cross the walls that keep rows from solutions which fit them better.

A solution's cost is affine in theta. So "the row prefers this solution to one that fits worse" is
a half-space, and is worth the difference of their losses. An LP finds the nearest theta that is in
as much of that worth as it can be. The pools are known only nearby, so nearness matters.
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
import scipy.sparse as sp

from pyomo_iop.algebra import Array
from pyomo_iop.algebra.linear_program import LinearProgram
from pyomo_iop.problem.space import ParameterSpace
from pyomo_iop.search.pools.pool import Pool

_MUCH_BETTER = 0.1  # of a solution's loss above its row's least
_DECIMALS = 7  # to which two unit normals that agree are one
_MARGINS = 5e-4, 5e-6  # in widths of Theta: how far inside a half-space is inside
_PRICE_OF_MOVING = 1e-3  # a width of Theta, in the worth of a typical half-space
_REWEIGHTINGS = 3
_SHARES = np.linspace(1, 0.1, 10)  # of the way to the LP's theta


def _half_spaces(pool: Pool, theta: Array, widths: Array) -> tuple[Array, Array, Array]:
    """Return their unit normals, how many widths ``theta`` is inside each, and their worth.

    A solution should be beaten by the cheapest one that is much better. A row's very best may owe
    that to noise, and be out of reach.
    """
    gaps, losses = pool.gaps(theta), pool.losses
    excess = losses - pool.spread(np.minimum.reduceat(losses, pool.firsts))
    present = pool.spread(pool.least(gaps))
    wanted = pool.least(np.where(excess <= _MUCH_BETTER * excess[present], gaps, np.inf))
    winners = np.where(excess[present] <= _MUCH_BETTER * excess, present, pool.spread(wanted))
    worth = pool.risk.data.weights[pool.rows] * (losses - losses[winners])
    normals = (pool.slopes - pool.slopes[winners]) * widths
    norms = np.linalg.norm(normals, axis=1)
    real = (worth > pool.risk.exact) & (norms > 0)
    planes = np.column_stack([normals, gaps - gaps[winners]])[real] / norms[real, None]
    _, first, which = np.unique(
        planes.round(_DECIMALS) + 0.0, axis=0, return_index=True, return_inverse=True
    )
    return planes[first, :-1], planes[first, -1], np.bincount(which.ravel(), worth[real])


def _program(space: ParameterSpace, theta: Array, normals: Array, needs: Array) -> LinearProgram:
    """The variables are the rise and the fall of each unknown, and each half-space's shortfall."""
    values, walls = (part[0] for part in space.linearise(theta[None]))
    norms = np.linalg.norm(walls * space.width, axis=1) + np.finfo(float).tiny
    walls, room = sp.csr_matrix(walls * space.width / norms[:, None]), -values / norms
    normals, endless = sp.csr_matrix(normals), np.full(len(needs), np.inf)
    matrix = sp.bmat([[normals, -normals, sp.eye(len(needs))], [walls, -walls, None]])
    reach = np.maximum([space.upper - theta, theta - space.lower], 0) / space.width
    return LinearProgram(
        matrix,
        (np.append(needs, np.where(space.equality, room, -np.inf)), np.append(endless, room)),
        (np.zeros(matrix.shape[1]), np.append(reach, endless)),
    )


def _moves(program: LinearProgram, shares: Array, shortfall: Array, margin: float) -> list[Array]:
    """Solve the LP a few times. A half-space counts for less the further it stays out of reach."""
    moves: list[Array] = []
    for _ in range(_REWEIGHTINGS):
        prices = shares / (1 + shortfall / (3 * margin))
        size = program.size - len(prices)
        found = program.minimise(np.append(np.full(size, _PRICE_OF_MOVING), prices))
        if found is None:
            break
        rise, fall, shortfall = np.split(found, [size // 2, size])
        moves.insert(0, rise - fall)
    return moves


def crossings(pool: Pool, space: ParameterSpace, theta: Array) -> Iterator[Array]:
    """Yield some thetas for each margin, the widest first.

    The first LP takes either all half-spaces alike, or the near ones first, so that a few wild rows
    cannot lead it away. Where wishes conflict it can give up more than it gains, so the points on
    the way to its answers are offered too.
    """
    normals, inside, worth = _half_spaces(pool, theta, space.width)
    for margin in _MARGINS if (inside <= 0).any() else ():
        program, shares = _program(space, theta, normals, margin - inside), worth / np.median(worth)
        firsts = np.zeros(len(inside)), np.maximum(-inside, 0)
        moves = [move for first in firsts for move in _moves(program, shares, first, margin)]
        steps = np.multiply.outer(_SHARES, moves).reshape(-1, space.size) * space.width
        thetas = space.restore(theta + steps)
        yield thetas[space.contains(thetas)]
