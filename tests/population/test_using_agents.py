"""What can be done with a fit that has random unknowns."""

import json
import pickle

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from agents import buyer, buyer_model, fitted, long_trips, purchases, read_trips, traveller
from models import ROOT
from scipy.stats import norm, t

import pyomo_iop as iop

TABLE = purchases()


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"random": ["wnat"]}, "Did you mean 'want'"),
        ({"random": []}, "from 1 to 10"),
        ({"random": {"want": "lognormal"}}, "lower bound of zero"),
        ({"random": {"want": "uniform"}}, "unknown distribution"),
        ({"method": "kka"}, "Use auto, least_squares"),
        ({"loss": "huber"}, "loss does not go with random"),
        ({"ridge": 1}, "estimate_groups takes ridge"),
        ({"delta": 1}, "belongs to enumeration"),
        ({"draws": 10**6}, "at most"),
        ({"groups": None}, "random needs groups"),
        ({"random": None}, "use estimate_groups"),
        ({"random": None, "groups": None, "draws": 9}, "draws needs random"),
    ],
)
def test_options_that_do_not_fit(options, cause):
    with pytest.raises(iop.OptionError, match=cause):
        iop.estimate(buyer(), TABLE, **{"random": "want", "groups": "who", **options})


def test_what_needs_other_data_or_one_theta_is_refused():
    with pytest.raises(iop.DataError, match="two groups"):
        iop.estimate(buyer(), TABLE, random="want", groups=np.zeros(120))
    with pytest.raises(iop.OptionError, match="single value"):
        iop.estimate(buyer(want=(1, 1)), TABLE, random="want", groups="who")
    with pytest.raises(iop.OptionError, match="belongs to estimate"):
        iop.estimate_groups(buyer(), TABLE, "who", random="want")
    fit = fitted()
    for call in (
        fit.profile,
        fit.ranges,
        lambda: fit.probabilities([1.0]),
        lambda: fit.standard_errors("hac"),
        lambda: fit.bootstrap(block=3),
        lambda: fit.confidence_intervals(kind="profile"),
        lambda: fit.standard_errors(clusters=TABLE.who % 2),
    ):
        with pytest.raises(iop.NotApplicableError):
            call()
    with pytest.raises(iop.DataError, match="keep each group whole"):
        fit.standard_errors(clusters=np.arange(120))


def test_predictions_for_known_and_new_agents(tmp_path):
    fit = fitted()
    want, thrift = fit.agents["want"], fit.theta["thrift"]
    new = pd.DataFrame({"price": 1.0, "who": [7, 99, None, 2]}, index=[3, 2, 1, 0])
    right = np.array([want[7], fit.theta["want"], fit.theta["want"], want[2]]) - thrift
    new.to_csv(tmp_path / "new.csv")
    for u, groups in [
        (new, "who"),
        (new, new.who.sort_index()),
        (new, new[["who"]]),
        (np.ones(4), ["7", "x", None, 2.0]),
        (tmp_path / "new.csv", "who"),
    ]:
        assert fit.predict(u, groups=groups)[:, 0] == pytest.approx(right)
    assert fit.predict(new, 7)[:, 0] == pytest.approx(right[[0] * 4])
    assert fit.predict(new)[:, 0] == pytest.approx(right[[1] * 4])
    assert fit.predict([9.0], 7, problem=buyer(2.5))[0, 0] == 0
    with pytest.warns(iop.IOPWarning, match="neither a column nor an agent"):
        fit.predict(new, "whom")
    for u, groups in [(new[["price"]], "who"), (new, [1, 2]), (new, {1, 2, 3, 4})]:
        with pytest.raises(iop.DataError):
            fit.predict(u, groups)
    errors = TABLE.x - want[TABLE.who].to_numpy() + thrift * TABLE.price
    assert fit.residuals()["x"].tolist() == pytest.approx(errors.tolist())
    assert fit.prediction_risk == pytest.approx((errors**2).mean())
    assert fit.risk == pytest.approx(iop.risk(buyer(), TABLE, fit.theta))


