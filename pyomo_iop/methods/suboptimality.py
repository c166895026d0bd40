"""Minimise the augmented suboptimality loss by cutting planes, to a proved gap."""

from __future__ import annotations

from typing import Any

import numpy as np

from pyomo_iop import _checks
from pyomo_iop.algebra import Array
from pyomo_iop.errors import SolverError
from pyomo_iop.fitting.choices import prepare, require_affine_costs
from pyomo_iop.fitting.job import Job, Outcome
from pyomo_iop.objectives.choices.augmented import Augmented
from pyomo_iop.objectives.choices.costs import costs_of
from pyomo_iop.search.cuts import Cuts

_ROUNDS = 500
_NO_LOSS = 1e-9  # of a typical stake: what the LP's tolerance leaves of a loss of zero
_STEADYING = 0.5  # the share of the way to the LP's minimum at which cuts are sought first
_PROGRESS, _NEAR = 0.1, 0.01  # of the gap, and of the loss: below either, the minimum is tried too
_RETREATS = 30  # halvings of a step that ends where some row is unbounded
_MARGIN = 0.1  # of a typical stake, where the margin only sets the scale of theta
_COLLAPSED = 1e-6  # of a typical stake: an advantage that tells no choices apart
_ADVANTAGE = 0.25  # of the most that Theta allows: what a collapsed estimate is made to keep


class _Search:
    """The LP has a variable for each row's loss, and one for each unknown's penalties."""

    def __init__(self, job: Job, loss: Augmented, units: Array, stake: float) -> None:
        self._job, self._loss, self._stake = job, loss, stake
        space, count = job.model.space, len(loss.rows)
        self.cuts = Cuts(space, units, count + space.size)
        self._costs = np.concatenate([np.zeros(space.size), loss.shares, np.ones(space.size)])
        self.theta, self.value, self.bound, self.rounds = space.centre, np.inf, 0.0, 0

    def _penalties(self, theta: Array) -> tuple[Array, Array]:
        """Return each unknown's penalties, and a slope of them."""
        values, slopes = np.zeros((2, len(theta)))
        for penalty in self._job.objective.penalties:
            quadratic, centre, absolute = penalty.shape(self._job.data.weights.sum())
            values += quadratic * (theta - centre) ** 2 + absolute * np.abs(theta)
            slopes += 2 * quadratic * (theta - centre) + absolute * np.sign(theta)
        return values, slopes

    def visit(self, theta: Array) -> bool:
        """Add the planes at ``theta``, and keep it if it is best; say if every row was solved."""
        (values, slopes), (penalties, rates) = self._loss(theta), self._penalties(theta)
        rows = np.flatnonzero(values > _NO_LOSS * self._stake)
        self.cuts.add(slopes[rows], slopes[rows] @ theta - values[rows], rows, self._stake)
        some = np.flatnonzero(penalties)
        sides = (rates * theta - penalties)[some]
        self.cuts.add(np.diag(rates)[some], sides, len(values) + some, self._stake)
        value = self._loss.shares @ np.maximum(values, 0) + penalties.sum()
        if value < self.value and self._job.model.space.contains(theta[None])[0]:
            self._job.kept, self.theta, self.value = theta, theta, float(value)
        return not np.isnan(value)

    def closed(self, gap: float) -> bool:
        return bool(self.value - self.bound <= gap * self.bound + 10 * _NO_LOSS * self._stake)

    def run(self, gap: float) -> None:
        """Cutting planes zigzag, so they are steadied by the best theta for as long as it gains."""
        while self.rounds < _ROUNDS and not self.closed(gap) and not self._job.clock.expired():
            lowest, least = self.cuts.minimise(self._costs)
            before, self.bound, self.rounds = self.value, least * self._stake, self.rounds + 1
            if np.isinf(before):
                self.visit(lowest)
                continue
            anchor, share = self.theta, _STEADYING
            for _ in range(_RETREATS):
                if self.visit(anchor + share * (lowest - anchor)):
                    break
                share /= 2
            left = before - self.bound
            stalled = before - self.value < _PROGRESS * left
            if share == _STEADYING and (stalled or left <= _NEAR * before or self.bound == 0):
                self.visit(lowest)


def run(job: Job, *, margin: float | None = None, gap: float = 1e-6, start: Any = None) -> Outcome:
    require_affine_costs(job, "suboptimality")
    margin = None if margin is None else _checks.non_negative("margin", margin)
    gap, space, costs = _checks.positive("gap", gap), job.model.space, costs_of(job.model)
    prior, theta, chosen = prepare(job, start)
    stakes, known = costs.stakes(job.data.u[chosen.usable])
    stake = float(stakes @ np.abs(theta) + known) / len(costs.costly) or 1.0
    if margin is None:
        margin = _MARGIN * stake * prior.scale_is_free(theta)
    loss = Augmented(job.model, job.data, chosen, margin)
    units = np.divide(stake, stakes, out=space.width.copy(), where=stakes > 0)
    job.clock.stage, search, notes = "cutting", _Search(job, loss, units, stake), []
    if not search.visit(theta):
        raise SolverError(
            f"with margin={margin:g} some row's competitors are unbounded. Lower it, or bound them."
        )
    search.run(gap)
    advantage, slopes = loss.advantage(theta, job.rng())
    offset = advantage - slopes @ theta
    if not known and offset + slopes @ search.theta <= _COLLAPSED * stake:
        best = space.minimise(-slopes / (np.abs(slopes).max() or 1.0))
        most = np.inf if best is None else offset + slopes @ best
        wanted = min(_ADVANTAGE * most, stake)
        notes = ["At the estimate the observed choices are no cheaper than careless ones."]
        if wanted > _COLLAPSED * stake:
            search.cuts.add(-slopes[None], np.array([offset - wanted]))
            search.value = np.inf
            search.run(gap)
            notes = [
                "The loss is least where the costs tell no choices apart, so the observed choices "
                f"were made to beat careless ones by {wanted:.4g} on average."
            ]
            if prior.scale_is_free(theta):
                notes[0] += " That sets the scale."
    if np.isinf(search.value):
        raise SolverError("suboptimality found no theta at which the costs tell choices apart")
    if not (search.closed(gap) or job.clock.stopped):
        notes.append(f"The cutting planes had not closed the gap after {_ROUNDS} rounds.")
    status, details = "surrogate" if search.closed(gap) else "limit", {"margin": margin}
    return Outcome(
        search.theta, search.value, status, search.bound, details | {"rounds": search.rounds}, notes
    )
