"""``estimate`` as a scikit-learn regressor. Only asking for it imports this file."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
import scipy.sparse as sp
from sklearn.base import BaseEstimator, RegressorMixin
from sklearn.utils.validation import check_is_fitted, validate_data

from pyomo_iop.algebra import Array
from pyomo_iop.data import Observations
from pyomo_iop.errors import OptionError, listing
from pyomo_iop.forward.problem import ForwardProblem
from pyomo_iop.objectives.options import OPTIONS
from pyomo_iop.results.population_fit import PopulationFit
from pyomo_iop.workflows.estimation import estimate


def _by_position(groups: Any) -> Any:
    """scikit-learn pairs its arguments by position, whatever their indexes."""
    return groups.tolist() if isinstance(groups, pd.Series) else groups


class InverseRegressor(RegressorMixin, BaseEstimator):
    """Predicts decisions from inputs, by a forward problem whose unknowns it estimates.

    The parameters are those of ``estimate``; ``options`` is a dict of any others. After ``fit``,
    the attribute ``fit_`` is the ``Fit``. Needs the extra ``sklearn``.

    Examples
    --------
    >>> from pyomo_iop import synthetic
    >>> problem, data, _ = synthetic.fop_b(n=50, noise=0)
    >>> round(InverseRegressor(problem).fit(data.u, data.y).score(data.u, data.y), 6)
    1.0
    """

    def __init__(
        self,
        problem: ForwardProblem,
        method: str = "auto",
        *,
        loss: str | None = None,
        threshold: Any = None,
        scale: Any = None,
        ridge: Any = None,
        lasso: Any = None,
        prior: Any = None,
        random: Any = None,
        time_limit: float | None = None,
        seed: Any = 0,
        options: dict[str, Any] | None = None,
    ) -> None:
        self.problem, self.method, self.options = problem, method, options
        self.loss, self.threshold, self.scale = loss, threshold, scale
        self.ridge, self.lasso, self.prior = ridge, lasso, prior
        self.random, self.time_limit, self.seed = random, time_limit, seed

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = tags.target_tags.multi_output = True
        tags.regressor_tags.poor_score = True  # on data that its problem is not about
        return tags

    def _checked(self, X: Any, reset: bool) -> Any:
        """A frame keeps its labels, which match its columns to the inputs."""
        numbers = validate_data(self, X, reset=reset, accept_sparse="csr")
        return X if isinstance(X, pd.DataFrame) else numbers

    def fit(
        self, X: Any, y: Any, sample_weight: Any = None, groups: Any = None
    ) -> InverseRegressor:
        """Estimate the unknowns from the inputs ``X`` and the observed decisions ``y``.

        With ``random``, ``groups`` has a label for each row.
        """
        if y is None:
            raise OptionError("fit requires y to be passed, but the target y is None")
        if not isinstance(self.options, dict | None):
            raise OptionError(f"options must be a dict, got {self.options!r}")
        if taken := sorted({"problem", "data", "method"} & set(self.options or {})):
            raise OptionError(f"options must not hold {listing(taken)}")
        own = {name: getattr(self, name) for name in (*OPTIONS, "time_limit", "random")}
        own["groups"] = _by_position(groups)
        options = {name: value for name, value in own.items() if value is not None}
        options = {"seed": self.seed, **options, **(self.options or {})}
        y = y if isinstance(y, pd.DataFrame | pd.Series) or sp.issparse(y) else np.asarray(y)
        weights = None if sample_weight is None else np.asarray(sample_weight)
        data = Observations(self._checked(X, reset=True), y, weights)
        self.fit_ = estimate(self.problem, data, self.method, **options)
        # scikit-learn compares predictions with y by position, so they take its order.
        given, matched = data.decision_names or [], self.fit_._labels.decision_names or []
        by_label = given and set(given) <= set(matched)
        self._columns = [matched.index(label) for label in given] if by_label else slice(None)
        self._flat = y.ndim == 1
        return self

    def predict(self, X: Any, groups: Any = None) -> Array:
        """Return the optimal decisions, laid out like the ``y`` that was fitted.

        With ``random`` they are those of the agents ``groups``, or the population's mean.
        """
        check_is_fitted(self, "fit_")
        if groups is not None and not isinstance(self.fit_, PopulationFit):
            raise OptionError("groups needs a regressor with random unknowns")
        agents = {} if groups is None else {"groups": _by_position(groups)}
        predicted = self.fit_.predict(self._checked(X, reset=False), **agents)[:, self._columns]
        return predicted[:, 0] if self._flat and predicted.shape[1] == 1 else predicted
