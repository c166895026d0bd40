"""The estimate maximises a likelihood that is worked out here in another way."""

import joblib
import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from agents import buyer, fitted, purchases, traveller, trip_costs, trips
from models import problem, regression
from scipy.optimize import minimize
from scipy.special import logsumexp, softmax
from scipy.stats import multivariate_normal, norm

import pyomo_iop as iop
from pyomo_iop.population import marginal, rules
from pyomo_iop.population import rows as row_terms
from pyomo_iop.population.ascent import Ascent
from pyomo_iop.population.distribution import Parameters

pytestmark = pytest.mark.filterwarnings("ignore:No standard error")


def on_a_grid(rows, who, log_prior):
    """Return the log-likelihood and the posteriors, from each row's at each point of a grid."""
    logs = pd.DataFrame(rows).groupby(who).sum().to_numpy() + log_prior - logsumexp(log_prior)
    return logsumexp(logs, axis=1).sum(), softmax(logs, axis=1)


def midpoints(low, high, count=1500):
    return low + (high - low) * (np.arange(count) + 0.5) / count


def assert_maximum(function, point, fit, errors, slack):
    """The value is the fit's, and no move of half a standard error gains more than the slack."""
    value = function(*point)
    assert fit.log_likelihood == pytest.approx(value, abs=0.2)
    for move in np.diag(np.divide(errors, 2)):
        assert max(function(*(point + move)), function(*(point - move))) < value + slack


def test_random_slopes_agree_with_a_linear_mixed_model():
    formulas = pytest.importorskip("statsmodels.formula.api")
    table = purchases(40, 5, (1.0, 0.5))
    slopes = {"re_formula": "1", "vc_formula": {"price": "0 + price"}}
    right = formulas.mixedlm("x ~ price", table, groups="who", **slopes).fit(reml=False)
    fit = iop.estimate(buyer(), table, random=["want", "thrift"], groups="who")
    assert fit.log_likelihood == pytest.approx(right.llf, abs=1e-3)
    assert fit.theta.tolist() == pytest.approx(right.fe_params * [1, -1], rel=1e-3)
    assert (fit.spread**2).tolist() == pytest.approx([right.cov_re.iloc[0, 0], *right.vcomp], 1e-2)
    assert fit.standard_errors()[:2].tolist() == pytest.approx(right.bse_fe, rel=0.02)
    own = [right.random_effects[k].iloc[0] + right.fe_params.iloc[0] for k in range(40)]
    assert fit.agents["want"].tolist() == pytest.approx(own, abs=0.005)
    doubts = [right.random_effects_cov[k].iloc[0, 0] ** 0.5 for k in range(40)]
    assert fit.agents["sd[want]"].tolist() == pytest.approx(doubts, rel=0.01)


def test_three_draws_with_weights_gaps_and_unequal_groups():
    m = pyo.ConcreteModel()
    m.u, m.t = pyo.Param(mutable=True, initialize=0), pyo.Var(range(3))
    m.x, m.y = pyo.Var(), pyo.Var()
    m.cost = pyo.Objective(expr=(m.x - m.t[0] - m.t[1] * m.u) ** 2 + (m.y - m.t[2] - m.t[0]) ** 2)
    rng, who = np.random.default_rng(0), np.arange(24).repeat([1] * 6 + [4] * 17 + [40])
    u, weights = rng.normal(size=len(who)), rng.uniform(0.5, 2, len(who))
    design = np.array([[[1, value, 0], [1, 0, 1]] for value in u])
    y = np.einsum("rck,rk->rc", design, rng.normal(1, 1, (24, 3))[who])
    y += rng.normal(size=y.shape) * [0.3, 0.6] / weights[:, None] ** 0.5
    y[::5, 1], weights[0] = np.nan, 0

    def value(point):
        centre, spread, noise, total = point[:3], point[3:6], point[6:], 0.0
        for agent in range(1, 24):
            seen = ~np.isnan(y) & (who == agent)[:, None]
            own = (noise**2 / np.where(weights, weights, 1)[:, None])[seen]
            scatter = design[seen] * spread**2 @ design[seen].T + np.diag(own)
            total += multivariate_normal.logpdf(y[seen], design[seen] @ centre, scatter)
        return total

    forward = iop.ForwardProblem(m, [m.u], [m.t])
    fit = iop.estimate(forward, iop.Observations(u, y, weights), random=m.t, groups=who)
    point = np.array([*fit.theta, *fit.spread, *fit.details["deviation"].values()])
    assert_maximum(lambda *p: value(np.array(p)), point, fit, np.full(8, 0.02), 1e-4)
    assert fit.agents.loc[0].tolist() == pytest.approx([*fit.theta, *fit.spread], rel=1e-3)


