"""The default has one judge, and gives one answer however the model and the data are spelled."""

import numpy as np
import pyomo.environ as pyo
import pytest
from discrete import assignment, commit, commitment, hours, pick, switch
from hypothesis import given, settings
from hypothesis import strategies as st
from models import merit_order
from scipy.optimize import minimize
from scipy.special import log_expit
from spellings import SIZE, TOTALS, Covering

import pyomo_iop as iop
from pyomo_iop import synthetic
from pyomo_iop.fitting.job import Job, Outcome
from pyomo_iop.fitting.judge import judge
from pyomo_iop.forward.problem import model_of
from pyomo_iop.methods import least_squares

TRUTH = np.array([1.0, 3.0, 6.0])


def scores(fit):
    return {name: candidate["score"] for name, candidate in fit.details["candidates"].items()}


def test_the_lowest_score_is_picked_and_the_start_is_a_candidate():
    case = pick(2, 5)
    data = iop.Observations(*case.rows(45, TRUTH, noise=0.3))
    fit = iop.estimate(case.problem, data, start=[5, 4, 1])
    assert list(scores(fit)) == ["fenchel_young", "least_squares", "start"]
    assert min(scores(fit), key=scores(fit).get) == fit.details["picked"]
    assert scores(fit)["start"] == pytest.approx(iop.risk(case.problem, data, [5, 4, 1]))
    assert scores(fit)["fenchel_young"] == pytest.approx(fit.prediction_risk)
    assert fit.details["candidates"][fit.details["picked"]]["theta"] == fit.theta.to_dict()


def test_a_start_that_predicts_better_than_every_estimate_is_kept(monkeypatch):
    astray = Outcome(np.array([1.9, 1.9, 1.9]), 99.0, "local")
    monkeypatch.setattr(least_squares, "run", lambda *_, **__: astray)
    problem, data, truth = synthetic.fop_d(50, p=3, noise=0.1)
    fit = iop.estimate(problem, data, start=truth)
    assert fit.details["picked"] == "start" and fit.theta.tolist() == truth.tolist()
    assert fit.objective == pytest.approx(iop.risk(problem, data, truth))


def test_few_rows_are_judged_on_those_held_out():
    """Least squares beats the truth on the six rows that it has seen, and on no others."""
    problem, data, truth = synthetic.fop_d(6, p=4, noise=0.3)

    def propose(some):
        learnt = iop.estimate(problem, some, "least_squares").theta.to_numpy()
        return {"truth": Outcome(truth.to_numpy(), 0, "local"), "learnt": Outcome(learnt, 0, "")}

    job, proposals = Job(model_of(problem), data), propose(data)
    assert iop.risk(problem, data, proposals["learnt"].theta) < iop.risk(problem, data, truth)
    found = judge(job, proposals, propose)
    assert found["truth"] == pytest.approx(iop.risk(problem, data, truth))
    assert found["truth"] < found["learnt"]


@settings(max_examples=4)
@given(
    seed=st.integers(0, 99),
    whole=st.sampled_from([0, 2, SIZE]),
    total=st.sampled_from(list(TOTALS)),
    maximise=st.booleans(),
    integers=st.booleans(),
    order=st.integers(1, 99),
)
def test_every_spelling_predicts_the_same(seed, whole, total, **spelling):
    case, rng = Covering(seed, whole, rows=100), np.random.default_rng(seed)
    y = case.optimum()[0][:60]
    data = iop.Observations(case.u[:60], y + rng.normal(0, 0.05, y.shape))
    plain, other = (
        iop.estimate(problem, data) for problem in (case.problem(), case.problem(total, **spelling))
    )
    assert other.prediction_risk == pytest.approx(plain.prediction_risk, rel=1e-6)
    same = np.abs(other.predict(case.u) - plain.predict(case.u)).max(axis=1) < 1e-5
    assert same[:60].all() and same.mean() > 0.97


def weighted(fixed, count):
    m, items = pyo.ConcreteModel(), range(5)
    m.u = pyo.Param(items, range(3), mutable=True, initialize=1)
    m.weight, m.x = pyo.Var(range(3), bounds=(0.01, 50)), pyo.Var(items, domain=pyo.Binary)
    m.weight[fixed].fix(1)
    m.count = pyo.Constraint(expr=sum(m.x.values()) == count)
    m.cost = pyo.Objective(expr=sum(m.weight[j] * m.u[k, j] * m.x[k] for k, j in m.u))
    return iop.ForwardProblem(m, [m.u], [m.weight[j] for j in range(3) if j != fixed])


