"""A built model is a plain Pyomo model: it can be copied, pickled and edited."""

import pickle

import numpy as np
import pyomo.environ as pyo
import pytest
from models import read
from pyomo.gdp import Disjunction

import pyomo_iop as iop
from pyomo_iop import synthetic

CHANGED = "The status refers to the model as it was changed after building."


@pytest.mark.parametrize(
    ("form", "options"),
    [
        ("miqp", {"complementarity": "sos1"}),
        ("miqp", {"loss": "absolute", "lasso": 0.3}),
        ("miqp", {"loss": "huber", "threshold": 0.1, "scale": 2, "ridge": 0.05}),
        ("duality", {"loss": "cauchy", "prior": {"theta": (1, 0.05)}}),
        ("semiparametric", {}),
        ("kka", {}),
        ("via", {}),
    ],
)
def test_a_copy_solves_like_the_estimator(form, options):
    problem, data, _ = synthetic.fop_b(n=6, noise=0.2)
    built = iop.build_model(problem, data, form, **options)
    expected = iop.estimate(problem, data, form, **options)
    for copy in (pickle.loads(pickle.dumps(built)), built.clone()):
        fit = iop.solve_model(copy)
        assert fit.objective == pytest.approx(expected.objective, rel=1e-3, abs=1e-7)
        assert fit.status == expected.status
        assert CHANGED not in fit.warnings


def two_slopes(form):
    """The least-squares slopes are 1.5 each, but their sum may not exceed 2."""
    m = pyo.ConcreteModel()
    m.x, m.theta = pyo.Var([0, 1], bounds=(-9, 9)), pyo.Var([0, 1], bounds=(0, 4))
    m.u = pyo.Param(mutable=True, initialize=1)
    m.total = pyo.Constraint(expr=m.theta[0] + m.theta[1] <= 2)
    m.cost = pyo.Objective(expr=sum((m.x[k] - m.theta[k] * m.u) ** 2 for k in m.x))
    built = iop.build_model(read(m), iop.Observations([1, 1], [[1, 2], [2, 1]]), form)
    return pickle.loads(pickle.dumps(built))


EDITS = {
    "a tighter row": (
        lambda m: m.theta_constraint["total"].set_value(sum(m.theta.values()) <= 1),
        [0.5, 0.5],
    ),
    "a row that is off": (lambda m: m.theta_constraint.deactivate(), [1.5, 1.5]),
    "a decision's bound": (lambda m: m.x[0, "x[0]"].setub(0.75), [0.75, 1.25]),
    "a fixed unknown": (lambda m: m.theta["theta[0]"].fix(0.25), [0.25, 1.5]),
    "another loss": (lambda m: m.loss.set_value(m.loss.expr + 2 * m.theta["theta[0]"]), [0.5, 1.5]),
}


@pytest.mark.parametrize("form", ["miqp", "duality"])
@pytest.mark.parametrize("name", EDITS)
def test_an_edit_in_place_is_obeyed(form, name):
    built, (edit, expected) = two_slopes(form), EDITS[name]
    edit(built)
    fit = iop.solve_model(built)
    assert fit.theta.to_numpy() == pytest.approx(np.array(expected), abs=2e-3)
    assert (CHANGED in fit.warnings) == (name != "another loss")


def exact():
    """Left as it is, this model's estimate is 0.5."""
    m = iop.build_model(*iop.synthetic.fop_b(n=4, noise=0)[:2], "miqp")
    return m, m.theta["theta"]


def test_a_disjunction_is_refused_until_it_is_transformed():
    m, theta = exact()
    m.either = Disjunction(expr=[[theta <= 0.4], [theta >= 0.9]])
    with pytest.raises(iop.NotApplicableError, match="Disjunction either.*gdp.bigm"):
        iop.solve_model(m)
    pyo.TransformationFactory("gdp.bigm").apply_to(m)
    assert iop.solve_model(m).theta["theta"] == pytest.approx(0.4, abs=1e-5)


@pytest.mark.parametrize("addition", ["logic", "listed values", "SOS3"])
def test_what_no_solver_would_obey_is_refused(addition):
    m, theta = exact()
    m.share, m.flag = pyo.Var(range(4), bounds=(0, 1)), pyo.BooleanVar()
    if addition == "logic":
        m.odd = pyo.LogicalConstraint(expr=m.flag)
    elif addition == "SOS3":
        m.odd = pyo.SOSConstraint(var=m.share, sos=3)
    else:
        m.listed = pyo.Set(initialize=[0.25, 0.6])
        theta.domain = m.listed
    with pytest.raises(iop.NotApplicableError, match=r"odd|domain of theta\[theta\]"):
        iop.solve_model(m)


def test_the_weights_of_a_set_give_its_order():
    """The middle one by weight is zero, so theta is 0 or 2, and the start is no incumbent."""
    m, theta = exact()
    m.share = pyo.Var(range(3), bounds=(0, 1), initialize={0: 0.75, 1: 0.25, 2: 0})
    m.whole = pyo.Constraint(expr=m.share[0] + m.share[1] == 1)
    m.mix, m.none = (
        pyo.Constraint(expr=theta == 2 * m.share[1]),
        pyo.Constraint(expr=m.share[2] == 0),
    )
    m.near = pyo.SOSConstraint(var=m.share, sos=2, weights={0: 1, 1: 3, 2: 2})
    assert iop.solve_model(m).theta["theta"] == pytest.approx(0, abs=1e-5)
