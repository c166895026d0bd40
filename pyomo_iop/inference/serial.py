"""Rows in time order, whose scores depend on those before. A series has a row for each of them.

The long-run variance is the mean square of the series' slowest cosine components. Those are nearly
independent and normal, so their number is the degrees of freedom of a Student interval. This is
the equal-weighted cosine estimate of Lazarus, Lewis, Stock and Watson (2018).
"""

from __future__ import annotations

import numpy as np
from scipy.fft import dct
from scipy.special import ndtri

from pyomo_iop.algebra import Array
from pyomo_iop.inference.leverage import Corrected

_TERMS, _USUAL_CORRELATION = 0.4, 0.7  # 0.4 n^(2/3) terms suit neighbours that are so correlated
_LEAST_TERMS = 4
_LEAST_FREEDOM = 1.5  # two stretches give one, and three give up to two
BRIEF = "one short stretch of the rows determines it"
_FALSE_ALARMS = 1e-3  # the chance that independent rows are taken for dependent ones
_MATERIAL = 0.1  # the share of the variance that dependence must add, to be worth allowing for


def _ratios(above: Array, below: Array) -> Array:
    return np.divide(above, below, out=np.zeros(above.shape), where=below > 0)


def cosine_terms(series: Array) -> int:
    """Return how many components to use: fewer, the more persistent the most persistent column.

    For an AR(1) series with coefficient r, the bias of B terms is proportional to
    ``(B / n)^2 r / (1 - r)^2``, and their variance to ``1 / B``. So the B that balances the two
    falls with the cube root of ``r / (1 - r)^2``.
    """
    count, centred = len(series), series - series.mean(axis=0)
    neighbours = _ratios((centred[1:] * centred[:-1]).sum(axis=0), (centred**2).sum(axis=0))
    usual, own = (
        r / (1 - r) ** 2 for r in (_USUAL_CORRELATION, neighbours.max(initial=_USUAL_CORRELATION))
    )
    terms = round(_TERMS * count ** (2 / 3) * (usual / own) ** (1 / 3))
    return min(max(terms, _LEAST_TERMS), count - 1)


def long_run(scores: Array, influence: Array) -> tuple[Array, int]:
    """Return the covariance of the sum of the scores, and its degrees of freedom.

    ``influence`` holds each row's effect on the unknowns that matter.
    """
    terms = cosine_terms(influence)
    slowest = dct(scores, axis=0, norm="ortho")[1 : terms + 1]
    return len(scores) / terms * slowest.T @ slowest, terms


def stretches(count: int, terms: int) -> Array:
    """Label that many rows by their stretch. So many components tell one more stretch apart."""
    return np.arange(count) * (terms + 1) // count


def freedom(by_stretch: Corrected, terms: int) -> tuple[Array, Array]:
    """Return each unknown's degrees of freedom, and flags for those that have too few.

    An unknown that few stretches determine has as few degrees of freedom. Its scores sum to zero
    within them, so with only one, the slow components show nothing.
    """
    degrees = np.minimum(by_stretch.freedom, terms)
    return degrees, by_stretch.unmeasured | (degrees < _LEAST_FREEDOM)


def dependent(series: Array) -> bool:
    """Whether some column clearly follows its last row, or the sum of its last sqrt(n) rows.

    In independent rows, the products of each with its past have mean zero and are uncorrelated,
    whatever the rows' variances. So their sum, over the root of their squares, is nearly normal.
    """
    count, centred = len(series), series - series.mean(axis=0)
    before, rows = np.cumsum(centred, axis=0) - centred, np.arange(count)
    windows = 1, round(count**0.5)
    limit = -ndtri(_FALSE_ALARMS / len(windows) / max(series.shape[1], 1))
    for window in windows:
        products = centred * (before - before[np.maximum(rows - window, 0)])
        total = products.sum(axis=0)
        clear = total > limit * np.linalg.norm(products, axis=0)
        if (clear & (2 * total > _MATERIAL * (centred**2).sum(axis=0))).any():
            return True
    return False
