"""Each stage of the default has a case that goes badly without it."""

import numpy as np
import pyomo.environ as pyo
import pytest
from bench import stages
from bench.choices import Grid
from bench.corpus import development
from bench.corpus.family import Family, Unknown, require
from bench.plans import random_lp
from discrete import commitment, hours, pick
from models import merit_order, problem, read

import pyomo_iop as iop
from pyomo_iop import synthetic
from pyomo_iop.forward.convex.engine import Engine

TRUTH = np.array([1.0, 3.0, 6.0])


def excess(forward, data, truth):
    """Return by how much the default's risk is above that of the true theta."""
    return max(iop.estimate(forward, data).prediction_risk - iop.risk(forward, data, truth), 0)


def metered(forward, u, truth, noise):
    observed = [forward.decision_names.index(name) for name in forward.observed_names]
    y = forward.solve(u, truth).x[:, observed]
    y += np.random.default_rng(0).normal(0, noise, y.shape)
    return excess(forward, iop.Observations(u, y), truth)


def rows_solved(forward, data, start=None):
    """Count the solves: all of them, or those at the start."""
    counts, solve = [], Engine.solve

    def counted(engine, parameters, *arguments, **options):
        counts.append(np.count_nonzero((start is None) | (parameters[-1] == start)))
        return solve(engine, parameters, *arguments, **options)

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(Engine, "solve", counted)
        iop.estimate(forward, data, start=start and [start] * len(forward.unknown_names))
    return sum(counts)


def gumbel_choices():
    """Only a likelihood tells theta's scale."""
    case, rng = pick(1, 4, theta=(-50, 50)), np.random.default_rng(0)
    u = rng.random((1000, 12))
    y = case.best(case.costs(u, TRUTH) - rng.gumbel(size=(1000, 4)))
    return np.abs(iop.estimate(case.problem, iop.Observations(u, y)).theta - TRUTH).max()


def few_routes():
    grid = Grid(3, 0)
    fit = iop.estimate(grid.problem(), iop.Observations(*grid.rows(300, 0)))
    return grid.regret(fit.theta.to_numpy())


def noisy_picks():
    case = pick(2, 5)
    samples = (iop.Observations(*case.rows(200, TRUTH, noise=0.4, seed=k)) for k in range(4))
    return sum(case.regret(iop.estimate(case.problem, data).theta, TRUTH) for data in samples)


def mistakes():
    case = pick(2, 5)
    u, y = case.rows(900, TRUTH)
    y[:60] = case.best(case.costs(u[:60], [6, 0, -1]))
    return excess(case.problem, iop.Observations(u, y), TRUTH)


def evaluations():
    return iop.estimate(*synthetic.fop_d(1000)[:2]).details["evaluations"]


def plateau():
    """Every decision is on a bound for all but a thousandth of Theta."""
    forward = problem(lambda m: (m.x - (m.theta - 700) ** 3 - m.u) ** 2, (0, 1), (0, 2000))
    return excess(forward, iop.Observations([0, 0.2], [0.125, 0.325]), 700.5)


def plan(kind, seed, n=60, noise=0.01):
    found = random_lp(kind, seed, n, noise)
    return excess(found.problem, found.data, found.theta)


def path_alone():
    """On an LP this small the pools mend a poor path, which on a large grid they cannot."""
    with stages.without("hardening"):
        return plan("priced diet", 102, 100, 0.05)


def plants():
    return metered(commitment(), hours(40), [500, 300, 150], 3)


