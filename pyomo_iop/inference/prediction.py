"""Intervals for new observations, from the quantiles of the fit's own prediction errors.

They ask only that new rows be like the fitted ones, and not that the model be right. A decision
that is predicted on a bound errs differently from one that is free, so the errors are kept apart
by that *state*.
"""

from __future__ import annotations

from typing import NamedTuple

import casadi as ca
import numpy as np

from pyomo_iop.algebra import Array
from pyomo_iop.algebra.kernel import Kernel
from pyomo_iop.algebra.tape import column, select
from pyomo_iop.forward.route import parameter_columns
from pyomo_iop.objectives.choices.chosen import whole_cells
from pyomo_iop.objectives.objective import PREDICTION_RISK
from pyomo_iop.objectives.scores import Scores
from pyomo_iop.problem.carriers import Pattern
from pyomo_iop.problem.model import Model

#: The levels that a saved fit can give without its data.
SAVED_LEVELS = (0.5, 0.8, 0.9, 0.95, 0.99)
_FREE, _AT_LOWER, _AT_UPPER = _STATES = range(3)
_ON_BOUND = 1e-7  # of the size of a column's predictions
_IN_A_TAIL = 2  # errors, on average: a state with fewer takes those of the whole column
_STRAYS = 0.1  # of the misses that a level allows: so few readings beyond a bound leave it standing


class Margins(NamedTuple):
    """What a fit knows of its errors at one level. The first axis is the lower and upper end."""

    offsets: Array  # from the prediction: (2, states, observed)
    bounded: Array  # whether the readings keep to the decision's bound: (2, observed)
    sizes: Array  # of each column's predictions


def _limits(model: Model) -> tuple[Array, Kernel]:
    """The decision that each bound limits, and a kernel for the bounds' values and slopes."""
    program, pattern = model.stated.program, Pattern(model.stated.program)
    rows = select(program.constraints, pattern.bound_rows)
    slopes = column([ca.jacobian(rows, program.x) @ ca.DM.ones(program.x.numel())])
    return pattern.bounded, Kernel([program.x, program.parameters], [rows, slopes])


def decision_bounds(model: Model, u: Array, theta: Array) -> Array:
    """Return the lower and upper bounds of what is observed, ``(2, n, observed)``.

    A linear inequality on one decision is a bound, and it may move with the inputs and theta.
    """
    limited, kernel = model.derived(decision_bounds, lambda: _limits(model))
    columns = {name: k for k, name in enumerate(model.observed_names)}
    lower, upper = bounds = np.full((2, len(u), len(columns)), np.inf)
    lower[:] = -np.inf
    origin = np.zeros((len(model.stated.decisions), 1))
    values, slopes = kernel(origin, parameter_columns(u, theta))
    for place, value, slope in zip(limited.tolist(), values, slopes, strict=True):
        if (k := columns.get(model.stated.decisions[place])) is not None:
            limit = -value / np.where(slope != 0, slope, 1.0) + 0.0
            lower[:, k] = np.where(slope < 0, np.maximum(lower[:, k], limit), lower[:, k])
            upper[:, k] = np.where(slope > 0, np.minimum(upper[:, k], limit), upper[:, k])
    return bounds


def _states(predicted: Array, bounds: Array, sizes: Array) -> Array:
    at_lower, at_upper = np.abs(predicted - bounds) <= _ON_BOUND * sizes
    return np.select([at_lower, at_upper], [_AT_LOWER, _AT_UPPER], _FREE)


def _quantiles(errors: Array, tails: Array) -> Array:
    """Return the ends for each tail and column, ``(tails, 2, observed)``. NaN marks no error.

    A new error falls below the k-th least of n with probability k / (n + 1). Where that k is
    below one, there is no end.
    """
    ordered, counts = np.sort(errors, axis=0), np.count_nonzero(~np.isnan(errors), axis=0)
    ranks = np.round(tails[:, None] * (counts + 1), 9)

    def at(positions: Array) -> Array:
        positions = np.clip(positions, 0, np.maximum(counts - 1, 0))
        below, above = (
            np.take_along_axis(ordered, whole(positions).astype(int), axis=0)
            for whole in (np.floor, np.ceil)
        )
        return below + positions % 1 * (above - below)

    lower, upper = at(ranks - 1), at(counts - ranks)
    return np.stack([np.where(ranks < 1, -np.inf, lower), np.where(ranks < 1, np.inf, upper)], 1)


def margins(scores: Scores, levels: tuple[float, ...]) -> dict[float, Margins]:
    """Measure the prediction errors of the rows that have weight, each of which counts once."""
    model, data, used = scores.model, scores.data, scores.data.weights > 0
    y, predicted = data.y[used], scores.fitted(PREDICTION_RISK)[used]
    bounds, tails = decision_bounds(model, data.u[used], scores.theta), (1 - np.array(levels)) / 2
    sizes = np.nan_to_num(np.fmax.reduce(np.abs(predicted), axis=0))
    states, errors = _states(predicted, bounds, sizes), y - predicted
    # With p unknowns for m cells, residuals have 1 - p/m of the noise's variance, and new errors
    # have 1 + p/m of it.
    counts, unknowns = np.count_nonzero(~np.isnan(errors), axis=0), model.space.dimension
    cells = counts.sum()
    inflation = np.sqrt((cells + unknowns) / (cells - unknowns)) if cells > unknowns else np.nan
    # Whole decisions that are read exactly get whole ends, which are rounded outwards instead.
    whole = whole_cells(model) & ~(np.nan_to_num(y) % 1).any(axis=0)
    errors = np.where(whole & (cells > unknowns), np.round(errors), errors * inflation)

    pooled, by_state = _quantiles(errors, tails), []
    for state in _STATES:
        own = np.where(states == state, errors, np.nan)
        enough = tails[:, None, None] * np.count_nonzero(~np.isnan(own), axis=0) >= _IN_A_TAIL
        by_state.append(np.where(enough, _quantiles(own, tails), pooled))
    offsets, slack = np.stack(by_state, axis=2), _ON_BOUND * sizes
    offsets[:, 0, :, whole] = np.floor(offsets[:, 0, :, whole])
    offsets[:, 1, :, whole] = np.ceil(offsets[:, 1, :, whole])
    beyond = np.array([y < bounds[0] - slack, y > bounds[1] + slack]).sum(axis=1)
    return {
        level: Margins(ends, beyond <= _STRAYS * (1 - level) * counts, sizes)
        for level, ends in zip(levels, offsets, strict=True)
    }


def intervals(model: Model, u: Array, theta: Array, predicted: Array, known: Margins) -> Array:
    """Return the lower and the upper ends, each shaped like ``predicted``."""
    bounds = decision_bounds(model, u, theta)
    states = _states(predicted, bounds, known.sizes)
    ends = predicted + known.offsets[:, states, np.arange(predicted.shape[1])]
    lowest = np.where(known.bounded[0], bounds[0], -np.inf)
    highest = np.where(known.bounded[1], bounds[1], np.inf)
    return np.clip(ends, lowest, highest)
