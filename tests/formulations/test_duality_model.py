import numpy as np
import pyomo.environ as pyo
import pytest
from hypothesis import given
from hypothesis import strategies as st
from models import counterexample, need_solver, random_program

import pyomo_iop as iop
from pyomo_iop import synthetic

BACKENDS = ["cyipopt", "casadi"]


@given(
    st.integers(0, 10**6),
    st.booleans(),
    st.sampled_from(["cost", "side", "both"]),
    st.sampled_from([1e-3, 0.05, 0.5]),
)
def test_with_theta_fixed_the_optimum_is_the_risk(seed, quadratic, where, epsilon):
    forward, data, theta = random_program(seed, quadratic, 2, where, size=3)[:3]
    model = iop.build_model(forward, data, "duality", theta=theta, epsilon=epsilon)
    fit = iop.solve_model(model)
    assert pyo.value(model.loss) == pytest.approx(iop.risk(forward, data, theta, epsilon), abs=1e-6)
    assert fit.theta.to_numpy() == pytest.approx(theta, abs=0)
    assert fit.status == "surrogate"


@pytest.mark.parametrize("make", [synthetic.fop_e, synthetic.fop_f])
def test_the_wolfe_dual_gives_the_risk_too(make):
    forward, data, theta = make(6, p=2)
    model = iop.build_model(forward, data, "duality", theta=theta, epsilon=0.01)
    iop.solve_model(model)
    assert pyo.value(model.loss) == pytest.approx(iop.risk(forward, data, theta, 0.01), abs=1e-6)


@pytest.mark.parametrize("solver", BACKENDS)
@pytest.mark.parametrize(
    "make",
    [
        lambda: synthetic.fop_b(1000),
        lambda: synthetic.fop_d(300, p=10),
        lambda: synthetic.fop_e(100, p=3),
        lambda: synthetic.fop_f(100, p=3),
    ],
)
def test_the_local_solve_meets_least_squares(make, solver):
    need_solver(solver)
    forward, data, _ = make()
    fit = iop.estimate(forward, data, "duality", solver=solver)
    reference = iop.estimate(forward, data, "least_squares")
    assert np.abs(fit.theta - reference.theta).max() < 0.005
    assert (fit.status, fit.solver, fit.lower_bound) == ("local", f"ipopt ({solver})", None)
    assert "kept_start" not in fit.details


@pytest.mark.parametrize("make", [synthetic.fop_d, synthetic.fop_e, synthetic.fop_f])
def test_it_finds_the_minimum_from_a_poor_start(make):
    forward, data, _ = make(60, p=2, noise=0.1)
    fit = iop.estimate(forward, data, "duality", start=[0.6, 1.4])
    assert np.abs(fit.theta - iop.estimate(forward, data).theta).max() < 0.005


def test_without_cyipopt_the_embedded_ipopt_runs(monkeypatch):
    monkeypatch.setitem(__import__("sys").modules, "cyipopt", None)
    assert iop.estimate(*counterexample(), "duality").solver == "ipopt (casadi)"
    with pytest.raises(iop.NotInstalledError, match="solver='ipopt' works without it"):
        iop.estimate(*counterexample(), "duality", solver="cyipopt")


def test_a_given_epsilon_solves_that_relaxation():
    forward, data, _ = synthetic.fop_b(50, noise=0.3)
    fit = iop.estimate(forward, data, "duality", epsilon=0.02, starts=3)
    grid = iop.estimate(forward, data, "enumeration", epsilon=0.02, delta=0.002)
    assert fit.objective == pytest.approx(iop.risk(forward, data, fit.theta, 0.02), abs=1e-6)
    assert fit.objective == pytest.approx(grid.objective, abs=1e-6)
    assert fit.details["epsilon"] == 0.02
    assert fit.risk > fit.objective


def test_names_come_from_the_users():
    model = iop.build_model(*synthetic.fop_e(3, p=1)[:2], "duality")
    assert model.multiplier[2, "budget"].name == "multiplier[2,budget]"
    assert list(model.theta) == ["theta[1]"]
    assert list(model.decisions) == ["x[1]", "x[2]"]
    assert not list(model.component_objects(pyo.Block))


@pytest.mark.parametrize(
    ("form", "solver"), [("duality", None), ("duality", "scip"), ("miqp", None)]
)
def test_users_constraints_and_penalties_count(form, solver):
    """Below theta = 10 the counterexample's risk is 1 + (theta - 10)**2 / 8."""
    model = iop.build_model(*counterexample(), form)
    penalised = model.clone()
    model.cap = pyo.Constraint(expr=model.theta["theta"] <= 6)
    fit = iop.solve_model(model, solver)
    assert fit.theta["theta"] == pytest.approx(6, abs=1e-4)
    assert fit.risk == pytest.approx(3, abs=1e-3)
    assert "changed after building" in " ".join(fit.warnings)

    penalised.objective.expr += penalised.theta["theta"] ** 2 / 8
    fit = iop.solve_model(penalised, solver)
    assert fit.theta["theta"] == pytest.approx(5, abs=5e-3)
    assert (fit.status, fit.lower_bound) == ("surrogate", None)


def test_a_model_is_left_as_it_was_built():
    model = iop.build_model(*counterexample(), "duality")
    before = [part.name for part in model.component_objects()]
    iop.solve_model(model, "scip")
    assert [part.name for part in model.component_objects()] == before


def test_an_infeasible_extension_is_an_error():
    model = iop.build_model(*counterexample(), "miqp")
    model.cap = pyo.Constraint(expr=model.theta["theta"] >= 11)
    with pytest.raises(iop.SolverError, match="no solution: infeasible"):
        iop.solve_model(model)
