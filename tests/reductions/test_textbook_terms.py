"""Kinks, norms, cones and entropy, against closed forms and across the methods."""

import pickle
from functools import cache

import numpy as np
import pyomo.environ as pyo
import pytest

import pyomo_iop as iop

U = 1.5 * np.random.default_rng(0).normal(size=(8, 2))
LENGTHS, THETA = np.linalg.norm(U, axis=1, keepdims=True), 1.2


def build(term=lambda m: 0, row=None, curved=1, bounds=(None, None), **options):
    """Minimise |x - u|**2 / 2, or else -u'x, plus a term."""
    m = pyo.ConcreteModel()
    m.u, m.theta = pyo.Param([0, 1], mutable=True, initialize=1), pyo.Var(bounds=(0.1, 3))
    m.x = pyo.Var([0, 1], bounds=bounds)
    base = sum(curved * m.x[k] ** 2 / 2 - m.u[k] * m.x[k] for k in m.x)
    m.cost = pyo.Objective(expr=base + term(m))
    if row:
        m.limit = pyo.Constraint(expr=row(m))
    return iop.ForwardProblem(m, [m.u], [m.theta], observed=[m.x], **options)


def norm(m):
    return pyo.sqrt(m.x[0] ** 2 + m.x[1] ** 2)


def fees(m):
    return m.theta * sum(abs(x) for x in m.x.values())


def tariff(m, values=(9, 0, 9), kind="EQ"):
    m.y = pyo.Var([0, 1])
    m.curve = pyo.Piecewise(
        [0, 1], m.y, m.x, pw_pts=[-9, 0, 9], f_rule=list(values), pw_constr_type=kind
    )
    return m.theta * sum(m.y.values())


def soft(t):
    return np.sign(U) * np.maximum(np.abs(U) - t, 0)


def cubic(size, t):
    """The root of r + 3 t r**2 = size."""
    return (np.sqrt(1 + 12 * t * size) - 1) / (6 * t)


def shaved(t):
    top = np.maximum(U.max(axis=1) - t, (U.sum(axis=1) - t) / 2)
    return np.minimum(U, top[:, None])


CLOSED_FORMS = {
    "abs": ({"term": fees}, soft),
    "Piecewise": ({"term": tariff, "bounds": (-9, 9)}, soft),
    "maximum": ({"term": lambda m: m.theta * iop.maximum(m.x)}, shaved),
    "minimum": ({"term": lambda m: -m.theta * iop.minimum(-x for x in m.x.values())}, shaved),
    "norm": ({"term": lambda m: m.theta * norm(m)}, lambda t: U * np.maximum(1 - t / LENGTHS, 0)),
    "ball": ({"row": lambda m: norm(m) <= m.theta}, lambda t: U * np.minimum(t / LENGTHS, 1)),
    "cubes": (
        {"term": lambda m: m.theta * sum(abs(x) ** 3 for x in m.x.values())},
        lambda t: np.sign(U) * cubic(np.abs(U), t),
    ),
    "cubed norm": (
        {"term": lambda m: m.theta * (m.x[0] ** 2 + m.x[1] ** 2) ** 1.5},
        lambda t: U / LENGTHS * cubic(LENGTHS, t),
    ),
}


@pytest.mark.parametrize("name", CLOSED_FORMS)
def test_solutions_and_slopes_on_and_off_kinks(name):
    options, exact = CLOSED_FORMS[name]
    solution = pickle.loads(pickle.dumps(build(**options))).solve(U, THETA)
    slopes = (exact(THETA + 1e-6) - exact(THETA - 1e-6)) / 2e-6
    assert solution.x[:, :2] == pytest.approx(exact(THETA), abs=1e-8)
    assert solution.sensitivities()[:, :2, 0] == pytest.approx(slopes, abs=1e-6)


def test_a_cone_written_with_squares_has_its_own_multiplier():
    def cone(m):
        m.top = pyo.Var(bounds=(0, None))
        m.cone = pyo.Constraint(expr=m.x[0] ** 2 + m.x[1] ** 2 <= m.top**2)
        return m.theta * m.top

    solution, top = build(cone).solve(U, THETA), np.maximum(LENGTHS[:, 0] - THETA, 0)
    assert solution.x[:, 2] == pytest.approx(top, abs=1e-8)
    assert solution.multipliers["cone"][top > 0] == pytest.approx(THETA / (2 * top[top > 0]))


def test_a_share_may_be_zero():
    def entropy(m):
        m.offer = pyo.Constraint(expr=m.x[1] <= abs(m.u[0]) + m.u[0])
        return m.theta * sum(x * pyo.log(x) for x in m.x.values())

    problem = build(entropy, lambda m: m.x[0] + m.x[1] == 1, curved=0, bounds=(0, None))
    solution = problem.solve([[-1, 2], [1, 2]], THETA)
    share = 1 / (1 + np.exp(-1 / THETA))
    assert solution.x[:, 1] == pytest.approx([0, share], abs=1e-9)
    assert solution.sensitivities()[:, 1, 0] == pytest.approx([0, share * (share - 1) / THETA**2])


