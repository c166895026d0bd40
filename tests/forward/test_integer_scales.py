"""No integer route's answer depends on units, origins, a big M, or the rows solved before it."""

import itertools
from typing import NamedTuple

import numpy as np
import pyomo.environ as pyo
import pytest
from scipy.optimize import linprog

import pyomo_iop as iop
from pyomo_iop.algebra import highs
from pyomo_iop.forward.integer.scip import Scip


class Spelling(NamedTuple):
    """One problem can be written in any of these ways."""

    big_m: float = 30.0  # in the first units
    unit: float = 1.0  # of the continuous decisions
    origin: float = 0.0  # of the decisions that are not binary
    row: float = 1.0  # a factor on each constraint
    money: float = 1.0
    constant: float = 0.0  # added to the objective


def spellings(count):
    """The extremes one at a time, and some mixtures."""
    rng = np.random.default_rng(0)
    extremes = [Spelling(big_m=1e5), Spelling(big_m=1e10), Spelling(origin=1e6)]
    powers = rng.uniform([2, -6, 0, -6, -6, 0], [10, 6, 4, 6, 6, 15], (count, 6))
    return extremes + [Spelling(*row) for row in (10**powers).tolist()]


def given(*index):
    return pyo.Param(*index, mutable=True, initialize=1)


def amounts(m, count, how, most=None):
    """Add continuous decisions; return them in the first units."""
    top = None if most is None else (most + how.origin) * how.unit
    m.x = pyo.Var(range(count), bounds=(how.origin * how.unit, top))
    return [m.x[k] / how.unit - how.origin for k in range(count)]


def finished(m, how, rows, cost):
    m.rows = pyo.ConstraintList()
    for row in rows:
        m.rows.add(how.row * row <= 0)
    m.cost = pyo.Objective(expr=how.money * (cost + how.constant))
    return iop.ForwardProblem(m, [m.u], [m.theta])


def switches(count):
    return np.array(list(itertools.product([0.0, 1.0], repeat=count)))


def plants(count, how, curve=0.0, most=None):
    """Plants with a fixed charge meet a demand, the last input. The others are their unit costs."""
    m, each = pyo.ConcreteModel(), range(count)
    m.u, m.theta = given(range(count + 1)), pyo.Var(bounds=(0, 9))
    m.on = pyo.Var(each, domain=pyo.Binary)
    x = amounts(m, count, how, most)
    rows = [x[k] - how.big_m * m.on[k] for k in each] + [m.u[count] - sum(x)]
    cost = sum(m.theta * (1 + k / count) * m.on[k] + m.u[k] * x[k] for k in each)
    return finished(m, how, rows, cost + (curve * sum(a**2 for a in x) if curve else 0))


def best_plants(u, theta, curve=0.0, most=None):
    """Try every set of plants, and find its price by bisection."""
    on = switches(u.shape[1] - 1)[:, None]
    costs, demand, top = u[:, :-1], u[:, -1], on * (most or 30.0)
    low, high = np.zeros((len(on), len(u))), np.full((len(on), len(u)), 99.0)
    for _ in range(60):
        price = (low + high) / 2
        x = np.clip((price[..., None] - costs) / (2 * curve or 1e-7), 0, top)
        short = x.sum(axis=2) < demand
        low, high = np.where(short, price, low), np.where(short, high, price)
    charges = theta * (1 + np.arange(on.shape[2]) / on.shape[2])
    totals = (on * charges + costs * x + curve * x**2).sum(axis=2)
    best = np.where(top.sum(axis=2) >= demand, totals, np.inf).argmin(axis=0)
    return on[best, 0], x[best, range(len(u))]


