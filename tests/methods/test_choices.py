"""The estimators for discrete choices."""

import numpy as np
import pyomo.environ as pyo
import pytest
from discrete import assignment, commit, commitment, cover, hours, pick, switch
from scipy.optimize import brentq, linprog
from scipy.stats import norm

import pyomo_iop as iop

TRUTH, RUNNING = np.array([1.0, 3.0, 6.0]), np.array([500, 300, 150])


def shares(fit):
    return fit.theta.to_numpy() / fit.theta.sum()


@pytest.mark.parametrize("make", [assignment, cover])
def test_the_default_learns_from_noisy_costs(make):
    case = make()
    fit = iop.estimate(case.problem, iop.Observations(*case.rows(3000, TRUTH, noise=0.3)))
    assert fit.details["picked"] == "fenchel_young"
    assert fit.details["noise"] == pytest.approx(0.3, abs=0.06)
    assert shares(fit) == pytest.approx(TRUTH / 10, abs=0.03)
    assert case.regret(fit.theta, TRUTH) < case.regret(np.ones(3), TRUTH) / 20


def test_exact_choices_are_all_reproduced():
    case = assignment()
    u, y = case.rows(200, TRUTH)
    fit = iop.estimate(case.problem, iop.Observations(u, y))
    assert (fit.predict(u) == y).all() and (fit.status, fit.risk) == ("global", 0)


def test_the_risk_is_minimised_where_a_few_rows_are_mere_mistakes():
    case = pick(2, 5)
    u, y = case.rows(900, TRUTH)
    y[:60] = case.best(case.costs(u[:60], [6, 0, -1]))
    data = iop.Observations(u, y)
    fit, convex = (iop.estimate(case.problem, data, name) for name in ("auto", "fenchel_young"))
    assert fit.details["picked"] == "least_squares"
    assert fit.prediction_risk <= iop.risk(case.problem, data, TRUTH) < convex.prediction_risk


def test_fenchel_young_is_the_same_in_any_units():
    case, units = cover(theta=(0, None)), np.array([1e-4, 1, 1e5])
    u, y = case.rows(100, TRUTH, noise=0.3)
    plain, odd = (
        iop.estimate(case.problem, iop.Observations(u * np.tile(unit, 5), y), "fenchel_young")
        for unit in (np.ones(3), units)
    )
    assert odd.theta.to_numpy() * units / (odd.theta @ units) == pytest.approx(
        shares(plain), abs=0.01
    )


def test_bounds_that_leave_the_scale_free_do_not_bend_the_ratios():
    case = pick(2, 5)
    data = iop.Observations(*case.rows(400, [1, 1, 8], noise=0.2))
    near_a_wall, free = (
        iop.estimate(case.problem, data, "fenchel_young", start=[first] * 3).theta
        for first in (9, 0.5)
    )
    assert near_a_wall.max() < 7.5
    assert list(near_a_wall / near_a_wall.sum()) == pytest.approx(list(free / free.sum()), abs=0.01)


def test_empty_cells_and_infeasible_rows_are_noise():
    case, rng = assignment(), np.random.default_rng(1)
    u, y = case.rows(300, TRUTH, noise=0.2)
    y[:30, 4] = 1 - y[:30, 4]
    y[30:][rng.random((270, 9)) < 0.4] = np.nan
    for method in ("auto", "suboptimality", "logit"):
        fit = iop.estimate(case.problem, iop.Observations(u, y), method)
        assert case.regret(fit.theta, TRUTH) < case.regret(np.ones(3), TRUTH) / 5
        assert fit.diagnostics.choices["infeasible"] == 30
    assert "; 30 are infeasible" in fit.summary() and "left out 30 rows" in fit.summary()