@settings(max_examples=4)
@given(seed=st.integers(0, 99), count=st.sampled_from([1, 2]), fixed=st.sampled_from([1, 2]))
def test_it_does_not_matter_which_weight_is_fixed(seed, count, fixed):
    u, y = pick(count, 5).rows(400, TRUTH, noise=0.2, seed=seed)
    first, other = (iop.estimate(weighted(k, count), iop.Observations(u, y)) for k in (0, fixed))
    assert (first.predict(u) == other.predict(u)).all(axis=1).mean() > 0.97


def _weightless_row(u, y):
    return iop.Observations(np.r_[u, 9 * u[:1]], np.r_[y, y[1:2]], np.r_[np.ones(len(u)), 0])


def _empty_cell(u, y):
    y = y.copy()
    y[0, 0] = np.nan
    return iop.Observations(u, y)


HARMLESS = {
    "ridge": (iop.Observations, {"ridge": 1e-9}),
    "lasso": (iop.Observations, {"lasso": 1e-9}),
    "weightless row": (_weightless_row, {}),
    "empty cell": (_empty_cell, {}),
    "round-off": (lambda u, y: iop.Observations(u, y * (1 - 1e-14)), {}),
}


def _choices(case):
    return case.problem, *case.rows(200, TRUTH, noise=0.3)


def _metered():
    u = hours(60)
    return (
        commitment(),
        u,
        commit(u, [500, 300, 150])[2] + np.random.default_rng(1).normal(0, 3, (60, 3)),
    )


def _dispatch():
    rng = np.random.default_rng(0)
    demand = rng.uniform(10, 190, (60, 1))
    return (
        merit_order(),
        demand,
        np.clip(demand - [0, 100, 50, 150], 0, 50) + rng.normal(size=(60, 4)),
    )


@pytest.mark.parametrize(
    "make",
    [
        lambda: _choices(pick(1, 4, theta=(-50, 50))),
        lambda: _choices(assignment(total=10)),
        _metered,
        _dispatch,
    ],
    ids=["logit", "fenchel_young", "pools", "lp"],
)
def test_a_harmless_change_moves_the_estimate_by_next_to_nothing(make):
    problem, u, y = make()
    plain = iop.estimate(problem, iop.Observations(u, y))
    for name, (observe, options) in HARMLESS.items():
        fit = iop.estimate(problem, observe(u, y), **options)
        assert fit.details["picked"] == plain.details["picked"], name
        assert np.abs(fit.theta - plain.theta).max() < 0.02 * plain.theta.abs().max(), name


def test_the_price_of_an_option_that_is_not_offered_plays_no_part():
    m, options = pyo.ConcreteModel(), range(4)
    m.price, m.time, m.offered = (pyo.Param(options, mutable=True, initialize=1) for _ in range(3))
    m.rate = pyo.Var(bounds=(0, 10))
    m.x = pyo.Var(options, domain=pyo.Binary)
    m.only = pyo.Constraint(options, rule=lambda m, k: m.x[k] <= m.offered[k])
    m.two = pyo.Constraint(expr=sum(m.x.values()) == 2)
    m.cost = pyo.Objective(expr=sum((m.price[k] + m.rate * m.time[k]) * m.x[k] for k in options))
    problem, rng = (
        iop.ForwardProblem(m, [m.price, m.time, m.offered], [m.rate]),
        np.random.default_rng(0),
    )
    (price, time), offered = (
        rng.uniform(1, 5, (2, 300, 4)),
        np.c_[np.ones((300, 3)), rng.random(300) < 0.5],
    )
    seen = np.where(offered, (price + 2 * time) * rng.lognormal(0, 0.2, price.shape), np.inf)
    y = seen.argsort(axis=1).argsort(axis=1) < 2
    low, high = (
        iop.estimate(
            problem, iop.Observations(np.c_[np.where(offered, price, filler), time, offered], y)
        )
        for filler in (0, 9999)
    )
    assert high.theta["rate"] == pytest.approx(low.theta["rate"], rel=1e-6)
    assert low.theta["rate"] == pytest.approx(2, abs=0.4)


