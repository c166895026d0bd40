"""The leader's problem against closed forms and brute force, on simulated data."""

import functools
import itertools
import runpy
import sys

import numpy as np
import pyomo.environ as pyo
import pytest
from models import ROOT, read, scalar

import pyomo_iop as iop
from pyomo_iop.workflows import designing
from pyomo_iop.workflows.leader import proof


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
    assert "global" in repr(best) and best.bound == pytest.approx(best.value)


def test_a_design_keeps_to_inputs_with_a_solution(fit):
    m = buyer()
    m.purse = pyo.Constraint(expr=(1, m.x, 7 - m.u))
    best = iop.design(m, fit, -m.u, {"u": (0, 30)})
    assert (best.inputs["u"], best.status) == (pytest.approx(6), "global")
    with pytest.raises(iop.SolverError, match="every row has a solution"):
        iop.design(m, fit, -m.u, {"u": (8, 30)})


def test_there_is_no_interval_where_a_near_theta_has_no_solution(fit):
    m = buyer()
    m.purse = pyo.Constraint(expr=m.x <= m.theta - m.u)
    with pytest.warns(iop.IOPWarning, match="no interval"):
        assert np.isnan(iop.design(m, fit, -m.u, {"u": (0, 30)}).upper)


@pytest.mark.parametrize("unit", [1e-6, 1e5])
def test_a_narrow_best_region_is_found_in_any_units(fit, unit):
    """Below the worth, which is a millionth of the range, the profit is a parabola."""
    m = scalar(lambda m: m.x**2 / 2 - (m.theta - m.u / unit) * m.x, (0, None), (1, 30))
    best = iop.design(m, fit, (2 - m.u / unit) * m.x, {"u": (0, 1e7 * unit)})
    assert best.inputs["u"] / unit == pytest.approx((fit.theta.iloc[0] + 2) / 2)
    assert best.status == "global"


def test_a_smooth_follower_is_searched_and_nothing_is_claimed(fit):
    m = scalar(lambda m: m.u * m.x - m.theta * pyo.log(1 + m.x), (0, None), (1, 30))
    best = iop.design(m, fit, (2 - m.u) * m.x, {"u": (1, 30)})
    assert best.inputs["u"] == pytest.approx((2 * fit.theta.iloc[0]) ** 0.5, rel=1e-5)
    assert (best.status, best.bound) == ("local", None) and "not piecewise linear" in best.reason


def test_a_design_keeps_off_the_edge_of_a_step(fit):
    m, worth = buyer(), fit.theta.iloc[0]
    best = iop.design(m, fit, (2 - m.u) * pyo.floor(m.x), {"u": (0, 10)})
    assert worth - 4 - 1e-3 < best.inputs["u"] < worth - 4 - 1e-5 and best.status == "local"
    m.cost.set_value(m.x**2 / 2 - (m.theta - pyo.floor(m.u)) * m.x)  # a buyer who overlooks cents
    assert 6 - 1e-3 < iop.design(m, fit, -m.u * m.x, {"u": (0, 10)}).inputs["u"] < 6 - 1e-5


@pytest.mark.parametrize(
    ("domain", "status"), [(pyo.Reals, "global"), (pyo.Integers, "local")], ids=["LP", "integers"]
)
def test_a_capacity(fit, domain, status):
    """Each of three units earns 2, and the square of the capacity costs a half."""
    m = scalar(lambda m: -m.theta * m.x, (0, 3), (1, 30), {"room": lambda m: m.x <= m.u})
    m.x.domain = domain
    best = iop.design(m, fit, m.u**2 / 2 - 2 * m.x, {"u": (0, 7)})
    assert (best.inputs["u"], best.value) == pytest.approx((2, -2), abs=1e-3)
    assert best.status == status


def test_a_goal_that_is_curved_takes_the_predicted_side_of_a_lasting_tie(fit, monkeypatch):
    """Two hours at one price share the load. Above a price of theta, a third takes it all."""
    m = pyo.ConcreteModel()
    m.u, m.theta = pyo.Param(mutable=True, initialize=1), pyo.Var(bounds=(1, 30))
    m.x = pyo.Var(range(3), bounds=(0, None))
    m.need = pyo.Constraint(expr=sum(m.x.values()) == 4)
    m.cost = pyo.Objective(expr=m.u * (m.x[0] + m.x[1]) + m.theta * m.x[2])
    best = iop.design(m, fit, iop.maximum(m.x) - m.u / 100, {"u": (0, 20)})
    assert best.value == pytest.approx(2 - fit.theta.iloc[0] / 100, abs=1e-5)
    assert best.status == "global"
    m.need.set_value(sum(m.x.values()) == m.u)  # now the tie moves, and is not followed
    m.cost.set_value(m.theta * m.x[2])
    monkeypatch.setattr(designing, "search", lambda *_: (np.array([20.0]), "local"))
    best = iop.design(m, fit, (m.x[0] - 3) ** 2, {"u": (0, 20)})
    assert best.value == pytest.approx(7**2) and "many best" in best.reason


