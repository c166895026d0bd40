"""Run an estimator under its clock, and give the cause if it finds nothing."""

from __future__ import annotations

import math
from collections.abc import Callable
from contextlib import suppress

from pyomo_iop._clock import OutOfTime, enforcing
from pyomo_iop.errors import SolverError
from pyomo_iop.fitting.job import Job, Outcome, stopped_early
from pyomo_iop.fitting.unsolvable import refuse_unsolvable


def run_job(job: Job, run: Callable[[Job], Outcome]) -> Outcome:
    """If time runs out within a step, return the last theta kept; its objective is then NaN."""
    with enforcing(job.clock):
        try:
            return run(job)
        except OutOfTime:
            if job.kept is None:
                raise stopped_early(job) from None
            return Outcome(job.kept, math.nan, "limit")
        except SolverError:
            if not job.clock.stopped:
                with suppress(OutOfTime):
                    refuse_unsolvable(job.model, job.data)
            raise
