"""The three global routes and the grid are each other's test."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from models import problem, random_program

import pyomo_iop as iop
from pyomo_iop import synthetic

DATA_SETS = {
    "FOP-A": lambda: synthetic.fop_a(16),
    "FOP-B": lambda: synthetic.fop_b(12),
    "LP": lambda: random_program(3, False, n=8, size=3, rows=3),
    "coupled QP": lambda: synthetic.coupled_qp(5, decisions=3, rows=3, p=1),
}


@pytest.mark.parametrize("name", DATA_SETS)
def test_miqp_duality_branching_and_grid_agree(name):
    forward, data = DATA_SETS[name]()[:2]
    miqp = iop.estimate(forward, data, "miqp")
    for fit in (
        iop.estimate(forward, data, "duality", solver="scip"),
        iop.estimate(forward, data, "branch_and_bound"),
    ):
        assert fit.status == miqp.status == "global"
        assert fit.risk == pytest.approx(miqp.risk, rel=2e-4)
        assert fit.lower_bound <= miqp.risk * (1 + 1e-9)
    # A grid meets an LP's ties only if epsilon widens them, so both sides take the same epsilon.
    grid = iop.estimate(forward, data, "enumeration", delta=1e-3, epsilon=0.01)
    relaxed = iop.estimate(forward, data, "duality", solver="scip", epsilon=0.01)
    assert relaxed.status == "global"
    assert relaxed.lower_bound <= grid.objective <= relaxed.objective * (1 + 2e-3)
    assert relaxed.objective <= miqp.risk
    assert iop.estimate(forward, data, "enumeration", delta=1e-3).risk >= miqp.lower_bound


KINDS = [(False, "cost"), (False, "side"), (True, "cost"), (True, "side"), (True, "both")]


@pytest.mark.parametrize(("quadratic", "where"), KINDS)
@settings(max_examples=6)
@given(st.integers(0, 10**6), st.integers(1, 2), st.booleans(), st.booleans())
def test_branching_agrees_with_the_miqp(quadratic, where, seed, p, whole, gaps):
    case = random_program(seed, quadratic, p, where, n=4, whole=whole)
    data, rng = case.data, np.random.default_rng(seed)
    if gaps:
        y = data.y.copy()
        y[0, 1] = np.nan
        data = iop.Observations(data.u, y, rng.uniform(0.2, 2, data.n))
    # A poor start keeps the local search from doing the branching's work.
    fit = iop.estimate(case.problem, data, "branch_and_bound", start=-np.ones(p))
    miqp = iop.estimate(case.problem, data, "miqp", start=np.ones(p))
    assert fit.status == miqp.status == "global"
    assert fit.risk == pytest.approx(miqp.risk, rel=2e-4, abs=1e-6)
    sampled = [iop.risk(case.problem, data, theta) for theta in rng.uniform(-1, 1, (10, p))]
    assert fit.lower_bound <= min(miqp.risk, *sampled) + 1e-12


@pytest.mark.parametrize(("quadratic", "where"), KINDS)
@settings(max_examples=4)
@given(st.integers(0, 10**6), st.integers(1, 3), st.integers(1, 60))
def test_an_early_bound_is_valid(quadratic, where, seed, p, nodes):
    case = random_program(seed, quadratic, p, where, n=20, size=3, rows=3)
    arguments = case.problem, case.data
    early = iop.estimate(*arguments, "branch_and_bound", max_nodes=nodes, start=np.ones(p), gap=0)
    grid = iop.estimate(*arguments, "enumeration", delta=(0.02, 0.15, 0.4)[p - 1])
    assert early.lower_bound <= grid.risk + 1e-12


def sweep_fop_a(data):
    """The least risk of FOP-A, which lies at one of its ties or ends."""
    u, y = data.u.ravel(), data.y.ravel()
    order = np.argsort(-u)
    u, y = u[order], y[order]
    low, high = (y + 1) ** 2, (y - 1) ** 2
    before, after = np.cumsum(low) - low, high.sum() - np.cumsum(high)
    return (before + after + (y - np.clip(y, -1, 1)) ** 2).min() / len(y)


def test_fop_a_is_proved_at_ten_thousand_rows():
    forward, data, _ = synthetic.fop_a(10_000, theta=0.3)
    fit = iop.estimate(forward, data, "branch_and_bound")
    assert fit.status == "global"
    assert fit.lower_bound <= sweep_fop_a(data) <= fit.risk + 1e-12
    assert fit.gap <= 1e-4


def test_fop_b_is_proved_at_ten_thousand_rows():
    forward, data, _ = synthetic.fop_b(10_000)
    fit = iop.estimate(forward, data, "branch_and_bound")
    risks = [
        np.mean((np.clip((t + data.u) / 2, 0, 1) - data.y) ** 2) for t in np.arange(0, 2, 1e-3)
    ]
    assert fit.status == "global"
    assert fit.lower_bound <= fit.risk <= min(risks) + 1e-9
    assert fit.gap <= 1e-4


def test_a_coupled_qp_is_proved_at_a_thousand_rows():
    forward, data, truth = synthetic.coupled_qp(1000, decisions=4, rows=4, p=3)
    fit = iop.estimate(forward, data, "branch_and_bound")
    assert fit.status == "global"
    assert fit.lower_bound <= fit.risk <= iop.risk(forward, data, truth)


def test_a_node_limit_reports_the_gap_reached():
    fit = iop.estimate(*synthetic.fop_d(200, p=7)[:2], "branch_and_bound", max_nodes=30)
    assert fit.status == "limit"
    assert 0 <= fit.lower_bound < fit.risk
    assert "max_nodes" in " ".join(fit.warnings)


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (lambda: synthetic.fop_e(5, p=1)[:2], "cost is neither linear nor quadratic"),
        (lambda: synthetic.fop_s(5)[:2], "multiplies a quadratic term of the objective cost"),
        (
            lambda: (
                problem(
                    lambda m: m.theta * m.x, (0, 9), (1, 2), {"r": lambda m: m.x >= m.theta * 2}
                ),
                iop.Observations([1], [1]),
            ),
            "unknowns both in cost and in the constraint r",
        ),
    ],
)
def test_branching_names_what_breaks_its_bound(make, cause):
    with pytest.raises(iop.NotApplicableError, match=f"{cause}.*SCIP"):
        iop.estimate(*make(), "branch_and_bound")


def test_auto_proves_small_problems_and_says_what_it_picked():
    small, large = (iop.estimate(*synthetic.fop_d(100, p=p)[:2]) for p in (2, 10))
    assert (small.status, small.details["picked"]) == ("global", "branch_and_bound")
    assert (large.status, large.details["picked"]) == ("local", "least_squares")
    assert large.lower_bound is None
    assert "picked least_squares" in large.summary()


def test_branching_meets_a_tie_at_a_cost_of_exactly_zero():
    case = random_program(1, False, 1, "cost", n=4, whole=True)
    fit = iop.estimate(case.problem, case.data, "branch_and_bound", start=[-1])
    assert fit.risk == pytest.approx(iop.risk(case.problem, case.data, 0.0))
