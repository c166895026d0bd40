"""An estimate, and everything that can be asked of it."""

from __future__ import annotations

import os
import warnings
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import stdtrit

from pyomo_iop import _checks
from pyomo_iop.algebra import Array
from pyomo_iop.data import Observations
from pyomo_iop.errors import DataError, IOPWarning, NotApplicableError, OptionError, SolverError
from pyomo_iop.forward.arguments import bind_data, input_matrix
from pyomo_iop.forward.compiled import STATUS_NAMES
from pyomo_iop.forward.convex import engine_of
from pyomo_iop.forward.problem import ForwardProblem, model_of
from pyomo_iop.forward.route import parameter_columns
from pyomo_iop.inference import asymptotics, bootstrap, profiles
from pyomo_iop.inference.asymptotics import Covariance
from pyomo_iop.inference.diagnostics import Diagnostics, diagnose
from pyomo_iop.methods.record import Record
from pyomo_iop.objectives.risk import checked_risk, nearest_points
from pyomo_iop.problem.model import Model
from pyomo_iop.results import plots, storage, summary


def _warn(message: str) -> None:
    warnings.warn(message, IOPWarning, stacklevel=4)


class Fit:
    """The result of ``estimate``, ``solve_model`` or ``load_fit``.

    Attributes
    ----------
    theta : pandas.Series
        The estimate, by Pyomo name.
    risk : float
        Q_n at epsilon = 0, recomputed from forward solves.
    objective : float
        The method's own objective.
    status : str
        ``"global"``, ``"local"``, ``"grid"``, ``"surrogate"`` or ``"limit"``.
    lower_bound, gap : float or None
        A proved bound on the least risk, and the relative distance to it.
    method : str
    solver : str or None
        The solver that ran, if the method solved a Pyomo model.
    surface : pandas.DataFrame or None
        For enumeration, the ``risk`` at each point of the grid.
    details : dict
        What the method reports of its run, such as ``picked``, ``gamma`` or ``nodes``.
    n : int
    time : float
        Seconds.
    """

    def __init__(self, model: Model, data: Observations | None, record: Record) -> None:
        self._model, self._observations, self._record = model, data, record
        self._diagnostics: Diagnostics | None = None
        self._covariances: dict[str, Covariance | str] = {}  # or why there is none
        self.theta: pd.Series = record.theta.copy()
        self.risk, self.objective, self.status = record.risk, record.objective, record.status
        self.lower_bound, self.gap = record.lower_bound, record.gap
        self.method, self.n, self.time = record.method, record.n, record.time
        self.details = {key: value for key, value in record.details.items() if key != "surface"}
        self.solver: str | None = record.details.get("solver")
        self.surface: pd.DataFrame | None = record.details.get("surface")

    @property
    def _theta(self) -> Array:
        return self._record.theta.to_numpy()

    @property
    def _data(self) -> Observations:
        if self._observations is None:
            raise DataError("this needs the observations: use load_fit(path, problem, data)")
        return self._observations

    @property
    def diagnostics(self) -> Diagnostics:
        """Identifiability and goodness of fit."""
        if self._diagnostics is None:
            self._diagnostics = diagnose(self._model, self._data, self._theta, self._record.risk)
        return self._diagnostics

    @property
    def warnings(self) -> list[str]:
        """What to know before using the estimate."""
        return [*self._record.notes, *self.diagnostics.warnings]

    def predict(self, u: Any) -> Array:
        """Return the optimal observed decisions, n by observed, for rows of inputs.

        A row with no solution is NaN, with a warning.
        """
        model = self._model
        u = input_matrix(model, u, getattr(self._observations, "input_names", None))
        model.convexity.check(u, self._theta)
        solution = engine_of(model).solve(parameter_columns(u, self._theta))
        if lost := np.flatnonzero(solution.status).tolist():
            cause = STATUS_NAMES[solution.status[lost[0]]]
            message = f"{len(lost)} of {len(u)} predictions are NaN; row {lost[0]} is {cause}."
            warnings.warn(message, IOPWarning, stacklevel=2)
        return solution.x[model.observed].T.copy()

    def residuals(self) -> pd.DataFrame:
        """Return each observation less its nearest optimal point, by the data's row."""
        model, data = self._model, self._data
        fitted = nearest_points(model, data, self._theta).x[model.observed].T
        return pd.DataFrame(data.y - fitted, data.rows, model.observed_names)

    def _compute_covariance(self, kind: str, clusters: Any = None) -> Covariance:
        arguments = self._model, self._data, self._record, self.diagnostics
        return asymptotics.covariance(*arguments, kind, clusters)

    def _kept_covariance(self, kind: str) -> Covariance | str:
        if kind not in self._covariances:
            try:
                self._covariances[kind] = self._compute_covariance(kind)
            except NotApplicableError as error:
                self._covariances[kind] = str(error)
        return self._covariances[kind]

    def _covariance(self, kind: str, clusters: Any) -> Covariance:
        _checks.choice("kind", kind, asymptotics.KINDS)
        if clusters is not None and kind == "classical":
            raise OptionError("clusters needs kind='sandwich' or 'bootstrap'")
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

    def covariance(self, kind: str = "sandwich", *, clusters: Any = None) -> pd.DataFrame:
        """Return the estimate's covariance; see ``standard_errors``."""
        names = self._model.unknowns
        return pd.DataFrame(self._covariance(kind, clusters).matrix.copy(), names, names)

    def _errors(self, found: Covariance) -> pd.Series:
        errors = np.sqrt(np.maximum(np.diag(found.matrix), 0))
        return pd.Series(errors, self._model.unknowns, name="standard_error")

    def standard_errors(self, kind: str = "sandwich", *, clusters: Any = None) -> pd.Series:
        """Return large-sample standard errors.

        An unknown that is on a bound or not identified gets NaN, with a warning. An LP with
        unknown costs, or a surrogate estimator, raises ``NotApplicableError``.

        Parameters
        ----------
        kind : {"sandwich", "classical"}
            The second assumes independent noise of one variance, divided by the weights.
        clusters : array-like, optional
            A label for each row; noise may be correlated within a label.
        """
        return self._errors(self._covariance(kind, clusters))

    def bootstrap(
        self,
        resamples: int = 500,
        *,
        clusters: Any = None,
        seed: Any = 0,
        n_jobs: int | None = None,
    ) -> pd.DataFrame:
        """Return theta refitted on each resample of the rows or clusters; NaN where that failed."""
        arguments = self._model, self._data, self._record, resamples, clusters, seed, n_jobs
        return pd.DataFrame(bootstrap.resample(*arguments), columns=self._model.unknowns)

    def _percentiles(self, level: float, thetas: pd.DataFrame) -> Array:
        if failed := int(thetas.isna().any(axis=1).sum()):
            if failed > len(thetas) / 2:
                raise SolverError(f"{failed} of {len(thetas)} resamples could not be fitted")
            _warn(f"{failed} of {len(thetas)} resamples could not be fitted, and are left out.")
        if self._record.surrogate:
            _warn("These intervals show a surrogate estimator's spread, but not its bias.")
        elif self._model.jumps or self.diagnostics.at_bound or self.diagnostics.undetermined:
            _warn(
                "For an LP, or an unknown that is on a bound or not identified, bootstrap "
                "intervals need not reach their level. Look at profile() too."
            )
        return thetas.quantile([(1 - level) / 2, (1 + level) / 2]).to_numpy().T

    def confidence_intervals(
        self,
        level: float = 0.95,
        kind: str = "sandwich",
        *,
        clusters: Any = None,
        resamples: int = 500,
        seed: Any = 0,
        n_jobs: int | None = None,
    ) -> pd.DataFrame:
        """Return an interval for each unknown, as columns ``lower`` and ``upper``.

        Parameters
        ----------
        kind : {"sandwich", "classical", "bootstrap", "profile"}
            The first two are Student intervals from ``standard_errors``, cut to Theta's bounds.
            The third takes percentiles of ``bootstrap``. The last holds the values that an F test
            on ``profile`` does not reject.
        """
        level, model = _checks.fraction("level", level), self._model
        _checks.choice("kind", kind, (*asymptotics.KINDS, "bootstrap", "profile"))
        if kind == "bootstrap":
            thetas = self.bootstrap(resamples, clusters=clusters, seed=seed, n_jobs=n_jobs)
            ends = self._percentiles(level, thetas)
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
            limit = profiles.threshold(model, self._data, self._theta, self.risk, level)
            ends = profiles.profile_intervals(model, self._data, self._theta, limit)
        else:
            found = self._covariance(kind, clusters)
            half = stdtrit(found.freedom, (1 + level) / 2) * self._errors(found).to_numpy()
            ends = np.clip(
                [self._theta - half, self._theta + half], model.space.lower, model.space.upper
            ).T
        return pd.DataFrame(ends, model.unknowns, ["lower", "upper"])

    def profile(self, unknown: str | None = None, values: Any = None) -> pd.DataFrame:
        """Return the least ``risk``, and the unknowns that give it, as one unknown is varied.

        By default it takes 41 values across its range, and its estimate.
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
        rows = profiles.Profile(model, self._data, self._theta, k).along(values)
        rows[:, 1 + k] = values
        return pd.DataFrame(np.roll(rows, -1, axis=1), columns=[*model.columns("risk"), "risk"])

    def _report(self) -> tuple[Record, Diagnostics, pd.Series | None, list[str]]:
        found = self._kept_covariance("sandwich")
        errors = None if isinstance(found, str) else self._errors(found)
        return self._record, self.diagnostics, errors, self.warnings

    def summary(self) -> str:
        """Return the estimate, what was proved, how well it fits, and the warnings, as text."""
        return summary.as_text(*self._report())

    def _repr_html_(self) -> str:
        return summary.as_html(*self._report())

    def to_dict(self) -> dict[str, Any]:
        """Return the fit as plain values that JSON can hold, with None for what is not finite."""
        return storage.plain_report(*self._report())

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
            self._model,
            self._data,
            self._theta,
            self.risk,
            self.residuals,
            self.confidence_intervals,
        )
        return plots.plot_fit(subject, kind, path, ax)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the fit as versioned JSON, without the observations."""
        covariances = {kind: self._kept_covariance(kind) for kind in asymptotics.KINDS}
        storage.write(
            path, self._model, storage.Stored(self._record, self.diagnostics, covariances)
        )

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
    if data is not None:
        data = bind_data(model, data)
        risk = checked_risk(model, data, stored.record.theta.to_numpy())
        if data.n != stored.record.n or not np.isclose(
            risk, stored.record.risk, rtol=1e-6, atol=1e-12
        ):
            raise DataError(
                f"data is not what {os.fspath(path)} was fitted to: the rows or the risk differ"
            )
    fit = Fit(model, data, stored.record)
    fit._diagnostics, fit._covariances = stored.diagnostics, stored.covariances
    return fit
