"""Switch off each stage of the default in turn, and show the case that misses it most."""

from __future__ import annotations

import time
import warnings
from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

import pyomo_iop as iop
from bench import grids, plans, stages
from bench.corpus.development import FAMILIES
from bench.measure import Rows
from pyomo_iop import synthetic
from pyomo_iop.algebra import Array

_ROWS, _NEW_ROWS = 30, 60  # of the corpus's models that have noisy meters, whose solves are slow
_MODELS = "facility_location", "streets", "knapsack", "diet", "commitment", "plant_with_a_minimum"
_QUICK = 15  # seconds: a fit in which compiling counts


class Case(NamedTuple):
    problem: iop.ForwardProblem
    data: iop.Observations
    new_u: Array
    new_y: Array

    def trial(self) -> tuple[float, float]:
        """Return the error on new rows, over that of a constant, and the fit's processor time."""
        start = time.process_time()
        fit = iop.estimate(self.problem, self.data)
        spent, constant = time.process_time() - start, self.data.y.mean(axis=0)
        predicted = fit.predict(self.new_u)
        errors = np.where(np.isnan(predicted), constant, predicted) - self.new_y
        return float(np.sum(errors**2) / np.sum((constant - self.new_y) ** 2)), spent


def cases() -> Iterator[tuple[str, Case]]:
    """The new decisions have no noise."""
    for name, n in ("fop_a", 1000), ("fop_d", 1000), ("fop_e", 1000), ("fop_s", 100):
        (problem, data, truth), new = (getattr(synthetic, name)(n, seed=k) for k in (0, 1))
        yield name, Case(problem, data, new.data.u, problem.solve(new.data.u, truth).x)
    for kind in plans.KINDS:
        plan = plans.random_lp(kind, 100, 400, 0.01)
        new_u = plan.data.u[200:]
        new_y = plan.problem.solve(new_u, plan.theta).x
        yield kind, Case(plan.problem, plan.data.take(slice(200)), new_u, new_y)
    for name, network in grids.networks(None).items():
        new = grids.simulate(network, 200, seed=1000)
        problem = grids.dispatch_problem(network)
        yield name, Case(problem, grids.hours(network, 200), new.demand, new.output)
    for name in _MODELS:
        family = FAMILIES[name]
        rng, rows = np.random.default_rng(0), family.rows if family.proportional else _ROWS
        data = iop.Observations(*family.simulate(rows, rng))
        new = replace(family, meter=0, proportional=0).simulate(_NEW_ROWS, rng)
        yield name.replace("_", " "), Case(family.problem(), data, *new)


def rows() -> Rows:
    """An error is that of the predictions on new rows, in percent of a constant's."""
    yield ["Without", "Cases", "Most error added", "Most time added", "Most time saved"]
    effects: dict[str, list[tuple[float, float, str]]] = {stage: [] for stage in stages.STAGES}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", iop.IOPWarning)
        for name, case in cases():
            with stages.tracing() as reached:
                error, spent = case.trial()
            if spent < _QUICK:
                error, spent = case.trial()
            for stage in sorted(reached):
                with stages.without(stage):
                    other_error, other_spent = case.trial()
                effects[stage].append((100 * (other_error - error), other_spent / spent, name))
    for stage, found in effects.items():
        if found:
            (added, _, worst), by_time = max(found), sorted(found, key=lambda one: one[1])
            times = [f"× {ratio:.2f}, {name}" for _, ratio, name in (by_time[-1], by_time[0])]
            yield [stage, str(len(found)), f"{added:.2f}, {worst}", *times]
