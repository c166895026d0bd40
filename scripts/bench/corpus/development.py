"""The models on which the default is tuned. Their rows are simulated."""

from __future__ import annotations

from dataclasses import replace
from itertools import combinations, pairwise, product
from typing import Any

import numpy as np
import pyomo.environ as pyo

from bench.corpus.family import Family, Inputs, Unknown, family, require
from pyomo_iop.algebra import Array

FAMILIES: dict[str, Family] = {}


def _day(rng: np.random.Generator, hours: int, low: float, high: float) -> Array:
    """A rough curve within two levels, with a peak at some hour."""
    peak = np.cos(np.pi * (np.arange(hours) / hours - rng.random())) ** 2
    shape = rng.uniform(0, 0.3) + rng.uniform(0.3, 0.7) * peak + rng.normal(0, 0.06, hours)
    return low + (high - low) * shape.clip(0, 1)


@family(
    FAMILIES,
    draw=lambda rng: {"demand": _day(rng, 10, 90, 480)},
    unknowns={"fuel": Unknown([22, 30, 41], 5, 90), "start": Unknown([700, 450, 260, 60], 0, 1500)},
    observed=("output",),
    meter=3,
)
def commitment(m: Any) -> None:
    most, no_load, fuel = [180, 140, 100, 70], [260, 170, 110, 30], [17, *m.fuel.values()]
    cells = list(product(range(4), m.demand))
    m.output = pyo.Var(cells, domain=pyo.NonNegativeReals)
    m.on, m.starts = pyo.Var(cells, domain=pyo.Binary), pyo.Var(cells, domain=pyo.Binary)
    require(m, (sum(m.output[:, t]) == m.demand[t] for t in m.demand))
    for k, t in cells:
        before = m.on[k, t - 1] if t else int(k == 0)
        require(m, [m.starts[k, t] >= m.on[k, t] - before])
        require(m, [m.output[k, t] <= most[k] * m.on[k, t]])
        require(m, [m.output[k, t] >= 0.35 * most[k] * m.on[k, t]])
    running = sum(fuel[k] * m.output[k, t] + no_load[k] * m.on[k, t] for k, t in cells)
    m.objective = pyo.Objective(expr=running + sum(m.start[k] * m.starts[k, t] for k, t in cells))


FAMILIES["commitment_on_off"] = replace(commitment, observed=("on",), meter=0)


def _plan_lots(m: Any, capacity: Any, holding: Any) -> None:
    """What is not made in time is bought, at a price that is known."""
    weeks = list(m.orders)
    m.lot, m.stock, m.bought = (pyo.Var(weeks, domain=pyo.NonNegativeReals) for _ in range(3))
    m.set_up = pyo.Var(weeks, domain=pyo.Binary)
    for t in weeks:
        before = m.stock[t - 1] if t else 0
        require(m, [before + m.lot[t] + m.bought[t] == m.orders[t] + m.stock[t]])
        require(m, [m.lot[t] <= capacity * m.set_up[t]])
    costs = (m.setup * m.set_up[t] + holding * m.stock[t] + 4 * m.bought[t] for t in weeks)
    m.objective = pyo.Objective(expr=sum(costs))


@family(
    FAMILIES,
    draw=lambda rng: {"orders": rng.gamma(3, 7, 9)},
    unknowns={"setup": Unknown(55, 0, 200), "holding": Unknown(0.8, 0, 4)},
    observed=("lot",),
    meter=2,
)
def lot_sizing(m: Any) -> None:
    _plan_lots(m, 120, m.holding)


def _customers(rng: np.random.Generator) -> Inputs:
    sites = np.array([[1, 1], [8, 2], [5, 5], [2, 8], [9, 9]])
    distance = np.abs(rng.uniform(0, 10, (12, 1, 2)) - sites).sum(axis=2)
    return {"haul": distance * rng.uniform(0.5, 1.5, (12, 1))}


@family(
    FAMILIES,
    draw=_customers,
    unknowns={"opening": Unknown([7, 10, 14, 6, 8], 0, 40)},
    observed=("open",),
    rows=100,
    new_rows=300,
    proportional=0.15,
)
def facility_location(m: Any) -> None:
    m.open = pyo.Var(m.opening.index_set(), domain=pyo.Binary)
    m.share = pyo.Var(m.haul.index_set(), bounds=(0, 1))
    require(m, (sum(m.share[customer, :]) == 1 for customer in range(12)))
    require(m, (m.share[customer, site] <= m.open[site] for customer, site in m.share))
    hauling = sum(m.haul[k] * m.share[k] for k in m.share)
    m.objective = pyo.Objective(expr=hauling + sum(m.opening[k] * m.open[k] for k in m.open))


def _trip(rng: np.random.Generator) -> Inputs:
    return {"leaving": rng.permutation([1, -1] + [0] * 34)}


