"""Minimise the risk of each task from several starts, with a way out of plateaus."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from pyomo_iop._clock import Clock
from pyomo_iop.algebra import Array
from pyomo_iop.forward.solution import INFEASIBLE
from pyomo_iop.objectives.risk import Risk
from pyomo_iop.problem.space import ParameterSpace
from pyomo_iop.search.lines import free_moves, line_search
from pyomo_iop.search.smooth.descent import ROUGHLY, Minima, descend, leaders

OTHER_VALLEY = 1e-3  # the share by which a minimum is worse, if it is in another valley
_MERGE = 1e-4  # two descents whose modelled difference is below this share of the loss are one
_FINELY = 1e-9  # the tolerance of a descent that leaves a plateau
_FLAT = 1e-14  # of the largest curvature along an axis
_LAST_SAMPLES = 2000  # of Theta, in search of any point at which every row has a solution


def _roughly(
    risk: Risk,
    space: ParameterSpace,
    starts: Array,
    tasks: Array,
    clock: Clock,
    tolerance: float = ROUGHLY,
) -> Minima:
    return descend(
        risk, space, starts, tasks, clock=clock, tolerance=tolerance, merge=_MERGE, at_kinks=ROUGHLY
    )


def screen(risk: Risk, samples: Array, tasks: Array, keep: int) -> tuple[Array, Array]:
    """Return each task's best samples, passing over those that repeat a better one's risk."""
    values = risk(np.tile(samples, (len(tasks), 1)), tasks.repeat(len(samples))).value
    values = values.reshape(len(tasks), len(samples))
    order = np.argsort(values, axis=1, kind="stable")
    ranked = np.take_along_axis(values, order, axis=1)
    fresh = np.isfinite(ranked)
    fresh[:, 1:] &= ranked[:, 1:] > ranked[:, :-1] * (1 + 1e-12)
    owner, rank = np.nonzero(fresh & (fresh.cumsum(axis=1) <= keep))
    return samples[order[owner, rank]], tasks[owner]


def flat_directions(space: ParameterSpace, theta: Array, hessian: Array) -> Array:
    """Return, as rows, the moves along which the risk has no curvature, coordinates first."""
    moves = free_moves(space, theta)
    bend = np.einsum("ki,ij,kj->k", moves, hessian, moves)
    flat = bend <= _FLAT * bend.max(initial=0.0)
    if flat.all():
        return np.vstack([moves, moves.sum(axis=0)]) if len(moves) > 1 else moves
    rest = moves[~flat] / np.sqrt(bend[~flat])[:, None]
    strengths, vectors = np.linalg.eigh(rest @ hessian @ rest.T)
    mixed = vectors[:, strengths <= 1e-11].T @ rest
    sizes = np.abs(mixed / space.width).max(axis=1)
    real = sizes > 1e-6 * np.abs(rest / space.width).max()
    return np.vstack([moves[flat], mixed[real] / sizes[real, None]])


def leave_plateaus(risk: Risk, space: ParameterSpace, found: Minima, clock: Clock) -> Minima:
    """Scan each minimum's flat directions, and descend again from whatever is better."""
    open_ = np.flatnonzero(np.isfinite(found.value) & (found.value > 0))
    for _ in range(4 + space.size // 4):
        lines = [flat_directions(space, found.theta[k], found.hessian[k]) for k in open_]
        owners = open_.repeat([len(some) for some in lines])
        if not owners.size or clock.stopped:
            break
        base = found.theta[owners]
        points, values = line_search(
            risk.values, space, base, np.vstack(lines), found.tasks[owners], clock
        )
        better = values < found.value[owners] * (1 - _FINELY)
        if not better.any():
            break
        owners, points, values, base = (a[better] for a in (owners, points, values, base))
        open_, first = np.unique(owners, return_index=True)
        together = space.restore(base[first] + np.add.reduceat(points - base, first))
        starts = np.vstack([points[leaders(values, owners)[first]], together])
        usable = space.contains(starts)
        tasks = np.tile(found.tasks[open_], 2)[usable]
        found = found.join(_roughly(risk, space, starts[usable], tasks, clock, _FINELY))
        found = found.best()
    return found


def common_minimum(risk: Risk, space: ParameterSpace, starts: Array, clock: Clock) -> Array | None:
    """Return a rough minimum that is not flat, if all starts end within its standard errors."""
    share = space.dimension / np.count_nonzero(~np.isnan(risk.data.y))
    found = descend(risk, space, starts, clock=clock, tolerance=share / 10, merge=share)
    best = found.best()
    theta, value, hessian = best.theta[0], best.value[0], best.hessian[0]
    if len(starts) < 3 or not np.isfinite(found.value).all():
        return None
    apart = found.theta - theta
    rises = np.maximum(found.value - value, np.einsum("ci,ij,cj->c", apart, hessian, apart) / 2)
    agree = (rises <= share * value + risk.rounding).all()
    return theta if agree and not len(flat_directions(space, theta, hessian)) else None


def multistart(
    risk: Risk,
    space: ParameterSpace,
    given: Sequence[Array],
    *,
    starts: int,
    samples: int,
    rng: np.random.Generator,
    clock: Clock,
    persist: bool,
) -> Minima:
    """Return rough local minima from the given starts (a row a task) and from sampled ones.

    With ``persist``, a task whose starts end at different risks gets twice as many more.
    """
    tasks = np.arange(len(risk.tasks))
    points, owners = np.vstack(given), np.tile(tasks, len(given))
    if starts > 0 and not clock.expired():
        extra, whose = screen(risk, space.sample(samples, rng), tasks, starts)
        points, owners = np.vstack([points, extra]), np.concatenate([owners, whose])
    found = _roughly(risk, space, points, owners, clock)
    lowest = found.value[leaders(found.value, found.tasks)]
    sloped = np.einsum("cii->c", found.hessian) > 0
    others = sloped & np.isfinite(found.value) & (found.value > lowest * (1 + OTHER_VALLEY))
    waves = [(np.unique(found.tasks[others]), 2 * samples)] if persist else []
    for some, count in [*waves, (None, 8 * samples), (None, _LAST_SAMPLES)]:
        if some is None:  # look harder where no theta has had a finite risk
            best = found.best()
            some = best.tasks[np.isinf(best.value)]
            if risk.tally[INFEASIBLE] == risk.tally.sum() and not risk.model.unknown_rows.any():
                break  # no theta changes what is feasible
        if some.size and not clock.expired():
            extra, whose = screen(risk, space.sample(count, rng), some, max(2 * starts, 2))
            if whose.size:
                found = found.join(_roughly(risk, space, extra, whose, clock))
    return found
