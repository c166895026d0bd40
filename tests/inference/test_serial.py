"""Rows in time order, and robust scales where most residuals are zero. All data is simulated."""

from contextlib import nullcontext

import numpy as np
import pytest
from discrete import pick
from models import problem, regression
from scipy import stats
from scipy.signal import lfilter

import pyomo_iop as iop
from pyomo_iop.inference import bootstrap, serial


def series(count, persistence, columns=1):
    shocks = np.random.default_rng(0).normal(size=(count, columns))
    return lfilter([1], [1, -persistence], shocks, axis=0)


def mean_of(y):
    return iop.estimate(regression(1), iop.Observations(np.ones(len(y)), y), starts=1)


def test_the_default_on_a_time_series_is_a_cosine_series(tmp_path):
    y = series(1000, 0.6)[:, 0]
    fit, terms = mean_of(y), 40
    cosines = np.cos(np.pi * np.outer(np.arange(1, terms + 1), np.arange(1000) + 0.5) / 1000)
    error = np.sqrt(2 * np.mean((cosines @ y) ** 2) / 1000 / 999)
    assert fit.standard_errors().iloc[0] == pytest.approx(error)
    half = fit.confidence_intervals().iloc[0, 1] - y.mean()
    assert half == pytest.approx(
        stats.t.ppf(0.975, terms) * error, rel=1e-4
    )  # stretches differ by a row
    assert "kind='hac'" in fit.summary()
    fit.save(tmp_path / "fit.json")
    again = iop.load_fit(tmp_path / "fit.json", regression(1))
    assert again.confidence_intervals().equals(fit.confidence_intervals())


def test_shuffled_rows_and_exact_ones_keep_the_usual_errors():
    fit = mean_of(np.random.default_rng(0).permutation(series(1000, 0.6)))
    assert fit.standard_errors().equals(fit.standard_errors("cr2"))
    assert "hac" not in fit.summary()
    assert "hac" not in mean_of(1 + 1e-12 * np.arange(1000) / 1000).summary()


@pytest.mark.parametrize("rows", [10, 300])
def test_an_effect_in_one_short_stretch_has_no_long_run_error(rows):
    u = np.column_stack([np.ones(1000), np.arange(1000) < rows])
    fit = iop.estimate(regression(2), iop.Observations(u, series(1000, 0.6)), starts=1)
    errors = fit.to_dict()["standard_errors"]
    assert errors["theta[0]"] == pytest.approx(2.5 / (1000 - rows) ** 0.5, rel=0.3)
    assert (errors["theta[1]"] is None) == ("one short stretch" in fit.to_dict()["errors_note"])
    assert (errors["theta[1]"] is None) == (rows == 10)


def test_alarms_are_rare_and_slow_dependence_is_seen():
    rng = np.random.default_rng(0)
    spreads = np.linspace(0.1, 3, 200)[:, None]
    assert sum(serial.dependent(spreads * rng.standard_t(4, (200, 3))) for _ in range(1000)) <= 4
    every_fifth = lfilter([1], [1, 0, 0, 0, 0, -0.8], rng.normal(size=(2000, 1)), axis=0)
    assert serial.dependent(every_fifth)
    assert serial.cosine_terms(series(1000, 0.95)) < 20


def test_blocks_give_the_long_run_error():
    fit, exact = mean_of(series(2000, 0.6)), 1 / (1 - 0.6) / 2000**0.5
    for block in (40, "auto"):
        assert fit.bootstrap(200, block=block).std().iloc[0] == pytest.approx(exact, rel=0.25)
    with pytest.warns(iop.IOPWarning, match="block='auto'"):
        fit.bootstrap(2)


def test_a_logit_of_repeated_rows_gains_no_certainty():
    rng = np.random.default_rng(0)
    costs = rng.normal(size=(400, 2))
    data = iop.Observations(costs, np.eye(2)[(costs - rng.gumbel(size=(400, 2))).argmin(axis=1)])
    forward = pick(1, 2, traits=1, theta=(None, None)).problem
    once, often = (
        iop.estimate(forward, data.take(np.arange(400).repeat(times)), "logit").standard_errors()
        for times in (1, 4)
    )
    assert often.iloc[0] == pytest.approx(once.iloc[0], rel=0.25)


