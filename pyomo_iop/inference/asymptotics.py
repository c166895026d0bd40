"""Covariances of theta, from the KKT sensitivities.

With J_i the slopes of row i's scaled residuals r_i, a loss rho, and H half the Hessian of the
summed objective (``sum w_i J_i' rho''/2 J_i`` and the penalties'), each is ``inv(H) B inv(H)``:

- classical: B = s^2 sum w_i J_i'J_i, with s^2 the weighted squares of rho'/2 a degree of freedom;
- sandwich: B sums the outer products of the scores ``w J' rho'/2`` of the rows or clusters;
- cr2: the same, with each score corrected for its leverage;
- hac: B is the long-run covariance of those corrected scores, in the order of the rows.

All is done in a basis in which the weighted Jacobian is orthonormal, so J'J loses no digits.
"""

from __future__ import annotations

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from pyomo_iop.algebra import Array
from pyomo_iop.algebra.tape import involves
from pyomo_iop.data import Observations
from pyomo_iop.errors import NotApplicableError
from pyomo_iop.fitting.record import Record
from pyomo_iop.forward.arguments import label_codes
from pyomo_iop.inference import serial
from pyomo_iop.inference.diagnostics import Diagnostics, shortlist
from pyomo_iop.inference.directions import Directions, summed_products
from pyomo_iop.inference.leverage import Corrected
from pyomo_iop.inference.logit import logit_covariance
from pyomo_iop.inference.solved import SolvedRisk, forget_slopes
from pyomo_iop.objectives.risk import Risk
from pyomo_iop.objectives.scores import Scores
from pyomo_iop.problem.model import Model

KINDS = ("cr2", "sandwich", "classical", "hac")
_INSTEAD = "Use confidence_intervals(kind='bootstrap') or profile()."
_FAR_FROM_MINIMUM = 0.5  # standard errors, in each direction
_EXACT = 1e-6  # of each column's spread: residuals this small show only where a search stopped
# Why an unknown may have no error, and what does serve then.
_LOOSE, _ON_EDGE = "not determined by the data", "on the edge of Theta"
_STEPPED = "the fitted decisions have no slope that determines it"
_UNMEASURED = "a single row or cluster determines it, with leverage one"
_REMEDIES = {
    _LOOSE: " Use confidence_intervals(kind='profile') or ranges().",
    _STEPPED: " Use ranges() or profile().",
    _ON_EDGE: " Use confidence_intervals(kind='profile').",
    _UNMEASURED: " Use kind='classical'.",
    serial.BRIEF: " kind='cr2' gives a lower limit.",
}


class Covariance(NamedTuple):
    """NaN marks the unknowns for which the formula does not hold; ``caveats`` says why.

    ``freedom`` is one number, one for each unknown, or None if it was spared. ``dependent`` says
    that the formula took the rows for independent, and that their scores clearly are not.
    """

    matrix: Array
    freedom: Any
    caveats: list[str]
    dependent: bool = False

    @property
    def errors(self) -> Array:
        return np.sqrt(np.maximum(np.diag(self.matrix), 0))


def _no_slopes(model: Model) -> NotApplicableError:
    if model.discrete:
        return NotApplicableError(
            "the estimate from discrete choices has standard errors only with method='logit'. "
            "Or use confidence_intervals(kind='bootstrap') or ranges()."
        )
    return NotApplicableError(
        "the solutions move with theta only by jumps, as an LP's do, so the estimate is not "
        "asymptotically normal and has no standard errors. Use ranges(), "
        "confidence_intervals(kind='bootstrap') or profile(), or observe prices with Dual."
    )


def _may_have_slopes(model: Model) -> bool:
    """Whether slopes are worth seeking: a vertex has none in its costs, nor has an integer."""
    program = model.program
    if program.priced or involves(model.stated.cells(), model.stated.program.theta):
        return True
    return not model.whole.all() and (program.kind != "LP" or bool(model.unknown_rows.any()))