@pytest.mark.parametrize("shape", ["normal", "lognormal"])
def test_decisions_at_bounds_and_draws_cut_to_theta(shape):
    rng, who = np.random.default_rng(0), np.arange(50).repeat(4)
    want, price = rng.normal(3.5, 1, 400), rng.uniform(0, 3, 200)
    want = want[(want > 2) & (want < 4.5)][who]
    y = (want - price).clip(0, 2.5) + rng.normal(0, 0.4, 200)
    data, logged = iop.Observations(price, y), shape == "lognormal"
    fit = iop.estimate(buyer(2.5, (2, 4.5)), data, random={"want": shape}, groups=who)
    grid = midpoints(*np.log([2, 4.5]), 300) if logged else midpoints(2, 4.5, 300)

    def bought(price, thrift):
        return ((np.exp(grid) if logged else grid) - thrift * price[:, None]).clip(0, 2.5)

    def exact(location, scale, thrift, noise):
        rows = norm.logpdf(y[:, None], bought(price, thrift), noise)
        return on_a_grid(rows, who, norm.logpdf(grid, location, scale))

    location, scale = fit.details["location"]["want"], fit.details["scale"]["want"]
    point = np.array([location, scale, fit.theta["thrift"], fit.details["deviation"]["x"]])
    assert_maximum(lambda *p: exact(*p)[0], point, fit, [scale / 4, scale / 4, 0.05, 0.02], 0.01)
    steps = np.diag([scale / 8, scale / 8, 0.02, 0.01])
    signs = [(a, b) for a in (1, -1) for b in (1, -1)]
    bends = [
        [sum(a * b * exact(*point + a * i + b * j)[0] for a, b in signs) for i in steps]
        for j in steps
    ]
    error = 0.02 * np.linalg.inv(np.array(bends) / -4)[2, 2] ** 0.5
    assert fit.standard_errors()["thrift"] == pytest.approx(error, rel=0.1)
    prior, posteriors = softmax(norm.logpdf(grid, location, scale)), exact(*point)[1]
    mean = prior @ grid
    assert fit.theta["want"] == pytest.approx(np.exp(mean) if logged else mean, rel=1e-4)
    assert fit.spread["want"] == pytest.approx((prior @ (grid - mean) ** 2) ** 0.5, rel=1e-3)
    assert fit.agents["want"].tolist() == pytest.approx(posteriors @ grid, abs=0.01)
    new = bought(np.array([1.0]), fit.theta["thrift"])[0]
    assert fit.predict([1.0])[0, 0] == pytest.approx(prior @ new, abs=0.005)
    assert fit.predict(np.ones(50), range(50))[:, 0] == pytest.approx(posteriors @ new, abs=0.03)


