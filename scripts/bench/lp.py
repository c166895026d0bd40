"""Prediction by three estimators on an LP with ten unknown costs."""

from __future__ import annotations

import pandas as pd

import pyomo_iop as iop
from bench.measure import Rows, seconds
from pyomo_iop import synthetic


def rows() -> Rows:
    tables = []
    for seed in range(10):
        problem, data, truth = synthetic.simplex_lp(500, design=seed, seed=seed)
        test = synthetic.simplex_lp(2000, design=seed, seed=100 + seed).data
        tables.append(iop.compare(problem, data, test=test, true_theta=truth))
    yield ["Method", "Held-out risk", "Error in θ", "Time"]
    for method, runs in pd.concat(tables).groupby("method", sort=False):
        means = [f"{runs[c].mean():.3f} ± {runs[c].sem():.3f}" for c in ("held_out_risk", "error")]
        yield [method, *means, seconds(runs["time"].mean())]
