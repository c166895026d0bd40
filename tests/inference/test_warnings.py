"""More warnings, each where it belongs and nearby where it does not. All data is simulated."""

import warnings

import numpy as np
import pyomo.environ as pyo
import pytest
from discrete import pick, switch
from models import problem, read, regression, scalar

import pyomo_iop as iop
from pyomo_iop.fitting.verdict import Verdict
from pyomo_iop.inference import bootstrap
from pyomo_iop.solvers.base import Report

either = pytest.mark.parametrize("fires", [True, False])


def warned(action):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        action()
    return " ".join(str(warning.message) for warning in caught)


@either
def test_a_trait_that_all_options_share_and_a_free_scale(fires):
    choices = pick(1, 3, total=None if fires else 3)
    u = np.random.default_rng(0).uniform(size=(60, 3, 3))
    u[:, :, 2] = 1 if fires else u[:, :, 2]
    data = iop.Observations(u.reshape(60, 9), choices.best(u.sum(axis=2)))
    text = " ".join(iop.estimate(choices.problem, data, "suboptimality").warnings)
    assert ("of theta[2] changes no choice" in text, "only the ratios" in text) == (fires, fires)


@either
def test_choices_that_no_theta_changes(fires):
    data = iop.Observations([11, 12, 13 if fires else 3], [1, 1, 1])
    text = " ".join(iop.estimate(switch(), data, "enumeration", delta=5).warnings)
    assert ("None of the observations" in text, "changes no choice" in text) == (fires, fires)


@pytest.mark.parametrize(("gap", "fires"), [(1.5, True), (0.4, False)])
def test_an_lps_cell_is_named_if_it_is_wider_than_chance(gap, fires):
    u = np.append(np.linspace(0, 5 - gap / 2, 40), np.linspace(5 + gap / 2, 10, 40))
    forward = problem(lambda m: (m.theta - m.u) * m.x, (0, 1), (0, 10))
    fit = iop.estimate(forward, iop.Observations(u, u > 5), "enumeration", delta=2.5)
    assert (
        fit.diagnostics.flat_directions == ["any theta from 4.25 to 5.75 fits equally well"] * fires
    )


@pytest.mark.parametrize(("curved", "text"), [(True, "near the estimate, of"), (False, ": of")])
def test_a_flat_move_that_bends_is_said_to_be_local(curved, text):
    m = pyo.ConcreteModel()
    m.x, m.theta = pyo.Var(), pyo.Var(range(2), bounds=(0.5, 3))
    a, b = m.theta.values()
    m.cost = pyo.Objective(expr=(m.x - (a * b if curved else a + b)) ** 2)
    assert text in iop.estimate(read(m), iop.Observations(None, [2, 3]), starts=1).warnings[0]


@either
def test_ties_and_a_profile_of_an_lp(fires):
    """At a cost of 5, the row whose price is 5 may do anything."""
    forward = problem(lambda m: (m.theta - m.u) * m.x + (not fires) / 9 * m.x**2, (0, 1), (5, 5))
    fit = iop.estimate(forward, iop.Observations([2, 5, 8], [0, 0.9, 1]), "enumeration")
    assert ("owes its risk to ties" in " ".join(fit.warnings)) == fires
    assert ("only a guide" in warned(lambda: fit.confidence_intervals(kind="profile"))) == fires


@either
def test_what_errors_and_resamples_leave_out(fires, monkeypatch):
    data = iop.Observations([1, 2, 3, 4], [1.1, 1.9, 3.2, 3.9])
    fit = iop.estimate(regression(1), data, starts=1, **{"ridge": 0.1} if fires else {})
    assert ("not its bias" in warned(fit.standard_errors)) == fires
    fit = iop.estimate(regression(1), data, "kka" if fires else "least_squares")
    thetas = np.array([[1.0], [2], [np.nan if fires else 3]])
    monkeypatch.setattr(bootstrap, "resample", lambda *_: thetas)
    text = warned(lambda: fit.confidence_intervals(kind="bootstrap"))
    assert ("1 of 3 resamples" in text, "surrogate" in text, bool(text)) == (fires,) * 3


