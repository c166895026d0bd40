"""Finish a smooth minimum by Gauss-Newton steps from the SVD of the column-scaled Jacobian.

The descent works on J'J, which squares the condition of J. This does not, so it reaches the
minimum of a trend in Unix time, or of a polynomial of high degree.
"""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np

from pyomo_iop._clock import Clock
from pyomo_iop.algebra import Array
from pyomo_iop.algebra.dense_qp import solve_qps
from pyomo_iop.objectives.risk import Risk
from pyomo_iop.problem.space import ParameterSpace
from pyomo_iop.search.smooth.steps import orthant

#: A singular value of the column-scaled Jacobian below this share of the largest is rounding.
RANK_TOLERANCE = 1e-13
_ITERATIONS, _FAILURES = 60, 8
_TOLERANCE = 1e-11  # a promised decrease below this share of the loss ends the search


def triangle(blocks: Iterable[Array], size: int) -> Array:
    """Return R of the QR factorisation of the blocks, stacked; each has ``size`` columns."""
    root = np.zeros((size, size))
    for block in blocks:
        root = np.asarray(np.linalg.qr(np.vstack([root, block]), mode="r"))
    return root


def by_cell(slopes: Array) -> Array:
    """From ``(observed, unknowns, rows)`` to a matrix with a row for each cell."""
    return slopes.transpose(2, 0, 1).reshape(-1, slopes.shape[1])


class _Local:
    """The model ``|J d + r|**2 / 2`` of the objective, in the singular vectors of the scaled J."""

    def __init__(self, risk: Risk, space: ParameterSpace, theta: Array, task: int) -> None:
        self._space, self._theta = space, theta
        penalty, loss = risk.objective.penalty(theta[None], risk.totals[task]), risk.objective.loss
        self._box = orthant(space, np.sign(theta), penalty.kinks)
        self._gradient = penalty.gradient[0] + penalty.kinks * np.sign(theta)
        root = np.diag(np.sqrt(penalty.curvature[0]))
        for rows, residual, slopes in risk.linearise(theta, task):
            shares = risk.data.weights[rows] / risk.totals[task]
            pull = shares * loss.slope(residual, risk.threshold)
            self._gradient += np.einsum("kc,kjc->j", pull, slopes)
            slopes *= np.sqrt(shares * loss.weight(residual, risk.threshold))[:, None]
            root = triangle([root, by_cell(slopes)], len(theta))
        self._root, norms = root, np.linalg.norm(root, axis=0)
        self._unit = np.divide(1, norms, out=space.width.copy(), where=norms > 0)
        _, self._strengths, self._vectors = np.linalg.svd(root * self._unit)

    def step(self, damping: float, size: float) -> tuple[Array, float]:
        """Return the model's minimum in Theta, and its decrease; ``size`` is the loss's root."""
        space, theta = self._space, self._theta
        felt = self._strengths > RANK_TOLERANCE * self._strengths[0]
        stretch = np.where(felt, np.hypot(self._strengths, damping), 1.0)
        basis = size * self._unit[:, None] * self._vectors.T / stretch  # in which H is the identity
        values, normals = (part[0] for part in space.linearise(theta[None]))
        rows = np.vstack([basis, normals @ basis])
        norms = np.linalg.norm(rows, axis=1) + 1e-300
        lower = np.append(self._box[0] - theta, np.where(space.equality, -values, -np.inf))
        upper = np.append(self._box[1] - theta, -values)
        free = np.full((1, len(theta)), np.inf)
        (z,), (prices,) = solve_qps(
            np.eye(len(theta)),
            (felt * (self._gradient @ basis) / size**2)[None],
            rows / norms[:, None],
            (-free, free),
            ((lower / norms)[None], (upper / norms)[None]),
        )
        held = prices[: len(theta)]
        trial = np.select([held < 0, held > 0], self._box, theta + basis @ z)
        trial = space.restore(np.clip(trial, *self._box)[None])[0]
        move = trial - theta
        return trial, float(-self._gradient @ move - np.sum((self._root @ move) ** 2) / 2)

    @property
    def weakest(self) -> float:
        return float(
            self._strengths[self._strengths > RANK_TOLERANCE * self._strengths[0]].min(initial=1)
        )


def finish_smooth(
    risk: Risk, space: ParameterSpace, theta: Array, value: float, task: int, clock: Clock
) -> tuple[Array, float, bool]:
    """Return a local minimum near ``theta``, its value, and whether the search ended."""
    local, damping, failures = _Local(risk, space, theta, task), 0.0, 0
    for _ in range(_ITERATIONS):
        if value <= risk.rounding or failures == _FAILURES:
            return theta, value, True
        if clock.expired():
            break
        trial, promised = local.step(damping, value**0.5)
        if not promised > _TOLERANCE * value + risk.rounding:
            return theta, value, True
        reached = float(risk(trial[None], np.array([task])).value[0])
        if value - reached > 0.1 * promised and space.contains(trial[None])[0]:
            theta, value, local = trial, reached, _Local(risk, space, trial, task)
            damping, failures = damping / 4, 0
        else:
            failures += 1
            damping = max(damping * 3**failures, local.weakest)
    return theta, value, False
