"""The default fit of an LP predicts, says what it cannot know, and keeps to its time."""

import itertools
from types import SimpleNamespace

import numpy as np
import pyomo.environ as pyo
import pytest
from bench.plans import KINDS, random_lp
from models import merit_order, read

import pyomo_iop as iop
from pyomo_iop import _clock
from pyomo_iop.forward.convex.engine import Engine

COSTS = np.array([20, 35, 28, 50])


def hours(n=60, most=190, noise=1):
    """Return the demand, the outputs and the price; and those last two with noise."""
    rng = np.random.default_rng(0)
    demand = rng.uniform(10, most, n)
    exact = np.clip(demand[:, None] - [0, 100, 50, 150], 0, 50)
    exact = np.column_stack([exact, np.sort(COSTS)[(demand // 50).astype(int)]])
    return demand, exact, exact + noise * rng.normal(size=exact.shape)


def with_price(m):
    return [m.x, iop.Dual(m.balance)]


def test_the_default_finds_the_merit_order_and_keeps_off_its_edges():
    demand, exact, seen = hours()
    fit = iop.estimate(merit_order(), iop.Observations(demand, seen[:, :4]))
    assert fit.predict(demand) == pytest.approx(exact[:, :4], abs=1e-6)
    least = ((seen - exact)[:, :4] ** 2).sum(axis=1).mean()
    assert (fit.objective, fit.prediction_risk, fit.risk) == pytest.approx((least,) * 3)
    assert np.diff([20, *fit.theta.to_numpy()[[1, 0, 2]], 100]).min() > 5
    assert fit.ranges().to_numpy() == pytest.approx(np.tile([20, 100], (3, 1)))
    assert fit.summary().count("bounded below only") == 3


@pytest.mark.parametrize("method", ["least_squares", "enumeration"])
def test_a_named_method_says_that_it_owes_its_risk_to_ties(method):
    demand, _, seen = hours(10)
    options = {"delta": 10} if method == "enumeration" else {}
    fit = iop.estimate(merit_order(), iop.Observations(demand, seen[:, :4]), method, **options)
    errors = fit.predict(demand) - seen[:, :4]
    assert fit.prediction_risk == pytest.approx((errors**2).sum(axis=1).mean())
    assert fit.prediction_risk > 10 * fit.risk
    assert any("ties" in text for text in fit.warnings)
    r_squared = 1 - (errors**2).mean(axis=0) / seen[:, :4].var(axis=0)
    assert fit.diagnostics.residuals["r_squared"].to_numpy() == pytest.approx(r_squared)


@pytest.mark.parametrize("order", list(itertools.permutations(range(3)))[::2])
def test_a_tie_is_broken_by_the_analytic_centre_in_any_order(order):
    """Plants of 10, 10 and 30 at one cost share 30: the product of the slacks is greatest."""
    capacity = np.array([10, 10, 30])[list(order)]
    m = pyo.ConcreteModel()
    m.u, m.theta = pyo.Param(mutable=True, initialize=1), pyo.Var(bounds=(1, 2))
    m.x = pyo.Var(range(3), bounds=lambda _, k: (0, capacity[k]))
    m.balance = pyo.Constraint(expr=sum(m.x.values()) == m.u)
    m.cost = pyo.Objective(expr=m.theta * sum(m.x.values()))
    small = np.linspace(0, 10, 1_000_001)[1:-1]
    small = small[np.argmax((small * (10 - small)) ** 2 * (30 - 2 * small) * 2 * small)]
    fit = iop.estimate(read(m), iop.Observations([30], [capacity * 0.6]))
    right = np.where(capacity == 10, small, 30 - 2 * small)
    assert fit.predict([30])[0] == pytest.approx(right, abs=1e-4)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize(("seed", "noise"), [(1, 0.01), (3, 0.05)])
def test_random_plans_and_diets_are_predicted_as_well_as_by_the_truth(kind, seed, noise):
    plan = random_lp(kind, seed, 60, noise)
    assert iop.estimate(plan.problem, plan.data).prediction_risk <= 1.05 * plan.true_risk


@pytest.mark.parametrize(("kind", "seed"), [("diet", 1), ("plan", 5)])
def test_a_decision_that_is_wrong_in_most_rows_does_not_pass_for_noise(kind, seed):
    plan = random_lp(kind, seed, 50, 0.2)
    assert iop.estimate(plan.problem, plan.data).prediction_risk <= 1.05 * plan.true_risk


def test_a_degenerate_qp_is_predicted():
    m = pyo.ConcreteModel()
    m.u, m.theta = pyo.Param(mutable=True, initialize=1), pyo.Var(range(3), bounds=(0, 100))
    m.x, m.imports = pyo.Var(range(3), bounds=(0, 50)), pyo.Var(bounds=(0, None))
    m.balance = pyo.Constraint(expr=sum(m.x.values()) + m.imports == m.u)
    m.cost = pyo.Objective(expr=pyo.sum_product(m.theta, m.x) + 0.5 * m.imports**2)
    forward, rng = read(m), np.random.default_rng(0)
    demand = rng.uniform(10, 220, 80)
    noise = rng.normal(size=(80, 4))
    fit = iop.estimate(
        forward, iop.Observations(demand, forward.solve(demand, [35, 20, 50]).x + noise)
    )
    assert fit.prediction_risk <= (noise**2).sum(axis=1).mean()
    assert fit.theta.to_numpy() == pytest.approx([35, 20, 50], abs=0.6)


def test_prices_give_the_costs_of_marginal_plants_with_errors():
    demand, exact, seen = hours(most=140)
    fit = iop.estimate(merit_order(observed=with_price), iop.Observations(demand, seen))
    marginal = [seen[exact[:, 4] == cost, 4] for cost in COSTS[1:3]]
    assert fit.theta.to_numpy()[:2] == pytest.approx([prices.mean() for prices in marginal])
    with pytest.warns(iop.IOPWarning, match=r"theta\[3\]"):
        errors = fit.standard_errors().to_numpy()
    right = [prices.std(ddof=1) / len(prices) ** 0.5 for prices in marginal]
    assert errors == pytest.approx([*right, np.nan], nan_ok=True)
    assert fit.ranges().loc["theta[3]"].tolist() == pytest.approx([fit.theta.iloc[0], 100])


@pytest.mark.parametrize("method", ["miqp", "duality"])
def test_the_pyomo_forms_observe_prices_and_sums(method):
    def observed(m):
        m.metered = pyo.Expression(expr=m.x[0] + 2 * m.x[1])
        return [m.metered, iop.Dual(m.balance)]

    data = iop.Observations([30, 70, 90], [[30, 21], [91, 34], [129, 37]])
    fit = iop.estimate(merit_order((20, 35), observed), data, method)
    assert (fit.theta.iloc[0], fit.risk) == pytest.approx((35.5, 2.5), abs=1e-3)


@pytest.mark.parametrize("method", ["auto", "enumeration", "miqp"])
def test_rows_with_no_solution_are_named_or_dropped(method):
    demand = np.array([30, 70, 260, 90, -5, 60])
    data = iop.Observations(demand, np.clip(demand[:, None] - [0, 50], 0, 50))
    with pytest.raises(iop.IOPError, match="rows 2, 4"):
        iop.estimate(merit_order((20, 35)), data, method)
    fit = iop.estimate(merit_order((20, 35)), data, method, infeasible="drop")
    assert (fit.n, sum(fit.dropped.values())) == (4, 2)
    assert fit.risk == pytest.approx(0, abs=1e-8)


@pytest.mark.parametrize("method", ["auto", "least_squares", "enumeration", "kka", "via"])
@pytest.mark.parametrize("limit", [1, 3])
def test_a_time_limit_is_heeded_within_a_step(method, limit, monkeypatch):
    """Time is counted in forward solves, so that nothing here is timed."""
    solves, solve = [], Engine.solve

    def counted(*arguments, **options):
        solves.append(1)
        return solve(*arguments, **options)

    monkeypatch.setattr(Engine, "solve", counted)
    monkeypatch.setattr(_clock, "time", SimpleNamespace(perf_counter=lambda: float(len(solves))))
    demand, _, seen = hours()
    data = iop.Observations(demand, seen[:, :4])
    try:
        assert iop.estimate(merit_order(), data, method, time_limit=limit).status == "limit"
    except iop.SolverError as error:
        assert "time limit" in str(error)
    assert len(solves) <= limit + 2
