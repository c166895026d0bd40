"""Disjunctions, logic, ordered sets, arcs and Piecewise functions, read as they stand."""

import itertools
import pickle
import warnings

import numpy as np
import pyomo.environ as pyo
import pytest
from pyomo.gdp import Disjunct, Disjunction
from pyomo.network import Arc, Port
from scipy.optimize import linprog

import pyomo_iop as iop


def toy(count=2, inputs=3, bounds=(0, 10)):
    m = pyo.ConcreteModel()
    m.u = pyo.Param(range(inputs), mutable=True, initialize=1)
    m.theta, m.x = pyo.Var(bounds=(0.1, 5)), pyo.Var(range(count), bounds=bounds)
    return m


def read(m, cost, **options):
    m.cost = pyo.Objective(expr=cost)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The input")
        return iop.ForwardProblem(m, [m.u], [m.theta], **options)


def priced(m):
    return m.theta * sum(m.u[k] * m.x[k] for k in m.x)


def transformed(m, name, **options):
    pyo.TransformationFactory(name).apply_to(m, **options)
    return m


@pytest.mark.parametrize("limit", ["a bound", "an input", "a row", "a suffix"])
@pytest.mark.parametrize("unit", [1, 1e-5])
def test_two_jobs_take_turns(limit, unit):
    """The inputs are their lengths and a deadline, all far from the Params' own values."""
    m = toy(bounds=(0, None))
    m.turns = Disjunction(expr=[[m.x[0] + m.u[0] <= m.x[1]], [m.x[1] + m.u[1] <= m.x[0]]])
    if limit == "a row":
        m.spare = pyo.Var(bounds=(0, None))
        m.shared, m.most = (
            pyo.Constraint(expr=sum(m.x[:]) == m.spare),
            pyo.Constraint(expr=m.spare * m.u[2] <= m.u[2] ** 2),
        )
    elif limit == "a suffix":
        m.BigM = pyo.Suffix()
        m.BigM[None] = 2 * m.u[2]
    else:
        m.x.setub(m.u[2] if limit == "an input" else 100 * unit)
    problem = pickle.loads(pickle.dumps(read(m, m.x[0] + m.theta * m.x[1])))
    u = np.random.default_rng(0).uniform([10, 10, 60], [50, 50, 99], (12, 3)) * unit
    first = 2 * u[:, :1] < u[:, 1:2]
    expected = np.where(first, [0, 1] * u[:, :1], [1, 0] * u[:, 1:2])
    assert problem.solve(u, 2).x[:, :2] == pytest.approx(expected, abs=1e-7 * unit)
    assert (
        problem.decision_names
        == problem.observed_names
        == ["x[0]", "x[1]"] + ["spare"] * (limit == "a row")
    )


def test_an_unknown_is_fitted_through_a_disjunction():
    m = toy(1, 1)
    m.off_or_on = Disjunction(expr=[[m.x[0] == 0], [m.x[0] >= m.theta]])
    problem, u = read(m, (m.x[0] - m.u[0]) ** 2), np.linspace(0.05, 6, 25)
    fit = iop.estimate(problem, iop.Observations(u, np.where(u < 1.5, 0, np.maximum(u, 3))))
    assert fit.theta["theta"] == pytest.approx(3, abs=1e-4)


@pytest.mark.parametrize("xor", [True, False])
def test_nested_disjuncts_against_each_case(xor):
    m, rng = toy(), np.random.default_rng(1)
    slopes, sides = rng.uniform(-1, 1, (4, 2)).round(2), [1, -2, -1, 2]
    m.outer = Disjunct(range(3))
    m.outer[0].inner = Disjunct(range(2))
    parts = [m.outer[0], m.outer[1], *m.outer[0].inner.values()]
    for part, (a, b), side in zip(parts, slopes.tolist(), sides, strict=True):
        part.row = pyo.Constraint(expr=(side - 1, a * m.x[0] + b * m.x[1] - m.u[2], side))
    m.outer[0].either = Disjunction(expr=parts[2:])
    m.either = Disjunction(expr=list(m.outer.values()), xor=xor)
    m.outer[2].deactivate()
    cost = priced(m) - 4 * m.outer[1].binary_indicator_var
    problem = read(m, cost, observed=[m.x, m.outer[1].indicator_var])
    assert problem.observed_names[-1] == "outer[1].binary_indicator_var"
    u, cases = (
        rng.uniform(-1, 1, (6, 3)),
        [[0, 2], [0, 3], [1]] + [[0, 1, 2], [0, 1, 3]] * (not xor),
    )

    def least(row, case):
        tops = np.array(sides)[case] + row[2]
        found = linprog(
            row[:2], [*slopes[case], *-slopes[case]], [*tops, *(1 - tops)], bounds=(0, 10)
        )
        return found.fun - 4 * (1 in case) if found.success else np.inf

    assert problem.solve(u, 1).value == pytest.approx(
        [min(least(row, c) for c in cases) for row in u]
    )


