"""Models that are kept aside: nothing in the package is tuned on them. Their rows are simulated."""

from __future__ import annotations

from itertools import product
from typing import Any

import numpy as np
import pyomo.environ as pyo

from bench.corpus.family import Family, Unknown, family, require

FAMILIES: dict[str, Family] = {}


@family(
    FAMILIES,
    draw=lambda rng: {"freight": rng.uniform(2, 9, (4, 6)), "order": rng.uniform(10, 40, 6)},
    unknowns={"handling": Unknown([1.5, -1, 2.5], -8, 8), "throughput": Unknown(65, 60, 150)},
    observed=("shipped",),
    meter=1.5,
    heavy_tails=True,
)
def transportation(m: Any) -> None:
    handling = [0, *m.handling.values()]
    m.shipped = pyo.Var(m.freight.index_set(), domain=pyo.NonNegativeReals)
    require(m, (sum(m.shipped[:, shop]) == m.order[shop] for shop in m.order))
    require(m, (sum(m.shipped[mill, :]) <= m.throughput for mill in range(4)))
    costs = ((m.freight[i, j] + handling[i]) * m.shipped[i, j] for i, j in m.shipped)
    m.objective = pyo.Objective(expr=sum(costs))


@family(
    FAMILIES,
    draw=lambda rng: {"price": rng.uniform(0.8, 1.2, 6) * [50, 58, 66, 72, 80, 62]},
    unknowns={"least_octane": Unknown(92, 82, 96), "most_sulphur": Unknown(24, 18, 50)},
    observed=("share",),
    meter=0.03,
)
def blending(m: Any) -> None:
    octane, sulphur = [78, 86, 92, 97, 104, 95], [45, 20, 32, 8, 15, 55]
    m.share = pyo.Var(range(6), bounds=(0, 0.5))
    require(m, [sum(m.share.values()) == 1])
    require(m, [sum(octane[k] * m.share[k] for k in m.share) >= m.least_octane])
    require(m, [sum(sulphur[k] * m.share[k] for k in m.share) <= m.most_sulphur])
    m.objective = pyo.Objective(expr=sum(m.price[k] * m.share[k] for k in m.share))


@family(
    FAMILIES,
    draw=lambda rng: {"calls": rng.poisson(7, 8), "agency": rng.uniform(0.8, 3, 8)},
    unknowns={"wage": Unknown([3.4, 2.1], 0.5, 8), "night": Unknown(0.7, 0, 4)},
    observed=("long", "short"),
    rows=80,
    proportional=0.03,
)
def staffing(m: Any) -> None:
    """Shifts of three periods or of two, around the clock. An agency fills the gaps."""
    periods = range(8)
    m.long, m.short, m.hired = (
        pyo.Var(periods, domain=pyo.NonNegativeIntegers, bounds=(0, 25)) for _ in range(3)
    )
    own = [
        sum(m.long[(t - k) % 8] for k in range(3)) + m.short[t] + m.short[(t - 1) % 8]
        for t in periods
    ]
    require(m, (own[t] + m.hired[t] >= m.calls[t] for t in periods))
    wages = sum(m.wage[0] * m.long[t] + (m.wage[1] + 0.06 * t) * m.short[t] for t in periods)
    gaps = sum(m.agency[t] * m.hired[t] for t in periods)
    m.objective = pyo.Objective(expr=wages + m.night * (own[0] + own[1]) + gaps)


@family(
    FAMILIES,
    draw=lambda rng: {"hours": rng.uniform(2, 8, (4, 8)), "travel": rng.uniform(0, 12, (4, 8))},
    unknowns={"rate": Unknown([1.2, 2, 2.8, 1.6], 0, 8)},
    observed=("assigned",),
    additive=0.2,
)
def generalised_assignment(m: Any) -> None:
    m.assigned = pyo.Var(m.hours.index_set(), domain=pyo.Binary)
    require(m, (sum(m.assigned[:, job]) == 1 for job in range(8)))
    require(m, (sum(m.hours[i, j] * m.assigned[i, j] for j in range(8)) <= 16 for i in range(4)))
    costs = ((m.rate[i] * m.hours[i, j] + m.travel[i, j]) * m.assigned[i, j] for i, j in m.hours)
    m.objective = pyo.Objective(expr=sum(costs))


@family(
    FAMILIES,
    draw=lambda rng: {"days": rng.uniform(4, 12, 10), "penalty": rng.uniform(2, 16)},
    unknowns={"rush": Unknown([9, 3, 5, 2, 6, 4, 3.5, 7, 2.5, 11], 0, 20)},
    observed=("saved",),
    rows=120,
    proportional=0.1,
    meter=0.15,
)
def project_crashing(m: Any) -> None:
    """Each day of the project costs a penalty, and each task can be cut by up to 40%."""
    after = [[], [0], [0], [0], [1], [1, 2], [3], [4, 5], [5, 6], [7, 8]]
    m.saved = pyo.Var(range(10), bounds=lambda _, k: (0, 0.4 * m.days[k]))
    m.done = pyo.Var(range(10))
    for k, earlier in enumerate(after):
        begins = [m.done[j] for j in earlier] or [0]
        require(m, (m.done[k] >= begin + m.days[k] - m.saved[k] for begin in begins))
    rushing = sum(m.rush[k] * m.saved[k] for k in m.saved)
    m.objective = pyo.Objective(expr=m.penalty * m.done[9] + rushing)


