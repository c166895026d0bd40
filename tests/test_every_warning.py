"""Warnings of the reader, the data, the methods and the workflows. All data is simulated.

Each case is run where its warning belongs, and with one small change, after which nothing may be
said. ``tests/inference/test_warnings.py`` has those of a fit's diagnostics and errors.
"""

import warnings
from functools import cache

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from agents import buyer, fitted, long_trips, purchases, read_trips, traveller
from discrete import pick
from models import counterexample, problem, read, regression, scalar

import pyomo_iop as iop
from pyomo_iop import Observations, estimate
from pyomo_iop.fitting import calibration, jump_search
from pyomo_iop.methods import suboptimality
from pyomo_iop.objectives.choices.perturbed import Perturbed
from pyomo_iop.population import ascent

CASES = {}


def says(text):
    """A case returns a fit, a text or nothing. What it warns of on the way counts too."""

    def register(case):
        CASES[case.__name__] = case, text
        return case

    return register


@cache
def line():
    """x = theta * u, which must not be negative, nor u below -5."""
    rows = {"room": lambda m: m.x <= 100 * (m.u + 5)}
    return problem(lambda m: (m.x - m.theta * m.u) ** 2, (0, None), (0, 3), rows)


@cache
def one_of_three():
    return pick(1, 3, traits=2, theta=(0, 99), total=None)


U, Y = [1.0, 2, 3, 4, 5, 6], [2.1, 3.8, 6.3, 7.9, 9.7, 12.2]


def columns(folder, content, names):
    (folder / "table").write_bytes(content)
    iop.read_columns(folder / "table", names)


# Data


@says("different indexes")
def indexes_that_share_no_label(fires, folder, patch):
    Observations(pd.Series([1, 2], ["a", "b"]), pd.Series([1, 2], list("cd" if fires else "ab")))


@says("held as floats")
def long_labels(fires, folder, patch):
    table = pd.DataFrame({"g": [1.0, 2.0 ** (53 if fires else 52)], "y": 1})
    Observations.from_frame(table, None, "y", by="g")


@says("give encoding=")
def labels_in_a_code_page(fires, folder, patch):
    (folder / "table").write_bytes("g,y\nŁódź,1\n".encode("cp1250" if fires else "utf-8"))
    iop.read_observations(folder / "table", None, "y", by="g")


@says("give decimal=','")
def a_point_that_may_mark_thousands(fires, folder, patch):
    columns(folder, b"u\ty\n1\t1.234\n2\t1.23" + b"5" * fires, "y")


@says("spare delimiter")
def a_first_column_that_may_be_row_names(fires, folder, patch):
    columns(folder, b"u,y,z\n1,5,7,\n%d,6,8,\n" % (2 if fires else 4), "y")


@says("go by position")
def numbered_columns(fires, folder, patch):
    m = pyo.ConcreteModel()
    m.x, m.theta = pyo.Var([1, 0] if fires else [0, 1]), pyo.Var()
    m.cost = pyo.Objective(expr=sum((x - m.theta) ** 2 for x in m.x.values()))
    iop.risk(read(m), Observations(None, pd.DataFrame([[1.0, 2.0]])), 1)


@says("take() has left out")
def a_subset_of_a_ragged_table(fires, folder, patch):
    table = long_trips(2, 4)
    table = table if fires else table[table.groupby("trip").time.transform("size") == 3]
    iop.risk(traveller(), read_trips(table).take(slice(None)), [1, 1])


@says("counts as unobserved")
def an_empty_column(fires, folder, patch):
    y = [[1, 0, np.nan], [1, 0, np.nan if fires else 0]]
    iop.risk(one_of_three().problem, Observations(np.ones((2, 6)), y), [1, 1])


# The reader


@says("fits any data")
def a_cost_that_can_vanish(fires, folder, patch):
    problem(lambda m: m.theta * m.u * m.x, (0, 1), (0 if fires else 0.1, 1))


@says("Piecewise curve took numbers from u")
def a_piecewise_cost_of_an_input(fires, folder, patch):
    m = scalar(lambda m: (m.x - m.theta - m.u) ** 2, (0, 2))
    m.fee, values = pyo.Var(), [0, 1, 5 + m.u]
    m.curve = pyo.Piecewise(m.fee, m.x, pw_pts=[0, 1, 2], f_rule=values, pw_constr_type="LB")
    m.cost.expr += m.fee
    m.u = m.u.value + fires  # Pyomo keeps the numbers of the earlier value
    read(m)


# Methods


@says("left out 1 rows that have an empty decision")
def a_baseline_with_a_gap(fires, folder, patch):
    forward, data, _ = iop.synthetic.fop_d(20, p=2, noise=0.1)
    y = data.y.copy()
    y[0, 0] = np.nan if fires else y[0, 0]
    return estimate(forward, Observations(data.u, y), "kka")


@says("gradient does not exist at 1 of 3")
def a_reading_outside_a_logarithms_domain(fires, folder, patch):
    forward = problem(lambda m: m.u * m.x - m.theta * pyo.log(m.x), (1e-3, None), (0.01, 9))
    return estimate(forward, Observations([1, 2, 10], [2, 1, 0 if fires else 0.2]), "kka")