@pytest.mark.parametrize(("domain", "noise"), [(pyo.Reals, 0.3), (pyo.Binary, 0.02)])
def test_solutions_that_jump_with_a_random_and_a_shared_cost(domain, noise):
    m = pyo.ConcreteModel()
    m.price, m.trait = (pyo.Param(mutable=True, initialize=0) for _ in range(2))
    m.x, m.want, m.taste = pyo.Var(domain=domain, bounds=(0, 1)), pyo.Var(), pyo.Var(bounds=(0, 3))
    m.cost = pyo.Objective(expr=(m.price - m.want - m.taste * m.trait) * m.x)
    rng, who = np.random.default_rng(0), np.arange(25).repeat(8)
    price, trait = rng.uniform([0, -1], [4, 1], (200, 2)).T
    y = (rng.normal(2, 0.7, 25)[who] + trait > price) + rng.normal(0, noise, 200)
    forward = iop.ForwardProblem(m, [m.price, m.trait], [m.want, m.taste])
    fit = iop.estimate(forward, iop.Observations(np.c_[price, trait], y), random="want", groups=who)
    grid = midpoints(-2, 6)

    def exact(centre, taste, spread, noise):
        rows = norm.logpdf(y[:, None], grid + (taste * trait - price)[:, None] > 0, noise)
        return on_a_grid(rows, who, norm.logpdf(grid, centre, spread))

    point = np.array([*fit.theta, *fit.spread, fit.details["deviation"]["x"]])
    errors = np.append(fit.standard_errors().fillna(0.05), noise / 20)
    assert_maximum(lambda *p: exact(*p)[0], point, fit, errors, 0.2)
    assert fit.agents["want"].tolist() == pytest.approx(exact(*point)[1] @ grid, abs=0.03)
    assert (np.abs(point - [2, 1, 0.7, noise]) < 4 * errors).all()


def test_a_random_limit_that_some_draws_make_infeasible():
    forward = problem(
        lambda m: -m.x, (0, None), (None, None), {"most": lambda m: m.x <= m.theta + m.u}
    )
    rng, who = np.random.default_rng(0), np.arange(30).repeat(2)
    u = rng.uniform(0, 0.2, 60)
    y = rng.uniform(0, 2, 30)[who] + u + rng.normal(0, 0.5, 60)
    fit = iop.estimate(forward, iop.Observations(u, y), random="theta", groups=who)
    grid = midpoints(-4, 6)

    def exact(centre, spread, noise):
        x = grid + u[:, None]
        rows = np.where(x >= 0, norm.logpdf(y[:, None], x, noise), -1e9)
        return on_a_grid(rows, who, norm.logpdf(grid, centre, spread))[0]

    point = np.array([*fit.theta, *fit.spread, fit.details["deviation"]["x"]])
    assert_maximum(exact, point, fit, [0.1, 0.1, 0.06], 0.02)
    assert any("count as impossible" in text for text in fit.warnings)
    with pytest.warns(iop.IOPWarning, match="1 of 2 predictions are NaN"):
        assert np.isnan(fit.predict([-50, 1])[:, 0]).tolist() == [True, False]


@pytest.mark.parametrize("form", ["plain", "fare", "power"])
def test_mixed_logits(form):
    times, offered, chosen, who = trips(form, noise=0.5 if form == "fare" else 1)
    weights, y = 1.0 + np.arange(len(who)) % 2, chosen.copy()
    y[1::7, :2] = np.nan  # then only walking is known
    data = iop.Observations(np.hstack([times, offered]), y, weights)
    fit = iop.estimate(traveller(form), data, random="haste", groups=who)
    grid, agrees = midpoints(-9, 13, 300), np.where(np.isnan(y), 1 - chosen[:, [2]], chosen)

    def chances(other, noise):
        costs = trip_costs(form, times[:, None], grid[:, None], other) / noise
        return softmax(np.where(offered[:, None], -costs, -np.inf), axis=2)

    def exact(centre, other, spread, noise=1.0):
        rows = weights[:, None] * np.log((chances(other, noise) * agrees[:, None]).sum(axis=2))
        return on_a_grid(rows, who, norm.logpdf(grid, centre, spread))

    noise = fit.details.get("noise", 1.0)
    assert (noise != 1) == (form == "fare")
    point = np.array([*fit.theta, *fit.spread, noise])
    errors = [*fit.standard_errors(), 0.05 * (form == "fare")]
    assert_maximum(lambda *p: exact(*p)[0], point, fit, errors, 0.005)
    by_draw, prior = chances(point[1], noise), softmax(norm.logpdf(grid, point[0], point[2]))
    assert fit.probabilities(data.u) == pytest.approx(prior @ by_draw, abs=2e-3)
    own = np.einsum("rg,rgo->ro", exact(*point)[1][who], by_draw)
    assert fit.probabilities(data.u, who) == pytest.approx(own, abs=0.03)
    with pytest.raises(iop.NotApplicableError, match="probabilities"):
        fit.prediction_intervals(data.u)


