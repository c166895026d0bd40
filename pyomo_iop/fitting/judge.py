"""Pick among the estimates that have been proposed, by one score of their predictions.

The proposals come in the order of their statistical efficiency, and the first is the *incumbent*.
A score is the mean loss of the predictions, plus two charges that the incumbent is spared:

- any penalty beyond the incumbent's, so that no candidate wins by ignoring a prior;
- a *margin* for the gain that a search finds by chance, but at most half of the incumbent's loss.

The lowest score wins. With few rows for each unknown, a candidate can win by learning them by
heart. So there the losses are taken again, on rows that were held out.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from pyomo_iop.algebra import Array
from pyomo_iop.data import Observations
from pyomo_iop.errors import NotApplicableError, SolverError
from pyomo_iop.fitting.job import Job, Outcome
from pyomo_iop.objectives.objective import Objective
from pyomo_iop.objectives.scores import Scores

Proposals = dict[str, Outcome]

_ROWS_AN_UNKNOWN = 5  # with fewer, the rows are few
_FOLDS = 3


def _mean_loss(scores: Scores, objective: Objective) -> float:
    try:
        return scores.value(objective)
    except (NotApplicableError, SolverError):  # its predictions cannot be had
        return np.inf


def _margin(job: Job, incumbent: Array, challenger: Array) -> float:
    """A search over d unknowns gains about ``sqrt(d)`` standard errors by chance; add two."""
    shares = job.data.weights / job.data.weights.sum()
    error = np.linalg.norm(shares * (incumbent - challenger))
    return float(min((2 + np.sqrt(job.model.space.dimension)) * error, shares @ incumbent / 2))


def _held_out(
    job: Job, names: list[str], objective: Objective, propose: Callable[[Observations], Proposals]
) -> Array:
    """Return each source's mean loss on rows that it has not seen."""
    data, totals = job.data, np.zeros(len(names))
    folds = job.rng().permutation(data.n) % _FOLDS
    for fold in range(_FOLDS):
        proposals, unseen = propose(data.take(folds != fold)), data.take(folds == fold)
        for k, name in enumerate(names):
            theta = proposals.get(name, next(iter(proposals.values()))).theta
            loss = _mean_loss(Scores(job.model, unseen, theta), objective)
            totals[k] += unseen.weights.sum() * loss
    return totals / data.weights.sum()


def judge(
    job: Job, proposals: Proposals, propose: Callable[[Observations], Proposals]
) -> dict[str, float]:
    """Return each proposal's score. ``propose`` makes them again from some of the job's rows."""
    model, data, objective = job.model, job.data, job.objective.but(penalties=())
    names, outcomes = list(proposals), list(proposals.values())
    job.clock.stage = "judging the candidates"
    solved: dict[bytes, Scores] = {}
    for outcome in outcomes:
        fresh = Scores(model, data, outcome.theta + 0.0)
        outcome.scores = solved.setdefault(fresh.theta.tobytes(), fresh)
    scores = [solved[(outcome.theta + 0.0).tobytes()] for outcome in outcomes]
    losses = np.array([_mean_loss(some, objective) for some in scores])
    thetas = np.array([outcome.theta for outcome in outcomes])
    penalties = job.objective.penalty(thetas, data.weights.sum()).value
    charges = np.maximum(penalties - penalties[0], 0)
    margins = np.zeros(len(names))
    for k in np.flatnonzero((losses < losses[0]) & np.isfinite(losses[0])):
        margins[k] = _margin(job, scores[0].losses(objective), scores[k].losses(objective))
    best = int(np.argmin(losses + charges + margins))
    few = _FOLDS <= data.n < _ROWS_AN_UNKNOWN * model.space.dimension
    if few and names[best] not in (names[0], "start") and losses[best] > job.risk().exact:
        losses, margins = _held_out(job, names, objective, propose), np.zeros(len(names))
        job.details["held_out"] = True
    return dict(zip(names, (losses + charges + margins).tolist(), strict=True))