CURVES = {
    "square": (lambda x, u: (x - u) ** 2 / u, lambda x, u: (x - u) ** 2 / u),
    "kink": (lambda x, u: abs(x - 2 * u), lambda x, u: abs(x - 2 * u)),
    "exp": (lambda x, u: pyo.exp(x / 4) - u, lambda x, u: np.exp(x / 4) - u),
    "root": (lambda x, u: x**1.5 - pyo.sqrt(x) - u, lambda x, u: x**1.5 - x**0.5 - u),
    "log": (lambda x, u: 3 - u * pyo.log(x), lambda x, u: 3 - u * np.log(x)),
    "quotient": (lambda x, u: 3 * u / x, lambda x, u: 3 * u / x),
    "product": (
        lambda x, u: -x * (x - 3 * u) + pyo.sin(x),
        lambda x, u: -x * (x - 3 * u) + np.sin(x),
    ),
}


@pytest.mark.parametrize("curve", CURVES)
def test_a_nonlinear_row_is_idle_when_its_disjunct_is_off(curve):
    m, (written, evaluated) = toy(1, 2, (1, 9)), CURVES[curve]
    m.x.domain, m.free = pyo.Integers, Disjunct()
    m.bound = Disjunct()
    m.bound.row = pyo.Constraint(expr=written(m.x[0], m.u[0]) <= 1.1)
    m.either = Disjunction(expr=[m.free, m.bound])
    problem = read(m, (m.x[0] - m.u[1]) ** 2 + m.theta * m.free.binary_indicator_var)
    u, x = np.array(list(itertools.product([1.3, 2.6], range(1, 10)))), np.arange(1.0, 10)
    costs = (x - u[:, 1:]) ** 2 + 2.5 * (evaluated(x, u[:, :1]) > 1.1)
    assert problem.solve(u, 2.5).value == pytest.approx(costs.min(axis=1), abs=1e-6)


def test_a_fixed_choice_needs_no_integers():
    m = toy(1, 1, (None, None))
    m.either = Disjunction(expr=[[m.x[0] <= 1], [m.x[0] >= 4]])
    for part, chosen in zip(m.either.disjuncts, (False, True), strict=True):
        part.indicator_var.fix(chosen)
    problem = read(m, m.theta * (m.x[0] - m.u[0]) ** 2)
    assert (problem.kind, problem.solve([0], 1).x[0, 0]) == ("QP", pytest.approx(4))


def formula(rng, flags, depth):
    if not depth:
        return flags[rng.integers(len(flags))]
    a, b, c = (formula(rng, flags, rng.integers(depth)) for _ in range(3))
    count = int(rng.integers(1, 3))
    makers = [
        *(lambda join=join: join(a, b) for join in (pyo.implies, pyo.xor, pyo.equivalent)),
        *(lambda join=join: join(a, b, c) for join in (pyo.land, pyo.lor)),
        *(
            lambda join=join: join(count, a, b, c)
            for join in (pyo.exactly, pyo.atmost, pyo.atleast)
        ),
        lambda: pyo.lnot(a),
    ]
    return makers[rng.integers(len(makers))]()


@pytest.mark.parametrize("seed", range(12))
def test_logic_against_its_truth_table(seed):
    rng, m = np.random.default_rng(seed), toy(4, 4, (0, 1))
    m.flag = pyo.BooleanVar(range(5))
    m.flag[4].fix(bool(seed % 2))
    m.x.domain = pyo.Binary
    for k in m.x:
        m.flag[k].associate_binary_var(m.x[k])
    m.rule = pyo.LogicalConstraint(expr=formula(rng, m.flag, 3))
    options, allowed = np.array(list(itertools.product([0, 1], repeat=4))), []
    for option in options:
        m.flag.set_values(dict(enumerate(map(bool, option))))
        allowed.append(pyo.value(m.rule.expr))
    found = read(m, priced(m)).solve(1 - 2 * options, 1)  # each row prefers its own option
    assert (found.x == options).all(axis=1).tolist() == allowed


