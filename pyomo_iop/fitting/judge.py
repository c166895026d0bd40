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
from contextlib import suppress
from typing import cast

import numpy as np

from pyomo_iop.algebra import Array
from pyomo_iop.data import Observations
from pyomo_iop.errors import NotApplicableError, SolverError
from pyomo_iop.fitting.job import Job, Outcome
from pyomo_iop.objectives.objective import Objective
from pyomo_iop.objectives.scores import Scores
from pyomo_iop.search import budget

Proposals = dict[str, Outcome]

_FOLDS = 3
_STRIDE, _LEAST_SUBSAMPLE = 5, 10  # between the rows of a subsample, and their number
_CLEARLY = 2.5  # standard errors


def _mean_loss(scores: Scores, objective: Objective) -> float:
    try:
        return scores.value(objective)
    except (NotApplicableError, SolverError):  # its predictions cannot be had
        return np.inf


def margin(job: Job, incumbent: Array, challenger: Array) -> float:
    """Return the gain that counts, given the rows' losses under two estimates.

    A search over d unknowns gains about ``sqrt(d)`` standard errors by chance; add two.
    """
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


def _clear_excess(incumbent: Scores, theta: Array, objective: Objective) -> float:
    """Return by how much ``theta`` predicts worse, if a subsample shows that clearly; else zero.

    Where the incumbent has no ties, ``theta`` has made any that it has, and any optimum will do.
    """
    model, some = incumbent.model, incumbent.data.take(slice(None, None, _STRIDE))
    quick = not model.jumps and budget.passes(model, incumbent.data.n) > _STRIDE
    if quick or some.n < _LEAST_SUBSAMPLE:
        return 0.0
    losses = Scores(model, some, theta).losses(objective, any_optimum=incumbent.unique)
    gaps = (losses - incumbent.losses(objective)[::_STRIDE]) * some.weights / some.weights.sum()
    clear = np.isfinite(gaps).all() and gaps.sum() >= _CLEARLY * np.linalg.norm(gaps)
    return float(gaps.sum()) if clear else 0.0


def _losses(job: Job, proposals: Proposals, objective: Objective) -> Array:
    """Return each proposal's mean loss, and leave it its forward solves."""
    known: dict[bytes, tuple[Scores, float]] = {}
    losses = []
    for name, outcome in proposals.items():
        theta = outcome.theta + 0.0
        if theta.tobytes() not in known:
            scores, excess = Scores(job.model, job.data, theta), 0.0
            incumbent, least = next(iter(known.values()), (scores, np.inf))
            if name == "start" and np.isfinite(least):
                with suppress(NotApplicableError, SolverError):
                    excess = _clear_excess(incumbent, theta, objective)
            loss = least + excess if excess else _mean_loss(scores, objective)
            known[theta.tobytes()] = scores, loss
        outcome.scores, loss = known[theta.tobytes()]
        losses.append(loss)
    return np.array(losses)


def judge(
    job: Job, proposals: Proposals, propose: Callable[[Observations], Proposals]
) -> dict[str, float]:
    """Return each proposal's score. ``propose`` makes them again from some of the job's rows."""
    data, objective = job.data, job.objective.but(penalties=())
    names, outcomes = list(proposals), list(proposals.values())
    job.clock.stage = "judging the candidates"
    losses, margins = _losses(job, proposals, objective), np.zeros(len(names))
    thetas = np.array([outcome.theta for outcome in outcomes])
    penalties = job.objective.penalty(thetas, data.weights.sum()).value
    charges = np.maximum(penalties - penalties[0], 0)
    for k in np.flatnonzero((losses < losses[0]) & np.isfinite(losses[0])):
        both = [cast(Scores, outcomes[j].scores).losses(objective) for j in (0, k)]
        margins[k] = margin(job, *both)
    best = int(np.argmin(losses + charges + margins))
    few = _FOLDS <= data.n < budget.ROWS_AN_UNKNOWN * job.model.space.dimension
    if few and names[best] not in (names[0], "start") and losses[best] > job.risk().exact:
        losses, margins = _held_out(job, names, objective, propose), np.zeros(len(names))
    return dict(zip(names, (losses + charges + margins).tolist(), strict=True))