def purchase():
    """Buy as much as an unknown budget allows, and at least one, which the start cannot."""
    m = pyo.ConcreteModel()
    m.u, m.theta = pyo.Param(mutable=True, initialize=1), pyo.Var(bounds=(0, 100), initialize=1)
    m.count = pyo.Var(domain=pyo.Integers, bounds=(1, 50))
    m.afford = pyo.Constraint(expr=m.u * m.count <= m.theta)
    m.most = pyo.Objective(expr=m.count, sense=pyo.maximize)
    price = np.linspace(3, 20, 30)
    try:
        return excess(read(m), iop.Observations(price, 37 // price), 37)
    except iop.SolverError:
        return np.inf


def sizes():
    """Two of three plants run, and make what their unknown sizes allow."""
    m, plants = pyo.ConcreteModel(), range(3)
    m.u, m.theta = pyo.Param(plants, mutable=True, initialize=1), pyo.Var(plants, bounds=(1, 100))
    m.on, m.made = pyo.Var(plants, domain=pyo.Binary), pyo.Var(plants, bounds=(0, 100))
    m.most = pyo.Constraint(
        plants, rule=lambda m, k: m.made[k] <= m.on[k] * sum(m.theta[j] for j in range(k + 1))
    )
    m.two = pyo.Constraint(expr=sum(m.on.values()) <= 2)
    m.gain = pyo.Objective(expr=pyo.sum_product(m.u, m.made), sense=pyo.maximize)
    u = np.random.default_rng(0).lognormal(size=(20, 3))
    return metered(read(m, observed=[m.made]), u, [23, 11, 17], 0.5)


def basket():
    """Eight items, two unknown tastes and an unknown budget; the records have noise."""
    m, items = pyo.ConcreteModel(), range(8)
    m.price = pyo.Param(items, mutable=True, initialize=1)
    m.trait = pyo.Param(items, range(3), mutable=True, initialize=1)
    m.taste, m.budget = pyo.Var([1, 2], bounds=(0, 9)), pyo.Var(bounds=(5, 60))
    m.x = pyo.Var(items, domain=pyo.Binary)
    m.afford = pyo.Constraint(expr=pyo.sum_product(m.price, m.x) <= m.budget)
    tastes = [1, *m.taste.values()]
    m.joy = pyo.Objective(expr=-sum(tastes[j] * m.trait[k, j] * m.x[k] for k, j in m.trait))
    forward = iop.ForwardProblem(m, [m.price, m.trait], [m.taste, m.budget])
    inputs = (np.random.default_rng(seed).random((40, 32)) for seed in range(3))
    return sum(
        metered(forward, np.c_[2 + 10 * u[:, :8], u[:, 8:]], [2, 0.5, 19], 0.1) for u in inputs
    )


def simulated(family, rows, seeds):
    forward = family.problem()
    samples = (family.simulate(rows, np.random.default_rng(seed)) for seed in range(seeds))
    return sum(excess(forward, iop.Observations(*sample), family.truth) for sample in samples)


def beside_a_jump():
    """The meter reads a plant's size as 49.5, but the plant once met a demand of 49.8 alone."""
    m = pyo.ConcreteModel()
    m.u, m.theta = pyo.Param(mutable=True, initialize=1), pyo.Var(bounds=(1, 100), initialize=30)
    m.own, m.bought = pyo.Var(bounds=(0, None)), pyo.Var(bounds=(0, None))
    m.size = pyo.Constraint(expr=m.own <= m.theta)
    m.buys = pyo.Var(domain=pyo.Binary)
    m.least = pyo.Constraint(expr=m.bought >= 4 * m.buys)
    m.most = pyo.Constraint(expr=m.bought <= 200 * m.buys)
    m.balance = pyo.Constraint(expr=m.own + m.bought == m.u)
    m.cost = pyo.Objective(expr=m.bought)
    data = iop.Observations([49.8, *range(80, 120)], [49.8, *[49.49] * 40])
    return excess(read(m, observed=[m.own]), data, 50)


def spoiling():
    """Stock keeps an unknown share of itself, and only the periods of production are seen."""

    def build(m):
        m.made, m.stock = pyo.Var(range(5), bounds=(0, 900)), pyo.Var(range(5), bounds=(0, 900))
        m.on, kept = pyo.Var(range(5), domain=pyo.Binary), [0, *m.stock.values()]
        require(m, (m.made[t] <= 900 * m.on[t] for t in m.on))
        require(m, (m.stock[t] == m.keeps * kept[t] + m.made[t] - m.demand[t] for t in m.on))
        m.cost = pyo.Objective(expr=sum(m.price[t] * m.made[t] + m.setup * m.on[t] for t in m.on))

    def draw(rng):
        return {"demand": rng.uniform(10, 60, 5), "price": rng.uniform(2, 4, 5)}

    unknowns = {"setup": Unknown(60, 0, 300), "keeps": Unknown(0.85, 0.4, 1)}
    return simulated(Family(build, draw, unknowns, ("on",)), 40, 2)


def storage():
    """An LP with unknowns in its constraints, which has no pools."""

    def build(m):
        m.charge, m.release = (pyo.Var(m.price.index_set(), bounds=(0, 1)) for _ in range(2))
        levels = np.cumsum([m.keeps * m.charge[t] - m.release[t] / m.keeps for t in m.price])
        require(m, (row for level in levels for row in (level >= 0, level <= m.size)))
        cost = sum(m.price[t] * (m.charge[t] - m.release[t]) for t in m.price)
        m.cost = pyo.Objective(expr=cost + m.wear * sum(m.release.values()))

    def draw(rng):
        return {"price": rng.uniform(20, 80, 10)}

    unknowns = {"wear": Unknown(6, 0, 30), "size": Unknown(2, 1, 9), "keeps": Unknown(0.92, 0.6, 1)}
    return simulated(Family(build, draw, unknowns, ("charge", "release"), meter=0.05), 30, 2)


def look_alikes():
    """As many of eight equal items as an unknown budget allows, picked at will."""
    m, rng = pyo.ConcreteModel(), np.random.default_rng(0)
    m.u, m.theta = pyo.Param(mutable=True, initialize=1), pyo.Var(bounds=(1, 60))
    m.x = pyo.Var(range(8), domain=pyo.Binary)
    m.afford = pyo.Constraint(expr=m.u * sum(m.x.values()) <= m.theta)
    m.most = pyo.Objective(expr=sum(m.x.values()), sense=pyo.maximize)
    price = rng.uniform(4, 12, 30)
    y = rng.permuted(np.arange(8) < (17 // price)[:, None], axis=1)
    return abs(iop.estimate(read(m), iop.Observations(price, y)).theta.iloc[0] - 17)


def off_centre():
    """The data says only that the second plant costs more than 20, and Theta ends at 100."""
    demand = np.linspace(10, 90, 9)
    y = np.clip(demand[:, None] - [0, 50], 0, 50) + 0.1
    return abs(
        iop.estimate(merit_order((20, 35)), iop.Observations(demand, y), start=21).theta.iloc[0]
        - 60
    )


#: For each stage, a measure of harm.
CASES = {
    "logit": gumbel_choices,
    "Fenchel-Young": few_routes,
    "the judge's margin": noisy_picks,
    "the start on a subsample": lambda: rows_solved(*synthetic.coupled_qp(2000, p=3)[:2], 0.123),
    "starts that agree": evaluations,
    "starts on a subsample": lambda: rows_solved(*synthetic.fop_e(12_000, p=2)[:2]),
    "leaving plateaus": plateau,
    "the convex start": path_alone,
    "the barrier's path": storage,
    "integer starts": purchase,
    "learning": plants,
    "hardening": lambda: plan("priced diet", 1),
    "observed choices": mistakes,
    "tilts": lambda: plan("priced diet", 1),
    "drawn solves": lambda: simulated(development.fixed_charges, 30, 1),
    "shadow prices": spoiling,
    "the likelihood's scan": lambda: simulated(development.sizes_from_on_off, 20, 1),
    "hops and further slides": beside_a_jump,
    "slides": sizes,
    "scans": basket,
    "looking for ties": look_alikes,
    "centring": off_centre,
}


@pytest.mark.parametrize("stage", stages.STAGES)
def test_a_stage_earns_its_place(stage):
    harm = CASES[stage]()
    with stages.without(stage):
        assert CASES[stage]() > 1.25 * harm + 1e-6
