"""The L2-regularised Nadaraya-Watson (L2NW) estimator of Aswani, Shen and Siddiq."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from pyomo_iop import _checks
from pyomo_iop.algebra import Array
from pyomo_iop.data import Observations
from pyomo_iop.data.denoising.kernel_tree import KernelTree
from pyomo_iop.data.files.reading import observations_from
from pyomo_iop.data.packed import as_dense
from pyomo_iop.errors import DataError, OptionError

_QUERIES, _NEIGHBOURS = 256, 1024  # one tile of the kernel matrix, which fits the cache
_EXACT = 5000  # rows; with more, summing over every pair takes too long
_SIGMAS = (0.0, 0.003, 0.01, 0.03, 0.1, 0.3, 1.0)


class Denoised(NamedTuple):
    """The denoised decisions ``x``, n by observed, and the ``gamma`` and ``sigma`` used."""

    x: Array
    gamma: float
    sigma: float


class Smoother:
    """Kernel sums over the rows of a data set, a tile at a time."""

    def __init__(self, data: Observations, standardise: bool = True) -> None:
        u = data.u - data.u.mean(axis=0)
        if standardise:
            spread = u.std(axis=0)
            u = u / np.where(spread > 1e-13 * np.abs(data.u).max(axis=0), spread, np.inf)
        u = u if u.shape[1] else np.zeros((data.n, 1))
        self._order = np.argsort(u[:, 0], kind="stable")
        self._u, self._y = u[self._order], data.y[self._order]
        self._weights = data.weights[self._order]
        self._norms = np.einsum("ij,ij->i", self._u, self._u)
        self._right = np.column_stack([self._u, np.ones(data.n), self._norms])
        seen = ~np.isnan(self._y)
        masses = seen[:, :1] if seen.all() else seen
        self._columns = self._weights[:, None] * np.hstack([np.nan_to_num(self._y), masses])
        totals, mass = self._split(self._columns.sum(axis=0, keepdims=True))
        self._mean = totals / np.where(mass > 0, mass, np.nan)
        self._tree = KernelTree(self._u, self._weights, self._columns) if data.n > _EXACT else None

    def _split(self, sums: Array) -> tuple[Array, Array]:
        return sums[:, : self._y.shape[1]], sums[:, self._y.shape[1] :]

    def _tiles(self, queries: Array, reach: float) -> Iterator[tuple[slice, slice, Array]]:
        """Yield minus the squared distances from sorted queries to the rows within reach."""
        for first in range(0, len(queries), _QUERIES):
            part = slice(first, first + _QUERIES)
            at = queries[part]
            left = np.column_stack([2 * self._u[at], -self._norms[at], -np.ones(len(at))])
            ends = self._u[at[0], 0] - reach, self._u[at[-1], 0] + reach
            low, high = (int(np.searchsorted(self._u[:, 0], end)) for end in ends)
            for start in range(low, high, _NEIGHBOURS):
                near = slice(start, min(start + _NEIGHBOURS, high))
                yield part, near, left @ self._right[near].T

    def _sums(self, queries: Array, gammas: Sequence[float], leave_out: bool = False) -> Array:
        if self._tree is not None:
            return np.array([self._tree.sums(queries, gamma, leave_out) for gamma in gammas])
        sums = np.zeros((len(gammas), len(queries), self._columns.shape[1]))
        for part, near, tile in self._tiles(queries, max(gammas)):
            kernel = tile if len(gammas) == 1 else np.empty_like(tile)
            for k, gamma in enumerate(gammas):
                np.maximum(np.add(tile, gamma**2, out=kernel), 0, out=kernel)
                sums[k, part] += kernel @ self._columns[near] / gamma**2
        return sums - self._columns[queries] if leave_out else sums

    def _ratio(self, sums: Array, sigma: float) -> Array:
        totals, mass = self._split(sums)
        mass = mass + sigma * mass.mean(axis=0)
        some = mass > 1e-9 * self._weights.mean()
        return np.where(some, totals / np.where(some, mass, 1), self._mean)

    def __call__(self, gamma: float, sigma: float) -> Array:
        x = np.empty(self._y.shape)
        x[self._order] = self._ratio(self._sums(np.arange(len(x)), [gamma])[0], sigma)
        return x

    def bandwidths(self, count: int = 12) -> list[float]:
        """Return radii that take in from a handful of neighbours up to all of them."""
        n = len(self._u)
        some, others = (np.unique(np.linspace(0, n - 1, k).astype(int)) for k in (48, 1500))
        squares = (
            self._norms[some, None] + self._norms[others] - 2 * self._u[some] @ self._u[others].T
        )
        distances = np.sqrt(squares[squares > 1e-12 * self._norms.mean()])
        if not distances.size:
            return [1.0]
        radii = np.quantile(distances, np.geomspace(min(4 / n, 0.5), 1, count - 2))
        return np.unique([*radii, 1.3 * radii[-1], 3 * radii[-1]]).tolist()

    def cross_validate(
        self, gamma: float | None, sigma: float | None, most: int = 2000
    ) -> list[tuple[float, float]]:
        """Choose what is not given by the error of predicting up to ``most`` rows, each left out.

        Returns the best pair, the smoothest and the roughest within a standard error of it, and
        the smoothest of all. With many inputs that last one can serve the estimator best, because
        it weighs the rows evenly.
        """
        if gamma is not None and sigma is not None:
            return [(gamma, sigma)]
        gammas = self.bandwidths() if gamma is None else [gamma]
        queries = np.unique(np.linspace(0, len(self._u) - 1, most).astype(int))
        y, weights = self._y[queries], self._weights[queries]
        errors = {}
        for radius, sums in zip(gammas, self._sums(queries, gammas, leave_out=True), strict=True):
            for ridge in _SIGMAS if sigma is None else [sigma]:
                squares = np.nansum((self._ratio(sums, ridge) - y) ** 2, axis=1)
                errors[radius, ridge] = weights * squares
        best = min(errors, key=lambda pair: errors[pair].mean())
        limit = errors[best].mean() + errors[best].std() / np.sqrt(len(queries))
        close = [pair for pair in errors if errors[pair].mean() <= limit]
        smooth, smoothest = (max(pairs, key=lambda p: (p[0], -p[1])) for pairs in (close, errors))
        return list(dict.fromkeys([best, smooth, min(close), smoothest]))


def check_bandwidth(gamma: Any, sigma: Any) -> tuple[float | None, float | None]:
    return (
        None if gamma is None else _checks.positive("gamma", gamma),
        None if sigma is None else _checks.non_negative("sigma", sigma),
    )


def denoise(
    data: Any,
    *,
    inputs: str | Sequence[str] | None = None,
    decisions: str | Sequence[str] | None = None,
    gamma: float | None = None,
    sigma: float | None = None,
    standardise: bool = True,
) -> Denoised:
    """Replace each decision by a kernel-weighted mean of those taken under similar inputs.

    With the Epanechnikov weights ``K[i, j] = w[j] * max(0, 1 - |u[i] - u[j]|**2 / gamma**2)``,
    row i becomes ``K[i] @ y / (sigma * M + K[i].sum())``, where M is the mean of the rows' sums.
    The paper's sigma is ``sigma * M * 0.75 / (n * gamma**m)``. Empty cells are filled in.
    Above 5,000 rows the sums are approximate, and the time grows in proportion to the rows.

    Parameters
    ----------
    data : Observations, DataFrame or path
    inputs, decisions : str or list of str, optional
        The columns to take from a frame or a file.
    gamma, sigma : float, optional
        The kernel's radius, and the shrinkage towards zero. By default, those that best predict
        each row from the others.
    standardise : bool
        Measure each input in standard deviations, so that its units do not matter.

    Examples
    --------
    >>> denoise(Observations([0, 0, 9, 9], [4, 6, 9, 11]), gamma=1, sigma=0).x.ravel()
    array([ 5.,  5., 10., 10.])
    """
    if not isinstance(data, Observations):
        if decisions is None:
            raise DataError(
                f"data must be Observations, got {type(data).__name__}. With a frame or a file, "
                "name its columns in inputs= and decisions=."
            )
        data = observations_from(data, inputs, decisions)
    elif inputs is not None or decisions is not None:
        raise OptionError("inputs and decisions name the columns of a frame or a file only")
    if not data.n:
        raise DataError(f"data has no complete row: {data!r}")
    smoother = Smoother(as_dense(data), standardise)
    gamma, sigma = smoother.cross_validate(*check_bandwidth(gamma, sigma))[0]
    return Denoised(smoother(gamma, sigma), gamma, sigma)