@pytest.mark.parametrize(("power", "law"), [(0, "additive"), (1, "proportional")])
def test_the_data_says_how_the_noise_grows_with_a_cost(power, law):
    case, rng = pick(2, 6, total=10), np.random.default_rng(0)
    u = rng.uniform(0.5, 1, (3000, 6, 3)) * rng.lognormal(0, 0.6, (3000, 6, 1))
    costs = u @ TRUTH
    y = case.best(
        costs + 0.25 * costs**power * costs.mean() ** (1 - power) * rng.normal(size=costs.shape)
    )
    fit = iop.estimate(case.problem, iop.Observations(u.reshape(3000, -1), y))
    assert f"Noise        assumed in the costs, {law}" in fit.summary()
    assert fit.theta.to_numpy() == pytest.approx(TRUTH, abs=0.7)


def test_a_cost_that_cannot_be_negative_stays_so():
    case, seen = pick(2, 5), []

    def solver(costs, u):
        seen.append(costs.min())
        return case.best(costs)

    data = iop.Observations(*case.rows(100, TRUTH, noise=1.0))
    fit = iop.estimate(pick(2, 5, solver=solver).problem, data, "fenchel_young")
    assert fit.details["noise"] > 0.5 and min(seen) >= 0


def test_a_yes_or_no_is_a_logit_whose_noise_is_estimated():
    rng = np.random.default_rng(0)
    u = rng.uniform(0, 10, 1000)
    yes = u + 2.5 * rng.logistic(size=1000) > 3
    best = minimize(lambda p: -log_expit((2 * yes - 1) * (u - p[0]) / p[1]).sum(), [4, 2], tol=1e-9)
    fit = iop.estimate(switch(), iop.Observations(u, yes))
    assert [fit.theta["theta"], fit.details["noise"]] == pytest.approx(best.x, rel=1e-4)
    assert fit.log_likelihood == pytest.approx(-best.fun)
    assert fit.probabilities([best.x[0]])[0, 0] == pytest.approx(0.5, abs=1e-4)
    z = (u - best.x[0]) / best.x[1]
    slopes = np.array([np.ones(1000), z]) / best.x[1]
    information = slopes * np.exp(log_expit(z) + log_expit(-z)) @ slopes.T
    error = np.linalg.inv(information)[0, 0] ** 0.5
    assert fit.standard_errors("classical")["theta"] == pytest.approx(error, rel=1e-3)


@pytest.mark.parametrize("method", ["auto", "logit"])
def test_a_logit_takes_a_utility_that_is_not_affine(method):
    """A value of time, and a Box-Cox power of the price."""
    m = pyo.ConcreteModel()
    m.price, m.time = (pyo.Param(range(3), mutable=True, initialize=1) for _ in range(2))
    m.scale, m.rate, m.power = (
        pyo.Var(bounds=(0, 9)),
        pyo.Var(bounds=(0, 9)),
        pyo.Var(bounds=(0.1, 2)),
    )
    m.x = pyo.Var(range(3), domain=pyo.Binary)
    m.one = pyo.Constraint(expr=sum(m.x.values()) == 1)

    def cost(price, time, scale, rate, power):
        return scale * ((price**power - 1) / power + rate * time)

    unknowns = [m.scale, m.rate, m.power]
    m.cost = pyo.Objective(expr=sum(cost(m.price[k], m.time[k], *unknowns) * m.x[k] for k in m.x))
    rng = np.random.default_rng(0)
    price, time = rng.uniform(0.2, 6, (2, 800, 3))
    y = np.eye(3)[(cost(price, time, 1.5, 0.4, 0.5) - rng.gumbel(size=(800, 3))).argmin(axis=1)]

    def misfit(theta):
        costs = cost(price, time, *theta)
        return (costs * y).sum() + np.log(np.exp(-costs).sum(axis=1)).sum()

    best = minimize(misfit, [1, 1, 1], bounds=[(0.1, 2)] * 3, tol=1e-13)
    problem = iop.ForwardProblem(m, [m.price, m.time], unknowns)
    fit = iop.estimate(problem, iop.Observations(np.c_[price, time], y), method)
    assert fit.theta.to_numpy() == pytest.approx(best.x, abs=1e-4)
    steps = 1e-3 * np.eye(3)
    hessian = [
        [
            sum(a * b * misfit(best.x + a * i + b * j) for a in (1, -1) for b in (1, -1))
            for i in steps
        ]
        for j in steps
    ]
    errors = np.sqrt(np.diag(np.linalg.inv(np.array(hessian) / 4e-6)))
    assert fit.standard_errors("classical").to_numpy() == pytest.approx(errors, rel=1e-2)


