"""A variable that only carries the objective changes nothing but the list of decisions."""

import pickle

import numpy as np
import pyomo.environ as pyo
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from models import ROOT, read, scalar
from pyomo import dae
from spellings import SIZE, TOTALS, Covering

import pyomo_iop as iop
from pyomo_iop.forward.problem import model_of
from pyomo_iop.problem.signature import signature


def columns(problem, x, names):
    return x[:, [problem.decision_names.index(name) for name in names]]


def load(m, problem, u, theta, x):
    names = problem.input_names + problem.unknown_names + problem.decision_names
    for name, value in zip(names, [*u, *theta, *x], strict=True):
        m.find_component(name).value = float(value)


@pytest.mark.parametrize("total", TOTALS)
@settings(max_examples=6)
@given(
    seed=st.integers(0, 99),
    whole=st.sampled_from([0, 2, SIZE]),
    maximise=st.booleans(),
    integers=st.booleans(),
    order=st.integers(0, 99),
)
def test_every_spelling_has_one_structure_and_one_solution(total, seed, whole, **spelling):
    case = Covering(seed, whole)
    problem = case.problem(total, **spelling)
    model, solution = model_of(problem).for_inputs(case.u), problem.solve(case.u, case.theta)
    x, cost = case.optimum()
    assert (model.a3_violation, model.program.kind) == (None, "LP")
    assert (len(model.whole), model.whole.sum(), len(model.rows)) == (SIZE, whole, 3 + 2 * SIZE)
    assert columns(problem, solution.x, problem.observed_names) == pytest.approx(x, abs=1e-6)
    assert solution.value == pytest.approx(-cost if spelling["maximise"] else cost)

    m = case.model(total, **spelling)
    load(m, problem, case.u[0], case.theta, solution.x[0].round(12))
    assert pyo.value(m.goal) == pytest.approx(solution.value[0])
    assert min(row.slack() for row in m.component_data_objects(pyo.Constraint)) > -1e-6


@pytest.mark.parametrize("maximise", [False, True])
@pytest.mark.parametrize("total", TOTALS)
def test_the_multipliers_are_those_of_highs(total, maximise):
    case = Covering(1, 0, rows=1)
    problem, m = case.problem(total, maximise), case.model(total, maximise)
    solution = pickle.loads(pickle.dumps(problem)).solve(case.u, case.theta)
    load(m, problem, case.u[0], case.theta, solution.x[0].round(12))
    m.extra.fix()
    m.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
    pyo.SolverFactory("highs").solve(m)
    for row in m.component_data_objects(pyo.Constraint):
        gain = m.dual[row] * (1 if maximise else -1)
        expected = gain if row.equality else abs(gain)
        assert solution.multipliers[row.name] == pytest.approx([expected], abs=1e-7)
    assert solution.multipliers.get("z.lb", 0) == pytest.approx(0)


def totalled(cost, relation=lambda z, cost: z == cost, goal=lambda m: m.z, bounds=None, **options):
    m = scalar(cost, **{"x": (-9, 9), "theta": (0.1, 2), **options})
    m.z = pyo.Var(bounds=bounds)
    m.books = pyo.Constraint(expr=relation(m.z, m.cost.expr))
    m.cost.expr = goal(m)
    return m


def parabola(m):
    return (m.x - m.u) ** 2 + m.theta * m.x**2


@pytest.mark.parametrize("relation", [lambda z, c: z == c, lambda z, c: z >= c])
def test_a_nonlinear_total_has_its_value_and_its_slope(relation):
    m = totalled(parabola, relation, bounds=(0, None))
    problem, u, theta = read(m, observed=[m.x]), np.array([1.0, -3]), 0.5
    solution, x = problem.solve(u, theta), u / (1 + theta)
    assert (problem.kind, problem.decision_names) == ("QP", ["x", "z"])
    assert solution.x == pytest.approx(np.c_[x, theta * u * x])
    assert solution.sensitivities()[..., 0] == pytest.approx(np.c_[-x / (1 + theta), x**2])
    assert "Substituted   z" in problem.describe()


def test_a_total_of_kinks_is_right_on_them():
    m = totalled(lambda m: (m.x - m.u) ** 2 / 2 + m.theta * abs(m.x))
    solution = read(m, observed=[m.x]).solve([0.2, 3], 0.5)
    assert solution.x == pytest.approx(np.array([[0, 0.02], [2.5, 1.375]]), abs=1e-8)
    assert solution.sensitivities()[:, 1, 0] == pytest.approx([0, 2.5], abs=1e-7)


def test_a_row_with_no_solution_has_no_total():
    m = totalled(parabola, rows={"floor": lambda m: m.x >= m.u})
    solution = read(m).solve([1, 10], 1)
    assert np.isnan(solution.x).tolist() == [[False, False], [True, True]]
    assert np.isnan(solution.multipliers["books"]).tolist() == [False, True]