def _refuse(model: Model, record: Record) -> None:
    objective = record.minimised
    if model.jumps and record.estimator != "logit" and not _may_have_slopes(model):
        raise _no_slopes(model)
    if record.surrogate and record.estimator != "logit":
        raise NotApplicableError(
            f"this {record.method} fit minimises another loss than the risk, so least-squares "
            "standard errors would be false. Refit with method='auto', or use "
            "confidence_intervals(kind='bootstrap') for this estimator's own spread."
        )
    if objective.loss.kinked:
        raise NotApplicableError(
            f"the {objective.loss.name} loss has no curvature, so its errors would need the "
            f"noise's density. Refit with loss='huber'. Or: {_INSTEAD}"
        )
    if objective.kinked:
        raise NotApplicableError(
            "a lasso picks its unknowns from the data, so the estimate is not normal and has no "
            f"standard errors. {_INSTEAD}"
        )
    if "prior" in objective.estimated:
        raise NotApplicableError(
            "prior='auto' takes its shrinkage from the data, so standard errors would be too "
            "small. Refit without it for errors."
        )
    if not np.isfinite(record.risk):
        raise NotApplicableError("the risk is infinite at this theta, so it has no standard errors")


class _Sums:
    """One pass over the rows, in the basis ``felt``. The scores are by row, or else by code."""

    def __init__(
        self, risk: Risk, theta: Array, felt: Array, codes: Array | None, leverage: Corrected | None
    ) -> None:
        """Given ``leverage``, the blocks are added to it, and the scores are corrected."""
        loss, rank, total = risk.objective.loss, felt.shape[1], risk.totals[0]
        penalty = risk.objective.penalty(theta[None], total)
        self.bread = felt.T @ (total / 2 * penalty.curvature[0, :, None] * felt)
        self.pull = total / 2 * penalty.gradient[0] @ felt
        self.gram, self.squares = np.zeros((rank, rank)), 0.0
        self.scores = np.zeros((risk.data.n if codes is None else codes.max() + 1, rank))
        grams = np.zeros((len(self.scores) if leverage and codes is not None else 0, rank, rank))
        for rows, residual, slopes in risk.linearise(theta):
            roots, cells = np.sqrt(risk.data.weights[rows]), (residual, risk.threshold)
            slope, weight, bend = (f(*cells) / 2 for f in (loss.slope, loss.weight, loss.curvature))
            jacobian, slope = felt.T @ slopes, roots * slope
            jacobian *= roots
            gram, squared = summed_products(jacobian, jacobian), risk.objective.squared
            self.gram += gram
            self.bread += gram if squared else summed_products(jacobian, bend[:, None] * jacobian)
            self.squares += float((slope**2).sum())
            scores = np.einsum("kc,krc->rc", slope, jacobian).T
            self.pull += scores.sum(axis=0)
            blocks = jacobian if squared else np.sqrt(weight)[:, None] * jacobian
            if codes is None:
                self.scores[rows] = leverage.add_rows(blocks, scores) if leverage else scores
                continue
            np.add.at(self.scores, codes[rows], scores)
            if leverage:
                blocks = blocks.transpose(2, 0, 1)
                np.add.at(grams, codes[rows], blocks.swapaxes(1, 2) @ blocks)
        used = risk.tasks[0] if codes is None else np.unique(codes[risk.tasks[0]])
        self.scores = self.scores[used]
        if leverage and codes is not None:
            self.scores = leverage.add_clusters(grams[used], self.scores)


def _excluded(
    model: Model, theta: Array, found: Diagnostics, loose: Array, unmeasured: Array
) -> dict[str, Array]:
    """Flag the unknowns that get no standard error, by the reason."""
    names = np.array(model.unknowns)
    undetermined = np.isin(names, found.undetermined)
    stepped = loose & ~undetermined & model.jumps
    loose = loose | undetermined
    binding = np.array([row.name in found.at_bound for row in model.space.rows], dtype=bool)
    edge = np.isin(names, list(found.at_bound))
    edge |= model.space.linearise(theta[None])[1][0][binding].any(axis=0)
    return {
        _LOOSE: loose & ~stepped,
        _STEPPED: stepped,
        _ON_EDGE: edge & ~loose,
        _UNMEASURED: unmeasured & ~edge & ~loose,
    }


def _caveats(
    model: Model, excluded: dict[str, Array], penalised: bool, remedies: dict[str, str]
) -> list[str]:
    names = np.array(model.unknowns)
    caveats = [
        f"No standard error for {shortlist(names[flags].tolist())}: {why}.{remedies.get(why, '')}"
        for why, flags in excluded.items()
        if flags.any()
    ]
    bias = "These errors show the spread of the penalised estimate, but not its bias."
    return caveats + [bias] * penalised


