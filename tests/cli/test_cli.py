import json
import subprocess
import sys

import numpy as np
import pandas as pd
import pyscipopt
import pytest

from pyomo_iop.cli import main

MODEL = """
import pyomo.environ as pyo
import pyomo_iop as iop

print("a line from the model file")
m = pyo.ConcreteModel()
m.x = pyo.Var(bounds=(0, 10))
m.u = pyo.Param(mutable=True, initialize=0)
m.theta = pyo.Var(bounds=(0, 20))
m.cost = pyo.Objective(expr=m.x**2 - (m.theta + m.u) * m.x)
problem = iop.ForwardProblem(m, inputs=[m.u], unknowns=[m.theta])
"""
TABLE = "who,Price (p=1),x\n=A1,0,4\n007,0,6\n=A1,20,9\n007,20,11\n007,,3\n"
FILES = ["model.py", "log.csv", "--input", "u=Price (p=1)"]


@pytest.fixture
def run(tmp_path, monkeypatch, capfd):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "model.py").write_text(MODEL)
    (tmp_path / "log.csv").write_text(TABLE)

    def call(*arguments, code=0):
        assert main(arguments) == code
        out, err = capfd.readouterr()
        return err if code else json.loads(out) if "--json" in arguments else out

    return call


def test_fit_prints_a_summary(run):
    text = run("fit", *FILES)
    assert text.startswith("Method")
    assert "4 rows; dropped 1 with empty input 'Price (p=1)'" in text
    assert "global: proved optimal" in text


def test_json_stands_alone_even_beside_a_solver_log(run):
    flags = ["--method", "miqp", "--verbose", "--json", "--solver-option", "limits/nodes=999"]
    command = [sys.executable, "-m", "pyomo_iop", "fit", *FILES, *flags]
    done = subprocess.run(command, capture_output=True, text=True, check=True)
    assert json.loads(done.stdout)["theta"] == {"theta": pytest.approx(10)}
    assert "SCIP Status" in done.stderr


def test_save_plot_and_predict(run, tmp_path):
    run("fit", *FILES, "--save", "fit.json", "--plot", "fit.svg", "-o", "theta.csv")
    assert "Residuals" in (tmp_path / "fit.svg").read_text()
    assert pd.read_csv("theta.csv")["estimate"].tolist() == pytest.approx([10])
    (tmp_path / "new.csv").write_text("day;u\n1;2,5\n2;\n3;30\n")
    printed = run("predict", "model.py", "new.csv", "--fit", "fit.json")
    run("predict", "model.py", "new.csv", "--fit", "fit.json", "-o", "x.csv")
    assert printed == (tmp_path / "x.csv").read_text()
    assert pd.read_csv("x.csv")["x"].tolist() == pytest.approx([6.25, np.nan, 10], nan_ok=True)


def test_predict_writes_intervals(run, tmp_path):
    """The errors are -1, -1, 1 and 1, of one unknown in four cells."""
    run("fit", *FILES, "--save", "fit.json")
    (tmp_path / "new.csv").write_text("day,u\n1,2\n2,\n")
    flags = ["predict", "model.py", "new.csv", "--fit", "fit.json", "--level"]
    table, half = run(*flags, "0.5", "--json"), (5 / 3) ** 0.5
    assert table["lower[x]"] == [pytest.approx(6 - half), None]
    assert table["upper[x]"] == [pytest.approx(6 + half), None]
    assert "level is one of 0.5, 0.8" in run(*flags, "0.6", code=2)


def test_labels_stay_text(run, tmp_path):
    flags = ["--by", "who", "-o", "agents.csv", "--checkpoint", "run.jsonl", "--plot", "agents.png"]
    groups = run("fit", *FILES, *flags, "--json")["groups"]
    assert {label: row["theta"] for label, row in groups.items()} == pytest.approx(
        {"=A1": 8, "007": 12}
    )
    cells = [line.split(",")[0] for line in (tmp_path / "agents.csv").read_text().splitlines()]
    assert cells == ["who", "'=A1", '"007"']
    assert "007" in run("fit", *FILES, *flags)


