"""Choices given as labels, and long tables whose rows have different options."""

import json
import pickle
import warnings

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from scipy.optimize import minimize
from scipy.special import log_softmax, softmax

import pyomo_iop as iop
from pyomo_iop.cli import main

MODES, TRIPS = ["car", "bus", "none"], 60
INPUTS = ["price[mode]", "offered[mode]"]
MODEL = """
import pyomo.environ as pyo, pyomo_iop as iop

def travel(modes=("car", "bus", "none"), switch=lambda m, k: m.pick[k] <= m.offered[k]):
    m = pyo.ConcreteModel()
    m.price, m.offered = (pyo.Param(modes, mutable=True, initialize=1) for _ in range(2))
    m.taste, m.pick = pyo.Var(), pyo.Var(modes, domain=pyo.Binary)
    m.one = pyo.Constraint(expr=sum(m.pick.values()) == 1)
    m.cost = pyo.Objective(expr=sum(m.taste * m.price[k] * m.pick[k] for k in modes))
    if switch:
        m.switch = pyo.Constraint(modes, rule=switch)
    return iop.ForwardProblem(m, [m.price, m.offered][: 1 + bool(switch)], [m.taste])

problem = travel()
"""
exec(MODEL, built := {})
travel, PROBLEM = built["travel"], built["problem"]

RNG = np.random.default_rng(0)
PRICE = RNG.uniform(0, 3, (TRIPS, 3))
OFFERED = RNG.random((TRIPS, 3)).argsort(axis=1) >= RNG.integers(2, size=(TRIPS, 1))
PICKED = np.where(OFFERED, RNG.gumbel(size=(TRIPS, 3)) - PRICE, -np.inf).argmax(axis=1)
LINES = pd.DataFrame(
    {
        "trip": np.arange(TRIPS).repeat(3),
        "mode": MODES * TRIPS,
        "price": PRICE.ravel(),
        "offered": OFFERED.ravel().astype(int),
        "pick": np.eye(3)[PICKED].ravel(),
        "choice": np.array(MODES)[PICKED].repeat(3),
    }
)
RAGGED = LINES[LINES.offered == 1]


def utilities(taste):
    return np.where(OFFERED, -taste * PRICE, -np.inf)


def best_taste(rows=slice(None)):
    def loss(taste):
        return -log_softmax(utilities(taste), axis=1)[np.arange(TRIPS), PICKED][rows].sum()

    return pytest.approx(minimize(loss, 1.0, tol=1e-10).x[0], rel=1e-5)


def long(table, inputs=INPUTS, decisions="pick[mode]", **options):
    return iop.Observations.from_frame(table, inputs, decisions, row="trip", **options)


def taste(data, problem=PROBLEM):
    return iop.estimate(problem, data, "logit").theta["taste"]


WIDE = pd.DataFrame(np.c_[PRICE, OFFERED], columns=PROBLEM.input_names)
CHOSEN = np.array(MODES)[PICKED]


@pytest.mark.parametrize(
    "y",
    [
        CHOSEN,
        [label.upper() for label in CHOSEN],
        pd.Series(CHOSEN, dtype="category", name="choice"),
        pd.get_dummies(pd.DataFrame({"choice": CHOSEN})),
    ],
)
def test_a_choice_as_a_label(y):
    assert taste(iop.Observations(WIDE, y)) == best_taste()


def test_a_choice_in_a_table(tmp_path):
    table = WIDE.assign(pick=CHOSEN)
    table.loc[0, "pick"] = "NA"
    table.to_csv(tmp_path / "log.csv")
    for source in (table, tmp_path / "log.csv"):
        assert taste(source) == best_taste(slice(1, None))
    data = iop.Observations.from_frame(table.rename(columns={"pick": "by"}), WIDE.columns, "by")
    fit = iop.estimate(PROBLEM, data, "logit")
    assert fit.dropped == {"no decision": 1} and "pick[bus] from 'by[bus]'" in fit.summary()
    fit.save(tmp_path / "fit.json")
    assert iop.load_fit(tmp_path / "fit.json", PROBLEM, WIDE.assign(by=table.pick)).n == TRIPS - 1


