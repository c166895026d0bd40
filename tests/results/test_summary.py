"""Each warning and line where it belongs, and nearby where it does not. All data is simulated."""

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from discrete import pick
from models import merit_order, problem, read, regression, scalar

import pyomo_iop as iop


def text_of(fit):
    return " ".join(fit.summary().split())


def multiples(count):
    m = pyo.ConcreteModel()
    m.theta, m.x = pyo.Var(bounds=(0, 5)), pyo.Var(range(count))
    m.cost = pyo.Objective(expr=sum((m.x[k] - k * m.theta) ** 2 for k in m.x))
    return read(m)


@pytest.mark.parametrize(("rows", "bend", "fires"), [(1, 0, False), (4, 0, False), (4, 1, True)])
def test_a_constant_must_win_by_more_than_chance(rows, bend, fires):
    k = np.arange(20)
    y = 2 * k + bend * (k - 10) ** 2 + np.random.default_rng(0).normal(size=(rows, 20))
    text = text_of(iop.estimate(multiples(20), iop.Observations(None, y), starts=1))
    assert ("does not fit" in text) == fires
    assert ("for a constant" in text) == (rows > 1)


@pytest.mark.parametrize("method", ["logit", "fenchel_young"])
def test_choices_are_set_against_a_constant_of_their_kind(method):
    rng = np.random.default_rng(0)
    costs = rng.normal(size=(200, 2))
    y = np.eye(2)[(costs - rng.gumbel(size=(200, 2))).argmin(axis=1)]
    fit = iop.estimate(pick(1, 2, traits=1).problem, iop.Observations(costs, y), method)
    own, constants = fit.predict(costs), np.eye(2)
    if method == "logit":
        own, constants = fit.probabilities(costs), [y.mean(axis=0)]
    risks = [((y - guess) ** 2).sum() / 200 for guess in (own, *constants)]
    found = fit.diagnostics
    assert found.comparison == pytest.approx({"model": risks[0], "constant": min(risks[1:])})
    assert found.beats_constant and fit.prediction_risk > found.constant_risk
    assert f"against {min(risks[1:]):.7g} for" in text_of(fit)


def test_observed_prices_fix_the_scale():
    m = scalar(lambda m: m.theta * m.x, rows={"need": lambda m: m.x >= m.u})
    with pytest.warns(iop.IOPWarning, match="fits any data"):
        read(m)
    fit = iop.estimate(read(m, observed=[iop.Dual(m.need)]), iop.Observations([1, 2], [0.9, 1.1]))
    assert "fits any data" not in text_of(fit)


@pytest.mark.parametrize("noise", [0, 0.1])
def test_an_exact_fit_shows_no_gap(noise):
    forward = problem(lambda m: m.x**2 - (m.theta + m.u) * m.x, (0, 9))
    y = (0.7 + np.arange(3)) / 2 + noise * np.array([1, -1, 1])
    text = text_of(iop.estimate(forward, iop.Observations(np.arange(3), y)))
    assert ("an exact fit" in text, "gap" in text) == (not noise, bool(noise))


@pytest.mark.parametrize(("unit", "noise", "fires"), [(8, 1, True), (2, 1, False), (1, 8, False)])
def test_a_column_dominates_by_its_units_and_not_by_its_noise(unit, noise, fires):
    m = pyo.ConcreteModel()
    m.u, m.theta, m.a, m.b = pyo.Param(mutable=True, initialize=0), pyo.Var(), pyo.Var(), pyo.Var()
    m.cost = pyo.Objective(expr=(m.a - m.theta - m.u) ** 2 + (m.b / unit - m.theta - m.u) ** 2)
    rng = np.random.default_rng(0)
    u = rng.uniform(0, 99, (200, 1))
    y = (u + rng.normal(size=(200, 2)) * [1, noise]) * [1, unit]
    fit = iop.estimate(read(m), iop.Observations(u, y), starts=1)
    assert ("b dominates" in text_of(fit)) == fires


@pytest.mark.parametrize("fires", [True, False])
def test_a_gross_row_few_informative_rows_and_an_edge(fires):
    noise, u = np.random.default_rng(0).normal(0, 0.1, 100), np.arange(100)

    forward = problem(lambda m: (m.x - m.theta - m.u) ** 2, (None, 200))

    def text(y, u=u, method="least_squares", **options):
        return text_of(iop.estimate(forward, iop.Observations(u, y + noise), method, **options))

    assert ("Row 7 makes up" in text(1 + u + (u == 7) * (9 if fires else 0.5))) == fires
    assert ("edge of Theta" in text(u + (2.1 if fires else 1.9))) == fires
    high = u + 200 - (3 if fires else 9)
    assert ("carry information" in text(np.minimum(high + 0.5, 200), high)) == fires
    coarse = text(0.6 + u, method="enumeration", delta=1 if fires else 0.002)
    assert ("not a minimum" in coarse) == fires


@pytest.mark.filterwarnings("error::pyomo_iop.IOPWarning")
def test_ranges_do_not_warn_of_rows_that_have_no_weight():
    m = scalar(lambda m: (m.x - m.theta) ** 2, lambda m: (m.u, 3), (0, 3))
    m.x.domain = pyo.Integers
    data = iop.Observations([0, 0, 5], [1, 1, 1], [1, 1, 0])
    fit = iop.estimate(read(m), data, "enumeration", delta=1)
    assert fit.ranges().iloc[0].tolist() == pytest.approx([0.5, 1.5], abs=1e-3)