def test_compare(run):
    flags = ["--methods", "auto", "via,miqp:highs", "--true-theta", "10"]
    rows = run("compare", *FILES, *flags, "--json", "--plot", "methods.png")["methods"]
    assert rows["via"]["error"] == pytest.approx(12 / 73, abs=1e-4)
    assert (rows["miqp:highs"]["theta"], rows["miqp:highs"]["status"]) == (None, "not applicable")
    assert "miqp:highs: HiGHS cannot solve" in run("compare", *FILES, *flags)


def test_export(run, tmp_path):
    flags = ["--form", "miqp", "--loss", "absolute", "-o", "model.lp", "--json"]
    assert run("export", *FILES, *flags)["columns"] == {"theta": "theta(theta)"}
    assert "deviation(3,x)" in (tmp_path / "model.lp").read_text()


def test_check(run):
    assert "QP, strictly convex, minimise cost" in run("check", "model.py")
    assert "4 solved" in run("check", *FILES)
    assert run("check", *FILES, "--json")["columns"]["x"]["mean"] == 7.5


@pytest.mark.parametrize(
    ("arguments", "text"),
    [
        (["fit", "none.py", "log.csv"], "none.py does not exist"),
        (["fit", "log.csv", "model.py"], "must be a model file"),
        (["fit", "model.py", "none.csv"], "none.csv"),
        (["fit", "model.py", "log.csv"], "no column 'u'"),
        (["fit", *FILES, "--decision", "z=x"], "no such decision"),
        (["fit", *FILES, "--method", "mqip"], "Did you mean 'miqp'"),
        (["fit", *FILES, "--delta", "1"], "belongs to enumeration"),
        (["fit", *FILES, "--option", "method=kka"], "method is not one"),
        (["fit", *FILES, "--save", "log.csv"], "would overwrite log.csv"),
        (["fit", *FILES, "--save", "none/fit.json"], "a folder that exists"),
        (["fit", *FILES, "--plot", "fit.txt"], "must end in .png"),
        (["fit", *FILES, "--checkpoint", "run.jsonl"], "needs --by"),
        (["fit", *FILES, "--ridge", "-1"], "ridge must"),
        (["fit", *FILES, "--ridge", "much"], "ridge must"),
        (["fit", *FILES, "--lasso", "teta=1"], "Did you mean 'theta'"),
        (["fit", *FILES, "--lasso", "1", "--lasso", "theta=2"], "each must have a name"),
        (["fit", *FILES, "--scale", "x=1", "--scale", "x=2"], "names 'x' twice"),
        (["fit", *FILES, "--prior", "1,2"], "must read UNKNOWN=MEAN,SD"),
        (["fit", *FILES, "--prior", "theta=1"], "must be (mean, sd)"),
        (["export", *FILES, "-o", "model.txt"], "must end in .nl"),
        (["predict", *FILES, "--fit", "log.csv"], "not a saved fit"),
    ],
)
def test_a_mistake_is_one_message(run, tmp_path, arguments, text):
    (message,) = run(*arguments, code=2).replace("a line from the model file\n", "").splitlines()
    assert message.startswith("error: ")
    assert text in message
    assert (tmp_path / "log.csv").read_text() == TABLE


@pytest.mark.parametrize(
    ("source", "text"),
    [
        ("x = 1\n", "must define problem"),
        ("x = 1\ny = z\n", "model.py, line 2: NameError"),
        ("x = (\n", "SyntaxError"),
        (MODEL.replace("m.x**2 -", "-m.x**2 -"), "line 11: the forward problem must be convex"),
    ],
)
def test_a_broken_model_file(run, tmp_path, source, text):
    (tmp_path / "model.py").write_text(source)
    assert text in run("check", "model.py", code=2)


def test_an_unknown_flag(capsys):
    with pytest.raises(SystemExit, match="2"):
        main(["fit", "model.py", "log.csv", "--fast"])
    assert capsys.readouterr().err.count("\n") == 1


PLANTS = """
import pyomo.environ as pyo
import pyomo_iop as iop

m = pyo.ConcreteModel()
m.x, m.theta = pyo.Var(["gas", "coal"]), pyo.Var()
m.u = pyo.Param(["gas", "coal"], mutable=True, initialize=1)
slope = {"gas": m.theta, "coal": 1}
m.cost = pyo.Objective(expr=sum((m.x[k] - slope[k] * m.u[k]) ** 2 for k in slope))
problem = iop.ForwardProblem(m, inputs=[m.u], unknowns=[m.theta])
"""


