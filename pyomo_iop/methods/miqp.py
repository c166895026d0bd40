"""The KKT conditions with big-M or SOS1, solved from a feasible incumbent."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from pyomo_iop.errors import NotApplicableError
from pyomo_iop.fitting.job import Job, Outcome
from pyomo_iop.fitting.minimum import calibrate
from pyomo_iop.fitting.pyomo_route import Route, local_start, make_settings
from pyomo_iop.formulations.miqp import Miqp
from pyomo_iop.solvers.choose import find_solver
from pyomo_iop.solvers.highs import NO_MIQP


def run(
    job: Job,
    *,
    solver: Any = "scip",
    big_m: Any = None,
    complementarity: str = "auto",
    start: Any = None,
    gap: float = 1e-6,
    solver_options: Mapping[str, Any] | None = None,
) -> Outcome:
    chosen, settings = find_solver(solver), make_settings(job, gap, solver_options)
    formulation = Miqp(
        job.model, job.data, job.objective, big_m=big_m, complementarity=complementarity
    )
    if "highs" in chosen.name and not formulation.linear:
        raise NotApplicableError(NO_MIQP)
    if "ipopt" in chosen.name and formulation.split:
        raise NotApplicableError(
            "Ipopt cannot solve an MIQP. Use solver='scip', or method='duality'."
        )
    calibrate(job, start)
    formulation.objective, first = job.objective, local_start(job, start)
    return Route(formulation.build(first), chosen, settings)(first)
