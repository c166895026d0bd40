"""Minimise an objective of predictions for a model with discrete choices."""

from __future__ import annotations

from contextlib import suppress
from functools import partial

import numpy as np

from pyomo_iop.algebra import Array
from pyomo_iop.errors import SolverError
from pyomo_iop.methods import fenchel_young
from pyomo_iop.methods.base import Job
from pyomo_iop.methods.choice_setup import not_affine
from pyomo_iop.objectives.risk import Risk
from pyomo_iop.search.descent import Minima
from pyomo_iop.search.multistart import screen
from pyomo_iop.search.staircase import evaluations, lowest_step

_MICROSECONDS = 5e6  # of modelled work, for the lines
_LEAST_SAMPLES, _MOST_SAMPLES, _STARTS = 8, 256, 3
_LAST_RESORT = 1000  # samples, if none so far has had a finite risk


def search(job: Job, risk: Risk, first: Array, starts: int | None) -> Minima:
    """Return the best minimum found from ``first``, a convex estimate, and the best samples."""
    space, task, seeds = job.model.space, np.zeros(1, dtype=int), [first]
    if starts != 1 and not not_affine(job.model):
        with suppress(SolverError):  # samples may yet find a theta that solves every row
            seeds.insert(0, fenchel_young.minimise(job, None, penalised=False).theta)
    if starts != 1 and not job.clock.expired():
        affordable = evaluations(risk, _MICROSECONDS / 4)
        count = max(int(np.clip(affordable, _LEAST_SAMPLES, _MOST_SAMPLES)), 4 * (starts or 1))
        samples = screen(risk, space.sample(count, job.rng()), task, (starts or _STARTS) - 1)[0]
        if not len(samples) and job.model.unknown_rows.any():
            samples = screen(risk, space.sample(_LAST_RESORT, job.rng()), task, 1)[0]
        seeds += list(samples)
    keep = partial(setattr, job, "kept")
    return lowest_step(
        risk, space, np.array(seeds), job.clock, microseconds=_MICROSECONDS, keep=keep
    )
