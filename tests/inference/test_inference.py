import numpy as np
import pyomo.environ as pyo
import pytest
from models import problem, read
from scipy import stats

import pyomo_iop as iop
from pyomo_iop import synthetic


def regression(restriction=None):
    """An ordinary regression, with noise that grows with the first input."""
    m = pyo.ConcreteModel()
    m.x, m.theta = pyo.Var(), pyo.Var(range(3))
    m.u = pyo.Param(range(3), mutable=True, initialize=1)
    m.cost = pyo.Objective(expr=(m.x - pyo.sum_product(m.u, m.theta)) ** 2)
    if restriction:
        m.restriction = pyo.Constraint(expr=restriction(m.theta))
    rng = np.random.default_rng(0)
    u = rng.normal(size=(200, 3))
    y = u @ [0.2, 0.3, 0.5] + rng.normal(size=200) * (0.2 + np.abs(u[:, 0]))
    return iop.estimate(read(m), iop.Observations(u, y)), u, y


def textbook(u, y, groups=None):
    """The classical covariance, and White's or Liang and Zeger's with the usual corrections."""
    (n, k), inverse = u.shape, np.linalg.inv(u.T @ u)
    residuals = y - u @ inverse @ u.T @ y
    groups = np.arange(n) if groups is None else groups
    scores = np.array([residuals[groups == g] @ u[groups == g] for g in np.unique(groups)])
    factor = len(scores) / (len(scores) - 1) * (n - 1) / (n - k)
    return residuals @ residuals / (n - k) * inverse, factor * inverse @ scores.T @ scores @ inverse


def test_standard_errors_are_those_of_regression():
    fit, u, y = regression()
    classical, sandwich = textbook(u, y)
    groups = np.arange(200) // 5
    assert fit.covariance("classical").to_numpy() == pytest.approx(classical)
    assert fit.standard_errors("sandwich").to_numpy() == pytest.approx(np.sqrt(np.diag(sandwich)))
    clustered = fit.covariance("sandwich", clusters=groups)
    assert clustered.to_numpy() == pytest.approx(textbook(u, y, groups)[1])
    intervals = fit.confidence_intervals(0.9, "classical")
    half = stats.t.ppf(0.95, 197) * np.sqrt(np.diag(classical))
    assert (intervals["upper"] - fit.theta).to_numpy() == pytest.approx(half)
    profiled = fit.confidence_intervals(0.9, "profile")
    assert profiled.to_numpy() == pytest.approx(intervals.to_numpy(), abs=2e-4)


def test_equalities_of_theta_are_respected():
    fit, u, y = regression(lambda theta: sum(theta.values()) == 1)
    basis = np.array([[1, 0], [0, 1], [-1, -1]])
    expected = basis @ textbook(u @ basis, y - u[:, 2])[0] @ basis.T
    assert fit.covariance("classical").to_numpy() == pytest.approx(expected)


def test_the_bootstrap_agrees_with_the_sandwich():
    fit = regression()[0]
    assert fit.bootstrap(400).std().to_numpy() == pytest.approx(fit.standard_errors(), rel=0.15)


def test_copies_of_a_row_add_no_certainty_if_clustered():
    forward, data, _ = synthetic.fop_b(100, noise=0.2)
    once = iop.estimate(forward, data)
    labels = np.tile(np.arange(100), 9)
    fit = iop.estimate(forward, data.take(labels))
    assert fit.standard_errors().iloc[0] == pytest.approx(
        once.standard_errors().iloc[0] / 3, rel=0.02
    )
    for kind in ("sandwich", "bootstrap"):
        ends = fit.confidence_intervals(kind=kind, clusters=labels, resamples=60).to_numpy()
        expected = once.confidence_intervals(kind=kind, resamples=60).to_numpy()
        assert ends == pytest.approx(expected, abs=1e-4)


def test_intervals_are_calibrated():
    hits, (forward, rows, _) = 0, synthetic.fop_b(100 * 200, noise=0.3)
    for sample in np.arange(rows.n).reshape(100, 200):
        data = rows.take(sample)
        fit = iop.estimate(forward, data, "least_squares", starts=1)
        lower, upper = fit.confidence_intervals(0.8).iloc[0]
        hits += lower <= 0.5 <= upper
    assert stats.binomtest(int(hits), 100, 0.8).pvalue > 0.001


def test_a_profile_minimises_over_the_rest():
    fit, u, y = regression()
    profile = fit.profile("theta[0]", [-1, 2])
    for value, risk in zip([-1, 2], profile["risk"], strict=True):
        assert risk == pytest.approx(np.linalg.lstsq(u[:, 1:], y - value * u[:, 0])[1][0] / 200)


def test_no_false_numbers():
    lp = iop.estimate(*synthetic.fop_a(50, theta=0)[:2])
    with pytest.raises(iop.NotApplicableError, match="LP.*bootstrap"):
        lp.standard_errors()
    with pytest.warns(iop.IOPWarning, match="need not reach their level"):
        lower, upper = lp.confidence_intervals(kind="bootstrap", resamples=10).iloc[0]
    assert -1 <= lower < upper <= 1
    with pytest.raises(iop.NotApplicableError, match="another loss"):
        iop.estimate(*synthetic.fop_b(50)[:2], "kka").confidence_intervals()
    edge = iop.estimate(synthetic.fop_b().problem, iop.Observations([0.1, 0.2, 0.3], [-1, 0, -1]))
    with pytest.warns(iop.IOPWarning, match="theta: on the edge of Theta.*profile"):
        assert edge.standard_errors().isna().all()
    assert "at its lower bound" in edge.summary()


