import numpy as np
import pyomo.environ as pyo
import pytest
from models import counterexample, problem, random_program

import pyomo_iop as iop
from pyomo_iop import synthetic


@pytest.mark.parametrize("solver", [None, "ipopt", "highs"])
@pytest.mark.parametrize(("method", "theta"), [("via", 718 / 73), ("kka", 12080 / 1833)])
def test_the_counterexample(method, theta, solver):
    fit = iop.estimate(*counterexample(), method, solver=solver)
    assert fit.theta["theta"] == pytest.approx(theta, abs=1e-4)
    assert fit.status == "surrogate"


@pytest.mark.parametrize("method", ["semiparametric", "kka", "via"])
@pytest.mark.parametrize(
    "make",
    [
        lambda: synthetic.fop_a(40),
        lambda: synthetic.fop_d(30, p=3),
        lambda: synthetic.fop_e(30, p=2, noise=0.1),
        lambda: synthetic.fop_f(20, p=2, noise=0.3),
        lambda: synthetic.simplex_lp(20, p=3, rows=2),
        lambda: random_program(0, True, 2, n=20),
    ],
)
def test_the_fast_route_and_the_pyomo_model_agree(make, method):
    forward, data = make()[:2]
    fast = iop.estimate(forward, data, method)
    model = iop.build_model(forward, data, method)
    slow = iop.solve_model(model)
    assert fast.objective == pytest.approx(pyo.value(model.loss), rel=1e-5, abs=1e-6)
    if forward.kind != "LP":  # whose losses can have flat minima
        assert fast.theta.to_numpy() == pytest.approx(slow.theta.to_numpy(), abs=2e-3)


def test_the_baselines_are_biased_as_the_paper_finds():
    forward, data, _ = synthetic.fop_a(5000)
    errors = {
        method: abs(iop.estimate(forward, data, method).theta.iloc[0] - 1)
        for method in ("auto", "kka", "via")
    }
    assert errors == pytest.approx({"auto": 0, "kka": 0.817, "via": 0.478}, abs=0.04)


def test_semiparametric_is_consistent_where_kka_is_not():
    forward, data, theta = synthetic.fop_e(5000, p=1)
    fit = iop.estimate(forward, data, "semiparametric")
    assert abs(fit.theta - theta).max() < 0.05
    assert abs(iop.estimate(forward, data, "kka").theta - theta).max() > 0.4
    assert fit.details["projected"] is True
    assert fit.details["gamma"] > 0


def test_semiparametric_with_two_hundred_inputs():
    forward, data, theta = synthetic.fop_f(150, p=100)
    assert np.linalg.norm(iop.estimate(forward, data, "semiparametric").theta - theta) < 2.72


@pytest.mark.parametrize(
    ("forward", "text"),
    [
        (lambda: problem(lambda m: (m.x - m.theta**2) ** 2), "cost is nonlinear in theta"),
        (
            lambda: problem(lambda m: m.x**2, rows={"floor": lambda m: m.x >= m.theta}),
            "the constraint floor holds an unknown",
        ),
    ],
)
def test_what_breaks_a3_is_named(forward, text):
    with pytest.raises(iop.NotApplicableError, match=f"assumption A3.*{text}"):
        iop.estimate(forward(), iop.Observations([1], [1]), "semiparametric")


@pytest.mark.parametrize("method", ["kka", "via"])
def test_observations_without_a_gradient_are_reported(method):
    fit = iop.estimate(*synthetic.fop_f(20, p=2, noise=3)[:2], method)
    assert "gradient does not exist" in " ".join(fit.warnings)


def test_auto_predicts_an_lp_with_ten_costs_better_than_the_baselines():
    tables = []
    for seed in range(2):
        forward, data, _ = synthetic.simplex_lp(100, seed=seed)
        test = synthetic.simplex_lp(500, seed=100 + seed).data
        tables.append(iop.compare(forward, data, ["auto", "kka", "via"], test=test))
    assert sum(table["held_out_risk"] for table in tables).idxmin() == "auto"


@pytest.mark.parametrize("method", ["kka", "via"])
def test_an_optimum_on_the_edge_of_the_domain(method):
    forward = problem(lambda m: m.x**2.5 / 2.5 - (m.theta + m.u) * m.x, (0, 9))
    fit = iop.estimate(forward, iop.Observations([-9, 0.5, 7.5], [-0.1, 1, 4]), method)
    assert fit.theta["theta"] == pytest.approx(0.5, abs=0.05)