def test_a_long_table(run, tmp_path):
    (tmp_path / "plants.py").write_text(PLANTS)
    (tmp_path / "long.csv").write_text("h,k,p,mw\n1,coal,5,5\n1,gas,1,3\n2,gas,2,6\n2,coal,7,7\n")
    files = ["plants.py", "long.csv", "--row", "h", "--input", "u=p[k]", "--json"]
    found = run("fit", *files, "--decision", "x=mw[k]", "--save", "fit.json")
    assert found["theta"] == {"theta": pytest.approx(3)}
    table = run("predict", *files, "--fit", "fit.json")
    assert table["h"] == ["1", "2"] and table["x[gas]"] == pytest.approx([3, 6])


def test_a_mapping_wins_over_the_names(run, tmp_path):
    (tmp_path / "plants.py").write_text(PLANTS)
    (tmp_path / "wide.csv").write_text("u[gas],u[coal],x[gas],x[coal]\n5,1,3,5\n7,2,6,7\n")
    found = run("fit", "plants.py", "wide.csv", "--input", "u=u[coal],u[gas]", "--json")
    assert found["theta"] == {"theta": pytest.approx(3)}
    assert "limit with --max-bytes" in run("fit", *FILES, "--max-bytes", "9", code=2)


def plants(tmp_path):
    (tmp_path / "plants.py").write_text(PLANTS)
    (tmp_path / "wide.csv").write_text(
        "who,u[gas],u[coal],Gas (a=1),x[coal]\na,1,1,1,1.5\na,1,1,2,0\na,1,1,9,1\n"
    )
    return ["plants.py", "wide.csv", "--decision", "x[gas]=Gas (a=1)", "--json"]


@pytest.mark.parametrize(
    ("flags", "theta"),
    [  # theta is the centre of 1, 2 and 9, whose mean is 4
        ("--loss absolute", 2),
        ("--loss huber --threshold 1.5", 2.25),
        ("--loss huber --threshold x=1.5", 2.25),
        ("--ridge 1", 2),
        ("--ridge theta=1 --scale 2,1", 0.8),
        ("--ridge 1 --scale x=9 --scale x[gas]=2", 0.8),
        ("--lasso theta=3", 2.5),
        ("--prior theta=-4,1 --scale 1", 2),
        ("--scale auto", 4),
        ('--option ridge={"theta":1}', 2),
    ],
)
def test_the_objective_has_flags(run, tmp_path, flags, theta):
    files = plants(tmp_path)
    assert run("fit", *files, *flags.split())["theta"] == {"theta": pytest.approx(theta, abs=1e-5)}


def test_every_command_takes_the_objective(run, tmp_path):
    flags = [*plants(tmp_path), "--ridge", "1"]
    flags += ["--scale", "Gas (a=1)=2"]
    groups = run("fit", *flags, "--by", "who")["groups"]
    rows = run("compare", *flags, "--methods", "auto", "duality", "--holdout", "0")["methods"]
    thetas = [row["theta"] for row in (*groups.values(), *rows.values())]
    column = run("export", *flags, "--form", "miqp", "-o", "model.lp")["columns"]["theta"]
    scip = pyscipopt.Model()
    scip.hideOutput()
    scip.readProblem("model.lp")
    scip.optimize()
    thetas += [scip.getVal(var) for var in scip.getVars() if var.name == column]
    assert thetas == pytest.approx([0.8] * 4, abs=2e-3)