@pytest.mark.parametrize("how", spellings(3), ids=range(6))
@pytest.mark.parametrize(
    ("count", "curve", "most", "rows", "route"),
    [
        (4, 0, 4, 4, "a list of 16"),
        (4, 0, None, 4, "a list of 16"),
        (4, 0.3, None, 4, "a list of 16"),
        (8, 0, 4, 5, "HiGHS"),
        (8, 0, None, 3, "HiGHS"),
        (10, 0.3, 4, 1, "SCIP"),
        (10, 0.3, None, 1, "SCIP"),
    ],
)
def test_fixed_charges(count, curve, most, rows, route, how):
    rng = np.random.default_rng(count)
    u = np.c_[rng.uniform(1, 3, (rows, count)), rng.uniform(2, 12, rows)]
    problem, (on, x) = plants(count, how, curve, most), best_plants(u, 1.5, curve, most)
    found = problem.solve(u, 1.5)
    assert f"Solved by     {route}" in problem.describe()
    assert (found.x[:, :count] == on).all()
    assert found.x[:, count:] / how.unit - how.origin == pytest.approx(x, abs=1e-5)


def machine(count, how):
    """Jobs of given lengths take turns; the last input weighs the first job's wait."""
    m, pairs = pyo.ConcreteModel(), list(itertools.combinations(range(count), 2))
    m.u, m.theta = given(range(count)), pyo.Var(bounds=(0, 9))
    m.first = pyo.Var(pairs, domain=pyo.Binary)
    begin = amounts(m, count, how)
    rows = [begin[i] + m.u[i] - begin[j] - how.big_m * (1 - m.first[i, j]) for i, j in pairs]
    rows += [begin[j] + m.u[j] - begin[i] - how.big_m * m.first[i, j] for i, j in pairs]
    return finished(m, how, rows, sum((1 + m.theta * k) * begin[k] for k in range(count)))


@pytest.mark.parametrize("how", spellings(3), ids=range(6))
@pytest.mark.parametrize(("count", "rows", "route"), [(3, 4, "a list of 8"), (5, 2, "HiGHS")])
def test_jobs_do_not_overlap(count, rows, route, how):
    """By Smith's rule, the order is that of length over weight."""
    lengths = np.random.default_rng(count).uniform(1, 5, (rows, count))
    ratios = lengths / (1 + 0.4 * np.arange(count))
    begin = (lengths[:, None] * (ratios[:, None] < ratios[:, :, None])).sum(axis=2)
    problem = machine(count, how)
    found = problem.solve(lengths, 0.4).x[:, -count:] / how.unit - how.origin
    assert f"Solved by     {route}" in problem.describe()
    assert found == pytest.approx(begin, abs=1e-5 + 1e-14 * how.big_m)


def hold(count, how, curve):
    """Items of given sizes fit the room, the last input, unless a larger hold is rented."""
    m, each, origin = pyo.ConcreteModel(), range(count), round(how.origin)
    m.u, m.theta = given(range(count + 1)), pyo.Var(bounds=(0, 9))
    m.rent = pyo.Var(domain=pyo.Binary)
    m.x = pyo.Var(each, domain=pyo.Integers, bounds=(origin, origin + 1))
    x = [m.x[k] - origin for k in each]
    load = sum(m.u[k] * x[k] for k in each)
    rows = [
        load - m.u[count] - how.big_m * m.rent,
        2 * m.u[count] - load - how.big_m * (1 - m.rent),
    ]
    cost = m.theta * m.rent - sum((1 + k**0.5) * x[k] for k in each)
    return finished(m, how, rows, cost + (curve * sum(x) ** 2 if curve else 0))


@pytest.mark.parametrize("how", spellings(3), ids=range(6))
@pytest.mark.parametrize(
    ("count", "curve", "room", "route"),
    [
        (6, 0, 4, "a list of 128"),
        (6, 0.2, 4, "a list of 128"),
        (16, 0, 6, "a list of each row's options if they are few, else HiGHS"),
        (16, 0.02, 6, "a list of each row's options if they are few, else SCIP"),
    ],
)
def test_whole_items(count, curve, room, route, how):
    rng, options = np.random.default_rng(count), switches(count + 1)
    u = np.c_[rng.uniform(0.5, 1.5, (1, count)), rng.uniform(0.5, 1, 1) * room]
    rent, x, fee = options[:, 0], options[:, 1:], 0.8 * count * (0.1 if curve > 0.1 else 1)
    loads, rooms = u[:, :-1] @ x.T, u[:, -1:]
    costs = fee * rent - x @ (1 + np.arange(count) ** 0.5) + curve * x.sum(axis=1) ** 2
    best = np.where(np.where(rent, loads >= 2 * rooms, loads <= rooms), costs, np.inf).argmin(
        axis=1
    )
    problem = hold(count, how, curve)
    found = problem.solve(u, fee).x
    assert f"Solved by     {route}" in problem.describe()
    assert (found[:, 0] == rent[best]).all()
    assert (found[:, 1:] - round(how.origin) == x[best]).all()