@pytest.mark.parametrize("method", ["fenchel_young", "suboptimality", "logit"])
def test_lps_weights_and_theta_are_honoured(method):
    case = assignment(domain=pyo.NonNegativeReals, total=20, theta=(0, 11))
    (u, y), other = case.rows(150, TRUTH, noise=0.2), case.rows(150, TRUTH[::-1], seed=1)
    weights = np.repeat([1, 1e-3], 150)
    data = iop.Observations(np.vstack([u, other[0]]), np.vstack([y, other[1]]), weights)
    fit = iop.estimate(case.problem, data, method)
    assert fit.theta.sum() == pytest.approx(20) and fit.theta.max() <= 11
    assert shares(fit) == pytest.approx(TRUTH / 10, abs=0.08)


@pytest.mark.parametrize("method", ["fenchel_young", "suboptimality", "logit"])
def test_penalties(method):
    rng = np.random.default_rng(0)
    u = rng.uniform(0, 10, 200)
    data = iop.Observations(u, u + rng.normal(size=200) > 5)
    free, ridge, lasso, prior = (
        iop.estimate(switch(), data, method, **options).theta.iloc[0]
        for options in ({}, {"ridge": 0.02}, {"lasso": 5}, {"prior": {"theta": (8, 1e-3)}})
    )
    assert free == pytest.approx(5, abs=0.4) and 1 < ridge < free - 0.5
    assert lasso == 0 and prior == pytest.approx(8, abs=0.01)
    with pytest.raises(iop.NotApplicableError, match="takes no loss"):
        iop.estimate(switch(), data, method, loss="huber")


def test_fenchel_young_solves_the_probits_moment_condition():
    """With one threshold, the simulated choosers switch on as often as the observed ones.

    The costs are far above their noise, so every law of it that is fitted is the probit's.
    """
    m = pyo.ConcreteModel()
    m.u, m.theta = pyo.Param(mutable=True, initialize=1), pyo.Var(bounds=(0, 1000))
    m.x, m.z = pyo.Var(domain=pyo.Binary), pyo.Var(domain=pyo.Binary)
    m.one = pyo.Constraint(expr=m.x + m.z == 1)
    m.cost = pyo.Objective(expr=m.theta * m.x + m.u * m.z)
    rng = np.random.default_rng(0)
    u = rng.uniform(103, 112, 2000)
    y = u > 105 + rng.normal(size=2000)
    problem = iop.ForwardProblem(m, [m.u], [m.theta], [m.x])
    fit = iop.estimate(problem, iop.Observations(u, y), "fenchel_young")
    exact = brentq(lambda theta: norm.cdf(u - theta).mean() - y.mean(), 100, 110)
    assert fit.theta.iloc[0] == pytest.approx(exact, abs=0.05)


@pytest.mark.parametrize("margin", [0, 0.05])
def test_suboptimality_is_the_lp_over_all_rivals(margin):
    case = cover(total=1)
    u, y = case.rows(40, TRUTH, noise=0.4)
    apart = y[:, None] - case.options
    slopes = np.einsum("nok,nkj->noj", apart, u.reshape(40, 5, 3)).reshape(-1, 3)
    exact = linprog(
        np.append(np.zeros(3), np.full(40, 1 / 40)),
        np.hstack([slopes, -np.eye(40).repeat(len(case.options), axis=0)]),
        -margin * np.abs(apart).sum(axis=2).ravel(),
        [[1] * 3 + [0] * 40],
        [1],
    )
    fit = iop.estimate(case.problem, iop.Observations(u, y), "suboptimality", margin=margin)
    assert fit.objective == pytest.approx(exact.fun, rel=1e-5) and fit.gap <= 1e-5
    assert fit.lower_bound <= exact.fun * (1 + 1e-9)


@pytest.mark.parametrize("margin", [None, 0])
@pytest.mark.parametrize("theta", [(0, 10), (None, None)])
def test_suboptimality_does_not_collapse(margin, theta):
    case = assignment(theta=theta)
    data = iop.Observations(*case.rows(200, TRUTH, noise=0.3))
    fit = iop.estimate(case.problem, data, "suboptimality", margin=margin)
    assert shares(fit) == pytest.approx(TRUTH / 10, abs=0.07)
    assert any("sets the scale" in text for text in fit.warnings) == (margin == 0)


