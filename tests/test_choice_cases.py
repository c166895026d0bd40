"""The worked cases of discrete choices, as their pages run them."""

import json
import runpy
import sys

import numpy as np
import pandas as pd
import pytest
from models import ROOT

from pyomo_iop.cli import main


def test_routes(monkeypatch):
    monkeypatch.syspath_prepend(ROOT / "instances" / "routes")
    try:
        names = runpy.run_path(str(ROOT / "instances" / "routes" / "run.py"))
    finally:
        sys.modules.pop("model", None)
    truth = [*names["PACE"], *names["DELAY"], names["MINUTES_PER_TOLL"]]
    assert (names["problem"].solve(names["u"], truth).x == names["quickest"]).all()  # Dijkstra's
    assert names["agreement"] > 0.9
    # The delays' common level is nearly flat, so the steps are slow to arrive there.
    assert list(names["fit"].theta) == pytest.approx(truth, abs=0.45)


def test_a_start_up_cost_on_the_command_line(tmp_path, capfd):
    files = [str(ROOT / "instances" / "start_up" / name) for name in ("model.py", "simulated.csv")]
    saved, predicted = str(tmp_path / "fit.json"), str(tmp_path / "predicted.csv")
    assert main(["fit", *files, "--save", saved, "--json"]) == 0
    report = json.loads(capfd.readouterr().out)
    assert list(report["theta"].values()) == pytest.approx([4000, 50], rel=0.05)
    assert report["diagnostics"]["choices"]["reproduced"] > 0.9
    assert main(["predict", *files, "--fit", saved, "-o", predicted]) == 0
    assert set(np.ravel(pd.read_csv(predicted).filter(like="output").round(6))) == {0, 40, 100}


def test_unit_commitment(monkeypatch, tmp_path):
    folder = ROOT / "instances" / "commitment"
    monkeypatch.syspath_prepend(folder)
    try:
        names = runpy.run_path(str(folder / "run.py"))
    finally:
        sys.modules.pop("model", None)
    fit, error, constant = names["run"](10, tmp_path / "schedules.png")
    assert fit.prediction_risk < 1.2 * 32 * names["METER"] ** 2 and error < constant / 2
    assert (tmp_path / "schedules.png").read_bytes().startswith(b"\x89PNG")
