"""Plants' costs from simulated hours of dispatch: against peers, and as the hours grow."""

from __future__ import annotations

import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import pyomo.environ as pyo

import pyomo_iop as iop
from bench import choices, grid_baseline
from bench.measure import Rows, figure, installed, isolated, seconds, timed
from pyomo_iop.algebra import Array

sys.path.append(str(Path(__file__).resolve().parents[2] / "instances" / "power_grid"))
from dispatch import dispatch_problem
from market import metered, shift_factors, simulate
from network import read_matpower, simulated_network

_HOURS = 200
_PATIENCE = 60  # seconds for a baseline that may not end


def networks(folder: Path | None) -> dict[str, Any]:
    """Return the MATPOWER cases in a folder, smallest first; or else simulated networks."""
    if folder is None:
        return {f"simulated, {n} buses": simulated_network(n, n // 3) for n in (18, 60)}
    found = {path.stem: read_matpower(path) for path in folder.glob("*.m")}
    return dict(sorted(found.items(), key=lambda item: len(item[1].load)))


def hours(network: Any, count: int, noise: float = 0.02) -> iop.Observations:
    seen = metered(network, simulate(network, count, seed=0), seed=0, noise=noise)
    return iop.Observations(seen.demand, seen.output)


def _without_angles(network: Any) -> iop.ForwardProblem:
    """The dispatch by shift factors: KKA and VIA need every decision to be observed."""
    (factors, rating), plants = shift_factors(network), range(len(network.cost))
    m = pyo.ConcreteModel()
    m.demand = pyo.Param(range(len(network.load)), mutable=True, initialize=0)
    m.cost = pyo.Var(
        [g for g in plants if g != network.reference], bounds=(0, 2 * network.cost.max())
    )
    m.output = pyo.Var(plants, bounds=lambda _, g: (0, network.capacity[g]))
    output, demand = (np.fromiter(part.values(), object) for part in (m.output, m.demand))
    m.balance, m.rating = pyo.Constraint(expr=sum(output) == sum(demand)), pyo.ConstraintList()
    for row, limit in zip(factors.round(12), rating, strict=True):
        if row[network.site].any():
            m.rating.add(sum(row[network.site] * output) <= limit + sum(row * demand))
    costs = [m.cost[g] if g in m.cost else network.cost[g] for g in plants]
    m.total = pyo.Objective(expr=sum(c * x for c, x in zip(costs, output, strict=True)))
    return iop.ForwardProblem(m, [m.demand], [m.cost])


def _contenders(network: Any, data: iop.Observations) -> dict[str, Callable[[], Callable]]:
    """Each fits the data, and returns a function from demand to outputs."""

    def surrogate(method: str) -> Callable:
        return iop.estimate(_without_angles(network), data, method, time_limit=_PATIENCE).predict

    def specialist() -> Callable:
        limits = shift_factors(network)
        cost = grid_baseline.fit(network, limits, data.u, data.y)
        return lambda demand: grid_baseline.predict(network, limits, demand, cost)

    def boosting() -> Callable:
        from sklearn.ensemble import HistGradientBoostingRegressor
        from sklearn.multioutput import MultiOutputRegressor

        def features(demand: Array) -> Array:
            return np.column_stack([demand, demand.sum(axis=1)])

        trees = MultiOutputRegressor(HistGradientBoostingRegressor(min_samples_leaf=5))
        trees.fit(features(data.u), data.y)
        return lambda demand: trees.predict(features(demand))

    return {
        "auto": lambda: iop.estimate(dispatch_problem(network), data).predict,
        "Baseline": specialist,
        "KKA": lambda: surrogate("kka"),
        "VIA": lambda: surrogate("via"),
        **({"Boosted trees": boosting} if installed("sklearn") else {}),
    }


def rows(folder: Path | None) -> Rows:
    """Each entry is the RMSE on new hours in MW, and the time of the fit."""
    for k, (name, network) in enumerate(networks(folder).items()):
        data, new = hours(network, _HOURS), simulate(network, _HOURS, seed=1000)
        contenders, cells, times = _contenders(network, data), [], []
        if not k:
            yield ["Network", "Constant", *contenders, "auto / baseline", "auto, 10% noise"]
        noisy = _contenders(network, hours(network, _HOURS, noise=0.1))["auto"]
        for fit in [*contenders.values(), noisy]:
            try:
                time, predict = timed(fit)
                error = np.sqrt(np.mean((np.asarray(predict(new.demand)) - new.output) ** 2))
                cells.append(f"{error:.2f}; {seconds(time)}")
                times.append(time)
            except iop.IOPError as failure:
                cells.append(type(failure).__name__)
        constant = np.sqrt(np.mean((data.y.mean(axis=0) - new.output) ** 2))
        yield [name, f"{constant:.1f}", *cells[:-1], figure(times[0] / times[1]), cells[-1]]


def _fit(network: Any, count: int, time_limit: float | None) -> tuple[float, str]:
    data, problem = hours(network, count), dispatch_problem(network)
    return limited(problem, data, time_limit=time_limit)


def limited(
    problem: iop.ForwardProblem, data: iop.Observations, **options: Any
) -> tuple[float, str]:
    """Return how long a call takes, and how it ends."""

    def call() -> str:
        try:
            return iop.estimate(problem, data, **options).status
        except iop.SolverError:
            return "SolverError"

    return timed(call)


def growth(folder: Path | None) -> Rows:
    name, network = list(networks(folder).items())[-1]
    yield [f"Hours, on {name}", "Time limit", "Time", "Against the first", "End", "Peak memory"]
    times = []
    for count, limit in ((_HOURS, None), (10 * _HOURS, None), (10 * _HOURS, 5)):
        (time, status), memory = isolated(_fit, network, count, limit)
        times.append(time)
        ratio, shown = figure(time / times[0]), f"{limit} s" if limit else ""
        yield [f"{count:,}", shown, seconds(time), ratio, status, f"{memory:.0f} MB"]
    routes = choices.Grid(8, 0)
    time, status = limited(
        routes.problem(pyo.UnitInterval), iop.Observations(*routes.rows(2000, 0)), time_limit=5
    )
    yield ["2,000 trips on 8 by 8 roads, as an LP", "5 s", seconds(time), "", status, ""]
