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


class Corrected:
    """Sums over the blocks. ``contrasts`` has a row for each unknown, in the basis of Q."""

    def __init__(self, contrasts: Array) -> None:
        self._contrasts = contrasts
        count, rank = contrasts.shape
        #: Each block's corrected score, a row each.
        self.scores: list[Array] = []
        self._trace, self._squares, self._unseen = np.zeros((3, count))
        self._products = np.zeros((count, rank, rank))

    def add_rows(self, blocks: Array, scores: Array) -> None:
        """Add blocks of Q, ``(rows, cells, rank)``, with their scores."""
        if blocks.shape[1] >= blocks.shape[2]:
            return self.add_clusters(blocks.swapaxes(1, 2) @ blocks, scores)
        _, strengths, vectors = np.linalg.svd(blocks, full_matrices=False)
        return self._add(strengths**2, vectors, scores)

    def add_clusters(self, grams: Array, scores: Array) -> None:
        """Add blocks by their Q_g'Q_g."""
        leverages, vectors = np.linalg.eigh(grams)
        self._add(np.maximum(leverages, 0), vectors.swapaxes(1, 2), scores)

    def _add(self, leverages: Array, vectors: Array, scores: Array) -> None:
        step = _FLOATS // (self._contrasts.size + 1) + 1
        for first in range(0, len(scores), step):
            h, basis = leverages[first : first + step], vectors[first : first + step]
            exact = h >= _FITTED_EXACTLY
            inflation = np.where(exact, 0.0, np.maximum(1 - h, 1 - _FITTED_EXACTLY) ** -0.5)
            along = np.einsum("gmr,gr->gm", basis, scores[first : first + step])
            self.scores.append(np.einsum("gmr,gm->gr", basis, inflation * along))
            parts = basis @ self._contrasts.T
            self._unseen += np.einsum("gm,gmj->j", exact * 1.0, parts**2)
            own = np.einsum("gm,gmj->gj", h * ~exact, parts**2)
            shared = ((h * inflation)[:, :, None] * parts).swapaxes(1, 2) @ basis
            self._trace += own.sum(axis=0)
            self._squares += (own**2 - (shared**2).sum(axis=2) ** 2).sum(axis=0)
            self._products += shared.transpose(1, 2, 0) @ shared.transpose(1, 0, 2)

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
