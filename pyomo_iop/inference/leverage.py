"""The sandwich's middle, corrected for leverage, with Bell and McCaffrey's degrees of freedom.

Q is the weighted Jacobian in a basis that makes its columns orthonormal, and Q_g is the block of
one row or cluster. The residuals of that block are too small by the factor ``sqrt(I - Q_g Q_g')``,
which CR2 undoes; with one cell a row that is HC2. The degrees of freedom are those of the
chi-square law whose first two moments match the variance estimate's under constant noise.
"""

from __future__ import annotations

import numpy as np

from pyomo_iop.algebra import Array

_FITTED_EXACTLY = 1 - 1e-8  # the leverage from which a block's residual holds no noise
_RESTS_ON = 1e-4  # of an unknown's variance: more than this from such blocks cannot be ignored
_FLOATS = 2_000_000
_SMALL_LEVERAGE = 0.03  # up to this, a few terms of a series are quicker than a decomposition
_NEGLIGIBLE = 1e-12  # of a score: the term at which that series ends


def _by_series(blocks: Array, scores: Array, most: float) -> Array:
    """Multiply each score by ``(I - G)^(-1/2) = I + G/2 + 3 G^2/8 + ...``, where G = Q_g'Q_g.

    No leverage is above ``most``, so each term is at most that share of the one before.
    """
    term, total, power = scores, scores.copy(), 1
    while most**power > _NEGLIGIBLE:
        cells = np.einsum("krg,rg->kg", blocks, term)
        term = (1 - 0.5 / power) * np.einsum("krg,kg->rg", blocks, cells)
        total += term
        power += 1
    return total


class Corrected:
    """Sums over the blocks. ``contrasts`` has a row for each unknown, in the basis of Q.

    Most of the work is for ``freedom``, which is there only if it is ``for_intervals``.
    """

    def __init__(self, contrasts: Array, for_intervals: bool = True) -> None:
        self._contrasts, self._for_intervals = contrasts, for_intervals
        count, rank = contrasts.shape
        self._trace, self._squares, self._unseen = np.zeros((3, count))
        self._products = np.zeros((count * for_intervals, rank, rank))

    def add_rows(self, blocks: Array, scores: Array) -> Array:
        """Add blocks of Q, ``(cells, rank, rows)``, and return their scores corrected."""
        if self._for_intervals:
            return self._decompose(blocks.transpose(2, 0, 1), scores)
        leverages = np.einsum("krg,krg->g", blocks, blocks)  # the sum of each block's
        large = leverages > _SMALL_LEVERAGE
        corrected = _by_series(blocks, scores.T * ~large, leverages[~large].max(initial=0.0)).T
        corrected[large] = self._decompose(blocks.transpose(2, 0, 1)[large], scores[large])
        return corrected

    def _decompose(self, blocks: Array, scores: Array) -> Array:
        if blocks.shape[1] >= blocks.shape[2]:
            return self.add_clusters(blocks.swapaxes(1, 2) @ blocks, scores)
        _, strengths, vectors = np.linalg.svd(blocks, full_matrices=False)
        return self._add(strengths**2, vectors, scores)

    def add_clusters(self, grams: Array, scores: Array) -> Array:
        """Add blocks by their Q_g'Q_g, and return their scores corrected."""
        leverages, vectors = np.linalg.eigh(grams)
        return self._add(np.maximum(leverages, 0), vectors.swapaxes(1, 2), scores)

    def _add(self, leverages: Array, vectors: Array, scores: Array) -> Array:
        step, corrected = _FLOATS // (self._contrasts.size + 1) + 1, np.empty(scores.shape)
        for first in range(0, len(scores), step):
            some = slice(first, first + step)
            h, basis = leverages[some], vectors[some]
            exact = h >= _FITTED_EXACTLY
            inflation = np.where(exact, 0.0, np.maximum(1 - h, 1 - _FITTED_EXACTLY) ** -0.5)
            along = np.einsum("gmr,gr->gm", basis, scores[some])
            corrected[some] = np.einsum("gmr,gm->gr", basis, inflation * along)
            self._unseen += ((basis[exact] @ self._contrasts.T) ** 2).sum(axis=0)
            if self._for_intervals:
                parts = basis @ self._contrasts.T
                own = np.einsum("gm,gmj->gj", h * ~exact, parts**2)
                shared = ((h * inflation)[:, :, None] * parts).swapaxes(1, 2) @ basis
                self._trace += own.sum(axis=0)
                self._squares += (own**2 - (shared**2).sum(axis=2) ** 2).sum(axis=0)
                self._products += shared.transpose(1, 2, 0) @ shared.transpose(1, 0, 2)
        return corrected

    @property
    def freedom(self) -> Array:
        squares = self._squares + (self._products**2).sum(axis=(1, 2))
        return np.maximum(
            np.divide(self._trace**2, squares, out=np.ones(len(squares)), where=squares > 0), 1
        )

    @property
    def unmeasured(self) -> Array:
        """Flag the unknowns that rest on a block which is fitted exactly."""
        return self._unseen > _RESTS_ON * (self._contrasts**2).sum(axis=1)
