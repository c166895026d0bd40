"""Small models that break tools of this kind, each through every method that accepts it."""

import numpy as np
import pyomo.environ as pyo
import pytest
from models import chan_lee_terekhov, counterexample, pineda_morales, problem, read

import pyomo_iop as iop

#: Each method, its options, and how near to the minimiser of the risk it must come.
EXACT = {
    "auto": ("auto", {}, 1e-5),
    "least_squares": ("least_squares", {}, 1e-5),
    "enumeration": ("enumeration", {"delta": 0.01}, 0.0051),
    "branch_and_bound": ("branch_and_bound", {}, 1e-5),
    "miqp": ("miqp", {}, 1e-5),
    "sos1": ("miqp", {"complementarity": "sos1"}, 1e-5),
    "ipopt": ("duality", {"solver": "ipopt"}, 2e-3),
    "casadi": ("duality", {"solver": "casadi"}, 2e-3),
    "scip": ("duality", {"solver": "scip", "time_limit": 20}, 1e-5),
}
#: For minima on a tie, which the default avoids.
BY_NAME = pytest.mark.parametrize("check", [key for key in EXACT if key != "auto"], indirect=True)
SURROGATES = ("semiparametric", "kka", "via")
U = np.array([0.2, 0.5, 0.9, 1.3, 1.8, 2.4])
NOISE = np.array([0.05, -0.1, 0.08, 0.02, 0.12, -0.07])


@pytest.fixture(params=EXACT)
def check(request):
    method, options, tolerance = EXACT[request.param]

    def run(forward, data, theta, refused_by=()):
        if method in refused_by:
            with pytest.raises(iop.NotApplicableError):
                iop.estimate(forward, data, method, **options)
            return None
        fit = iop.estimate(forward, data, method, **options)
        assert fit.theta.to_numpy() == pytest.approx(np.ravel(theta), abs=tolerance)
        assert fit.risk == pytest.approx(iop.risk(forward, data, fit.theta), abs=1e-12)
        if method in ("miqp", "branch_and_bound") or options.get("solver") == "scip":
            assert fit.status == "global"
            assert fit.lower_bound <= iop.risk(forward, data, theta) + 1e-9
        return fit

    return run


def clipped_slope(y, limit):
    """The least-squares theta of y = min(theta * u, limit), by a dense scan."""
    grid = np.linspace(0, 2, 400_001)
    return grid[np.argmin(((np.minimum(grid[:, None] * U, limit) - y) ** 2).sum(axis=1))]


def test_counterexample(check):
    assert check(*counterexample(), 10).risk == pytest.approx(1, abs=1e-5)


@pytest.mark.parametrize("sign", [1, -1])
def test_min_and_max_agree(check, sign):
    sense = pyo.minimize if sign > 0 else pyo.maximize
    forward = problem(lambda m: sign * (m.x - m.theta * m.u) ** 2, sense=sense)
    y = 0.8 * U + NOISE
    check(forward, iop.Observations(U, y), U @ y / (U @ U))


@pytest.mark.parametrize("x", [(None, None), (0, 10)])
def test_unknown_in_a_right_hand_side(check, x):
    rows = {"limit": lambda m: m.x <= m.theta + m.u}
    forward = problem(lambda m: m.x, x, (0, 5), rows, pyo.maximize)
    check(forward, iop.Observations([3], [5]), 2)


def limited(style):
    m = pyo.ConcreteModel()
    m.u = pyo.Param(["slope", "limit"], mutable=True, initialize=1)
    m.theta = pyo.Var(bounds=(0, 2))
    bounds = {"bounds": (0, 1), "input": (0, m.u["limit"])}.get(style)
    m.x = pyo.Var(domain=pyo.UnitInterval if style == "domain" else pyo.Reals, bounds=bounds)
    if style == "constraints":
        m.low, m.high = pyo.Constraint(expr=m.x >= 0), pyo.Constraint(expr=1 >= m.x)  # noqa: SIM300
    if style == "range":
        m.range = pyo.Constraint(expr=pyo.inequality(0, m.x, 1))
    m.cost = pyo.Objective(expr=(m.x - m.theta * m.u["slope"]) ** 2)
    return read(m)


