"""Each way of solving an integer program, against brute force."""

import itertools
import pickle

import numpy as np
import pyomo.environ as pyo
import pytest
from discrete import assignment, commit, commitment, cover, hours, pick

import pyomo_iop as iop
from pyomo_iop.forward.integer import choose
from pyomo_iop.forward.integer.route import integer_route
from pyomo_iop.forward.route import parameter_columns

RUNNING = [500, 300, 150]


@pytest.fixture(params=["listed", "by row", "solver"])
def route(request, monkeypatch):
    """Lower the limits on lists, so that small problems take the routes of large ones."""
    if request.param != "listed":
        for name in ("_MOST_SHARED", "_MOST_BEFORE_HIGHS", "_MOST_BEFORE_SCIP"):
            monkeypatch.setattr(choose, name, 0)
    if request.param == "solver":
        monkeypatch.setattr(choose, "_MOST_OWN", 0)
    return request.param


def packing(unit=1.0, squares=0.0):
    """Up to two of each of four items, within a row's own sizes and room."""
    m, items = pyo.ConcreteModel(), range(4)
    m.worth, m.size = (pyo.Param(items, mutable=True, initialize=1) for _ in range(2))
    m.room, m.theta = pyo.Param(mutable=True, initialize=1), pyo.Var(bounds=(0, 1))
    m.x = pyo.Var(items, domain=pyo.NonNegativeIntegers, bounds=(0, 2))
    m.fits = pyo.Constraint(expr=sum(unit * m.size[k] * m.x[k] for k in items) <= unit * m.room)
    gain = sum((m.worth[k] - m.theta) * m.x[k] for k in items)
    gain += squares * m.x[0] * m.x[1] if squares else 0
    m.gain = pyo.Objective(expr=gain / unit, sense=pyo.maximize)
    return iop.ForwardProblem(m, [m.worth, m.size, m.room], [m.theta])


@pytest.mark.parametrize(("unit", "squares"), [(1, 0), (1e-7, 0), (1e7, 0), (1, 0.4)])
def test_packing(route, unit, squares):
    rng, options = np.random.default_rng(0), np.array(list(itertools.product(range(3), repeat=4)))
    u = np.c_[rng.random((12, 4)), rng.integers(1, 6, (12, 4)), [-1, *rng.integers(0, 15, 11)]]
    gains = (u[:, :4] - 0.2) @ options.T + squares * options[:, 0] * options[:, 1]
    gains[u[:, 4:8] @ options.T > u[:, 8:]] = -np.inf
    found = packing(unit, squares).solve(u, 0.2)
    assert found.status.tolist() == ["infeasible"] + ["solved"] * 11
    assert (found.x[1:] == options[gains.argmax(axis=1)][1:]).all()
    assert found.value[1:] * unit == pytest.approx(gains.max(axis=1)[1:])


@pytest.mark.parametrize("make", [assignment, cover])
def test_whole_and_fractional_relaxations(route, make):
    case = make()
    u, best = case.rows(40, [1, 2, 3])
    assert (case.problem.solve(u, [1, 2, 3]).x == best).all()
    assert case.problem.kind == "MILP"
    assert ("HiGHS" in case.problem.describe()) == (route != "listed")


@pytest.mark.parametrize(("curve", "unit"), [(0, 1), (0, 1e6), (0, 1e-4), (0.05, 1), (0.05, 1e3)])
@pytest.mark.parametrize("route", ["listed", "solver"], indirect=True)
def test_commitment(route, curve, unit):
    u = hours(10)
    costs, on, output = commit(u, RUNNING, curve)
    found = commitment(curve, unit).solve(u, RUNNING)
    assert found.value == pytest.approx(costs, rel=1e-6)
    assert (found.x[:, :3] == on).all()
    assert found.x[:, 3:6] / unit == pytest.approx(output, abs=1e-4)


def test_no_solution_is_named(route):
    m = pyo.ConcreteModel()
    m.u, m.theta = pyo.Param(mutable=True, initialize=1), pyo.Var(bounds=(-1, 1))
    m.x, m.z = pyo.Var(domain=pyo.Integers, bounds=(0, 9)), pyo.Var(bounds=(0, None))
    m.half = pyo.Constraint(expr=2 * m.x == m.u)
    m.cost = pyo.Objective(expr=m.theta * m.z + m.x / m.u)
    problem = iop.ForwardProblem(m, [m.u], [m.theta])
    assert problem.solve([4, 3, 0], 1).status.tolist() == ["solved", "infeasible", "undefined"]
    assert problem.solve([4, 3], -1).status.tolist() == ["unbounded", "infeasible"]


