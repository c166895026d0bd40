"""Shortest paths and assignments, however they are written, against SciPy's ``milp``."""

import itertools

import numpy as np
import pyomo.environ as pyo
import pytest
from scipy.optimize import Bounds, LinearConstraint, milp

import pyomo_iop as iop
from pyomo_iop.forward.convex.engine import Engine
from pyomo_iop.forward.convex.route import ConvexRoute
from pyomo_iop.forward.integer.highs import Highs
from pyomo_iop.forward.integer.route import integer_route
from pyomo_iop.forward.network import assignments, paths
from pyomo_iop.forward.network.oracle import Network
from pyomo_iop.forward.network.route import NetworkRoute
from pyomo_iop.forward.route import parameter_columns
from pyomo_iop.forward.routes import route_of


@pytest.fixture
def passed_on(monkeypatch):
    """Counts the cases that reach HiGHS."""
    counts, minimise = [0], Highs.minimise

    def counted(self, parameters, tilt):
        counts[0] += tilt.shape[1]
        return minimise(self, parameters, tilt)

    monkeypatch.setattr(Highs, "minimise", counted)
    return counts


def scrambled(matrix, equal, sides=None, tops=1, seed=0, domain=pyo.Integers):
    """The inputs are the costs, and then the sides and the upper bounds, if those are not given."""
    rng, m, (count, size) = np.random.default_rng(seed), pyo.ConcreteModel(), matrix.shape
    m.cost, m.top = (pyo.Param(range(size), mutable=True, initialize=1) for _ in range(2))
    m.side, m.theta = pyo.Param(range(count), mutable=True, initialize=0), pyo.Var(bounds=(1, 2))
    m.x = pyo.Var(range(size), domain=domain, bounds=lambda m, k: (0, tops or m.top[k]))
    m.rows = pyo.ConstraintList()
    for i in rng.permutation(count).tolist():
        side = m.side[i] if sides is None else float(sides[i])
        excess = sum(a * m.x[k] for k, a in enumerate(matrix[i].tolist()) if a) - side
        excess *= float(10 ** rng.uniform(-6, 6))
        if rng.random() < 0.5:
            m.rows.add(excess == 0 if equal[i] else excess <= 0)
        else:
            m.rows.add(-excess == 0 if equal[i] else -excess >= 0)
    m.total = pyo.Objective(expr=m.theta * pyo.sum_product(m.cost, m.x))
    inputs = [m.cost] + [m.side] * (sides is None) + [m.top] * (not tops)
    return iop.ForwardProblem(m, inputs, [m.theta])


def check(found, matrix, equal, costs, sides, tops=1):
    sides, tops = (
        np.broadcast_to(sides, (len(costs), len(matrix))),
        np.broadcast_to(tops, costs.shape),
    )
    for k, (cost, side, top) in enumerate(zip(costs, sides, tops, strict=True)):
        rows = LinearConstraint(matrix, np.where(equal, side, -np.inf), side)
        best = milp(
            cost, constraints=rows, integrality=1, bounds=Bounds(0, top), options={"mip_rel_gap": 0}
        )
        assert found.status[k] == ("solved" if best.success else "infeasible")
        assert not best.success or found.value[k] == pytest.approx(best.fun, abs=1e-9)


def streets(rng, cycles, nodes=14):
    """Some are parallel, one is a loop, and the last node has a single street."""
    ends = [(k, k + 1) for k in range(nodes - 1)] + [(2, 3), (4, 4)]
    ends += [tuple(sorted(rng.choice(nodes - 1, 2, replace=False))) for _ in range(30)]
    ends += [(b, a) for a, b in ends[:9]] * cycles
    tails, heads = np.transpose(ends)
    return np.eye(nodes)[:, tails] - np.eye(nodes)[:, heads]


def trips(rng, count, nodes=14):
    """Some go nowhere, and some against the one-way streets."""
    return np.eye(nodes)[rng.integers(8, size=count)] - np.eye(nodes)[rng.integers(3, nodes, count)]


