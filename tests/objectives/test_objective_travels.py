"""Every method, and all that follows a fit, minimises the same objective."""

import numpy as np
import pyomo.environ as pyo
import pytest
from models import problem, read

import pyomo_iop as iop

RNG = np.random.default_rng(3)
U = RNG.uniform(0, 2, 10)
Y = np.clip((0.8 + U) / 2, 0, 1) + 0.1 * RNG.normal(size=10) + 2 * np.eye(10)[4]
DATA, GRID = iop.Observations(U, Y), np.linspace(0, 2, 40_001)
FORWARD = problem(lambda m: m.x**2 - (m.theta + m.u) * m.x, (0, 1))


def huber(r):
    return np.where(abs(r) < 0.2, r**2, 0.4 * abs(r) - 0.04)


#: The options, the loss of a residual, and the penalty.
OBJECTIVES = {
    "scaled ridge": ({"scale": [0.5], "ridge": 0.2}, lambda r: 4 * r**2, lambda t: 0.2 * t**2),
    "huber": ({"loss": "huber", "threshold": 0.2}, huber, lambda t: 0 * t),
    "absolute lasso": ({"loss": "absolute", "lasso": 0.07}, abs, lambda t: 0.07 * t),
    "cauchy": (
        {"loss": "cauchy", "threshold": 0.2},
        lambda r: 0.04 * np.log1p(25 * r**2),
        lambda t: 0 * t,
    ),
    "prior": (
        {"scale": [1], "prior": {"theta": (0.3, 2)}},
        np.square,
        lambda t: (t - 0.3) ** 2 / 40,
    ),
}
REFUSED = {
    "miqp": ["cauchy"],
    "branch_and_bound": ["huber", "absolute lasso", "cauchy"],
    "kka": list(OBJECTIVES),
}


def scan(name, rows=slice(None)):
    _, loss, penalty = OBJECTIVES[name]
    return loss(np.clip((GRID[:, None] + U[rows]) / 2, 0, 1) - Y[rows]).mean(axis=1) + penalty(GRID)


@pytest.mark.parametrize("name", OBJECTIVES)
@pytest.mark.parametrize("method", ["auto", "enumeration", "duality", *REFUSED])
def test_each_method_finds_the_minimum_or_says_which_can(method, name):
    options, values = OBJECTIVES[name][0], scan(name)
    if name in REFUSED.get(method, []):
        with pytest.raises(iop.NotApplicableError, match="least_squares"):
            iop.estimate(FORWARD, DATA, method, **options)
        return
    fit = iop.estimate(FORWARD, DATA, method, **options)
    assert fit.theta["theta"] == pytest.approx(GRID[values.argmin()], abs=0.011)
    assert fit.objective == pytest.approx(values.min(), rel=2e-3)
    assert fit.risk == pytest.approx(iop.risk(FORWARD, DATA, fit.theta))
    assert fit.lower_bound is None or fit.lower_bound <= values.min() * (1 + 1e-6)


@pytest.mark.parametrize("name", OBJECTIVES)
def test_profiles_and_saved_fits_keep_it(name, tmp_path):
    fit = iop.estimate(FORWARD, DATA, **OBJECTIVES[name][0])
    fit.save(tmp_path / "fit.json")
    again = iop.load_fit(tmp_path / "fit.json", FORWARD, DATA)
    assert again.summary() == fit.summary()
    profile = again.profile(values=GRID[::4000])
    assert profile["objective"].to_numpy() == pytest.approx(scan(name)[::4000])


def test_groups_and_bootstraps_keep_it():
    options = OBJECTIVES["scaled ridge"][0]
    table = iop.estimate_groups(FORWARD, DATA, np.arange(10) // 5, **options)
    right = [GRID[scan("scaled ridge", slice(k, k + 5)).argmin()] for k in (0, 5)]
    assert table["theta"].to_numpy() == pytest.approx(right, abs=1e-3)
    assert iop.estimate(FORWARD, DATA, ridge=1e3).bootstrap(10)["theta"].max() < 1e-3


def test_folds_choose_a_strength():
    best, _ = iop.cross_validate(FORWARD, DATA, "least_squares", ridge=[0.0, 100.0])
    assert best["ridge"] == 0


def test_the_default_names_the_rows_that_dominate():
    u = np.linspace(0, 1, 50)
    y = u + np.random.default_rng(0).normal(0, 0.1, 50)
    forward = problem(lambda m: (m.x - m.theta * m.u) ** 2, theta=(None, None))
    clean = iop.estimate(forward, iop.Observations(u, y))
    assert clean.warnings == []
    y[[7, 31]] = 9999, 8888
    assert "Rows 7, 31" in iop.estimate(forward, iop.Observations(u, y)).warnings[0]
    fit = iop.estimate(forward, iop.Observations(u, y), loss="cauchy")
    assert abs(fit.theta - clean.theta)["theta"] < clean.standard_errors()["theta"]
    assert fit.warnings == []


def test_a_column_in_small_units_is_named_and_can_be_scaled():
    m = pyo.ConcreteModel()
    m.u, m.theta = pyo.Param(mutable=True, initialize=0), pyo.Var()
    m.mw, m.kw = pyo.Var(), pyo.Var()
    m.cost = pyo.Objective(expr=(m.mw - m.theta - m.u) ** 2 + (m.kw / 1000 - m.theta - m.u) ** 2)
    rng = np.random.default_rng(0)
    u, shifts = rng.uniform(0, 10, 200), 5 + rng.normal(size=(200, 2)) * [0.5, 1]
    data = iop.Observations(u, (u[:, None] + shifts) * [1, 1000])
    assert "kw dominates" in iop.estimate(read(m), data).warnings[0]
    fit = iop.estimate(read(m), data, scale="auto")
    precision = 1 / ((shifts - fit.theta["theta"]) ** 2).mean(axis=0)
    assert fit.theta["theta"] == pytest.approx(np.average(shifts.mean(axis=0), weights=precision))
    assert fit.warnings == []