@family(
    FAMILIES,
    draw=lambda rng: {"outlook": rng.normal(6, 3, 7), "held": rng.dirichlet(np.full(7, 4))},
    unknowns={
        "aversion": Unknown(2.5, 0.1, 12),
        "fee": Unknown(0.8, 0, 5),
        "cap": Unknown(0.3, 0.15, 1),
    },
    observed=("weight",),
    meter=0.015,
    heavy_tails=True,
)
def rebalancing(m: Any) -> None:
    assets, loading = range(7), np.random.default_rng(21).uniform(0.3, 1.5, 7)
    m.weight, m.traded = pyo.Var(assets, bounds=(0, m.cap)), pyo.Var(assets, bounds=(0, 1))
    require(m, [sum(m.weight.values()) == 1])
    require(m, (m.traded[k] >= s * (m.weight[k] - m.held[k]) for k, s in product(assets, (1, -1))))
    market = sum(loading[k] * m.weight[k] for k in assets)
    variance = market**2 + sum(2 * m.weight[k] ** 2 for k in assets)
    gain = sum(m.outlook[k] * m.weight[k] - m.fee * m.traded[k] for k in assets)
    m.objective = pyo.Objective(expr=m.aversion * variance - gain)


@family(
    FAMILIES,
    draw=lambda rng: {"bid": rng.uniform(4, 10, 18) * (2 + np.arange(18) % 3)},
    unknowns={"reserve": Unknown(6, 0, 20)},
    observed=("won",),
    rows=50,
    new_rows=300,
    additive=0.5,
)
def bundle_auction(m: Any) -> None:
    """The seller packs bids for bundles of ten lots, and values a lot that stays unsold."""
    rng = np.random.default_rng(22)
    bundles = [rng.choice(10, 2 + k % 3, replace=False) for k in m.bid]
    m.won = pyo.Var(range(18), domain=pyo.Binary)
    require(m, (sum(m.won[k] for k in m.won if lot in bundles[k]) <= 1 for lot in range(10)))
    surplus = sum((m.bid[k] - m.reserve * len(bundles[k])) * m.won[k] for k in m.won)
    m.objective = pyo.Objective(expr=surplus, sense=pyo.maximize)


@family(
    FAMILIES,
    draw=lambda rng: {"price": rng.lognormal(3.5, 0.35, 12), "inflow": rng.uniform(3, 9, 12)},
    unknowns={
        "water_value": Unknown(52, 10, 120),
        "least_flow": Unknown(1.8, 0, 3),
        "lower_head": Unknown(0.6, 0.1, 2),
        "pond": Unknown(7, 1, 25),
    },
    observed=("power",),
    meter=0.5,
)
def river_cascade(m: Any) -> None:
    """A lake above a pond. Only the two stations' joint power is metered."""
    periods = list(m.price)
    m.upper, m.lower = pyo.Var(periods, bounds=(0, 12)), pyo.Var(periods, bounds=(m.least_flow, 14))
    m.lake, m.level = pyo.Var(periods, bounds=(0, 60)), pyo.Var(periods, bounds=(0, m.pond))
    m.power = pyo.Var(periods)
    for t in periods:
        require(m, [m.lake[t] == (m.lake[t - 1] if t else 30) + m.inflow[t] - m.upper[t]])
        require(m, [m.level[t] == (m.level[t - 1] if t else 0) + m.upper[t] - m.lower[t]])
        require(m, [m.power[t] == m.upper[t] + m.lower_head * m.lower[t]])
    worth = sum(m.price[t] * m.power[t] for t in periods) + m.water_value * m.lake[11]
    m.objective = pyo.Objective(expr=worth, sense=pyo.maximize)


@family(
    FAMILIES,
    draw=lambda rng: {"people": rng.lognormal(0, 0.8, (16, 3))},
    unknowns={"priority": Unknown([2.5, 0.4], 0, 10), "station_cost": Unknown(11, 0, 40)},
    observed=("station",),
    rows=100,
    new_rows=300,
    proportional=0.04,
)
def covering(m: Any) -> None:
    """Stations cover the districts near them, whose three groups of people count unequally."""
    rng, priority = np.random.default_rng(23), [1, *m.priority.values()]
    near = [rng.choice(9, 2, replace=False).tolist() for _ in range(16)]
    m.station, m.covered = pyo.Var(range(9), domain=pyo.Binary), pyo.Var(range(16), bounds=(0, 1))
    require(m, (m.covered[d] <= sum(m.station[k] for k in near[d]) for d in m.covered))
    served = sum(priority[g] * m.people[d, g] * m.covered[d] for d, g in m.people)
    cost = m.station_cost * sum((1 + 0.03 * k) * m.station[k] for k in m.station)
    m.objective = pyo.Objective(expr=served - cost, sense=pyo.maximize)


@family(
    FAMILIES,
    draw=lambda rng: {"tonnes": rng.uniform(5, 60, 5), "spot": rng.uniform(8, 20, 5)},
    unknowns={"payload": Unknown(17, 8, 30), "trip_cost": Unknown(170, 20, 500)},
    observed=("trips", "by_carrier"),
    meter=0.3,
)
def fleet_or_carrier(m: Any) -> None:
    """Eight trips by the firm's own lorries are shared among five lanes."""
    lanes = range(5)
    m.trips = pyo.Var(lanes, domain=pyo.NonNegativeIntegers, bounds=(0, 8))
    m.by_carrier = pyo.Var(lanes, domain=pyo.NonNegativeReals)
    require(m, (m.payload * m.trips[k] + m.by_carrier[k] >= m.tonnes[k] for k in lanes))
    require(m, [sum(m.trips.values()) <= 8])
    costs = (m.trip_cost * m.trips[k] + m.spot[k] * m.by_carrier[k] for k in lanes)
    m.objective = pyo.Objective(expr=sum(costs))