@pytest.mark.parametrize("rows", [10, 150])
def test_a_logits_effect_in_one_short_stretch_has_no_long_run_error(rows):
    rng = np.random.default_rng(0)
    traits = rng.normal(size=(300, 2, 2)) * (np.arange(300)[:, None, None] < [300, rows])
    chosen = np.eye(2)[(traits.sum(axis=2) - rng.gumbel(size=(300, 2))).argmin(axis=1)]
    forward = pick(1, 2, traits=2, theta=(None, None)).problem
    fit = iop.estimate(forward, iop.Observations(traits.reshape(300, 4), chosen), "logit")
    expected = fit.standard_errors("sandwich").to_numpy() * [1, 1 if rows > 10 else np.nan]
    with nullcontext() if rows > 10 else pytest.warns(iop.IOPWarning, match="one short stretch"):
        errors = fit.standard_errors("hac").to_numpy()
    assert errors == pytest.approx(expected, rel=0.4, nan_ok=True)


@pytest.mark.parametrize(
    ("options", "text"),
    [
        ({"block": 2}, "block needs"),
        ({"kind": "hac", "clusters": range(10)}, "clusters needs"),
        ({"kind": "bootstrap", "block": 6}, "block must be at most"),
        ({"kind": "bootstrap", "block": "week"}, "unknown block"),
        ({"kind": "bootstrap", "block": 2, "clusters": range(10)}, "not both"),
    ],
)
def test_a_bad_argument_is_named(options, text):
    with pytest.raises(iop.OptionError, match=text):
        mean_of(series(10, 0)).confidence_intervals(**options)


@pytest.mark.parametrize("rows", [20, 400])
def test_rows_on_a_bound_do_not_set_the_robust_scale(rows):
    """Of 20 rows, too few respond to theta to go by those alone."""
    rng = np.random.default_rng(0)
    u = np.linspace(-2, 1, rows)
    noise = rng.normal(0, 0.3, rows) * (u > 0.1)
    y = np.where(u > 0.1, 2 * u + noise, 0)
    y[0], forward = -0.01, problem(lambda m: (m.x - m.theta * m.u) ** 2, (0, None), (1, 3))
    fit = iop.estimate(forward, iop.Observations(np.where(u > 0.1, u, -1), y), loss="huber")
    assert 0.1 < fit.to_dict()["minimised"]["threshold"][0] < 0.6


def test_rounded_readings_keep_a_scale_and_exact_ones_need_none():
    rng = np.random.default_rng(0)
    u = rng.integers(1, 4, 300).astype(float)
    rounded = np.round(2 * u + rng.normal(0, 0.4, 300))
    fit = iop.estimate(regression(1), iop.Observations(u, rounded), loss="huber")
    assert fit.to_dict()["minimised"]["threshold"] == pytest.approx([1.345 / 12**0.5])
    spoilt = 2 * u + rng.uniform(1, 9, 300) * (np.arange(300) < 30)
    fit = iop.estimate(regression(1), iop.Observations(u, spoilt), loss="huber")
    assert fit.theta.iloc[0] == pytest.approx(2, abs=1e-5)


def test_few_blocks_give_students_interval(monkeypatch):
    """Normal resamples, with the 7/8 of the variance that eight blocks show."""
    fit = mean_of(series(80, 0))
    thetas = stats.norm.ppf(np.linspace(0, 1, 201)[1:-1, None]) * (7 / 8) ** 0.5
    monkeypatch.setattr(bootstrap, "resample", lambda *_: thetas)
    ends = fit.confidence_intervals(kind="bootstrap", block=10).iloc[0]
    assert ends.tolist() == pytest.approx(stats.t.interval(0.95, 7), rel=0.01)
    assert fit.derive(sum, kind="bootstrap", block=10)["upper"] == pytest.approx(ends["upper"])


def test_one_cluster_cannot_be_resampled():
    with pytest.raises(iop.NotApplicableError, match="at least two"):
        mean_of(series(10, 0)).bootstrap(clusters=[0] * 10)
