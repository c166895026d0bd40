import numpy as np
import pyomo.environ as pyo
import pytest
from models import counterexample
from scipy import stats

import pyomo_iop as iop
from pyomo_iop import synthetic


def test_a_row_a_method():
    forward, data = counterexample()
    test = iop.Observations([0], [6])
    methods = ["auto", "via", "miqp:highs", "miqp:no_such", ("enumeration", {"delta": 1})]
    table = iop.compare(forward, data, methods, test=test, true_theta=10, time_limit=60)
    assert list(table.index) == [*methods[:4], "enumeration (delta=1)"]
    assert table["status"].tolist() == ["global", "surrogate", *["not applicable"] * 2, "grid"]
    assert table.loc["via", ["theta", "error"]].tolist() == pytest.approx(
        [718 / 73, 12 / 73], abs=1e-4
    )
    assert table.loc["via", "held_out_risk"] == pytest.approx((6 - 359 / 73) ** 2, abs=1e-4)
    assert table.loc["auto", "lower_bound"] == pytest.approx(1, rel=1e-4)
    assert "loss='absolute'" in table.loc["miqp:highs", "message"]
    assert "not installed" in table.loc["miqp:no_such", "message"]
    assert table["time"].notna().tolist() == [True, True, False, False, True]


def test_held_out_rows_are_not_fitted():
    """One row is held out, so the score is the squared distance to the mean of the others."""
    y = np.array([0.1, 0.3, 0.35, 0.9])
    table = iop.compare(synthetic.fop_b().problem, iop.Observations(np.zeros(4), y), "auto")
    assert table.loc["auto", "risk"] == pytest.approx(y.var())
    assert np.isclose(table.loc["auto", "held_out_risk"], (y - (y.sum() - y) / 3) ** 2).any()


def test_labels_and_shared_options():
    methods = {"coarse": "enumeration", "fine": ("enumeration", {"delta": 0.01}), "kka": {}}
    table = iop.compare(*synthetic.fop_b(40, noise=0)[:2], methods, delta=2, holdout=0)
    assert table.loc[["coarse", "fine"], "theta"].tolist() == pytest.approx([0, 0.5])
    assert table["held_out_risk"].isna().all()


@pytest.mark.parametrize(
    ("methods", "options", "text"),
    [
        (["auto", "kkt"], {}, "Did you mean 'kka'"),
        (["auto"], {"delta": 1}, "belongs to enumeration"),
        (["auto", "auto"], {}, "each once"),
        ([3], {}, "a method must be"),
    ],
)
def test_mistakes_stop_a_comparison_before_it_starts(methods, options, text):
    with pytest.raises(iop.OptionError, match=text):
        iop.compare(*counterexample(), methods, **options)


def test_an_unknown_named_like_a_column_keeps_its_own():
    m = pyo.ConcreteModel()
    m.x, m.risk = pyo.Var(), pyo.Var(bounds=(0, 4))
    m.cost = pyo.Objective(expr=(m.x - m.risk) ** 2)
    arguments = iop.ForwardProblem(m, [], [m.risk]), iop.Observations(None, [1, 3])
    fit = iop.estimate(*arguments, "enumeration", delta=2)
    for row in (
        iop.compare(*arguments, "auto").iloc[0],
        iop.estimate_groups(*arguments, [0, 0]).iloc[0],
        fit.surface.iloc[1],
        fit.profile(values=[2]).iloc[0],
    ):
        assert row[["theta[risk]", "risk"]].tolist() == pytest.approx([2, 1])


def test_leave_one_out_by_hand():
    y = np.array([0.1, 0.2, 0.6])
    arguments = synthetic.fop_b().problem, iop.Observations(np.zeros(3), y)
    best, table = iop.cross_validate(*arguments, folds=3, delta=[2, 0.1], epsilon=[0])
    assert best == {"delta": 0.1, "epsilon": 0}
    expected = [np.mean(y**2), np.mean((y - (y.sum() - y) / 2) ** 2)]
    assert table["held_out_risk"].tolist() == pytest.approx(expected)


def test_the_bootstrap_test_is_near_the_paired_t_test():
    forward, data, _ = synthetic.fop_b(100)
    fits = [iop.estimate(forward, data, method) for method in ("auto", "kka")]
    test = synthetic.fop_b(400, seed=1).data
    losses = [((fit.predict(test.u) - test.y) ** 2).ravel() for fit in fits]
    found, reference = iop.bootstrap_test(*fits, test), stats.ttest_rel(*losses)
    assert found.difference == pytest.approx(np.mean(losses[0] - losses[1]))
    assert found.p_value == pytest.approx(reference.pvalue, abs=0.02)
    width = found.upper - found.lower
    assert found[1:3] == pytest.approx(reference.confidence_interval(), abs=0.05 * width)
    assert iop.bootstrap_test(fits[0], fits[0], test, resamples=99).p_value == 1