@pytest.mark.parametrize("form", ["balances", "one left out", "inequalities", "closures"])
@pytest.mark.parametrize(("cycles", "method"), [(False, "level by level"), (True, "by Dijkstra")])
def test_shortest_paths(cycles, method, form, passed_on, monkeypatch):
    """Some costs are zero, and potentials make some negative, though no cycle is."""
    monkeypatch.setattr(paths, "_EDGES_A_CALL", 200)
    rng = np.random.default_rng(0)
    matrix, sides = streets(rng, cycles), trips(rng, 12)
    costs = rng.integers(0, 4, (12, matrix.shape[1])) + rng.integers(0, 5, (12, 14)) @ matrix
    equal, tops = np.ones(14, dtype=bool), 1
    if form == "one left out":
        matrix, equal, sides = (
            np.delete(a, 5, axis) for a, axis in ((matrix, 0), (equal, 0), (sides, 1))
        )
    if form == "inequalities":
        equal[[4, 9]] = False
    if form == "closures":
        sides, tops = 2 * sides, rng.choice([0, 2, 3], costs.shape)
    problem = scrambled(matrix, equal, tops=None if form == "closures" else 1)
    found = problem.solve(np.hstack([costs, sides] + [tops] * (form == "closures")), 1)
    check(found, matrix, equal, costs, sides, tops)
    assert f"shortest paths, {method}" in problem.describe()
    assert passed_on == [0] and found.ok.any()


def test_what_is_no_shortest_path_is_passed_on(passed_on):
    """A negative cycle, a negative loop, two trips, and a flow too large for one street."""
    rng = np.random.default_rng(1)
    matrix, equal = streets(rng, cycles=True), np.ones(14, dtype=bool)
    costs, sides = rng.uniform(1, 2, (5, matrix.shape[1])), np.zeros((5, 14))
    sides[:, [0, 12]] = 1, -1
    costs[0, 3] = costs[1, 14] = -3
    sides[2, [1, 11]] = 1, -1
    sides[3] *= 2
    found = scrambled(matrix, equal).solve(np.hstack([costs, sides]), 1)
    check(found, matrix, equal, costs, sides)
    assert passed_on == [4]


@pytest.mark.parametrize("cycles", [False, True])
def test_a_tie_among_paths_does_not_depend_on_the_other_rows(cycles):
    rng = np.random.default_rng(2)
    matrix = streets(rng, cycles)
    u = np.hstack([np.ones((20, matrix.shape[1])), trips(rng, 20)])
    problem = scrambled(matrix, np.ones(14, dtype=bool))
    alone = np.vstack([problem.solve([row], 1).x for row in u])
    assert np.array_equal(problem.solve(u, 1).x, alone, equal_nan=True)


def pairs(left, right):
    return np.vstack([np.kron(np.eye(left), np.ones(right)), np.kron(np.ones(left), np.eye(right))])


@pytest.mark.parametrize(
    ("left", "right", "exact"),
    [(8, 8, "both"), (6, 9, "left"), (9, 6, "right"), (7, 8, "neither"), (8, 8, "all but one")],
)
def test_assignments(left, right, exact, passed_on):
    rng, matrix = np.random.default_rng(left), pairs(left, right)
    sides = {"both": (1, 1), "left": (1, 0), "right": (0, 1), "neither": (0, 0)}.get(exact, (1, 1))
    equal = np.repeat(sides, [left, right]) > 0
    if exact == "all but one":
        matrix, equal = matrix[1:], equal[1:]
    matrix = matrix[:, rng.random(left * right) < 0.9]
    costs = rng.normal(size=(8, matrix.shape[1]))
    costs[:4] = costs[:4].round()
    problem = scrambled(matrix, equal, np.ones(len(matrix)))
    check(problem.solve(costs, 1), matrix, equal, costs, 1)
    assert "an assignment" in problem.describe() and passed_on == [0]


def test_what_is_no_assignment_is_passed_on(passed_on):
    """One has a worker who takes two jobs, and in one nobody can do the first job."""
    matrix, equal = pairs(8, 8), np.ones(16, dtype=bool)
    costs, sides, tops = (
        np.random.default_rng(0).random((3, 64)),
        np.ones((3, 16)),
        np.ones((3, 64)),
    )
    sides[0, [0, 8]], tops[1, ::8] = 2, 0
    found = scrambled(matrix, equal, tops=None).solve(np.hstack([costs, sides, tops]), 1)
    check(found, matrix, equal, costs, sides, tops)
    assert passed_on == [2]