def traders(count, how):
    """Nothing must be made, and an M is the only limit on a sale itself.

    The sales are open under conditions of one or two binaries. The first two exclude each other.
    """
    m = pyo.ConcreteModel()
    m.u, m.theta = given(range(count + 9)), pyo.Var(bounds=(0, 9))
    m.on = pyo.Var(range(count), domain=pyo.Binary)
    x = amounts(m, 9, how)
    sold, made, overtime = x[:3], x[3:6], x[6:]
    rows = [m.on[0] + m.on[1] - 1]
    for k in range(3):
        rows += [sold[k] - 2 * made[k], made[k] - overtime[k] - 3 - k]
    rows += [sold[k % 3] - how.big_m * opening for k, opening in enumerate(openings(m.on, count))]
    return finished(m, how, rows, m.theta * sum(m.u[k] * v for k, v in enumerate([*m.on[:], *x])))


def openings(on, count):
    first = [1 - on[0] - on[1], 2 - on[1] - on[2], on[2] + on[3]]
    return first + [on[k] if k % 2 else 1 - on[k] for k in range(4, count)]


@pytest.mark.parametrize("how", spellings(3), ids=range(6))
@pytest.mark.parametrize(("count", "route"), [(4, "a list of 12"), (8, "HiGHS")])
def test_sizes_that_only_a_neighbour_shows(count, route, how):
    """An open sale is made to capacity; overtime never pays."""
    rng, on = np.random.default_rng(count), switches(count)
    on = on[on[:, 0] + on[:, 1] <= 1]
    u = rng.uniform(
        [-4] * count + [-1] * 3 + [0.1] * 3 + [3] * 3,
        [4] * count + [-0.2] * 3 + [0.3] * 3 + [4] * 3,
        (3, count + 9),
    )
    opened = np.array(openings(on.T, count)) > 0
    made = np.array([opened[k::3].all(axis=0) * (3 + k) for k in range(3)]).T
    options = np.c_[on, 2 * made, made, 0 * made]
    best, problem = options[(u @ options.T).argmin(axis=1)], traders(count, how)
    found = problem.solve(u, 1).x
    assert f"Solved by     {route}" in problem.describe()
    assert (found[:, :count] == best[:, :count]).all()
    found = found[:, count:] / how.unit - how.origin
    assert found == pytest.approx(best[:, count:], abs=1e-5 + 1e-14 * how.big_m)


@pytest.mark.parametrize("big_m", [1e5, 1e10])
@pytest.mark.parametrize("curve", ["root", "ball", "far target"])
def test_sizes_that_only_a_curve_shows(curve, big_m):
    """An item is taken if its best amount gains more than the fee, which is if ``u > 2``."""
    m, items, u = pyo.ConcreteModel(), range(3), np.array([2.6, 1.8, 2.1])
    m.u, m.theta = given(items), pyo.Var(bounds=(0, 9))
    m.on, m.x = pyo.Var(range(10), domain=pyo.Binary), pyo.Var(items, bounds=(0, None))
    m.link = pyo.Constraint(items, rule=lambda m, k: m.x[k] <= big_m * m.on[k])
    if curve == "root":
        costs, least = [m.x[k] - 2 * m.u[k] * pyo.sqrt(m.x[k]) for k in items], -(u**2)
    elif curve == "ball":
        m.ball = pyo.Constraint(items, rule=lambda m, k: m.x[k] ** 2 <= m.u[k] ** 2)
        costs, least = [-m.u[k] * m.x[k] for k in items], -(u**2)
    else:
        u[0] = 9e4
        costs, least = [(m.x[k] - m.u[k]) ** 2 for k in items], u**2 * (u < 2)
    m.cost = pyo.Objective(expr=sum(costs) + m.theta * sum(m.on[:]))
    found = iop.ForwardProblem(m, [m.u], [m.theta]).solve([u], 4)
    assert found.x[0, :10].tolist() == [1, 0, 1] + [0] * 7
    assert found.value[0] == pytest.approx(8 + least @ ((u > 2) | (least > 0)), abs=1e-5)


