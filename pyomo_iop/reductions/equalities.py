"""Eliminate fixed linear equalities, redundant ones too: ``A x = b`` becomes ``x = A+ b + N w``."""

from __future__ import annotations

import numpy as np
import scipy.sparse as sp

from pyomo_iop.algebra import Array

_RANK = 1e-11  # a singular value of the scaled matrix below this share marks a redundant row


class Elimination:
    """``basis`` is N, and ``inverse`` is A+; both measure each variable in its ``unit``."""

    def __init__(self, matrix: sp.csr_matrix, unit: Array) -> None:
        scaled = matrix.toarray() * unit
        norms = np.linalg.norm(scaled, axis=1)
        norms[norms == 0] = 1
        left, strengths, right = np.linalg.svd(scaled / norms[:, None])
        rank = int(np.sum(strengths > _RANK * strengths.max(initial=0.0)))
        self.basis = unit[:, None] * right[rank:].T
        self.inverse = (
            (unit[:, None] * right[:rank].T / strengths[:rank]) @ left[:, :rank].T / norms
        )
