"""No solution, status, tie or slope depends on the units or the origin of anything."""

from typing import NamedTuple

import numpy as np
import pyomo.environ as pyo
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from models import problem, read
from scipy.optimize import linprog

import pyomo_iop as iop
from pyomo_iop.forward.problem import model_of
from pyomo_iop.forward.routes import route_of

SEEDS = st.integers(0, 10**6)


class Change(NamedTuple):
    """Variables and inputs are ``origin + unit * z``; rows and the objective get factors."""

    origin: np.ndarray
    unit: np.ndarray
    rows: np.ndarray
    cost: float
    input_origin: np.ndarray
    input_unit: np.ndarray

    @staticmethod
    def draw(seed, size, rows, decades, shift=0):
        rng = np.random.default_rng(seed + 1)
        unit, factors, cost = (10 ** rng.uniform(-decades, decades, k) for k in (size, rows, 1))
        origin = unit * rng.choice([-1, 0, 1], size) * 10 ** rng.uniform(0, shift, size)
        scale = 10 ** rng.uniform(-decades, decades, size + rows)
        offset = (
            scale * rng.choice([-1, 0, 1], len(scale)) * 10 ** rng.uniform(0, shift, len(scale))
        )
        return Change(origin * (shift > 0), unit, factors, cost[0], offset * (shift > 0), scale)