@family(
    FAMILIES,
    draw=_trip,
    unknowns={"slowness": Unknown([1.4, 2, 3.2], 0.1, 10)},
    observed=("driven",),
    rows=250,
    new_rows=1000,
    proportional=0.2,
)
def streets(m: Any) -> None:
    """A grid of six by six corners. Every street runs both ways, and is of one of four classes."""
    rng, slowness = np.random.default_rng(11), [1, *m.slowness.values()]
    corners = np.arange(36).reshape(6, 6)
    blocks = [pair for line in [*corners.tolist(), *corners.T.tolist()] for pair in pairwise(line)]
    minutes = {}
    for a, b in blocks:
        minutes[a, b] = minutes[b, a] = rng.uniform(0.3, 3) * slowness[rng.integers(4)]
    m.driven = pyo.Var(list(minutes), domain=pyo.Binary)
    require(m, (sum(m.driven[v, :]) - sum(m.driven[:, v]) == m.leaving[v] for v in m.leaving))
    m.objective = pyo.Objective(expr=sum(minutes[k] * m.driven[k] for k in minutes))


def _tariff(rng: np.random.Generator) -> Inputs:
    """Night, day and evening each have one price, so the hours within them tie."""
    prices = rng.uniform([8, 14, 18], [16, 26, 40])
    return {"price": np.repeat(prices, [5, 7, 4]), "use": rng.uniform(0.2, 1.6, 16)}


@family(
    FAMILIES,
    draw=_tariff,
    unknowns={"wear": Unknown(7, 0, 25), "capacity": Unknown(5, 1, 12)},
    observed=("charge", "discharge"),
    meter=0.05,
)
def battery_on_a_tariff(m: Any) -> None:
    hours = list(m.price)
    m.charge = pyo.Var(hours, bounds=(0, 1.5))
    m.discharge = pyo.Var(hours, bounds=lambda _, t: (0, m.use[t]))
    m.stored = pyo.Var(hours, bounds=(0, m.capacity))
    for t in hours:
        before = m.stored[t - 1] if t else 0
        require(m, [m.stored[t] == before + 0.9 * m.charge[t] - m.discharge[t]])
    bill = sum(m.price[t] * (m.charge[t] - m.discharge[t]) for t in hours)
    m.objective = pyo.Objective(expr=bill + m.wear * sum(m.discharge.values()))


@family(
    FAMILIES,
    draw=lambda rng: {"price": rng.uniform(2, 6, 8), "need": rng.uniform(6, 10, 4)},
    unknowns={"dislike": Unknown([0.8, -0.5, 0.3, -0.9, 1.1, 0.1, -0.4], -1.9, 1.9)},
    observed=("servings",),
    rows=100,
    meter=0.25,
)
def diet(m: Any) -> None:
    content, dislike = np.random.default_rng(12).uniform(0.1, 1.2, (4, 8)), [0, *m.dislike.values()]
    m.servings = pyo.Var(range(8), bounds=(0, 5))
    require(m, (sum(content[j, k] * m.servings[k] for k in range(8)) >= m.need[j] for j in m.need))
    m.objective = pyo.Objective(
        expr=sum((m.price[k] + dislike[k]) * m.servings[k] for k in m.price)
    )


@family(
    FAMILIES,
    draw=lambda rng: {"price": rng.uniform(2, 12, 12), "traits": rng.uniform(0, 1, (12, 3))},
    unknowns={"taste": Unknown([2, 0.6], 0, 6), "budget": Unknown(27, 10, 60)},
    observed=("bought",),
    rows=80,
    proportional=0.04,
)
def knapsack(m: Any) -> None:
    taste = [1, *m.taste.values()]
    m.bought = pyo.Var(range(12), domain=pyo.Binary)
    require(m, [sum(m.price[k] * m.bought[k] for k in m.bought) <= m.budget])
    pleasure = sum(taste[j] * m.traits[k, j] * m.bought[k] for k, j in m.traits)
    m.objective = pyo.Objective(expr=pleasure, sense=pyo.maximize)


@family(
    FAMILIES,
    draw=lambda rng: {"price": _day(rng, 16, 10, 70) + rng.normal(0, 8, 16)},
    unknowns={
        "least": Unknown(35, 0, 90),
        "start": Unknown(600, 0, 3000),
        "fuel": Unknown(34, 10, 70),
    },
    observed=("output",),
    meter=3,
)
def plant_with_a_minimum(m: Any) -> None:
    hours = list(m.price)
    m.output = pyo.Var(hours, domain=pyo.NonNegativeReals)
    m.on, m.starts = pyo.Var(hours, domain=pyo.Binary), pyo.Var(hours, domain=pyo.Binary)
    for t in hours:
        require(m, [m.least * m.on[t] <= m.output[t], m.output[t] <= 100 * m.on[t]])
        require(m, [m.starts[t] >= m.on[t] - (m.on[t - 1] if t else 0)])
    profit = sum((m.price[t] - m.fuel) * m.output[t] - m.start * m.starts[t] for t in hours)
    m.objective = pyo.Objective(expr=profit, sense=pyo.maximize)


