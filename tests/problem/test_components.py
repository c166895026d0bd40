"""Ways to name components, and models that do not mean what their author thinks."""

import numpy as np
import pyomo.environ as pyo
import pytest
from models import read, scalar
from pyomo import dae

import pyomo_iop as iop


@pytest.mark.parametrize("name", [lambda part: part, pyo.Reference, lambda part: [part]])
def test_slices_and_references(name):
    m = pyo.ConcreteModel()
    m.unit = pyo.Block(["b", "a"])
    for unit in m.unit.values():
        unit.output, unit.fuel = pyo.Var(), pyo.Var()
        unit.price = pyo.Param(mutable=True, initialize=1)
    units = list(m.unit.values())
    m.cost = pyo.Objective(expr=sum(b.output**2 / 2 + (b.fuel - b.price) * b.output for b in units))
    parts = m.unit[:].price, m.unit[:].fuel, m.unit[:].output
    problem = iop.ForwardProblem(m, *map(name, parts))
    assert problem.unknown_names == ["unit[b].fuel", "unit[a].fuel"]
    assert problem.solve([[10, 20]], [2, 5]).x == pytest.approx(np.array([[8, 15]]))
    with pytest.raises(iop.ModelError, match="slice in unknowns does not fit"):
        iop.ForwardProblem(m, [], m.unit[:].feul)


def test_a_dae_must_be_discretised():
    m = scalar(lambda m: (m.x - m.u) ** 2, theta=(0.1, 5))
    m.time = dae.ContinuousSet(bounds=(0, 1))
    m.place, m.push = pyo.Var(m.time), pyo.Var(m.time)
    m.speed = dae.DerivativeVar(m.place)
    m.motion = pyo.Constraint(m.time, rule=lambda m, t: m.speed[t] == m.push[t])
    m.ends = pyo.Constraint([0, 1], rule=lambda m, t: m.place[t] == t * m.x)
    with pytest.raises(iop.ModelError, match="not discretised: speed"):
        read(m)
    pyo.TransformationFactory("dae.finite_difference").apply_to(m, nfe=4)
    m.cost.expr += m.theta * sum(m.push[t] ** 2 for t in m.time if t > 0) / 4
    assert read(m, observed=[m.x]).solve([6], 2).x[0, 0] == pytest.approx(6 / (1 + 2))


def test_an_input_that_reaches_nothing():
    m = scalar(lambda m: (m.x - m.theta * pyo.value(m.u)) ** 2)
    with pytest.warns(iop.IOPWarning, match="input u appears nowhere"):
        read(m)


@pytest.mark.parametrize(
    ("domain", "bad"),
    [(pyo.PositiveReals, 0), (pyo.NonNegativeIntegers, 1.5), (pyo.PercentFraction, 50)],
)
def test_an_input_outside_its_domain(domain, bad, recwarn):
    m = pyo.ConcreteModel()
    m.u, m.theta, m.x = pyo.Param(mutable=True, initialize=1, within=domain), pyo.Var(), pyo.Var()
    m.cost = pyo.Objective(expr=(m.x - m.theta * m.u) ** 2)
    problem = read(m)
    assert iop.risk(problem, iop.Observations([1], [2]), 2) == 0 and not recwarn
    with pytest.warns(iop.IOPWarning, match=f"u is outside its domain.* {bad} in row 1"):
        iop.risk(problem, iop.Observations([1, bad], [2, 3]), 2)
    with pytest.warns(iop.IOPWarning, match="u is outside its domain"):
        problem.solve([bad], 2)


@pytest.mark.parametrize("both_ways", [True, False])
def test_an_idle_input_is_named_unless_it_is_on_a_diagonal(both_ways, recwarn):
    m = pyo.ConcreteModel()
    m.km = pyo.Param(range(2), range(2), mutable=True, initialize=1)
    m.x, m.theta = pyo.Var(), pyo.Var()
    m.cost = pyo.Objective(
        expr=(m.x - m.theta - m.km[0, 1] - (m.km[1, 0] if both_ways else 0)) ** 2
    )
    iop.ForwardProblem(m, [m.km], [m.theta])
    said = [str(warning.message)[:25] for warning in recwarn]
    assert said == ["The input km[1,0] appears"] * (not both_ways)
