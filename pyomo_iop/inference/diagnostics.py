"""Whether the data determines theta, and whether the model fits."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from pyomo_iop.algebra import Array
from pyomo_iop.data.spread import column_spreads
from pyomo_iop.errors import listing
from pyomo_iop.fitting.record import FOR_CHOICES, Record
from pyomo_iop.forward.convex.barrier.form import Form, Sizes
from pyomo_iop.forward.route import parameter_columns
from pyomo_iop.forward.solution import SOLVED, columns
from pyomo_iop.inference import logit
from pyomo_iop.inference.choices import LEAST_PROBED, Probes, choice_figures
from pyomo_iop.inference.dominance import gross_rows, loud_columns
from pyomo_iop.inference.flatness import Flatness
from pyomo_iop.objectives.choices.chosen import states_choices
from pyomo_iop.objectives.choices.likelihood import expected_cells
from pyomo_iop.objectives.objective import PREDICTION_RISK, Objective
from pyomo_iop.objectives.risk import Risk
from pyomo_iop.objectives.scores import Scores

NOT_IDENTIFIED = "Not identified:"
# In spreads of a column: what the forward solves may leave of a slope, and of a jump.
_NO_SLOPE, _NO_JUMP = 1e-9, 1e-6
_OWED_TO_TIES = 0.05  # the share by which predictions may be worse than the risk, unremarked
_FEW_INFORMATIVE = 0.05
_LISTED_CHARACTERS = 130
# The mean of n rows beats a right model by chance, but seldom by this over n - 1 times its own
# risk: it is the 99th percentile of a squared normal.
_BY_CHANCE = 6.6


@dataclass(frozen=True, eq=False)
class Diagnostics:
    """What the data says about a fit.

    Attributes
    ----------
    constant_risk : float
        The risk of predicting every row by the mean decision.
    beats_constant : bool
        Whether the fit's prediction risk is lower than that. Choices go by ``comparison``.
    informative_share : float
        The share of rows whose decisions respond to theta: at the estimate, or for an LP anywhere.
    flat_directions : list of str
        The changes of theta that leave every fitted decision as it is, in words.
    undetermined : list of str
        The unknowns that those concern.
    at_bound : dict
        The unknowns on a bound, and the inequalities of Theta that bind.
    active_share : pandas.Series
        For each inequality, the share of rows in which it is tight.
    residuals : pandas.DataFrame
        For each decision, the ``mean`` and ``rmse`` of observed less predicted, and ``r_squared``.
    warnings : list of str
    choices : dict
        For discrete choices: the share ``reproduced``, the mean ``regret`` of the observed ones and
        the mean size ``least_cost`` of the optimum, both at the fitted costs, and the number of
        rows that are ``infeasible``.
    comparison : dict
        For whole choices, the risks of the ``model`` and of a ``constant`` of the same kind: a
        logit's probabilities and the mean shares, or else the predictions and the best one choice.
    """

    constant_risk: float
    beats_constant: bool
    informative_share: float
    flat_directions: list[str]
    undetermined: list[str]
    at_bound: dict[str, str]
    active_share: pd.Series
    residuals: pd.DataFrame
    warnings: list[str]
    choices: dict[str, float] = field(default_factory=dict)
    comparison: dict[str, float] = field(default_factory=dict)


def _means(values: Array, weights: Array) -> Array:
    """Weighted column means that skip NaN."""
    with np.errstate(all="ignore"):
        return weights @ np.nan_to_num(values) / (weights @ ~np.isnan(values))


def _active_share(scores: Scores, objective: Objective) -> pd.Series:
    if scores.model.combinatorial:  # nearly every decision is on a bound
        return pd.Series([], [], float, "active")
    model, solution = scores.model, scores.solution(objective)
    solved = np.flatnonzero(solution.status == SOLVED)
    names = [row.name for row in model.rows[: model.program.g.numel()] if not row.term]
    tight = np.full((scores.data.n, len(names)), np.nan)
    if names and solved.size:
        form, x, at = (
            Form.of(model),
            columns(solution.x, solved),
            columns(scores.parameters, solved),
        )
        tight[solved] = Sizes.of(form, x, at).tight(form, x, at)[: len(names)].T
    return pd.Series(_means(tight, scores.data.weights), names, float, "active")


def _responses(scores: Scores, objective: Objective, flatness: Flatness) -> Array:
    """Flag the cells, n by observed, that respond to theta."""
    model, data, theta = scores.model, scores.data, scores.theta
    flags, spreads = np.zeros(data.y.shape, dtype=bool), column_spreads(data)
    if not model.jumps:
        for rows, _, slopes in flatness.risk.linearise(theta):
            flags[rows] = (flatness.directions.unit @ np.abs(slopes, out=slopes) > _NO_SLOPE).T
        return flags
    space, fitted, route = model.space, scores.fitted(objective), scores.route
    corners = space.restore(np.array(space.search_box))
    others = [*corners[space.contains(corners)], *space.sample(10, np.random.default_rng(0))]
    for other in others:
        left = np.flatnonzero(~flags.any(axis=1))
        if left.size:
            at = parameter_columns(data.u[left], other)
            moved = route.observe(route.solve(at, groups=np.zeros(len(left), dtype=int)), at).T
            flags[left] = ~np.isnan(data.y[left]) & (
                np.abs(moved - fitted[left]) > _NO_JUMP * spreads
            )
    return flags


def shortlist(items: Sequence[str]) -> str:
    """Like ``listing``, but of long names it shows fewer, so that a summary stays on a screen."""
    fitting = np.cumsum([len(item) for item in items[:6]]) <= _LISTED_CHARACTERS
    return listing(items, max(int(fitting.sum()), 1))


def edge_warnings(at_bound: dict[str, str]) -> list[str]:
    where = shortlist([f"{name} is {state}" for name, state in at_bound.items()])
    return [f"The estimate is on the edge of Theta: {where}."] if at_bound else []


def _prediction_errors(scores: Scores) -> Array:
    return scores.data.y - scores.fitted(PREDICTION_RISK)


def residual_table(
    scores: Scores, errors_of: Callable[[Scores], Array] = _prediction_errors
) -> tuple[pd.DataFrame, float]:
    """Return each column's figures, and the risk of a constant prediction."""
    centre = scores.means(lambda part: part.data.y)

    def moments(part: Scores) -> Array:
        errors, squares = errors_of(part), (part.data.y - centre) ** 2
        return np.hstack([errors, errors**2, squares, np.nansum(squares, axis=1, keepdims=True)])

    found = scores.means(moments)
    (means, squares, variances), constant = found[:-1].reshape(3, -1), float(found[-1])
    with np.errstate(all="ignore"):
        explained = np.where(variances > 0, 1 - squares / variances, np.nan)
    figures = {"mean": means, "rmse": np.sqrt(squares), "r_squared": explained}
    return pd.DataFrame(figures, scores.model.observed_names), constant


