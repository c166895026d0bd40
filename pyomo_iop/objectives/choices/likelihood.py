"""The conditional logit: each option is chosen with a probability proportional to exp(-cost).

The cost may be any smooth function of theta. It is divided by the scale of the ``noise``.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy.special import logsumexp, softmax

from pyomo_iop.algebra import Array
from pyomo_iop.data import Observations
from pyomo_iop.errors import NotApplicableError, SolverError
from pyomo_iop.forward.integer.menus import Menu, Menus, TooMany
from pyomo_iop.forward.integer.program import IntegerProgram
from pyomo_iop.forward.integer.remainder import Remainder
from pyomo_iop.forward.route import parameter_columns
from pyomo_iop.forward.solution import SOLVED, STATUS_NAMES
from pyomo_iop.objectives.batch import Evaluation
from pyomo_iop.objectives.choices.costs import costs_of
from pyomo_iop.objectives.objective import Objective
from pyomo_iop.problem.model import Model

_MOST_OPTIONS, _MOST_FLOATS = 2**17, 20_000_000  # in one list
_SAME = 1e-9  # relatively: an option's cell that is the observed one


def menus_of(model: Model) -> Menus:
    """Return the lists of options; those of a continuous model are its whole-number points."""

    def build() -> Menus:
        problem = costs_of(model).problem
        if not problem.whole.any():
            problem = IntegerProgram(model.program, ~problem.whole)
        remainder = None if problem.pure else Remainder(problem, model.space)
        if remainder and (costs_of(model).costly[~problem.whole].any() or not remainder.convex):
            raise NotApplicableError(
                "logit lists the values of the integers, so the continuous decisions must have "
                "known costs and be convex. Use fenchel_young."
            )
        return Menus(problem, remainder, (min(_MOST_OPTIONS, _MOST_FLOATS // problem.size),) * 2)

    return model.derived(Menus, build)


def _menus(model: Model, u: Array, theta: Array) -> Iterator[Menu]:
    size, step = len(model.whole), costs_of(model).route.chunk
    try:
        for first in range(0, len(u), step):
            at = parameter_columns(u[first : first + step], theta)
            width = max(model.space.size, len(model.observed_names))
            for menu in menus_of(model)(at, np.zeros((size, at.shape[1])), width):
                yield menu._replace(cases=first + menu.cases)
    except TooMany:
        raise NotApplicableError(
            "logit lists every choice, but there are too many, or the decisions have no bounds. "
            "Use fenchel_young."
        ) from None


def _cells(model: Model, menu: Menu, u: Array, theta: Array) -> Array:
    at = parameter_columns(u[menu.cases], theta)[:, :, None]
    return costs_of(model).route.cells_at(menu.points, at)


def expected_cells(model: Model, u: Array, theta: Array, noise: float) -> Array:
    """Return the mean of each observed cell over each row's options; NaN if it has none."""
    means = np.full((len(u), len(model.observed_names)), np.nan)
    with np.errstate(all="ignore"):
        for menu in _menus(model, u, theta):
            if menu.values.size:
                chances = softmax(-menu.values / noise, axis=1)
                found = (_cells(model, menu, u, theta) * chances).sum(axis=2)
                means[menu.cases] = np.where(menu.status == SOLVED, found, np.nan).T
    return means


class Options(NamedTuple):
    """Some rows, each with an option that agrees with its data. The last axis counts the options.

    ``chances`` are the options' probabilities, and ``given`` those once the data is known. Costs
    are divided by the noise. ``slopes`` are theirs in theta, and last in ``-log noise``.
    """

    rows: Array
    losses: Array
    points: Array
    slopes: Array  # (unknowns + 1, rows, options)
    chances: Array
    given: Array

    def mean(self, chances: Array) -> Array:
        return np.einsum("jck,ck->jc", self.slopes, chances)

    def scatter(self, chances: Array, weights: Array) -> Array:
        """Return the weighted sum over the rows of the slopes' covariance."""
        factor = (self.slopes - self.mean(chances)[:, :, None]) * np.sqrt(
            chances * weights[:, None]
        )
        factor = factor.reshape(len(factor), -1)
        return factor @ factor.T