def test_prices_of_goods_that_are_substitutes():
    m, slopes, costs = pyo.ConcreteModel(), np.eye(3) + 2, np.array([1, 2, 1.5])
    m.u, m.x, m.theta = pyo.Param(range(3), mutable=True, default=1), pyo.Var(range(3)), pyo.Var()
    x, u = (np.array([part[k] for k in range(3)]) for part in (m.x, m.u))
    m.cost = pyo.Objective(expr=x @ slopes @ x / 2 + u @ x - m.theta * x.sum())
    fit = iop.estimate(read(m), iop.Observations([[3, 3, 3]], [[1, 1, 1]]), starts=1)
    best = iop.design(m, fit, (costs - u) @ x, {"u": (0, 20), "u[2]": (0, 9)})
    assert best.inputs.tolist() == pytest.approx((10 + costs) / 2) and best.status == "global"
    best = iop.design(m, fit, pyo.exp((costs - u) @ x / 10), {"u": (0, 20)})
    assert best.inputs.tolist() == pytest.approx((10 + costs) / 2, rel=1e-4)
    assert best.status == "local"


@pytest.mark.parametrize("quadratic", [False, True], ids=["LP", "QP"])
def test_two_inputs_in_costs_and_sides_do_as_well_as_a_grid(quadratic):
    """The goal is not convex, and at some inputs there is no solution."""
    rng, m = np.random.default_rng(1), pyo.ConcreteModel()
    m.u, m.theta = pyo.Param(range(2), mutable=True, initialize=1), pyo.Var(bounds=(1, 30))
    m.x = pyo.Var(range(3), bounds=(-1, 2))
    x, u = np.array(list(m.x.values())), np.array([m.u[0], m.u[1]])
    C, A, B, G = (rng.normal(size=shape) for shape in [(3, 2), (2, 3), (2, 2), (2, 3)])
    m.cost = pyo.Objective(expr=int(quadratic) * (x @ x) + (C @ u) @ x + m.theta / 10 * x[0])
    m.rows = pyo.Constraint(range(2), rule=lambda _, j: A[j] @ x <= 1 + 3 * B[j] @ u)
    forward = read(m)
    own = iop.estimate(forward, iop.Observations([[0, 0]], [[0, 0, 0]]), "enumeration", delta=30)
    best = iop.design(m, own, u @ G @ x, {"u": (-2, 2)})
    grid = np.array([best.inputs, *itertools.product(np.linspace(-2, 2, 15), repeat=2)])
    values = ((grid @ G) * forward.solve(grid, own.theta).x).sum(axis=1)
    assert best.status == "global" and np.isnan(values).any()
    assert best.bound - 1e-9 <= best.value == pytest.approx(values[0])
    assert best.bound <= np.nanmin(values) + 1e-9 and best.value == pytest.approx(best.bound, 1e-3)


@functools.cache
def bridges(whole, count):
    """A driver takes one of the toll bridges, or a detour that costs theta a minute."""
    m, ways = pyo.ConcreteModel(), range(count)
    m.toll, m.detour = (pyo.Param(ways, mutable=True, initialize=1) for _ in range(2))
    m.theta, m.x = (
        pyo.Var(bounds=(0.1, 2)),
        pyo.Var(ways, domain=pyo.Binary if whole else pyo.UnitInterval),
    )
    m.one = pyo.Constraint(expr=sum(m.x.values()) <= 1)
    m.cost = pyo.Objective(expr=sum((m.toll[k] - m.theta * m.detour[k]) * m.x[k] for k in ways))
    forward = iop.ForwardProblem(m, [m.toll, m.detour], [m.theta])
    u = np.random.default_rng(0).uniform(0, [10] * count + [20] * count, (30, 2 * count))
    data = iop.Observations(u, forward.solve(u, 0.5).x)
    return m, iop.estimate(forward, data, "enumeration", delta=0.1)


@pytest.mark.parametrize("whole", [True, False], ids=["integers", "LP"])
def test_a_toll_stays_on_the_side_where_the_drivers_cross(whole):
    m, fit = bridges(whole, 1)
    drivers, limit = [[0, 4], [0, 12], [0, 14], [0, 20]], 12 * fit.theta.iloc[0]
    best = iop.design(m, fit, m.toll[0] * m.x[0], {"toll": (0, 12)}, drivers, pyo.maximize)
    assert limit - 1e-3 < best.inputs.iloc[0] < limit - 1e-5
    assert best.value == pytest.approx(0.75 * best.inputs.iloc[0])
    assert (best.status, best.bound) == ("global", pytest.approx(0.75 * limit))
    edge = iop.design(m, fit, -m.toll[0] * m.x[0], {"toll": (0, limit)}, drivers)
    assert edge.inputs.iloc[0] < limit - 1e-5  # a tie at the end of a range earns nothing
    free = iop.design(m, fit, -m.toll[0] * m.x[0], {"toll": (0, 5.5)}, drivers)
    assert free.inputs.iloc[0] == 5.5
    if whole:
        with pytest.warns(iop.IOPWarning, match="need not reach their level"):
            assert best.lower <= best.value <= best.upper