def test_numbered_options_and_one_that_nobody_takes():
    problem, rows = travel([7, 3, 5]), PICKED < 2
    data = iop.Observations(WIDE.to_numpy()[rows], np.array([7, 3])[PICKED[rows]])
    assert taste(data, problem) == best_taste(rows)
    assert taste(iop.Observations(data.u, CHOSEN[rows])) == best_taste(rows)
    with pytest.raises(iop.DataError, match="holds '.', '.', and the options are 7, 3, 5"):
        taste(iop.Observations(data.u, PICKED[rows]), problem)


def test_labels_that_are_no_options():
    with pytest.raises(iop.DataError, match="holds 'boat', and the options are car, bus, none"):
        taste(iop.Observations(WIDE, ["boat", *CHOSEN[1:]]))
    with pytest.raises(iop.DataError, match="holds text .'a'.*Give numbers"):
        iop.estimate(iop.synthetic.fop_b().problem, iop.Observations([1, 2], ["a", "b"]))
    with pytest.raises(iop.DataError, match="12,000 different labels"):
        iop.Observations(None, [f"id{k}" for k in range(12_000)])
    with pytest.raises(iop.DataError, match="'mode' must have one value for trip '0'"):
        long(LINES, decisions="mode")
    with pytest.raises(iop.DataError, match="must hold numbers, got"):
        long(LINES, decisions=["choice[mode]", "trip"])


def test_amounts_that_sum_to_an_input_are_no_choice():
    m = pyo.ConcreteModel()
    m.demand, m.fee = pyo.Param(mutable=True, initialize=1), pyo.Var()
    m.x = pyo.Var([1, 2])
    m.met = pyo.Constraint(expr=m.x[1] + m.x[2] == m.demand)
    m.cost = pyo.Objective(expr=m.x[1] ** 2 + m.x[2] ** 2 + m.fee * m.x[1])
    with pytest.raises(iop.DataError, match="y has 1 column"):
        iop.risk(iop.ForwardProblem(m, [m.demand], [m.fee]), iop.Observations([3, 4], [1, 2]), 0)


def test_options_in_blocks():
    m = pyo.ConcreteModel()
    m.car, m.bus, m.fee = pyo.Block(), pyo.Block(), pyo.Var(bounds=(1, 2))
    m.car.on, m.bus.on = (pyo.Var(domain=pyo.Binary) for _ in range(2))
    m.one = pyo.Constraint(expr=m.car.on + m.bus.on == 1)
    m.cost = pyo.Objective(expr=m.fee * m.car.on)
    problem = iop.ForwardProblem(m, [], [m.fee])
    assert [iop.risk(problem, iop.Observations(None, [y]), 1) for y in ("bus", "car")] == [0, 2]


def test_several_choices_beside_an_amount():
    m = pyo.ConcreteModel()
    m.job = pyo.Var(["ann", "bob"], ["cook", "wash"], domain=pyo.Binary)
    m.walk, m.ride = (pyo.Var(domain=pyo.Binary) for _ in range(2))
    m.hours, m.wage = pyo.Var(bounds=(0, 8)), pyo.Var()
    m.each = pyo.Constraint(["ann", "bob"], rule=lambda m, k: sum(m.job[k, :]) == 1)
    m.way = pyo.Constraint(expr=m.walk + m.ride == 1)
    m.cost = pyo.Objective(
        expr=m.job["ann", "cook"] + m.job["bob", "wash"] + m.walk - m.wage * m.hours
    )
    y = {"hours": [8], "bob": ["cook"], "travel": ["ride"], "ann": ["wash"]}
    assert iop.risk(iop.ForwardProblem(m, [], [m.wage]), iop.Observations(None, y), 1) == 0