def test_booleans_are_decisions_and_may_imply_rows():
    m = toy(1)
    m.buy = pyo.BooleanVar(range(2))
    m.enough = pyo.LogicalConstraint(expr=pyo.atleast(m.u[0], m.buy))
    m.first = pyo.LogicalConstraint(expr=m.buy[0].implies(m.x[0] >= m.u[1]))
    m.second = pyo.LogicalConstraint(expr=m.buy[1].implies(pyo.land(m.x[0] == m.u[2], True)))
    problem = read(m, m.theta * m.x[0], observed=[m.buy])
    assert (problem.decision_names[1:], m.buy[0].get_associated_binary()) == (
        ["buy[0]", "buy[1]"],
        None,
    )
    found = problem.solve([[0, 2, 3], [1, 2, 3], [1, 4, 3], [2, 2, 3], [2, 4, 3]], 1)
    assert found.x[:4] == pytest.approx(np.array([[0, 0, 0], [2, 1, 0], [3, 0, 1], [3, 1, 1]]))
    assert found.status[4] == "infeasible"


@pytest.mark.parametrize("level", [1, 2, 3, 5])
def test_an_ordered_set_goes_by_its_weights(level):
    m, weights = toy(5, 5, (-1, 2)), [3, 1, 5, 2, 4]
    m.near = pyo.SOSConstraint(var=m.x, sos=level, weights=dict(enumerate(weights)))
    u = np.random.default_rng(level).normal(size=(10, 5))
    gains = np.minimum(-u, 2 * u)[:, np.argsort(weights)]
    least = np.min([gains[:, k : k + level].sum(axis=1) for k in range(6 - level)], axis=0)
    found = read(m, priced(m)).solve(u, 1)
    assert (found.value, found.x.shape) == (pytest.approx(least), (10, 5))


@pytest.mark.parametrize(
    ("points", "values", "kind", "form", "sign"),
    [
        ([0, 4, 10], [0, 12, 18], "EQ", "INC", 1),
        ([0, 4, 10], [0, 12, 18], "LB", "SOS2", 1),
        ([0, 4, 10], [0, 4, 22], "UB", "CC", -1),
        ([0, 4, 10], [0, 4, 22], "EQ", "DCC", -1),  # convex, but not pressed onto its curve
        ([0, 3, 3, 7, 10], [0, 9, 2, 15, 16], "EQ", "SOS2", 1),
    ],
)
def test_a_piecewise_function_of_any_shape(points, values, kind, form, sign):
    """With a linear objective, some corner is best."""
    m = toy(1, 1)
    m.y = pyo.Var()
    m.curve = pyo.Piecewise(
        m.y, m.x[0], pw_pts=points, f_rule=values, pw_constr_type=kind, pw_repn=form
    )
    problem, u = read(m, sign * (m.y - priced(m))), np.linspace(-1, 5, 9)
    least = (sign * (values - u[:, None] * points)).min(axis=1)
    assert problem.solve(u, 1).value == pytest.approx(least, abs=1e-7)
    assert (problem.kind, problem.decision_names) == ("MILP", ["x[0]", "y"])


def tariff(m, rule, kind="EQ"):
    m.y = pyo.Var([0], bounds=(0, 99))
    m.curve = pyo.Piecewise([0], m.y, m.x, pw_pts=[0, 4, 10], f_rule=rule, pw_constr_type=kind)


def test_a_piecewise_function_keeps_its_inputs():
    m = toy(1, 2)
    tariff(m, lambda m, _, x: m.u[0] * min(3 * x, 8 + x))
    u = np.random.default_rng(0).uniform(0.5, 3, (9, 2))
    found = read(m, m.y[0] - m.theta * m.u[1] * m.x[0]).solve(u, 2)
    assert found.value == pytest.approx(np.minimum(18 * u[:, 0] - 20 * u[:, 1], 0), abs=1e-7)


@pytest.mark.parametrize("kind", ["EQ", "LB"])
def test_an_input_may_change_the_shape_of_a_piecewise_function(kind):
    """It is convex at the Param's own value. The least cost is at a breakpoint."""
    m, u = toy(1, 1), np.array([0.2, 0.7, 1, 3])
    tariff(m, {0: [0, 4 * m.u[0], 16 - m.u[0]]}, kind)
    found = read(m, m.y[0] - m.theta * m.x[0]).solve(u, 1.4)
    assert found.value == pytest.approx(np.min([0 * u, 4 * u - 5.6, 2 - u], axis=0))