@pytest.mark.parametrize("whole", [0, SIZE])
def test_by_default_the_total_is_observed_and_tells_of_theta(whole):
    case = Covering(2, whole, rows=30)
    m, (x, cost) = case.model("equal"), case.optimum()
    problem = iop.ForwardProblem(m, [m.price], [m.extra])
    assert problem.observed_names == problem.decision_names == [*(v.name for v in m.x[:]), "z"]
    data = iop.Observations(case.u, np.c_[x[:, list(m.x)], cost])
    assert model_of(problem).a3_violation is None
    assert iop.risk(problem, data, case.theta) < 1e-12
    assert iop.estimate(problem, data).predict(case.u) == pytest.approx(data.y, abs=1e-4)


def test_an_expression_of_a_total_may_be_observed():
    m = totalled(parabola)
    m.doubled = pyo.Expression(expr=2 * m.z + m.x)
    data = iop.Observations([3, 6], [2 * 3 + 2, 2 * 12 + 4])
    assert iop.estimate(read(m, observed=[m.doubled]), data).theta.iloc[0] == pytest.approx(0.5)


def linear(m):
    return (m.u - m.theta) * m.x


@pytest.mark.parametrize(
    ("options", "z"),
    [
        ({"bounds": (0, None)}, 0),
        ({"bounds": (-4, 4), "relation": lambda z, c: z >= c}, -4),
        ({"bounds": (-99, 99), "relation": lambda z, c: z <= c}, -99),
        ({"goal": lambda m: (m.z - 3) ** 2}, 3),
        ({"relation": lambda z, c: pyo.inequality(0, z - c, 1)}, -9),
    ],
)
def test_a_variable_that_does_more_than_carry_the_cost_stays(options, z):
    problem = read(totalled(linear, **options))
    assert model_of(problem).totals is None
    assert problem.solve([2], 1).x[0, 1] == pytest.approx(z, abs=1e-7)


def test_a_bound_that_is_slack_on_the_data_is_dropped_for_that_data():
    case = Covering(4, SIZE)
    problem = case.problem("chain", prices=pyo.Reals)
    model = pickle.loads(pickle.dumps(model_of(problem)))
    simpler = model.for_inputs(case.u)
    assert (model.whole.all(), simpler.whole.all(), simpler.a3_violation) == (False, True, None)
    assert signature(simpler) == signature(model)
    assert model.for_inputs(-case.u) is model
    assert problem.solve(case.u - 9, case.theta).value == pytest.approx(0, abs=1e-6)
    with pytest.raises(iop.ModelError, match="z.lb was substituted out.*Drop that bound"):
        simpler.convexity.check(-case.u)


def test_a_bound_on_a_nonlinear_total_is_checked_on_the_data():
    m = totalled(lambda m: parabola(m) + m.u, bounds=(0, None))
    assert read(m).solve([2], 1).x[0] == pytest.approx([1, 4])
    with pytest.raises(iop.ModelError, match="z.lb was substituted out"):
        read(m).solve([-1], 1)
    m.z.setub(5)
    with pytest.raises(iop.ModelError, match="equality books is nonlinear.*no bounds"):
        read(m)


def test_a_total_whose_multiplier_is_observed_stays():
    m = totalled(linear, goal=lambda m: 3 * m.z)
    problem = read(m, observed=[m.x, iop.Dual(m.books)])
    assert model_of(problem).totals is None
    assert iop.risk(problem, iop.Observations([2], [[-9, 3]]), 1) < 1e-12


def test_an_observed_total_that_is_no_burden_stays_a_decision():
    m = totalled(lambda m: m.x + m.theta, goal=lambda m: m.z + (m.x - m.u) ** 2)
    fit = iop.estimate(read(m), iop.Observations([1], [[0.5, 2]]), "branch_and_bound")
    assert (fit.theta.iloc[0], fit.status) == (pytest.approx(1.5, abs=1e-4), "global")


def test_rows_that_do_not_determine_their_variables_stay():
    m = scalar(lambda m: (m.x - m.theta * m.u) ** 2)
    m.a, m.b = pyo.Var(), pyo.Var()
    m.rows = pyo.Constraint([1, 2], rule=lambda m, k: k * (m.a + m.b) == k * k * m.x - k * k + k)
    m.cost.expr += m.a + m.b
    assert read(m, observed=[m.x]).solve([5], 1).value == pytest.approx([17])


@pytest.mark.parametrize(("drawn", "left"), [(0, 20), (1, 40)])
def test_a_long_chain_goes_if_it_adds_up_costs_and_stays_if_it_is_a_stock(drawn, left):
    m, periods = pyo.ConcreteModel(), range(20)
    m.theta, m.x = pyo.Var(bounds=(1, 2)), pyo.Var(periods, bounds=(0, 3))
    m.held = pyo.Var(periods, domain=pyo.NonNegativeReals)
    m.rows = pyo.Constraint(
        periods, rule=lambda m, t: m.held[t] == (m.held[t - 1] if t else 0) + m.x[t] - drawn
    )
    m.cost = pyo.Objective(expr=m.theta * m.held[19] + sum((x - 1) ** 2 for x in m.x.values()))
    problem = read(m, observed=[m.x])
    assert len(model_of(problem).decisions) == left
    assert problem.solve([[]], 1).x[0, :20] == pytest.approx(1 if drawn else 0.5, abs=1e-6)


