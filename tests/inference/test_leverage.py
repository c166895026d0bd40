"""Errors that are corrected for leverage, against the formulas written out in full."""

import numpy as np
import pytest
import statsmodels.api as sm
from models import regression
from scipy import stats
from scipy.linalg import block_diag, fractional_matrix_power

import pyomo_iop as iop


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
