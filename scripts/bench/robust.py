"""Robust losses on data with gross errors, against least squares on the same data without them."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial

import numpy as np

import pyomo_iop as iop
from bench.measure import Rows, figure
from pyomo_iop import synthetic

_LOSSES = ("squared", "absolute", "huber", "cauchy")
_REPETITIONS, _SPOILT = 20, 0.1
_CASES: dict[str, Callable[..., synthetic.Instance]] = {
    "FOP-D": partial(synthetic.fop_d, 1000, p=10),
    "Coupled QP": partial(synthetic.coupled_qp, 1000),
}


def spoil(data: iop.Observations, seed: int) -> iop.Observations:
    """Replace a tenth of the cells by values from 10 to 1,000 deviations too high."""
    rng = np.random.default_rng([seed, 1])
    gross = data.y.mean() + data.y.std() * 10 ** rng.uniform(1, 3, data.y.shape)
    return iop.Observations(data.u, np.where(rng.random(data.y.shape) < _SPOILT, gross, data.y))


def rows() -> Rows:
    """Each entry is the mean error in theta and the mean time, over those of the clean fit."""
    yield ["Problem", *_LOSSES]
    for name, make in _CASES.items():
        results = []
        for seed in range(_REPETITIONS):
            problem, data, truth = make(seed=seed)
            fits = [iop.estimate(problem, data)]
            fits += [iop.estimate(problem, spoil(data, seed), loss=loss) for loss in _LOSSES]
            results.append([[float(np.linalg.norm(fit.theta - truth)), fit.time] for fit in fits])
        clean, *others = np.mean(results, axis=0)
        yield [name, *(f"{e / clean[0]:.2f}; {figure(t / clean[1])}" for e, t in others)]