def test_the_risk_counts_the_nearest_of_tied_and_near_optimal_choices(route):
    case, rng = pick(2, 4, traits=1), np.random.default_rng(0)
    u, y = rng.integers(1, 4, (12, 4)).astype(float), rng.random((12, 4))
    y[0, 1] = np.nan
    costs = u @ case.options.T
    distances = np.nansum((y[:, None] - case.options) ** 2, axis=2)
    for epsilon in (0, 1.5):
        near = costs <= costs.min(axis=1, keepdims=True) + epsilon
        expected = np.where(near, distances, np.inf).min(axis=1).mean()
        assert iop.risk(case.problem, iop.Observations(u, y), 1, epsilon) == pytest.approx(expected)


def test_the_risk_reaches_a_tie_among_continuous_decisions():
    m = pyo.ConcreteModel()
    m.on, m.x = pyo.Var(domain=pyo.Binary), pyo.Var(range(2), bounds=(0, None))
    m.theta = pyo.Var(bounds=(0, 9))
    m.most = pyo.Constraint(expr=m.x[0] + m.x[1] <= 4 * m.on)
    m.cost = pyo.Objective(expr=m.theta * m.on - m.x[0] - m.x[1])
    problem, data = iop.ForwardProblem(m, [], [m.theta], [m.x]), iop.Observations(None, [[2, 1]])
    risks = [iop.risk(problem, data, theta) for theta in (1, 4, 5)]
    assert risks == pytest.approx([0.5, 0.5, 5], abs=1e-6)


@pytest.mark.parametrize("observed", ["flows", "total"])
def test_a_tie_of_hidden_decisions_alone_is_none(observed):
    """A battery's mode is free while it idles, and either of its two cells may release."""
    m, hours = pyo.ConcreteModel(), range(8)
    m.price = pyo.Param(hours, mutable=True, initialize=1)
    m.keeps, m.charging = pyo.Var(bounds=(0.5, 1)), pyo.Var(hours, domain=pyo.Binary)
    m.charge, m.flows = pyo.Var(hours, bounds=(0, 1)), pyo.Var(hours, bounds=(0, 1))
    m.cell, m.rows, level = pyo.Var(hours, range(2), bounds=(0, 0.7)), pyo.ConstraintList(), 0
    m.total = pyo.Expression(hours, rule=lambda m, t: sum(m.cell[t, :]))
    for t in hours:
        level = level + m.keeps * m.charge[t] - m.flows[t] / m.keeps
        m.rows.add((0, level, 2.3))
        m.rows.add(m.flows[t] == m.total[t])
        m.rows.add(m.charge[t] <= m.charging[t])
        m.rows.add(m.flows[t] <= 1 - m.charging[t])
    m.cost = pyo.Objective(expr=sum(m.price[t] * (m.charge[t] - m.flows[t]) for t in hours))
    problem = iop.ForwardProblem(m, [m.price], [m.keeps], [m.component(observed)])
    at = parameter_columns(np.random.default_rng(0).uniform(20, 80, (12, 8)), np.array([0.87]))
    route = integer_route(problem._model)
    assert not route.tied(route.solve(at), at).any()


def test_leaning_moves_along_a_lasting_tie_and_no_other():
    """The first two items always cost the same. The third does so only at one theta."""
    m = pyo.ConcreteModel()
    m.on, m.x = pyo.Var(domain=pyo.Binary), pyo.Var(range(3), bounds=(0, None))
    m.theta = pyo.Var(bounds=(0, 9))
    m.most = pyo.Constraint(expr=m.x[0] + m.x[1] <= 4 * m.on)
    m.other = pyo.Constraint(expr=m.x[2] <= 5 * m.on)
    m.cost = pyo.Objective(expr=m.on - m.x[0] - m.x[1] + (m.theta - 2) * m.x[2])
    route = integer_route(iop.ForwardProblem(m, [], [m.theta], [m.x])._model)
    at, y = np.array([[3.0, 2.0]]), np.array([[3, 1, 2.5], [np.nan, np.nan, 2.5]]).T
    found = route.solve(at)
    cells = route.observe(route.leaning(y, found, at), at)
    assert cells[:, 0] == pytest.approx([3, 1, 0], abs=1e-6)
    assert cells[2, 1] == route.observe(found, at)[2, 1] != 2.5


