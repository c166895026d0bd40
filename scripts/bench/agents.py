"""Random unknowns: mixed logits against xlogit, and many agents against the pooled fit.

xlogit is optional: pip install xlogit. Times are CPU seconds.
"""

from __future__ import annotations

import time
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pyomo.environ as pyo
from scipy.special import logsumexp, ndtri
from scipy.stats import norm, qmc, truncnorm

import pyomo_iop as iop
from bench.measure import Rows, figure, installed, isolated, seconds
from pyomo_iop.synthetic.structured import coupled_qp_model

_DRAWS, _REFERENCE_DRAWS = 500, 4096
_WIDENING = 1.3  # of the reference's draws, so that they reach the people with rare tastes


class Choices(NamedTuple):
    traits: np.ndarray  # (rows, options, tastes)
    offered: np.ndarray
    chosen: np.ndarray
    people: np.ndarray
    random: list[int]
    optimiser: str = "BFGS"  # xlogit's default, which stops far short on Swissmetro


def _cpu(function: Callable[[], Any]) -> tuple[float, Any]:
    start = time.process_time()
    result = function()
    return time.process_time() - start, result


def swissmetro(path: Path) -> Choices:
    table, modes = pd.read_csv(path), ("train", "sm", "car")
    times, costs, offered, chosen = (
        table[[f"{name}[{mode}]" for mode in modes]].to_numpy(float)
        for name in ("time", "cost", "av", "x")
    )
    constants = np.broadcast_to(np.eye(3)[:, [0, 2]], (len(table), 3, 2))
    return Choices(
        np.dstack([constants, times, costs]),
        offered,
        chosen,
        table["id"].to_numpy(),
        [2],
        "L-BFGS-B",
    )


def simulated(people: int = 400, rows: int = 8, options: int = 4, tastes: int = 5) -> Choices:
    rng, who = np.random.default_rng(0), np.arange(people).repeat(rows)
    own = rng.normal(np.linspace(-1, 1, tastes), np.linspace(0.5, 1, tastes), (people, tastes))
    traits = rng.normal(size=(len(who), options, tastes))
    worth = np.einsum("rok,rk->ro", traits, own[who]) + rng.gumbel(size=(len(who), options))
    chosen = np.eye(options)[worth.argmax(axis=1)]
    return Choices(traits, np.ones(chosen.shape), chosen, who, list(range(tastes)))


def _ours(case: Choices) -> tuple[np.ndarray, np.ndarray, float]:
    rows, options, tastes = case.traits.shape
    m = pyo.ConcreteModel()
    m.trait = pyo.Param(range(options), range(tastes), mutable=True, initialize=0)
    m.offered = pyo.Param(range(options), mutable=True, initialize=1)
    m.taste, m.x = pyo.Var(range(tastes), initialize=0), pyo.Var(range(options), domain=pyo.Binary)
    m.one = pyo.Constraint(expr=sum(m.x.values()) == 1)
    m.offer = pyo.Constraint(range(options), rule=lambda m, j: m.x[j] <= m.offered[j])
    worth = sum(m.taste[k] * m.trait[j, k] * m.x[j] for j, k in m.trait)
    m.utility = pyo.Objective(expr=worth, sense=pyo.maximize)
    data = iop.Observations(np.hstack([case.traits.reshape(rows, -1), case.offered]), case.chosen)
    problem = iop.ForwardProblem(m, [m.trait, m.offered], [m.taste])
    random = [f"taste[{k}]" for k in case.random]
    fit: Any = iop.estimate(problem, data, random=random, groups=case.people, n_jobs=1)
    fit.standard_errors()  # which xlogit's time includes
    return fit.theta.to_numpy(), fit.spread.to_numpy(), fit.log_likelihood


def _xlogit(case: Choices) -> tuple[np.ndarray, np.ndarray, float]:
    from xlogit import MixedLogit

    rows, options, tastes = case.traits.shape
    model, names = MixedLogit(), [f"t{k}" for k in range(tastes)]
    model.fit(
        case.traits.reshape(-1, tastes),
        case.chosen.ravel(),
        names,
        alts=np.tile(np.arange(options), rows),
        ids=np.arange(rows).repeat(options),
        randvars={names[k]: "n" for k in case.random},
        avail=case.offered.ravel(),
        panels=case.people.repeat(options),
        n_draws=_DRAWS,
        optim_method=case.optimiser,
        verbose=0,
    )
    return model.coeff_[:tastes], np.abs(model.coeff_[tastes:]), model.loglikelihood


