"""Take from the data the parts of an objective that the user left to it.

They are the columns' scales, a robust loss's thresholds, the noise that a prior is weighed
against, and the prior itself. Each follows from a fit's residuals, and changes the fit in turn,
so the two alternate until they settle.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property

import numpy as np

from pyomo_iop.algebra import Array
from pyomo_iop.data.spread import column_spreads, robust_size, rounding_noise
from pyomo_iop.fitting.job import Job
from pyomo_iop.fitting.shrinkage import fitted_prior, vague_prior
from pyomo_iop.objectives.losses import LOSSES
from pyomo_iop.objectives.objective import Objective
from pyomo_iop.objectives.penalties import Prior
from pyomo_iop.objectives.risk import Risk

_ROUNDS = 25
_SETTLED = 2e-4  # the relative change of a scale that would move no estimate by 1e-4 of its error
_PRIOR_SETTLED = 0.02  # the data knows a prior's width far less well than this
_CAUTIOUS = 0.25  # the share of its first step that a prior takes when it is already near
_SLOW = 0.7  # a change that is over this share of the last one halves the steps of the prior
_UNSETTLED = 0.05  # a median can go back and forth by less than this for ever, to no effect
_LEAST_NOISE = 1e-8  # of a column's spread: one that is fitted exactly must keep a finite weight
_FIRST_NOISE = 0.1  # of the spread: a prior starts weak, lest it cause the residuals that back it
_CROWDED = 0.1  # with more unknowns a cell than this, the residuals that a fit zeroes are left out
_LEAST_CELLS = 8  # for a median to mean something


def _prior_of(objective: Objective) -> Prior | None:
    return next((p for p in objective.penalties if isinstance(p, Prior)), None)


def _with_prior(objective: Objective, prior: Prior, noise: float) -> Objective:
    others = (p for p in objective.penalties if not isinstance(p, Prior))
    weighed = Prior(prior.mean, prior.sd, objective.loss.dispersion(noise))
    return objective.but(penalties=(*others, weighed))


def first_guess(job: Job) -> Objective:
    """Return the job's objective with its open parts taken from the spread of the data."""
    objective, spreads = job.objective, column_spreads(job.data)
    if "scale" in objective.estimated:
        objective = objective.but(scale=spreads)
    spreads = spreads / objective.divisors(len(spreads))
    if objective.loss.tuning and "threshold" in objective.estimated:
        objective = objective.but(threshold=objective.loss.tuning * spreads)
    prior = vague_prior(job.model.space) if "prior" in objective.estimated else _prior_of(objective)
    if prior is not None and objective.estimated:
        given = objective.scale is not None and "scale" not in objective.estimated
        objective = _with_prior(objective, prior, 1.0 if given else _FIRST_NOISE * spreads.mean())
    return objective


class _Residuals:
    """What one fit says of the noise in each column, in the user's units."""

    def __init__(self, job: Job, theta: Array) -> None:
        self._job, self._theta = job, theta
        risk = job.risk()
        (rows,), divisors = risk.tasks, job.objective.divisors(job.data.y.shape[1])
        self._values, self._weights = (
            risk.residuals(theta) * divisors[:, None],
            job.data.weights[rows],
        )
        self._y, self._spreads = job.data.y[rows].T, risk.spreads[:, 0] * divisors
        self._counts = np.count_nonzero(~np.isnan(self._y), axis=1)
        #: The share of the cells that the unknowns use up.
        self._used = min(self._freedom(risk) / self._counts.sum(), 1 - 0.5 / self._counts.sum())

    def _freedom(self, risk: Risk) -> float:
        """The number of unknowns, less what the penalties hold."""
        objective, theta, space = risk.objective, self._theta, risk.model.space
        penalty = objective.penalty(theta[None], risk.totals[0])
        free = space.dimension - int(np.count_nonzero((penalty.kinks > 0) & (theta == 0)))
        if not penalty.curvature.any():
            return free
        hessian = risk(theta[None], slopes=True).hessian[0]
        unit = 1 / np.sqrt(np.where(np.diag(hessian) > 0, np.diag(hessian), 1))
        inverse = np.linalg.pinv(hessian * np.outer(unit, unit), hermitian=True)
        return max(free - np.diag(inverse) @ (penalty.curvature[0] * unit**2), 0.0)

    @cached_property
    def _responsive(self) -> Array:
        """Flag the cells that move smoothly with theta; none, if those are too few to go by."""
        job, none = self._job, np.zeros(self._y.shape, dtype=bool)
        if job.model.jumps:
            return none
        risk, widths = job.risk(), job.model.space.width[:, None]
        flags = np.hstack(
            [
                (np.abs(slopes * widths) > _LEAST_NOISE * risk.spreads[:, None]).any(axis=1)
                for _, _, slopes in risk.linearise(self._theta)
            ]
        )
        return flags if self._used * self._counts.sum() <= _CROWDED * flags.sum() else none

    def _noisy(self, k: int) -> Array:
        """Flag the cells of a column that show the noise which matters to the estimate.

        A decision on its bound has no say in theta, and is often recorded there exactly.
        """
        if np.count_nonzero(self._responsive[k]) >= _LEAST_CELLS:
            return self._responsive[k]
        y, errors, tiny = self._y[k], self._values[k], _LEAST_NOISE * self._spreads[k]
        ends = np.fmin.reduce(y + errors), np.fmax.reduce(y + errors)
        at_end = np.abs(y - np.reshape(ends, (2, 1))).min(axis=0) <= tiny
        return ~np.isnan(y) & ~(at_end & (np.abs(errors) <= tiny))

    def _robust(self, k: int, weighted: bool) -> float:
        cells = self._noisy(k)
        errors = self._values[k, cells]
        roots = np.sqrt(self._weights[cells]) if weighted else np.ones(len(errors))
        zeroed = int(self._used * len(errors)) if self._used > _CROWDED else 0
        size = robust_size(np.sort(np.abs(errors) * roots)[zeroed:])
        if self._job.model.jumps or not cells.any():  # a vertex repeats with no rounding
            return size
        return max(size, rounding_noise(self._y[k, cells], errors) * float(np.median(roots)))

    def noise(self, weighted: bool = True) -> Array:
        """Return each column's deviation; ``weighted``, that of a row of weight one."""
        if self._job.objective.squared:
            squares = self._values**2 @ self._weights
            sizes = np.sqrt(squares / np.maximum(self._counts, 1) / (1 - self._used))
        else:
            sizes = np.array([self._robust(k, weighted) for k in range(len(self._y))])
        # A column that the fit matches only because it never varies says nothing of its meter.
        idle = (sizes <= _LEAST_NOISE * self._spreads) & ~(
            np.fmax.reduce(self._y, 1) > np.fmin.reduce(self._y, 1)
        )
        return np.where(idle, self._spreads, np.maximum(sizes, _LEAST_NOISE * self._spreads))

    def pooled(self) -> float:
        """Return one deviation for all the columns."""
        return float(np.sqrt(self._counts @ self.noise() ** 2 / self._counts.sum()))


