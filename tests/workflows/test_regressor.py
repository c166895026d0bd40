"""InverseRegressor in scikit-learn's tools, against its own linear models."""

import re
import sys

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
import scipy.sparse as sp
from models import ROOT, read, regression
from sklearn.linear_model import LinearRegression
from sklearn.model_selection import cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils import estimator_checks

import pyomo_iop as iop


def test_a_pipeline_scores_as_a_linear_regression_does():
    rng = np.random.default_rng(0)
    u, weights = rng.normal(size=(40, 2)), rng.uniform(1, 3, 40)
    y = u @ [1, 2] + rng.normal(size=40)
    both = iop.InverseRegressor(regression(2)), LinearRegression(fit_intercept=False)
    ours, theirs = (cross_val_score(make_pipeline(StandardScaler(), r), u, y, cv=2) for r in both)
    assert ours == pytest.approx(theirs)
    ours, theirs = (one.fit(u, y, weights).predict(u) for one in both)
    assert ours == pytest.approx(theirs)
    rows = sp.coo_matrix(u)
    assert both[0].fit(rows, y, weights).predict(rows) == pytest.approx(theirs)


def test_predictions_take_the_order_of_the_fitted_columns():
    m = pyo.ConcreteModel()
    m.u, m.theta, m.a, m.b = pyo.Param(mutable=True, initialize=1), pyo.Var(), pyo.Var(), pyo.Var()
    m.cost = pyo.Objective(expr=(m.a - m.theta) ** 2 + (m.b - m.u) ** 2)
    u, y = pd.DataFrame({"u": [1, 2]}), pd.DataFrame({"b": [1, 2], "a": [7, 7]})
    assert iop.InverseRegressor(read(m)).fit(u, y).predict(u) == pytest.approx(y.to_numpy())
    with pytest.raises(iop.OptionError, match="options must be"):
        iop.InverseRegressor(read(m), options=3).fit(u, y)
    with pytest.raises(iop.OptionError, match="options must not hold method"):
        iop.InverseRegressor(read(m), options={"method": "kka"}).fit(u, y)


@pytest.mark.parametrize(
    ("check", "inputs"),
    [
        ("no_attributes_set_in_init", 1),
        ("get_params_invariance", 1),
        ("set_params", 1),
        ("estimators_unfitted", 1),
        ("requires_y_none", 2),
        ("fit_idempotent", 2),
        ("n_features_in_after_fitting", 4),
        ("estimators_pickle", 3),
        ("estimators_nan_inf", 3),
        ("methods_subset_invariance", 3),
        ("fit2d_predict1d", 3),
    ],
)
def test_scikit_learns_checks_with_as_many_inputs_as_each_has(check, inputs):
    regressor = iop.InverseRegressor(regression(inputs), options={"starts": 1})
    getattr(estimator_checks, f"check_{check}")("InverseRegressor", regressor)


def test_the_package_does_not_need_scikit_learn(monkeypatch):
    sources = {path.name: path.read_text("utf-8") for path in ROOT.glob("pyomo_iop/**/*.py")}
    users = [name for name, text in sources.items() if re.search("(from|import) sklearn", text)]
    assert users == ["regressor.py"]
    assert not re.search(r"^(from|import) .*regressor", "".join(sources.values()), re.M)
    monkeypatch.setitem(sys.modules, "sklearn", None)
    exec("from pyomo_iop import *", {})
    with pytest.raises(iop.NotInstalledError, match="InverseRegressor needs"):
        iop.InverseRegressor(regression(1))
