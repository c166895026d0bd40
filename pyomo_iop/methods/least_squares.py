"""Minimise Q_n in theta alone, by Gauss-Newton on the KKT sensitivities, from several starts.

How hard it looks depends on the problem's size and never on the clock, so results repeat.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from pyomo_iop import _checks
from pyomo_iop.algebra import Array
from pyomo_iop.data import Observations
from pyomo_iop.errors import IOPError, OptionError
from pyomo_iop.forward.arguments import theta_vector
from pyomo_iop.forward.convex import engine_of
from pyomo_iop.methods.base import Job, Outcome, infinite_risks, nothing_found
from pyomo_iop.objectives.points import Points, denoised_points
from pyomo_iop.objectives.risk import Risk
from pyomo_iop.problem.model import Model
from pyomo_iop.search.convex import least_gap
from pyomo_iop.search.descent import Minima, descend
from pyomo_iop.search.multistart import explore, hop, leave_plateaus
from pyomo_iop.search.staircase import direct_search, smoothed_path
from pyomo_iop.search.ties import snap

_BUDGET = 60_000  # modelled microseconds for each phase of a default search
_TIGHT = 1e-12
_RADII = (0.5, 0.2, 0.05, 1e-2, 1e-3, 1e-5)  # within which ties are tried, in widths of Theta


def given_start(model: Model, start: Any) -> Array:
    """Return the start that the user asked for, or else the unknowns' own values."""
    if start is None:
        return model.space.start
    theta = theta_vector(model, start, "start")
    if not model.space.contains(theta[None], 1e-6)[0]:
        raise OptionError(f"start must lie in Theta, got {theta.tolist()}")
    return model.space.restore(theta[None])[0]


def semiparametric_start(
    job: Job, data: Observations, tasks: Sequence[Array] | None = None
) -> list[Array]:
    """Return a rough semiparametric estimate of each task, or nothing where there is none."""
    model = job.model
    if job.clock.expired():
        return []
    try:
        if tasks is None:
            points = next(denoised_points(model, data, queries=128))
        else:
            x = np.zeros((len(model.decisions), data.n))
            for rows in tasks:
                x[:, rows] = next(denoised_points(model, data.take(rows), queries=128)).x
            points = Points(data, x, [], {})
    except IOPError:
        return []
    return [least_gap(model, points, False, job.clock, job.rng(), True, tasks).theta]


def _affordable(model: Model, rows: float) -> float:
    """How many evaluations on that many rows one phase may take."""
    return _BUDGET / (engine_of(model).effort * rows + 20)


def _counts(affordable: float, starts: int | None, given: int) -> tuple[int, int]:
    """The numbers of sampled starts, and of samples to pick them from."""
    extra = int(np.clip(affordable / 12, 1, 8)) if starts is None else starts - given
    return extra, max(int(np.clip(affordable / 2, 8, 128)), 4 * extra)


def _finish(risk: Risk, job: Job, rough: Minima, hops: int, rng: np.random.Generator) -> Minima:
    space, clock = job.model.space, job.clock
    at_kinks = 1e-10 if hops > 1 else 3e-7

    def polish(points: Minima) -> Minima:
        return descend(risk, space, points.theta, points.tasks, clock, _TIGHT, 1e-5, 400, at_kinks)

    found = polish(rough).best()
    other = hop(risk, space, leave_plateaus(risk, space, found, clock, 1e-8), hops, rng, clock)
    moved = other.value < found.value
    return found.take(~moved).join(polish(other.take(moved))).best() if moved.any() else found


def fit_tasks(
    job: Job, tasks: Sequence[Array], starts: int | None = None, start: Any = None
) -> Minima:
    """Fit many small subsets of the rows together. Solutions must not jump."""
    model, rng = job.model, job.rng()
    starts = None if starts is None else _checks.count("starts", starts)
    risk = Risk(model, job.data, tasks=tasks)
    given = [np.tile(given_start(model, start), (len(tasks), 1))]
    if model.space.size > 2 and starts != 1:
        given += semiparametric_start(job, job.data, tasks)
    extra, samples = (2, 24) if starts is None else _counts(48, starts, len(given))
    rough = explore(risk, model.space, given, extra, samples, rng, job.clock, starts is None)
    return _finish(risk, job, rough.best(), 1, rng)


