"""Which moves of theta the fitted values feel, from the SVD of the column-scaled Jacobian."""

from __future__ import annotations

import numpy as np

from pyomo_iop.algebra import Array
from pyomo_iop.objectives.risk import Risk
from pyomo_iop.problem.space import ParameterSpace
from pyomo_iop.search.smooth.gauss_newton import by_cell, triangle

# A singular value below these is rounding: of a formula, of a forward solve, and of J'J.
_BY_FORMULA, _BY_SOLVES, _BY_SQUARES = 1e-12, 1e-9, 3e-6
_NO_EFFECT = 1e-11  # of the data's spread: what an unknown does over its range, if only rounding
_TAKES_PART = 1e-6  # of a flat move's largest entry

_WELL_CONDITIONED = 1e4  # a J'J with a unit diagonal that loses at most four digits


def summed_products(left: Array, right: Array) -> Array:
    """Return the sum over the cells of their outer products; both are ``(observed, any, rows)``."""
    total = np.zeros((left.shape[1], right.shape[1]))
    for one, other in zip(left, right, strict=True):
        total += one @ other.T
    return total


def _shortened(slopes: Array) -> Array:
    """Return a matrix with the J'J of those slopes: its Cholesky factor if that is safe, or J."""
    gram = summed_products(slopes, slopes)
    norms = np.sqrt(np.diag(gram))
    if norms.all() and np.isfinite(norms).all():
        gram = gram / np.outer(norms, norms)
        strengths = np.linalg.eigvalsh(gram)
        if strengths[-1] <= _WELL_CONDITIONED * strengths[0]:
            return np.linalg.cholesky(gram).T * norms
    return by_cell(slopes)


class Directions:
    """The moves within Theta's equalities, split into two bases, as columns.

    Attributes
    ----------
    felt : array
        Moves that ``root`` maps to orthonormal vectors.
    flat : array
        Moves that it maps to zero.
    unit : array
        For each unknown, a change that would matter: one that moves the fitted values by about
        their spread, if Theta has room for it.
    """

    def __init__(
        self, space: ParameterSpace, theta: Array, root: Array, spread: float, tolerance: float
    ) -> None:
        """``root`` is a square root of J'J, in the units of ``spread``."""
        norms, bounded = np.linalg.norm(root, axis=0), np.isfinite(space.upper - space.lower)
        reach = np.where(bounded, space.width, np.maximum(space.width, np.abs(theta)))
        idle = norms * reach <= _NO_EFFECT * spread
        self._scale = np.divide(spread, norms, out=reach.copy(), where=~idle)
        self.unit = np.where(bounded, np.minimum(self._scale, reach), self._scale)
        basis = space.tangent(theta, self._scale)
        _, strengths, vectors = np.linalg.svd((root * ~idle) @ basis, full_matrices=False)
        moves, strong = basis @ vectors.T, strengths > tolerance * spread
        self.felt, self.flat = moves[:, strong] / strengths[strong], moves[:, ~strong]

    @staticmethod
    def of_slopes(risk: Risk, theta: Array, *, weighted: bool = False) -> Directions:
        """Take the mean over the rows of J'J; ``weighted``, half the objective's model of it."""
        objective, total, root = risk.objective, risk.totals[0], np.zeros((len(theta),) * 2)
        if weighted:
            root = np.diag(np.sqrt(objective.penalty(theta[None], total).curvature[0] / 2))
        for rows, residual, slopes in risk.linearise(theta):
            shares = risk.data.weights[rows] / total
            if weighted:
                shares = (shares * objective.loss.weight(residual, risk.threshold) / 2)[:, None]
            slopes *= np.sqrt(shares)
            root = triangle([root, _shortened(slopes)], len(theta))
        tolerance = _BY_FORMULA if risk.route.name == "closed form" else _BY_SOLVES
        return Directions(risk.model.space, theta, root, _spread(risk), tolerance)

    @staticmethod
    def of_hessian(risk: Risk, theta: Array, hessian: Array) -> Directions:
        """Make do with a Gauss-Newton Hessian, which holds half the digits."""
        norms = np.sqrt(np.maximum(np.diag(hessian), 0) / 2)
        safe = np.where(norms > 0, norms, 1.0)
        strengths, vectors = np.linalg.eigh(hessian / 2 / np.outer(safe, safe))
        root = np.sqrt(np.maximum(strengths, 0))[:, None] * vectors.T * norms
        return Directions(risk.model.space, theta, root, _spread(risk), _BY_SQUARES)

    def relative(self, moves: Array) -> Array:
        """Measure moves, given as columns, so that the unknowns compare."""
        return moves / self._scale[:, None]

    def absolute(self, moves: Array) -> Array:
        return moves * self._scale[:, None]

    def involved(self, moves: Array) -> Array:
        """Flag the unknowns that some of these moves change."""
        sizes = np.abs(self.relative(moves))
        return (sizes > _TAKES_PART * sizes.max(axis=0, initial=0.0)).any(axis=1)


def _spread(risk: Risk) -> float:
    return float(np.linalg.norm(risk.spreads))
