"""A fit for each of 1,182 people, against solving their forward problems once with Ipopt."""

from __future__ import annotations

import runpy
from pathlib import Path

import casadi as ca
import numpy as np

import pyomo_iop as iop
from bench import loops
from bench.measure import Rows, figure, require_close, seconds, timed

_MODEL = Path(__file__).parents[2] / "instances" / "portfolio" / "model.py"


def rows(path: Path | None) -> Rows:
    problem = runpy.run_path(str(_MODEL))["problem"]
    if path is None:
        rng, labels = np.random.default_rng(0), np.arange(29_550) // 25
        u = rng.uniform(10, 100, (len(labels), 2))
        data = iop.Observations(u, problem.solve(u, 0.05).x + rng.normal(0, 10, u.shape))
    else:
        data = iop.read_observations(path, ["max_1", "max_2"], ["x_1", "x_2"], by="subject")
    groups = labels if path is None else data.labels
    ours, table = timed(lambda: iop.estimate_groups(problem, data, groups, n_jobs=1))
    x, most = ca.SX.sym("x", 2), ca.SX.sym("most", 2)
    loop = loops.ipopt_loop(x, most, ca.sum1(ca.exp(-0.05 * x)), ca.sum1(x / most) - 1, 0)
    theirs, points = timed(lambda: loop(data.u))
    require_close(problem.solve(data.u, 0.05).x, points, 0.1, "portfolio")
    yield ["Data", "People", "Mean risk", "All fits", "One Ipopt pass", "Ratio"]
    facts = [
        "simulated" if path is None else "real",
        f"{len(table):,}",
        f"{table['risk'].mean():.3f}",
    ]
    yield [*facts, seconds(ours), seconds(theirs), figure(theirs / ours)]
