"""Measure how often 95% intervals hold the true theta, and 90% ones new rows. All is simulated."""

from __future__ import annotations

import argparse
import warnings
from collections.abc import Callable
from functools import cache, partial
from typing import Any

import joblib
import numpy as np
import pandas as pd
import pyomo.environ as pyo
from scipy.signal import lfilter

import pyomo_iop as iop
from pyomo_iop import synthetic

#: A fit, the true values of the unknowns to judge, and any clusters.
Sample = tuple[iop.Fit, pd.Series, Any]
KINDS = (None, "cr2", "sandwich", "classical", "hac")


@cache
def _regression() -> iop.ForwardProblem:
    m = pyo.ConcreteModel()
    m.u = pyo.Param(mutable=True, initialize=0)
    m.x, m.level, m.effect = pyo.Var(), pyo.Var(), pyo.Var()
    m.cost = pyo.Objective(expr=(m.x - m.level - m.effect * m.u) ** 2)
    return iop.ForwardProblem(m, [m.u], [m.level, m.effect])


def _rare_effect(seed: list[int], clustered: bool) -> Sample:
    """Three rows of 100 show an effect; or three clusters of 20, whose five rows share noise."""
    rng, groups = np.random.default_rng(seed), np.arange(100) // (5 if clustered else 1)
    u = 1.0 * (groups < 3)
    y = 1 + 2 * u + rng.normal(size=100) + clustered * rng.normal(size=100)[groups]
    fit = iop.estimate(_regression(), iop.Observations(u, y), starts=1)
    return fit, pd.Series({"effect": 2.0}), groups if clustered else None


def _in_time(seed: list[int], rows: int, persistence: float) -> Sample:
    """The input and the noise are AR(1) series, with that coefficient."""
    shocks = np.random.default_rng(seed).normal(size=(2, 2 * rows))
    u, noise = lfilter([1], [1, -persistence], shocks)[:, rows:]
    fit = iop.estimate(_regression(), iop.Observations(u, 1 + 2 * u + noise), starts=1)
    return fit, pd.Series({"level": 1.0, "effect": 2.0}), None


def _paper(make: Callable[..., synthetic.Instance], seed: list[int]) -> Sample:
    problem, data, truth = make(1000, seed=seed)
    return iop.estimate(problem, data), truth, None


CASES: dict[str, Callable[[list[int]], Sample]] = {
    "FOP-B, n = 1000": partial(_paper, synthetic.fop_b),
    "FOP-D, n = 1000": partial(_paper, synthetic.fop_d),
    "An effect in 3 rows of 100": partial(_rare_effect, clustered=False),
    "An effect in 3 clusters of 20": partial(_rare_effect, clustered=True),
    "300 independent rows": partial(_in_time, rows=300, persistence=0.0),
    "300 rows in time, correlation 0.5": partial(_in_time, rows=300, persistence=0.5),
    "1000 rows in time, correlation 0.9": partial(_in_time, rows=1000, persistence=0.9),
}
#: The rows to fit, the curvature that the model lacks, and the noise's AR(1) coefficient.
FORECASTS = {
    "50 rows": (50, 0.0, 0.0),
    "300 rows, a line fitted to a parabola": (300, 1.0, 0.0),
    "1000 rows in time, correlation 0.9": (1000, 0.0, 0.9),
}


#: The agents, each one's rows, the most that can be bought, and the random unknowns' spreads.
POPULATIONS = {
    "50 agents of 4 rows, a random level": (50, 4, None, {"want": 1.0}),
    "60 agents of 6 rows, a random level and slope": (60, 6, None, {"want": 1.0, "thrift": 0.5}),
    "100 agents of 4 rows, decisions at bounds": (100, 4, 2.5, {"want": 1.0}),
    "100 agents of 10 yes-or-no choices": (100, 10, 1, {"want": 1.0}),
}


@cache
def _buyer(most: float | None) -> iop.ForwardProblem:
    """A buyer of at most one takes it or leaves it."""
    m = pyo.ConcreteModel()
    m.price, m.want, m.thrift = pyo.Param(mutable=True, initialize=1), pyo.Var(), pyo.Var()
    m.x = pyo.Var(domain=pyo.Binary) if most == 1 else pyo.Var(bounds=(most and 0, most))
    m.cost = pyo.Objective(expr=int(most != 1) * m.x**2 / 2 - (m.want - m.thrift * m.price) * m.x)
    return iop.ForwardProblem(m, [m.price], [m.want, m.thrift])


