"""Log-sum-exp and softplus, against SciPy's, and the rules that prove them convex."""

import casadi as ca
import numpy as np
import pyomo.environ as pyo
import pytest
from models import problem, read
from scipy.special import logit, logsumexp, softmax

import pyomo_iop as iop
from pyomo_iop.algebra.composition import is_convex
from pyomo_iop.algebra.log_sum_exp import stable_log


def softplus(z):
    return pyo.log(1 + pyo.exp(z))


@pytest.mark.parametrize("centre", [0, 1e4, -1e4])
def test_values_and_slopes_far_from_zero(centre):
    x, weights = ca.SX.sym("x", 3), np.array([1, 2, 0.3])
    value = stable_log((ca.exp(x[0]) + 2 * ca.exp(x[1]) + ca.exp(x[2]) * 0.3) / 4)
    at = centre + np.array([0.5, -1, 2])
    hessian, gradient = ca.hessian(value, x)
    found = ca.Function("f", [x], [value, gradient, hessian])(at)
    shares = softmax(at + np.log(weights))
    assert float(found[0]) == pytest.approx(logsumexp(at, b=weights / 4), rel=1e-14)
    assert found[1].full().ravel() == pytest.approx(shares)
    assert found[2].full() == pytest.approx(np.diag(shares) - np.outer(shares, shares))


def test_softplus_is_proved_and_solved_where_exp_overflows():
    """The slope of the softplus is 1 far to the right and 0 far to the left."""
    found = problem(lambda m: m.theta * softplus(m.x) + (m.x - m.u) ** 2 / 2)
    assert found.convexity == "proved"
    assert found.solve([5000, -5000], 1.5).x.ravel() == pytest.approx([4998.5, -5000], abs=1e-6)


@pytest.mark.parametrize(
    ("method", "options"), [("auto", {}), ("duality", {}), ("kka", {"solver": "ipopt"})]
)
def test_a_logistic_response_is_fitted(method, options):
    found = problem(lambda m: softplus(m.x - m.theta) - m.u * m.x)
    u = np.linspace(0.1, 0.9, 5)
    fit = iop.estimate(found, iop.Observations(u, 1.3 + logit(u)), method, **options)
    assert fit.theta["theta"] == pytest.approx(1.3, abs=1e-3)


def test_rounding_is_not_taken_for_negative_curvature():
    """No rule covers the power, so this is sampled, also where the shares round to 0 and 1."""
    m = pyo.ConcreteModel()
    m.x, m.theta = pyo.Var(range(4)), pyo.Var(bounds=(1, 9))
    total = sum(pyo.exp(m.theta * m.x[k]) for k in range(3))
    m.cost = pyo.Objective(expr=pyo.log(total) + (m.x[3] ** 2 + 1) ** 0.75)
    assert read(m).convexity.startswith("sampled")
    m.cost.expr -= 1e-3 * m.x[0] ** 2
    with pytest.raises(iop.ModelError, match="curves the wrong way"):
        read(m)


@pytest.mark.parametrize(
    "cost",
    [
        lambda m: -softplus(m.theta * m.x),
        lambda m: (m.theta - 1) * softplus(m.x),
        lambda m: softplus(-m.theta * m.x**2),
        lambda m: pyo.log(pyo.exp(m.x) + m.theta - 1),
    ],
)
def test_lookalikes_are_refused(cost):
    with pytest.raises(iop.ModelError, match="curves the wrong way"):
        problem(cost)


@np.errstate(all="ignore")
def test_what_the_rules_prove_is_convex_along_segments():
    rng, x, t = np.random.default_rng(0), ca.SX.sym("x", 2), ca.SX.sym("t")
    unary = [ca.exp, stable_log, ca.sqrt, lambda a: a**2, lambda a: -a]
    binary = [ca.plus, ca.plus, ca.minus, ca.times, ca.rdivide]

    def draw(depth):
        if depth == 0:
            return [x[0], x[1], t, ca.SX(rng.normal()), ca.exp(x[0])][rng.integers(5)]
        if rng.random() < 0.5:
            return unary[rng.integers(5)](draw(depth - 1))
        return binary[rng.integers(5)](draw(depth - 1), draw(rng.integers(depth)))

    a, b, at = rng.uniform(-1, 2, (2, 50)), rng.uniform(-1, 2, (2, 50)), rng.uniform(0, 2, (1, 50))
    proved = 0
    for expression in (draw(3) for _ in range(400)):
        if is_convex(expression, [x, t], [([-1, -1], [2, 2]), ([0], [2])]):
            f = ca.Function("f", [x, t], [expression])
            left, middle, right = (f(point, at).full() for point in (a, (a + b) / 2, b))
            assert not (middle > (left + right) / 2 + 1e-9 * (abs(left) + abs(right))).any()
            proved += 1
    assert proved > 50