@pytest.mark.parametrize("style", ["domain", "bounds", "constraints", "range", "input"])
def test_one_limit_written_five_ways(check, style):
    limit = np.array([1, 0.2, 1, 0.7, 2, 1.5]) if style == "input" else np.ones(6)
    y = np.minimum(0.8 * U, limit) + NOISE  # some lie outside the feasible set
    check(limited(style), iop.Observations(np.c_[U, limit], y), clipped_slope(y, limit))


def test_blocks_odd_indices_and_inactive_parts(check):
    abstract = pyo.AbstractModel()
    abstract.keys_ = pyo.Set(initialize=[("a b", 1)])
    abstract.x = pyo.Var(abstract.keys_)
    abstract.shift = pyo.Var(initialize=3)
    m = abstract.create_instance()
    m.shift.fix()
    m.site = pyo.Block(["north"])
    m.site["north"].level = pyo.Var(bounds=(0, 2))
    m.miss = pyo.Expression(expr=m.x["a b", 1] - m.site["north"].level - m.shift)
    m.cost = pyo.Objective(expr=m.miss**2)
    m.off = pyo.Constraint(expr=m.x["a b", 1] <= 0)
    m.off.deactivate()
    forward = iop.ForwardProblem(m, inputs=[], unknowns=[m.site["north"].level])
    fit = check(forward, iop.Observations(None, [4.0, 4.4]), 1.2)
    assert list(fit.theta.index) == [m.site["north"].level.name]
    assert forward.decision_names == [m.x["a b", 1].name]


def test_redundant_equalities(check):
    m = pyo.ConcreteModel()
    m.x = pyo.Var(["top", "bottom"], bounds=(0, None))
    m.u = pyo.Param(mutable=True, initialize=1)
    m.theta = pyo.Var(bounds=(-1, 1))
    m.source = pyo.Constraint(expr=m.x["top"] + m.x["bottom"] == m.u)
    m.sink = pyo.Constraint(expr=-m.x["top"] - m.x["bottom"] == -m.u)
    m.cost = pyo.Objective(expr=m.x["top"] ** 2 + m.x["bottom"] ** 2 + m.theta * m.x["top"])
    u = U + 1
    y = np.c_[u / 2 - 0.1 + NOISE, u / 2 + 0.1]
    check(read(m), iop.Observations(u, y), 2 * np.mean(y[:, 1] - y[:, 0]))


def test_unobserved_epigraph_variable(check):
    m = pyo.ConcreteModel()
    m.t, m.x = pyo.Var(), pyo.Var()
    m.u = pyo.Param(mutable=True, initialize=1)
    m.theta = pyo.Var(bounds=(0, 1))
    m.above, m.below = pyo.Constraint(expr=m.t >= m.x), pyo.Constraint(expr=m.t >= -m.x)
    m.cost = pyo.Objective(expr=(m.x - m.u) ** 2 / 2 + (m.theta + 0.1) * m.t)
    y = U + 2 - 0.6 + NOISE
    check(read(m, observed=[m.x]), iop.Observations(U + 2, y), 0.5 - NOISE.mean())


@pytest.mark.parametrize(("cost", "row"), [(1e-6, 1), (1e6, 1), (1, 1e4), (1e-6, 1e4)])
def test_scaling_changes_nothing(check, cost, row):
    rows = {"high": lambda m: row * m.x <= row, "low": lambda m: m.x >= 0}
    forward = problem(lambda m: cost * (m.x - m.theta * m.u) ** 2, rows=rows)
    y = np.minimum(0.8 * U, 1) + NOISE
    check(forward, iop.Observations(U, y), clipped_slope(y, 1))


def test_infeasible_thetas_are_passed_over(check):
    rows = {"limit": lambda m: m.x <= m.theta - m.u}
    forward = problem(lambda m: m.x, (0, 5), (0, 2), rows, pyo.maximize)
    data = iop.Observations([1.5, 0.5], [0.2, 1.4])
    assert iop.risk(forward, data, 1.0) == np.inf
    fit = check(forward, data, 1.8)
    if fit.method in ("enumeration", "least_squares"):
        assert fit.details["infinite"] > 0
        assert any("infinite risk" in text and "infeasible" in text for text in fit.warnings)


