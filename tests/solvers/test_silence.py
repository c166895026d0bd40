"""No solver writes to the terminal unless asked. ``capfd`` reads the file descriptors."""

import ctypes
import os
import threading

import pyomo.environ as pyo
import pytest
from models import need_solver, read

import pyomo_iop as iop
from pyomo_iop.solvers.base import Settings
from pyomo_iop.solvers.choose import find_solver


@pytest.fixture
def printed(capfd):
    def read_streams():
        if os.name == "posix":
            ctypes.CDLL(None).fflush(None)  # what C has buffered would reach the terminal later
        return "".join(capfd.readouterr())

    return read_streams


@pytest.fixture(params=["alone", "beside a thread"])
def company(request):
    """With another thread alive, only what is known to be a solver's may be dropped."""
    done = threading.Event()
    if request.param != "alone":
        threading.Thread(target=done.wait).start()
    yield
    done.set()


def overconstrained(solver):
    """Three equalities in two variables, one of them redundant."""
    m = pyo.ConcreteModel()
    m.x = pyo.Var([0, 1], bounds=(0, 3), initialize=2)
    m.rows = pyo.Constraint([1, 2, 3], rule=lambda m, k: k * m.x[0] + m.x[1] == k + 1)
    m.cost = pyo.Objective(expr=m.x[0] + m.x[1])
    need_solver(solver)
    return m, find_solver(solver)


@pytest.mark.parametrize(
    "name", ["casadi", "cyipopt", "scip", "highs", "gurobi", "cplex", "xpress", "cbc", "glpk"]
)
def test_a_log_appears_only_if_asked_for(name, printed):
    model, solver = overconstrained(name)
    solver.solve(model, Settings())
    assert printed() == ""
    solver.solve(model, Settings(verbose=True))
    assert printed() != ""


def test_scips_lp_solver_is_silent_about_its_tolerance(printed, company):
    options = {"numerics/feastol": 1e-12, "presolving/maxrounds": 0, "propagating/maxroundsroot": 0}
    model = iop.build_model(*iop.synthetic.fop_b(n=2)[:2], "miqp")
    find_solver("scip").solve(model, Settings(options=options, verbose=True))
    assert "Cannot set feasibility tolerance" in printed()
    find_solver("scip").solve(model, Settings(options=options))
    assert printed() == ""


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("scip", {"limits/gap": -1}),
        ("highs", {"mip_rel_gap": -1}),
        ("casadi", {"tol": -1}),
        ("cyipopt", {"tol": -1}),
        ("cyipopt", {"mu_strategy": "none"}),
        ("cyipopt", {"none": 1}),
    ],
)
def test_a_bad_option_is_raised_and_not_printed(name, options, printed, company):
    model, solver = overconstrained(name)
    with pytest.raises(iop.OptionError, match="solver_options"):
        solver.solve(model, Settings(options=options))
    assert printed() == ""


def test_the_forward_fallback_is_silent_on_an_overconstrained_program(printed, monkeypatch):
    monkeypatch.setattr("pyomo_iop.forward.convex.engine.Engine._interior", lambda *_: None)
    m = overconstrained("casadi")[0]
    m.theta = pyo.Var(bounds=(1, 2))
    m.cost.expr = pyo.exp(m.theta * m.x[0]) + m.x[1]
    assert read(m).solve(None, 1).x[0] == pytest.approx([1, 1])
    assert printed() == ""
