"""How well a fit knows its estimate: errors, intervals, resamples, profiles and ranges."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import stdtrit

from pyomo_iop import _checks
from pyomo_iop._warn import warn
from pyomo_iop.algebra import Array
from pyomo_iop.data.packed import Packed
from pyomo_iop.errors import NotApplicableError, OptionError, SolverError
from pyomo_iop.fitting.record import Record
from pyomo_iop.inference import asymptotics, bootstrap, profiles, ranges, serial
from pyomo_iop.inference.asymptotics import Covariance
from pyomo_iop.inference.derived import Derived, percentiles
from pyomo_iop.objectives.risk import Risk
from pyomo_iop.objectives.scores import Scores
from pyomo_iop.problem.model import Model
from pyomo_iop.results.recorded import Recorded


class Uncertain(Recorded):
    """The part of a ``Fit`` that is about the estimate's uncertainty."""

    def __init__(self, model: Model, scores: Scores | None, record: Record) -> None:
        super().__init__(model, scores, record)
        self._covariances: dict[str, Covariance | str] = {}  # or why there is none
        self._ranges: Array | None = None

    def ranges(self) -> pd.DataFrame:
        """Return each unknown's extent over all theta that give the same fitted decisions.

        The columns are ``lower`` and ``upper``. This is not a confidence interval: it ignores
        the noise. And the unknowns need not be able to reach their ends all at once.
        """
        if self._ranges is None:
            self._ranges = ranges.extents(self._scores, self._record, self.diagnostics)
        return pd.DataFrame(self._ranges.copy(), self._model.unknowns, ["lower", "upper"])

    def _check_kind(self, kind: str | None, block: Any = None, *others: str) -> None:
        if kind is not None:
            _checks.choice("kind", kind, (*asymptotics.KINDS, *others))
        if block is not None and kind != "bootstrap":
            raise OptionError("block needs kind='bootstrap'")

    def _compute_covariance(self, kind: str, clusters: Any, for_intervals: bool) -> Covariance:
        fitted = self._scores, self._record, self.diagnostics
        return asymptotics.covariance(*fitted, kind, clusters, for_intervals)

    def _kept_covariance(self, kind: str, for_intervals: bool = False) -> Covariance | str:
        if kind == "cr2" and kind not in self._covariances and self._known_scores is None:
            kind = "sandwich"  # all that a file of version 1 holds
        kept = self._covariances.get(kind)
        if kept is None or (for_intervals and not isinstance(kept, str) and kept.freedom is None):
            try:
                self._covariances[kind] = self._compute_covariance(kind, None, for_intervals)
            except NotApplicableError as error:
                self._covariances[kind] = str(error)
        return self._covariances[kind]

    @property
    def _dependent(self) -> bool:
        """Whether the rows' scores clearly depend on those before."""
        found = self._kept_covariance("cr2")
        return not isinstance(found, str) and found.dependent

    def _formula(self, kind: str | None, clusters: Any) -> str:
        """Return the kind of covariance to use for the one that was asked for."""
        return kind or ("hac" if clusters is None and self._dependent else "cr2")

    def _covariance(self, kind: str | None, clusters: Any, for_intervals: bool) -> Covariance:
        self._check_kind(kind)
        kind = self._formula(kind, clusters)
        if clusters is not None and kind in ("classical", "hac"):
            raise OptionError("clusters needs kind='cr2', 'sandwich' or 'bootstrap'")
        found = (
            self._kept_covariance(kind, for_intervals)
            if clusters is None
            else self._compute_covariance(kind, clusters, for_intervals)
        )
        if isinstance(found, str):
            raise NotApplicableError(found)
        for caveat in found.caveats:
            warn(caveat)
        return found

    def covariance(self, kind: str | None = None, *, clusters: Any = None) -> pd.DataFrame:
        """Return the estimate's covariance; see ``standard_errors``."""
        found, names = self._covariance(kind, clusters, for_intervals=False), self._estimates.index
        return pd.DataFrame(found.matrix.copy(), names, names)

    def _errors(self, found: Covariance) -> pd.Series:
        return pd.Series(found.errors, self._estimates.index, name="standard_error")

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
        return self._errors(self._covariance(kind, clusters, for_intervals=False))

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
        if block is not None and clusters is not None:
            raise OptionError("give block or clusters, not both")
        length = 1 if block is None else self._block_length(block)
        if block is None and clusters is None and self._needs_blocks:
            warn("The rows depend on those before, so resample them with block='auto'.")
        arguments = self._model, self._data, self._record, resamples, clusters, length, seed, n_jobs
        return pd.DataFrame(bootstrap.resample(*arguments), columns=self._model.unknowns)

    @property
    def _used_residuals(self) -> Array:
        return np.nan_to_num(self.residuals().to_numpy()[self._data.weights > 0])

    @property
    def _needs_blocks(self) -> bool:
        """Whether the rows are dependent. A fit that has no scores goes by its residuals."""
        if not isinstance(self._kept_covariance("cr2"), str):
            return self._dependent
        if isinstance(self._data, Packed) or self.risk <= Risk(self._model, self._data).exact:
            return False
        return serial.dependent(self._used_residuals)

    def _block_length(self, block: Any) -> int:
        return bootstrap.block_length(block, self._used_residuals)

    def _percentile_level(self, level: float, block: Any, resamples: int) -> float:
        if block is None:
            return level
        blocks = np.count_nonzero(self._data.weights) / self._block_length(block)
        return bootstrap.level_for_blocks(level, blocks, resamples)

    def _resampled(
        self, resamples: int, clusters: Any, block: Any, seed: Any, n_jobs: Any
    ) -> Array:
        """Return the resamples that were fitted, and warn of what their spread may not show."""
        thetas = self.bootstrap(resamples, clusters=clusters, block=block, seed=seed, n_jobs=n_jobs)
        if failed := int(thetas.isna().any(axis=1).sum()):
            if failed > len(thetas) / 2:
                raise SolverError(f"{failed} of {len(thetas)} resamples could not be fitted")
            warn(f"{failed} of {len(thetas)} resamples could not be fitted, and are left out.")
        if doubt := self._bootstrap_doubt():
            warn(doubt)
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
        level = _checks.fraction("level", level)
        self._check_kind(kind, block, "bootstrap", "profile")
        if kind == "bootstrap":
            thetas = self._resampled(resamples, clusters, block, seed, n_jobs)
            ends = percentiles(thetas, self._percentile_level(level, block, len(thetas)))
        elif kind == "profile":
            ends = self._ends_by_profile(clusters, level)
        else:
            ends = self._ends_by_errors(self._covariance(kind, clusters, for_intervals=True), level)
        return pd.DataFrame(ends.T, self._estimates.index, ["lower", "upper"])

    def _ends_by_profile(self, clusters: Any, level: float) -> Array:
        if clusters is not None or self._record.surrogate:
            raise NotApplicableError(
                "a profile interval needs independent rows and a fit that minimises the risk. "
                "Use kind='bootstrap'."
            )
        ends = profiles.profile_intervals(self._minimised, self._theta, level).T
        if self._model.jumps:
            warn("For an LP a profile interval is only a guide.")
        if self._needs_blocks:
            warn(
                "The rows depend on those before, so a profile interval may be too short. Use "
                "kind='hac', or kind='bootstrap' with block='auto'."
            )
        return ends

    def _ends_by_errors(self, found: Covariance, level: float) -> Array:
        space = self._model.space
        half = (stdtrit(found.freedom, (1 + level) / 2) * found.errors)[: space.size]
        return np.clip([self._theta - half, self._theta + half], space.lower, space.upper)

    def _derived(self, function: Callable[[pd.Series], Any]) -> Derived:
        space = self._model.space
        return Derived(function, self._draft.theta, (space.lower, space.upper, space.width))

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
        level = _checks.fraction("level", level)
        self._check_kind(kind, block, "bootstrap")
        derived = self._derived(function)
        if kind == "bootstrap":
            thetas = self._resampled(resamples, clusters, block, seed, n_jobs)
            return derived.by_resamples(thetas, self._percentile_level(level, block, len(thetas)))
        return derived.by_slopes(self._covariance(kind, clusters, for_intervals=True), level)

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