def test_intervals_of_new_readings_and_of_functions():
    fit = fitted()
    noise, own = fit.details["deviation"]["x"], fit.agents.loc[7]
    lower, upper = fit.prediction_intervals([0.0, 0.0], 0.9, [7, "new"])
    stranger = fit.spread["want"] * t.ppf(0.95, 29) / norm.ppf(0.95) * (31 / 29) ** 0.5
    half = norm.ppf(0.95) * np.hypot(noise, [own["sd[want]"], stranger])
    assert (upper - lower)[:, 0] / 2 == pytest.approx(half, rel=0.01)
    errors, ends = fit.standard_errors(), fit.confidence_intervals()
    assert fit.derive(lambda theta: theta.sum())["estimate"] == pytest.approx(fit.theta.sum())
    twice = fit.derive(lambda theta: 2 * theta["spread[want]"])
    assert twice["std_error"] == pytest.approx(2 * errors["spread[want]"])
    below, above = np.abs(ends.loc["spread[want]"] - fit.spread["want"])
    assert below < above and below + above == pytest.approx(2 * 2.045 * errors.iloc[2], rel=0.05)


def test_readings_that_keep_their_bounds_get_intervals_that_do():
    table = TABLE.assign(x=TABLE.x.clip(0, 5))
    fit = iop.estimate(buyer(5), table, random="want", groups="who")
    assert fit.prediction_intervals([3.0])[0][0, 0] == 0


def test_the_bootstrap_resamples_groups():
    """With one row of each price in every group, the centre is that of the groups' means."""
    table = TABLE[:24].assign(price=np.tile([-1, 1, -2, 2], 6))
    fit = iop.estimate(buyer(), table, random="want", groups="who")
    means, found = table.groupby("who").x.mean().to_numpy(), fit.bootstrap(3, n_jobs=1)
    seeds = np.random.default_rng(0).integers(2**62, size=3)
    picks = [np.random.default_rng(seed).integers(6, size=6) for seed in seeds]
    assert found["want"].tolist() == pytest.approx(means[picks].mean(axis=1), abs=2e-3)
    ends = fit.confidence_intervals(0.5, "bootstrap", resamples=3, n_jobs=1)
    assert ends.T.to_numpy() == pytest.approx(found.quantile([0.25, 0.75]).to_numpy())
    derived = fit.derive(lambda theta: theta["want"], kind="bootstrap", resamples=3, n_jobs=1)
    assert derived["std_error"] == pytest.approx(found["want"].std())


