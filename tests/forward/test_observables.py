"""Expressions and multipliers: their values, slopes, ties and nearest values."""

import numpy as np
import pyomo.environ as pyo
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import linprog

import pyomo_iop as iop
from pyomo_iop.forward.convex.route import projector_of
from pyomo_iop.forward.problem import model_of
from pyomo_iop.forward.route import parameter_columns
from pyomo_iop.forward.routes import route_of
from pyomo_iop.forward.solution import SOLVED


def plants(observed, bend=0.0, sense=pyo.minimize):
    """Three plants of capacity 1 meet a demand, at the costs theta[0], theta[1] and 3."""
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(3), bounds=(0, 1))
    m.u = pyo.Param(mutable=True, initialize=1)
    m.theta = pyo.Var(range(2), bounds=(0, 5))
    cost = sum(c * x + bend * x**2 for c, x in zip([*m.theta[:], 3], m.x[:], strict=True))
    m.cost = pyo.Objective(expr=cost * int(sense), sense=sense)
    m.demand = pyo.Constraint(expr=sum(m.x[:]) == m.u)
    m.pair = pyo.Expression(expr=m.x[0] + m.x[1])
    m.bill = pyo.Expression(expr=m.theta[0] * m.x[0] ** 2)
    return model_of(iop.ForwardProblem(m, [m.u], [m.theta], observed=observed(m)))


def solved(model, u, theta):
    route = route_of(model)
    parameters = parameter_columns(np.reshape(u, (len(u), -1)), np.array(theta, dtype=float))
    return route, route.solve(parameters), parameters


@pytest.mark.parametrize("sense", [pyo.minimize, pyo.maximize])
def test_the_price_is_the_cost_of_the_marginal_plant(sense):
    model = plants(lambda m: [m.pair, iop.Dual(m.demand)], sense=sense)
    route, *at = solved(model, [0.5, 1.5, 2.5], [1, 2])
    assert route.observe(*at) == pytest.approx(
        np.array([[0.5, 1.5, 2], [1, 2, 3] * np.array(int(sense))])
    )
    assert route.sensitivity(*at)[1] == pytest.approx(int(sense) * np.eye(2, 3))
    assert not route.sensitivity(*at)[0].any()
    assert not route.tied(*at).any()


def test_slopes_of_every_kind_match_differences():
    model = plants(lambda m: [m.x[2], m.pair, m.bill, iop.Dual(m.demand)], bend=1.5)
    u, theta = [0.2, 0.9, 1.7, 2.8], np.array([1.0, 2.0])
    route, *at = solved(model, u, theta)
    for k, step in enumerate(1e-6 * np.eye(2)):
        up, down = (route.observe(*solved(model, u, theta + s)[1:]) for s in (step, -step))
        assert route.sensitivity(*at)[:, k] == pytest.approx((up - down) / 2e-6, abs=1e-6)


def test_a_sum_is_unique_although_its_parts_are_tied():
    for observed, expected in ((lambda m: [m.pair], False), (lambda m: [m.x[0]], True)):
        route, *at = solved(plants(observed), [1.5], [2, 2])
        assert route.tied(*at).tolist() == [expected]


def test_a_price_between_two_plants_is_an_interval():
    route, *at = solved(plants(lambda m: [m.x, iop.Dual(m.demand)]), [1, 1, 1, 0.5], [1, 2])
    assert route.tied(*at).tolist() == [True, True, True, False]
    y = np.vstack([np.zeros((3, 4)), [0, 1.3, 9, 9]])
    assert route.observe(route.project(y, *at), at[1])[3] == pytest.approx([1, 1.3, 2, 1])


@pytest.mark.parametrize(("power", "expected"), [(2, 0.7), (1, 0.8)])
def test_weights_and_the_power_choose_among_tied_points(power, expected):
    route, *at = solved(plants(lambda m: [m.x]), [1], [2, 2])
    y, weights = np.array([[0.8], [0.6], [np.nan]]), np.array([3.0, 1, 1])
    x = route.project(y, *at, weights=weights, power=power).x[:, 0]
    assert x == pytest.approx([expected, 1 - expected, 0])


def test_the_nearest_feasible_point_ignores_prices():
    model = plants(lambda m: [m.x[0], m.x[1], iop.Dual(m.demand)])
    y, parameters = np.array([[0.8], [0.6], [99]]), np.array([[1.0], [1], [2]])
    found = projector_of(model).feasible(y, parameters, np.array([3.0, 1, 1]))
    assert found.x[:, 0] == pytest.approx([0.7, 0.3, 0])


def test_a_nonlinear_cell_must_be_unique():
    model, y = plants(lambda m: [m.bill]), np.ones((1, 1))
    route, *at = solved(model, [1.5], [1, 2])
    assert route.observe(route.project(y, *at), at[1]) == pytest.approx(1)
    with pytest.raises(iop.NotApplicableError, match="bill is nonlinear"):
        route.project(y, *solved(model, [1.5], [2, 2])[1:])


@settings(max_examples=12)
@given(st.integers(0, 10**6), st.sampled_from([3, 30]))
def test_projections_on_degenerate_lps_agree_with_scipy(seed, size):
    """Small whole numbers make both the points and the multipliers tie."""
    rng, rows, n = np.random.default_rng(seed), size, 6
    A = rng.integers(-1, 2, (rows, size)) * (rng.random((rows, size)) < 3 / size) + np.eye(size)
    A[~A.any(axis=1), 0] = 1
    b, costs = rng.integers(0, 2, rows), rng.integers(-1, 2, (n, size)).astype(float)
    m = pyo.ConcreteModel()
    m.x, m.theta = pyo.Var(range(size), bounds=(0, 1)), pyo.Var(bounds=(1, 2))
    m.u = pyo.Param(range(size), mutable=True, initialize=0)
    m.cost = pyo.Objective(expr=m.theta * sum(m.u[j] * m.x[j] for j in m.x))
    m.row = pyo.Constraint(
        range(rows), rule=lambda _, i: sum(a * m.x[j] for j, a in enumerate(A[i]) if a) <= b[i]
    )
    model = model_of(iop.ForwardProblem(m, [m.u], [m.theta], observed=[m.x, iop.Dual(m.row)]))
    route, *at = solved(model, costs, [1])
    y, weights = rng.normal(size=(size + rows, n)), rng.uniform(0.1, 3, (size + rows, n))
    found = route.project(y, *at, weights=weights, power=1)
    assert (found.status == SOLVED).all()
    distances = (weights * np.abs(route.observe(found, at[1]) - y)).sum(axis=0)
    eye, zeros, total = np.eye(size + rows), np.zeros((size, size)), size + rows
    for k, c in enumerate(costs):
        # The variables: x, the duals, those of the upper bounds, and the absolute residuals.
        conditions = np.block(
            [
                [A, zeros, zeros, np.zeros((rows, total))],
                [zeros, A.T, -np.eye(size), np.zeros((size, total))],
                [c, -b, np.ones(size), np.zeros(total)],
                [eye, np.zeros((total, size)), -eye],
                [-eye, np.zeros((total, size)), -eye],
            ]
        )
        sides = np.concatenate([b, c, [0], y[:, k], -y[:, k]])
        box = [(0, 1)] * size + [(None, 0)] * rows + [(0, None)] * (size + total)
        best = linprog(
            np.append(np.zeros(total + size), weights[:, k]), conditions, sides, bounds=box
        )
        assert distances[k] == pytest.approx(best.fun, abs=1e-6)
