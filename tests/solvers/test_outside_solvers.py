"""The real solvers, against the optimum that branch and bound on theta proves."""

import subprocess
import sys

import pyomo.environ as pyo
import pytest
from models import need_solver

import pyomo_iop as iop
from pyomo_iop import synthetic
from pyomo_iop._clock import Clock
from pyomo_iop.solvers.base import Settings
from pyomo_iop.solvers.choose import find_solver

#: For each solver, its own option that stops it at a gap of 90%, and its log's word for a start.
COMMERCIAL = {
    "gurobi": ({"MIPGap": 0.9}, "Loaded user MIP start"),
    "cplex": ({"mip_tolerances_mipgap": 0.9}, "defined initial solution"),
    "xpress": ({"miprelstop": 0.9}, "accepted: Feasible solution"),
}


def solved(instance):
    problem, data, _ = instance
    return problem, data, iop.estimate(problem, data, "branch_and_bound", gap=1e-8)


@pytest.fixture(scope="module")
def qp():
    return solved(synthetic.fop_b(n=8))


@pytest.fixture(scope="module")
def lp():
    return solved(synthetic.fop_a(n=12, theta=0.3))


@pytest.fixture(scope="module")
def smooth():
    return solved(synthetic.fop_b(n=20, noise=0.05))


@pytest.fixture(params=COMMERCIAL)
def solver(request):
    need_solver(request.param)
    return request.param


@pytest.mark.parametrize("complementarity", ["auto", "sos1"])
def test_the_miqp_is_proved_from_a_poor_start(solver, lp, complementarity):
    problem, data, best = lp
    fit = iop.estimate(
        problem, data, "miqp", solver=solver, start=-1, complementarity=complementarity
    )
    assert (fit.status, fit.risk) == ("global", pytest.approx(best.risk))
    assert best.risk * (1 - 1e-3) <= fit.lower_bound <= best.risk


def test_an_incumbent_is_not_a_bound(solver, lp, capfd):
    problem, data, best = lp
    loose, logged = COMMERCIAL[solver]
    options = {"solver": solver, "start": -1, "complementarity": "sos1"}
    fit = iop.estimate(problem, data, "miqp", solver_options=loose, verbose=True, **options)
    assert fit.status == "local" and fit.lower_bound < 0.9 * best.risk
    assert logged in capfd.readouterr().out
    assert iop.estimate(problem, data, "miqp", gap=0.9, **options).lower_bound == fit.lower_bound
    assert capfd.readouterr().out == ""


def test_the_time_limit_arrives(solver, qp):
    """A clock that has run out leaves the solver no time to prove what otherwise it does."""
    model, clock = iop.build_model(*qp[:2], "miqp"), Clock(1e-9)
    assert find_solver(solver).solve(model, Settings(clock)).ending == "limit"
    assert find_solver(solver).solve(model, Settings()).ending == "optimal"


def test_the_duality_form_needs_a_nonconvex_solver(solver, lp):
    problem, data, best = lp
    if solver == "cplex":
        with pytest.raises(iop.NotApplicableError, match="not convex.*method='miqp'"):
            iop.estimate(problem, data, "duality", solver=solver)
    else:
        fit = iop.estimate(problem, data, "duality", solver=solver, start=-1)
        assert (fit.status, fit.risk) == ("global", pytest.approx(best.risk))


@pytest.mark.parametrize("name", ["gurobi_persistent", "gurobi_persistent_v2", "appsi_gurobi"])
def test_a_solver_object_keeps_its_own_options(name, lp):
    need_solver(name)
    problem, data, best = lp
    own = pyo.SolverFactory(name)
    own.options["MIPGap"] = 0.9
    fit = iop.estimate(
        problem, data, "miqp", solver=own, start=-1, complementarity="sos1", time_limit=99
    )
    assert fit.status == "local" and fit.lower_bound < 0.9 * best.risk
    assert dict(own.options) == {"MIPGap": 0.9}


@pytest.fixture(scope="module")
def by_scip(qp):
    return iop.estimate(*qp[:2], "miqp", solver="scip", loss="absolute")


@pytest.mark.parametrize("name", ["cbc", "glpk", "pyomo:highs"])
def test_milp_solvers_agree_with_scip(name, qp, by_scip):
    need_solver(name)
    fit = iop.estimate(*qp[:2], "miqp", solver=name, loss="absolute")
    assert fit.objective == pytest.approx(by_scip.objective, rel=1e-5)
    with pytest.raises(iop.NotApplicableError, match="cannot solve"):
        iop.estimate(*qp[:2], "miqp", solver=name)


def test_the_ipopt_executable_through_pyomo(smooth):
    need_solver("pyomo:ipopt")
    problem, data, best = smooth
    fit = iop.estimate(problem, data, "duality", solver="pyomo:ipopt", start=0.8, epsilon=1e-6)
    assert (fit.status, fit.lower_bound) == ("local", None)
    assert fit.theta.tolist() == pytest.approx(best.theta.tolist(), abs=5e-3)


def test_the_ipopt_executable_on_an_exported_file(smooth, tmp_path):
    need_solver("pyomo:ipopt")
    problem, data, best = smooth
    model = iop.build_model(problem, data, "duality", epsilon=1e-6)
    columns = iop.export(model, tmp_path / "model.nl")
    subprocess.run(["ipopt", tmp_path / "model.nl", "-AMPL"], check=True, capture_output=True)
    names = (tmp_path / "model.col").read_text().split()
    body, _, code = (tmp_path / "model.sol").read_text().partition("objno")
    values = dict(zip(names, map(float, body.split()[-len(names) :]), strict=True))
    assert code.split()[:2] == ["0", "0"]
    assert values[columns["theta"]] == pytest.approx(best.theta["theta"], abs=5e-3)


def test_an_unknown_solver_proves_nothing(qp):
    class Boastful:
        """HiGHS, as a solver that the package has never heard of."""

        def solve(self, model, **options):
            return pyo.SolverFactory("highs").solve(model, **options)

    model = iop.build_model(*qp[:2], "miqp", loss="absolute")
    report = find_solver(Boastful()).solve(model, Settings())
    assert (report.ending, report.has_point, report.bound) == ("optimal", True, None)


@pytest.mark.parametrize(
    ("name", "package"), [("cyipopt", "cyipopt"), ("scip", "pyscipopt"), ("xpress", "xpress")]
)
def test_a_broken_package_is_not_called_missing(name, package, qp, tmp_path, monkeypatch):
    (tmp_path / f"{package}.py").write_text("raise ImportError('GLIBCXX_9 not found')")
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.delitem(sys.modules, package, raising=False)
    monkeypatch.setattr("pyomo_iop.solvers.choose.installed", lambda _: None)
    with pytest.raises(iop.NotInstalledError, match="is there, but fails to import.*GLIBCXX_9"):
        iop.estimate(*qp[:2], "kka", solver=name)
    if name == "cyipopt":
        with pytest.warns(iop.IOPWarning, match="CasADi's Ipopt.*GLIBCXX_9"):
            assert iop.estimate(*qp[:2], "kka", solver="ipopt").solver == "ipopt (casadi)"