def test_a_tie_along_a_ray_ends_at_the_tip():
    """At theta = |u|, every multiple of u up to the bounds is optimal."""
    problem = build(lambda m: m.theta * norm(m), curved=0, bounds=(-1, 1))
    u = U / LENGTHS
    assert iop.risk(problem, iop.Observations(u, u / 2), 1) == pytest.approx(0, abs=1e-10)
    assert iop.risk(problem, iop.Observations(u, -u / 2), 1) == pytest.approx(0.25)


def test_cones_have_certificates():
    unbounded = build(lambda m: m.theta * norm(m), curved=0).solve(U, THETA).status
    assert unbounded.tolist() == np.where(LENGTHS[:, 0] > THETA, "unbounded", "solved").tolist()
    far = build(row=lambda m: norm(m) <= m.theta + m.u[0] - m.x[0] / 2).solve(U, THETA).status
    assert far.tolist() == np.where(U[:, 0] < -THETA, "infeasible", "solved").tolist()


@cache
def simulated(name):
    options, exact = CLOSED_FORMS[name]
    y = exact(THETA) + np.random.default_rng(1).normal(0, 0.05, U.shape)
    grid = np.linspace(1, 1.4, 4001)
    best = grid[np.argmin([((exact(t) - y) ** 2).sum() for t in grid])]
    return build(**options), iop.Observations(U, y), best


@pytest.mark.parametrize(
    ("name", "method", "options"),
    [
        ("abs", "auto", {}),
        ("abs", "duality", {"start": 1}),
        ("maximum", "miqp", {}),
        ("Piecewise", "miqp", {}),
        ("norm", "auto", {}),
        ("norm", "duality", {"start": 1}),
        ("ball", "duality", {"solver": "scip"}),
    ],
)
def test_methods_find_the_closed_forms_minimum(name, method, options):
    problem, data, best = simulated(name)
    fit = iop.estimate(problem, data, method, **options)
    assert fit.theta["theta"] == pytest.approx(best, abs=5e-4)
    assert fit.status == ("local" if name == "norm" or "start" in options else "global")


@pytest.mark.parametrize("name", ["abs", "ball"])
def test_epsilon_relaxes_only_the_users_rows_in_both_routes(name):
    problem, data, _ = simulated(name)
    fit = iop.estimate(problem, data, "duality", epsilon=1e-3, start=1)
    assert fit.objective == pytest.approx(iop.risk(problem, data, fit.theta, 1e-3), rel=1e-4)


def test_added_variables_never_show(tmp_path):
    problem = build(lambda m: fees(m) + norm(m) + iop.maximum(m.x), bounds=(-9, 9))
    solution = problem.solve(U, THETA)
    assert problem.decision_names == ["x[0]", "x[1]"] and solution.x.shape == U.shape
    assert set(solution.multipliers) == {f"x[{k}].{side}" for k in "01" for side in ("lb", "ub")}
    assert not any(word in problem.describe() for word in ("abs", "norm", "maximum"))
    model = iop.build_model(problem, iop.Observations(U, solution.x), "duality")
    assert list(model.decisions) == problem.decision_names
    assert list(iop.export(model, tmp_path / "cones.nl")) == ["theta"]


@pytest.mark.parametrize(
    ("method", "cause"),
    [("kka", "abs"), ("via", "abs"), ("miqp", "is a cone"), ("branch_and_bound", "is a cone")],
)
def test_other_methods_say_why_not(method, cause):
    problem, data, _ = simulated("abs" if cause == "abs" else "norm")
    with pytest.raises(iop.NotApplicableError, match=cause):
        iop.estimate(problem, data, method)


@pytest.mark.parametrize(
    ("options", "term"),
    [
        ({"term": lambda m: -fees(m)}, r"abs\(x\[0\]\)"),
        ({"term": lambda m: (m.theta - 1) * norm(m)}, r"norm\(x\[0\], x\[1\]\)"),
        ({"term": lambda m: m.theta * iop.minimum(m.x)}, "minimum"),
        ({"term": lambda m: m.theta * abs(abs(m.x[1]) - 1)}, r"abs\(x\[1\]\)"),
        ({"row": lambda m: norm(m) >= m.theta}, "norm.*limit"),
        ({"row": lambda m: m.x[0] * m.x[1] >= m.theta}, "limit is a cone only"),
    ],
)
def test_what_is_not_convex_is_named(options, term):
    with pytest.raises(iop.ModelError, match=f"must be convex.*{term}"):
        build(**options)


def test_a_weight_that_an_input_makes_negative_names_the_row():
    problem = build(lambda m: m.u[0] * fees(m))
    with pytest.raises(iop.ModelError, match="abs.*row 1"):
        problem.solve([[1, 1], [-1, 1]], 1)


def test_integer_decisions_do_not_excuse_a_kink():
    def whole(m):
        m.x[0].domain = pyo.Integers
        return fees(m)

    assert build(whole).solve([[3.3, 2]], 1).x[0] == pytest.approx([2, 1], abs=1e-3)
    with pytest.raises(iop.ModelError, match="abs.*limit"):
        build(whole, lambda m: abs(m.x[0]) >= 1)