def test_a_summary_fits_on_a_screen_and_says_why_errors_are_missing():
    u = np.random.default_rng(0).normal(size=(50, 30)) * (np.arange(30) < 22)
    fit = iop.estimate(regression(30, (0, 2)), iop.Observations(u, u.sum(axis=1)), starts=1)
    lines = fit.summary().splitlines()
    assert len(lines) < 50 and max(map(len, lines)) <= 100
    for part in (
        "and 10 more; see",
        "identified: 5 more",
        "Errors No standard error for theta[22]",
    ):
        assert part in text_of(fit)
    assert len(fit.warnings) == 8


def test_a_capacity_has_an_error_and_a_cost_beside_it_has_none():
    m = pyo.ConcreteModel()
    m.u, m.theta = pyo.Param(mutable=True, initialize=1), pyo.Var(["size", "cost"], bounds=(1, 9))
    m.x = pyo.Var(bounds=(0, None))
    m.most = pyo.Constraint(expr=m.x <= m.theta["size"])
    m.cost = pyo.Objective(expr=(m.theta["cost"] - m.u) * m.x)
    u = np.linspace(0, 10, 40)
    y = 5 * (u > 4) + np.random.default_rng(0).normal(0, 0.1, 40)
    fit = iop.estimate(read(m), iop.Observations(u, y))
    with pytest.warns(iop.IOPWarning, match=r"No standard error for theta\[cost\]"):
        size, cost = fit.standard_errors()
    assert size == pytest.approx(y[u > 4].std(ddof=1) / (u > 4).sum() ** 0.5) and np.isnan(cost)


def test_an_lp_says_why_it_has_no_errors():
    forward = merit_order((20, 35))
    fit = iop.estimate(forward, iop.Observations([30, 70], [[30, 0], [50, 21]]))
    assert "Errors none: the solutions move with theta only by jumps" in text_of(fit)


@pytest.mark.parametrize("domain", [pyo.Reals, pyo.Integers], ids=["LP", "integers"])
def test_hidden_decisions_may_change_within_a_range(domain):
    """The first plant runs first while theta is above its 20, whatever the other two do."""
    m = pyo.ConcreteModel()
    m.u, m.theta = pyo.Param(range(2), mutable=True, initialize=1), pyo.Var(bounds=(0, 100))
    m.x = pyo.Var(range(3), bounds=(0, 5), domain=domain)
    m.balance = pyo.Constraint(expr=sum(m.x.values()) == m.u[0])
    m.cost = pyo.Objective(expr=20 * m.x[0] + m.theta * m.x[1] + m.u[1] * m.x[2])
    data = iop.Observations([[3, 40], [7, 50], [8, 70]], [3, 5, 5])
    fit = iop.estimate(read(m, observed=[m.x[0]]), data)
    assert "same fit from" not in fit.summary()
    assert "only after ranges()" in fit.to_dict()["errors_note"]
    assert fit.ranges().iloc[0].tolist() == pytest.approx([20, 100], abs=1e-3)
    assert "same fit from" in fit.summary()
    assert "only after ranges()" not in fit.to_dict()["errors_note"]


def test_long_column_names_and_a_regret_that_is_only_rounding_stay_short():
    m = pyo.ConcreteModel()
    m.u, m.t = pyo.Param(range(30), mutable=True, initialize=1), pyo.Var(bounds=(1, 2))
    m.x = pyo.Var(range(30), domain=pyo.Binary)
    m.one = pyo.Constraint(expr=sum(m.x.values()) == 1)
    m.cost = pyo.Objective(expr=sum((m.u[k] + m.t * k) * m.x[k] for k in m.x))
    problem, u = (
        iop.ForwardProblem(m, [m.u], [m.t]),
        np.random.default_rng(0).uniform(1, 9, (9, 30)),
    )
    names = [f"the price that was quoted by the firm {'z' * k}" for k in range(30)]
    data = iop.Observations(pd.DataFrame(u, columns=names), problem.solve(u, 1.5).x)
    fit = iop.estimate(problem, data, "enumeration", delta=0.5)
    fit.diagnostics.choices["regret"] = -1e-16
    labels = [line[:13].strip() for line in fit.summary().splitlines()]
    assert labels.index("Risk") - labels.index("Inputs") <= 6
    assert "0 a row, under the fitted costs: 0.00% of" in fit.summary()


def test_long_names_shorten_the_lists_in_a_summary():
    m, names = pyo.ConcreteModel(), [f"{'long ' * 8}name {k}" for k in range(6)]
    m.theta, m.x = pyo.Var(names, bounds=(0, 1)), pyo.Var(names)
    m.cost = pyo.Objective(expr=sum((m.x[k] - m.theta[k]) ** 2 for k in names))
    fit = iop.estimate(read(m), iop.Observations(None, [[2] * 6, [3] * 6]), starts=1)
    assert "name 1] and 4 more: on the edge" in text_of(fit)
    assert "upper bound and 5 more." in text_of(fit)
