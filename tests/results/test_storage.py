import json
import re

import numpy as np
import pytest
from models import ROOT, counterexample, merit_order, problem

import pyomo_iop as iop
from pyomo_iop import synthetic

FIXTURE = ROOT / "tests" / "fixtures" / "fit_format_1.json"


@pytest.mark.parametrize(
    ("make", "method"),
    [
        (lambda: synthetic.fop_d(40, p=2, noise=0.2), "auto"),
        (lambda: synthetic.fop_a(20), "enumeration"),
        (lambda: synthetic.fop_f(20, p=2), "semiparametric"),
        (lambda: synthetic.fop_b(5), "miqp"),
    ],
)
def test_a_fit_comes_back_whole(tmp_path, make, method):
    forward, data, _ = make()
    fit = iop.estimate(forward, data, method)
    fit.save(tmp_path / "fit.json")
    json.loads((tmp_path / "fit.json").read_text(), parse_constant=pytest.fail)
    again = iop.load_fit(tmp_path / "fit.json", forward)
    assert again.to_dict() == fit.to_dict()
    assert again.summary() == fit.summary()
    assert np.array_equal(again.predict(data.u), fit.predict(data.u))
    assert fit.surface is None or again.surface.equals(fit.surface)
    again.save(tmp_path / "copy.json")
    assert (tmp_path / "copy.json").read_text() == (tmp_path / "fit.json").read_text()


def test_format_1_opens():
    forward = problem(lambda m: m.x**2 - (m.theta + m.u) * m.x, x=(0, 10), theta=(0, 20))
    fit = iop.load_fit(FIXTURE, forward)
    assert (fit.theta.to_dict(), fit.risk, fit.status, fit.n) == ({"theta": 10}, 1, "grid", 4)
    assert fit.surface["risk"].tolist() == [13.5, 4.125, 1, 4.125, 13.5]
    assert fit.standard_errors("classical").iloc[0] == pytest.approx((8 / 3) ** 0.5)
    assert fit.diagnostics.active_share.to_dict() == {"x.lb": 0, "x.ub": 0.5}
    assert fit.predict([2]).tolist() == [[6]]
    with pytest.raises(iop.DataError, match="needs the observations"):
        fit.residuals()
    data = counterexample()[1]
    assert iop.load_fit(FIXTURE, forward, data).residuals()["x"].tolist() == [-1, 1, -1, 1]
    with pytest.raises(iop.DataError, match="not what .* was fitted to"):
        iop.load_fit(FIXTURE, forward, data.take([0, 1]))


@pytest.mark.parametrize(
    ("other", "text"),
    [
        (lambda: synthetic.fop_d(1).problem, "its unknowns are theta, not"),
        (lambda: counterexample()[0], "bounds of its unknowns"),
        (lambda: problem(lambda m: m.x**2 - (m.theta - m.u) * m.x, (0, 10), (0, 20)), "in cost"),
        (lambda: problem(lambda m: m.x**2 - (m.theta + m.u) * m.x, (0, 11), (0, 20)), "in x.ub"),
    ],
)
def test_another_problem_is_refused(other, text):
    with pytest.raises(iop.ModelError, match=f"different problem: .*{text}"):
        iop.load_fit(FIXTURE, other())


@pytest.mark.parametrize(
    ("spoil", "text"),
    [
        (lambda text: text[:200], "not complete JSON"),
        (lambda text: "[]", "not a saved fit"),
        (lambda text: re.sub(r'"version": \d', '"version": 99', text, count=1), "Upgrade"),
        (lambda text: text.replace('"problem"', '"other"'), "damaged"),
    ],
)
def test_a_spoilt_file_is_refused(tmp_path, spoil, text):
    (tmp_path / "fit.json").write_text(spoil(FIXTURE.read_text()))
    with pytest.raises(iop.DataError, match=text):
        iop.load_fit(tmp_path / "fit.json", counterexample()[0])


def test_format_2_opens():
    """Two prices of 34 and 37 were seen, with a scale of 2, and the third plant never ran."""
    forward = merit_order((20, 35, 50), lambda m: [m.x, iop.Dual(m.balance)])
    fit = iop.load_fit(FIXTURE.with_name("fit_format_2.json"), forward)
    assert (fit.theta["theta[1]"], fit.prediction_risk) == pytest.approx((35.5, 5.5 / 3))
    assert fit.objective == pytest.approx(5.5 / 12)
    assert fit.ranges().loc["theta[2]"].tolist() == pytest.approx([35.5, 100])
    assert "huber loss of the scaled prediction errors" in fit.summary()
    assert fit.predict([60])[0] == pytest.approx([50, 10, 0, 35.5])


def test_format_3_opens():
    """Demand filled the first plant in one row, where any price from 20 to 35 is right."""
    forward = merit_order((20, 35), lambda m: [m.x, iop.Dual(m.balance)])
    data = iop.Observations(
        [30, 50, 70, 90], [[30, 0, 20], [50, 0, 28], [50, 20, 34], [50, 40, 36]]
    )
    fit = iop.load_fit(FIXTURE.with_name("fit_format_3.json"), forward, data)
    assert (fit.theta.iloc[0], fit.objective) == pytest.approx((35, 0.5))
    assert fit.residuals().iloc[:, 2].tolist() == pytest.approx([0, 0, -1, 1], abs=1e-6)
    assert fit.details["candidates"]["least_squares"]["score"] == pytest.approx(0.5)
    assert "assumed in the recorded decisions" in fit.summary()
    assert "the prediction risk, with lasting ties left free: 0.5" in fit.summary()