def population(case: str, seed: int) -> list[float]:
    """Return the shares of the centres, spreads and agents covered, and of the new rows."""
    agents, rows, most, spreads = POPULATIONS[case]
    rng, truth = np.random.default_rng([agents, seed]), pd.Series({"want": 3.0, "thrift": 1.5})
    own = rng.normal(truth, [spreads.get(name, 0) for name in truth.index], (2 * agents, 2))
    # The last rows are one more of each agent, and one each of as many new agents.
    who, fitted = np.r_[np.arange(agents).repeat(rows), np.arange(2 * agents)], agents * rows
    price = rng.uniform(0, 3, len(who))
    y = own[who, 0] - own[who, 1] * price
    if most == 1:
        y = 1.0 * (y > rng.logistic(size=len(y)))
    else:
        y = (y if most is None else y.clip(0, most)) + rng.normal(0, 0.7, len(y))
    data, names = iop.Observations(price[:fitted], y[:fitted]), list(spreads)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", iop.IOPWarning)
        fit: Any = iop.estimate(_buyer(most), data, random=names, groups=who[:fitted], n_jobs=1)
        ends, values = fit.confidence_intervals(), [*truth, *spreads.values()]
    covered = ((ends["lower"] <= values) & (values <= ends["upper"])).to_numpy()
    misses = np.abs(fit.agents[names].to_numpy() - own[:agents, : len(names)])
    near = misses <= 1.96 * fit.agents[[f"sd[{name}]" for name in names]].to_numpy()
    inside = np.full(2 * agents, np.nan)
    if most != 1:
        lower, upper = fit.prediction_intervals(price[fitted:], 0.9, who[fitted:])
        inside = (lower[:, 0] <= y[fitted:]) & (y[fitted:] <= upper[:, 0])
    return [part.mean() for part in (covered[:2], covered[2:], near, *np.split(inside, 2))]


def forecast(case: str, seed: int) -> list[float]:
    """Return the share of as many later rows that lie within their prediction intervals."""
    rows, curvature, persistence = FORECASTS[case]
    u, shocks = np.random.default_rng([rows, seed]).normal(size=(2, 2 * rows))
    y = 1 + 2 * u + curvature * u**2 + lfilter([1], [1, -persistence], shocks)
    fit = iop.estimate(_regression(), iop.Observations(u[:rows], y[:rows]), starts=1)
    lower, upper = (end[:, 0] for end in fit.prediction_intervals(u[rows:], 0.9))
    return [((lower <= y[rows:]) & (y[rows:] <= upper)).mean()]


def repeat(case: str, seed: int) -> list[float]:
    """Return the share of the unknowns that each kind covers. No interval counts as a miss."""
    fit, truth, clusters = CASES[case]([list(CASES).index(case), seed])
    shares = []
    for kind in KINDS:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", iop.IOPWarning)
            groups = None if kind in ("classical", "hac") else clusters
            ends = fit.confidence_intervals(kind=kind, clusters=groups).loc[truth.index]
        shares.append(((ends["lower"] <= truth) & (truth <= ends["upper"])).mean())
    return shares


def by_blocks(case: str, seed: int) -> list[float]:
    """Return the share of the unknowns that a bootstrap by blocks covers."""
    fit, truth, _ = CASES[case]([list(CASES).index(case), seed])
    ends = fit.confidence_intervals(kind="bootstrap", block="auto", resamples=200, n_jobs=1)
    return [((ends["lower"] <= truth) & (truth <= ends["upper"])).mean()]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--repetitions", type=int, default=1000)
    parser.add_argument("--jobs", type=int, default=-1)
    parser.add_argument("--only", default="", help="run the cases whose names hold this text")
    arguments = parser.parse_args()
    kinds = [kind or "default" for kind in KINDS]
    of_agents = ["centres", "spreads", "agents", "their new rows", "new agents' rows"]
    studies: list[tuple[dict[str, Any], Callable[[str, int], list[float]], list[str]]] = [
        (CASES, repeat, kinds),
        ({case: None for case in CASES if "in time" in case}, by_blocks, ["bootstrap by blocks"]),
        (FORECASTS, forecast, ["new rows"]),
        (POPULATIONS, population, of_agents),
    ]
    for cases, measure, titles in studies:
        print(f"\n| Problem | {' | '.join(titles)} |\n" + "|---" * (1 + len(titles)) + "|")
        for case in (name for name in cases if arguments.only in name):
            tasks = (joblib.delayed(measure)(case, seed) for seed in range(arguments.repetitions))
            shares = 100 * np.array(joblib.Parallel(arguments.jobs)(tasks))
            means, errors = shares.mean(axis=0), shares.std(axis=0, ddof=1) / np.sqrt(len(shares))
            pairs = zip(means, errors, strict=True)
            cells = ["" if np.isnan(m) else f"{m:.1f}% ± {e:.1f}" for m, e in pairs]
            print(f"| {case} | {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    main()