@either
def test_a_prediction_with_no_solution(fires):
    forward = problem(lambda m: (m.x - m.theta) ** 2, lambda m: (m.u, 3))
    fit = iop.estimate(forward, iop.Observations([0], [1]), starts=1)
    assert ("row 1 is infeasible" in warned(lambda: fit.predict([0, 4 if fires else 3]))) == fires


@pytest.fixture(scope="module")
def solved():
    """Solved models whose best theta is 1, with a risk of 0.01."""
    forward = read(scalar(lambda m: (m.x - m.theta) ** 2, (0, 3)))
    data = iop.Observations([1, 1], [0.9, 1.1])
    models = {form: iop.build_model(forward, data, form) for form in ("duality", "kka")}
    for m in models.values():
        iop.solve_model(m, "ipopt")
    return models


def widened(m):
    m.theta["theta"].setub(9)
    m.theta["theta"].set_value(2.5)


def other_loss(m):
    m.loss.expr = 2 * m.loss.expr
    m.theta["theta"].set_value(1.5)


@pytest.mark.filterwarnings("ignore::pyomo_iop.IOPWarning")
@pytest.mark.parametrize(
    ("form", "edit", "report", "text"),
    [
        ("duality", id, {"bound": 0.01}, ""),
        ("duality", id, {"bound": 0.02}, "is above the risk found"),
        ("duality", id, {"bound": 0.005}, "calls its answer optimal"),
        ("duality", id, {"ending": "failed"}, "the best theta seen"),
        ("duality", lambda m: m.theta.fix(), {}, "nothing was estimated"),
        ("duality", widened, {}, "lies outside"),
        ("duality", other_loss, {}, "not optimal at its theta"),
        ("kka", id, {}, ""),
        ("kka", lambda m: m.residual.set_values(dict.fromkeys(m.residual, 1)), {}, "reports a"),
    ],
)
def test_a_solvers_answer_is_checked(solved, form, edit, report, text):
    edit(m := solved[form].clone())
    report = Report(**{"ending": "optimal", **report}, solver="it", has_point=True, message="")
    found = " ".join(Verdict(m, report, np.ones(1), 1e-6).outcome().warnings)
    assert text in found and bool(found) == bool(text)


def test_noise_in_a_meter_is_not_taken_for_another_hidden_choice():
    """A reading a little above zero is feasible only with a start, which would not pay."""
    m = scalar(lambda m: 0 * m.x, (0, 1), (0, 10))
    m.on = pyo.Var(domain=pyo.Binary)
    m.link = pyo.Constraint(expr=m.x <= m.on)
    m.cost.set_value(m.theta * m.on - m.u * m.x)
    data = iop.Observations([1, 2, 3, 8, 9], [0.05, 0.95, 0.02, 1.03, 0.98])
    fit = iop.estimate(read(m, observed=[m.x]), data, "enumeration", delta=2.5)
    found = fit.diagnostics.choices
    assert (found["reproduced"], found["regret"]) == pytest.approx(
        (0.8, (fit.theta.iloc[0] - 2) / 5)
    )


@pytest.mark.parametrize("domain", [pyo.UnitInterval, pyo.Binary], ids=["LP", "integers"])
@pytest.mark.parametrize("curved", [False, True])
def test_ranges_reach_a_curved_wall_of_theta_or_have_no_end(domain, curved):
    m = pyo.ConcreteModel()
    m.u, m.x = pyo.Param(mutable=True, initialize=1), pyo.Var(domain=domain)
    m.theta = pyo.Var(range(2), bounds=(0, None), initialize=2)
    m.cost = pyo.Objective(expr=(m.theta[0] + m.theta[1] - m.u) * m.x)
    if curved:
        m.disc = pyo.Constraint(expr=m.theta[0] ** 2 + m.theta[1] ** 2 <= 9)
    fit = iop.estimate(read(m), iop.Observations([1, 3.6], [0, 0]))
    half = (18 - 3.6**2) ** 0.5 / 2  # of the chord on which the sum is 3.6
    ends = [1.8 - half, 1.8 + half] if curved else [0, np.inf]
    assert fit.ranges().to_numpy() == pytest.approx(np.array([ends, ends]), abs=1e-6)