@pytest.mark.parametrize("affordable", [True, False])
def test_two_tolls_do_as_well_as_a_grid(affordable, monkeypatch):
    m, fit = bridges(True, 2)
    u = np.random.default_rng(1).uniform(0, 20, (8, 4))
    if not affordable:  # there is enough for the pieces and a few nodes
        monkeypatch.setattr(proof, "_NODE", 500_000)
    best = iop.design(m, fit, -pyo.sum_product(m.toll, m.x), {"toll": (0, 10)}, u)

    def revenues(tolls):
        gains = fit.theta.iloc[0] * u[:, 2:] - tolls[:, None]
        paid = np.take_along_axis(tolls, gains.argmax(axis=2), axis=1)
        return np.mean(paid * (gains.max(axis=2) > 0), axis=1)

    grid = revenues(np.array(list(itertools.product(np.linspace(0, 10, 200), repeat=2))))
    assert -best.value == pytest.approx(revenues(best.inputs.to_numpy()[None])[0])
    assert -best.bound >= -best.value >= grid.max()
    assert best.status == ("global" if affordable else "local")
    assert (best.value == pytest.approx(best.bound, rel=1e-4)) == affordable


def test_the_worked_tariff_is_that_of_the_closed_form(monkeypatch, tmp_path):
    monkeypatch.syspath_prepend(folder := ROOT / "instances" / "tariff")
    try:
        names, truth = (runpy.run_path(str(folder / name)) for name in ("run.py", "simulate.py"))
    finally:
        sys.modules.pop("model", None)
    fit, best = names["run"](19, tmp_path / "tariff.png", [30])
    bands = np.array(names["BAND"])[:, None] == ["night", "day", "peak"]
    cold = np.loadtxt(folder / "simulated.csv", delimiter=",", skiprows=1)[:19, 3].mean()

    def gain(theta):
        """Off the bounds, it is ``slopes @ s - s @ bends @ s / 2`` at surcharges s."""
        stiffness = theta[0] * np.eye(12) + theta[1]
        changes = -np.linalg.solve(stiffness, bands)
        slopes = (25 - 4 - 10 * (theta[3:] + theta[2] * cold)) @ changes
        return slopes, changes.T @ (stiffness + 10 * np.eye(12)) @ changes

    slopes, bends = gain(fit.theta.to_numpy())
    s = np.linalg.solve(bends, slopes)
    assert [*best.inputs, best.value] == pytest.approx([*(25 + s), slopes @ s / 2])
    slopes, bends = gain(np.array(truth["TRUTH"]))
    assert best.lower < slopes @ s - s @ bends @ s / 2 < best.upper and best.status == "global"
    assert (tmp_path / "tariff.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("model", lambda m: None),
        ("fit", lambda m: 3),
        ("goal", lambda m: "x"),
        ("goal", lambda m: m.x >= 1),
        ("goal", lambda m: m.clone().x),
        ("goal", lambda m: m.add_component("idle", pyo.Var()) or m.idle),
        ("goal", lambda m: m.add_component("p", pyo.Param(mutable=True)) or m.p * m.x),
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


@pytest.mark.filterwarnings("error")
def test_the_chosen_column_may_be_empty_and_rows_count_by_their_weights(fit):
    m, worth = buyer(), fit.theta.iloc[0]
    assert iop.design(m, fit, -m.u * m.x, {"u": (0, 9)}, [np.nan] * 2).value == pytest.approx(
        -(worth**2) / 4
    )
    m.rival = pyo.Param(mutable=True, initialize=0)
    m.cost.expr += m.rival * m.x
    u = np.array([[1, 0], [2, 2], [3, 5]])
    rows = iop.Observations(u, 10 - u.sum(axis=1), [3, 1, 0])
    exact = iop.estimate(iop.ForwardProblem(m, [m.u, m.rival], [m.theta]), rows, starts=1)
    best = iop.design(m, exact, -m.u * m.x, {"u": (0, 6)}, rows)
    assert best.inputs["u"] == pytest.approx((10 - 2 / 4) / 2)


def test_a_goal_that_vanishes_at_its_best_keeps_no_margin(fit):
    m = buyer()
    best = iop.design(m, fit, (m.x - m.theta) ** 2 / 3 + 0.7 * m.u * m.x, {"u": (0, 7)})
    assert (best.inputs["u"], best.status) == (0, "global")