def test_a_tie_goes_to_the_first_decisions(route):
    case = pick(2, 4, traits=1, theta=(1, 1.5))
    fit = iop.estimate(
        case.problem, iop.Observations([[1, 2, 3, 4]], [[1, 1, 0, 0]]), "enumeration"
    )
    assert fit.predict([[1, 1, 1, 1], [2, 1, 2, 2]]).tolist() == [[1, 1, 0, 0], [1, 1, 0, 0]]


def test_kinks_beside_integers():
    m = pyo.ConcreteModel()
    m.x, m.u = pyo.Var(domain=pyo.Integers, bounds=(-5, 5)), pyo.Param(mutable=True, initialize=0)
    m.fee = pyo.Var(bounds=(0, 9))
    m.cost = pyo.Objective(expr=(m.x - m.u) ** 2 + m.fee * abs(m.x))
    problem = pickle.loads(pickle.dumps(iop.ForwardProblem(m, [m.u], [m.fee])))
    assert problem.solve([-3.2, 1.2, 4.7], 2).x.ravel().tolist() == [-2, 0, 4]


def test_the_users_solver_gets_the_costs_of_a_minimisation():
    m = pyo.ConcreteModel()
    m.u, m.theta = pyo.Param(range(2), mutable=True, initialize=1), pyo.Var(bounds=(1, 2))
    m.x = pyo.Var(range(2), domain=pyo.Binary)
    m.one = pyo.Constraint(expr=m.x[0] + m.x[1] == 1)
    m.gain = pyo.Objective(expr=m.theta * m.u[0] * m.x[0] + m.u[1] * m.x[1], sense=pyo.maximize)
    seen = []

    def solver(costs, u):
        seen.append((costs.tolist(), u.tolist()))
        return np.eye(2)[costs.argmin(axis=1)]

    found = iop.ForwardProblem(m, [m.u], [m.theta], solver=solver).solve([[1, 3]], 2)
    assert (seen, found.x.tolist(), found.value[0]) == ([([[-2, -3]], [[1, 3]])], [[0, 1]], 3)


@pytest.mark.parametrize(
    ("solver", "text"),
    [
        (lambda c, u: np.eye(4)[c.argmax(axis=1)], "not optimal.*minimise"),
        (lambda c, u: np.eye(4)[c.argmin(axis=1)].T, r"shape \(5, 4\).*got \(4, 5\)"),
        (lambda c, u: np.ones(c.shape), r"infeasible choice: it breaks rows\[1\]"),
        (lambda c, u: np.full(c.shape, 0.25), r"x\[0\] = 0.25"),
        (lambda c, u: np.full(c.shape, np.nan), "NaN for a case that has a solution"),
        (lambda c, u: "route", "must return numbers"),
    ],
)
def test_a_wrong_solver_is_caught_every_time(solver, text):
    case = pick(1, 4, solver=solver)
    for _ in range(3):
        with pytest.raises(iop.SolverError, match=text):
            case.problem.solve(case.rows(5, [1, 2, 3])[0], [1, 2, 3])


def test_what_needs_kkt_conditions_is_refused():
    case = pick(1, 3)
    data = iop.Observations(*case.rows(5, [1, 2, 3]))
    text = r"KKT conditions.*x\[0\].* is integer. Use auto, fenchel_young"
    for method in ("duality", "miqp", "kka", "via", "semiparametric", "branch_and_bound"):
        with pytest.raises(iop.NotApplicableError, match=text):
            iop.estimate(case.problem, data, method)
    with pytest.raises(iop.NotApplicableError, match=text):
        iop.build_model(case.problem, data, "miqp")
    with pytest.raises(iop.NotApplicableError, match="no multipliers"):
        case.problem.solve(data.u, [1, 2, 3]).multipliers  # noqa: B018
    with pytest.raises(iop.ModelError, match="solver must be a function"):
        pick(1, 3, solver="highs")