def test_a_piecewise_line_keeps_its_input_and_needs_no_integers():
    m = toy(1, 1)
    m.y = pyo.Var()
    m.line = pyo.Piecewise(m.y, m.x[0], pw_pts=[0, 10], f_rule=[1, m.u[0]], pw_constr_type="EQ")
    problem = read(m, m.y - m.theta * m.x[0])
    assert problem.kind == "LP" and problem.solve([5, 30], 1).value == pytest.approx([-5, 1])


@pytest.mark.parametrize(("values", "kind"), [([0, 12, 18], "MILP"), ([0, 4, 18], "LP")])
def test_an_input_may_price_a_volume_discount(values, kind):
    m, u = toy(1, 1), np.array([0.5, 1, 3])
    m.u[0] = 0
    tariff(m, {0: values})
    problem = read(m, m.u[0] * m.y[0] - m.theta * m.x[0])
    least = (np.outer(u, values) - 2 * np.array([0, 4, 10])).min(axis=1)
    assert problem.kind == kind and problem.solve(u, 2).value == pytest.approx(least)


@pytest.mark.parametrize("place", ["a Disjunct", "a bound", "a row"])
def test_an_m_needs_no_value_at_the_inputs_placeholders(place):
    """Each way, x is at most 4 / (1 - u), and the Param's own value is one."""
    m = toy(1, 1, bounds=(0, 50 if place == "a Disjunct" else None))
    x, most = m.x[0], 4 / (1 - m.u[0])
    m.size = Disjunction(expr=[[x <= 1], [x >= 6] + [x <= most] * (place == "a Disjunct")])
    if place == "a bound":
        x.setub(most)
    elif place == "a row":
        m.most = pyo.Constraint(expr=(1 - m.u[0]) * x <= 4)
    assert read(m, -m.theta * x).solve([0.2, 0.5, 0.8], 1).x[:, 0] == pytest.approx([1, 8, 20])


def test_a_disjunct_may_hold_a_curve_and_a_set():
    m = toy(3, 1)
    m.y, m.own, m.rented = pyo.Var(bounds=(0, 30)), Disjunct(), Disjunct()
    m.own.curve = pyo.Piecewise(
        m.y, m.x[0], pw_pts=[0, 4, 10], f_rule=[0, 4, 22], pw_constr_type="EQ"
    )
    m.own.one = pyo.SOSConstraint(var=m.x, sos=1)
    m.rented.flat = pyo.Constraint(expr=m.y == 25)
    m.either = Disjunction(expr=[m.own, m.rented])
    problem = read(m, m.y - m.theta * m.u[0] * (m.x[0] + (m.x[1] + m.x[2]) / 10))
    u = np.array([0.5, 2, 4])
    least = np.min([-u, 4 - 4 * u, 22 - 10 * u, 25 - 12 * u], axis=0)
    assert problem.solve(u, 1).value == pytest.approx(least)


def plant(shares=None, members=1):
    """Two sources feed two sinks. What flows is extensive; the grade is the same everywhere."""
    m = toy(4, 4)
    m.grade, m.other = pyo.Var(range(4), range(2), bounds=(0, 3)), pyo.Var(range(4), bounds=(0, 5))
    m.port = Port(range(4))
    for k, port in m.port.items():
        port.add(m.x[k], "flow", Port.Extensive)
        port.add(m.grade[k, 0] + m.grade[k, 1], "grade")
        if members > 1:
            port.add(m.other[k], "other", Port.Extensive)
    m.pipe = Arc(
        [(0, 2), (0, 3), (1, 3)], rule=lambda m, a, b: (m.port[a], m.port[b]), directed=True
    )
    for end, share in (shares or {}).items():
        m.port[0].set_split_fraction(m.pipe[0, end], share)
    m.cost = pyo.Objective(
        expr=priced(m) + m.grade[0, 0] + 2 * m.grade[0, 1] - m.grade[3, 1] * 1.5 - m.other[2]
    )
    return m


@pytest.mark.parametrize("options", [{}, {"shares": {2: 0.25, 3: 0.75}, "members": 2}])
def test_arcs_against_pyomos_own_expansion(options):
    u = np.random.default_rng(0).normal(size=(8, 4))
    models = plant(**options), transformed(plant(**options), "network.expand_arcs")
    ours, pyomos = (iop.ForwardProblem(m, [m.u], [m.theta]).solve(u, 1) for m in models)
    assert ours.value == pytest.approx(pyomos.value)
    assert models[0].pipe.active and ours.sensitivities().shape == (8, 16, 1)