MARKET = """
import pyomo.environ as pyo
import pyomo_iop as iop

m = pyo.ConcreteModel()
m.bus = pyo.Set(initialize=["west", "east"])
m.x, m.cost = pyo.Var(m.bus, bounds=(0, 10)), pyo.Var(m.bus, bounds=(0.1, 9))
m.demand = pyo.Param(m.bus, mutable=True, initialize=1)
m.balance = pyo.Constraint(m.bus, rule=lambda m, k: m.x[k] == m.demand[k])
m.heat = pyo.Expression(m.bus, rule=lambda m, k: 10 * m.x[k])
m.total = pyo.Objective(expr=sum(m.cost[k] * m.x[k] ** 2 / 2 for k in m.bus))
problem = iop.ForwardProblem(m, [m.demand], [m.cost], [m.heat, iop.Dual(m.balance)])
"""
PRICES = {
    "named": (
        "demand[west],demand[east],dual(balance[east]),dual(balance[west]),heat[west],heat[east]\n"
        "1,2,6,2,10,20\n3,1,3,6,30,10\n99,1,3,6,30,10\n",
        "",
    ),
    "mapped": (
        "w,e,pe,pw,hw,he\n1,2,6,2,10,20\n3,1,3,6,30,10\n99,1,3,6,30,10\n",
        "--input demand=w,e --decision dual(balance)=pw,pe --decision heat=hw,he",
    ),
    "long": (
        "t,k,d,lmp,h\n1,west,1,2,10\n1,east,2,6,20\n2,east,1,3,10\n2,west,3,6,30\n"
        "3,west,99,6,30\n3,east,1,3,10\n",
        "--row t --input demand=d[k] --decision dual(balance)=lmp[k] --decision heat=h[k]",
    ),
}


@pytest.mark.parametrize("layout", PRICES)
def test_expressions_prices_and_a_row_with_no_solution(run, tmp_path, layout):
    table, mapping = PRICES[layout]
    (tmp_path / "market.py").write_text(MARKET)
    (tmp_path / "prices.csv").write_text(table)
    files = ["market.py", "prices.csv", *mapping.split(), "--json"]
    assert run("check", *files)["columns"]["dual(balance[east])"]["mean"] == 4
    assert "pass --infeasible drop" in run("fit", *files, code=2)
    drop = [*files, "--infeasible", "drop"]
    found = run("fit", *drop, "--save", "fit.json", "--scale", "dual(balance)=2", "--plot", "a.svg")
    assert found["theta"] == pytest.approx({"cost[west]": 2, "cost[east]": 3})
    others = run("export", *drop, "-o", "m.nl"), run("compare", *drop, "--methods", "auto")
    for result in (found, *others):
        assert (result["n"], result["dropped"]) == (2, {"no solution at any theta": 1})
    (tmp_path / "new.csv").write_text("demand[east],demand[west]\n4,5\n")
    predicted = run("predict", "market.py", "new.csv", "--fit", "fit.json", "--json")
    assert predicted["dual(balance[east])"] + predicted["heat[west]"] == pytest.approx([12, 50])


def test_random_unknowns(run, tmp_path):
    """With x = (theta + u) / 2 and groups of one size, the centre is the mean of 2 x - u."""
    rng, who = np.random.default_rng(0), np.arange(8).repeat(3)
    table = pd.DataFrame({"who": [f"00{k}" for k in who], "u": rng.uniform(0, 1, 24)})
    table["x"] = (rng.normal(9, 1, 8)[who] + table.u) / 2 + rng.normal(0, 0.1, 24)
    table.to_csv(tmp_path / "people.csv", index=False)
    files = ["model.py", "people.csv", "--by", "who"]
    found = run("fit", *files, "--random", "theta", "--save", "fit.json", "-o", "out.csv", "--json")
    assert found["theta"]["theta"] == pytest.approx((2 * table.x - table.u).mean(), abs=1e-2)
    own = pd.read_csv(tmp_path / "out.csv")["theta"].to_numpy()
    predicted = run("predict", *files, "--fit", "fit.json", "--level", "0.9", "--json")
    assert predicted["who"] == table.who.tolist()
    assert predicted["x"] == pytest.approx(((own[who] + table.u) / 2).tolist())
    compared = run("compare", *files, "--random", "theta=lognormal", "--split", "later", "--json")
    risks = {name: row["held_out_risk"] for name, row in compared["methods"].items()}
    assert risks["auto"] < risks["pooled"]
    assert "std_error[theta]" in run("fit", *files, "--errors", "--method", "least_squares")
    assert "needs --by" in run("fit", *files[:2], "--random", "theta", code=2)
    assert "no --random" in run("fit", *files, "--random", "theta", "--errors", code=2)
