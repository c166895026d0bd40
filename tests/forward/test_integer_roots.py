"""A root has no finite slope at zero, and zero is a choice like any other."""

import itertools

import numpy as np
import pyomo.environ as pyo
import pytest

import pyomo_iop as iop
from pyomo_iop.forward.integer.route import integer_route
from pyomo_iop.forward.route import parameter_columns
from pyomo_iop.objectives.choices.perturbed import Noise
from pyomo_iop.search.simulated import Estimate, SimulatedSearch


def counts(most):
    m = pyo.ConcreteModel()
    m.budget, m.taste = pyo.Param(mutable=True, initialize=1), pyo.Var(bounds=(0.1, 5))
    m.x = pyo.Var(range(2), domain=pyo.NonNegativeIntegers, bounds=(0, most))
    return m


@pytest.mark.parametrize(("most", "route"), [(9, "list"), (300, "SCIP")])
@pytest.mark.parametrize("power", [0.5, 0.3])
def test_a_root_in_a_constraint_allows_zero(most, route, power):
    m, budgets = counts(most), np.array([0, 1, 1.5, 2, 3.3])
    m.afford = pyo.Constraint(expr=m.x[0] ** power + m.x[1] ** power <= m.budget)
    m.gain = pyo.Objective(expr=m.x[0] + m.taste * m.x[1], sense=pyo.maximize)
    problem = iop.ForwardProblem(m, [m.budget], [m.taste])
    options = np.array(list(itertools.product(range(most + 1), repeat=2)))
    allowed = (options**power).sum(axis=1) <= budgets[:, None]
    best = np.where(allowed, options @ [1, 2.3], -1).argmax(axis=1)
    assert route in problem.describe()
    assert (problem.solve(budgets, 2.3).x == options[best]).all()


def test_the_slope_of_a_root_at_its_edge_is_that_of_a_whole_step():
    m = counts(9)
    m.gain = pyo.Objective(expr=m.taste * pyo.sqrt(m.x[0]) + m.budget * pyo.sqrt(9 - m.x[1]))
    program = integer_route(iop.ForwardProblem(m, [m.budget], [m.taste])._model).problem
    at = parameter_columns(np.full((2, 1), 3.0), np.array([2.0]))
    costs = program.costs(at, np.array([[0.0, 4], [9, 0]]))
    assert costs == pytest.approx(np.array([[2, 0.5], [-3, -0.5]]))


def test_only_true_ties_among_roots_are_flagged():
    m = counts(9)
    m.afford = pyo.Constraint(expr=m.x[0] + m.x[1] <= m.budget)
    m.gain = pyo.Objective(expr=pyo.sqrt(m.x[0]) + m.taste * pyo.sqrt(m.x[1]), sense=pyo.maximize)
    route = integer_route(iop.ForwardProblem(m, [m.budget], [m.taste])._model)
    at = parameter_columns(np.array([[0.0], [1], [2]]), np.ones(1))
    found = route.solve(at)
    assert route.tied(found, at).tolist() == [False, True, False]


def test_a_taste_for_a_root_is_fitted_where_some_counts_are_zero(monkeypatch):
    m = pyo.ConcreteModel()
    m.price, m.taste = pyo.Param(mutable=True, initialize=1), pyo.Var(bounds=(0.1, 9))
    m.x = pyo.Var(domain=pyo.Integers, bounds=(0, 9))
    m.gain = pyo.Objective(expr=m.taste * pyo.sqrt(m.x) - m.price * m.x, sense=pyo.maximize)
    price, counts = np.linspace(0.4, 3, 30), np.arange(10)
    data = iop.Observations(price, (2 * np.sqrt(counts) - np.outer(price, counts)).argmax(axis=1))
    problem = iop.ForwardProblem(m, [m.price], [m.taste])
    assert iop.estimate(problem, data, "fenchel_young").theta["taste"] == pytest.approx(2, abs=0.3)
    # Should the simulation break down, the default still has its other sources.
    broken = Estimate(Noise(1.0, 1.0, np.array([np.nan])), np.nan, 0.0)
    monkeypatch.setattr(SimulatedSearch, "fit", lambda *_: broken)
    assert iop.estimate(problem, data).prediction_risk == 0
