"""The denoiser's time as the rows grow, and its error against that of the exact sums."""

from __future__ import annotations

from functools import partial

import numpy as np

import pyomo_iop as iop
from bench.measure import Rows, figure, seconds, timed
from pyomo_iop import synthetic

_SIZES, _CHECKED = (1000, 10_000, 100_000), 1000


def _exact(data: iop.Observations, gamma: float, sigma: float) -> np.ndarray:
    """The formula itself, for the first rows."""
    u, columns = data.u / data.u.std(axis=0), np.column_stack([data.y, np.ones(data.n)])
    norms = (u**2).sum(axis=1)
    kernels = (np.maximum(gamma**2 - norms - v @ v + u @ (2 * v), 0) for v in u[:_CHECKED])
    sums = np.array([kernel @ columns for kernel in kernels])
    return sums[:, :-1] / (sums[:, -1:] + sigma * sums[:, -1].mean())


def rows() -> Rows:
    yield ["Inputs, on FOP-D", "Rows", "Time", "Ratio to the row above", "Squared error / exact's"]
    for p in (1, 3, 10):
        before = None
        for n in _SIZES:
            problem, data, theta = synthetic.fop_d(n, p=p)
            time, found = timed(partial(iop.denoise, data), 3)
            truth = problem.solve(data.u[:_CHECKED], theta).x
            ours, exact = (
                np.mean((x - truth) ** 2)
                for x in (found.x[:_CHECKED], _exact(data, found.gamma, found.sigma))
            )
            growth = figure(time / before) if before else ""
            yield [str(p), f"{n:,}", seconds(time), growth, f"{ours / exact:.3f}"]
            before = time
