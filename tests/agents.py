"""Small models and simulated panels of agents that differ."""

from functools import cache

import numpy as np
import pandas as pd
import pyomo.environ as pyo

import pyomo_iop as iop

MODES = ["bus", "car", "walk"]


def buyer_model(most=None, want=(None, None)):
    """Buys want - thrift * price, between 0 and ``most`` if that is given."""
    m = pyo.ConcreteModel()
    m.price = pyo.Param(mutable=True, initialize=1)
    m.x = pyo.Var(bounds=(None, None) if most is None else (0, most))
    m.want, m.thrift = pyo.Var(bounds=want), pyo.Var(initialize=1)
    m.regret = pyo.Objective(expr=m.x**2 / 2 - (m.want - m.thrift * m.price) * m.x)
    return m


@cache
def buyer(most=None, want=(None, None)):
    m = buyer_model(most, want)
    return iop.ForwardProblem(m, [m.price], [m.want, m.thrift])


def purchases(people=30, rows=4, spreads=(1.0, 0.0), noise=0.5, seed=0):
    rng, who = np.random.default_rng(seed), np.arange(people).repeat(rows)
    want, thrift = rng.normal([4, 1.5], spreads, (people, 2))[who].T
    price = rng.uniform(0, 3, len(who))
    x = want - thrift * price + rng.normal(0, noise, len(who))
    return pd.DataFrame({"who": who, "price": price, "x": x})


@cache
def fitted():
    return iop.estimate(buyer(), purchases(), random=["want"], groups="who")


@cache
def traveller(form="plain"):
    """A known fare fixes the scale of the costs, and a power makes them curved in theta."""
    m = pyo.ConcreteModel()
    m.time, m.offered = (pyo.Param(MODES, mutable=True, initialize=1) for _ in range(2))
    m.haste, m.other = pyo.Var(initialize=1), pyo.Var(bounds=(-3, 3), initialize=1)
    m.pick = pyo.Var(MODES, domain=pyo.Binary)
    m.one = pyo.Constraint(expr=sum(m.pick.values()) == 1)
    m.offer = pyo.Constraint(MODES, rule=lambda m, k: m.pick[k] <= m.offered[k])
    power = m.other if form == "power" else 1
    costs = {k: m.haste * m.time[k] ** power for k in MODES}
    costs["car"] += 0 if form == "power" else m.other
    costs["bus"] += 2 * (form == "fare")
    m.cost = pyo.Objective(expr=sum(costs[k] * m.pick[k] for k in MODES))
    return iop.ForwardProblem(m, [m.time, m.offered], [m.haste, m.other])


def trip_costs(form, times, haste, other):
    if form == "power":
        return haste * times**other
    return haste * times + np.array([2 * (form == "fare"), other, 0])


def trips(form="plain", people=40, rows=6, noise=1.0):
    """Return the times, what is on offer, the choices, and the people."""
    rng, who = np.random.default_rng(0), np.arange(people).repeat(rows)
    times, offered = rng.uniform(0.2, 3, (len(who), 3)), np.ones((len(who), 3))
    offered[::4, 1] = 0
    costs = trip_costs(form, times, rng.normal(1.5, 1, people)[who, None], 0.8)
    costs = np.where(offered, costs - noise * rng.gumbel(size=times.shape), np.inf)
    return times, offered, np.eye(3)[costs.argmin(axis=1)], who


def long_trips(people=40, rows=6):
    """The same, with a line for each option that is on offer."""
    times, offered, chosen, who = trips(people=people, rows=rows)
    trip = np.arange(len(who)).repeat(3)
    lines = {"trip": trip, "who": [f"person {k}" for k in who[trip]], "mode": MODES * len(who)}
    table = pd.DataFrame(lines).assign(time=times.ravel(), offered=1, pick=chosen.ravel())
    return table[offered.ravel() > 0]


def read_trips(table, **options):
    inputs = ["time[mode]", "offered[mode]"]
    return iop.Observations.from_frame(table, inputs, "pick[mode]", row="trip", **options)
