"""Published and independently computed answers on public data, with default options."""

import io
import json
import re
import runpy
import sys

import numpy as np
import pyomo.environ as pyo
import pytest
from models import ROOT, read, shared

import pyomo_iop as iop
from pyomo_iop.cli import main


@pytest.fixture
def command(capfd):
    def run(case, path, *flags):
        model = ROOT / "instances" / case / "model.py"
        assert main(["fit", str(model), str(path), *flags, "--json"]) == 0
        return json.loads(capfd.readouterr().out)

    return run


@pytest.fixture
def script(monkeypatch):
    def run(case, *arguments):
        monkeypatch.syspath_prepend(ROOT / "instances" / case)
        monkeypatch.setattr(sys, "argv", ["run.py", *map(str, arguments)])
        try:
            return runpy.run_path(str(ROOT / "instances" / case / "run.py"))
        finally:
            for path in (ROOT / "instances" / case).glob("*.py"):
                sys.modules.pop(path.stem, None)

    return run


def test_effort(command):
    fit = command("effort", shared("effort/effort.csv"))
    assert fit["risk"] == pytest.approx(426394.21, rel=1e-7)
    assert list(fit["theta"].values()) == pytest.approx([0.0156411, -36.3053, -12.5012], rel=1e-4)


def test_portfolio_pooled(command):
    fit = command("portfolio", shared("portfolio/choices.csv"))
    assert (fit["theta"]["aversion"], fit["risk"]) == pytest.approx((0.054570, 532.8162), rel=1e-5)


def test_portfolio_per_person(command):
    rows = command("portfolio", shared("portfolio/choices.csv"), "--by", "subject")["groups"]
    assert len(rows) == 1182
    assert np.mean([row["risk"] for row in rows.values()]) <= 382.1
    assert (rows["6502"]["aversion"], rows["6502"]["risk"]) == pytest.approx(
        (0.098659, 575.7389), rel=1e-5
    )


def test_the_real_thermostat_does_not_fit(command):
    flags = ["--input", "u=Outdoor Temp (F)", "--decision", "x=Cool Set Temp (F)"]
    fit = command("thermostat", shared("thermostat/report_thermostat.csv"), *flags)
    assert (fit["n"], fit["risk"]) == (9065, pytest.approx(15.15146, rel=1e-6))
    assert any("does not fit" in text and "10.27" in text for text in fit["warnings"])


def test_the_simulated_thermostat_recovers_its_theta(command):
    fit = command("thermostat", ROOT / "instances" / "thermostat" / "simulated.csv")
    for name, truth in (("theta[1]", 3), ("theta[2]", -5)):
        assert abs(fit["theta"][name] - truth) < 2 * fit["standard_errors"][name] < 1


def test_the_simulated_dispatch_is_proved(command):
    fit = command("dispatch", ROOT / "instances" / "dispatch" / "simulated.csv", "--method", "miqp")
    assert fit["status"] == "global"
    assert list(fit["theta"].values()) == pytest.approx([25, 45, 70], abs=4)


def test_a_solvers_theta_is_moved_onto_three_ties_at_once(command):
    path = ROOT / "instances" / "dispatch" / "simulated.csv"
    risks = [command("dispatch", path, "--method", name)["risk"] for name in ("duality", "miqp")]
    assert risks[0] == pytest.approx(risks[1], rel=1e-9)


def test_the_simulated_power_grid(script, tmp_path):
    found = script("power_grid", "--picture", tmp_path / "order.png")
    errors = {title: np.sqrt(np.mean(error**2)) for title, error in found["errors"].items()}
    assert errors["outputs"] < 0.05 * errors["a constant"]
    network, fit = found["network"], found["fits"]["outputs and prices"]
    misses = abs(fit.theta - np.delete(network.cost, network.reference))
    assert misses.drop(fit.diagnostics.undetermined).max() < 0.2
    assert len(fit.diagnostics.undetermined) <= 1 and (tmp_path / "order.png").exists()


def test_a_matpower_case_is_read(tmp_path):
    (tmp_path / "case.m").write_text(
        "mpc.baseMVA = 50;\nmpc.bus = [7 3 0; 9 1 80];  % [a comment]\n"
        "mpc.gen = [\n7 0 0 0 0 1 1 1 60\n9 0 0 0 0 1 1 0 10\n9 0 0 0 0 1 1 1 40\n];\n"
        "mpc.branch = [7, 9, 0, 0.1, 0, 0, 0, 0, 0, 0, 1];\n"
        "mpc.gencost = [2 0 0 3 0.1 12 5; 2 0 0 2 99 0; 1 0 0 2 0 0 40 1200];\n"
    )
    network = runpy.run_path(str(ROOT / "instances" / "power_grid" / "network.py"))[
        "read_matpower"
    ](tmp_path / "case.m")
    expected = [[0, 80], [0, 1], [60, 40], [12, 30], [[0, 1]], [500], [np.inf]]
    assert [part.tolist() for part in network] == expected


def test_food_demand(script):
    fit = script("food_demand", shared("demand/Blanciforti86.txt.gz"))["fit"]
    expected = [0.5327, 0.2458, 0.0605, 0.1610, 41.55, 52.14, 57.82, 154.25]
    assert fit.theta.tolist() == pytest.approx(expected, rel=1e-3)
    assert fit.risk == pytest.approx(206.968, rel=1e-5)


def test_labour_supply(script):
    fit = script("labour_supply")["fit"]
    expected = [1319.09, -4.744, 40.189, 84.364, -1.158, -35.663, -583.79, -43.534]
    assert fit.theta.tolist() == pytest.approx(expected, rel=1e-3)
    assert fit.risk == pytest.approx(549098.94, rel=1e-7)


NIST = {
    "Chwirut2": lambda b, x: pyo.exp(-b[0] * x) / (b[1] + b[2] * x),
    "DanWood": lambda b, x: b[0] * x ** b[1],
    "Kirby2": lambda b, x: (b[0] + b[1] * x + b[2] * x**2) / (1 + b[3] * x + b[4] * x**2),
    "MGH09": lambda b, x: b[0] * (x**2 + x * b[1]) / (x**2 + x * b[2] + b[3]),
    "Misra1a": lambda b, x: b[0] * (1 - pyo.exp(-b[1] * x)),
    "Rat42": lambda b, x: b[0] / (1 + pyo.exp(b[1] - b[2] * x)),
}


@pytest.mark.parametrize("name", NIST)
def test_nist_certified_values(name):
    text = shared(f"nist/{name}.dat").read_text()
    _, start, certified, errors = np.loadtxt(re.findall(r"^\s+b\d = (.*)$", text, re.M)).T
    y, u = np.loadtxt(io.StringIO(text), skiprows=60).T
    m = pyo.ConcreteModel()
    m.x, m.u = pyo.Var(), pyo.Param(mutable=True, initialize=1)
    m.theta = pyo.Var(range(len(start)), initialize=dict(enumerate(start)))
    m.cost = pyo.Objective(expr=(m.x - NIST[name](m.theta, m.u)) ** 2)
    fit = iop.estimate(read(m), iop.Observations(u, y))
    assert fit.theta.to_numpy() == pytest.approx(certified, rel=5e-5)
    assert fit.standard_errors("classical").to_numpy() == pytest.approx(errors, rel=5e-4)