def unbounded(m):
    m.x[1].setub(None)
    m.odd = Disjunction(expr=[[m.x[1] <= 1], [m.x[0] >= 4]])


def stuck(m):
    m.odd = Disjunction(expr=[[m.x[1] <= 1], [m.x[0] >= 4]])
    m.odd.disjuncts[0].deactivate()
    m.odd.disjuncts[0].indicator_var.unfix()


def with_a_goal(m):
    m.odd = Disjunct()
    m.odd.goal = pyo.Objective(expr=m.x[0])


def logical(make):
    def add(m):
        m.flag = pyo.BooleanVar()
        m.odd = pyo.LogicalConstraint(expr=make(m))

    return add


def joined(first, second, directed=True):
    def add(m):
        m.one, m.two = Port(initialize=first(m)), Port(initialize=second(m))
        m.odd = Arc(ports=(m.one, m.two), directed=directed)

    return add


def either(make):
    return lambda m: m.add_component("odd", Disjunction(expr=make(m)))


@pytest.mark.parametrize(
    ("add", "text"),
    [
        (unbounded, r"odd_disjuncts\[0\].*Give x\[1\] finite bounds"),
        (stuck, "in odd is deactivated"),
        (with_a_goal, "odd.goal cannot be read: it is a Objective inside a Disjunct"),
        (either(lambda m: [[m.theta <= 1], [m.theta >= 2]]), "odd holds only unknowns"),
        (either(lambda m: [[pyo.sqrt(m.x[0] - 5) <= 1], [m.x[0] <= 2]]), "undefined within"),
        (logical(lambda m: m.flag.equivalent_to(m.x[0] >= 1)), "odd depends on .* being false"),
        (logical(lambda m: pyo.all_different(m.x[0], m.x[1])), "odd uses all_different"),
        (logical(lambda m: m.flag.fix() or m.flag), "flag is fixed, but has no value"),
        (
            joined(lambda m: {"a": m.x[0]}, lambda m: {"b": m.x[1]}),
            "odd.*members of its ports differ",
        ),
        (
            joined(lambda m: {"a": m.x[0]}, lambda m: {"a": None}),
            "no variable.*network.expand_arcs",
        ),
        (joined(*[lambda m: {"a": (m.x[0], Port.Extensive)}] * 2, False), "no direction"),
    ],
)
def test_what_cannot_be_read_is_named(add, text):
    add(m := toy())
    with pytest.raises(iop.ModelError, match=text):
        read(m, priced(m))


def test_free_splits_of_several_members_are_refused():
    m = plant(members=2)
    with pytest.raises(iop.ModelError, match=r"port\[0\] splits several members"):
        iop.ForwardProblem(m, [m.u], [m.theta])


def split(m):
    m.either = Disjunction(expr=[[m.x[0] + m.u[2] <= m.x[1]], [m.x[1] + 9 <= m.x[0]]])


def piped(m):
    m.z = pyo.Var()
    m.x[0].setub(m.u[2])
    m.port = Port(range(3))
    for port, member in zip(m.port.values(), (m.z, m.x[0], m.x[1]), strict=True):
        port.add(member, "flow", Port.Extensive)
    m.pipe = Arc([1, 2], rule=lambda m, k: (m.port[0], m.port[k]), directed=True)


@pytest.mark.parametrize(
    ("add", "name"),
    [
        (split, "gdp.hull"),
        (split, "gdp.bigm"),
        (piped, "network.expand_arcs"),
    ],
)
def test_a_transformation_that_froze_an_input_is_named(add, name):
    add(m := toy())
    with pytest.warns(iop.IOPWarning, match=rf"{name} took numbers from u\[2\],"):
        read(transformed(m, name), priced(m))


@pytest.mark.filterwarnings("error")
def test_a_given_m_freezes_nothing():
    split(m := toy())
    problem = read(transformed(m, "gdp.bigm", bigM=50), priced(m))
    assert problem.solve([[1, 1, 4]], 1).value == pytest.approx([4])


@pytest.mark.parametrize(("middle", "kind"), [(4, "EQ"), (4, "LB"), (30, "EQ")])
def test_a_piecewise_function_that_froze_an_input_is_named(middle, kind):
    m = toy(1, 2)
    tariff(m, {0: [0, middle, 22 * m.u[1]]}, kind)
    m.u[1] = 2
    with pytest.warns(iop.IOPWarning, match=r"Piecewise curve took numbers from u\[1\],"):
        read(m, m.y[0] - priced(m))
