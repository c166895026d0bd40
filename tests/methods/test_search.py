"""Enumeration, least squares, and what all methods share."""

import os
import signal

import numpy as np
import pyomo.environ as pyo
import pytest
from models import problem, read

import pyomo_iop as iop
from pyomo_iop import synthetic
from pyomo_iop._clock import Clock

METHODS = ["auto", "enumeration", "least_squares", "semiparametric", "duality", "miqp"]
METHODS += ["branch_and_bound", "kka", "via"]
LONG = {"enumeration": {"delta": 0.005}}


def test_the_surface_is_the_closed_form():
    forward, data, _ = synthetic.fop_b(200)
    fit = iop.estimate(forward, data, "enumeration", delta=0.01)
    grid = np.linspace(0, 2, 201)
    risks = np.mean((np.clip((grid + data.u) / 2, 0, 1) - data.y) ** 2, axis=0)
    assert fit.surface.to_numpy() == pytest.approx(np.c_[grid, risks])
    assert (fit.theta["theta"], fit.status) == (pytest.approx(grid[risks.argmin()]), "grid")


def three(restriction):
    m = pyo.ConcreteModel()
    m.x, m.theta = pyo.Var(range(3)), pyo.Var(range(3), bounds=(0, 1))
    m.cost = pyo.Objective(expr=sum((m.x[k] - m.theta[k]) ** 2 for k in range(3)))
    m.restriction = pyo.Constraint(expr=restriction(list(m.theta.values())))
    return read(m)


@pytest.mark.parametrize("shape", ["simplex", "ball"])
def test_the_grid_is_a_net_of_a_constrained_theta(shape):
    points = np.random.default_rng(0).dirichlet([0.3] * 3, 300)
    if shape == "simplex":
        forward, nearest = three(lambda t: sum(t) == 1), np.full(3, 1 / 3)
    else:
        forward, nearest = three(lambda t: sum(v**2 for v in t) <= 1), np.full(3, 3**-0.5)
        points = np.sqrt(points)
    data = iop.Observations(None, [[1, 1, 1]])
    grid = iop.estimate(forward, data, "enumeration", delta=0.1).surface.to_numpy()[:, :3]
    assert np.linalg.norm(points[:, None] - grid, axis=2).min(axis=1).max() <= 0.1
    assert (grid ** (1 + (shape == "ball"))).sum(axis=1).max() <= 1 + 1e-8
    assert iop.estimate(forward, data).theta.to_numpy() == pytest.approx(nearest, abs=1e-5)


def test_a_huge_grid_is_refused_at_once():
    with pytest.raises(iop.NotApplicableError, match="1e23 points.*max_points.*least_squares"):
        iop.estimate(*synthetic.fop_d(5)[:2], "enumeration", delta=0.0158)
    with pytest.raises(iop.NotApplicableError, match="201 points, more than max_points = 200"):
        iop.estimate(*synthetic.fop_b(5)[:2], "enumeration", delta=0.01, max_points=200)


def test_least_squares_leaves_a_plateau():
    """Every decision is on a bound for all but a fiftieth of Theta."""
    forward = problem(lambda m: (m.x - (m.theta - 70) ** 3 - m.u) ** 2, (0, 1), (0, 100))
    fit = iop.estimate(
        forward, iop.Observations([0, 0.2], [0.125, 0.325]), "least_squares", start=0
    )
    assert fit.theta["theta"] == pytest.approx(70.5, abs=1e-6)


def test_least_squares_at_a_hundred_unknowns():
    forward, data, _ = synthetic.fop_d(200, p=100, noise=0.3)
    grid = np.linspace(0, 2, 2001)[:, None]
    best = sum(
        np.mean((np.clip((grid + u) / 2, 0, 1) - y) ** 2, axis=1).min()
        for u, y in zip(data.u.T, data.y.T, strict=True)
    )
    assert iop.estimate(forward, data, "least_squares").risk == pytest.approx(best, rel=1e-4)


@pytest.mark.parametrize("method", ["auto", "least_squares"])
def test_an_lp_does_not_stay_at_its_start(method):
    forward, data, _ = synthetic.fop_a(500, theta=0.6, noise=0.3)
    assert iop.estimate(forward, data, method, start=-0.9).theta.iloc[0] == pytest.approx(
        0.6, abs=0.02
    )


def test_a_seed_repeats():
    first, second = (iop.estimate(*synthetic.fop_e(50, p=4)[:2], seed=3) for _ in range(2))
    assert first.theta.equals(second.theta)


