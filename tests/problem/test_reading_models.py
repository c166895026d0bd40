import pickle

import numpy as np
import pyomo.environ as pyo
import pytest
from models import problem, read, scalar

import pyomo_iop as iop
from pyomo_iop import synthetic
from pyomo_iop.algebra import translate


def square(m):
    return (m.x - m.theta * m.u) ** 2


@pytest.mark.parametrize(
    ("make", "kind"),
    [
        (synthetic.fop_a, "LP"),
        (synthetic.fop_s, "QP"),
        (synthetic.coupled_qp, "QP"),
        (synthetic.fop_e, "smooth convex"),
    ],
)
def test_structure_is_worked_out(make, kind):
    forward = make(1).problem
    assert (forward.kind, forward.convexity) == (kind, "proved")


def test_convexity_says_when_it_was_only_sampled():
    m = scalar(square)
    m.z = pyo.Var()
    m.cost.expr += (1 + (m.x + 3 * m.z) ** 2) ** 0.75
    assert read(m).convexity == "sampled, not proved (the objective cost)"


def test_curvature_that_depends_on_inputs_is_checked_on_the_data():
    forward = problem(lambda m: m.u * m.x**2 - m.theta * m.x, (0, 1))
    assert forward.solve([2], 1).x[0, 0] == pytest.approx(0.25)
    with pytest.raises(iop.ModelError, match="curves the wrong way in x.*row 1"):
        iop.estimate(forward, iop.Observations([1, -1], [0, 0]))


def test_the_users_model_is_not_changed(capsys):
    m = scalar(square, (0, 1), rows={"cap": lambda m: m.x <= m.u})
    m.pprint()
    before = capsys.readouterr().out
    iop.estimate(read(m, bounds={"theta": (0, 1)}), iop.Observations([1, 2], [0.2, 0.5]), "miqp")
    m.pprint()
    assert capsys.readouterr().out == before


def test_params_and_vars_serve_in_either_role():
    m = pyo.ConcreteModel()
    m.x, m.u = pyo.Var(), pyo.Var()
    m.theta = pyo.Param(["b", "a"], mutable=True, initialize=1)
    m.cost = pyo.Objective(expr=(m.x - m.theta["b"] - m.theta["a"] * m.u) ** 2)
    forward = read(m, bounds={"theta": (-9, 9), "theta[a]": (0, None)})
    assert forward.bounds.to_numpy().tolist() == [[-9, 9], [0, np.inf]]
    fit = iop.estimate(forward, iop.Observations([0, 1, 2], [3, 5, 7]))
    assert fit.theta.to_dict() == pytest.approx({"theta[b]": 3, "theta[a]": 2})


def test_a_problem_and_a_fit_pickle():
    forward, data, theta = synthetic.fop_e(5, p=2)
    fit = pickle.loads(pickle.dumps(iop.estimate(forward, data)))
    copy = pickle.loads(pickle.dumps(forward))
    assert np.array_equal(copy.solve(data.u, theta).x, forward.solve(data.u, theta).x)
    assert np.array_equal(fit.predict(data.u), forward.solve(data.u, fit.theta).x)


def _with(change, cost=square):
    m = scalar(cost, (0, 1))
    m.z = pyo.Var(bounds=(0, 1))
    change(m)
    return m


def _row(rule):
    return lambda m: m.add_component("odd", pyo.Constraint(expr=rule(m)))


def _term(rule):
    return lambda m: m.cost.set_value(m.cost.expr + rule(m))


@pytest.mark.parametrize(
    ("change", "text"),
    [
        (_term(lambda m: m.x * m.z), "must be convex.*objective cost.*x, z"),
        (_term(lambda m: -(m.z**2)), "must be convex.*objective cost.* z"),
        (_term(lambda m: pyo.sqrt(m.z)), "must be convex.*objective cost.* z"),
        (_row(lambda m: m.x**2 + m.z == 1), "must be convex.*equality odd is nonlinear"),
        (_row(lambda m: m.x**2 + m.z**2 >= 1), "must be convex.*constraint odd"),
        (_term(lambda m: -abs(m.z - 0.5)), r"must be convex.*abs\(z\) bends the objective cost"),
        (_row(lambda m: pyo.Expr_if(m.z >= 0.5, m.z, 0.5) <= 1), "odd applies Expr_if.*maximum"),
        (_row(lambda m: m.theta >= 3), "Theta is empty.*odd"),
        (lambda m: m.theta.setlb(5), "Theta is empty.*theta"),
        (lambda m: m.cost.set_value(m.x**2), "unknown theta appears nowhere"),
        (lambda m: m.cost.deactivate(), "one active objective"),
    ],
)
def test_mistakes_name_the_component(change, text):
    with pytest.raises(iop.ModelError, match=text):
        read(_with(change))


def test_wrong_components_are_named():
    m, other = scalar(square), scalar(square)
    m.fixed = pyo.Param(initialize=1)
    with pytest.raises(iop.ModelError, match="fixed in inputs is an immutable Param.*mutable=True"):
        iop.ForwardProblem(m, [m.fixed], [m.theta])
    with pytest.raises(iop.ModelError, match="theta in unknowns is a component of another model"):
        iop.ForwardProblem(m, [m.u], [other.theta])
    with pytest.raises(iop.ModelError, match="Did you mean 'theta'"):
        read(m, bounds={"teta": (0, 1)})


def test_a_cost_that_can_vanish_is_warned_of():
    with pytest.warns(iop.IOPWarning, match="every feasible point optimal.*normalising"):
        forward = problem(lambda m: m.theta * m.x, (0, 1), (-1, 1))
    assert iop.risk(forward, iop.Observations([0, 0], [0.3, 1.5]), 0) == pytest.approx(0.125)


