"""A fit in which some unknowns differ between agents."""

from __future__ import annotations

import os
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from functools import cached_property
from typing import Any, NoReturn

import numpy as np
import pandas as pd

from pyomo_iop import _checks
from pyomo_iop._warn import warn
from pyomo_iop.algebra import Array
from pyomo_iop.data.matching.tables import describe_columns
from pyomo_iop.data.spread import column_spreads
from pyomo_iop.errors import DataError, NotApplicableError, OptionError
from pyomo_iop.fitting.record import Record
from pyomo_iop.forward.arguments import input_matrix, label_codes
from pyomo_iop.forward.problem import ForwardProblem, model_of
from pyomo_iop.forward.routes import route_of
from pyomo_iop.inference.asymptotics import Covariance
from pyomo_iop.inference.derived import Derived
from pyomo_iop.inference.diagnostics import Diagnostics
from pyomo_iop.inference.prediction import decision_bounds
from pyomo_iop.objectives.scores import Scores
from pyomo_iop.population import prediction, uncertainty
from pyomo_iop.population.ascent import LEAST_NOISE
from pyomo_iop.population.fitted import Fitted
from pyomo_iop.population.marginal import Marginal
from pyomo_iop.problem.model import Model
from pyomo_iop.results import plots, population_summary, storage, summary, transfer
from pyomo_iop.results.agent_labels import agent_codes
from pyomo_iop.results.fit import Fit

_STRAYS = 0.005  # so small a share of readings beyond a decision's bound leaves it standing