def _reference(case: Choices, centre: np.ndarray, spread: np.ndarray) -> float:
    """The log-likelihood from many wide draws, scrambled afresh for each person."""
    total = 0.0
    for seed, person in enumerate(np.unique(case.people)):
        rows, tastes = case.people == person, np.tile(centre, (_REFERENCE_DRAWS, 1))
        z = _WIDENING * ndtri(qmc.Sobol(len(spread), seed=seed).random(len(tastes)))
        log_weights = (norm.logpdf(z) - norm.logpdf(z, scale=_WIDENING)).sum(axis=1)
        tastes[:, case.random] += spread * z
        odds = np.exp(case.traits[rows] @ tastes.T) * case.offered[rows, :, None]
        chances = (odds * case.chosen[rows, :, None]).sum(axis=1) / odds.sum(axis=1)
        total += logsumexp(np.log(chances).sum(axis=0) + log_weights) - np.log(len(tastes))
    return total


def logits(path: Path | None) -> Rows:
    """``path`` has the columns id, time[mode], cost[mode], av[mode] and x[mode] of Swissmetro."""
    yield ["Data", "Fitted by", "Time", "Ratio", "Log-likelihood", "Its error"]
    cases = {} if path is None else {"Swissmetro, one random taste": swissmetro(path)}
    for title, case in (cases | {"Simulated, five random tastes": simulated()}).items():
        ours = None
        for name, fit in (("pyomo_iop", _ours), (f"xlogit, {_DRAWS} draws", _xlogit)):
            if fit is _xlogit and not installed("xlogit"):
                yield [title, name, "not installed", "", "", ""]
                continue
            taken, (centre, spread, value) = _cpu(partial(fit, case))
            ours, error = ours or taken, value - _reference(case, centre, spread)
            yield [
                title,
                name,
                seconds(taken),
                figure(taken / ours),
                f"{value:.2f}",
                f"{error:.2f}",
            ]


def _population(agents: int, constraints: int) -> tuple[float, float, list[float], bool]:
    """Five rows an agent, of a QP with ten decisions: dense with constraints, else in a box."""
    m, rng = coupled_qp_model(10, constraints, 2, 0), np.random.default_rng(0)
    if not constraints:
        m.cost.expr = sum(x**2 / 2 - (m.theta[i % 2] + m.u[i]) * x for i, x in m.x.items())
        m.x.setlb(-1)
        m.x.setub(1)
    problem = iop.ForwardProblem(m, [m.u], [m.theta])
    own = truncnorm(-1.3 / 0.3, 0.7 / 0.3, 0.3, 0.3).rvs((agents, 2), random_state=rng)
    who = np.arange(agents).repeat(5)
    u = rng.uniform(-2, 2, (len(who), 10))
    # Theta only shifts the inputs, so that one batch solves every agent's rows.
    x = problem.solve(u + np.tile(own[who], 5), [0, 0]).x
    data = iop.Observations(u, x + rng.normal(0, 0.5, x.shape))
    pooled, _ = _cpu(lambda: iop.estimate(problem, data, n_jobs=1))
    taken, fit = _cpu(lambda: iop.estimate(problem, data, random="theta", groups=who, n_jobs=1))
    errors = [*(fit.theta - own.mean(axis=0)), *(fit.spread - own.std(axis=0))]
    return pooled, taken, errors, fit.details["settled"]


def growth(sizes: tuple[int, ...] = (1000, 10_000), constraints: tuple[int, ...] = (0, 20)) -> Rows:
    yield [
        "Constraints",
        "Agents",
        "Pooled",
        "Random",
        "Ratio",
        "Growth",
        "Peak MB",
        "Largest error",
    ]
    for count in constraints:
        first = None
        for agents in sizes:
            (pooled, taken, errors, settled), peak = isolated(_population, agents, count)
            first = first or taken
            times = [seconds(pooled), seconds(taken), figure(taken / pooled), figure(taken / first)]
            error = figure(np.abs(errors).max()) + ", not settled" * (not settled)
            yield [str(count), f"{agents:,}", *times, figure(peak), error]