@says("no solution in row 2")
def an_estimate_at_which_a_row_is_unbounded(fires, folder, patch):
    forward = problem(lambda m: (m.theta - m.u) * m.x, (0, None), (0, 9))
    data = Observations([1, 2, 8], [0, 0, 0], [1, 1, 1e-3])
    start = 5 if fires else 8.5
    fit = iop.solve_model(iop.build_model(forward, data, "kka", theta=start), "highs")
    return " ".join(text for text in fit.warnings if "no solution" in text)


@says("tried had infinite risk")
def a_grid_on_which_some_rows_are_infeasible(fires, folder, patch):
    rows = {"limit": lambda m: m.x <= m.theta - m.u}
    forward = problem(lambda m: m.x, (0, 5), (0 if fires else 1.5, 3), rows, pyo.maximize)
    return estimate(forward, Observations([1.5, 0.5], [0.5, 1.5]), "enumeration", delta=0.25)


@says("still improving")
def a_descent_that_does_not_end(fires, folder, patch):
    def search(*arguments, whole=jump_search.search):
        found = whole(*arguments)
        found.converged[:] &= not fires
        return found

    patch(jump_search, "search", search)
    return estimate(line(), Observations(U, Y), "least_squares", starts=1)


@says("The best theta so far does not fit")
def a_poor_theta_of_a_stopped_search(fires, folder, patch):
    """The model is not to blame for it."""
    forward = problem(lambda m: (m.x - m.theta * m.u) ** 2, theta=(0, 0) if fires else (2, 2))
    fit = estimate(forward, Observations(U, Y), "enumeration")
    fit._draft.status = "limit"
    return " ".join(text for text in fit.warnings if "fit:" in text)


@says("threshold did not settle")
def a_threshold_that_keeps_changing(fires, folder, patch):
    if fires:
        patch(calibration, "_change", lambda *_: 1.0)
        patch(calibration, "_ROUNDS", 1)
    return estimate(line(), Observations(U, Y), "least_squares", starts=1, loss="huber")


@says("Stopped by max_nodes = 2")
def a_tree_that_is_full(fires, folder, patch):
    forward, data, _ = iop.synthetic.fop_b(40, noise=0.2)
    return estimate(forward, data, "branch_and_bound", max_nodes=2 if fires else 999, gap=1e-7)


@says("Stopped by the precision")
def a_gap_that_is_below_rounding(fires, folder, patch):
    return estimate(line(), Observations(U, Y), "branch_and_bound", gap=1e-300 if fires else 1e-4)


@says("binding on the multiplier of x.ub")
def a_big_m_that_is_reached(fires, folder, patch):
    fit = estimate(*counterexample(), "miqp", big_m={"x.ub": (None, 4 if fires else 40)}, start=0)
    return " ".join(text for text in fit.warnings if "binding" in text or "cuts off" in text)


def choices(noise=0.3):
    return Observations(*one_of_three().rows(40, [1, 2], noise))


def own_notes(fit):
    """Choices show only the ratios of the costs, which is beside the point here."""
    return " ".join(text for text in fit.warnings if not text.startswith("Not identified"))


@says("had not closed the gap after 1 rounds")
def cutting_planes_that_run_out(fires, folder, patch):
    if fires:
        patch(suboptimality, "_ROUNDS", 1)
    return own_notes(estimate(one_of_three().problem, choices(), "suboptimality"))


@says("no cheaper than careless")
def choices_that_are_the_worst(fires, folder, patch):
    case = pick(1, 3, traits=2, theta=(0, 9), total=3)
    u = choices().u
    y = case.best(case.costs(u, [-1, -1] if fires else [1, 2]))
    return own_notes(estimate(case.problem, Observations(u, y), "suboptimality"))


@says("logit left out 1 rows")
def a_choice_that_is_no_option(fires, folder, patch):
    y = choices().y.copy()
    y[0] = [1, fires, 0]
    return estimate(one_of_three().problem, Observations(choices().u, y), "logit")


@says("simulated choices had no solution")
def simulated_choices_that_are_unbounded(fires, folder, patch):
    def draws(*arguments, whole=Perturbed.__call__):
        return whole(*arguments)._replace(failed=0.06 if fires else 0.04)

    patch(Perturbed, "__call__", draws)
    return own_notes(estimate(one_of_three().problem, choices(), "fenchel_young"))


@says("does not fit")
def noisy_choices_among_an_lps_vertices(fires, folder, patch):
    """Whole choices cannot hedge, so a right model may lose to the mean shares."""
    forward = problem(lambda m: (m.theta - m.u) * m.x, (0, 1), (0, 0))
    u = np.tile([-1, 1], 50)
    y = (u > 0) ^ (np.arange(100) < (70 if fires else 40))
    fit = estimate(forward, Observations(u, y), "enumeration")
    assert fit.prediction_risk > fit.diagnostics.constant_risk
    assert fit.diagnostics.beats_constant != fires
    return " ".join(text for text in fit.warnings if "theta" not in text)