def fit_of(cost, x, u, y):
    return iop.estimate(problem(cost, x), iop.Observations(u, y))


def test_fop_i_ii_and_iii():
    noise = np.tile([-0.1, 0.1], 10)
    first = fit_of(lambda m: (m.x - m.theta - m.u) ** 2, (None, None), np.zeros(20), 1.5 + noise)
    assert (first.warnings, first.diagnostics.informative_share) == ([], 1)
    second = fit_of(lambda m: (m.x - m.theta - m.u) ** 2, (None, 1), np.zeros(20), 1 + noise)
    assert second.diagnostics.flat_directions == ["any theta >= 1 fits equally well"]
    assert "any theta >= 1" in second.summary()
    assert "any theta >= 1" in " ".join(second.to_dict()["warnings"])
    u = np.repeat([-1, 0, 0, 0], 5)
    third = fit_of(lambda m: (m.x - m.theta - m.u) ** 2, (None, 1), u, np.minimum(1.5 + u, 1))
    assert third.theta["theta"] == pytest.approx(1.5)
    assert third.diagnostics.flat_directions == []
    assert third.diagnostics.informative_share == 0.25
    assert third.diagnostics.active_share.to_dict() == {"x.ub": 0.75}


def two(cost):
    m = pyo.ConcreteModel()
    m.x, m.a, m.b = pyo.Var(), pyo.Var(bounds=(0.1, 3)), pyo.Var(bounds=(0.1, 3))
    m.u = pyo.Param(mutable=True, initialize=1)
    m.cost = pyo.Objective(expr=cost(m))
    forward = iop.ForwardProblem(m, [m.u], [m.a, m.b])
    return iop.estimate(forward, iop.Observations([1, 2, 3], [2.1, 3.9, 6.1]))


@pytest.mark.parametrize(
    ("cost", "text"),
    [
        (lambda m: (m.x - (m.a + m.b) * m.u) ** 2, "only a + b is determined"),
        (lambda m: (m.x - (m.a - 2 * m.b) * m.u) ** 2, "only a - 2*b is determined"),
        (lambda m: m.a * m.x**2 - m.b * m.u * m.x, "only the ratios of a, b are determined"),
        (lambda m: m.b * (m.x - m.a * m.u) ** 2, "the data says nothing about b"),
    ],
)
def test_flat_directions_are_named(cost, text):
    fit = two(cost)
    assert text in " ".join(fit.warnings)
    with pytest.warns(iop.IOPWarning, match="not determined"):
        assert np.isnan(fit.standard_errors()["b"])


def test_a_model_that_loses_to_a_constant_says_so():
    fit = fit_of(lambda m: (m.x - m.theta - m.u) ** 2, (None, None), [-1, 1], [1.1, 0.9])
    found = fit.diagnostics
    assert (found.constant_risk, fit.risk) == pytest.approx((0.01, 1.21))
    assert found.residuals.loc["x"].tolist() == pytest.approx([0, 1.1, -120], abs=1e-6)
    assert "The model does not fit" in fit.summary()
    assert fit.residuals()["x"].tolist() == pytest.approx([1.1, -1.1])


def test_a_notebook_table_escapes_names():
    m = pyo.ConcreteModel()
    m.x, m.theta = pyo.Var(), pyo.Var(["<b>"])
    m.cost = pyo.Objective(expr=(m.x - m.theta["<b>"]) ** 2)
    page = iop.estimate(read(m), iop.Observations(None, [1, 2]))._repr_html_()
    assert "<table" in page
    assert "theta[&lt;b&gt;]" in page


def test_an_unobserved_stock_without_a_cost_leaves_the_errors_regular():
    m = pyo.ConcreteModel()
    m.x, m.stock = pyo.Var(), pyo.Var(bounds=(0, None))
    m.u, m.theta = pyo.Param(mutable=True, initialize=1), pyo.Var(bounds=(0, 2))
    m.balance = pyo.Constraint(expr=m.stock == 5 + m.x)
    m.cost = pyo.Objective(expr=(m.x - m.theta * m.u) ** 2)
    u, y = np.array([[1.0], [2], [3]]), np.array([1.2, 1.9, 3.1])
    fit = iop.estimate(read(m, observed=[m.x]), iop.Observations(u, y))
    assert fit.covariance("classical").to_numpy() == pytest.approx(textbook(u, y)[0])


@pytest.mark.parametrize("known", [0, 1])
def test_an_lp_has_a_free_scale_only_without_a_known_cost(known):
    m = pyo.ConcreteModel()
    m.x, m.theta = pyo.Var(range(3), bounds=(0, 1)), pyo.Var(range(2), bounds=(0.1, 3))
    m.u = pyo.Param(range(3), mutable=True, initialize=1)
    m.one = pyo.Constraint(expr=sum(m.x.values()) == 1)
    costs = [*m.theta.values(), 1 if known else m.theta[0]]
    m.cost = pyo.Objective(expr=sum(costs[k] * m.u[k] * m.x[k] for k in range(3)))
    forward, u = read(m), np.random.default_rng(0).uniform(1, 2, (15, 3))
    fit = iop.estimate(forward, iop.Observations(u, forward.solve(u, [1.1, 0.9]).x))
    assert ("only the ratios" in " ".join(fit.warnings)) != bool(known)


def test_the_rows_behind_a_kink_are_not_listed_as_active():
    forward = problem(lambda m: (m.x - m.u) ** 2 / 2 + m.theta * abs(m.x), (None, 1))
    fit = iop.estimate(forward, iop.Observations([-3, 0.2, 1, 4], [-2.5, 0, 0.5, 1]))
    assert fit.diagnostics.active_share.to_dict() == {"x.ub": 0.25}