@pytest.mark.parametrize(
    ("method", "options", "text"),
    [
        ("enumerate", {}, "Did you mean 'enumeration'"),
        ("enumeration", {"detla": 1}, "Did you mean 'delta'"),
        ("auto", {"delta": 1}, "belongs to enumeration"),
        ("enumeration", {"delta": -1}, "delta must be positive, got -1"),
        ("auto", {"time_limit": 0}, "time_limit must be positive"),
        ("auto", {"start": 7}, "start must lie in Theta"),
        ("semiparametric", {"gamma": "wide"}, "gamma must be a finite number"),
    ],
)
def test_bad_options(method, options, text):
    with pytest.raises(iop.OptionError, match=text):
        iop.estimate(*synthetic.fop_b(5)[:2], method, **options)


@pytest.mark.parametrize("method", METHODS)
def test_a_time_limit_returns_the_best_so_far(method):
    forward, data, _ = synthetic.fop_d(300, p=2)
    fit = iop.estimate(forward, data, method, time_limit=1e-9, **LONG.get(method, {}))
    assert fit.status == "limit"
    assert fit.risk == pytest.approx(iop.risk(forward, data, fit.theta))
    assert "Stopped by the time limit." in fit.warnings


def test_scip_at_its_time_limit_keeps_the_incumbent():
    forward, data, _ = synthetic.fop_b(400)
    fit = iop.estimate(forward, data, "miqp", solver_options={"limits/time": 0.5})
    assert fit.status == "limit"
    assert fit.risk == pytest.approx(iop.estimate(forward, data, "least_squares").risk)


@pytest.mark.parametrize("method", ["auto", "enumeration", "miqp", "duality", "branch_and_bound"])
@pytest.mark.parametrize("options", [{}, {"time_limit": 1e-9}])
def test_no_solution_is_an_error(method, options):
    forward = problem(lambda m: m.x, (0, 1), rows={"floor": lambda m: m.x >= m.u + m.theta})
    with pytest.raises(iop.IOPError):
        iop.estimate(forward, iop.Observations([5], [1]), method, **options)


@pytest.mark.skipif(os.name == "nt", reason="needs POSIX signals")
@pytest.mark.parametrize("method", METHODS)
def test_ctrl_c_returns_the_best_so_far(method, monkeypatch):
    expired = Clock.expired

    def press_once(clock):
        if not clock.interrupted:
            signal.raise_signal(signal.SIGINT)
        return expired(clock)

    monkeypatch.setattr(Clock, "expired", press_once)
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        fit = iop.estimate(*synthetic.fop_d(300, p=2)[:2], method, **LONG.get(method, {}))
    finally:
        signal.signal(signal.SIGINT, previous)
    assert fit.status == "limit"
    assert "Stopped by Ctrl-C." in fit.warnings


@pytest.mark.parametrize(
    ("method", "options"),
    [
        ("duality", {"solver": "ipopt"}),
        ("duality", {"solver": "casadi"}),
        ("miqp", {}),
        ("miqp", {"solver": "highs", "loss": "absolute"}),
    ],
)
def test_solvers_are_silent_unless_asked(method, options, capfd):
    iop.estimate(*synthetic.fop_b(5)[:2], method, **options)
    assert capfd.readouterr() == ("", "")
    iop.estimate(*synthetic.fop_b(5)[:2], method, verbose=True, **options)
    assert len(capfd.readouterr().out) > 200


@pytest.mark.parametrize("start", [0.8, -0.8])
def test_a_start_wins_a_tie(start):
    """Both signs of theta fit equally, to the last digit."""
    forward = problem(lambda m: (m.x - m.u * m.theta**2) ** 2, theta=(-3, 3))
    for seed in range(5):
        u = np.linspace(1, 2, 20)
        y = 0.6 * u + np.random.default_rng(seed).normal(0, 0.05, 20)
        fit = iop.estimate(forward, iop.Observations(u, y), start=start)
        assert fit.theta["theta"] == pytest.approx(np.sign(start) * np.sqrt(u @ y / (u @ u)))


@pytest.mark.parametrize("method", ["auto", "least_squares"])
def test_a_start_on_the_best_plateau_is_kept(method):
    forward = problem(lambda m: (m.x - m.theta - m.u) ** 2, (None, 1))
    fit = iop.estimate(forward, iop.Observations([0, 0.1], [1.1, 1.2]), method, start=1.7)
    assert fit.theta["theta"] == 1.7