def test_whims_behind_noisy_meters_are_found_and_named():
    u, rng = hours(800), np.random.default_rng(0)
    running = np.array([500, 300, 150]) + rng.normal(0, 100, (800, 3))
    y = commit(u, running)[2] + rng.normal(0, 1, (800, 3))
    fit = iop.estimate(commitment(), iop.Observations(u, y))
    assert (fit.details["picked"], fit.status) == ("pools", "surrogate")
    assert "assumed in the cost of each solution" in fit.summary()
    new = hours(1000, seed=1)
    usual = commit(new, [500, 300, 150])[2]
    assert ((fit.predict(new) - usual) ** 2).mean() < 0.1 * usual.var(axis=0).mean()


@pytest.mark.parametrize("domain", [pyo.Reals, pyo.Integers])
def test_hours_at_one_price_leave_the_decision_maker_free(domain):
    """Up to the unknown amount is sold whenever the price is over 3. The first hours tie."""
    m, rng = pyo.ConcreteModel(), np.random.default_rng(0)
    m.price = pyo.Param(range(2), mutable=True, initialize=1)
    m.cost, m.sold = pyo.Var(bounds=(0, 10)), pyo.Var(range(3), bounds=(0, 4), domain=domain)
    m.stock = pyo.Constraint(expr=sum(m.sold.values()) <= 4)
    gain = (m.price[0] - m.cost) * (m.sold[0] + m.sold[1]) + (m.price[1] - m.cost) * m.sold[2]
    m.gain = pyo.Objective(expr=gain, sense=pyo.maximize)
    price = rng.uniform([0, 0], [6, 2], (30, 2))
    y = 4 * np.eye(3)[rng.integers(2, size=30)] * (price[:, :1] > 3)
    fit = iop.estimate(iop.ForwardProblem(m, [m.price], [m.cost]), iop.Observations(price, y))
    assert price[price[:, 0] < 3, 0].max() < fit.theta["cost"] < price[price[:, 0] > 3, 0].min()
    assert fit.objective == pytest.approx(0, abs=1e-9) and fit.prediction_risk > 1
    assert not any("does not fit" in text for text in fit.warnings)


def test_hours_at_one_price_do_not_bias_an_unknown_rate():
    """A car charges in two hours of one price, at up to 5 an hour, and never below 1."""
    m, rng = pyo.ConcreteModel(), np.random.default_rng(0)
    m.need, m.rate = pyo.Param(mutable=True, initialize=1), pyo.Var(bounds=(2, 11))
    m.x, m.on = pyo.Var(range(3), bounds=(0, 20)), pyo.Var(range(2), domain=pyo.Binary)
    m.filled = pyo.Constraint(expr=sum(m.x.values()) == m.need)
    m.most = pyo.Constraint(range(2), rule=lambda m, t: m.x[t] <= m.rate * m.on[t])
    m.least = pyo.Constraint(range(2), rule=lambda m, t: m.x[t] >= m.on[t])
    m.cost = pyo.Objective(expr=m.x[0] + m.x[1] + 3 * m.x[2])
    need = np.array([4.0, 6, 7, 8, 9, 11, 13])
    cheap = rng.permuted(np.c_[np.minimum(need, 5), np.clip(need - 5, 0, 5)], axis=1)
    data = iop.Observations(need, np.c_[cheap, np.maximum(need - 10, 0)])
    fit = iop.estimate(iop.ForwardProblem(m, [m.need], [m.rate], [m.x]), data)
    assert fit.theta["rate"] == pytest.approx(5, abs=1e-3)


def test_a_price_between_two_costs_is_free_where_demand_fills_a_plant():
    problem = merit_order((20, 30, 45), lambda m: [m.x, iop.Dual(m.balance)])
    demand = np.array([25.0, 50, 50, 75, 100, 100, 125])
    y = np.c_[np.clip(demand[:, None] - [0, 50, 100], 0, 50), [20, 30, 24, 30, 45, 41, 45]]
    assert iop.estimate(problem, iop.Observations(demand, y)).theta.tolist() == pytest.approx(
        [30, 45]
    )