@pytest.mark.parametrize(
    ("table", "inputs", "decisions"),
    [
        (RAGGED, INPUTS, "pick[mode]"),
        (RAGGED.sample(frac=1, random_state=0), INPUTS, "choice"),
        (RAGGED.drop(columns="offered"), "price[mode]", "pick[mode]"),
        (LINES.assign(price=LINES.price.where(LINES.offered == 1)), INPUTS, "pick[mode]"),
        (
            RAGGED.set_axis(["trip", "mode", "p", "av", "y", "c"], axis=1),
            ["p[mode]", "av[mode]"],
            "c",
        ),
    ],
)
def test_an_absent_option_is_not_on_offer(table, inputs, decisions, tmp_path):
    table.to_csv(tmp_path / "log.csv")
    with warnings.catch_warnings():
        warnings.simplefilter("error", iop.IOPWarning)
        data = iop.read_observations(tmp_path / "log.csv", inputs, decisions, row="trip")
        fit = iop.estimate(PROBLEM, pickle.loads(pickle.dumps(data)), "logit")
    assert (fit.n, fit.dropped, fit.theta["taste"]) == (TRIPS, {}, best_taste())
    assert data.n == OFFERED.all(axis=1).sum() and f"may use all {TRIPS}" in repr(data)
    chances = softmax(utilities(fit.theta["taste"]), axis=1)[table.trip.unique()]
    fit.save(tmp_path / "fit.json")
    for found in (fit, iop.load_fit(tmp_path / "fit.json", PROBLEM, table)):
        for new in (data, table, tmp_path / "log.csv"):
            assert found.probabilities(new) == pytest.approx(chances)
    for line, trip in enumerate(table.trip.unique()[:4]):  # alone, some modes have no line at all
        assert fit.probabilities(table[table.trip == trip])[0] == pytest.approx(chances[line])


@pytest.mark.parametrize(
    ("switch", "value"),
    [
        (lambda m, k: m.pick[k] + m.offered[k] <= 1, 0),
        (lambda m, k: sum((1 - m.offered[j]) * m.pick[j] for j in MODES) == 0, 1),
        (lambda m, k: 3 * m.pick[k] <= m.offered[k], 5),
    ],
)
def test_other_switches(switch, value):
    assert taste(long(RAGGED.assign(offered=value)), travel(switch=switch)) == best_taste()


def test_no_row_need_be_complete():
    rows = ~OFFERED.all(axis=1)
    data = long(RAGGED[rows[RAGGED.trip]].assign(zone="a"), by="zone")
    assert data.n == 0 and taste(data) == best_taste(rows)
    assert iop.estimate_groups(PROBLEM, data, method="logit").taste["a"] == best_taste(rows)
    with pytest.raises(iop.DataError, match="no complete row"):
        iop.denoise(data)
    with pytest.raises(iop.DataError, match="no rows are left.*switches it off"):
        taste(long(RAGGED[rows[RAGGED.trip]], "price[mode]"), travel(switch=None))
    rows = ~OFFERED[:, 1]
    assert taste(long(RAGGED[rows[RAGGED.trip]])) == best_taste(rows)


@pytest.mark.parametrize("blank", [["price"], ["price", "offered"]])
def test_a_gap_in_an_option_that_was_taken_is_missing_data(blank):
    table = RAGGED.astype({"offered": float})
    table.loc[(table.trip < 10) & (table.pick == 1), blank] = np.nan
    with pytest.warns(iop.IOPWarning, match="Dropped 10 of 60 rows.*empty input"):
        fit = iop.estimate(PROBLEM, long(table), "logit")
    assert fit.theta["taste"] == best_taste(slice(10, None)) and "Dropped 10" in fit.warnings[0]


def test_with_no_switch_the_rows_are_lost_with_a_warning():
    data, problem = long(RAGGED, "price[mode]"), travel(switch=None)
    with pytest.warns(iop.IOPWarning, match="Dropped .* of 60 rows.*switches it off"):
        fit = iop.estimate(problem, data, "logit")
    assert fit.theta["taste"] == best_taste(OFFERED.all(axis=1)) and fit.dropped == data.dropped
    assert (fit.predict(data) == fit.predict(data.u[:, [1, 0, 2]])).all()
    with pytest.raises(iop.DataError, match=r"lines with trip '\d+' give no value for price"):
        fit.predict(RAGGED)
    with pytest.raises(iop.DataError, match=r"no column 'price\[bus\]'"):
        taste(long(LINES[LINES["mode"] != "bus"], "price[mode]"), problem)


