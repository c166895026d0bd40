"""An estimate as its user sees it: to predict with, to read, and to save."""

from __future__ import annotations

import os
from typing import Any

import numpy as np
import pandas as pd

from pyomo_iop import _checks, _memory
from pyomo_iop._warn import warn
from pyomo_iop.algebra import Array
from pyomo_iop.algebra.storage import dense, pieces
from pyomo_iop.data.matching.tables import describe_columns
from pyomo_iop.errors import NotApplicableError, OptionError, listing
from pyomo_iop.fitting.record import Record
from pyomo_iop.forward.arguments import input_matrix, input_rows
from pyomo_iop.forward.problem import ForwardProblem, model_of
from pyomo_iop.forward.route import parameter_columns
from pyomo_iop.forward.routes import route_of
from pyomo_iop.forward.solution import STATUS_NAMES
from pyomo_iop.inference import asymptotics, prediction, ranges
from pyomo_iop.objectives.choices.likelihood import expected_cells
from pyomo_iop.objectives.scores import Scores
from pyomo_iop.problem.model import Model
from pyomo_iop.results import plots, storage, summary, transfer
from pyomo_iop.results.uncertain import Uncertain

_FOR_MARGINS = 200  # of many sparse rows: enough for an interval of 99%


class Fit(Uncertain):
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
        super().__init__(model, scores, record)
        self._margins: dict[float, prediction.Margins] = {}  # by level

    def _restore(self, stored: storage.Stored) -> None:
        """Take over what a file holds, so that it needs no data."""
        self.diagnostics, self._covariances = stored.diagnostics, stored.covariances
        self._ranges, self._margins = stored.ranges, stored.margins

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
            warn(f"{len(lost)} of {len(cells)} predictions are NaN; row {lost[0]} is {cause}.")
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
            warn(f"Some columns have too few readings to limit an interval of level {level}.")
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

    def _report(self) -> summary.Report:
        found = self._kept_covariance(self._formula(None, None))
        errors = None if isinstance(found, str) else self._errors(found)
        lacking = errors is None or errors.isna().any()
        if self._ranges is None and lacking and self._known_scores is not None:
            self._ranges = ranges.quick_extents(self._scores, self._record)
        note, record = summary.errors_note(found, self._dependent), self._record
        in_a_cell = self._model.jumps and record.estimator != "logit" and np.isfinite(record.risk)
        if lacking and in_a_cell and self._ranges is None:
            note += " Ranges take many more solves here, so they are shown only after ranges()."
        return summary.Report(
            self._model.space,
            record,
            self.diagnostics,
            errors,
            note,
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
        covariances = {kind: self._kept_covariance(kind, for_intervals=True) for kind in kinds}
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