@family(
    FAMILIES,
    draw=lambda rng: {"orders": rng.gamma(3, 7, 8)},
    unknowns={"setup": Unknown(55, 0, 200), "capacity": Unknown(48, 20, 120)},
    observed=("lot",),
    meter=2,
)
def lot_sizing_with_a_capacity(m: Any) -> None:
    _plan_lots(m, m.capacity, 0.6)


@family(
    FAMILIES,
    draw=lambda rng: {"release": rng.uniform(0, 8, 5), "duration": rng.uniform(1, 5, 5)},
    unknowns={"changeover": Unknown(1.5, 0, 6), "urgency": Unknown(2.2, 0.2, 8)},
    observed=("begin",),
    meter=0.25,
)
def changeovers(m: Any) -> None:
    """One machine, and jobs of two kinds. A change of kind takes time."""
    jobs, horizon = range(5), 70
    pairs = list(combinations(jobs, 2))
    m.begin = pyo.Var(jobs, bounds=lambda _, k: (m.release[k], 55))
    m.before = pyo.Var(pairs, domain=pyo.Binary)
    for i, j in pairs:
        pause = m.changeover if (i + j) % 2 else 0
        for first, second, holds in (i, j, m.before[i, j]), (j, i, 1 - m.before[i, j]):
            free = m.begin[first] + m.duration[first] + pause
            require(m, [free <= m.begin[second] + horizon * (1 - holds)])
    m.objective = pyo.Objective(expr=sum((m.urgency if k % 2 else 1) * m.begin[k] for k in jobs))


@family(
    FAMILIES,
    draw=lambda rng: {"demand": _day(rng, 6, 60, 330), "fuel": rng.uniform(20, 50, 4)},
    unknowns={"size": Unknown([150, 110, 80], 40, 250)},
    observed=("on",),
)
def sizes_from_on_off(m: Any) -> None:
    """The unknowns are in the constraints, and nothing that is observed moves with them."""
    size, cells = [*m.size.values(), 400], list(product(m.fuel, m.demand))
    m.output, m.on = pyo.Var(cells, bounds=(0, 400)), pyo.Var(cells, domain=pyo.Binary)
    require(m, (sum(m.output[:, t]) == m.demand[t] for t in m.demand))
    require(m, (m.output[k, t] <= size[k] * m.on[k, t] for k, t in cells))
    fuel = [m.fuel[k] + 30 * (k == 3) for k in m.fuel]
    m.objective = pyo.Objective(
        expr=sum(fuel[k] * m.output[k, t] + 300 * m.on[k, t] for k, t in cells)
    )


@family(
    FAMILIES,
    draw=_customers,
    unknowns={"opening": Unknown(12, 0, 60), "power": Unknown(1.4, 0.5, 2.5)},
    observed=("open",),
    proportional=0.03,
)
def sites_with_a_power(m: Any) -> None:
    """A cost is not affine in its unknown."""
    m.open = pyo.Var(range(5), domain=pyo.Binary)
    m.share = pyo.Var(m.haul.index_set(), bounds=(0, 1))
    require(m, (sum(m.share[customer, :]) == 1 for customer in range(12)))
    require(m, (m.share[customer, site] <= m.open[site] for customer, site in m.share))
    hauling = sum((1 + m.haul[k]) ** m.power * m.share[k] for k in m.share)
    m.objective = pyo.Objective(expr=hauling + m.opening * sum(m.open.values()))


@family(
    FAMILIES,
    draw=lambda rng: {"demand": rng.uniform(5, 30, 4), "freight": rng.uniform(1, 5, (3, 4))},
    unknowns={"charge": Unknown([20, 35, 50], 0, 120), "stock": Unknown(40, 25, 100)},
    observed=("flow",),
    meter=1,
)
def fixed_charges(m: Any) -> None:
    """The integers are hidden, and each could be switched on to fit a meter's noise."""
    lanes = m.freight.index_set()
    m.flow, m.used = pyo.Var(lanes, bounds=(0, 30)), pyo.Var(lanes, domain=pyo.Binary)
    m.lost = pyo.Var(range(4), bounds=(0, 30))
    require(m, (m.flow[k] <= 30 * m.used[k] for k in lanes))
    require(m, (sum(m.flow[depot, :]) <= m.stock for depot in m.charge))
    require(m, (sum(m.flow[:, shop]) + m.lost[shop] == m.demand[shop] for shop in m.demand))
    shipping = sum(m.freight[k] * m.flow[k] + m.charge[k[0]] * m.used[k] for k in lanes)
    m.objective = pyo.Objective(expr=shipping + 15 * sum(m.lost.values()))