def test_only_a_yes_or_no_is_implied_by_a_line():
    seats = travel(switch=lambda m, k: 3 * m.pick[k] <= m.offered[k])
    with pytest.raises(iop.DataError, match=r"no column 'offered\[car\]'"):
        taste(long(RAGGED.drop(columns="offered"), "price[mode]"), seats)
    with pytest.raises(iop.DataError, match="no column"):  # av must not pass for the price
        taste(long(RAGGED.rename(columns={"offered": "av"}), "av[mode]"))
    with pytest.raises(iop.DataError, match=r"no column 'offered\[car\]'"):  # nor be left out
        taste(long(RAGGED.rename(columns={"offered": "av"}), ["price[mode]", "trip"]))
    with pytest.raises(iop.DataError, match="'offered', which was not listed"):
        taste(long(RAGGED, "price[mode]"))


def test_a_switch_must_be_allowed_to_be_off():
    m = pyo.ConcreteModel()
    m.most = pyo.Param(["a", "b"], mutable=True, initialize=1, domain=pyo.PositiveReals)
    m.aim, m.x = pyo.Var(), pyo.Var(["a", "b"], bounds=lambda m, k: (0, m.most[k]))
    m.cost = pyo.Objective(expr=sum((x - m.aim) ** 2 for x in m.x.values()))
    table = pd.DataFrame({"trip": [1, 1, 2], "k": list("aba"), "most": 5, "x": 1})
    with pytest.warns(iop.IOPWarning, match="Dropped 1 of 2"):
        iop.risk(iop.ForwardProblem(m, [m.most], [m.aim]), long(table, "most[k]", "x[k]"), 1)


def test_a_misspelt_option_is_not_an_absent_one():
    table = LINES.copy()
    table.loc[1, "mode"] = "Bus"
    with pytest.raises(iop.DataError, match=r"'price\[Bus\]', which the problem lacks"):
        taste(long(table))


def test_a_subset_and_a_fit_of_the_complete_rows(tmp_path):
    data = long(RAGGED)
    with pytest.warns(iop.IOPWarning, match=r"take\(\) has left out"):
        fit = iop.estimate(PROBLEM, data.take(slice(None)), "logit")
    fit.save(tmp_path / "fit.json")
    assert len(iop.load_fit(tmp_path / "fit.json", PROBLEM, data).residuals()) == data.n


def test_a_long_table_is_never_read_as_a_wide_one():
    new = LINES.head(6)  # with as many columns as there are inputs
    wide_fit = iop.estimate(PROBLEM, iop.Observations(WIDE, CHOSEN), "logit")
    for table in (new, new.rename(columns={"offered": "av"})):
        with pytest.raises(iop.DataError, match="looks like a long table"):
            wide_fit.predict(table)
    with pytest.raises(iop.DataError, match="looks like a long table"):
        taste(iop.Observations(new.assign(mode=1, choice=1), new.choice))
    renamed = LINES.rename(columns={"price": "p", "offered": "av"})
    fit = iop.estimate(PROBLEM, long(renamed, ["p[mode]", "av[mode]"]), "logit")
    with pytest.raises(iop.DataError, match="not laid out as .* no column 'trip'"):
        fit.predict(renamed.rename(columns={"trip": "id"}).assign(mode=1, choice=1))
    assert (fit.predict(WIDE) == fit.predict(renamed)).all()
    with pytest.raises(iop.DataError, match="at least one"):
        fit.predict(renamed.head(0))


def plants(balance=False):
    """Each plant runs at price / (2 * slope), within its limits, while it is on."""
    m, units = pyo.ConcreteModel(), range(3)
    m.price, m.least, m.most = (pyo.Param(units, mutable=True, initialize=1) for _ in range(3))
    m.slope = pyo.Var(bounds=(0.1, 5))
    m.x = pyo.Var(units, bounds=lambda m, k: (m.least[k], m.most[k]))
    m.cost = pyo.Objective(expr=sum(m.slope * m.x[k] ** 2 - m.price[k] * m.x[k] for k in units))
    if balance:
        m.total = pyo.Constraint(expr=sum(m.x.values()) <= 9 * sum(m.price.values()))
    return iop.ForwardProblem(m, [m.price, m.least, m.most], [m.slope])


