"""Random models that mix kinks, norms, cones and entropy, against CVXPY and against themselves."""

from types import SimpleNamespace

import numpy as np
import pyomo.environ as pyo
import pytest

import pyomo_iop as iop

SIZE, ROWS, THETA = 4, 5, np.array([0.9, 1.4])


def pyomo_words():
    def norm(entries):
        return pyo.sqrt(sum(entry**2 for entry in entries))

    return SimpleNamespace(
        abs=abs,
        max=iop.maximum,
        min=iop.minimum,
        norm=norm,
        deviation=lambda x, S: pyo.sqrt(sum(S[i, j] * x[i] * x[j] for i, j in np.ndindex(S.shape))),
        entropy=lambda a: a * pyo.log(a),
        exp=pyo.exp,
        cone=lambda entries, top: sum(entry**2 for entry in entries) <= top**2,
        rotated=lambda a, r, s: a**2 <= r * s,
    )


def cvxpy_words():
    cp = pytest.importorskip("cvxpy")
    return SimpleNamespace(
        abs=cp.abs,
        max=lambda entries: cp.maximum(*entries),
        min=lambda entries: cp.minimum(*entries),
        norm=lambda entries: cp.norm(cp.hstack(entries)),
        deviation=lambda x, S: cp.norm(np.linalg.cholesky(S).T @ cp.hstack(x)),
        entropy=lambda a: -cp.entr(a),
        exp=cp.exp,
        cone=lambda entries, top: cp.norm(cp.hstack(entries)) <= top,
        rotated=lambda a, r, s: cp.quad_over_lin(a, r) <= s,
    )


def mixed(seed, say, x, u, theta, curved):
    """Return an objective and constraints. x[0] and x[1] are non-negative."""
    rng = np.random.default_rng(seed)

    def line():
        chosen = rng.choice(SIZE, rng.integers(1, 3), replace=False)
        return sum(float(rng.normal()) * x[k] for k in chosen) + 0.3 * u[rng.integers(SIZE)]

    def lines():
        return [line() for _ in range(rng.integers(2, 4))]

    def covariance():
        root = rng.normal(size=(SIZE, SIZE))
        return root @ root.T / SIZE + 0.1 * np.eye(SIZE)

    terms = [
        lambda: say.abs(line()),
        lambda: sum(say.abs(part) for part in x),
        lambda: say.max(lines()),
        lambda: -say.min(lines()),
        lambda: say.max([say.abs(line()), line(), 0.2]),
        lambda: say.max([line(), 0]) ** 2,
        lambda: say.max([line() ** 2, line()]),
        lambda: say.norm(x),
        lambda: say.norm(lines()),
        lambda: say.norm([say.max([part, 0]) for part in lines()]),
        lambda: say.max([say.norm(lines()), say.abs(line())]),
        lambda: say.deviation(x, covariance()),
        lambda: say.entropy(x[0]),
        lambda: say.exp(say.abs(line()) / 2),
    ]
    limits = [
        lambda: say.norm(x) <= theta[1],
        lambda: sum(say.abs(part) for part in x) <= 1.5,
        lambda: say.min([x[2], x[3]]) >= -0.3,
        lambda: say.norm(x[2:]) <= x[0] + 0.5 * x[1],
        lambda: say.cone(x[2:], x[1]),
        lambda: say.rotated(x[2], x[0], x[1]),
        lambda: x[0] + x[3] == 0.5,
    ]
    cost = sum(curved * x[k] ** 2 / 2 - u[k] * x[k] for k in range(SIZE))
    for weight, k in zip([*theta, 0.5], rng.choice(len(terms), 3, replace=False), strict=True):
        cost += weight * terms[k]()
    rows = [limits[k]() for k in rng.choice(len(limits), rng.integers(3), replace=False)]
    return cost, rows


def draw(seed, curved=1, units=(1.0,) * SIZE, price=1.0):
    m = pyo.ConcreteModel()
    m.u = pyo.Param(range(SIZE), mutable=True, initialize=0)
    m.theta = pyo.Var(range(2), bounds=(0.1, 3))
    m.x = pyo.Var(range(SIZE), bounds=lambda _, k: (0 if k < 2 else -3 * units[k], 3 * units[k]))
    x = [m.x[k] / units[k] for k in m.x]
    cost, rows = mixed(seed, pyomo_words(), x, m.u, list(m.theta.values()), curved)
    m.cost = pyo.Objective(expr=price * cost)
    m.rows = pyo.Constraint(range(len(rows)), rule=lambda _, k: rows[k])
    u = 2 * np.random.default_rng(seed).normal(size=(ROWS, SIZE))
    return iop.ForwardProblem(m, [m.u], [m.theta]), u


def by_cvxpy(seed, u, curved, theta=THETA):
    cp = pytest.importorskip("cvxpy")
    x, inputs = cp.Variable(SIZE), cp.Parameter(SIZE)
    cost, rows = mixed(seed, cvxpy_words(), list(x), inputs, theta, curved)
    problem = cp.Problem(cp.Minimize(cost), [*rows, x <= 3, x >= [0, 0, -3, -3]])
    for inputs.value in u:
        yield problem.solve(solver="CLARABEL"), x.value


@pytest.mark.parametrize("curved", [1, 0])
@pytest.mark.parametrize("seed", range(8))
def test_solutions_agree_with_cvxpy(seed, curved):
    problem, u = draw(seed, curved)
    values, points = zip(*by_cvxpy(seed, u, curved), strict=True)
    solution = problem.solve(u, THETA)
    assert solution.ok.all()
    assert solution.value == pytest.approx(values, abs=1e-6)
    if curved:  # CVXPY's points are only as near as the root of its gap
        assert solution.x == pytest.approx(np.array(points), abs=1e-3)


@pytest.mark.parametrize("seed", range(8, 14))
def test_slopes_agree_with_differences(seed):
    (problem, u), step = draw(seed), 1e-5
    slopes = problem.solve(u, THETA).sensitivities()
    for k, move in enumerate(step * np.eye(2)):
        change = problem.solve(u, THETA + move).x - problem.solve(u, THETA - move).x
        assert slopes[:, :, k] == pytest.approx(change / (2 * step), abs=2e-4)


@pytest.mark.parametrize("seed", range(14, 20))
def test_units_change_nothing(seed):
    *units, price = (10 ** np.random.default_rng(seed).uniform(-9, 9, SIZE + 1)).tolist()
    (plain, u), (changed, _) = draw(seed), draw(seed, 1, units, price)
    expected, found = plain.solve(u, THETA), changed.solve(u, THETA)
    assert found.x / units == pytest.approx(expected.x, abs=1e-6)
    slopes = found.sensitivities() / np.array(units)[:, None]
    assert slopes == pytest.approx(expected.sensitivities(), abs=1e-4)


@pytest.mark.parametrize("seed", range(20, 24))
def test_a_weight_near_zero_is_solved(seed):
    (problem, u), theta = draw(seed), [1e-7, 1]
    points = [x for _, x in by_cvxpy(seed, u, 1, theta)]
    assert problem.solve(u, theta).x == pytest.approx(np.array(points), abs=1e-3)