def test_unbounded_thetas_are_passed_over(check):
    m = pyo.ConcreteModel()
    m.x, m.z = pyo.Var(), pyo.Var(bounds=(0, None))
    m.theta = pyo.Var(bounds=(0, 2))
    m.cost = pyo.Objective(expr=(m.x - m.theta) ** 2 + (m.theta - 1.2) * m.z)
    forward, data = read(m, observed=[m.x]), iop.Observations(None, [1.5, 1.7])
    assert iop.risk(forward, data, 1.0) == np.inf
    check(forward, data, 1.6)


def three_signs():
    """Only at theta = -0.3 may the middle row take an inner point."""
    forward = problem(lambda m: (m.theta + m.u) * m.x, (-1, 1), (-1, 1))
    return forward, iop.Observations([0.8, 0.3, -0.2], [-1, 0.1, 1])


def test_the_default_keeps_off_a_tie():
    fit = iop.estimate(*three_signs())
    assert -0.7 < fit.theta["theta"] < -0.4
    assert fit.prediction_risk == pytest.approx(0.9**2 / 3)
    fit = iop.estimate(*chan_lee_terekhov())
    assert 0.1 < fit.theta["theta"] < 0.3
    assert fit.prediction_risk == pytest.approx(0.5**2 + 1)  # to the vertex (3, 4)


@BY_NAME
def test_minimum_on_a_tie(check):
    fit = check(*three_signs(), -0.3)
    if fit.method != "enumeration":
        assert fit.risk == pytest.approx(0, abs=1e-12)


@BY_NAME
def test_chan_lee_terekhov(check):
    assert check(*chan_lee_terekhov(), 0.4).risk == pytest.approx(4 / 13, rel=1e-7)


def test_pineda_morales(check):
    assert check(*pineda_morales(), 2).risk == pytest.approx(0, abs=1e-6)


@pytest.mark.parametrize("method", SURROGATES)
def test_surrogates_do_not_depend_on_how_a_model_is_written(method):
    data = iop.Observations(np.c_[U, np.ones(6)], np.minimum(0.8 * U, 1) + NOISE)
    styles = ["domain", "bounds", "constraints", "range", "input"]
    thetas = [iop.estimate(limited(style), data, method).theta.iloc[0] for style in styles]
    data = iop.Observations(U, data.y)
    flipped = problem(lambda m: -((m.x - m.theta * m.u) ** 2), (0, 1), sense=pyo.maximize)
    assert thetas == pytest.approx(
        [iop.estimate(flipped, data, method).theta.iloc[0]] * 5, abs=1e-6
    )


@pytest.mark.parametrize("method", ["semiparametric", "via"])
@pytest.mark.parametrize("scale", [1e-6, 1e6])
def test_surrogates_do_not_depend_on_the_objective_scale(method, scale):
    data = iop.Observations(U, np.minimum(0.8 * U, 1) + NOISE)
    plain, scaled = (
        iop.estimate(problem(lambda m, s=s: s * (m.x - m.theta * m.u) ** 2, (0, 1)), data, method)
        for s in (1, scale)
    )
    assert scaled.theta.iloc[0] == pytest.approx(plain.theta.iloc[0], abs=1e-5)


def test_weights_equal_repeats_and_empty_cells_are_skipped(check):
    m = pyo.ConcreteModel()
    m.x = pyo.Var([1, 2], bounds=(-5, 5))
    m.theta = pyo.Var(bounds=(0, 2))
    m.cost = pyo.Objective(expr=sum((x - m.theta) ** 2 for x in m.x.values()))
    data = iop.Observations(None, [[1, np.nan], [0.4, 0.6], [9, 9]], weights=[3, 1, 0])
    assert check(read(m), data, 0.8).risk == pytest.approx((3 * 0.04 + 0.16 + 0.04) / 4, abs=1e-5)
