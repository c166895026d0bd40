"""An estimate, and everything that can be asked of it."""

from __future__ import annotations

import os
import warnings
from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import stdtrit

from pyomo_iop import _checks, _memory
from pyomo_iop.algebra import Array
from pyomo_iop.algebra.storage import dense, pieces
from pyomo_iop.data import Observations
from pyomo_iop.data.matching.tables import describe_columns
from pyomo_iop.data.observations import as_fitted
from pyomo_iop.data.packed import held_u, held_y
from pyomo_iop.errors import (
    DataError,
    IOPWarning,
    NotApplicableError,
    OptionError,
    SolverError,
    listing,
)
from pyomo_iop.fitting.record import Record
from pyomo_iop.fitting.unsolvable import REASON, usable_rows
from pyomo_iop.forward.arguments import ColumnNames, bind_data, input_matrix, input_rows
from pyomo_iop.forward.problem import ForwardProblem, model_of
from pyomo_iop.forward.route import parameter_columns
from pyomo_iop.forward.routes import route_of
from pyomo_iop.forward.solution import STATUS_NAMES
from pyomo_iop.inference import asymptotics, bootstrap, prediction, profiles, ranges
from pyomo_iop.inference.asymptotics import Covariance
from pyomo_iop.inference.derived import Derived
from pyomo_iop.inference.diagnostics import Diagnostics, diagnose
from pyomo_iop.objectives.choices.likelihood import expected_cells
from pyomo_iop.objectives.objective import PREDICTION_RISK, RISK
from pyomo_iop.objectives.risk import Risk
from pyomo_iop.objectives.scores import Scores
from pyomo_iop.problem.model import Model
from pyomo_iop.results import plots, storage, summary, transfer

_FOR_MARGINS = 200  # of many sparse rows: enough for an interval of 99%
_SAME_RISK = 1e-6  # relatively, or as errors in spreads of the columns


def _warn(message: str) -> None:
    warnings.warn(message, IOPWarning, stacklevel=4)


def _check_kind(kind: str | None, block: Any, *others: str) -> None:
    if kind is not None:
        _checks.choice("kind", kind, (*asymptotics.KINDS, *others))
    if block is not None and kind != "bootstrap":
        raise OptionError("block needs kind='bootstrap'")