def _of_logit(
    model: Model,
    data: Observations,
    record: Record,
    found: Diagnostics,
    kind: str,
    codes: Array | None,
) -> Covariance:
    matrix, freedom, dependent, brief = logit_covariance(model, data, record, kind, codes)
    separated = record.details.get("separated", [])
    found = replace(found, undetermined=[*found.undetermined, *separated])
    none = np.zeros(len(matrix), dtype=bool)
    excluded = _excluded(model, record.theta.to_numpy(), found, none, none)
    excluded[serial.BRIEF] = brief & ~np.any(list(excluded.values()), axis=0)
    without = np.any(list(excluded.values()), axis=0)
    matrix[without] = matrix[:, without] = np.nan
    caveats = _caveats(model, excluded, bool(record.minimised.penalties), {})
    return Covariance(matrix, freedom, caveats, dependent)


def covariance(
    solved: Scores,
    record: Record,
    found: Diagnostics,
    kind: str,
    clusters: Any,
    for_intervals: bool,
) -> Covariance:
    """Only intervals need degrees of freedom, which for cr2 cost more than all the rest."""
    model, data, theta = solved.model, solved.data, solved.theta
    _refuse(model, record)
    risk = SolvedRisk(solved, record.minimised)
    codes = None if clusters is None else label_codes(clusters, data, "clusters")[0]
    if record.estimator == "logit":
        return _of_logit(model, data, record, found, kind, codes)
    directions = Directions.of_slopes(risk, theta, weighted=True)
    # A penalty gives curvature to an unknown that acts only by jumps, but no error.
    unpenalised = model.jumps and record.minimised.penalties
    sloped = Directions.of_slopes(risk, theta) if unpenalised else directions
    if model.jumps and not model.program.priced and not sloped.felt.size:
        raise _no_slopes(model)
    felt = directions.felt / np.sqrt(risk.totals[0])
    leverage, rank = Corrected(felt, for_intervals and kind == "cr2"), felt.shape[1]
    sums = _Sums(risk, theta, felt, codes, leverage if kind in ("cr2", "hac") else None)
    cells, units = int(np.count_nonzero(~np.isnan(data.y[data.weights > 0]))), len(sums.scores)
    freedom: Any = cells - rank if kind == "classical" else min(cells - rank, units - 1)
    if freedom < 1:
        raise NotApplicableError("there are too few observations or clusters for standard errors")
    if np.linalg.eigvalsh(sums.bread).min(initial=1.0) <= np.finfo(float).eps ** 0.5:
        raise NotApplicableError(
            f"too few residuals are within the {risk.objective.loss.name} loss's threshold to "
            f"give it curvature in every direction. {_INSTEAD}"
        )
    variance, penalised = sums.squares / (cells - rank), bool(risk.objective.penalties)
    loose = sloped.involved(sloped.flat)
    response, exact = felt @ np.linalg.inv(sums.bread), risk.totals[0] * risk.of_errors(_EXACT)
    excluded = _excluded(model, theta, found, loose, leverage.unmeasured)
    without = np.any(list(excluded.values()), axis=0)
    scores = sums.scores - sums.scores.mean(axis=0) if penalised else sums.scores
    influence = scores @ response[~without].T
    if kind == "classical":
        middle = variance * sums.gram
    elif kind == "sandwich":
        middle = scores.T @ scores * units / (units - 1) * (cells - 1) / (cells - rank)
    elif kind == "cr2":
        middle = scores.T @ scores
        freedom = np.minimum(leverage.freedom, cells - rank) if for_intervals else None
    else:
        middle, terms = serial.long_run(scores, influence)
        stretch = np.zeros(data.n, dtype=int)
        stretch[risk.tasks[0]] = serial.stretches(units, terms)
        _Sums(risk, theta, felt, stretch, by_stretch := Corrected(felt))
        freedom, brief = serial.freedom(by_stretch, terms)
        excluded[serial.BRIEF] = brief = brief & felt.any(axis=1) & ~without
        without = without | brief
    forget_slopes(solved)
    matrix = response @ middle @ response.T
    dependent = kind == "cr2" and codes is None and sums.squares > exact
    dependent = dependent and serial.dependent(influence)

    caveats = _caveats(model, excluded, penalised, _REMEDIES)
    allowed = max(_FAR_FROM_MINIMUM**2 * rank * variance, exact)
    if not (found.at_bound or model.jumps) and sums.pull @ sums.pull > allowed:
        caveats.append(
            "This theta is not a minimum of the risk. Refit with method='least_squares'."
        )
    matrix[without] = matrix[:, without] = np.nan
    return Covariance(matrix, freedom, caveats, bool(dependent))