def _update(job: Job, theta: Array) -> Objective:
    objective, residuals = job.objective, _Residuals(job, theta)
    if "scale" in objective.estimated:
        objective = objective.but(scale=residuals.noise())
    divisors = objective.divisors(job.data.y.shape[1])
    if objective.loss.tuning and "threshold" in objective.estimated:
        objective = objective.but(
            threshold=objective.loss.tuning * residuals.noise(False) / divisors
        )
    if prior := _prior_of(objective):
        noise = 1.0 if objective.scale is not None else residuals.pooled()
        if "prior" in objective.estimated:
            likelihood = objective.but(penalties=())
            if objective.loss.kinked:  # which has no curvature, so its neighbour stands in
                huber = LOSSES["huber"]
                likelihood = likelihood.but(loss=huber, threshold=np.full(len(divisors), noise))
            prior = fitted_prior(Risk(job.model, job.data, likelihood), theta, noise)
        objective = _with_prior(objective, prior, noise)
    return objective


def _change(old: Objective, new: Objective) -> float:
    """The largest relative change between two objectives."""
    pairs = [(old.scale, new.scale), (old.threshold, new.threshold)]
    changes = [np.abs(np.log(b / a)) for a, b in pairs if a is not None and b is not None]
    before, after = _prior_of(old), _prior_of(new)
    if before is not None and after is not None:
        some = np.isfinite(after.sd)
        changes += [np.abs(np.log(after.dispersion / before.dispersion)) / 2]
        changes += [np.abs(np.log(after.sd[some]) - np.log(before.sd[some]))]
        changes += [np.abs(after.mean - before.mean) / after.sd]
    return float(max(np.max(change, initial=0.0) for change in changes))


def _part_way(old: Objective, new: Objective, share: float) -> Objective:
    """Move the prior only that share of the way: it rests on a linearisation, and can overshoot."""
    before, after = _prior_of(old), _prior_of(new)
    if before is None or after is None:
        return new
    mean = before.mean + share * (after.mean - before.mean)
    prior = Prior(mean, before.sd * (after.sd / before.sd) ** share, after.dispersion)
    return new.but(penalties=tuple(prior if part is after else part for part in new.penalties))


def settle(
    job: Job, theta: Array, refit: Callable[[Array], Array], loosely: bool
) -> tuple[Array, bool]:
    """Alternate between the job's objective and its minimum; say whether they came to agree.

    ``refit`` minimises the job's objective from a theta nearby.
    """
    change, share = np.inf, 1.0 if loosely else _CAUTIOUS
    enough = _PRIOR_SETTLED if "prior" in job.objective.estimated else _SETTLED
    for turn in range(_ROUNDS):
        if job.clock.expired():
            return theta, True  # the stop is reported by itself
        objective, before = _update(job, theta), change
        if "prior" in objective.estimated and (turn or not loosely):
            share /= 2 if share * _change(job.objective, objective) > _SLOW * before else 1
            objective = _part_way(job.objective, objective, share)
        change = _change(job.objective, objective)
        if change <= (_UNSETTLED if loosely else enough) or before <= change <= _UNSETTLED:
            break
        job.objective = objective
        theta = job.kept = refit(theta)
    return theta, change <= _UNSETTLED