class Fit:
    """The result of ``estimate``, ``solve_model`` or ``load_fit``.

    Attributes
    ----------
    theta : pandas.Series
        The estimate, by Pyomo name.
    risk : float
        Q_n at epsilon = 0, the mean squared distance to the optimal set, from forward solves.
    prediction_risk : float
        The mean squared distance to ``predict(u)``. It equals ``risk`` if there are no ties.
    objective : float
        The value of what was minimised, which ``summary()`` names.
    status : str
        ``"global"``, ``"local"``, ``"grid"``, ``"surrogate"`` or ``"limit"``.
    lower_bound, gap : float or None
        A proved bound on the least objective, and the relative distance to it.
    method : str
    solver : str or None
        The solver that ran, if the method solved a Pyomo model.
    surface : pandas.DataFrame or None
        For enumeration, the ``risk``, or other ``objective``, at each point of the grid.
    log_likelihood : float or None
        That of a logit.
    details : dict
        What the method reports of its run, such as ``picked``, ``gamma`` or ``nodes``.
    n : int
    dropped : dict
        The number of rows that were left out, by the reason.
    time : float
        Seconds.
    """

    def __init__(self, model: Model, scores: Scores | None, record: Record) -> None:
        self._general, self._known_scores, self._draft = model, scores, record
        self._model = scores.model if scores else model  # as reduced for the data's inputs
        self._covariances: dict[str, Covariance | str] = {}  # or why there is none
        self._ranges: Array | None = None
        self._margins: dict[float, prediction.Margins] = {}  # by level
        self._labels = ColumnNames(**record.labels)
        self.theta: pd.Series = record.theta.copy()
        self.status, self.dropped = record.status, dict(record.dropped)
        self.method, self.n, self.time = record.method, record.n, record.time
        self.details = {key: value for key, value in record.details.items() if key != "surface"}
        self.solver: str | None = record.details.get("solver")
        self.log_likelihood: float | None = record.details.get("log_likelihood")
        self.surface: pd.DataFrame | None = record.details.get("surface")

    @cached_property
    def _record(self) -> Record:
        """A fit that ran out of time is scored only when it is asked."""
        return self._draft.scored(self._scores) if np.isnan(self._draft.risk) else self._draft

    @cached_property
    def risk(self) -> float:
        return self._record.risk

    @cached_property
    def prediction_risk(self) -> float:
        return self._record.prediction_risk

    @cached_property
    def objective(self) -> float:
        return self._record.objective

    @cached_property
    def lower_bound(self) -> float | None:
        return self._record.lower_bound

    @cached_property
    def gap(self) -> float | None:
        return self._record.gap

    @property
    def _theta(self) -> Array:
        return self._draft.theta.to_numpy()

    @property
    def _scores(self) -> Scores:
        if self._known_scores is None:
            raise DataError("this needs the observations: use load_fit(path, problem, data)")
        return self._known_scores

    @property
    def _data(self) -> Observations:
        return self._scores.data

    @property
    def _minimised(self) -> Risk:
        return Risk(self._model, self._data, self._draft.minimised)

    @cached_property
    def diagnostics(self) -> Diagnostics:
        """Identifiability and goodness of fit."""
        with _memory.explained():
            return diagnose(self._scores, self._record)

    @property
    def warnings(self) -> list[str]:
        """What to know before using the estimate."""
        return [*self._record.notes, *self.diagnostics.warnings]

    def predict(self, u: Any, *, problem: ForwardProblem | None = None) -> Array:
        """Return the optimal observed decisions, n by observed, for rows of inputs.

        Of several optimal decisions it takes the analytic centre, which splits a load equally
        between like plants. A row with no solution is NaN, with a warning. ``problem`` is
        another one to solve at this theta, whose unknowns match by name.
        """
        model = self._general if problem is None else model_of(problem)
        theta = transfer.theta_for(model, self._draft.theta)
        u = input_rows(model, u, self._labels if model.inputs == self._model.inputs else None)
        model, shape = model.for_inputs(u), (u.shape[0], len(model.observed_names))
        _memory.require(shape, "the predictions")
        model.convexity.check(u, theta)
        route, cells, status = route_of(model), np.empty(shape), np.empty(shape[0], dtype=int)
        for rows in pieces(np.arange(len(cells)), model.width):
            parameters = parameter_columns(dense(u[rows]), theta)
            solution = route.break_ties(route.solve(parameters), parameters)
            cells[rows], status[rows] = route.observe(solution, parameters).T, solution.status
        if lost := np.flatnonzero(status).tolist():
            cause = STATUS_NAMES[status[lost[0]]]
            message = f"{len(lost)} of {len(cells)} predictions are NaN; row {lost[0]} is {cause}."
            warnings.warn(message, IOPWarning, stacklevel=2)
        return cells

    def prediction_intervals(self, u: Any, level: float = 0.9) -> tuple[Array, Array]:
        """Return ``lower, upper``, shaped like ``predict(u)``, for new observations.

        Each cell's interval comes from the fit's own errors in that column, so the model need not
        be right. It is cut to the decision's bounds, unless the readings themselves cross them.
        """
        level, u = _checks.fraction("level", level), input_matrix(self._model, u, self._labels)
        if level not in self._margins:
            if self._known_scores is None and self._margins:
                raise OptionError(
                    f"without its data, a saved fit has intervals only where level is one of "
                    f"{listing(list(self._margins))}; got {level}"
                )
            self._margins.update(prediction.margins(self._scores.sample(_FOR_MARGINS), (level,)))
        known = self._margins[level]
        if np.isinf(known.offsets).any():
            message = f"Some columns have too few readings to limit an interval of level {level}."
            warnings.warn(message, IOPWarning, stacklevel=2)
        lower, upper = prediction.intervals(self._model, u, self._theta, self.predict(u), known)
        return lower, upper

    def load_into(self, model: Any) -> None:
        """Set a Pyomo model's unknowns to theta: a Param gets its value, and a Var is fixed."""
        transfer.load_into(model, self._draft.theta)

    def probabilities(self, u: Any) -> Array:
        """Return, for a logit, the probability that each observed decision is 1: n by observed.

        For a decision that is not binary, it is the mean over the row's options.
        """
        if self._draft.estimator != "logit":
            raise NotApplicableError("only a fit by method='logit' has probabilities")
        u = input_matrix(self._model, u, self._labels)
        model, noise = self._general.for_inputs(u), self._draft.details.get("noise", 1.0)
        return expected_cells(model, u, self._theta, noise)

    def residuals(self) -> pd.DataFrame:
        """Return each observation less its fitted value, by the data's row.

        That is its nearest optimal point or, if the fit minimised their errors, its prediction.
        """
        data, fitted = self._data, self._scores.fitted(self._draft.minimised)
        return pd.DataFrame(
            held_y(data) - fitted, data.rows, self._model.observed_names, copy=False
        )

    def ranges(self) -> pd.DataFrame:
        """Return each unknown's extent over all theta that give the same fitted decisions.

        The columns are ``lower`` and ``upper``. This is not a confidence interval: it ignores
        the noise. And the unknowns need not be able to reach their ends all at once.
        """
        if self._ranges is None:
            self._ranges = ranges.extents(self._scores, self._record, self.diagnostics)
        return pd.DataFrame(self._ranges.copy(), self._model.unknowns, ["lower", "upper"])

    def _compute_covariance(self, kind: str, clusters: Any = None) -> Covariance:
        return asymptotics.covariance(self._scores, self._record, self.diagnostics, kind, clusters)

    def _kept_covariance(self, kind: str) -> Covariance | str:
        if kind == "cr2" and kind not in self._covariances and self._known_scores is None:
            kind = "sandwich"  # all that a file of version 1 holds
        if kind not in self._covariances:
            try:
                self._covariances[kind] = self._compute_covariance(kind)
            except NotApplicableError as error:
                self._covariances[kind] = str(error)
        return self._covariances[kind]

    @property
    def _dependent(self) -> bool:
        """Whether the rows' scores clearly depend on those before."""
        found = self._kept_covariance("cr2")
        return not isinstance(found, str) and found.dependent

    def _covariance(self, kind: str | None, clusters: Any) -> Covariance:
        if kind is None:
            kind = "hac" if clusters is None and self._dependent else "cr2"
        _checks.choice("kind", kind, asymptotics.KINDS)
        if clusters is not None and kind in ("classical", "hac"):
            raise OptionError("clusters needs kind='cr2', 'sandwich' or 'bootstrap'")
        found = (
            self._kept_covariance(kind)
            if clusters is None
            else self._compute_covariance(kind, clusters)
        )
        if isinstance(found, str):
            raise NotApplicableError(found)
        for caveat in found.caveats:
            _warn(caveat)
        return found

    def covariance(self, kind: str | None = None, *, clusters: Any = None) -> pd.DataFrame:
        """Return the estimate's covariance; see ``standard_errors``."""
        names = self._model.unknowns
        return pd.DataFrame(self._covariance(kind, clusters).matrix.copy(), names, names)

    def _errors(self, found: Covariance) -> pd.Series:
        return pd.Series(found.errors, self._model.unknowns, name="standard_error")

    def standard_errors(self, kind: str | None = None, *, clusters: Any = None) -> pd.Series:
        """Return standard errors.

        An unknown that is on a bound or not identified gets NaN, with a warning. An LP with
        unknown costs and no prices, a surrogate estimator or a kinked objective raises
        ``NotApplicableError``.

        Parameters
        ----------
        kind : {"cr2", "sandwich", "classical", "hac"}, optional
            ``"cr2"`` is the sandwich corrected for leverage, which matters on few rows or clusters.
            ``"classical"`` assumes independent noise of one variance, divided by the weights.
            ``"hac"`` is for rows in time order. The default is ``"hac"`` if no clusters are given
            and the rows clearly depend on those before, and else ``"cr2"``.
        clusters : array-like, optional
            A label for each row; noise may be correlated within a label.
        """
        return self._errors(self._covariance(kind, clusters))

    def bootstrap(
        self,
        resamples: int = 500,
        *,
        clusters: Any = None,
        block: int | str | None = None,
        seed: Any = 0,
        n_jobs: int | None = None,
    ) -> pd.DataFrame:
        """Return theta refitted on each resample of the rows or clusters; NaN where that failed.

        For rows in time order, ``block`` is how many to draw in a row, or ``"auto"``.
        """
        length = 1
        if block is not None and clusters is not None:
            raise OptionError("give block or clusters, not both")
        if block is not None:
            errors = self.residuals().to_numpy()[self._data.weights > 0]
            length = bootstrap.block_length(block, errors)
        elif clusters is None and self._dependent:
            message = "The rows depend on those before, so resample them with block='auto'."
            warnings.warn(message, IOPWarning, stacklevel=2)
        arguments = self._model, self._data, self._record, resamples, clusters, length, seed, n_jobs
        return pd.DataFrame(bootstrap.resample(*arguments), columns=self._model.unknowns)

    def _resampled(
        self, resamples: int, clusters: Any, block: Any, seed: Any, n_jobs: Any
    ) -> Array:
        """Return the resamples that were fitted, and warn of what their spread may not show."""
        thetas = self.bootstrap(resamples, clusters=clusters, block=block, seed=seed, n_jobs=n_jobs)
        if failed := int(thetas.isna().any(axis=1).sum()):
            if failed > len(thetas) / 2:
                raise SolverError(f"{failed} of {len(thetas)} resamples could not be fitted")
            _warn(f"{failed} of {len(thetas)} resamples could not be fitted, and are left out.")
        if doubt := self._bootstrap_doubt():
            _warn(doubt)
        return thetas.dropna().to_numpy()

    def _bootstrap_doubt(self) -> str | None:
        smooth = self._record.estimator == "logit"
        if self._record.surrogate and not smooth:
            return "These intervals show a surrogate estimator's spread, but not its bias."
        found = self.diagnostics
        if (self._model.jumps and not smooth) or found.at_bound or found.undetermined:
            return (
                "For an LP, or an unknown that is on a bound or not identified, bootstrap "
                "intervals need not reach their level. Look at profile() too."
            )
        return None

    def confidence_intervals(
        self,
        level: float = 0.95,
        kind: str | None = None,
        *,
        clusters: Any = None,
        block: int | str | None = None,
        resamples: int = 500,
        seed: Any = 0,
        n_jobs: int | None = None,
    ) -> pd.DataFrame:
        """Return an interval for each unknown, as columns ``lower`` and ``upper``.

        Parameters
        ----------
        kind : {"cr2", "sandwich", "classical", "hac", "bootstrap", "profile"}, optional
            The first four are Student intervals from ``standard_errors``, cut to Theta's bounds.
            The next takes percentiles of ``bootstrap``. The last holds the values that an F test
            on ``profile`` does not reject.
        """
        level, model = _checks.fraction("level", level), self._model
        _check_kind(kind, block, "bootstrap", "profile")
        if kind == "bootstrap":
            thetas = self._resampled(resamples, clusters, block, seed, n_jobs)
            ends = np.quantile(thetas, [(1 - level) / 2, (1 + level) / 2], axis=0).T
        elif kind == "profile":
            if clusters is not None or self._record.surrogate:
                raise NotApplicableError(
                    "a profile interval needs independent rows and a fit that minimises the risk. "
                    "Use kind='bootstrap'."
                )
            if model.jumps:
                warnings.warn(
                    "For an LP a profile interval is only a guide.", IOPWarning, stacklevel=2
                )
            ends = profiles.profile_intervals(self._minimised, self._theta, level)
        else:
            found = self._covariance(kind, clusters)
            half = stdtrit(found.freedom, (1 + level) / 2) * found.errors
            ends = np.clip(
                [self._theta - half, self._theta + half], model.space.lower, model.space.upper
            ).T
        return pd.DataFrame(ends, model.unknowns, ["lower", "upper"])

    def derive(
        self,
        function: Callable[[pd.Series], Any],
        level: float = 0.95,
        kind: str | None = None,
        *,
        clusters: Any = None,
        block: int | str | None = None,
        resamples: int = 500,
        seed: Any = 0,
        n_jobs: int | None = None,
    ) -> Any:
        """Return the ``estimate``, ``std_error``, ``lower`` and ``upper`` of a function of theta.

        ``function`` takes theta as a Series. If it returns a number, the result is a Series; if a
        sequence, dict or Series, a DataFrame with a row for each value. The other arguments are
        those of ``confidence_intervals``. Every kind but ``"bootstrap"`` uses the delta method.
        """
        level, derived = _checks.fraction("level", level), Derived(function, self._draft.theta)
        _check_kind(kind, block, "bootstrap")
        if kind == "bootstrap":
            thetas = self._resampled(resamples, clusters, block, seed, n_jobs)
            return derived.by_resamples(thetas, level)
        return derived.by_slopes(self._covariance(kind, clusters), self._model.space, level)

    def profile(self, unknown: str | None = None, values: Any = None) -> pd.DataFrame:
        """Return the least ``risk``, and the unknowns that give it, as one unknown is varied.

        By default it takes 41 values across its range, and its estimate. With a loss, a scale or
        a penalty the last column is ``objective``.
        """
        model, space = self._model, self._model.space
        only = model.unknowns[0] if unknown is None and space.size == 1 else unknown
        k = model.unknowns.index(
            _checks.choice("unknown", getattr(only, "name", only), model.unknowns)
        )
        if values is None:
            low, high, centre = space.lower[k], space.upper[k], self._theta[k]
            ends = np.where(
                np.isfinite([low, high]),
                [low, high],
                centre + np.array([-1, 1]) * (abs(centre) or 1),
            )
            values = np.union1d(np.linspace(ends[0], ends[1], 41), centre)
        values = np.array([_checks.real("values", value) for value in np.ravel(values).tolist()])
        rows = profiles.Profile(self._minimised, self._theta, k, space.width[k]).along(values)
        rows[:, 1 + k], name = values, self._draft.minimised.column
        return pd.DataFrame(np.roll(rows, -1, axis=1), columns=[*model.columns(name), name])

    def _report(self) -> summary.Report:
        found = self._kept_covariance("hac" if self._dependent else "cr2")
        errors = None if isinstance(found, str) else self._errors(found)
        lacking = errors is None or errors.isna().any()
        if self._ranges is None and lacking and self._known_scores is not None:
            self._ranges = ranges.quick_extents(self._scores, self._record)
        return summary.Report(
            self._model.space,
            self._record,
            self.diagnostics,
            errors,
            summary.errors_note(found, self._dependent),
            self._ranges if lacking else None,
            self.warnings,
            describe_columns(self._model, self._record.labels),
        )

    def _shown(self) -> tuple[summary.Report, dict[str, str], pd.DataFrame]:
        report = self._report()
        return report, summary.facts(report), summary.unknowns(report)

    def summary(self) -> str:
        """Return the estimate, what was proved, how well it fits, and the warnings, as text."""
        return summary.as_text(*self._shown())

    def _repr_html_(self) -> str:
        return summary.as_html(*self._shown())

    def to_dict(self) -> dict[str, Any]:
        """Return the fit as plain values that JSON can hold, with None for what is not finite."""
        return storage.plain_report(self._report())

    def plot(
        self, kind: str = "all", *, path: str | os.PathLike[str] | None = None, ax: Any = None
    ) -> Any:
        """Draw the fit, and return the matplotlib figure. Needs the extra ``plot``.

        Parameters
        ----------
        kind : {"all", "risk", "fitted", "residuals", "intervals"}
        path : optional
            A file to save the figure to.
        ax : matplotlib Axes, optional
            Where to draw a single kind.
        """
        subject = plots.Subject(
            self._minimised, self._theta, self.residuals, self.confidence_intervals
        )
        return plots.plot_fit(subject, kind, path, ax)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the fit as versioned JSON, without the observations."""
        kinds = self._covariances if self._known_scores is None else asymptotics.KINDS
        covariances = {kind: self._kept_covariance(kind) for kind in kinds}
        margins = self._margins
        if self._known_scores is not None:
            margins = prediction.margins(self._scores.sample(_FOR_MARGINS), prediction.SAVED_LEVELS)
        extents = self._report().ranges
        stored = storage.Stored(self._record, self.diagnostics, covariances, extents, margins)
        storage.write(path, self._model, stored)

    def __repr__(self) -> str:
        values = ", ".join(f"{name}={value:.6g}" for name, value in self.theta.iloc[:6].items())
        more = ", ..." * (len(self.theta) > 6)
        return f"<Fit: {values}{more}; risk {self.risk:.6g}, {self.status}, by {self.method}>"


def load_fit(
    path: str | os.PathLike[str], problem: ForwardProblem, data: Observations | None = None
) -> Fit:
    """Read a fit that ``Fit.save`` wrote for the same problem.

    The bootstrap, profiles, residuals and plots need ``data``, the observations that were fitted.
    """
    model = model_of(problem)
    stored = storage.read(path, model)
    record, scores = stored.record, None
    if data is not None:
        data = bind_data(model, as_fitted(data, record.n), like=ColumnNames(**record.labels))
        if REASON in record.dropped:
            data = usable_rows(model, data, {"infeasible": "drop"})
        scores = Scores(model.for_inputs(held_u(data)), data, record.theta.to_numpy())
        exact = Risk(model, data).of_errors(_SAME_RISK)
        if data.n != record.n or not np.isclose(scores.value(RISK), record.risk, _SAME_RISK, exact):
            raise DataError(
                f"data is not what {os.fspath(path)} was fitted to: the rows or the risk differ"
            )
        if np.isnan(record.prediction_risk):
            record.prediction_risk = scores.value(PREDICTION_RISK)
    fit = Fit(model, scores, record)
    fit.diagnostics, fit._covariances = stored.diagnostics, stored.covariances
    fit._ranges, fit._margins = stored.ranges, stored.margins
    return fit