@pytest.mark.parametrize(("curve", "unit"), [(0, 1e3), (0.05, 1)])
def test_hidden_states_from_noisy_output(curve, unit):
    u, problem = hours(80), commitment(curve, unit)
    y = commit(u, RUNNING, curve)[2] + np.random.default_rng(1).normal(0, 3, (80, 3))
    data = iop.Observations(u, unit * y)
    fit = iop.estimate(problem, data)
    assert fit.prediction_risk <= iop.risk(problem, data, RUNNING) * (1 + 1e-6)
    assert fit.theta.to_numpy() == pytest.approx(RUNNING, abs=80)


def test_an_unknown_in_a_constraint():
    """Buy as many as the unknown budget allows."""
    m = pyo.ConcreteModel()
    m.price, m.budget = pyo.Param(mutable=True, initialize=1), pyo.Var(bounds=(0, 100))
    m.count = pyo.Var(domain=pyo.NonNegativeIntegers, bounds=(0, 50))
    m.afford = pyo.Constraint(expr=m.price * m.count <= m.budget)
    m.most = pyo.Objective(expr=m.count, sense=pyo.maximize)
    problem, price = iop.ForwardProblem(m, [m.price], [m.budget]), np.linspace(3, 20, 30)
    data = iop.Observations(price, 37 // price)
    fit, ends = (
        iop.estimate(problem, data),
        [(37 // price * price).max(), ((37 // price + 1) * price).min()],
    )
    assert fit.theta.iloc[0] == pytest.approx(np.mean(ends), abs=0.01)
    assert fit.ranges().iloc[0].tolist() == pytest.approx(ends, abs=1e-3)
    with pytest.raises(iop.NotApplicableError, match="the constraint afford holds an unknown"):
        iop.estimate(problem, data, "fenchel_young")


def test_enumeration_ranges_and_the_summary():
    data = iop.Observations([1, 2, 3.5, 4, 6.5, 7, 9], [0, 1, 0, 0, 1, 1, 1])
    grid = iop.estimate(switch(), data, "enumeration", delta=1)
    assert grid.surface["risk"].tolist() == pytest.approx(
        np.array([3, 2, 2, 3, 1, 1, 1, 2, 3, 3, 4]) / 7
    )
    fit = iop.estimate(switch(), data, starts=2)
    assert fit.theta.iloc[0] == pytest.approx(5.25, abs=0.01)
    assert fit.ranges().iloc[0].tolist() == pytest.approx([4, 6.5])
    assert "85.7% are reproduced" in fit.summary()
    assert fit.diagnostics.choices["regret"] == pytest.approx((fit.theta.iloc[0] - 2) / 7)


def test_a_saved_fit_knows_its_integers(tmp_path):
    case, path = pick(1, 3, theta=(-20, 20)), tmp_path / "fit.json"
    u, y = case.rows(200, TRUTH, noise=0.5)
    fit = iop.estimate(case.problem, iop.Observations(u, y))
    fit.save(path)
    loaded = iop.load_fit(path, case.problem)
    assert fit.details["picked"] == "logit" and loaded.summary() == fit.summary()
    assert (loaded.probabilities(u) == fit.probabilities(u)).all()
    with pytest.raises(iop.ModelError, match="which decisions are integers"):
        iop.load_fit(path, pick(1, 3, theta=(-20, 20), domain=pyo.UnitInterval).problem)


def test_rows_with_no_choice():
    problem, u = commitment(observed="on"), hours(30)
    y, u[3, 0] = commit(u, RUNNING)[1], -5
    with pytest.raises(iop.SolverError, match="row 3 has no solution"):
        iop.estimate(problem, iop.Observations(u, y))
    assert iop.estimate(problem, iop.Observations(u, y), "suboptimality", infeasible="drop").n == 29
