"""A fit, its errors and its diagnostics follow a change of units or of origin."""

import functools
import re

import numpy as np
import pyomo.environ as pyo
import pytest

import pyomo_iop as iop

TRUTH = np.array([0.5, 0.3, 0.2])


class Units:
    """A user's value is ``origin + size * value``. Without a seed, nothing changes."""

    def __init__(self, seed=None):
        rng = np.random.default_rng(seed or 0)
        self.changed = seed is not None
        powers = 9 * self.changed

        def draw(count):
            return 10.0 ** rng.uniform(-powers, powers, count)

        self.theta, self.u, self.x, self.rows, self.cost = (
            draw(3),
            draw(2),
            draw(1)[0],
            draw(2),
            draw(1)[0],
        )
        # An origin costs digits, so it is at most 1e4 sizes away.
        self.theta0, self.u0, self.x0 = (
            size * rng.choice([-1, 0, 1], count) * 10 ** rng.uniform(0, 4, count) * bool(powers)
            for size, count in ((self.theta, 3), (self.u, 2), (self.x, 3))
        )

    def problem(self, kind):
        m = pyo.ConcreteModel()
        m.u = pyo.Param(range(2), mutable=True, initialize=1)
        low, high = self.theta0, self.theta0 + self.theta * (0.4 if kind == "on a bound" else 1)
        m.theta = pyo.Var(range(3), bounds=lambda _, k: (low[k], high[k]))
        m.x = pyo.Var(range(3), bounds=lambda _, k: (self.x0[k], self.x0[k] + self.x))
        t, u, x = (
            [(part[k] - origin[k]) / size[k] for k in part]
            for part, origin, size in (
                (m.theta, self.theta0, self.theta),
                (m.u, self.u0, self.u),
                (m.x, self.x0, [self.x] * 3),
            )
        )
        if kind == "simplex":
            m.whole = pyo.Constraint(expr=self.rows[1] * sum(t) == self.rows[1])
        if kind == "LP":
            m.demand = pyo.Constraint(expr=self.rows[0] * (sum(x) - 1 - u[0]) == 0)
            cost = (t[0] + t[2]) * x[0] + t[1] * (1 + 3 * u[1]) * x[1] + 0.75 * x[2]
        else:
            if kind != "box":
                m.budget = pyo.Constraint(expr=self.rows[0] * (sum(x) - 1 - u[0]) <= 0)
            third = t[1] if kind == "unidentified" else t[2]
            first = t[0] + t[2] if kind == "unidentified" else t[0]
            wishes = [first + u[0] / 2, t[1] * (1 + u[1]), third + u[1] / 2]
            cost = sum((a - b) ** 2 for a, b in zip(x, wishes, strict=True))
        m.cost = pyo.Objective(expr=self.cost * cost)
        return iop.ForwardProblem(m, [m.u], [m.theta])

    def fit(self, kind, **options):
        rng = np.random.default_rng(0)
        u = rng.uniform(0, 1, (60, 2))
        y = plain_problem(kind).solve(u, TRUTH).x + 0.03 * rng.normal(size=(60, 3))
        data = iop.Observations(self.u0 + self.u * u, self.x0 + self.x * y)
        forward = self.problem(kind) if self.changed else plain_problem(kind)
        return iop.estimate(forward, data, **options)


@functools.cache
def plain_problem(kind):
    return Units().problem(kind)


@functools.cache
def plain_fit(kind):
    return Units().fit(kind)


def without_numbers(fit):
    return [re.sub(r"\de[-+]\d|[-+*\d.\s]", "", text) for text in fit.warnings]


@pytest.mark.filterwarnings("ignore::pyomo_iop.IOPWarning")
@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize("kind", ["box", "budget", "simplex", "on a bound", "unidentified", "LP"])
def test_a_fit_follows_the_units(kind, seed):
    units = Units(seed)
    plain, other = plain_fit(kind), units.fit(kind)
    assert other.status == plain.status
    assert other.prediction_risk / units.x**2 == pytest.approx(plain.prediction_risk, rel=1e-6)
    assert without_numbers(other) == without_numbers(plain)
    for name in ("undetermined", "at_bound", "informative_share"):
        assert getattr(other.diagnostics, name) == getattr(plain.diagnostics, name)
    theta = (other.theta.to_numpy() - units.theta0) / units.theta
    if kind == "LP":
        ranges = (other.ranges().to_numpy() - units.theta0[:, None]) / units.theta[:, None]
        assert ranges == pytest.approx(plain.ranges().to_numpy(), abs=1e-4)
        return
    errors = plain.standard_errors().to_numpy()
    assert other.standard_errors().to_numpy() / units.theta == pytest.approx(
        errors, rel=1e-3, nan_ok=True
    )
    determined = ~plain.theta.index.isin(plain.diagnostics.undetermined)
    assert theta[determined] == pytest.approx(plain.theta.to_numpy()[determined], abs=1e-5)


@pytest.mark.parametrize("options", [{"loss": "cauchy"}, {"scale": "auto"}, {"prior": "auto"}])
def test_an_estimated_objective_follows_the_units(options):
    units = Units(7)
    theta = (units.fit("budget", **options).theta.to_numpy() - units.theta0) / units.theta
    assert theta == pytest.approx(Units().fit("budget", **options).theta.to_numpy(), abs=1e-4)
