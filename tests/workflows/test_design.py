"""The leader's problem against closed forms and brute force, on simulated data."""

import itertools

import numpy as np
import pyomo.environ as pyo
import pytest
from models import read, scalar

import pyomo_iop as iop


def buyer():
    return scalar(lambda m: m.x**2 / 2 - (m.theta - m.u) * m.x, (0, None), (1, 30))


@pytest.fixture(scope="module")
def fit():
    rng = np.random.default_rng(0)
    price = rng.uniform(1, 9, 50)
    return iop.estimate(read(buyer()), iop.Observations(price, 10 - price + rng.normal(size=50)))


def test_a_monopolists_price_and_the_interval_of_its_profit(fit):
    m, worth = buyer(), fit.theta.iloc[0]
    best = iop.design(m, fit, (m.u - 2) * m.x, {"u": (0, 300)}, sense=pyo.maximize, level=0.8)
    price = (worth + 2) / 2
    assert (best.inputs["u"], best.value) == pytest.approx((price, (price - 2) ** 2))
    ends = (price - 2) * (fit.confidence_intervals(0.8).to_numpy()[0] - price)
    assert [best.lower, best.upper] == pytest.approx(ends, rel=1e-5)
    assert "local" in repr(best) and m.component("goal") is None


def test_a_design_keeps_to_inputs_with_a_solution(fit):
    m = buyer()
    m.purse = pyo.Constraint(expr=(1, m.x, 7 - m.u))
    assert iop.design(m, fit, -m.u, {"u": (0, 30)}).inputs["u"] == pytest.approx(6, abs=1e-4)
    with pytest.raises(iop.SolverError, match="every row has a solution"):
        iop.design(m, fit, -m.u, {"u": (8, 30)})


def test_prices_of_goods_that_are_substitutes():
    m, slopes, costs = pyo.ConcreteModel(), np.eye(3) + 2, np.array([1, 2, 1.5])
    m.u, m.x, m.theta = pyo.Param(range(3), mutable=True, default=1), pyo.Var(range(3)), pyo.Var()
    x, u = (np.array([part[k] for k in range(3)]) for part in (m.x, m.u))
    m.cost = pyo.Objective(expr=x @ slopes @ x / 2 + u @ x - m.theta * x.sum())
    fit = iop.estimate(read(m), iop.Observations([[3, 3, 3]], [[1, 1, 1]]), starts=1)
    best = iop.design(m, fit, (costs - u) @ x, {"u": (0, 20), "u[2]": (0, 9)})
    assert best.inputs.tolist() == pytest.approx((10 + costs) / 2, rel=1e-5)


def bridges(domain, count):
    """A driver takes one of the toll bridges, or a detour that costs theta a minute."""
    m, ways = pyo.ConcreteModel(), range(count)
    m.toll, m.detour = (pyo.Param(ways, mutable=True, initialize=1) for _ in range(2))
    m.theta, m.x = pyo.Var(bounds=(0.1, 2)), pyo.Var(ways, domain=domain)
    m.one = pyo.Constraint(expr=sum(m.x.values()) <= 1)
    m.cost = pyo.Objective(expr=sum((m.toll[k] - m.theta * m.detour[k]) * m.x[k] for k in ways))
    forward = iop.ForwardProblem(m, [m.toll, m.detour], [m.theta])
    u = np.random.default_rng(0).uniform(0, [10] * count + [20] * count, (30, 2 * count))
    data = iop.Observations(u, forward.solve(u, 0.5).x)
    return m, iop.estimate(forward, data, "enumeration", delta=0.1)


@pytest.mark.parametrize("domain", [pyo.Binary, pyo.UnitInterval], ids=["integers", "LP"])
def test_a_toll_stays_on_the_side_where_the_drivers_cross(domain):
    m, fit = bridges(domain, 1)
    drivers, limit = [[0, 4], [0, 12], [0, 14], [0, 20]], 12 * fit.theta.iloc[0]
    best = iop.design(m, fit, m.toll[0] * m.x[0], {"toll": (0, 12)}, drivers, pyo.maximize)
    assert limit - 1e-3 < best.inputs.iloc[0] < limit - 1e-5
    assert best.value == pytest.approx(0.75 * best.inputs.iloc[0])
    if domain is pyo.Binary:
        with pytest.warns(iop.IOPWarning, match="need not reach their level"):
            assert best.lower <= best.value <= best.upper


def test_two_tolls_do_as_well_as_a_grid():
    m, fit = bridges(pyo.Binary, 2)
    u = np.random.default_rng(1).uniform(0, 20, (8, 4))
    best = iop.design(m, fit, -pyo.sum_product(m.toll, m.x), {"toll": (0, 10)}, u)

    def revenue(tolls):
        gains = fit.theta.iloc[0] * u[:, 2:] - tolls
        return np.mean(np.array(tolls)[gains.argmax(axis=1)] * (gains.max(axis=1) > 0))

    assert -best.value == pytest.approx(revenue(best.inputs.to_numpy()))
    assert -best.value >= max(map(revenue, itertools.product(np.linspace(0, 10, 60), repeat=2)))


@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("model", lambda m: None),
        ("fit", lambda m: 3),
        ("goal", lambda m: "x"),
        ("goal", lambda m: m.x >= 1),
        ("goal", lambda m: m.clone().x),
        ("goal", lambda m: pyo.floor(m.x)),
        ("choose", lambda m: ["u"]),
        ("choose", lambda m: {"theta": (0, 1)}),
        ("choose", lambda m: {"u": 1}),
        ("choose", lambda m: {"u": (0, None)}),
        ("choose", lambda m: {"u": (1, 0)}),
        ("sense", lambda m: "up"),
        ("level", lambda m: 2),
    ],
)
def test_a_bad_argument_is_named(fit, name, value):
    m = buyer()
    arguments = {"model": m, "fit": fit, "goal": m.x, "choose": {"u": (0, 1)}, name: value(m)}
    with pytest.raises(iop.OptionError, match=name):
        iop.design(**arguments)


def test_an_input_must_be_continuous_to_be_chosen_and_else_have_a_value():
    m = pyo.ConcreteModel()
    m.u, m.x, m.theta = pyo.Var(range(2)), pyo.Var(), pyo.Var()
    m.cost = pyo.Objective(expr=(m.x - m.theta - m.u[0] - m.u[1]) ** 2)
    fit = iop.estimate(read(m), iop.Observations([[1, 1]], [3]), starts=1)
    with pytest.raises(iop.OptionError, match="u must be given"):
        iop.design(m, fit, m.x, {"u[0]": (0, 1)})
    m.u[0].domain = pyo.Binary
    with pytest.raises(iop.OptionError, match="choose takes only continuous"):
        iop.design(m, fit, m.x, {"u": (0, 1)})
