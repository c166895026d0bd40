"""An unknown matrix stays semidefinite, and its entries get estimates and errors."""

import pickle

import numpy as np
import pyomo.environ as pyo
import pytest
from scipy.optimize import least_squares

import pyomo_iop as iop

TRUTH = np.array([[2, 1, 0], [1, 3, -1], [0, -1, 1.5]])
UPPER = np.triu_indices(3)


def quadratic(ridge=0.0, labels=range(3), units=(1, 1, 1)):
    """The solution is inv(Q + ridge I) u, in the given units."""
    m = pyo.ConcreteModel()
    m.x, m.u = pyo.Var(labels), pyo.Param(labels, mutable=True, initialize=0)
    m.Q = iop.psd_matrix(labels)
    square = sum(m.Q.entry[i, j] * m.x[i] * m.x[j] for i in labels for j in labels)
    own = zip(m.x.values(), m.u.values(), units, strict=True)
    m.cost = pyo.Objective(
        expr=square / 2 + sum(ridge * (x / unit) ** 2 / 2 - u * x / unit for x, u, unit in own)
    )
    return m


def read(m, **options):
    return iop.ForwardProblem(m, [m.u], [m.Q], **options)


def simulated(matrix, n=60, noise=0.02):
    rng = np.random.default_rng(0)
    u = rng.normal(size=(n, 3))
    return iop.Observations(u, u @ np.linalg.inv(matrix) + noise * rng.normal(size=u.shape))


def symmetric(entries):
    matrix = np.zeros((3, 3))
    matrix[UPPER] = entries
    return matrix + np.triu(matrix, 1).T


def by_scipy(data, matrix_of, start):
    def residuals(parameters):
        return (data.u @ np.linalg.inv(matrix_of(parameters)) - data.y).ravel()

    return least_squares(residuals, start, xtol=1e-14, ftol=1e-14, gtol=1e-14)


def test_entries_and_errors_are_those_of_nonlinear_least_squares():
    data = simulated(TRUTH)
    fit, reference = iop.estimate(read(quadratic()), data), by_scipy(data, symmetric, TRUTH[UPPER])
    variances = np.diag(np.linalg.inv(reference.jac.T @ reference.jac)) * np.var(reference.fun)
    assert fit.theta.index[1] == "Q.entry[0,1]"
    assert fit.theta.to_numpy() == pytest.approx(reference.x, abs=1e-5)
    errors = fit.standard_errors(kind="classical").to_numpy()
    assert errors == pytest.approx(np.sqrt(variances), rel=0.05)


@pytest.mark.parametrize("method", ["auto", "duality"])
@pytest.mark.parametrize("shift", [1.5, 2.6], ids=["rank two", "rank one"])
def test_data_from_an_indefinite_matrix_ends_on_the_cone(shift, method):
    data = simulated(TRUTH + (3 - shift) * np.eye(3), n=12)
    fit = iop.estimate(read(quadratic(ridge=3)), data, method=method)

    def from_root(root):
        return root.reshape(3, 3) @ root.reshape(3, 3).T + 3 * np.eye(3)

    reference = by_scipy(data, from_root, np.eye(3).ravel())
    assert np.linalg.eigvalsh(symmetric(fit.theta))[0] == pytest.approx(0, abs=1e-6)
    assert fit.risk == pytest.approx(2 * reference.cost / data.n, rel=1e-5)
    assert "Q.eigenvalue[0]" in fit.diagnostics.at_bound or method == "duality"


def test_units_of_the_decisions_change_nothing():
    data, units = simulated(TRUTH + 1.5 * np.eye(3), n=12), np.array([1e-4, 1, 1e3])
    plain = iop.estimate(read(quadratic(ridge=3)), data).theta
    m = quadratic(ridge=3, units=units.tolist())
    for k in range(3):
        m.Q.entry[k, k] = float(units[k] ** -2)
    changed = iop.estimate(read(m), iop.Observations(data.u, data.y * units), scale=units).theta
    assert symmetric(changed) * np.outer(units, units) == pytest.approx(symmetric(plain), abs=1e-4)


def test_labels_bounds_and_constraints():
    m = quadratic(labels=["wheat", "corn", "rice"]).clone()
    assert m.Q.entry["rice", "wheat"] is m.Q.entry["wheat", "rice"]
    assert read(m, bounds={"Q": (-5, 5)}).bounds.loc["Q.entry[corn,corn]"].tolist() == [0, 5]
    m.trace = pyo.Constraint(expr=sum(m.Q.entry[k, k] for k in m.x) == 6)
    problem = pickle.loads(pickle.dumps(read(m, bounds={"Q": (-5, 2.5)})))
    theta = iop.estimate(problem, simulated(TRUTH)).theta
    assert np.trace(symmetric(theta)) == pytest.approx(6)
    assert theta["Q.entry[corn,corn]"] == pytest.approx(2.5)


def test_misuse_is_named():
    m = quadratic()
    with pytest.raises(iop.ModelError, match="Q is a psd_matrix"):
        iop.ForwardProblem(m, [m.u], [m.Q.entry[0, 0]])
    with pytest.raises(iop.ModelError, match="convex"):
        read(m).solve([[1, 1, 1]], [1, 2, 0, 1, 0, 1])
    for size in (0, 2.5, True, ["a", "a"], [(1, 2)]):
        with pytest.raises(iop.ModelError, match="psd_matrix takes"):
            iop.psd_matrix(size)
