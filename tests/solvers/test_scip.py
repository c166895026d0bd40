"""The wrapper of SCIP: its functions, and its rule for time."""

import math

import pyomo.environ as pyo
import pytest

import pyomo_iop as iop
from pyomo_iop.algebra import scip
from pyomo_iop.solvers.base import Settings
from pyomo_iop.solvers.choose import find_solver


def least(function):
    m = pyo.ConcreteModel()
    m.x = pyo.Var(bounds=(1, 2))
    m.cost = pyo.Objective(expr=function(m.x))
    return find_solver("scip").solve(m, Settings()).bound


def test_every_kind_of_node_reaches_scip():
    def rising(x):
        return pyo.exp(-(1 / x)) + pyo.sqrt(abs(3 * x)) + pyo.log(x * x**1.5 + 1) + 2**x

    assert least(rising) == pytest.approx(1 / math.e + 3**0.5 + math.log(2) + 2, rel=1e-5)


@pytest.mark.parametrize("function", [pyo.tanh, pyo.log10])
def test_a_function_that_scip_lacks_is_named(function):
    with pytest.raises(iop.NotApplicableError, match=f"no function {function.__name__}"):
        least(function)


def test_each_run_gets_the_time_that_is_left():
    model = scip.new_scip()
    model.addVar(ub=1, obj=-1.0)
    assert scip.run(model, 50.0)[0] == "optimal" and model.getParam("limits/time") == 50
    spent = model.getSolvingTime()
    scip.run(model, 20.0)
    assert model.getParam("limits/time") == spent + 20
