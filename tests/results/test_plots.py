import sys

import numpy as np
import pyomo.environ as pyo
import pytest
from matplotlib.figure import Figure
from models import counterexample, read

import pyomo_iop as iop
from pyomo_iop import synthetic


def drawn(fit, kind):
    return fit.plot(kind, ax=Figure().subplots()).axes[0]


def test_the_pictures_hold_the_right_numbers():
    fit = iop.estimate(*counterexample())
    theta, risk = drawn(fit, "risk").lines[0].get_data()
    assert risk == pytest.approx(1 + (theta - 10) ** 2 / 8)
    for kind, values in (("fitted", [4, 6, 9, 11]), ("residuals", [-1, 1, -1, 1])):
        points = sorted(drawn(fit, kind).collections[0].get_offsets().round(6).tolist())
        assert points == np.c_[[5, 5, 10, 10], values].tolist()
    fit = iop.estimate(*synthetic.fop_d(50, p=3, noise=0.1)[:2])
    bars = np.array(drawn(fit, "intervals").collections[0].get_segments())
    assert bars[:, :, 0] == pytest.approx(fit.confidence_intervals().to_numpy())


@pytest.mark.parametrize(
    "make",
    [
        lambda: synthetic.fop_s(40),
        lambda: synthetic.fop_d(40, p=12),
        lambda: synthetic.fop_a(40),
    ],
)
def test_a_whole_figure_is_saved(tmp_path, make):
    iop.estimate(*make()[:2], "least_squares").plot(path=tmp_path / "fit.png")
    assert (tmp_path / "fit.png").read_bytes().startswith(b"\x89PNG")


def test_names_are_not_read_as_mathematics(tmp_path):
    m = pyo.ConcreteModel()
    m.x, m.theta = pyo.Var(), pyo.Var([r"$\oops$"])
    m.cost = pyo.Objective(expr=(m.x - m.theta[r"$\oops$"]) ** 2)
    data = iop.Observations(None, [1, 2, 4])
    iop.estimate(read(m), data).plot(path=tmp_path / "fit.svg")
    table = iop.compare(read(m), data, {r"$\oops$": "auto", "grid": "enumeration"})
    iop.plot_comparison(table, path=tmp_path / "methods.svg")
    assert all("oops" in path.read_text() for path in tmp_path.iterdir())


def test_a_missing_matplotlib_is_named(monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib.pyplot", None)
    with pytest.raises(iop.NotInstalledError, match="pip install matplotlib"):
        iop.estimate(*counterexample()).plot()