def test_the_last_decision_stays():
    problem = read(scalar(lambda m: m.theta * m.x, rows={"is": lambda m: m.x == m.u}, theta=(1, 2)))
    assert problem.solve([3], 2).value == pytest.approx([6])
    m = scalar(lambda m: m.x, rows={"is": lambda m: m.x == m.u * m.theta})
    m.twice = pyo.Expression(expr=2 * m.theta)
    assert read(m, observed=[m.twice]).solve([3], 2).x[0] == pytest.approx([6])


def test_a_premise_that_fails_outside_theta_is_refused():
    m = totalled(lambda m: m.u * m.x, lambda z, c: z >= c, lambda m: m.theta * m.z + m.x**2)
    problem = read(m, observed=[m.x])
    assert problem.solve([1], 4).x[0] == pytest.approx([-2, -2])
    with pytest.raises(iop.ModelError, match="books was substituted out"):
        problem.solve([1], -1)


@pytest.mark.parametrize(
    ("scheme", "options", "tolerance"),
    [
        ("dae.collocation", {"nfe": 4, "ncp": 3}, 1e-4),
        ("dae.finite_difference", {"nfe": 100}, 1e-2),
    ],
)
def test_a_running_cost_kept_as_a_state(scheme, options, tolerance):
    """From x(0) = u, the least integral of x**2 + (r x')**2 is u**2 r tanh(1 / r)."""
    m = pyo.ConcreteModel()
    m.u, m.theta = pyo.Param(mutable=True, initialize=1), pyo.Var(bounds=(0.1, 5))
    m.t = dae.ContinuousSet(bounds=(0, 1))
    m.x, m.spent = pyo.Var(m.t), pyo.Var(m.t)
    m.speed, m.rate = dae.DerivativeVar(m.x), dae.DerivativeVar(m.spent)
    m.meter = pyo.Constraint(
        m.t, rule=lambda m, t: m.rate[t] == m.x[t] ** 2 + m.theta * m.speed[t] ** 2
    )
    m.begin = pyo.Constraint(expr=m.x[0] == m.u)
    m.nothing_yet = pyo.Constraint(expr=m.spent[0] == 0)
    m.goal = pyo.Objective(expr=m.spent[1])
    pyo.TransformationFactory(scheme).apply_to(m, **options)
    problem = read(m, observed=[m.x])
    solution = problem.solve([2], 4)
    assert (problem.kind, model_of(problem).a3_violation) == ("QP", None)
    assert solution.value == pytest.approx([8 * np.tanh(0.5)], rel=tolerance)
    assert columns(problem, solution.x, ["spent[1]"])[0] == pytest.approx(solution.value)


@pytest.mark.parametrize("form", ["miqp", "duality"])
def test_a_model_with_a_total_is_built_and_exported(form, tmp_path):
    case = Covering(3, 0)
    problem, data = case.problem("chain"), iop.Observations(case.u, case.optimum()[0] + 0.1)
    built = iop.build_model(problem, data, form, theta=case.theta)
    assert pyo.value(built.loss) == pytest.approx(SIZE * 0.01)
    iop.export(built, tmp_path / "model.nl")


def test_a_fit_that_was_saved_with_its_totals_as_variables_opens():
    case, path = Covering(0, 0, rows=6), ROOT / "tests" / "fixtures" / "fit_with_totals.json"
    m = case.model("chain")
    fit = iop.load_fit(path, iop.ForwardProblem(m, [m.price], [m.extra]))
    assert fit.predict(case.u)[:, -1] == pytest.approx(case.optimum(fit.theta)[1])
    assert "fuel" in fit.summary()
    m.z_is.set_value(m.z == m.fuel + 2 * m.rent)
    with pytest.raises(iop.IOPError, match="differs in z_is"):
        iop.load_fit(path, iop.ForwardProblem(m, [m.price], [m.extra]))


def test_a_fit_drops_a_slack_bound_for_its_data_and_keeps_it_for_other_inputs():
    case = Covering(4, SIZE, rows=20)
    data = iop.Observations(case.u, case.optimum()[0])
    problem = case.problem("chain", prices=pyo.Reals)
    fit, plain = iop.estimate(problem, data), iop.estimate(case.problem(), data)
    assert fit.theta.to_numpy() == pytest.approx(plain.theta.to_numpy())
    costs = fit.predict(case.u - 9) * (case.u - 9 + np.append(0, fit.theta))
    assert (
        costs.sum(axis=1) < 0
    ).all()  # so the bound holds the total at zero, and all choices tie
    assert problem.solve(case.u - 9, fit.theta).value == pytest.approx(0, abs=1e-6)