def test_a_smooth_problem_whose_lognormal_unknown_is_a_normal_level():
    """Here x = log(theta) + log(u), and groups of one size have a closed form."""
    forward = problem(lambda m: pyo.exp(m.x) - m.theta * m.u * m.x, theta=(1e-9, None))
    rng, u = np.random.default_rng(0), np.tile([0.5, 1, 2], 15)
    levels = rng.normal(1, 0.7, (15, 1)) + rng.normal(0, 0.3, (15, 3))
    data, who = iop.Observations(u, levels.ravel() + np.log(u)), np.arange(15).repeat(3)
    fit = iop.estimate(forward, data, random={"theta": "lognormal"}, groups=who)
    variance = levels.mean(axis=1).var() - levels.var(axis=1, ddof=1).mean() / 3
    right = np.exp(levels.mean()), variance**0.5
    assert (fit.theta["theta"], fit.spread["theta"]) == pytest.approx(right, rel=1e-3)


def test_choices_that_the_draws_explain_exactly():
    """Each agent's value lies between the highest price that it paid and the least it refused."""
    m = pyo.ConcreteModel()
    m.u, m.theta, m.x = pyo.Param(mutable=True, initialize=0), pyo.Var(), pyo.Var(domain=pyo.Binary)
    m.cost = pyo.Objective(expr=(m.u - m.theta) * m.x)
    rng = np.random.default_rng(0)
    u, values = rng.uniform(0, 4, (15, 8)), rng.normal(2, 0.7, (15, 1))
    data, forward = (
        iop.Observations(u.ravel(), 1.0 * (values > u).ravel()),
        iop.ForwardProblem(m, [m.u], [m.theta]),
    )
    fit = iop.estimate(forward, data, random="theta", groups=np.arange(15).repeat(8))
    ends = np.where(values > u, u, -np.inf).max(axis=1), np.where(values > u, np.inf, u).min(axis=1)
    best = minimize(
        lambda p: -np.log(np.diff(norm.cdf(ends, *p), axis=0)).sum(), [2, 0.7], method="Nelder-Mead"
    )
    assert [*fit.theta, *fit.spread] == pytest.approx(best.x, abs=0.02)
    assert fit.standard_errors().notna().all()


def test_long_menus_are_taken_a_few_nodes_at_a_time(monkeypatch):
    times, offered, chosen, who = trips(people=3, rows=1)
    data, logit = (
        iop.Observations(np.hstack([times, offered]), chosen),
        row_terms.Logit(traveller()._model),
    )
    theta = np.random.default_rng(0).normal(size=(3, 2, 7))
    monkeypatch.setattr(row_terms, "_MOST_FLOATS", 8)
    found = logit(data, who, theta, Parameters(np.ones(2), np.ones(0), np.ones(0))).value
    costs = theta[:, None, 0] * times[:, :, None] + theta[:, None, 1] * np.array([[0], [1], [0]])
    chances = softmax(np.where(offered[:, :, None], -costs, -np.inf), axis=1)
    assert found == pytest.approx(np.log((chances * chosen[:, :, None]).sum(axis=1)))


def test_a_tie_that_lasts_leaves_the_agent_free():
    """Two like plants meet a random need, and split it anyhow. Only their sum tells of it."""
    m = pyo.ConcreteModel()
    m.u, m.need, m.x = (
        pyo.Param(mutable=True, initialize=0),
        pyo.Var(),
        pyo.Var(range(2), bounds=(0, 20)),
    )
    m.cost = pyo.Objective(expr=m.x[0] + m.x[1])
    m.meet = pyo.Constraint(expr=m.x[0] + m.x[1] == m.need + m.u)
    rng, u = np.random.default_rng(0), np.tile([0.0, 1, 2], 6)
    totals, shares = (
        rng.normal(10, 1, 6).repeat(3) + u + rng.normal(0, 0.3, 18),
        rng.uniform(0.2, 0.8, 18),
    )
    data, forward = (
        iop.Observations(u, np.c_[shares, 1 - shares] * totals[:, None]),
        iop.ForwardProblem(m, [m.u], [m.need]),
    )
    theta, at = np.full((18, 1, 1), 10.0), Parameters(np.ones(1), np.ones(0), np.zeros(2))
    found = row_terms.Gaussian(forward._model)(data, np.arange(18), theta, at).value[:, 0]
    assert found == pytest.approx(-((totals - u - 10) ** 2) / 4 - np.log(2 * np.pi))


