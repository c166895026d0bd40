"""Stop short of the best cell where it would only learn the rows by heart.

If the observations are exact solutions, such as whole routes, any noise is in the costs that the
chooser saw. With few rows for each unknown, the cell that reproduces most of them then predicts
new ones badly. The Fenchel-Young estimate at the right level does far better, and held-out rows
tell which level that is.
"""

from __future__ import annotations

import numpy as np

from pyomo_iop._clock import Clock
from pyomo_iop.algebra import Array
from pyomo_iop.errors import NotApplicableError
from pyomo_iop.forward.convex import projector_of
from pyomo_iop.forward.route import parameter_columns
from pyomo_iop.objectives.points import points_like
from pyomo_iop.objectives.risk import Risk
from pyomo_iop.objectives.smoothed import CentralPath, SmoothedRisk, Walled
from pyomo_iop.search.descent import descend

_ROWS_AN_UNKNOWN = 10  # with this many, the best cell has too little freedom to overfit much
_FOLDS, _LEAST_ROWS = 3, 15
_LEVELS = (0.3, 0.1, 0.03, 0.01, 3e-3, 1e-3)
_STEPS = 15
_CHECKED_ROWS, _EXACT = 20, 1e-7  # an exact choice is this near to feasible, in spreads


def may_overfit(risk: Risk) -> bool:
    """Whether the rows are few, and are exact choices from an LP's feasible set."""
    model, rows = risk.model, risk.tasks[0]
    linear = model.program.kind == "LP" and not (model.a3_violation or model.program.priced)
    few = _LEAST_ROWS <= len(rows) < _ROWS_AN_UNKNOWN * model.space.dimension
    if not (linear and few) or risk.objective.penalties:
        return False
    rows = rows[:: 1 + len(rows) // _CHECKED_ROWS]
    parameters = parameter_columns(risk.data.u[rows], model.space.centre)
    try:
        nearest = projector_of(model).feasible(risk.data.y[rows].T.copy(), parameters)
    except NotApplicableError:
        return False
    misses = np.abs(risk.residual(risk.route.observe(nearest, parameters), rows)) / risk.spreads
    return bool(np.median(misses.max(axis=0)) <= _EXACT)


def tempered(risk: Risk, theta: Array, clock: Clock) -> tuple[Array, float] | None:
    """Return the estimate and its level; None if ever lower levels predict held-out rows better."""
    model, data, space = risk.model, risk.data, risk.model.space
    paths = [CentralPath(model, data, theta, _LEVELS[0]) for _ in range(_FOLDS)]
    points = points_like(model, data.u, data.y.T, paths[0].decisions(theta), risk.objective.scale)
    weights = data.weights * np.isfinite(points).all(axis=0)
    folds = np.random.default_rng(0).permutation(data.n) % _FOLDS
    if not all(weights[folds == fold].any() for fold in range(_FOLDS)):
        return None

    def fit(path: CentralPath, weights: Array, start: Array) -> Array:
        loss = Walled(
            path, points, space, theta, share=1 / np.count_nonzero(weights), weights=weights
        )
        return descend(loss, space, start[None], clock=clock, iterations=_STEPS).theta[0]

    least, best, thetas = np.inf, (_LEVELS[0], theta), [theta] * _FOLDS
    for level in _LEVELS:
        clock.stage, score = f"validating the level {level:g}", 0.0
        for fold, path in enumerate(paths):
            path.level, held = level, np.flatnonzero((folds == fold) & (weights > 0))
            thetas[fold] = fit(path, weights * (folds != fold), thetas[fold])
            score += SmoothedRisk(risk, path, [held])(thetas[fold][None]).value[0]
        if score >= least or clock.expired():
            paths[0].level = best[0]
            return fit(paths[0], weights, best[1]), best[0]
        least, best = score, (level, thetas[0])
    return None
