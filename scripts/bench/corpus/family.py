"""A model with a planted theta, whose rows Pyomo and HiGHS simulate without this package."""

from __future__ import annotations

import time
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import highspy
import numpy as np
import pyomo.environ as pyo
from pyomo.contrib.solver.common.results import SolutionStatus
from pyomo.contrib.solver.solvers.highs import Highs

import pyomo_iop as iop
from pyomo_iop.algebra import Array

Inputs = Mapping[str, Any]


class Unknown(NamedTuple):
    """A number or a list of them, and the range in which each is sought."""

    truth: float | list[float]
    lower: float
    upper: float


class Trial(NamedTuple):
    """``loss`` is the share of the true theta's gain over a constant that a fit misses on new
    rows. ``passes`` is the fit's processor time over that of solving each row once with HiGHS.
    """

    loss: float
    passes: float
    theta: Array


@dataclass(frozen=True)
class Family:
    """``build`` writes a model on Params named after ``unknowns`` and what ``draw`` returns.

    Each row's chooser sees a theta of its own: the truth times a lognormal of deviation
    ``proportional``, plus a normal of deviation ``additive``, kept within the bounds. Each
    recorded decision is off by a normal of deviation ``meter``, or by as many of Student's t
    with three degrees of freedom if ``heavy_tails``.
    """

    build: Callable[[Any], None]
    draw: Callable[[np.random.Generator], Inputs]
    unknowns: Mapping[str, Unknown]
    observed: tuple[str, ...]
    rows: int = 60
    new_rows: int = 150
    proportional: float = 0.0
    additive: float = 0.0
    meter: float = 0.0
    heavy_tails: bool = False

    @property
    def truth(self) -> Array:
        return _joined(unknown.truth for unknown in self.unknowns.values())

    @property
    def box(self) -> Array:
        """The lower bounds of theta, and the upper."""
        ranges = [(one.lower, one.upper) for one in self.unknowns.values()]
        return np.repeat(ranges, [np.size(one.truth) for one in self.unknowns.values()], axis=0).T

    def model(self) -> tuple[Any, list[Any], list[Any], list[Any]]:
        """Return the model, its inputs, its unknowns at mid-range, and what is observed."""
        m, sample = pyo.ConcreteModel(), self.draw(np.random.default_rng(0))
        truths = {name: unknown.truth for name, unknown in self.unknowns.items()}
        for name, value in {**sample, **truths}.items():
            m.add_component(name, pyo.Param(*map(range, np.shape(value)), mutable=True, default=0))
        inputs, unknowns = ([m.component(name) for name in names] for names in (sample, truths))
        _assign(inputs, _joined(sample.values()))
        _assign(unknowns, self.box.mean(axis=0))
        self.build(m)
        return m, inputs, unknowns, [m.component(name) for name in self.observed]

    def problem(self) -> iop.ForwardProblem:
        bounds = {name: (one.lower, one.upper) for name, one in self.unknowns.items()}
        return iop.ForwardProblem(*self.model(), bounds=bounds)

    def decide(self, u: Array, theta: Array) -> Array:
        """Return what is observed of each row's optimum, or NaN. Theta may differ by row."""
        m, inputs, unknowns, observed = self.model()
        cells = [cell for part in observed for cell in part.values()]
        solver = _highs()
        y = np.full((len(u), len(cells)), np.nan)
        for row, own_theta in enumerate(np.broadcast_to(theta, (len(u), len(self.truth)))):
            _assign(inputs, u[row])
            _assign(unknowns, own_theta)
            if (result := solver.solve(m)).solution_status == SolutionStatus.optimal:
                result.solution_loader.load_vars()
                y[row] = [pyo.value(cell) for cell in cells]
        return y

    def simulate(self, n: int, rng: np.random.Generator) -> tuple[Array, Array]:
        """Return the inputs and the recorded decisions of ``n`` rows."""
        u = np.array([_joined(self.draw(rng).values()) for _ in range(n)])
        shape = (n, len(self.truth))
        seen = self.truth * rng.lognormal(0, self.proportional, shape)
        y = self.decide(u, np.clip(seen + rng.normal(0, self.additive, shape), *self.box))
        if np.isnan(y).any():
            raise RuntimeError(f"{self.build.__name__}: a simulated row has no solution")
        errors = rng.standard_t(3, y.shape) if self.heavy_tails else rng.normal(size=y.shape)
        return u, y + self.meter * errors

    def trial(self, seed: int = 0, **options: Any) -> Trial:
        """Fit simulated rows by ``estimate(..., **options)``, and judge the fit on new ones.

        A new row that has no solution at the estimate is predicted by the constant.
        """
        rng = np.random.default_rng(seed)
        u, y = self.simulate(self.rows, rng)
        new_u, new_y = self.simulate(self.new_rows, rng)

        start = time.process_time()
        theta = iop.estimate(self.problem(), iop.Observations(u, y), **options).theta.to_numpy()
        fitted = time.process_time()
        ideal = self.decide(new_u, self.truth)
        one_pass = (time.process_time() - fitted) * self.rows / self.new_rows

        constant, predicted = y.mean(axis=0), self.decide(new_u, theta)
        predicted = np.where(np.isnan(predicted), constant, predicted)
        best, ours, plain = (np.mean((x - new_y) ** 2) for x in (ideal, predicted, constant))
        return Trial(float((ours - best) / (plain - best)), (fitted - start) / one_pass, theta)


def family(into: dict[str, Family], **facts: Any) -> Callable[[Callable[[Any], None]], Family]:
    """Turn a function that builds a model into a ``Family``, listed under its name."""

    def register(build: Callable[[Any], None]) -> Family:
        into[build.__name__] = Family(build, **facts)
        return into[build.__name__]

    return register


def require(m: Any, relations: Iterable[Any]) -> None:
    """Add constraints to the model's one list of them."""
    if m.component("rows") is None:
        m.rows = pyo.ConstraintList()
    for relation in relations:
        m.rows.add(relation)


def _highs() -> Any:
    """A solver on one thread that, between solves, looks only for new values of Params."""
    # HiGHS has one pool of threads for the process, and refuses to run with another size.
    highspy.Highs.resetGlobalScheduler(True)
    solver = Highs()
    solver.config.threads, solver.config.rel_gap = 1, 0
    solver.config.load_solutions = solver.config.raise_exception_on_nonoptimal_result = False
    for check in solver.config.auto_updates:
        solver.config.auto_updates[check] = check == "update_parameters"
    return solver


def _joined(values: Iterable[Any]) -> Array:
    return np.hstack([np.ravel(value) for value in values]).astype(float)


def _assign(params: list[Any], values: Array) -> None:
    cells = [(param, index) for param in params for index in param.index_set()]
    for (param, index), value in zip(cells, values, strict=True):
        param[index] = float(value)
