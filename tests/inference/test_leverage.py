"""Errors that are corrected for leverage, against the formulas written out in full."""

import numpy as np
import pyomo.environ as pyo
import pytest
import statsmodels.api as sm
from models import read, regression
from scipy import stats
from scipy.linalg import block_diag, fractional_matrix_power

import pyomo_iop as iop
from pyomo_iop.inference import solved


def sample(n=24, rare=3):
    """The last unknown rests on the first few rows."""
    rng = np.random.default_rng(0)
    u = np.column_stack([np.ones(n), rng.normal(size=n), np.arange(n) < rare])
    y = u @ [1, 2, 3] + rng.normal(size=n) * (1 + abs(u[:, 1]))
    return u, y, iop.estimate(regression(3), iop.Observations(u, y))


def test_rows_get_hc2():
    u, y, fit = sample()
    assert fit.covariance().to_numpy() == pytest.approx(sm.OLS(y, u).fit().cov_HC2)


@pytest.mark.parametrize("size", [1, 2])
def test_intervals_follow_bell_and_mccaffrey(size):
    u, y, fit = sample()
    groups, solve = np.arange(24) // size, np.linalg.pinv(u)
    members = groups[:, None] == np.unique(groups)
    annihilator = np.eye(24) - u @ solve
    blocks = [annihilator[np.ix_(rows, rows)] for rows in members.T]
    adjusted = solve @ block_diag(*(fractional_matrix_power(block, -0.5) for block in blocks))
    intervals = fit.confidence_intervals(clusters=groups if size > 1 else None)
    for k, weights in enumerate(adjusted):
        contrasts = annihilator @ (weights[:, None] * members)
        strengths = np.linalg.eigvalsh(contrasts.T @ contrasts)
        freedom = strengths.sum() ** 2 / (strengths**2).sum()
        half = stats.t.ppf(0.975, freedom) * np.linalg.norm(y @ contrasts)
        assert intervals.iloc[k].to_numpy() - fit.theta.iloc[k] == pytest.approx([-half, half])


def test_an_unknown_that_one_row_determines_has_no_error():
    with pytest.warns(iop.IOPWarning, match=r"theta\[2\]: a single row"):
        assert sample(rare=1)[2].standard_errors().isna().tolist() == [False, False, True]


def test_many_rows_with_several_cells_get_cr2_from_a_series(monkeypatch):
    """Most rows have little leverage here, and a few have much. No slopes are kept."""
    monkeypatch.setattr(solved, "_MOST_KEPT", 0)
    m = pyo.ConcreteModel()
    m.u, m.theta = pyo.Param(mutable=True, initialize=1), pyo.Var(range(2))
    m.a, m.b = pyo.Var(), pyo.Var()
    m.cost = pyo.Objective(expr=(m.a - m.theta[0] * m.u) ** 2 + (m.b - sum(m.theta.values())) ** 2)
    rng = np.random.default_rng(0)
    u, y = rng.standard_t(3, 150), rng.normal(size=(150, 2))
    fit = iop.estimate(read(m), iop.Observations(u, y), starts=1)
    slopes = np.array([[[value, 0], [1, 1]] for value in u])
    inverse = np.linalg.inv(np.einsum("nki,nkj->ij", slopes, slopes))
    moves = [
        inverse @ row.T @ fractional_matrix_power(np.eye(2) - row @ inverse @ row.T, -0.5) @ errors
        for row, errors in zip(slopes, fit.residuals().to_numpy(), strict=True)
    ]
    assert fit.covariance("cr2").to_numpy() == pytest.approx(np.transpose(moves) @ moves, rel=1e-9)
