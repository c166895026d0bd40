"""Labelled data goes by its labels at every entry point. The data is exact, so theta is known."""

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest

import pyomo_iop as iop

THETA = [-2, 3]


@pytest.fixture(scope="module")
def shop():
    """bought = a * price + b * income, and saved = b * price."""
    m = pyo.ConcreteModel()
    m.price, m.income = (pyo.Param(mutable=True, initialize=1) for _ in range(2))
    m.a, m.b, m.bought, m.saved = (pyo.Var() for _ in range(4))
    m.cost = pyo.Objective(
        expr=(m.bought - m.a * m.price - m.b * m.income) ** 2 + (m.saved - m.b * m.price) ** 2
    )
    return iop.ForwardProblem(m, [m.price, m.income], [m.a, m.b], [m.bought, m.saved])


@pytest.fixture
def frame():
    price, income = np.random.default_rng(0).uniform(1, 2, (2, 12))
    columns = {"saved": 3 * price, "income": income, "bought": 3 * income - 2 * price}
    return pd.DataFrame({**columns, "price": price, "town": list("abc") * 4}, range(100, 112))


SOURCES = {
    "frame": lambda df, _: df,
    "other case": lambda df, _: df.rename(columns=str.upper),
    "dict": lambda df, _: df.to_dict("list"),
    "records": lambda df, _: df.to_dict("records"),
    "structured array": lambda df, _: df.to_records(),
    "input in the index": lambda df, _: df.set_index("price"),
    "path": lambda df, path: df.to_csv(path) or path,
    "two frames": lambda df, _: iop.Observations(df[["income", "price"]], df[["saved", "bought"]]),
    "from_frame": lambda df, _: iop.Observations.from_frame(
        df, ["income", "price"], ["saved", "bought"]
    ),
}


@pytest.mark.parametrize("source", SOURCES)
def test_columns_go_by_name(shop, frame, source, tmp_path):
    data = SOURCES[source](frame, tmp_path / "shop.csv")
    assert iop.risk(shop, data, THETA) == pytest.approx(0, abs=1e-20)
    assert iop.risk(shop, data, [-2, 4]) == pytest.approx((frame.income**2 + frame.price**2).mean())


def test_every_entry_point_takes_a_frame(shop, frame, tmp_path):
    fit = iop.estimate(shop, frame)
    assert fit.theta.tolist() == pytest.approx(THETA)
    assert iop.solve_model(iop.build_model(shop, frame, "kka")).risk < 1e-8
    assert iop.compare(shop, frame, ["kka"], test=frame[::-1])["risk"].max() < 1e-8
    groups = iop.estimate_groups(shop, frame, "town")
    assert list(groups.index) == ["a", "b", "c"] and groups["b"].tolist() == pytest.approx([3] * 3)
    fit.save(tmp_path / "fit.json")
    assert iop.load_fit(tmp_path / "fit.json", shop, frame).residuals().abs().max().max() < 1e-6
    shrunk = iop.estimate(shop, frame, ridge=1)
    paired = iop.bootstrap_test(shrunk, fit, frame, resamples=9, clusters="town")
    assert paired.difference == pytest.approx(shrunk.risk)
    decisions = frame[["bought", "saved"]].to_numpy()
    assert shop.solve(frame, THETA).x == pytest.approx(decisions)
    assert fit.predict(frame) == pytest.approx(decisions)
    assert fit.predict(frame.loc[103, ["income", "price"]]) == pytest.approx(decisions[[3]])
    assert fit.predict({"income": 1, "price": 2}) == pytest.approx(np.array([[-1, 6]]))


def test_other_names_go_by_position_and_are_remembered(shop, frame):
    own = frame.rename(columns={"price": "p", "income": "m"})
    fit = iop.estimate(shop, iop.Observations.from_frame(own, ["p", "m"], ["bought", "saved"]))
    assert fit.theta.tolist() == pytest.approx(THETA)
    assert fit.predict(own[["m", "p"]])[:, 0] == pytest.approx(frame.bought.to_numpy())


def test_names_that_contradict_positions_are_refused(shop, frame):
    y = frame[["bought", "saved"]]
    half = frame.rename(columns={"income": "wage"})[["wage", "price"]]
    with pytest.raises(iop.DataError, match="only some .* another order"):
        iop.risk(shop, iop.Observations(half, y), THETA)
    with pytest.raises(iop.DataError, match="inputs first"):
        iop.risk(shop, iop.Observations(y, frame[["price", "income"]]), THETA)
    with pytest.raises(iop.DataError, match="no column 'income'"):
        iop.risk(shop, frame.drop(columns="income"), THETA)


def test_a_series_goes_by_its_index(shop, frame):
    noisy = frame.assign(bought=frame.bought + np.arange(12) % 5, w=np.arange(1.0, 13))
    noisy.loc[104, "price"] = np.nan
    shuffled = noisy.sample(frac=1, random_state=0)
    u, y = noisy[["price", "income"]], noisy[["bought", "saved"]]
    data = iop.Observations(u, y, shuffled.w)
    assert data.weights.tolist() == [1, 2, 3, 4, 6, 7, 8, 9, 10, 11, 12]
    assert iop.estimate_groups(shop, data, shuffled.town)["n"].to_dict() == {"a": 4, "b": 3, "c": 4}
    fit = iop.estimate(shop, data)
    by_position = fit.standard_errors(clusters=noisy.town.tolist())
    assert fit.standard_errors(clusters=shuffled.town).equals(by_position)
    with pytest.raises(iop.DataError, match="lacks the data's 100"):
        fit.standard_errors(clusters=noisy.town.rename({100: 7}))


def test_a_shuffled_series_needs_an_index_to_match():
    with pytest.raises(iop.DataError, match="shuffled index"):
        iop.Observations([1, 2, 3], [1, 2, 3], pd.Series([1, 2, 3], [2, 0, 1]))


def test_an_empty_decision_is_reported(shop, frame):
    with pytest.warns(iop.IOPWarning, match="empty for saved"):
        assert iop.risk(shop, frame.assign(saved=np.nan), THETA) == pytest.approx(0, abs=1e-20)