class Drawn(NamedTuple):
    """min z'Hz/2 + (u + theta c)'z with A z <= b + u, the first row an equality, and bounds."""

    H: np.ndarray
    c: np.ndarray
    A: np.ndarray
    b: np.ndarray
    box: list
    u: np.ndarray

    @staticmethod
    def draw(seed, kind, size):
        rng, rows = np.random.default_rng(seed), size // 2 + 2
        kept = rng.random((rows, size)) < 4 / size
        kept[range(rows), rng.integers(size, size=rows)] = True
        root = rng.normal(size=(size, {"LP": 0, "flat QP": size // 2}.get(kind, size)))
        root *= rng.random(root.shape) < 3 / size
        H = root @ root.T + np.eye(size) * (kind in ("QP", "smooth"))
        shapes = [(-1, 2), (0, None), (None, 1), (None, None)]
        box = [shapes[k] for k in rng.choice(4, size, p=[1 - 1.5 / size, *[0.5 / size] * 3])]
        A, u = rng.normal(size=kept.shape) * kept, rng.normal(size=(6, size + rows))
        return Drawn(H, rng.normal(size=size), A, rng.uniform(0.5, 2, rows), box, u)

    def problem(self, kind, change):
        (rows, size), m = self.A.shape, pyo.ConcreteModel()
        origin, unit, factors = (part.tolist() for part in change[:3])
        m.u = pyo.Param(range(size + rows), mutable=True, initialize=0)
        m.theta = pyo.Var(bounds=(0, 2))
        m.x = pyo.Var(
            range(size),
            bounds=lambda _, j: [b if b is None else origin[j] + unit[j] * b for b in self.box[j]],
        )
        z = [(m.x[j] - origin[j]) / unit[j] for j in range(size)]
        u = [(m.u[k] - change.input_origin[k]) / change.input_unit[k] for k in m.u]
        cost = sum((u[j] + m.theta * self.c[j]) * z[j] for j in range(size))
        upper = np.triu(self.H) - np.diag(np.diag(self.H)) / 2
        cost += sum(upper[i, j] * z[i] * z[j] for i, j in np.argwhere(upper))
        if kind == "smooth":
            cost += sum(pyo.exp(part) for part in z[::2])
        m.cost = pyo.Objective(expr=change.cost * cost)
        m.row = pyo.ConstraintList()
        for i, row in enumerate(self.A):
            body = sum(row[j] * z[j] for j in np.flatnonzero(row)) - self.b[i] - u[size + i]
            m.row.add(factors[i] * body <= 0 if i else factors[i] * body == 0)
        return read(m)

    def status(self, u):
        """By two LPs: one for a feasible point, and one for a flat ray of descent."""
        size, sides = len(self.c), self.b + u[len(self.c) :]
        A, H = self.A, self.H
        if linprog(np.zeros(size), A[1:], sides[1:], A[:1], sides[:1], self.box).status == 2:
            return "infeasible"
        cone = [(-1.0 * (low is None), 1.0 * (high is None)) for low, high in self.box]
        flat = np.vstack([A[:1], H])
        ray = linprog(u[:size] + self.c, A[1:], 0 * sides[1:], flat, np.zeros(size + 1), cone)
        return "unbounded" if ray.fun < -1e-9 else "solved"


def check_change(seed, kind, size, decades, shift):
    case = Drawn.draw(seed, kind, size)
    change = Change.draw(seed, size, len(case.b), decades, shift)
    plain = case.problem(kind, Change.draw(seed, size, len(case.b), 0)).solve(case.u, 1)
    changed = case.problem(kind, change).solve(change.input_origin + change.input_unit * case.u, 1)
    expected = [case.status(u) for u in case.u]
    assert plain.status.tolist() == expected
    assert changed.status.tolist() == expected
    ok, close = plain.ok, {"rel": 1e-5, "abs": 1e-5 if shift < 9 else 1e-4}
    assert (changed.x[ok] - change.origin) / change.unit == pytest.approx(plain.x[ok], **close)
    slopes = changed.sensitivities()[ok, :, 0] / change.unit
    assert slopes == pytest.approx(plain.sensitivities()[ok, :, 0], rel=1e-3, abs=1e-4)


@pytest.mark.parametrize("kind", ["LP", "flat QP", "QP", "smooth"])
@settings(max_examples=8)
@given(SEEDS, st.sampled_from([3, 6, 30]), st.sampled_from([(9, 0), (0, 9), (6, 6)]))
def test_a_change_of_units_and_origins_changes_nothing(kind, seed, size, reach):
    check_change(seed, kind, size, *reach)


def explained(forward, u, theta):
    return route_of(model_of(forward)).explain(np.array([*u, theta], dtype=float))


@pytest.mark.parametrize(
    ("cost", "u", "cause"),
    [
        (lambda m: (m.x - m.theta / m.u) ** 2, 0, "a division by zero"),
        (lambda m: (m.x - pyo.exp(m.theta * m.u)) ** 2, 900, "an overflow"),
        (lambda m: m.x**4 - m.theta * pyo.log(m.u) * m.x, -2, "the logarithm of -2"),
    ],
)
@pytest.mark.parametrize("coupled", [False, True])
def test_an_undefined_row_says_why_and_spoils_no_other(cost, u, cause, coupled):
    forward = problem(cost, rows={"cap": lambda m: m.x**2 <= 100} if coupled else None)
    assert forward.solve([1, u], 1).status.tolist() == ["solved", "undefined"]
    assert explained(forward, [u], 1) == f"it is undefined: the objective cost holds {cause}"
    assert explained(forward, [1], 1) is None


def test_explanations_name_the_rows_and_the_ray():
    m = pyo.ConcreteModel()
    m.x, m.theta = pyo.Var("abc", bounds=(0, None)), pyo.Var(bounds=(1, 2))
    m.u = pyo.Param(range(2), mutable=True, initialize=1)
    m.cost = pyo.Objective(expr=m.theta * m.x["a"] + m.u[1] * m.x["c"])
    m.need = pyo.Constraint(expr=m.x["a"] + m.x["b"] >= m.u[0])
    m.room = pyo.Constraint(expr=m.x["a"] + 2 * m.x["b"] <= 3)
    m.idle = pyo.Constraint(expr=m.x["a"] - m.x["c"] <= 50)
    forward = iop.ForwardProblem(m, [m.u], [m.theta])
    text = explained(forward, [4, 1], 1)
    assert all(word in text for word in ("infeasible", "need", "room", "x[b].lb"))
    assert "idle" not in text
    assert explained(forward, [1, -1], 1).endswith("falls without end as x[c] rises")