@pytest.mark.parametrize("method", ["enumeration", "branch_and_bound"])
def test_an_unbounded_theta_is_named(method):
    with pytest.raises(iop.NotApplicableError, match="theta is unbounded"):
        iop.estimate(problem(square, theta=(0, None)), iop.Observations([1], [1]), method)


def test_conditions_on_inputs_are_no_kink():
    def cost(m):
        weekend = pyo.Expr_if(pyo.inequality(5, m.u, 7), 2, pyo.Expr_if(m.u == 0, 3, 1))
        return (m.x - m.theta * pyo.Expr_if(m.u >= 0, weekend, abs(m.u))) ** 2

    data = iop.Observations([-4, 0, 1, 6], [2, 1.5, 0.5, 1])
    for method in ("auto", "miqp", "duality"):
        assert iop.estimate(problem(cost), data, method).theta.iloc[0] == pytest.approx(
            0.5, abs=1e-4
        )


def test_a_whole_exponent_allows_a_negative_base():
    """The inputs decide, row by row. A fractional power keeps its base from zero up."""
    m = pyo.ConcreteModel()
    m.u, m.power, m.half = (pyo.Param(mutable=True, initialize=2) for _ in range(3))
    m.theta, m.x, m.z = pyo.Var(bounds=(0.5, 2)), pyo.Var(bounds=(-3, 3)), pyo.Var()
    m.cost = pyo.Objective(expr=m.x**m.power + m.z ** (4 / m.half) - m.theta * m.u * (m.x + m.z))
    problem = iop.ForwardProblem(m, [m.u, m.power], [m.theta])
    found = problem.solve([[-4, 2], [-4, 4], [-4, 1.5], [1.5, 1.5]], 1).x
    assert found == pytest.approx(np.array([[-2, -2], [-1, -2], [0, -2], [1, 0.75]]), abs=1e-6)
    with pytest.raises(iop.ModelError, match="must be convex.*inputs of row 0"):
        problem.solve([[-4, 3]], 1)


@pytest.mark.parametrize("sign", [1, -1])
def test_convexity_is_judged_at_the_inputs_of_the_data(sign):
    m = pyo.ConcreteModel()
    m.covariance, m.theta = pyo.Param(mutable=True, initialize=1), pyo.Var(bounds=(0.5, 2))
    m.most, m.x = pyo.Param(mutable=True, initialize=1), pyo.Var(range(2), bounds=(0, 9))
    variance = 0.04 * m.x[0] ** 2 + 0.09 * m.x[1] ** 2 + sign * 2 * m.covariance * m.x[0] * m.x[1]
    m.limit = pyo.Constraint(expr=variance <= m.most)
    m.gain = pyo.Objective(expr=m.x[0] + m.theta * m.x[1], sense=pyo.maximize)
    problem = iop.ForwardProblem(m, [m.covariance, m.most], [m.theta])
    way = np.linalg.solve([[0.04, 0.01 * sign], [0.01 * sign, 0.09]], [1, 1.5])
    best = way * (0.02 / (way @ [1, 1.5])) ** 0.5
    assert problem.solve([[0.01, 0.02]], 1.5).x[0] == pytest.approx(best)
    with pytest.raises(iop.ModelError, match="must be convex.*limit.*inputs of row 1"):
        problem.solve([[0.01, 0.02], [0.07, 0.02]], 1.5)


def test_with_integers_a_product_need_not_be_a_cone():
    m = pyo.ConcreteModel()
    m.u, m.theta = pyo.Param(mutable=True, initialize=1), pyo.Var(bounds=(0.5, 2))
    m.x = pyo.Var(range(2), domain=pyo.Integers, bounds=(-3, 3))
    m.product = pyo.Constraint(expr=m.x[0] * m.x[1] >= 2)
    m.cost = pyo.Objective(expr=m.u * m.x[0] + m.theta * m.x[1])
    found = iop.ForwardProblem(m, [m.u], [m.theta]).solve([4, -4], 1)
    assert found.x.tolist() == [[-3, -3], [3, 1]]


@pytest.mark.parametrize("domain", [pyo.PositiveIntegers, pyo.Binary])
def test_an_unknown_param_must_be_continuous(domain):
    m = pyo.ConcreteModel()
    m.x, m.count = pyo.Var(), pyo.Param(mutable=True, initialize=1, domain=domain)
    m.cost = pyo.Objective(expr=(m.x - m.count) ** 2)
    with pytest.raises(iop.ModelError, match="the unknown count is integer"):
        iop.ForwardProblem(m, [], [m.count])


def test_a_long_sum_is_read_by_layers_into_the_same_expression(monkeypatch):
    rng, m, items = np.random.default_rng(0), pyo.ConcreteModel(), range(40)
    m.x, m.t = pyo.Var(items, bounds=(0, 1)), pyo.Var(bounds=(1, 2))
    m.u, m.fixed = pyo.Param(items, mutable=True, initialize=1), pyo.Var(initialize=3)
    m.fixed.fix()
    m.shared = pyo.Expression(expr=m.t + 2 * m.u[0])
    terms = (-(rng.normal() + m.u[k] / m.t - m.shared * m.fixed) * (m.x[k] - k) for k in items)
    m.cost = pyo.Objective(expr=sum(terms))

    def read():
        return str(iop.ForwardProblem(m, [m.u], [m.t])._model.program.f)

    with monkeypatch.context() as patch:
        patch.delattr(translate.Translator, "_apply")
        layered = read()
    monkeypatch.setattr(translate, "by_layers", lambda *_: None)
    assert layered == read()
