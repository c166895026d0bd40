"""Labels that spell a model's indices go by them. The data is exact."""

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest

import pyomo_iop as iop

DEMAND = pd.Series([1.0, 2.0], name="demand")
FUELS, NUMBERS = ["wind", "Gas turbine", "coal"], [30, 10, 20]


def shares(plants):
    """Each plant makes its own unknown multiple of the demand."""
    m = pyo.ConcreteModel()
    m.demand = pyo.Param(mutable=True, initialize=1)
    m.share, m.output = pyo.Var(plants), pyo.Var(plants)
    m.cost = pyo.Objective(expr=sum((m.output[k] - m.share[k] * m.demand) ** 2 for k in plants))
    return iop.ForwardProblem(m, [m.demand], [m.share])


def outputs(labels):
    """The multiples are 1, 2, 3 in the order of the labels."""
    columns = labels if isinstance(labels, pd.Index) else pd.Index(labels)
    return pd.DataFrame(np.outer(DEMAND, np.arange(1, len(labels) + 1)), columns=columns)


def exact(plants, y):
    data = iop.Observations(DEMAND, y)
    return iop.risk(shares(plants), data, np.arange(1, len(plants) + 1)) < 1e-20


DRESSES = {
    "bare": lambda k: k,
    "text": lambda k: str(k).upper(),
    "get_dummies": lambda k: f"plant_{k}",
    "pivot": lambda k: ("mw", k),
    "pivot_table": lambda k: ("mean", "mw", k),
    "swapped levels": lambda k: (k, "mw"),
    "suffix": lambda k: f"{k} (MW)",
    "R": lambda k: f"mw.{k}",
    "brackets": lambda k: f"mw[{k}]",
    "joined": lambda k: f"output{k}".lower().replace(" ", ""),
    "camel case": lambda k: f"meanPower{str(k).title()}",
}


@pytest.mark.parametrize("plants", [FUELS, NUMBERS, [2, 0, 1], [1, -1, 0.5]], ids=str)
@pytest.mark.parametrize("dress", DRESSES)
def test_indices_however_dressed(plants, dress):
    if dress in ("joined", "camel case") and -1 in plants:
        plants = [1, 2, 0.5]  # after a letter, a minus is a hyphen
    assert exact(plants, outputs(list(map(DRESSES[dress], plants))).iloc[:, [1, 2, 0]])


@pytest.mark.parametrize(
    ("plants", "labels"),
    [
        (NUMBERS, [30.0, 10.0, 20.0]),
        (NUMBERS, ["030", "10.0", " 20"]),
        ([str(k) for k in range(1, 13)], list(range(1, 13))),
        ([2**60 + 1, 2**60, 5], [f"id {2**60 + 1}", f"id {2**60}", "id 5"]),
        (["mill", "north mill", "dam"], ["p_mill", "p_north_mill", "p_dam"]),
        (["a", "A", "b"], ["a", "A", "b"]),
        (["A+", "A", "B"], ["g_A+", "g_A", "g_B"]),
        (FUELS, ["output[wind]", "gasturbine", "coal"]),
        ([("b", 2), ("a", 2), ("a", 1)], [("b", 2), ("a", 2), ("a", 1)]),
        ([("b", 2), ("a", 2), ("a", 1)], ["x_2_b", "x_2_a", "x_1_a"]),
    ],
)
def test_other_spellings(plants, labels):
    assert exact(plants, outputs(labels).iloc[:, ::-1])


@pytest.mark.parametrize(
    ("plants", "labels"),
    [
        (NUMBERS, [10, 20, 40]),
        (NUMBERS, ["plant_30", "plant_10", "plant_40"]),
        (NUMBERS, ["output[30]", "output[10]", "output[40]"]),
        (FUELS, ["wind", "solar", "coal"]),
        (FUELS, [("mw", "coal"), ("mw", "oil"), ("mw", "wind")]),
        (FUELS, ["coal burnt", "turbine", "wind power"]),
        ([1, 2, 4], ["x1", "x2", "x3"]),
        ([0, 1, 2], ["x3", "x2", "x1"]),
        ([0, 1, 2], pd.Index([1, 2, 3], name="plant")),
    ],
)
def test_near_misses_are_refused(plants, labels):
    with pytest.raises(iop.DataError, match="match only in part.*to_numpy"):
        exact(plants, outputs(labels))


def test_a_repeated_name():
    with pytest.raises(iop.DataError, match="several columns for 'output.30.'"):
        exact(NUMBERS, outputs([f"output[{k}]" for k in (10, 30, 30)]))


def test_a_spare_column_is_not_left_out_on_a_guess():
    with pytest.raises(iop.DataError, match="y has 4 columns"):
        exact(NUMBERS, outputs([*NUMBERS, 40]))
    with pytest.raises(iop.DataError, match="y has 2 columns"):
        exact(NUMBERS, outputs(NUMBERS[:2]))


