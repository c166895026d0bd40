"""On linear models each objective has a reference, in scikit-learn or statsmodels."""

import numpy as np
import pytest
import statsmodels.api as sm
from models import regression
from scipy.optimize import least_squares
from sklearn import linear_model

import pyomo_iop as iop

TRUTH = np.array([2, 0, -1, 0.1])


def sample(n=60, truth=TRUTH, seed=0):
    rng = np.random.default_rng(seed)
    u = rng.normal(size=(n, len(truth)))
    return u, u @ truth + 0.5 * rng.standard_t(3, n)


def fit(u, y, weights=None, **options):
    return iop.estimate(regression(u.shape[1]), iop.Observations(u, y, weights), **options)


@pytest.mark.parametrize(("n", "p"), [(60, 4), (50, 60)])
@pytest.mark.parametrize(("ridge", "lasso"), [(0.3, 0), (0, 0.4), (0.1, 0.2)])
def test_penalties_agree_with_scikit_learn(n, p, ridge, lasso):
    u, y = sample(n, np.append(TRUTH, np.zeros(p - 4)))
    weights = np.random.default_rng(1).uniform(0.5, 2, n)
    reference = linear_model.Ridge(ridge * weights.sum(), fit_intercept=False)
    if lasso:
        alpha = lasso / 2 + ridge
        reference = linear_model.ElasticNet(
            alpha, l1_ratio=lasso / 2 / alpha, fit_intercept=False, tol=1e-13, max_iter=10**5
        )
    right, found = reference.fit(u, y, weights).coef_, fit(u, y, weights, ridge=ridge, lasso=lasso)
    assert found.theta.to_numpy() == pytest.approx(right, abs=1e-6)
    assert np.array_equal(found.theta == 0, right == 0)
    squares = np.average((u @ right - y) ** 2, weights=weights)
    assert found.risk == pytest.approx(squares, rel=1e-6)
    assert found.objective == pytest.approx(
        squares + ridge * right @ right + lasso * abs(right).sum()
    )


@pytest.mark.parametrize("lasso", [0, 0.1])
def test_the_absolute_loss_meets_the_value_of_the_lp(lasso):
    u, y = sample()
    reference = linear_model.QuantileRegressor(alpha=lasso / 2, fit_intercept=False).fit(u, y)
    least = abs(reference.predict(u) - y).mean() + lasso * abs(reference.coef_).sum()
    found = fit(u, y, loss="absolute", lasso=lasso)
    assert found.objective == pytest.approx(least, rel=1e-9)
    assert found.theta.to_numpy() == pytest.approx(reference.coef_, abs=1e-7)


def test_huber_agrees_with_statsmodels():
    u, y = sample(400)
    reference = sm.RLM(y, u, sm.robust.norms.HuberT()).fit(tol=1e-12, maxiter=200, cov="H3")
    found = fit(u, y, loss="huber")
    assert found.theta.to_numpy() == pytest.approx(reference.params, abs=1e-4)
    assert found.standard_errors("classical").to_numpy() == pytest.approx(reference.bse, rel=0.05)


@pytest.mark.parametrize("loss", ["huber", "cauchy"])
def test_a_given_threshold_agrees_with_scipy(loss):
    u, y = sample()
    tolerances = {"ftol": 1e-14, "xtol": 1e-14, "gtol": 1e-14}
    right = least_squares(lambda t: u @ t - y, TRUTH, loss=loss, f_scale=0.7, **tolerances)
    found = fit(u, y, loss=loss, threshold=0.7)
    assert found.theta.to_numpy() == pytest.approx(right.x, abs=1e-5)
    assert found.objective == pytest.approx(2 * right.cost / len(y))


def test_the_sandwich_is_that_of_the_m_estimator():
    u, y = sample()
    found = fit(u, y, loss="huber", threshold=0.7)
    errors = y - u @ found.theta.to_numpy()
    inner, scores = u[abs(errors) < 0.7], u * np.clip(errors, -0.7, 0.7)[:, None]
    bread = np.linalg.inv(inner.T @ inner)
    right = 60 / 56 * bread @ scores.T @ scores @ bread
    assert found.covariance("sandwich").to_numpy() == pytest.approx(right, rel=1e-4)


@pytest.mark.parametrize(
    ("options", "reason"),
    [({"loss": "absolute"}, "curvature"), ({"lasso": 0.1}, "lasso"), ({"prior": "auto"}, "prior")],
)
def test_errors_that_would_be_false_are_refused(options, reason):
    with pytest.raises(iop.NotApplicableError, match=reason):
        fit(*sample(), **options).standard_errors()


def test_a_prior_gives_the_mode_of_the_posterior():
    u, y = sample(6)
    found = fit(u, y, scale=[2], prior={"theta[0]": (1, 0.5), "theta[2]": (-3, 2)})
    precision = np.diag([4, 0, 0.25, 0])
    right = np.linalg.solve(u.T @ u / 4 + precision, u.T @ y / 4 + precision @ [1, 0, -3, 0])
    assert found.theta.to_numpy() == pytest.approx(right, abs=1e-6)


def test_the_automatic_prior_helps_on_few_rows_and_fades_on_many():
    forward, errors = regression(8, (-1, 1)), []
    for seed in range(12):
        rng = np.random.default_rng(seed)
        truth, u = rng.uniform(-1, 1, 8), rng.normal(size=(12, 8))
        data = iop.Observations(u, u @ truth + 2 * rng.normal(size=12))
        fits = iop.estimate(forward, data), iop.estimate(forward, data, prior="auto")
        errors.append([np.linalg.norm(found.theta - truth) for found in fits])
    plain, shrunk = np.mean(errors, axis=0)
    assert shrunk < 0.9 * plain
    u, y = sample(2000)
    assert abs(fit(u, y, prior="auto").theta - fit(u, y).theta).max() < 2e-3


@pytest.mark.parametrize(
    "options",
    [
        {"loss": "hubert"},
        {"threshold": 1},
        {"threshold": -1, "loss": "huber"},
        {"scale": [0]},
        {"scale": [1, 2]},
        {"scale": {"y": 1}},
        {"ridge": -0.1},
        {"lasso": {"beta": 1}},
        {"lasso": np.nan},
        {"prior": {"theta[0]": (0, 0)}},
        {"prior": "flat"},
        {"infeasible": "skip"},
    ],
)
def test_a_bad_option_is_named(options):
    with pytest.raises(iop.OptionError, match=next(iter(options))):
        fit(*sample(10), **options)
