"""The risk as one formula agrees with the risk from checked forward solves."""

import numpy as np
import pyomo.environ as pyo
import pytest
from hypothesis import given
from hypothesis import strategies as st
from models import read

import pyomo_iop as iop
from pyomo_iop.objectives.batch import BatchLoss
from pyomo_iop.objectives.risk import Risk


@pytest.fixture(scope="module")
def forward():
    """Unknowns in bounds and in curvature, bounds that can cross, and an unobserved decision."""
    m = pyo.ConcreteModel()
    m.x, m.theta = pyo.Var(range(4), bounds=(-1, 2)), pyo.Var(range(3), bounds=(0, 2))
    m.u = pyo.Param(range(2), mutable=True, initialize=1)
    x, u, theta = m.x, m.u, m.theta
    m.cost = pyo.Objective(
        expr=(x[0] - theta[0] * u[0] - theta[1]) ** 2
        + theta[2] * x[1] ** 2
        - u[1] * x[1]
        + (x[2] - theta[1] ** 2) ** 2
        + x[3] ** 2
    )
    m.cap = pyo.Constraint(expr=x[2] <= 2 * theta[0] + u[0] - 1)
    return read(m, observed=[x[2], x[0], x[1]])


@given(st.integers(0, 10**6), st.sampled_from([3, 500]), st.booleans())
def test_values_and_slopes(forward, seed, n, gaps):
    rng = np.random.default_rng(seed)
    y = rng.normal(size=(n, 3))
    y[::2, 1] = np.nan if gaps else 0
    data = iop.Observations(rng.uniform(-1, 1, (n, 2)), y, rng.uniform(0, 1, n))
    thetas = np.vstack([rng.uniform(0, 2, (5, 3)), [1, 1, 0], [0, 1, 1]])
    risk = Risk(forward._model, data)
    fast, solved = risk(thetas, slopes=True), BatchLoss.__call__(risk, thetas, slopes=True)
    finite = np.isfinite(solved.value)
    assert fast.value == pytest.approx(solved.value)
    assert risk(thetas).value == pytest.approx(solved.value)
    assert fast.status.tolist() == solved.status.tolist()
    assert fast.gradient[finite] == pytest.approx(solved.gradient[finite])
    assert fast.hessian[finite] == pytest.approx(solved.hessian[finite])