def test_a_capacity_is_a_switch_unless_another_gap_matters():
    lines = [(day, k) for day in range(8) for k in range(3 - day % 2)]
    table = pd.DataFrame(lines, columns=["trip", "k"]).assign(least=0.1, most=9.0)
    table["x"] = np.linspace(1, 2, len(table))
    table["price"] = 4 * table.x
    data = long(table, ["price[k]", "least[k]", "most[k]"], "x[k]")
    fit = iop.estimate(plants(), data)
    assert (fit.n, fit.theta["slope"]) == (8, pytest.approx(2))
    expected = table.pivot(index="trip", columns="k", values="x").fillna(0)
    assert fit.predict(table) == pytest.approx(expected.to_numpy())
    with pytest.warns(iop.IOPWarning, match="Dropped 4 of 8"):
        iop.risk(plants(balance=True), data, 2)


def test_a_missing_demand_is_not_zero_but_a_missing_customer_is_absent():
    def kept(domain):
        m = pyo.ConcreteModel()
        m.need, m.fee = pyo.Param(range(2), mutable=True, initialize=1), pyo.Var(bounds=(0, 2))
        m.x = pyo.Var(range(2), ["a", "b"], domain=domain)
        m.met = pyo.Constraint(range(2), rule=lambda m, k: sum(m.x[k, :]) == m.need[k])
        m.cost = pyo.Objective(expr=sum(m.x[k, "a"] + m.fee * m.x[k, "b"] for k in range(2)))
        table = pd.DataFrame({"trip": [1, 1, 2], "k": [0, 1, 0], "by": "a", "need": 1, "x": 1})
        problem = iop.ForwardProblem(m, [m.need], [m.fee], [m.x[:, "a"]])
        return iop.estimate(problem, long(table, "need[k]", "x[k,by]"), "enumeration").n

    assert kept(pyo.Binary) == 2
    with pytest.warns(iop.IOPWarning, match="Dropped 1 of 2"):
        assert kept(pyo.NonNegativeReals) == 1


def test_an_empty_capacity_does_not_overrule_a_stated_offer():
    m = pyo.ConcreteModel()
    m.on, m.most = (pyo.Param(["a"], mutable=True, initialize=1) for _ in range(2))
    m.x, m.aim = pyo.Var(bounds=(0, None)), pyo.Var()
    m.limit = pyo.Constraint(expr=m.x <= m.on["a"] * m.most["a"])
    m.cost = pyo.Objective(expr=(m.x - m.aim) ** 2)
    table = pd.DataFrame({"trip": [1, 2, 3], "k": "a", "on": [1, 0, 1], "most": [5, None, None]})
    data = long(table.assign(x=[2, 0, 0]), ["on[k]", "most[k]"], "x")
    with pytest.warns(iop.IOPWarning, match="Dropped 1 of 3"):
        assert iop.risk(iop.ForwardProblem(m, [m.on, m.most], [m.aim]), data, 2) < 1e-20


def test_on_the_command_line(tmp_path, monkeypatch, capsys):
    def run(*words):
        assert main([*words, "--json"]) == 0
        return json.loads(capsys.readouterr().out)

    monkeypatch.chdir(tmp_path)
    (tmp_path / "m.py").write_text(MODEL)
    RAGGED.to_csv("long.csv")
    wide = WIDE.rename(columns=lambda name: name.replace("[", "_").rstrip("]"))
    wide.assign(pick=CHOSEN).to_csv("wide.csv")
    flags = ["--row", "trip", "--input", "price=price[mode]", "--input", "offered=offered[mode]"]
    for table in (["long.csv", *flags, "--decision", "pick=choice"], ["wide.csv"]):
        found = run("fit", "m.py", *table, "--method", "logit", "--save", "fit.json")
        assert found["theta"]["taste"] == best_taste()
    wide.assign(pick=[None] * 9 + [*CHOSEN[9:]]).to_csv("gaps.csv")
    assert main(["check", "m.py", "gaps.csv"]) == 0
    assert capsys.readouterr().err.startswith("warning: Dropped 9 of 60 rows")
    for table in (["long.csv", *flags], ["wide.csv"]):
        found = run("predict", "m.py", *table, "--fit", "fit.json")
        assert found["pick[bus]"] == (utilities(1).argmax(axis=1) == 1).tolist()
