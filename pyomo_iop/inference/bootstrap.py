"""Refit on resampled rows, blocks or clusters. Each resample has its own seed, whoever runs it."""

from __future__ import annotations

import math
from functools import partial
from typing import Any

import numpy as np
from scipy.special import ndtr, stdtrit

from pyomo_iop import _checks
from pyomo_iop._clock import Clock
from pyomo_iop._parallel import run_tasks
from pyomo_iop.algebra import Array
from pyomo_iop.data import Observations
from pyomo_iop.errors import IOPError, NotApplicableError, OptionError
from pyomo_iop.fitting.record import Record
from pyomo_iop.fitting.running import run_job
from pyomo_iop.forward.arguments import label_codes
from pyomo_iop.inference import serial
from pyomo_iop.methods.registry import check_options, make_job
from pyomo_iop.objectives.risk import Risk
from pyomo_iop.problem.model import Model
from pyomo_iop.search.smooth.descent import AT_KINKS, descend
from pyomo_iop.search.smooth.local import finish
from pyomo_iop.search.smooth.multistart import leave_plateaus

_BATCH = 20  # resamples for each task


def members(codes: Array) -> list[Array]:
    """The rows of each code."""
    return np.split(np.argsort(codes, kind="stable"), np.cumsum(np.bincount(codes))[:-1])


def _draw(usable: Array, units: list[Array] | None, length: int, seed: int) -> Array:
    """Draw clusters, or blocks of that many rows in a row, which wrap round at the end."""
    rng, count = np.random.default_rng(seed), len(usable)
    if units is not None:
        return np.concatenate([units[k] for k in rng.integers(len(units), size=len(units))])
    firsts = rng.integers(count, size=math.ceil(count / length))
    return usable[(firsts[:, None] + np.arange(length)).ravel()[:count] % count]


def block_length(block: Any, errors: Array) -> int:
    """Read the argument ``block``. ``errors`` are the residuals of the rows that have weight."""
    if isinstance(block, str):
        _checks.choice("block", block, ["auto"])
        return max(len(errors) // max(serial.cosine_terms(errors), 2), 1)
    if 2 * (length := _checks.count("block", block)) > len(errors):
        raise OptionError(f"block must be at most half of the {len(errors)} rows, got {block}")
    return length


def level_for_blocks(level: float, blocks: float, resamples: int) -> float:
    """Return the level whose percentiles give an interval of the wanted one, from few blocks.

    Resamples of k blocks have (k - 1) / k of the variance, and their percentiles take it as known.
    So they are read where a normal law has the ends of Student's interval. That is far out,
    where it matters that the j-th of B resamples lies at j / (B + 1), not at (j - 1) / (B - 1).
    """
    reach = math.sqrt(blocks / (blocks - 1)) * stdtrit(blocks - 1, (1 + level) / 2)
    rank = ndtr(-reach) * (resamples + 1)
    return float(1 - 2 * max(rank - 1, 0) / max(resamples - 1, 1))


def _refit(
    model: Model, data: Observations, record: Record, codes: Array | None, length: int, seeds: Array
) -> Array:
    usable = np.flatnonzero(data.weights > 0)
    units = (
        None if codes is None else [usable[rows] for rows in members(codes[usable]) if len(rows)]
    )
    resamples = [_draw(usable, units, length, seed) for seed in seeds]
    objective = record.minimised.but(estimated=())  # what the fit took from the data is kept
    if not (model.jumps or record.surrogate or record.relaxed):
        risk, tasks = Risk(model, data, objective, tasks=resamples), np.arange(len(seeds))
        starts = np.tile(record.theta.to_numpy(), (len(seeds), 1))
        found = descend(risk, model.space, starts, tasks, tolerance=1e-9, at_kinks=AT_KINKS)
        found = leave_plateaus(risk, model.space, found, Clock())
        found = finish(risk, model.space, found, Clock())
        return np.where(np.isfinite(found.value)[:, None], found.theta, np.nan)
    thetas, options = np.full((len(seeds), model.space.size), np.nan), record.options or {}
    for k, rows in enumerate(resamples):
        job, own = make_job(model, data.take(rows), options)
        job.objective = objective
        try:
            thetas[k] = run_job(job, partial(check_options(record.method, options), **own)).theta
        except IOPError:
            continue
    return thetas


def resample(
    model: Model,
    data: Observations,
    record: Record,
    resamples: int,
    clusters: Any,
    length: int,
    seed: Any,
    n_jobs: int | None,
) -> Array:
    """Return a theta for each resample, with NaN where the fit failed."""
    if record.options is None:
        raise NotApplicableError(
            "this fit cannot be repeated from its method and options, as a bootstrap must. Refit "
            "with estimate()."
        )
    codes = None if clusters is None else label_codes(clusters, data, "clusters")[0]
    used = np.flatnonzero(data.weights > 0)
    if np.ptp(used if codes is None else codes[used]) == 0:
        raise NotApplicableError("a bootstrap needs at least two rows or clusters to draw from")
    seeds = _checks.generator(seed).integers(2**62, size=_checks.count("resamples", resamples, 2))
    tasks = [
        (model, data, record, codes, length, seeds[k : k + _BATCH])
        for k in range(0, len(seeds), _BATCH)
    ]
    return np.vstack(list(run_tasks(_refit, tasks, n_jobs, None, "bootstrap")))