@pytest.mark.parametrize(
    "label",
    [
        lambda k: (k // 2, f"=$x{k}"),
        lambda k: pd.Timestamp(2020, 1, k + 1),
        lambda k: [k, str(k - 1)][k % 2],
    ],
)
def test_odd_labels_survive_a_file(label, tmp_path):
    table, groups = TABLE[:24], [label(k) for k in TABLE.who[:24]]
    fit = iop.estimate(buyer(), table, random="want", groups=groups)
    fit.save(tmp_path / "fit.json")
    loaded = iop.load_fit(tmp_path / "fit.json", buyer())
    assert loaded.agents.index.tolist() == groups[::4] and loaded.agents.equals(fit.agents)
    assert loaded.predict(np.zeros(6), groups[::4])[:, 0] == pytest.approx(
        fit.agents["want"].tolist()
    )
    assert loaded.predict([0.0], groups[4])[0, 0] == pytest.approx(fit.agents["want"].iloc[1])


def test_a_saved_fit_answers_as_the_fit_did(tmp_path):
    fit, path = fitted(), tmp_path / "fit.json"
    fit.save(path)
    bare, whole = iop.load_fit(path, buyer()), iop.load_fit(path, buyer(), TABLE)
    bare.save(tmp_path / "again.json")
    assert (tmp_path / "again.json").read_text() == path.read_text()
    for other in (bare, whole, pickle.loads(pickle.dumps(fit))):
        assert (other.summary(), other.to_dict(), repr(other)) == (
            fit.summary(),
            fit.to_dict(),
            repr(fit),
        )
        assert other.confidence_intervals(kind="cr2").equals(fit.confidence_intervals(kind="cr2"))
        assert np.array_equal(
            other.prediction_intervals([1.0], 0.7, 3), fit.prediction_intervals([1.0], 0.7, 3)
        )
    pairs = TABLE.who // 2
    assert whole.standard_errors(clusters=pairs).equals(fit.standard_errors(clusters=pairs))
    with pytest.raises(iop.DataError, match="needs the observations"):
        bare.residuals()
    with pytest.raises(iop.DataError, match="order differs"):
        iop.load_fit(path, buyer(), TABLE[::-1])
    document = json.loads(path.read_text())
    document["population"]["fitted"]["estimate"]["sample"].pop()
    for damaged in (document, {k: v for k, v in document.items() if k != "population"}):
        path.write_text(json.dumps(damaged))
        with pytest.raises(iop.DataError, match="damaged"):
            iop.load_fit(path, buyer())


def test_a_stored_fit_with_agents_opens():
    """The file is of ``fitted()``."""
    stored = iop.load_fit(ROOT / "tests" / "fixtures" / "fit_with_agents.json", buyer(), TABLE)
    assert stored.agents.to_numpy() == pytest.approx(fitted().agents.to_numpy(), abs=1e-2)
    assert stored.predict(TABLE, "who") == pytest.approx(fitted().predict(TABLE, "who"), abs=1e-2)
    assert stored.standard_errors().tolist() == pytest.approx(
        fitted().standard_errors().tolist(), 0.02
    )


def test_the_summary_and_the_picture(tmp_path):
    fit = fitted()
    line = next(line for line in fit.summary().splitlines() if line.startswith("want")).split()
    errors = fit.standard_errors()
    shown = [fit.theta["want"], errors["want"], fit.spread["want"], errors["spread[want]"]]
    assert list(map(float, line[1:5])) == pytest.approx(shown, rel=5e-3)
    assert "120 rows of 30 groups" in fit._repr_html_()
    assert fit.to_dict()["agents"]["sd[want]"] == fit.agents["sd[want]"].tolist()
    pytest.importorskip("matplotlib")
    axes = fit.plot(path=tmp_path / "fit.svg").axes
    assert axes[0].lines[0].get_ydata() == pytest.approx(np.sort(fit.agents["want"]))
    with pytest.raises(iop.OptionError, match="single plot"):
        fit.plot(ax=axes[0])


def test_a_long_table_with_absent_options():
    table = long_trips(12)
    fit = iop.estimate(traveller(), read_trips(table), "logit", random="haste", groups="who")
    data = read_trips(table, by="who")
    assert fit.n == 72 and iop.estimate(traveller(), data, random="haste").theta.equals(fit.theta)
    right = fit.probabilities(table, table.groupby("trip").who.first().tolist())
    for u, groups in ((table, "who"), (table, table.who), (data, "who")):
        assert fit.probabilities(u, groups) == pytest.approx(right)
    assert np.abs(fit.probabilities(table) - right).max() > 0.05


def risk_of(training, test, groups):
    fit = iop.estimate(buyer(), training, random="want", groups="who")
    return ((fit.predict(test, groups)[:, 0] - test.x) ** 2).mean()


def test_comparisons_hold_out_later_rows_or_whole_agents():
    options, late = {"random": ["want"], "groups": "who"}, TABLE.index % 4 == 3
    table = iop.compare(buyer(), TABLE, split="later", **options)
    right = risk_of(TABLE[~late], TABLE[late], "who")
    assert table.loc["auto", "held_out_risk"] == pytest.approx(right)
    assert right < table.loc["pooled", "held_out_risk"] / 2
    assert table["spread[want]"].tolist() == pytest.approx(
        [np.nan, fitted().spread["want"]], nan_ok=True
    )
    given = iop.compare(buyer(), TABLE[~late], ["auto"], test=TABLE[late], **options)
    assert given.loc["auto", "held_out_risk"] == pytest.approx(right)
    held = np.random.default_rng(0).permutation(30)[TABLE.who] < 8
    whole = iop.compare(buyer(), TABLE, ["auto"], **options).loc["auto", "held_out_risk"]
    assert whole == pytest.approx(risk_of(TABLE[~held], TABLE[held], None))
    fits = [iop.estimate(buyer(), TABLE[~late], **some) for some in (options, {})]
    found = iop.bootstrap_test(*fits, TABLE[late], groups="who", resamples=9)
    assert found.difference == pytest.approx(right - table.loc["pooled", "held_out_risk"])
    for wrong, cause in [
        ({"methods": ["kka"], **options}, "cannot fit random"),
        ({"split": "later"}, "needs groups"),
        ({"split": "later", "groups": np.arange(120)}, "two rows or more"),
        ({"split": "rows", "test": TABLE}, "not both"),
    ]:
        with pytest.raises(iop.OptionError, match=cause):
            iop.compare(buyer(), TABLE, **wrong)


def test_cross_validation_chooses_what_is_random():
    table = purchases(20, 3)
    options = {"groups": "who", "folds": 2, "n_jobs": 1}
    found = iop.cross_validate(buyer(), table, random=[None, ["want"]], split="later", **options)
    risks = [
        risk_of(table[table.index % 3 < k], table[table.index % 3 == k], "who") for k in (1, 2)
    ]
    assert found.best == {"random": ["want"]}
    assert found.table["held_out_risk"][1] == pytest.approx(np.mean(risks))
    half = np.random.default_rng(0).permutation(20)[table.who] < 10
    risks = [risk_of(table[~held], table[held], None) for held in (half, ~half)]
    found = iop.cross_validate(buyer(), table, random=["want"], **options)
    assert found.table["held_out_risk"].tolist() == pytest.approx([np.mean(risks)])
    with pytest.raises(iop.OptionError, match="three rows"):
        iop.cross_validate(buyer(), table, split="later", groups=np.arange(60) // 2)


def test_the_regressor_takes_groups():
    pytest.importorskip("sklearn")
    u, regressor = TABLE[["price"]], iop.InverseRegressor(buyer(), random=["want"])
    found = regressor.fit(u, TABLE.x, groups=TABLE.who).predict(u, TABLE.who)
    assert found == pytest.approx(fitted().predict(TABLE, "who")[:, 0])
    with pytest.raises(iop.OptionError, match="needs a regressor with random"):
        iop.InverseRegressor(buyer()).fit(u, TABLE.x).predict(u, TABLE.who)


def test_a_price_for_the_population_and_for_one_agent():
    """Revenue is price * (want - thrift * price), which is highest at want / (2 * thrift)."""
    m, fit = buyer_model(), fitted()
    arguments = m, fit, m.price * m.x, {"price": (0, 3)}
    found = iop.design(*arguments, sense=pyo.maximize)
    price, (want, thrift) = found.inputs["price"], fit.theta
    assert (price, found.status) == (pytest.approx(want / thrift / 2), "local")
    right = fit.derive(lambda theta: price * (theta["want"] - theta["thrift"] * price))
    assert (found.lower, found.upper) == pytest.approx((right["lower"], right["upper"]))
    own, agent = iop.design(*arguments, sense=pyo.maximize, groups=7), fit.agents.loc[7]
    assert own.inputs["price"] == pytest.approx(agent["want"] / thrift / 2)
    least = t.ppf(0.975, 29) * own.inputs["price"] * agent["sd[want]"]
    assert least < own.upper - own.value < 1.1 * least
    with pytest.raises(iop.OptionError, match="groups needs"):
        iop.design(m, iop.estimate(buyer(), TABLE), *arguments[2:], groups=7)


def test_a_design_counts_the_spread_where_responses_jump():
    """All or nothing is bought, so revenue is the price times the share who want it more."""
    m, fit = buyer_model(1), fitted()
    m.regret.expr = (m.thrift * m.price - m.want) * m.x
    found = iop.design(m, fit, m.price * m.x, {"price": (0, 5)}, sense=pyo.maximize)
    prices = np.linspace(0, 5, 1001)
    revenues = prices * norm.sf(fit.theta["thrift"] * prices, fit.theta["want"], fit.spread["want"])
    assert found.value == pytest.approx(revenues.max(), rel=0.005)
    assert found.inputs["price"] == pytest.approx(prices[revenues.argmax()], abs=0.03)
    assert 0.05 < found.upper - found.value < 0.5