def _of_whole_choices(scores: Scores, record: Record) -> bool:
    """Whether the readings are choices among options, as those of an LP's vertices can be."""
    if scores.model.discrete or record.estimator in FOR_CHOICES:
        return True
    if not scores.model.jumps:
        return False
    return not scores.means(lambda part: np.abs(part.data.y * (1 - part.data.y)) > 0).any()


def _comparison(scores: Scores, record: Record, constant: float) -> dict[str, float]:
    """A whole choice cannot hedge as a mean does, so each is set against its own kind."""
    data = scores.data.take(scores.data.weights > 0)
    if record.estimator == "logit":
        noise = record.details.get("noise", 1.0)
        errors = data.y - expected_cells(scores.model, data.u, scores.theta, noise)
        risk = np.average(np.nansum(errors**2, axis=1), weights=data.weights)
        return {"model": float(risk), "constant": constant}
    # The risk of any constant is the mean's, and its squared distance from the mean.
    centre, seen = (scores.means(of) for of in (lambda p: p.data.y, lambda p: ~np.isnan(p.data.y)))
    distances = scores.by_row(lambda part: np.nan_to_num(part.data.y - centre) ** 2 @ seen)
    nearest = float(distances[scores.data.weights > 0].min())
    return {"model": record.prediction_risk, "constant": constant + nearest}