@pytest.mark.parametrize("kind", ["assignment", "path"])
def test_a_wrong_answer_from_scipy_is_caught(kind, passed_on, monkeypatch):
    rng, search = np.random.default_rng(0), paths.dijkstra
    monkeypatch.setattr(assignments, "linear_sum_assignment", lambda table: (None, range(8)))
    monkeypatch.setattr(paths, "dijkstra", lambda graph, **how: search(graph.power(2), **how))
    matrix = pairs(8, 8) if kind == "assignment" else streets(rng, cycles=True)
    sides = np.ones(16) if kind == "assignment" else np.eye(14)[0] - np.eye(14)[13]
    costs, equal = rng.uniform(0.1, 2, (3, matrix.shape[1])), np.ones(len(matrix), dtype=bool)
    found = scrambled(matrix, equal).solve(np.c_[costs, np.tile(sides, (3, 1))], 1)
    check(found, matrix, equal, costs, sides)
    assert passed_on == [3]


@pytest.mark.parametrize("fault", ["odd cycles", "a gain", "a third end", "a fixed transport"])
def test_what_is_no_network_is_not_taken_for_one(fault):
    matrix, sides = pairs(8, 8), np.ones(16)
    if fault == "odd cycles":
        matrix = np.eye(16)[list(itertools.combinations(range(16), 2))[::2], :].sum(axis=1).T
    elif fault == "a gain":
        matrix[0, 0] = 2
    elif fault == "a third end":
        matrix[1, 0] = 1
    else:
        sides[[0, 8]] = 2
    equal = np.ones(16, dtype=bool)
    problem, costs = (
        scrambled(matrix, equal, sides),
        np.random.default_rng(0).random((2, matrix.shape[1])),
    )
    check(problem.solve(costs, 1), matrix, equal, costs, sides)
    assert Network.of(integer_route(problem._model).problem) is None


@pytest.mark.parametrize("domain", [pyo.Binary, pyo.NonNegativeReals])
def test_routes_are_fitted_without_a_solver(domain, passed_on):
    rng, m = np.random.default_rng(0), pyo.ConcreteModel()
    matrix = streets(rng, cycles=True)
    arcs = range(matrix.shape[1])
    m.time, m.toll = (pyo.Param(arcs, mutable=True, initialize=1) for _ in range(2))
    m.theta, m.x = pyo.Var(bounds=(0, 9)), pyo.Var(arcs, domain=domain)
    net = [sum(a * m.x[k] for k, a in enumerate(row) if a) for row in matrix.tolist()]
    m.flow = pyo.Constraint(range(14), rule=lambda m, v: net[v] == (v == 0) - (v == 13))
    m.cost = pyo.Objective(expr=sum((m.time[k] + m.theta * m.toll[k]) * m.x[k] for k in arcs))
    problem = iop.ForwardProblem(m, [m.time, m.toll], [m.theta])
    u = rng.uniform(0.1, 1, (150, 2 * len(arcs)))
    data = iop.Observations(u, problem.solve(u * rng.uniform(0.8, 1.2, u.shape), 2).x.round())
    assert iop.estimate(problem, data, "fenchel_young").theta["theta"] == pytest.approx(2, rel=0.25)
    assert passed_on == [0]


def continuous(form, rng):
    """Half of the rows have whole costs, and so many ties. Some costs are zero."""
    if form == "matching":
        matrix, equal, sides = pairs(4, 5), np.zeros(9, dtype=bool), np.ones((12, 9))
        costs = rng.uniform(-2, 1, (12, 20))
    else:
        matrix, equal, sides = streets(rng, True), np.ones(14, dtype=bool), 0.7 * trips(rng, 12)
        costs, equal[[4, 9]] = rng.uniform(0.3, 3, (12, matrix.shape[1])), form == "paths"
        sides[-1] = 0.7 * (np.eye(14)[[0, 1]] - np.eye(14)[[12, 11]]).sum(axis=0)  # two trips
    costs[:6] = costs[:6].round()
    return scrambled(matrix, equal, tops=2, domain=pyo.Reals), np.hstack([costs, sides]), matrix