def _smooth_search(job: Job, risk: Risk, first: Array, starts: int | None) -> Minima:
    model, data, rng = job.model, job.data, job.rng()
    space = model.space
    least = max(200, 20 * space.size // len(model.observed))
    rows = int(np.clip(_BUDGET / 100 / engine_of(model).effort, least, max(least, 2000)))
    usable = np.flatnonzero(data.weights > 0)
    for size in [rows, len(usable)] if len(usable) > 1.5 * rows else [len(usable)]:
        whole = size == len(usable)
        some = data if whole else data.take(np.sort(rng.choice(usable, size, replace=False)))
        given = [first[None]]
        if starts != 1:
            given += semiparametric_start(job, some.take(slice(None, None, 1 + size // 3000)))
        extra, samples = _counts(_affordable(model, size), starts, len(given))
        scout = risk if whole else Risk(model, some)
        persist = starts is None and _affordable(model, size) > 6
        rough = explore(scout, space, given, extra, samples, rng, job.clock, persist)
        order = np.argsort(rough.value, kind="stable")
        # On a subsample, a minimum that is a little worse may be the better one.
        close = rough.value[order] <= rough.value.min() * (1 + (1e-3 if whole else size**-0.5))
        hops = 0 if starts == 1 else int(min(_affordable(model, len(usable)) / 8, 6))
        found = _finish(risk, job, rough.take(order[close][: 2 + (hops > 0)]), hops, rng)
        if not whole:
            risk.tally += scout.tally
        if np.isfinite(found.value[0]) or job.clock.stopped:
            break
    return found


def _jumpy_search(job: Job, risk: Risk, first: Array, starts: int | None) -> Minima:
    model, data, rng, clock = job.model, job.data, job.rng(), job.clock
    space, usable = model.space, np.flatnonzero(data.weights > 0)
    some = data if data.n <= 3000 else data.take(np.sort(rng.permutation(usable)[:2000]))
    given = [*(semiparametric_start(job, some) if starts != 1 else []), first[None]]
    extra, samples = _counts(_affordable(model, data.n), starts, len(given))
    found = explore(risk, space, given, min(extra, starts or 3), samples, rng, clock, False)
    order = np.argsort(found.value, kind="stable")[: starts or 3]
    seeds = np.unique(np.vstack([*given, found.theta[order]]), axis=0)
    path = smoothed_path(model, some, seeds[np.argsort(risk(seeds).value, kind="stable")], clock)
    best = found.join(descend(risk, space, path, None, clock, 1e-9)).best()
    evaluations = int(np.clip(10 * _affordable(model, data.n), 100, 3000))
    theta = direct_search(risk, space, best.theta[0], evaluations, rng, clock)
    theta = descend(risk, space, theta[None], None, clock, _TIGHT).theta[0]
    if not clock.expired():
        theta, _ = snap(model, data, theta, _RADII if space.size < 6 else _RADII[3:5])
    return descend(risk, space, theta[None], None, clock, _TIGHT)


def run(job: Job, *, starts: int | None = None, start: Any = None) -> Outcome:
    model = job.model
    starts = None if starts is None else _checks.count("starts", starts)
    risk = Risk(model, job.data)
    search = _jumpy_search if model.jumps else _smooth_search
    found = search(job, risk, given_start(model, start), starts)
    if not np.isfinite(found.value[0]):
        raise nothing_found(job, risk.tally)
    details = {"evaluations": int(risk.tally.sum()), "infinite": int(risk.tally[1:].sum())}
    outcome = Outcome(found.theta[0], found.value[0], "local", None, details)
    outcome.warnings = infinite_risks(risk.tally)
    if not found.converged[0] and not job.clock.stopped:
        outcome.status = "limit"
        outcome.warnings.append("The descent was still improving when it ran out of iterations.")
    return outcome