def tied_down(rows):
    m = pyo.ConcreteModel()
    m.u, m.a, m.b, m.x = (
        pyo.Param(mutable=True, initialize=0),
        pyo.Var(bounds=(0, None)),
        pyo.Var(bounds=(0, None)),
        pyo.Var(),
    )
    m.cost = pyo.Objective(expr=(m.x - m.a - m.b * m.u) ** 2)
    m.rule = pyo.Constraint(expr=rows(m))
    return iop.ForwardProblem(m, [m.u], [m.a, m.b])


@pytest.mark.parametrize("equal", [True, False])
def test_draws_keep_to_the_rows_of_theta(equal):
    """Either a + b = 1 and both are random, or a <= b and only a is."""
    rng, who = np.random.default_rng(0), np.arange(30).repeat(4)
    a, u = rng.normal(0.6, 0.25, 200), rng.normal(size=120)
    a = a[(a > 0) & (a < 1)][who]
    y = a + (1 - a if equal else 1) * u + rng.normal(0, 0.3, 120)
    forward = tied_down(lambda m: m.a + m.b == 1 if equal else m.a <= m.b)
    fit = iop.estimate(forward, iop.Observations(u, y), random=["a", "b"][: 1 + equal], groups=who)

    def exact(location, scale, noise, b=1.0):
        grid = midpoints(0, b)
        rows = norm.logpdf(y[:, None], grid + (1 - grid if equal else b) * u[:, None], noise)
        return on_a_grid(rows, who, norm.logpdf(grid, location, scale))[0]

    point = [
        fit.details[key][name]
        for key, name in [("location", "a"), ("scale", "a"), ("deviation", "x")]
    ]
    point += [] if equal else [fit.theta["b"]]
    assert_maximum(exact, np.array(point), fit, [0.06, 0.06, 0.02, 0.03][: len(point)], 0.03)
    if equal:
        assert fit.agents["a"].tolist() == pytest.approx((1 - fit.agents["b"]).tolist())
        assert (fit.theta.sum(), fit.spread["a"]) == pytest.approx((1, fit.spread["b"]))
    else:
        assert fit.agents["a"].between(0, fit.theta["b"]).all()


@pytest.mark.parametrize(
    ("rows", "cause"),
    [
        (lambda m: m.a + m.b == 1, "one more of them random"),
        (lambda m: m.a**2 + m.b**2 == 1, "nonlinear"),
    ],
)
def test_equalities_that_leave_no_draw(rows, cause):
    with pytest.raises(iop.OptionError, match=cause):
        iop.estimate(tied_down(rows), iop.Observations([1, 2], [1, 2]), random="a", groups=[0, 1])


def test_a_spread_of_zero_is_the_pooled_fit_and_has_an_interval():
    table = purchases(spreads=(0, 0))
    line = np.polyval(np.polyfit(table.price, table.x, 1), table.price)
    table["x"] -= (table.x - line).groupby(table.who).transform(
        "mean"
    ) / 2  # more alike than chance
    fit, pooled = (
        iop.estimate(buyer(), table, random="want", groups="who"),
        iop.estimate(buyer(), table),
    )
    assert (fit.spread["want"], fit.status) == (0, "local")
    assert fit.theta.tolist() == pytest.approx(pooled.theta.tolist(), rel=1e-4)
    assert fit.predict(table, "who") == pytest.approx(pooled.predict(table), abs=1e-3)
    lower, upper = fit.confidence_intervals().loc["spread[want]"]
    errors = pooled.residuals().to_numpy().reshape(30, 4)
    falls = (
        fit.log_likelihood
        - multivariate_normal.logpdf(errors, cov=pooled.risk * np.eye(4) + upper**2).sum()
    )
    assert (lower, falls) == pytest.approx((0, 1.92), abs=0.1)