# Workflows


@says("Left out 1 rows with")
def a_group_with_an_impossible_row(fires, folder, patch):
    data = Observations([*U, -9 if fires else -4], [*Y, 0])
    table = iop.estimate_groups(line(), data, ["a"] * 7, "least_squares", infeasible="drop")
    return table["message"].iloc[0]


@says("on the edge of Theta")
def one_of_many_groups_on_a_bound(fires, folder, patch):
    data = Observations(np.ones(13), [3.5 if fires else 2.5] + [1] * 12)
    return "".join(iop.estimate_groups(line(), data, range(13), n_jobs=1)["message"])


@says("No held-out risk")
def rows_to_train_on_that_are_all_incomplete(fires, folder, patch):
    forward, data, _ = iop.synthetic.fop_d(4, p=2, noise=0.1)
    y = data.y.copy()
    y[:3, 0] = np.nan if fires else y[:3, 0]
    options = {"groups": [0] * 4, "split": "later"}
    return iop.compare(forward, Observations(data.u, y), ["kka"], **options)["message"].iloc[0]


@cache
def fit_of_a_line():
    return estimate(line(), Observations(U, Y), starts=1)


@says("The design has no interval")
def a_design_at_the_edge_of_what_is_feasible(fires, folder, patch):
    m = scalar(lambda m: (m.x - m.u) ** 2, (0, None), (0, 3))
    m.purse = pyo.Constraint(expr=m.x <= m.theta - m.u)
    assert np.isnan(iop.design(m, fit_of_a_line(), -m.u, {"u": (0, 1 + 2 * fires)}).upper) == fires


@says("not finite at some theta near")
def a_function_that_ends_at_the_estimate(fires, folder, patch):
    edge = fit_of_a_line().theta.iloc[0] - (not fires)
    fit_of_a_line().derive(lambda theta: 1.0 if theta.iloc[0] >= edge else np.nan)


def drifting(fires):
    noise = np.sin(np.arange(80) / 6)
    return noise if fires else np.random.default_rng(0).permutation(noise)


@says("a profile interval may be too short")
def a_profile_of_dependent_rows(fires, folder, patch):
    fit = estimate(regression(1), Observations(np.ones(80), drifting(fires)), starts=1)
    fit.confidence_intervals(kind="profile")


@says("block='auto'")
def resampled_rows_of_a_fit_with_no_slopes(fires, folder, patch):
    data = Observations(np.ones(80), drifting(fires))
    estimate(regression(1), data, "kka").bootstrap(2, n_jobs=1)


# Populations


def population(table, forward=None):
    fit = estimate(forward or buyer(), table, random="want", groups="who")
    fit.standard_errors()
    return fit


@says("before the likelihood had stopped rising")
def a_likelihood_that_keeps_rising(fires, folder, patch):
    if not fires:  # nor is there a word of unsettled integrals, impossible draws or a stop
        return fitted()
    patch(ascent.Ascent, "climb", lambda *_: 1e3)
    return estimate(buyer(), purchases(8), random="want", groups="who")


@says("No standard error for spread[want]: it is zero")
def agents_that_are_all_alike(fires, folder, patch):
    """Or else they differ, but have the same errors, so that no score shows thrift."""
    table = purchases(1).merge(pd.Series(range(6), name="copy"), how="cross")
    shifted = table.assign(who=table["copy"], x=table.x + table["copy"])
    return population(purchases(10, spreads=(0, 0)) if fires else shifted)


@says("some change of want, thrift leaves the likelihood")
def agents_who_see_one_price(fires, folder, patch):
    table = purchases(6, 2, noise=0.5 * fires)  # exact readings determine thrift all the better
    return population(table.assign(x=table.x + 1.5 * table.price, price=1.0) if fires else table)


@says("want is at its upper bound")
def a_centre_beyond_theta(fires, folder, patch):
    if not fires:
        return fitted()
    return population(purchases(8, spreads=(0.5, 0)), buyer(want=(None, 3.5)))


@says("neither a column nor an agent")
def a_misspelt_column_of_agents(fires, folder, patch):
    fitted().predict(purchases(2), "whom" if fires else "who")


@pytest.mark.parametrize("fires", [True, False], ids=["fires", "quiet"])
@pytest.mark.parametrize("name", CASES)
def test_a_warning(name, fires, tmp_path, monkeypatch):
    case, text = CASES[name]
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", iop.IOPWarning)
        result = case(fires, tmp_path, monkeypatch.setattr)
        said = result.warnings if isinstance(result, iop.Fit) else [result or ""]
    said = " ".join([*said, *(str(warning.message) for warning in caught)])
    assert text in said if fires else not said, said


def test_a_warning_names_the_users_line():
    with pytest.warns(iop.IOPWarning) as caught:
        numbered_columns(True, None, None)
        long_labels(True, None, None)
    assert [warning.filename for warning in caught] == [__file__] * 2
