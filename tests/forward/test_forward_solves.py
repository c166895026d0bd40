import itertools

import numpy as np
import pyomo.environ as pyo
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from models import problem, random_program, read
from scipy.optimize import brentq

import pyomo_iop as iop
from pyomo_iop import synthetic
from pyomo_iop.synthetic import structured

SEEDS = st.integers(0, 10**6)


@given(SEEDS, st.booleans(), st.sampled_from([2, 6, 40]))
def test_lps_agree_with_scipy(seed, whole, size):
    case = random_program(seed, False, 2, "both", size=size, rows=size // 2 + 1, whole=whole)
    solution = case.problem.solve(case.data.u, case.theta)
    assert solution.ok.all()
    assert solution.value == pytest.approx([case.lp(u, case.theta).fun for u in case.data.u])


@given(SEEDS, st.booleans())
def test_qp_multipliers_satisfy_the_kkt_conditions(seed, whole):
    case = random_program(seed, True, 2, "both", size=4, rows=6, whole=whole)
    solution = case.problem.solve(case.data.u, case.theta)
    x, named = solution.x, solution.multipliers
    rows, low, high = (
        np.array([named[pattern.format(k)] for k in range(count)]).T
        for pattern, count in (("row[{}]", 6), ("x[{}].lb", 4), ("x[{}].ub", 4))
    )
    slack = case.b + case.B @ case.theta - x @ case.A.T
    gradient = x @ case.H + case.c + case.data.u + case.C @ case.theta
    assert np.abs(gradient + rows @ case.A - low + high).max() < 1e-8
    for multiplier, room in ((rows, slack), (low, x + 1), (high, 2 - x)):
        assert np.abs(np.minimum(multiplier, room)).max() < 1e-8


def test_fop_e_is_water_filling():
    forward, data, _ = synthetic.fop_e(30, p=4)
    weights = np.array([0.5, 2, 1.3, 0.9, 1])
    for u, x in zip(data.u, forward.solve(data.u, weights[:4]).x, strict=True):
        level = brentq(lambda t, u=u: np.maximum(weights * t - u, 0).sum() - 1, 0, 9, xtol=1e-14)
        assert x == pytest.approx(np.maximum(weights * level - u, 0), abs=1e-9)


@pytest.mark.parametrize("p", [3, 100])
def test_fop_f_meets_its_optimality_conditions(p):
    forward, data, _ = synthetic.fop_f(20, p=p)
    theta = np.linspace(0.2, 1.8, p)
    x, first, second = forward.solve(data.u, theta).x, data.u[:, :p], data.u[:, p:]
    prices = theta * first / x / np.exp(x + first)
    assert prices == pytest.approx(np.tile(prices[:, :1], p), rel=1e-8)
    assert np.exp(x + first).sum(axis=1) == pytest.approx(second.sum(axis=1), rel=1e-9)


@pytest.mark.parametrize("power", [1.5, 4])
def test_powers_and_roots(power):
    u = np.array([0.01, 1, 300])
    cost = problem(lambda m: m.x**power - m.theta * m.u * m.x, (0, None))
    assert cost.solve(u, 1).x.ravel() == pytest.approx((u / power) ** (1 / (power - 1)))
    gain = problem(lambda m: m.theta * pyo.sqrt(m.x) - m.u * m.x, (0, None), sense=pyo.maximize)
    assert gain.solve(u, 2).x.ravel() == pytest.approx(u**-2.0)
    assert gain.solve(u, 2).value == pytest.approx(1 / u)


@pytest.mark.parametrize(
    ("make", "build"),
    [
        (lambda: synthetic.storage(30, periods=70), lambda: structured.storage_model(70)),
        (lambda: synthetic.network_flow(30, side=8), lambda: structured.network_flow_model(8, 0)),
    ],
)
def test_sparse_problems_agree_with_a_pyomo_solve(make, build):
    (forward, data, theta), m = make(), build()
    solution = forward.solve(data.u, theta)
    assert solution.ok.all()
    m.theta.fix(theta.iloc[0])
    for row in (0, 29):
        m.u.store_values(dict(zip(m.u, data.u[row].tolist(), strict=True)))
        pyo.SolverFactory("highs").solve(m)
        assert solution.value[row] == pytest.approx(pyo.value(m.cost), rel=1e-7)


def test_rows_without_a_solution_are_flagged():
    m = pyo.ConcreteModel()
    m.x = pyo.Var([1, 2], bounds=(0, None))
    m.u = pyo.Param([1, 2], mutable=True, initialize=1)
    m.theta = pyo.Var(bounds=(1, 2))
    m.cost = pyo.Objective(expr=m.theta * m.x[1] + m.u[1] * m.x[2])
    m.cap = pyo.Constraint(expr=m.x[1] + (m.u[1] + 1) * m.x[2] <= m.u[2])
    solution = read(m).solve([[1, 1], [1, -1], [-1, 1]], 1)
    assert solution.status.tolist() == ["solved", "infeasible", "unbounded"]
    assert solution.ok.tolist() == [True, False, False]
    assert np.isnan(solution.x[1:]).all()


@pytest.mark.parametrize(
    "make",
    [
        lambda: synthetic.fop_s(20),
        lambda: synthetic.fop_e(20, p=3),
        lambda: synthetic.fop_f(20, p=3),
        lambda: synthetic.storage(5, periods=6),
        lambda: random_program(1, True, 2, "both", n=20),
        lambda: random_program(2, False, 2, "side", n=20),
    ],
)
def test_sensitivities_match_differences(make):
    forward, data, theta = make()[:3]
    theta = np.asarray(theta)
    slopes = forward.solve(data.u, theta).sensitivities()
    assert np.abs(slopes).max() > 0.01
    for k, step in enumerate(1e-5 * np.eye(len(theta))):
        change = forward.solve(data.u, theta + step).x - forward.solve(data.u, theta - step).x
        assert slopes[:, :, k] == pytest.approx(change / 2e-5, abs=1e-4)


def squared_distance(y, matrix, sides):
    """The nearest point with ``matrix @ x <= sides`` is y's projection on the plane of a face."""
    points = [y]
    for count in range(1, len(y) + 1):
        for face in map(list, itertools.combinations(range(len(sides)), count)):
            points.append(y + np.linalg.pinv(matrix[face]) @ (sides[face] - matrix[face] @ y))
    return min((x - y) @ (x - y) for x in points if (matrix @ x <= sides + 1e-9).all())


@settings(max_examples=30)
@given(SEEDS, st.sampled_from([0, 0.1]))
def test_lp_risk_is_the_distance_to_the_whole_set(seed, epsilon):
    case = random_program(seed, False, 1, n=3, size=3, whole=True)
    theta, squares = np.ones(1), []
    for u, y in zip(case.data.u, case.data.y, strict=True):
        best = case.lp(u, theta)
        matrix = np.vstack([case.A, case.c + u + case.C @ theta])
        sides = np.r_[case.b, best.fun, [2] * 3, [1] * 3] + epsilon
        squares.append(squared_distance(y, np.vstack([matrix, np.eye(3), -np.eye(3)]), sides))
    risk = iop.risk(case.problem, case.data, theta, epsilon)
    assert risk == pytest.approx(np.mean(squares), abs=1e-6)


@pytest.mark.parametrize("epsilon", [1e-8, 1e-3, 0.3])
def test_relaxed_risk_of_fop_b_in_closed_form(epsilon):
    forward, data, _ = synthetic.fop_b(200)
    centre = (0.7 + data.u) / 2
    radius = np.sqrt((np.clip(centre, 0, 1) - centre) ** 2 + epsilon)
    ends = np.maximum(centre - radius, -epsilon), np.minimum(centre + radius, 1 + epsilon)
    expected = np.mean((np.clip(data.y, *ends) - data.y) ** 2)
    assert iop.risk(forward, data, 0.7, epsilon) == pytest.approx(expected, rel=1e-7)


def test_a_tie_in_an_unobserved_decision_frees_the_observed_one():
    m = pyo.ConcreteModel()
    m.x, m.z = pyo.Var(bounds=(0, 1)), pyo.Var(bounds=(0, 1))
    m.theta = pyo.Var(bounds=(0, 2))
    m.cost = pyo.Objective(expr=(m.x + m.z - m.theta) ** 2)
    data = iop.Observations(None, [0.7, 0.1, 3])
    assert iop.risk(read(m, observed=[m.x]), data, 1.5) == pytest.approx((0.16 + 4) / 3)


def test_chunks_join_up():
    forward, data, theta = synthetic.fop_d(40_000, p=3)
    assert forward.solve(data.u, theta).x == pytest.approx(np.clip((0.5 + data.u) / 2, 0, 1))


@pytest.mark.parametrize(
    ("u", "theta", "text"),
    [
        ([[1, 2]], 1, r"u has 2 columns, but the problem has 1 inputs \(u\)"),
        ([1, np.inf], 1, "inf in row 1, column u"),
        ([1], [1, 2], "a value for each of the 1 unknowns"),
        ([1], {"thta": 1}, "Did you mean 'theta'"),
    ],
)
def test_bad_arguments(u, theta, text):
    with pytest.raises(iop.IOPError, match=text):
        synthetic.fop_b(1).problem.solve(u, theta)


@settings(max_examples=8)
@given(SEEDS, st.sampled_from([0, 0.5, 1]), st.sampled_from([1e-3, 1, 1e4]))
def test_banded_programs_of_every_shape(seed, curved, scale):
    """Free, fixed and one-sided variables, inequalities, a redundant row, and tied costs."""
    rng, k = np.random.default_rng(seed), range(60)
    bends = (rng.random(60) < curved) * rng.uniform(0.5, 2, 60) / scale
    m = pyo.ConcreteModel()
    m.u, m.theta = pyo.Param(k, mutable=True, initialize=0), pyo.Var(bounds=(1, 2))
    boxes = [(0, scale), (-scale, None), (None, scale), (None, None), (scale / 3, scale / 3)]
    m.x = pyo.Var(k, bounds=lambda _, j: boxes[j % 5])
    m.reach = pyo.Constraint(k[:-1], rule=lambda _, j: (-scale, m.x[j] - 0.5 * m.x[j + 1], scale))
    m.link = pyo.Constraint(
        k[:-4:5], [1, 2], rule=lambda _, j, s: s * (m.x[j + 1] + m.x[j + 3]) == 0
    )
    m.cost = pyo.Objective(expr=sum(bends[j] * m.x[j] ** 2 + m.theta * m.u[j] * m.x[j] for j in k))
    forward, u = read(m), rng.integers(-3, 4, (20, 60))
    assert "banded" in forward.describe()
    solution = forward.solve(u, 1)
    assert solution.ok.all()
    m.theta.fix(1)
    m.u.store_values(dict(enumerate(u[7].tolist())))
    m.cost.expr = sum((2 * bends[j] * solution.x[7, j] + m.u[j]) * m.x[j] for j in k)
    pyo.SolverFactory("highs").solve(m)  # an optimal point also minimises the objective's tangent
    tangent = (2 * bends * solution.x[7] + u[7]) @ solution.x[7]
    assert tangent == pytest.approx(pyo.value(m.cost), abs=1e-6 * scale)


def with_a_ray(curve, cap=None):
    """z can grow without end, dragging w along, unless it has a cost or a ``cap``."""
    m = pyo.ConcreteModel()
    m.x, m.z, m.w = pyo.Var(), pyo.Var(bounds=(0, None)), pyo.Var()
    m.u, m.theta = pyo.Param(mutable=True, initialize=1), pyo.Var(bounds=(0, 1))
    m.cost = pyo.Objective(expr=curve(m) + m.u * m.z)
    m.link = pyo.Constraint(expr=m.w - 2 * m.z + m.x == 1)
    if cap:
        m.cap = pyo.Constraint(expr=m.z + m.x / cap <= cap)
    return read(m)


CURVES = [
    lambda m: (m.x - m.theta) ** 2,
    lambda m: (m.w - 2 * m.z - m.theta) ** 2,
    lambda m: pyo.exp(m.x) - (m.theta + 1) * m.x,
]


@pytest.mark.parametrize("curve", CURVES)
def test_a_far_point_on_a_ray_is_no_solution(curve):
    solution = with_a_ray(curve).solve([1, -1e-5, -1e-2, -1, -100], 0.5)
    assert solution.ok.tolist() == [True, False, False, False, False]


@pytest.mark.parametrize("curve", CURVES)
def test_a_solution_that_is_merely_large_counts(curve):
    assert with_a_ray(curve, 1e7).solve([-1], 0.5).x[0, 1] == pytest.approx(1e7)