class Likelihood:
    """Minus the mean log-likelihood, with penalties. A row's empty cells are summed over.

    It is called as a ``BatchLoss`` with one task is, so that ``descend`` can minimise it.
    """

    rounding = 1e-16  # a gain in the mean log-likelihood that is lost in rounding
    resolution = 0.0

    def __init__(
        self, model: Model, data: Observations, objective: Objective, noise: float = 1.0
    ) -> None:
        self.model, self.data, self._objective, self.noise = model, data, objective, noise
        self._costs, self.counted = costs_of(model), np.flatnonzero(data.weights > 0)
        self.total = float(data.weights.sum())
        kinks = objective.penalty(np.zeros((1, model.space.size)), 1.0).kinks
        self.kinks, self._y = kinks if kinks.any() else None, data.y.T.copy()
        if model.whole.any() and not model.whole.all():  # a continuous cell is not part of a choice
            whole = {name for name, flag in zip(model.decisions, model.whole, strict=False) if flag}
            self._y[[name not in whole for name in model.observed_names]] = np.nan
        if np.isnan(self._y).all():
            raise NotApplicableError("logit needs the integer decisions to be observed. Use auto.")

    def options(self, theta: Array) -> Iterator[Options]:
        """Yield the rows that count, except those whose choice is not among their options."""
        counted, u = self.counted, self.data.u[self.counted]
        for menu in _menus(self.model, u, theta):
            lost = (menu.status != SOLVED) | ~np.isfinite(menu.values).any(axis=1)
            if lost.any():
                k = int(np.argmax(lost))
                cause = STATUS_NAMES[menu.status[k]] if menu.status[k] else "infeasible"
                raise SolverError(
                    f"row {self.data.rows[counted[menu.cases[k]]]} has no whole-number option: it "
                    f"is {cause}"
                )
            y, cells = self._y[:, counted[menu.cases], None], _cells(self.model, menu, u, theta)
            agrees = ~(np.abs(cells - y) > _SAME * np.abs(y)).any(axis=0) & (menu.values < np.inf)
            kept = np.flatnonzero(agrees.any(axis=1))
            if not kept.size:
                continue
            points = menu.points[:, kept] if menu.points.shape[1] > 1 else menu.points
            inputs = u[menu.cases[kept]].T[:, :, None], theta[:, None, None]
            slopes = np.concatenate(
                [self._costs.affine(points, *inputs)[1], menu.values[None, kept]]
            )
            slopes, gains = slopes / self.noise, -menu.values[kept] / self.noise
            given = np.where(agrees[kept], gains, -np.inf)
            # Only differences matter, and a slope that all options share must cancel exactly.
            slopes -= slopes[:, np.arange(len(kept)), given.argmax(axis=1)][:, :, None]
            yield Options(
                counted[menu.cases[kept]],
                logsumexp(gains, axis=1) - logsumexp(given, axis=1),
                points,
                np.where(np.isfinite(gains), slopes, 0.0),
                softmax(gains, axis=1),
                softmax(given, axis=1),
            )

    def noise_score(self, theta: Array) -> tuple[float, float]:
        """Return the slope of the loss in ``-log noise``, and the variance of the costs."""
        slope = variance = 0.0
        for some in self.options(theta):
            shares, last = self.data.weights[some.rows] / self.total, some.slopes[-1:]
            some = some._replace(slopes=last)
            slope += float(some.mean(some.given - some.chances)[0] @ shares)
            variance += float(some.scatter(some.chances, shares)[0, 0])
        return slope, variance

    def __call__(
        self,
        thetas: Array,
        tasks: Array | None = None,
        slopes: bool = False,
        warm: Sequence[Any] | None = None,
    ) -> Evaluation:
        count, size = thetas.shape
        value, gradient, hessian = (
            np.zeros(count),
            np.zeros(thetas.shape),
            np.zeros((count, size, size)),
        )
        for k, theta in enumerate(thetas):
            for some in self.options(theta):
                shares = self.data.weights[some.rows] / self.total
                value[k] += some.losses @ shares
                if slopes:
                    gradient[k] += some.mean(some.given - some.chances)[:-1] @ shares
                    hessian[k] += some.scatter(some.chances, shares)[:-1, :-1]
        penalty = self._objective.penalty(thetas, self.total)
        np.einsum("cii->ci", hessian)[:] += penalty.curvature
        status = np.zeros(count, dtype=np.int8)
        return Evaluation(
            np.nan_to_num(value, nan=np.inf) + penalty.value,
            status,
            gradient + penalty.gradient,
            hessian,
            [None] * count,
        )