def test_a_whole_number_without_bounds():
    """It buys an amount that has no other limit, and is itself far from zero."""
    m = pyo.ConcreteModel()
    m.u, m.theta = given(), pyo.Var(bounds=(0, 9))
    m.n, m.x = pyo.Var(domain=pyo.NonNegativeIntegers), pyo.Var(bounds=(0, None))
    m.link = pyo.Constraint(expr=m.x <= 1e5 * m.n)
    m.cost = pyo.Objective(expr=(m.n - m.u) ** 2 + (m.x - m.theta) ** 2)
    found = iop.ForwardProblem(m, [m.u], [m.theta]).solve([-0.2, -7, 1e6 + 0.3], 2).x
    assert found == pytest.approx(np.array([[1, 2], [0, 0], [1e6, 2]]), abs=1e-6)


@pytest.mark.parametrize("count", [4, 8])
def test_ties_do_not_depend_on_the_other_rows(count):
    rng = np.random.default_rng(0)
    u = np.c_[rng.integers(1, 3, (8, count)), 10.0 ** rng.uniform(-3, 1, 8)]
    together = plants(count, Spelling(), most=4).solve(u, 0).x
    problem = plants(count, Spelling(), most=4)
    alone = [problem.solve([row], 0).x[0] for row in u[::-1]][::-1]
    assert together[:, :count].tolist() == np.array(alone)[:, :count].tolist()
    assert together == pytest.approx(np.array(alone), abs=1e-9)


def test_an_lp_near_a_tie_ends_at_its_vertex():
    """The price of the last good leaves it a reduced cost of 1e-7."""
    rng, m = np.random.default_rng(1), pyo.ConcreteModel()
    matrix, stock = rng.uniform(0.1, 30, (4, 6)), rng.uniform(20, 60, 4)
    m.u, m.theta, m.x = given(range(6)), pyo.Var(bounds=(1, 2)), pyo.Var(range(6), bounds=(0, None))
    rows = [
        sum(a * x for a, x in zip(row, m.x[:], strict=True)) - b
        for row, b in zip(matrix.tolist(), stock.tolist(), strict=True)
    ]
    problem = finished(m, Spelling(), rows, -m.theta * pyo.sum_product(m.u, m.x))
    u, best = rng.uniform(1, 3, (40, 6)), []
    for row in u:
        others = linprog(-row[:-1], matrix[:, :-1], stock)
        row[-1] = -others.ineqlin.marginals @ matrix[:, -1] - 1e-7
        best.append([*others.x, 0])
    assert problem.solve(u, 1).x == pytest.approx(np.array(best), abs=1e-6)


def test_an_answer_that_misses_the_bound_is_not_solved(monkeypatch, capfd):
    run = Scip._run

    def with_a_lower_bound(*arguments):
        z, bound, status = run(*arguments)
        return z, bound - 0.01, status

    problem, u = plants(10, Spelling(), 0.3, 4), [[*range(1, 11), 5]]
    assert problem.solve(u, 1).ok.all()
    monkeypatch.setattr(Scip, "_run", with_a_lower_bound)
    assert problem.solve(u, 1).status.tolist() == ["failed"]
    assert capfd.readouterr() == ("", "")


@pytest.mark.parametrize("branching", [False, True])
def test_a_run_gets_only_the_time_that_is_left(branching, monkeypatch):
    """HiGHS times branch and cut from the start of each run, and an LP from that of its first."""
    monkeypatch.setattr(highs, "time_left", lambda: 50.0)
    solver, one = highs.new_highs(), np.ones(1)
    model = one, (one, one), highs.Columns.of([[1]]), (one, one)
    highs.load(solver, *model, whole=np.array([branching]))
    highs.run(solver, branching)
    spent = solver.getRunTime()
    assert highs.run(solver, branching) == highs.Status.kOptimal and spent > 0
    assert solver.getOptions().time_limit == 50 + spent * (not branching)
