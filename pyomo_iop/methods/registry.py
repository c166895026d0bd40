"""The estimators by name, and the checking of their options."""

from __future__ import annotations

import inspect
from collections.abc import Callable, Iterable, Mapping
from typing import Any

from pyomo_iop import _checks
from pyomo_iop._clock import Clock
from pyomo_iop._parallel import check_jobs
from pyomo_iop.data import Observations
from pyomo_iop.errors import OptionError, near_matches
from pyomo_iop.fitting.job import Job, Outcome
from pyomo_iop.fitting.unsolvable import POLICIES
from pyomo_iop.methods import (
    auto,
    branch_and_bound,
    duality,
    enumeration,
    fenchel_young,
    least_squares,
    logit,
    miqp,
    semiparametric,
    suboptimality,
    surrogates,
)
from pyomo_iop.objectives.options import OPTIONS, read_objective
from pyomo_iop.problem.model import Model

METHODS: dict[str, Callable[..., Outcome]] = {
    "auto": auto.run,
    "enumeration": enumeration.run,
    "least_squares": least_squares.run,
    "semiparametric": semiparametric.run,
    "duality": duality.run,
    "miqp": miqp.run,
    "branch_and_bound": branch_and_bound.run,
    "kka": surrogates.kka,
    "via": surrogates.via,
    "fenchel_young": fenchel_young.run,
    "suboptimality": suboptimality.run,
    "logit": logit.run,
}
SHARED = ("time_limit", "seed", "n_jobs", "progress", "verbose", "infeasible", *OPTIONS)


def keywords(function: Callable[..., Any]) -> list[str]:
    parameters = inspect.signature(function).parameters.values()
    return [p.name for p in parameters if p.kind is p.KEYWORD_ONLY]


def refuse_unknown(options: Iterable[str], known: list[str], owner: str) -> None:
    for name in options:
        if name not in known:
            others = [method for method, run in METHODS.items() if name in keywords(run)]
            hint = (
                f" It belongs to {' and '.join(others)}." if others else near_matches(name, known)
            )
            raise OptionError(f"{owner} has no option {name!r}.{hint}")


def check_options(method: Any, options: Iterable[str]) -> Callable[..., Outcome]:
    """Return the estimator of that name, if it takes those options."""
    run = METHODS[_checks.choice("method", method, METHODS)]
    refuse_unknown(options, [*keywords(run), *SHARED], method)
    return run


def make_job(model: Model, data: Observations, options: Mapping[str, Any]) -> tuple[Job, dict]:
    """Start the clock; return the job, and the options that are the method's own."""
    own = {name: value for name, value in options.items() if name not in SHARED}
    job = Job(model, data, Clock(options.get("time_limit")), options.get("seed", 0))
    job.n_jobs, job.progress = check_jobs(options.get("n_jobs")), options.get("progress")
    job.verbose = bool(options.get("verbose"))
    job.rng()
    job.objective = read_objective(model, data, options)
    _checks.choice("infeasible", options.get("infeasible", "raise"), POLICIES)
    return job, own