def test_many_exact_rows_in_any_units_and_an_effect_between_groups():
    """The rows pin each group's level, so this is a regression of those levels on the trait."""
    rng, who = np.random.default_rng(0), np.arange(12).repeat(30)
    trait, levels = rng.normal(size=(2, 12))
    u, y = np.c_[np.ones(360), trait[who]], (levels + 2 * trait)[who] + rng.normal(0, 1e-3, 360)
    fit = iop.estimate(regression(2), iop.Observations(u, 1e6 * y), random="theta[0]", groups=who)
    right, scatter = np.polyfit(trait, levels + 2 * trait, 1, cov=True)
    assert (fit.theta / 1e6).tolist() == pytest.approx(right[::-1], abs=2e-3)
    errors = np.sqrt(np.diag(scatter)[::-1] * 10 / 12)
    assert (fit.standard_errors()[:2] / 1e6).tolist() == pytest.approx(errors, rel=0.02)


def test_one_row_each_cannot_tell_a_level_from_noise():
    fit = iop.estimate(buyer(), purchases(60, 1), random="want", groups="who")
    assert fit.diagnostics.undetermined == ["spread[want]"]
    assert fit.standard_errors().isna().tolist() == [False, False, True]


def test_sandwich_errors_are_those_of_the_groups_scores():
    fit, table = fitted(), purchases()
    x, price = (table[name].to_numpy().reshape(30, 4) for name in ("x", "price"))

    def values(p):
        return multivariate_normal.logpdf(
            x - p[0] + p[1] * price, cov=p[2] ** 2 + p[3] ** 2 * np.eye(4)
        )

    def slopes(function, p):
        return np.array([(function(p + h) - function(p - h)) / 2e-4 for h in 1e-4 * np.eye(4)])

    best = minimize(lambda p: -values(p).sum(), [4, 1.5, 1, 0.5]).x
    inverse = np.linalg.inv(-slopes(lambda p: slopes(values, p).sum(axis=1), best))
    assert fit.covariance().to_numpy() == pytest.approx(inverse[:3, :3], rel=0.04, abs=3e-4)
    for clusters, size in ((None, 1), (table.who // 2, 2)):
        moves = inverse @ slopes(values, best).reshape(4, -1, size).sum(axis=2)
        errors = np.sqrt((moves**2).sum(axis=1) * 30 / (30 - size))[:3]
        assert fit.standard_errors("sandwich", clusters=clusters).tolist() == pytest.approx(
            errors, 0.04
        )


def test_integrals_that_have_not_settled_are_a_warning(monkeypatch):
    monkeypatch.setattr(rules, "_HERMITE", {1: (3, 4)})
    monkeypatch.setattr(rules, "_SOBOL_LEVELS", 0)
    table = purchases(200, 3, noise=0.1).eval("x = x.clip(0, 1)")
    table["x"] += np.random.default_rng(0).normal(0, 0.3, 600)
    with pytest.warns(iop.IOPWarning, match="have not settled.*Raise draws"):
        assert not iop.estimate(buyer(1), table, random="want", groups="who").details["settled"]


def test_results_repeat_with_the_seed_whatever_the_workers(monkeypatch):
    options = {"random": "want", "groups": "who", "draws": 32}
    table, forward = purchases(8), buyer(2.5)
    first, other = (iop.estimate(forward, table, seed=seed, **options) for seed in (1, 2))
    monkeypatch.setattr(marginal, "_BLOCK_ROWS", 16)
    with joblib.parallel_config(backend="threading", n_jobs=2):
        again = iop.estimate(forward, table, seed=1, **options)
    assert again.agents.to_numpy() == pytest.approx(first.agents.to_numpy(), rel=1e-9)
    assert (
        first.details["nodes"] >= 32 and 0 < abs(first.log_likelihood - other.log_likelihood) < 0.1
    )


def test_a_stopped_search_returns_its_best(monkeypatch):
    best = fitted().log_likelihood
    monkeypatch.setattr(Ascent, "settle_sizes", lambda it: setattr(it._clock, "interrupted", True))
    fit = iop.estimate(buyer(), purchases(), random="want", groups="who")
    assert fit.status == "limit" and "Stopped by Ctrl-C" in fit.summary()
    assert fit.log_likelihood < best and np.isfinite(fit.predict([1.0], 3)).all()
