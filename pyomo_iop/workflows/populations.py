"""Run the estimator for random unknowns, and wrap its result."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from contextlib import ExitStack
from typing import Any

import numpy as np
import pandas as pd

from pyomo_iop import _checks, _memory
from pyomo_iop._clock import OutOfTime, enforcing
from pyomo_iop._progress import showing
from pyomo_iop._warn import warn
from pyomo_iop.algebra import Array
from pyomo_iop.data import Observations
from pyomo_iop.data.matching.tables import labels_of
from pyomo_iop.errors import DataError, OptionError, SolverError, listing
from pyomo_iop.fitting.job import Job, stopped_early
from pyomo_iop.fitting.record import Record
from pyomo_iop.fitting.unsolvable import refuse_unsolvable, usable_rows
from pyomo_iop.forward.arguments import bind_data, data_notes, label_codes
from pyomo_iop.methods.registry import METHODS, SHARED, keywords, make_job, refuse_unknown
from pyomo_iop.objectives.choices.chosen import without_round_off
from pyomo_iop.objectives.objective import PREDICTION_RISK
from pyomo_iop.objectives.options import OPTIONS
from pyomo_iop.objectives.scores import Scores
from pyomo_iop.population.distribution import Population, read_random
from pyomo_iop.population.estimator import Estimate, maximise
from pyomo_iop.population.fitted import Fitted, checksum, panel_of
from pyomo_iop.population.rows import KINDS
from pyomo_iop.population.start import Pooled, first_parameters, of_readings, pooled_fit, unit_moves
from pyomo_iop.population.uncertainty import reported
from pyomo_iop.problem.model import Model
from pyomo_iop.results.population_fit import PopulationFit

#: The methods that take random unknowns, and the options that only those have.
FOR_POPULATIONS, OF_POPULATIONS = ("auto", "least_squares", "logit"), ("random", "draws")
_IMPLIED = {"loss": "squared", "scale": "auto"}  # what normal noise does anyway
_NO_NOISE = 0.02  # of the pooled logit's noise
_MOST_DRAWS = 2**14
_POOLED_SHARE = 0.3  # of a time limit


def check_population(method: Any, options: Mapping[str, Any]) -> None:
    """Refuse the methods and options that do not go with ``random``."""
    if _checks.choice("method", method, METHODS) not in FOR_POPULATIONS:
        raise OptionError(
            f"{method} cannot fit random unknowns. Use auto, least_squares (normal noise on the "
            "decisions) or logit; or fit each group by itself with estimate_groups."
        )
    refuse_unknown(options, [*keywords(METHODS[method]), *SHARED, *OF_POPULATIONS], method)
    for name in OPTIONS:
        value = options.get(name)
        implied = method != "logit" and isinstance(value, str) and value == _IMPLIED.get(name)
        if value is not None and not implied:
            raise OptionError(
                f"{name} does not go with random, which maximises a likelihood with a variance "
                "for each column. With random, give draws, start, starts, infeasible, time_limit, "
                f"seed or n_jobs; estimate_groups takes {name}."
            )


def without_population(options: Mapping[str, Any]) -> dict[str, Any]:
    """Return the options of a fit with no random unknowns."""
    if options.get("draws") is not None:
        raise OptionError("draws needs random")
    return {name: value for name, value in options.items() if name not in OF_POPULATIONS}


def agents_of(groups: Any, data: Observations) -> tuple[Array, pd.Index]:
    """Return a code for each row, and the labels."""
    if groups is None and data.labels is None:
        raise OptionError("random needs groups: a label for each row, or the name of their column")
    return label_codes(data.labels if groups is None else groups, data, "groups")


def _notes(estimate: Estimate, job: Job) -> list[str]:
    notes, check = [], estimate.check
    if job.clock.stopped:
        notes.append(f"Stopped by {job.clock.reason}, before the integrals were checked.")
    elif not estimate.finished:
        notes.append("The search ended before the likelihood had stopped rising.")
    if check is not None and not check.settled:
        notes.append(
            f"The integrals have not settled: more nodes change the log-likelihood by "
            f"{check.value:.2g}, and the estimate by {check.move:.2g} standard errors. Raise "
            f"draws above {estimate.nodes:.0f}, or make fewer unknowns random."
        )
    return notes


def _details(fitted: Fitted, model: Model, data: Observations) -> dict[str, Any]:
    estimate, live = fitted.estimate, fitted.live
    at, drawn = estimate.at, [model.unknowns[k] for k in live.drawn]
    details = {
        "log_likelihood": estimate.log_likelihood,
        "assumed": KINDS[fitted.kind].assumed,
        "random": dict(live.shapes),
        "groups": len(fitted.labels),
        "location": dict(zip(drawn, live.location(at).tolist(), strict=True)),
        "scale": dict(zip(drawn, at.scale.tolist(), strict=True)),
        "nodes": float(estimate.nodes),
        "settled": estimate.check is not None and estimate.check.settled,
    }
    if estimate.check is not None:
        details["check"] = {"log_likelihood": estimate.check.value, "move": estimate.check.move}
    if fitted.kind != "logit":
        seen = np.flatnonzero(~np.isnan(data.y[data.weights > 0]).all(axis=0))
        deviations = np.exp(at.log_noise / 2).tolist()
        details["deviation"] = {model.observed_names[k]: deviations[k] for k in seen}
    elif at.log_noise.size:
        details["noise"] = float(np.exp(at.log_noise[0]))
    return details


def _search(
    job: Job, pooled: Pooled, population: Population, codes: Array, seed: int, least: int
) -> Estimate:
    panel = panel_of(pooled.rows.name, job.model, job.data, codes, pooled.at.centre)
    panel = panel._replace(seed=seed, least_nodes=least, n_jobs=job.n_jobs)
    if panel.present.sum() < 2:
        raise DataError(
            "random needs at least two groups with rows that count; leave it out for one"
        )
    units = unit_moves(pooled, panel.data)
    at = first_parameters(population, pooled.at, units)
    return maximise(panel, population, at, units, job.clock)


def _estimate(
    job: Job, method: str, own: dict[str, Any], search: Callable[[Pooled], Estimate]
) -> tuple[Pooled, Estimate]:
    try:
        with job.clock.sparing(_POOLED_SHARE):
            pooled = pooled_fit(job, method, own)
    except SolverError:
        refuse_unsolvable(job.model, job.data)
        raise
    estimate = search(pooled)
    # If the draws explain every choice, the logit's noise vanishes and its likelihood is all steps.
    vanished = (estimate.at.log_noise < pooled.at.log_noise + np.log(_NO_NOISE)).any()
    if pooled.rows.name == "logit" and vanished and not job.clock.stopped:
        pooled = of_readings(job, estimate.at.centre)
        estimate = search(pooled)
    return pooled, estimate


@_memory.explained()
def run_population(
    model: Model,
    data: Any,
    groups: Any,
    method: str,
    options: Mapping[str, Any],
    listen: bool = False,
) -> PopulationFit:
    """Like ``estimate`` with ``random``; unless it is to ``listen``, Ctrl-C passes on."""
    check_population(method, options)
    population = Population(model.space, read_random(options["random"], model.unknowns))
    least = 1 if options.get("draws") is None else _checks.count("draws", options["draws"])
    if least > _MOST_DRAWS:
        raise OptionError(f"draws must be at most {_MOST_DRAWS}, got {least}")
    given = without_round_off(model, bind_data(model, data))
    codes, labels = agents_of(groups, given)
    plain = {k: v for k, v in options.items() if k not in (*OF_POPULATIONS, *OPTIONS)}
    job, own = make_job(model.for_inputs(given.u), given, plain)
    with ExitStack() as stack:
        if listen:
            stack.enter_context(job.clock.listening())
            stack.enter_context(showing(job.clock, job.progress))
        stack.enter_context(enforcing(job.clock))
        try:
            job.data = data = usable_rows(job.model, given, options)
            kept, codes = np.unique(codes[np.isin(given.rows, data.rows)], return_inverse=True)
            seed = int(job.rng().integers(2**31))
            pooled, estimate = _estimate(
                job, method, own, lambda start: _search(job, start, population, codes, seed, least)
            )
        except OutOfTime:
            raise stopped_early(job) from None
    kind, notes, separated = pooled.rows.name, pooled.notes, pooled.separated
    fitted = Fitted(
        kind, population, estimate, labels[kept], codes, checksum(data, codes), seed, least
    )
    details, doubts = _details(fitted, model, data), _notes(estimate, job)
    details |= {"picked": kind} if method == "auto" else {}
    details |= {"separated": separated} if separated else {}
    if estimate.unsolved:
        notes.append(
            f"In {estimate.unsolved:,} groups some row has no solution at likely values of "
            f"{listing(list(population.shapes))}, and those values count as impossible."
        )
    for doubt in doubts if listen and not job.clock.stopped else []:
        warn(doubt)
    theta = reported(fitted, estimate.at)[: model.space.size] + 0.0
    record = Record(
        theta=pd.Series(theta, model.unknowns, name="theta"),
        risk=math.nan,
        prediction_risk=math.nan,
        objective=-estimate.log_likelihood / data.n,
        minimised=PREDICTION_RISK,
        status="local" if estimate.finished else "limit",
        lower_bound=None,
        method=method,
        options={**options, "random": dict(population.shapes)},
        details=details,
        notes=[*job.model.warnings, *data_notes(job.model, data), *notes, *doubts],
        n=data.n,
        dropped=dict(data.dropped),
        labels=labels_of(data),
        time=job.clock.elapsed,
    )
    return PopulationFit(model, Scores(job.model, data, theta), record, fitted)