@pytest.mark.parametrize(
    ("plants", "labels"),
    [
        (NUMBERS, ["c", "a", "b"]),
        (FUELS, ["wind power", "turbine", "coal burnt"]),
        ([0, 1, 2], ["x1", "x2", "x3"]),
        ([0, 1, 2], ["co2", "no", "pm1"]),
        ([1, 2, 3], [0, 1, 2]),
        ([1, 2, 3], pd.RangeIndex(3)),
        ([1, 2, 3], pd.RangeIndex(3, 6)),
    ],
)
def test_unrelated_labels_and_mere_counts_go_by_position(plants, labels):
    assert exact(plants, outputs(labels))


def test_the_numbers_of_an_array_are_no_indices():
    with pytest.warns(iop.IOPWarning, match="go by position"):
        assert exact([2, 0, 1], outputs(pd.RangeIndex(3)))
    unnamed = pd.DataFrame(np.c_[outputs([1, 0]).iloc[:, ::-1], DEMAND])
    with pytest.warns(iop.IOPWarning, match="go by position"):
        assert (
            iop.risk(shares([0, 1]), iop.Observations.from_frame(unnamed, 2, [1, 0]), [1, 2])
            < 1e-20
        )
    assert exact([2, 1], outputs([2, 1]).iloc[:, ::-1].set_axis(pd.RangeIndex(1, 3), axis=1))


def test_the_summary_says_which_column_went_where(tmp_path):
    problem = shares(NUMBERS)
    fit = iop.estimate(problem, iop.Observations(DEMAND, outputs(["c", "a", "b"])))
    fit.save(tmp_path / "fit.json")
    for text in (fit.summary(), iop.load_fit(tmp_path / "fit.json", problem).summary()):
        assert "output[30] from 'c', output[10] from 'a'" in text and "demand from" not in text
    fit = iop.estimate(problem, iop.Observations([1, 2], outputs(NUMBERS).to_numpy()))
    assert "output[30] from column 0, output[10] from column 1" in fit.summary()


@pytest.mark.parametrize("dress", ["{}", "output_{}"])
def test_a_whole_table_needs_the_models_name_or_none(dress, tmp_path):
    table = outputs(list(map(dress.format, NUMBERS))).iloc[:, ::-1].assign(demand=DEMAND, note=1)
    table.to_csv(tmp_path / "log.csv")
    for source in (table, tmp_path / "log.csv"):
        assert iop.risk(shares(NUMBERS), source, [1, 2, 3]) < 1e-20
    with pytest.raises(iop.DataError, match=r"no column 'output\[30\]'"):
        iop.risk(shares(NUMBERS), outputs(NUMBERS).add_prefix("cap_").join(DEMAND), [1, 2, 3])


@pytest.fixture(scope="module")
def trade():
    """x is the sum of price and twice time, with the weights 1, 10, 100 for the three plants."""
    m = pyo.ConcreteModel()
    m.price, m.time = (pyo.Param(FUELS, mutable=True, initialize=1) for _ in range(2))
    m.x, m.scale = pyo.Var(), pyo.Var()
    total = sum(10**j * (m.price[k] + 2 * m.time[k]) for j, k in enumerate(FUELS))
    m.cost = pyo.Objective(expr=(m.x - m.scale * total) ** 2)
    return iop.ForwardProblem(m, [m.price, m.time], [m.scale])


def test_several_pivots_side_by_side(trade, tmp_path):
    rng = np.random.default_rng(0)
    price, time = (pd.DataFrame(rng.random((4, 3)), columns=FUELS) for _ in range(2))
    x = (price + 2 * time).to_numpy() @ [1, 10, 100]
    price, time = price.sort_index(axis=1), time.iloc[:, ::-1]
    bare = pd.concat([price, time], axis=1)
    named = time.add_prefix("time_").join(price.add_prefix("price_"))
    mentioned = time.add_prefix("lead_time_").join(price.add_prefix("unit_price_"))
    foreign = price.add_prefix("p_").join(time.add_prefix("t_"))
    named.to_csv(tmp_path / "new.csv")
    for u in (bare, named, mentioned, foreign):
        fit = iop.estimate(trade, iop.Observations(u, x))
        assert fit.theta["scale"] == pytest.approx(1)
        for new in (
            u,
            iop.Observations(u, x),
            iop.Observations(np.c_[price[FUELS], time[FUELS]], x),
            named.assign(id=1, price=2),
            tmp_path / "new.csv",
        ):
            assert fit.predict(new).ravel() == pytest.approx(x)
    counted = pd.DataFrame(np.c_[price[FUELS], time[FUELS]]).add_prefix("u")
    assert trade.solve(counted, 1).x.ravel() == pytest.approx(x)
