"""What every estimator takes and returns."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from pyomo_iop import _checks
from pyomo_iop._clock import Clock
from pyomo_iop.algebra import Array
from pyomo_iop.data import Observations
from pyomo_iop.errors import NotApplicableError, SolverError
from pyomo_iop.forward.solution import STATUS_NAMES
from pyomo_iop.objectives.objective import RISK, Objective
from pyomo_iop.objectives.risk import Risk
from pyomo_iop.objectives.scores import Scores
from pyomo_iop.problem.model import Model
from pyomo_iop.search.smooth.descent import Minima


@dataclass
class Job:
    """A model, data that has been checked against it, and the options of every method."""

    model: Model
    data: Observations
    clock: Clock = field(default_factory=Clock)
    seed: Any = 0
    n_jobs: int | None = None
    progress: bool | None = None
    verbose: bool = False
    #: What to minimise. The parts that are taken from the data are set once ``pilot`` is.
    objective: Objective = RISK
    #: The estimate at which those parts were settled.
    pilot: Array | None = None
    #: The best theta so far, for when time runs out in the middle of a step.
    kept: Array | None = None
    #: What a search has to report of itself.
    details: dict[str, Any] = field(default_factory=dict)
    #: Another estimator's theta, which the search only has to challenge.
    incumbent: Array | None = None
    #: Estimates that the search has come upon, by the name of their source.
    by_products: dict[str, Outcome] = field(default_factory=dict)

    def note(self, theta: Array) -> None:
        self.kept = theta

    def risk(self, data: Observations | None = None, **options: Any) -> Risk:
        """Return the objective on the job's data, or on some of it."""
        return Risk(self.model, data or self.data, self.objective, **options)

    def keep(self, found: Minima) -> None:
        """Note the first of some minima, if it is finite."""
        if np.isfinite(found.value[0]):
            self.kept = found.theta[0]

    def rng(self) -> np.random.Generator:
        return _checks.generator(self.seed)


@dataclass
class Outcome:
    """An estimate, before its risk is recomputed."""

    theta: Array
    objective: float
    status: str
    lower_bound: float | None = None
    details: dict[str, Any] = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)
    #: What ``objective`` is the value of, if that is not the job's.
    minimised: Objective | None = None
    #: The forward solves at ``theta``, if they have been made.
    scores: Scores | None = None


def _causes(tally: Array) -> str:
    return ", ".join(
        f"{n:,} {name}" for name, n in zip(STATUS_NAMES[1:], tally[1:], strict=True) if n
    )


def infinite_risks(tally: Array) -> list[str]:
    """Report the values of theta that had infinite risk, from a count by status."""
    if not tally[1:].any():
        return []
    return [
        f"{tally[1:].sum():,} of the {tally.sum():,} values of theta tried had infinite risk, "
        f"because some row's forward problem had no solution ({_causes(tally)})."
    ]


def require_plain(job: Job, method: str) -> None:
    """Refuse the options of an objective, for a method that has a loss of its own."""
    if not job.objective.plain or job.objective.estimated:
        raise NotApplicableError(
            f"{method} minimises a loss of its own, and so takes no loss, scale, penalty or prior. "
            "Use auto, least_squares, enumeration, duality or miqp."
        )


def stopped_early(job: Job) -> SolverError:
    return SolverError(f"{job.clock.reason} stopped the search before it had any estimate")


def nothing_found(job: Job, tally: Array) -> SolverError:
    """The error for a search that ends with no theta of finite risk."""
    if job.clock.stopped:
        return stopped_early(job)
    return SolverError(
        f"each of the {tally.sum():,} values of theta tried has infinite risk, because some row's "
        f"forward problem has no solution ({_causes(tally)}). Check the inputs and the bounds of "
        "the unknowns, or give an initial value at which every row can be solved."
    )
