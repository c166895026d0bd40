"""Exported files are read back by the solvers' own readers."""

import highspy
import pyomo.environ as pyo
import pyscipopt
import pytest
from models import chan_lee_terekhov, counterexample, pineda_morales

import pyomo_iop as iop
from pyomo_iop import synthetic

SUFFIXES = [".nl", ".lp", ".mps"]


def by_scip(path):
    scip = pyscipopt.Model()
    scip.hideOutput()
    scip.readProblem(str(path))
    scip.setParam("limits/gap", 1e-6)
    scip.setParam("limits/time", 20)
    scip.optimize()
    assert scip.getStatus() in ("optimal", "gaplimit")
    return scip.getObjVal(), {var.name: scip.getVal(var) for var in scip.getVars()}


def by_highs(path):
    highs = highspy.Highs()
    highs.setOptionValue("output_flag", False)
    assert highs.readModel(str(path)) != highspy.HighsStatus.kError
    highs.run()
    assert highs.getModelStatus() == highspy.HighsModelStatus.kOptimal
    values = dict(zip(highs.getLp().col_names_, highs.getSolution().col_value, strict=True))
    return highs.getObjectiveValue(), values


@pytest.mark.parametrize("suffix", SUFFIXES)
@pytest.mark.parametrize(
    ("make", "form", "options", "theta", "value"),
    [
        (counterexample, "miqp", {}, 10, 1),
        (counterexample, "miqp", {"complementarity": "sos1"}, 10, 1),
        (pineda_morales, "miqp", {}, 2, 0),
        (chan_lee_terekhov, "miqp", {}, 0.4, 4 / 13),
        (chan_lee_terekhov, "duality", {}, 0.4, 4 / 13),
        (counterexample, "via", {}, 718 / 73, None),
        (counterexample, "kka", {}, 12080 / 1833, None),
        (counterexample, "semiparametric", {"gamma": 0.5, "sigma": 0}, 10, 0),
    ],
)
def test_scip_reaches_the_known_optimum(tmp_path, suffix, make, form, options, theta, value):
    path = tmp_path / f"model{suffix}"
    columns = iop.export(iop.build_model(*make(), form, **options), path)
    objective, values = by_scip(path)
    assert values[columns["theta"]] == pytest.approx(theta, abs=0.02)
    value = iop.estimate(*make(), form).objective if value is None else value
    assert objective == pytest.approx(value, rel=1e-4, abs=1e-4)


@pytest.mark.parametrize("suffix", SUFFIXES)
def test_the_duality_form_at_a_fixed_theta_gives_the_risk(tmp_path, suffix):
    forward, data, theta = synthetic.fop_b(6)
    path = tmp_path / f"model{suffix}"
    assert (
        iop.export(iop.build_model(forward, data, "duality", theta=theta, epsilon=0.1), path) == {}
    )
    assert by_scip(path)[0] == pytest.approx(iop.risk(forward, data, theta, 0.1), abs=1e-4)


@pytest.mark.parametrize("suffix", [".lp", ".mps"])
@pytest.mark.parametrize(
    ("form", "options"),
    [("miqp", {"loss": "absolute"}), ("kka", {}), ("via", {}), ("semiparametric", {})],
)
def test_highs_reaches_our_optimum(tmp_path, suffix, form, options):
    forward, data, _ = synthetic.fop_a(12)
    iop.export(iop.build_model(forward, data, form, **options), tmp_path / f"model{suffix}")
    ours = iop.estimate(forward, data, form, **options).objective
    assert by_highs(tmp_path / f"model{suffix}")[0] == pytest.approx(ours, abs=1e-5)


@pytest.mark.parametrize("suffix", SUFFIXES)
def test_awkward_names_stay_valid_and_distinct(tmp_path, suffix):
    keys = ["a b", "a_b", "a-b", "a:b", "é\n", "=1+1", "電", "气"]
    m = pyo.ConcreteModel(name="my model")
    m.x, m.theta = pyo.Var(keys, bounds=(0, 9)), pyo.Var(keys, bounds=(0, 9))
    m.cost = pyo.Objective(expr=sum((m.x[k] - m.theta[k]) ** 2 for k in keys))
    forward = iop.ForwardProblem(m, inputs=[], unknowns=[m.theta])
    model = iop.build_model(forward, iop.Observations(None, [range(1, 9)]), "miqp", loss="absolute")
    columns = iop.export(model, tmp_path / f"model{suffix}")
    for read in [by_scip] + [by_highs] * (suffix != ".nl"):
        values = read(tmp_path / f"model{suffix}")[1]
        assert [values[columns[name]] for name in forward.unknown_names] == pytest.approx(
            range(1, 9)
        )


def test_nl_comes_with_names(tmp_path):
    iop.export(iop.build_model(*synthetic.fop_e(2, p=1)[:2], "duality"), tmp_path / "e.nl")
    assert "multiplier(1,budget)" in (tmp_path / "e.col").read_text().split()
    assert "duality_gap(1)" in (tmp_path / "e.row").read_text().split()


def test_a_refused_export_leaves_the_old_file(tmp_path):
    model = iop.build_model(*synthetic.fop_e(2, p=1)[:2], "duality")
    (tmp_path / "e.lp").write_text("old")
    with pytest.raises(iop.NotApplicableError, match=r"Export to \.nl"):
        iop.export(model, tmp_path / "e.lp")
    with pytest.raises(iop.OptionError, match=r"must end in \.nl, \.lp or \.mps"):
        iop.export(model, tmp_path / "e.txt")
    assert [(path.name, path.read_text()) for path in tmp_path.iterdir()] == [("e.lp", "old")]