class PopulationFit(Fit):
    """The result of ``estimate`` with ``random``. It has what a ``Fit`` has, and:

    Attributes
    ----------
    theta : pandas.Series
        The shared unknowns, and each random one's centre: its mean, or exp of its mean log.
    spread : pandas.Series
        Each random unknown's deviation, or that of its log. Errors and intervals have these as
        the rows ``spread[name]``, and the function of ``derive`` may look them up. Their intervals
        are skewed, as a variance's is, and a spread of zero has one too.
    agents : pandas.DataFrame
        For each group, every unknown's posterior mean, of the log if it is lognormal, and
        ``sd[name]``. They take the population as known.
    log_likelihood : float
        With the groups' draws integrated out.
    risk, prediction_risk : float
        The first is at ``theta``, and the second of each agent's own predictions.

    Notes
    -----
    The default kind of errors is ``"classical"``, from the likelihood's curvature. ``"sandwich"``,
    or ``"cr2"``, asks only that the groups be independent, or else ``clusters`` of them.
    """

    def __init__(self, model: Model, scores: Scores | None, record: Record, fitted: Fitted) -> None:
        super().__init__(model, scores, record)
        self._fitted, population = fitted, fitted.population
        spreads = uncertainty.reported(fitted, fitted.estimate.at)[len(self.theta) :]
        self._spreads = pd.Series(spreads, fitted.spread_names)
        self.spread = pd.Series(spreads, list(population.shapes), name="spread")
        means, deviations = np.zeros((2, len(fitted.labels), len(self.theta)))
        means[:] = self._theta
        means[:, population.random], variances = fitted.estimate.moments.swapaxes(0, 1)
        deviations[:, population.random] = np.sqrt(variances) * (spreads > 0)
        names = [*model.unknowns, *(f"sd[{name}]" for name in model.unknowns)]
        self.agents = pd.DataFrame(np.hstack([means, deviations]), fitted.labels, names)

    @property
    def _estimates(self) -> pd.Series:
        return pd.concat([self._draft.theta, self._spreads])

    def _restore(self, stored: storage.Stored) -> None:
        assert stored.population is not None
        super()._restore(stored)
        _, self._of_parameters, self._zero_limits, self._bounded = stored.population
        self.prediction_risk = stored.record.prediction_risk

    # Predictions

    def _codes(self, groups: Any, given: Any, count: int, model: Model) -> Array:
        return agent_codes(groups, given, count, self._fitted.labels, model, self._labels)

    def _means(self, model: Model, respond: prediction.Response, u: Array, codes: Array) -> Array:
        places = pd.Series(np.arange(len(self.theta)), self.theta.index)
        places = transfer.theta_for(model, places)
        parts = prediction.mixtures(self._fitted, codes, route_of(model).chunk)
        parts = (part._replace(theta=part.theta[:, places]) for part in parts)
        found = prediction.means(model, respond, u, parts)
        if lost := np.flatnonzero(np.isnan(found[:, 0])).tolist():
            warn(f"{len(lost)} of {len(u)} predictions are NaN; row {lost[0]} has no solution.")
        return found

    def predict(
        self, u: Any, groups: Any = None, *, problem: ForwardProblem | None = None
    ) -> Array:
        """Return the mean optimal decisions, n by observed, over each agent's posterior.

        ``groups`` is a label for each row, the name of such a column of ``u``, or one label for
        all. With no label or a new one, the mean is over the population. Draws at which a row has
        no solution are left out.
        """
        model = self._general if problem is None else model_of(problem)
        theta = transfer.theta_for(model, self._draft.theta)
        inputs = input_matrix(
            model, u, self._labels if model.inputs == self._model.inputs else None
        )
        codes, model = self._codes(groups, u, len(inputs), model), model.for_inputs(inputs)
        model.convexity.check(inputs, theta)
        return self._means(model, prediction.decisions(model), inputs, codes)

    def probabilities(self, u: Any, groups: Any = None) -> Array:
        """Return a logit's probabilities, as means like those of ``predict``."""
        if self._fitted.kind != "logit":
            raise NotApplicableError("only a fit by method='logit' has probabilities")
        inputs = input_matrix(self._model, u, self._labels)
        model, noise = self._general.for_inputs(inputs), self.details.get("noise", 1.0)
        codes = self._codes(groups, u, len(inputs), self._general)
        return self._means(model, prediction.chances(model, noise), inputs, codes)

    @cached_property
    def _bounded(self) -> Array:
        data = self._data
        lower, upper = decision_bounds(self._model, data.u, self._theta)
        slack = LEAST_NOISE * column_spreads(data)
        beyond = np.array([data.y < lower - slack, data.y > upper + slack]).sum(axis=1)
        return beyond <= _STRAYS * np.count_nonzero(~np.isnan(data.y), axis=0)

    def prediction_intervals(
        self, u: Any, level: float = 0.9, groups: Any = None
    ) -> tuple[Array, Array]:
        """Return ``lower, upper``, shaped like ``predict(u)``, for new observations of weight one.

        They hold the fitted noise, and what is not known of each agent's draw. They are cut to
        the decision's bounds, unless the readings themselves cross them. A column with no readings
        gets NaN.
        """
        if self._fitted.kind == "logit":
            raise NotApplicableError("a logit's new choices have no intervals; use probabilities()")
        level, inputs = _checks.fraction("level", level), input_matrix(self._model, u, self._labels)
        codes, model = (
            self._codes(groups, u, len(inputs), self._general),
            self._general.for_inputs(inputs),
        )
        model.convexity.check(inputs, self._theta)
        ends = prediction.intervals(self._fitted, model, inputs, codes, level)
        ends[..., ~np.isin(model.observed_names, list(self.details["deviation"]))] = np.nan
        bounds = decision_bounds(model, inputs, self._theta)
        lower, upper = np.clip(
            ends, *np.where(self._bounded[:, None], bounds, [[[-np.inf]], [[np.inf]]])
        )
        return lower, upper

    @cached_property
    def _own_errors(self) -> Array:
        data, respond = self._data, prediction.decisions(self._model)
        parts = prediction.mixtures(self._fitted, self._fitted.codes, route_of(self._model).chunk)
        return data.y - prediction.means(self._model, respond, data.u, parts)

    def residuals(self) -> pd.DataFrame:
        """Return each observation less its own agent's prediction, by the data's row."""
        return pd.DataFrame(self._own_errors.copy(), self._data.rows, self._model.observed_names)

    @cached_property
    def prediction_risk(self) -> float:
        return population_summary.mean_square(self._data, self._own_errors)

    # Uncertainty

    @cached_property
    def _marginal(self) -> Marginal:
        return self._fitted.marginal(self._model, self._data)

    @cached_property
    def _uncertainty(self) -> uncertainty.Uncertainty:
        separated = self.details.get("separated", [])
        return uncertainty.Uncertainty(self._fitted, self._marginal, separated)

    @cached_property
    def _of_parameters(self) -> Covariance:
        return self._uncertainty.of_parameters()

    @cached_property
    def _zero_limits(self) -> Array:
        return uncertainty.zero_limits(self._fitted, self._marginal.panel)

    @cached_property
    def diagnostics(self) -> Diagnostics:
        """Identifiability, and the fit of each agent's own predictions."""
        return population_summary.diagnose(self._scores, self._own_errors, self._uncertainty)

    def _agent_clusters(self, clusters: Any) -> Array | None:
        if clusters is None:
            return None
        codes, agents = label_codes(clusters, self._data, "clusters")[0], self._fitted.codes
        by_agent = np.zeros(len(self.agents), dtype=int)
        by_agent[agents] = codes
        if (split := np.flatnonzero(by_agent[agents] != codes)).size:
            label = self.agents.index[agents[split[0]]]
            raise DataError(f"clusters must keep each group whole, but they split {label!r}")
        return by_agent

    def _check_kind(self, kind: str | None, block: Any = None, *others: str) -> None:
        if kind == "hac" or block is not None:
            raise NotApplicableError(
                "with random unknowns the groups are the independent units, so 'hac' and block do "
                "not apply. kind='sandwich' and 'bootstrap' allow any dependence within a group."
            )
        super()._check_kind(kind, block, *others)

    def _compute_covariance(self, kind: str, clusters: Any, for_intervals: bool) -> Covariance:
        return self._uncertainty.covariance(kind, self._agent_clusters(clusters))

    def _formula(self, kind: str | None, clusters: Any) -> str:
        if kind is None:
            return "classical" if clusters is None else "sandwich"
        return "sandwich" if kind == "cr2" else kind

    def bootstrap(
        self,
        resamples: int = 500,
        *,
        clusters: Any = None,
        block: int | str | None = None,
        seed: Any = 0,
        n_jobs: int | None = None,
    ) -> pd.DataFrame:
        """Return theta and the spreads, refitted on each resample of the groups or clusters."""
        self._check_kind(None, block)
        units = resamples, self._agent_clusters(clusters)
        found = uncertainty.resample(self._fitted, self._marginal.panel, *units, seed, n_jobs)
        return pd.DataFrame(found, columns=self._estimates.index)

    def _bootstrap_doubt(self) -> str | None:
        """The integral over the draws smooths the jumps that trouble a pooled bootstrap."""
        return None

    def _ends_by_profile(self, clusters: Any, level: float) -> Array:
        self._no_single_theta("a profile")

    def _ends_by_errors(self, found: Covariance, level: float) -> Array:
        sizes = self._spreads.to_numpy(), found.errors[len(self.theta) :], self._zero_limits
        spreads = uncertainty.spread_intervals(*sizes, found.freedom, level)
        return np.hstack([super()._ends_by_errors(found, level), spreads])

    def _derived(self, function: Callable[[pd.Series], Any]) -> Derived:
        """The function gets the spreads only if it fails without them."""
        with suppress(OptionError):
            return super()._derived(function)
        space, extra = self._model.space, (0, len(self._spreads))
        parts = zip((space.lower, space.upper, space.width), (0.0, np.inf, 1.0), strict=True)
        limits = [np.pad(part, extra, constant_values=fill) for part, fill in parts]
        return Derived(function, self._estimates, limits)

    def _no_single_theta(self, what: str) -> NoReturn:
        raise NotApplicableError(
            f"{what} is of the risk at one theta for all, and this fit has random unknowns. Use "
            "confidence_intervals() or bootstrap()."
        )

    def profile(self, unknown: str | None = None, values: Any = None) -> pd.DataFrame:
        """Raise ``NotApplicableError``."""
        self._no_single_theta("a profile")

    def ranges(self) -> pd.DataFrame:
        """Raise ``NotApplicableError``."""
        self._no_single_theta("a range")

    # Reports

    def _report(self) -> summary.Report:
        found = self._kept_covariance("classical")
        return summary.Report(
            space=self._model.space,
            record=replace(self._record, prediction_risk=self.prediction_risk),
            diagnostics=self.diagnostics,
            errors=None if isinstance(found, str) else self._errors(found),
            errors_note=summary.errors_note(found, False),
            ranges=None,
            warnings=self.warnings,
            columns=describe_columns(self._model, self._draft.labels),
        )

    def _shown(self) -> tuple[summary.Report, dict[str, str], pd.DataFrame]:
        report = self._report()
        table = population_summary.unknowns(report, self.spread)
        return report, population_summary.facts(report), table

    def to_dict(self) -> dict[str, Any]:
        """Return the fit as plain values, with ``spread``, and ``agents`` as a list by column."""
        agents = {"label": self._fitted.to_dict()["labels"]["values"]}
        agents.update(zip(self._model.columns("label"), self.agents.T.to_numpy(), strict=False))
        agents.update(self.agents.iloc[:, len(self.theta) :].to_dict("list"))
        own = {"log_likelihood": self.log_likelihood, "spread": self.spread, "agents": agents}
        return super().to_dict() | storage.plain(own, lambda _: None)

    def plot(
        self, kind: str = "all", *, path: str | os.PathLike[str] | None = None, ax: Any = None
    ) -> Any:
        """Draw the fit, and return the matplotlib figure. Needs the extra ``plot``.

        ``kind`` is ``"all"``, ``"agents"``, ``"intervals"``, ``"fitted"`` or ``"residuals"``. The
        second and third need no data.
        """
        with_data = kind not in ("agents", "intervals")
        minimised: Any = self._minimised if with_data else None
        subject = plots.Subject(minimised, self._theta, self.residuals, self.confidence_intervals)
        agents = {
            name: (self.agents[name], self.agents[f"sd[{name}]"], shape == "lognormal")
            for name, shape in self._fitted.population.shapes.items()
        }
        return plots.plot_population(subject, self._estimates, agents, kind, path, ax)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the fit as versioned JSON, with its agents but without the observations."""
        covariances = {kind: self._kept_covariance(kind) for kind in ("classical", "sandwich")}
        own = self._fitted, self._of_parameters, self._zero_limits, self._bounded
        parts = self._report().record, self.diagnostics, covariances, None
        storage.write(path, self._model, storage.Stored(*parts, {}, storage.StoredPopulation(*own)))

    def __repr__(self) -> str:
        values = ", ".join(
            f"{name}={value:.6g}" for name, value in self._estimates.iloc[:6].items()
        )
        more = ", ..." * (len(self._estimates) > 6)
        return (
            f"<Fit of {len(self.agents):,} agents: {values}{more}; log-likelihood "
            f"{self.log_likelihood:.7g}, {self.status}>"
        )