@pytest.mark.parametrize("form", ["paths", "paths with inequalities", "matching"])
def test_continuous_flows_get_the_answers_of_their_lp(form):
    rng = np.random.default_rng(3)
    problem, u, _ = continuous(form, rng)
    at, model = parameter_columns(u, np.array([1.5])), problem._model
    network, convex = route_of(model.for_inputs(u)), route_of(model)
    assert isinstance(network, NetworkRoute) and isinstance(convex, ConvexRoute)
    y, answers = rng.random((len(model.decisions), len(u))), []
    for route in (network, convex):
        found = route.solve(at)
        points = [route.break_ties(found, at), route.project(y, found, at)]
        points.append(route.project(y[:, :2], found.take([0, 1]), at[:, :2], epsilon=0.1))
        answers.append(np.hstack([found.status, found.value, *(p.x.ravel() for p in points)]))
    np.testing.assert_allclose(*answers, atol=1e-6)
    assert np.array_equal(network.break_ties(found, at).x, points[0].x, equal_nan=True)  # the LP's
    found = network.solve(at)
    split = np.abs(network.break_ties(found, at).x - found.x).max(axis=0) > 0.01
    assert split.any() and network.tied(found, at)[split].all()


def test_a_continuous_path_needs_its_lp_only_for_multipliers(monkeypatch):
    problem, u, matrix = continuous("paths", np.random.default_rng(3))
    u = u[6:11]
    with monkeypatch.context() as patch:
        patch.delattr(Engine, "solve")
        route, at = route_of(problem._model.for_inputs(u)), parameter_columns(u, np.ones(1))
        found = problem.solve(u, 1)
        assert found.ok.all() and not route.ties(route.solve(at), at).tied.any()
    assert "shortest paths, by Dijkstra, or else" in problem.describe()
    assert np.abs(found.sensitivities()).max() < 1e-6
    # The reduced costs differ from the costs by potentials, and so price each path alike.
    arcs = range(matrix.shape[1])
    reduced = np.transpose([found.multipliers[f"x[{k}].lb"] for k in arcs])
    differences = (u[:, arcs] - reduced).T
    potentials = np.linalg.lstsq(matrix.T, differences, rcond=None)[0]
    np.testing.assert_allclose(matrix.T @ potentials, differences, atol=1e-7)
    assert (reduced >= 0).all() and np.abs(reduced * found.x).max() < 1e-7


def test_the_unit_of_a_continuous_flow_is_its_amount():
    """The last row has two trips, and gets two sizes of supply; an arc carries at most 2."""
    problem, u, _ = continuous("paths", np.random.default_rng(3))
    u = u[[7, 8, 11]]
    u[1, -14:] *= 10
    u[2, [-14, -2]] *= 2
    program, at = integer_route(problem._model).problem, parameter_columns(u, np.ones(1))
    units = program.units(at)
    assert units[:, 0] == pytest.approx(0.7) and units[:, 1] == pytest.approx(2)
    assert np.array_equal(units[:, 2], program.frame(at).unit[:, 2])


def test_continuous_flows_of_many_trips_stay_an_lp():
    rng = np.random.default_rng(4)
    problem, u, _ = continuous("paths", rng)
    u[:, -14:] = u[-1, -14:]
    assert not problem._model.for_inputs(u).network


def test_exact_continuous_paths_are_fitted_and_summarised_with_no_lp(monkeypatch):
    rng, m = np.random.default_rng(5), pyo.ConcreteModel()
    matrix = streets(rng, cycles=True)
    arcs, traits = range(matrix.shape[1]), rng.uniform(0.1, 1, (4, matrix.shape[1]))
    m.supply = pyo.Param(range(14), mutable=True, initialize=0)
    m.theta, m.x = pyo.Var(range(3), bounds=(0, 9)), pyo.Var(arcs, domain=pyo.NonNegativeReals)
    net = [sum(a * m.x[k] for k, a in enumerate(row) if a) for row in matrix.tolist()]
    m.flow = pyo.Constraint(range(14), rule=lambda m, v: net[v] == m.supply[v])
    weights = zip([1, *m.theta.values()], traits.tolist(), strict=True)
    m.cost = pyo.Objective(expr=sum(w * row[k] * m.x[k] for w, row in weights for k in arcs))
    problem, u = iop.ForwardProblem(m, [m.supply], [m.theta]), trips(rng, 30)
    monkeypatch.delattr(Engine, "solve")
    data = iop.Observations(u, problem.solve(u, [2, 1, 3]).x)
    fit = iop.estimate(problem, data)
    assert fit.diagnostics.choices["reproduced"] == 1 and fit.summary()
    assert iop.risk(problem, data, fit.theta) == 0
    lower, upper = np.transpose(fit.ranges()[["lower", "upper"]].to_numpy())
    assert (lower <= [2, 1, 3]).all() and (upper >= [2, 1, 3]).all()