def _misfit(
    scores: Scores, record: Record, constant: float, exact: float, whole: bool
) -> list[str]:
    warnings, predicted = [], record.prediction_risk
    if not record.minimised.predictions and predicted > (1 + _OWED_TO_TIES) * record.risk + exact:
        warnings.append(
            f"This theta owes its risk to ties: many decisions are optimal at it, and the risk "
            f"({record.risk:.6g}) counts the nearest. Its predictions have a risk of "
            f"{predicted:.6g}. method='auto' minimises that."
        )
    # A robust or scaled fit does not aim at the squared errors in the user's units.
    comparable = record.minimised.squared and record.minimised.scale is None
    # A whole choice cannot hedge as a mean does: a correct model may have twice its risk.
    hedging = 2 if whole else 1
    others = np.count_nonzero(scores.data.weights) - 1
    limit = (
        hedging * constant * (1 + _BY_CHANCE / others) + exact if comparable and others else np.inf
    )
    # Where the decision maker is free, no model can predict.
    if predicted > limit and record.minimised.lasting_ties:
        predicted = scores.value(PREDICTION_RISK.of_predictions())
    if predicted > limit:
        what = "The best theta so far" if record.status == "limit" else "The model"
        warnings.append(
            f"{what} does not fit: a constant prediction does better (risk {constant:.6g} "
            f"against {predicted:.6g})."
        )
    return warnings


def diagnose(scores: Scores, record: Record) -> Diagnostics:
    model, data, theta, objective = scores.model, scores.data, scores.theta, record.minimised
    weights, status = data.weights, scores.by_row(lambda part: part.solution(objective).status)
    (table, constant), exact = residual_table(scores), Risk(model, data).exact
    statements: list[str] = []
    flags, share, unit = np.zeros(len(theta), dtype=bool), np.nan, model.space.width
    warnings: list[str] = []
    solved = (status[weights > 0] == SOLVED).all()
    paths = model.network and states_choices(model, data)
    of_choices = model.discrete or paths or record.estimator == "logit"
    if solved and of_choices:
        probes, is_logit = Probes(scores.sample(LEAST_PROBED)), record.estimator == "logit"
        statements, flags = logit.findings(model, data, record) if is_logit else probes.findings()
        share, unit = probes.share, np.where(theta != 0, np.minimum(np.abs(theta), unit), unit)
    elif solved:
        flatness = Flatness(scores, objective)
        (statements, flags), unit = flatness.findings(), flatness.directions.unit
        responds = _responses(scores, objective, flatness)
        share = float(weights @ responds.any(axis=1) / weights.sum())
        if objective.squared and not record.surrogate:
            noise = Risk(model, data, objective).exact
            warnings += gross_rows(data, scores.losses(objective), noise)
            if objective.scale is None:
                errors, responsive = table["rmse"].to_numpy(), responds.sum(axis=0) > 0
                warnings += loud_columns(data, model.observed_names, errors, responsive)
    whole = _of_whole_choices(scores, record)
    warnings += _misfit(scores, record, constant, exact, whole)
    if share < _FEW_INFORMATIVE:
        few = f"Only {100 * share:.2g}%" if share else "None"
        warnings.append(f"{few} of the observations carry information about theta.")
    at_bound = model.space.at_bound(theta, unit)
    comparison = _comparison(scores, record, constant) if solved and whole else {}
    own, rival = comparison.values() or (record.prediction_risk, constant)
    return Diagnostics(
        constant_risk=constant,
        beats_constant=own < rival,
        informative_share=share,
        flat_directions=statements,
        undetermined=[model.unknowns[k] for k in np.flatnonzero(flags)],
        at_bound=at_bound,
        active_share=_active_share(scores, objective),
        residuals=table,
        warnings=[
            *(f"{NOT_IDENTIFIED} {text}." for text in statements),
            *warnings,
            *edge_warnings(at_bound),
        ],
        choices=choice_figures(scores) if of_choices else {},
        comparison=comparison,
    )
