"""Functions of theta, prediction intervals and counterfactuals, on simulated data."""

import numpy as np
import pyomo.environ as pyo
import pytest
from models import problem, read, regression, scalar
from scipy import stats

import pyomo_iop as iop


@pytest.fixture(scope="module")
def line():
    rng = np.random.default_rng(0)
    u = rng.normal(size=(99, 2))
    y = u @ [2, 4] + rng.normal(size=99)
    return iop.estimate(regression(2), iop.Observations(u, y), starts=1), u, y


def test_a_ratio_has_the_delta_methods_error(line):
    fit, u, y = line
    (a, b), (squares,) = np.linalg.lstsq(u, y, rcond=None)[:2]
    slopes = np.array([1 / b, -a / b**2])
    error = np.sqrt(squares / 97 * slopes @ np.linalg.inv(u.T @ u) @ slopes)
    half = stats.t.ppf(0.95, 97) * error
    found = fit.derive(lambda theta: theta.iloc[0] / theta.iloc[1], 0.9, kind="classical")
    assert found.tolist() == pytest.approx([a / b, error, a / b - half, a / b + half])


@pytest.mark.parametrize("kind", ["cr2", "bootstrap"])
def test_theta_itself_has_its_own_intervals(line, kind):
    fit, options = line[0], {"kind": kind, "resamples": 20}
    found, own = fit.derive(dict, **options), fit.confidence_intervals(**options)
    assert list(found.index) == list(own.index)
    assert found[["lower", "upper"]].to_numpy() == pytest.approx(own.to_numpy())


def test_only_what_rests_on_an_unknown_without_an_error_has_none(line):
    fit = iop.estimate(regression(2, (0, 3)), iop.Observations(*line[1:]), starts=1)
    with pytest.warns(iop.IOPWarning, match="edge of Theta"):
        found = fit.derive(lambda theta: [2 * theta.iloc[0], theta.sum()])
    assert found["std_error"].isna().tolist() == [False, True]


def test_prediction_intervals_are_order_statistics(line, tmp_path):
    fit, u, y = line
    errors = np.sort(y - u @ fit.theta.to_numpy()) * np.sqrt(101 / 97)
    ends = np.ravel(fit.prediction_intervals([[1, 1]]))
    assert ends == pytest.approx(fit.theta.sum() + errors[[4, -5]])
    fit.save(tmp_path / "fit.json")
    again = iop.load_fit(tmp_path / "fit.json", regression(2))
    assert np.array_equal(np.ravel(again.prediction_intervals([[1, 1]])), ends)
    with pytest.warns(iop.IOPWarning, match="too few readings"):
        assert np.isinf(fit.prediction_intervals([[1, 1]], 0.99)).all()


@pytest.mark.parametrize("meter_crosses", [False, True])
def test_intervals_of_a_rough_model_hold_on_and_off_a_bound_that_moves(meter_crosses):
    forward = problem(lambda m: (m.x - m.theta) ** 2, lambda m: (None, m.u))
    rng = np.random.default_rng(0)
    u, noise = rng.uniform(0, 2, 8000), rng.exponential(0.2, 8000) - 0.2
    y = np.minimum(1, u) + noise if meter_crosses else np.minimum(1 + noise, u)
    fit = iop.estimate(forward, iop.Observations(u[:4000], y[:4000]), starts=1)
    u, y = u[4000:], y[4000:]
    lower, upper = (end[:, 0] for end in fit.prediction_intervals(u, 0.8))
    held = (lower <= y) & (y <= upper)
    assert held[u > 1].mean() > 0.77 and 0.77 < held.mean() < 0.9
    assert (upper > u).any() == meter_crosses


def test_another_problem_takes_theta_by_name(line):
    fit, m = line[0], pyo.ConcreteModel()
    m.theta, m.x = pyo.Var([1]), pyo.Var()
    m.cost = pyo.Objective(expr=(m.x - 3 * m.theta[1]) ** 2)
    assert fit.predict(None, problem=read(m))[0, 0] == pytest.approx(3 * fit.theta["theta[1]"])


def test_theta_goes_into_vars_and_params(line):
    fit, first, second = line[0], pyo.ConcreteModel(), pyo.ConcreteModel()
    first.theta, second.theta = pyo.Var([0, 1]), pyo.Param([0, 1], mutable=True, default=0)
    for m in (first, second):
        fit.load_into(m)
        assert [pyo.value(m.theta[k]) for k in (0, 1)] == fit.theta.tolist()
    assert first.theta[0].fixed


@pytest.mark.parametrize(
    ("use", "text"),
    [
        (lambda fit: fit.derive(3), "function must be a function"),
        (lambda fit: fit.derive(lambda theta: theta["b"]), "function asks for 'b'"),
        (lambda fit: fit.derive(lambda theta: "b"), "function must return numbers"),
        (lambda fit: fit.derive(lambda theta: None), "function must be finite"),
        (lambda fit: fit.derive(sum, kind="profile"), "kind"),
        (lambda fit: fit.prediction_intervals([[1, 1]], 90), "level"),
        (
            lambda fit: fit.predict([1], problem=problem(lambda m: (m.x - m.theta) ** 2 + m.u)),
            "problem has",
        ),
        (lambda fit: fit.load_into(regression(2)), "model must be"),
        (lambda fit: fit.load_into(scalar(lambda m: m.x)), "model has no Var"),
    ],
)
def test_a_bad_argument_is_named(line, use, text):
    with pytest.raises(iop.OptionError, match=text):
        use(line[0])


@pytest.mark.parametrize(
    "function",
    [
        lambda a, b: a / b,
        lambda theta: theta.cost,
        lambda theta: theta.iloc[5],
        lambda theta: [],
        lambda theta: "1",
        lambda theta: {"both": theta.to_numpy()},
    ],
)
def test_a_function_that_cannot_be_used_is_named(line, function):
    with pytest.raises(iop.OptionError, match="function must"):
        line[0].derive(function)


def test_a_function_must_keep_its_length(line):
    with pytest.raises(iop.OptionError, match="as many values"):
        line[0].derive(lambda theta: theta[theta >= line[0].theta])


def test_a_block_takes_theta_and_a_refusal_changes_nothing(line):
    fit, m = line[0], pyo.ConcreteModel()
    m.low = pyo.RangeSet(0, 3, 0)
    m.theta = pyo.Param(range(2), mutable=True, initialize=0.5, domain=m.low)
    m.part = pyo.Block()
    m.part.theta = pyo.Var(range(2))
    fit.load_into(m.part)
    with pytest.raises(iop.OptionError, match=r"model cannot take theta\[1\]"):
        fit.load_into(m)
    assert [var.value for var in m.part.theta.values()] == fit.theta.tolist()
    assert m.theta[0].value == 0.5


def test_whole_decisions_get_whole_intervals():
    m = scalar(lambda m: (m.x - m.theta * m.u) ** 2, (0, 9), (4, 6))
    m.x.domain = pyo.Integers
    y = np.repeat([2, 3, 5, 7, 8], [1, 1, 26, 1, 1])
    fit = iop.estimate(read(m), iop.Observations(np.ones(30), y), "enumeration", delta=0.5)
    assert np.ravel(fit.prediction_intervals([1])).tolist() == [2, 8]
