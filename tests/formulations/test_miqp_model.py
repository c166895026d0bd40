import numpy as np
import pyomo.environ as pyo
import pytest
from hypothesis import given
from hypothesis import strategies as st
from models import chan_lee_terekhov, counterexample, pineda_morales, random_program

import pyomo_iop as iop
from pyomo_iop import synthetic


@given(st.integers(0, 10**6), st.booleans(), st.sampled_from(["cost", "side", "both"]))
def test_derived_bounds_hold_at_every_sampled_theta(seed, quadratic, where):
    case = random_program(seed, quadratic, 2, where, size=3, rows=3)
    model = iop.build_model(case.problem, case.data, "miqp")
    assert len(model.switched) == len(model.row_slack)
    assert not hasattr(model, "objective_scale")
    for theta in np.random.default_rng(seed).choice([-1, -0.3, 0.6, 1], (6, 2)):
        solution = case.problem.solve(case.data.u, theta)
        for (i, name), var in model.multiplier.items():
            assert solution.multipliers[name][i] <= var.ub + 1e-9
        slacks = case.b + case.B @ theta - solution.x @ case.A.T
        for (i, j), slack in np.ndenumerate(slacks):
            assert slack <= model.row_slack[i, f"row[{j}]"].ub + 1e-9


def test_bounding_lps_supply_a_missing_box():
    fit = iop.estimate(*chan_lee_terekhov(), "miqp", complementarity="big_m")
    assert (fit.details["big_m_pairs"], fit.details["sos1_pairs"]) == (4, 0)


def test_sos1_is_used_where_no_bound_can_be_proved():
    assert iop.estimate(*pineda_morales(), "miqp").details["sos1_pairs"] == 2
    with pytest.raises(iop.NotApplicableError, match="no big-M can be proved for link"):
        iop.estimate(*pineda_morales(), "miqp", complementarity="big_m")


@pytest.mark.parametrize("big_m", [(1000, 50), {"link": (1000, 50), "x": 1000}])
@pytest.mark.parametrize("start", [None, 0.5])
def test_a_guessed_bound_is_never_called_global(big_m, start):
    fit = iop.estimate(*pineda_morales(), "miqp", big_m=big_m, start=start)
    assert (fit.status, fit.lower_bound) == ("local", None)
    assert "not proved valid" in " ".join(fit.warnings)


def test_a_binding_bound_is_reported():
    fit = iop.estimate(*counterexample(), "miqp", big_m={"x.ub": (None, 4)}, start=0)
    assert "binding on the multiplier of x.ub" in " ".join(fit.warnings)
    assert "cuts off this theta" in " ".join(fit.warnings)
    assert fit.status == "local"


@pytest.mark.parametrize("solver", ["highs", "scip", "appsi_highs"])
def test_absolute_loss_gives_the_median(solver):
    data = iop.Observations([0.2] * 5, [0.2, 0.3, 0.45, 0.5, 7])
    fit = iop.estimate(synthetic.fop_b().problem, data, "miqp", loss="absolute", solver=solver)
    assert fit.theta["theta"] == pytest.approx(0.7, abs=1e-6)
    assert fit.objective == pytest.approx(np.abs(data.y - 0.45).mean(), abs=1e-6)
    assert (fit.status, fit.lower_bound) == ("global", pytest.approx(fit.objective, abs=1e-6))


@pytest.mark.parametrize("solver", ["scip_direct", pyo.SolverFactory("scip_direct")])
def test_any_pyomo_solver_by_name_or_object(solver):
    options = {"limits/nodes": 10_000}
    fit = iop.estimate(*counterexample(), "miqp", solver=solver, solver_options=options, start=1)
    assert fit.theta["theta"] == pytest.approx(10, abs=1e-4)
    assert fit.status == "global"


def test_a_plain_pyomo_solve_reaches_the_same_optimum():
    forward, data, _ = synthetic.fop_b(8)
    model = iop.build_model(forward, data, "miqp")
    pyo.SolverFactory("scip_direct").solve(model)
    assert pyo.value(model.objective) == pytest.approx(iop.estimate(forward, data).risk, abs=1e-5)


@pytest.mark.parametrize(
    ("make", "options", "error", "text"),
    [
        (synthetic.fop_f, {}, iop.NotApplicableError, "capacity is nonlinear. Use duality"),
        (synthetic.fop_b, {"solver": "highs"}, iop.NotApplicableError, "loss='absolute'"),
        (synthetic.fop_b, {"solver": "ipopt"}, iop.NotApplicableError, "solver='scip'"),
        (synthetic.fop_b, {"solver": "no_such"}, iop.NotInstalledError, "Installed: ipopt, scip"),
        (synthetic.fop_b, {"big_m": {"x.up": 1}}, iop.OptionError, "Did you mean 'x.ub'"),
        (synthetic.fop_b, {"big_m": -1}, iop.OptionError, "big_m must be positive, got -1"),
        (synthetic.fop_b, {"solver_options": {"a": 1}}, iop.OptionError, "does not accept 'a'"),
    ],
)
def test_refusals_say_what_works(make, options, error, text):
    with pytest.raises(error, match=text):
        iop.estimate(*make(3)[:2], "miqp", **options)


def test_a_long_objective_is_cut_without_changing_it(monkeypatch):
    monkeypatch.setattr("pyomo_iop.solvers.scip._TERMS", 3)
    fit = iop.estimate(*counterexample(), "miqp", start=1)
    assert (fit.status, fit.lower_bound) == ("global", pytest.approx(1, abs=1e-5))
