"""Recognise one hyperplane among its many multiples."""

from __future__ import annotations

import numpy as np

from pyomo_iop.algebra import Array


def distinct_planes(planes: Array, decimals: int) -> tuple[Array, Array]:
    """Return the first row of each distinct plane, and how many rows state it.

    The rows must be of one norm. Those that agree to ``decimals``, up to their sign, are one.
    """
    generic = np.sqrt(
        np.arange(2, 2 + planes.shape[1])
    )  # no plane of round numbers is normal to it
    keys = np.round(planes * np.sign(planes @ generic)[:, None], decimals) + 0.0
    return np.unique(keys, axis=0, return_index=True, return_counts=True)[1:]
