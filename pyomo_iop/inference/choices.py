"""What the data says about a fit to discrete choices, whose predictions have no slopes."""

from __future__ import annotations

import numpy as np

from pyomo_iop.algebra import Array
from pyomo_iop.data.spread import column_spreads
from pyomo_iop.errors import listing
from pyomo_iop.fitting.choices import not_affine
from pyomo_iop.forward.integer.route import integer_route
from pyomo_iop.forward.route import parameter_columns
from pyomo_iop.forward.solution import SOLVED, columns
from pyomo_iop.objectives.choices.chosen import Chosen, whole_cells
from pyomo_iop.objectives.choices.costs import costs_of
from pyomo_iop.objectives.objective import PREDICTION_RISK
from pyomo_iop.objectives.scores import Scores

_SAME = 1e-6  # of a column's spread: cells that agree
_PROBES, _PROBE_MICROSECONDS, LEAST_PROBED = 10, 3e4, 30  # thetas, the work of each, and rows
_MORE_ROWS = 3  # times as many, and as many for each unknown, may look for flat moves
_DRAWS_AN_UNKNOWN = 20  # with fewer changed choices, a move that none feels may only be rare
_FLAT = 1e-10  # of the largest eigenvalue
_NO_REGRET = 1e-7  # of the costs at stake in a row


def _row_figures(scores: Scores) -> Array:
    """For each row: if it is reproduced, its regret, its least cost, and if it is infeasible."""
    model, data, route = scores.model, scores.data, integer_route(scores.model)
    chosen, predicted = Chosen(model, data, scores.theta), scores.predicted
    rows = chosen.usable[predicted.status[chosen.usable] == SOLVED]
    x, figures = chosen.points[rows], np.full((3, data.n), np.nan)
    whole, at = whole_cells(model), columns(scores.parameters, rows)
    regrets = route.problem.value(x, at) - predicted.value[rows]
    if whole.any() or not model.whole.any():
        errors = np.abs(data.y - scores.fitted(PREDICTION_RISK)) / column_spreads(data)
        missed = (errors[rows][:, whole | ~whole.any()] > _SAME).any(axis=1)
    else:  # a hidden integer that costs nothing either way may differ
        cells = (route.cells_at(some, at).T for some in (x, columns(predicted.x, rows)))
        errors = ((some - data.y[rows]) / column_spreads(data) for some in cells)
        other, own = (np.nansum(some**2, axis=1) for some in errors)
        regrets = np.where(other < own, regrets, 0.0)
        missed = regrets > _NO_REGRET * costs_of(model).at_stake(at, np.zeros(x.shape))
    figures[:, rows] = ~missed, regrets, np.abs(predicted.value[rows])
    return np.column_stack([*figures, chosen.infeasible])


def choice_figures(scores: Scores) -> dict[str, float]:
    """Return the share of choices ``reproduced``, their mean ``regret``, and the ``infeasible``.

    Where a row does not state its choice, the feasible one that fits it best stands in. A meter's
    noise can suggest hidden integers that fit worse than the predicted ones, which then stay.
    """
    figures = scores.by_row(_row_figures)
    if not (rows := ~np.isnan(figures[:, 0])).any():
        return {}
    means = np.average(figures[rows, :3], axis=0, weights=scores.data.weights[rows]).tolist()
    found = dict(zip(("reproduced", "regret", "least_cost"), means, strict=True))
    return found | {"infeasible": int(figures[:, 3].sum())}


class Probes:
    """Solves some rows at other values of theta, to see what the choices respond to."""

    def __init__(self, scores: Scores) -> None:
        self._scores, self._route = scores, integer_route(scores.model)
        data, space, rng = scores.data, scores.model.space, np.random.default_rng(0)
        self._rows = rng.permutation(np.flatnonzero(data.weights > 0))
        self._count = max(int(_PROBE_MICROSECONDS / self._route.effort), LEAST_PROBED)
        corners = space.restore(np.array(space.search_box))
        self._thetas = [*corners[space.contains(corners)], *space.sample(_PROBES, rng)]
        self._fitted, self._spreads = scores.fitted(PREDICTION_RISK), column_spreads(data)
        # For each probe: its theta, the rows whose choices it changed, and their new choices.
        self._changes: list[tuple[Array, Array, Array]] = []
        left = sample = self._rows[: self._count]
        for theta in self._thetas:
            left = left[~self._probe(left, theta)] if left.size else left
        #: The share of the rows whose choices respond to theta.
        self.share = float(np.average(~np.isin(sample, left), weights=data.weights[sample]))

    def _probe(self, rows: Array, theta: Array) -> Array:
        """Flag those of the rows whose choices change at that theta."""
        data, route = self._scores.data, self._route
        at = parameter_columns(data.u[rows], theta)
        found = route.solve(at)
        moved = np.abs(route.observe(found, at).T - self._fitted[rows]) > _SAME * self._spreads
        moved = np.asarray((moved & ~np.isnan(data.y[rows])).any(axis=1))
        if moved.any():
            self._changes.append((theta, rows[moved], found.x[:, moved]))
        return moved

    def _unfelt(self, moves: Array) -> Array:
        """Flag the unknowns in those ``moves`` that alter the gain of no change of choice.

        It probes until every move is felt, or until that is unlikely to happen.
        """
        scores, size = self._scores, len(moves)
        count = int(np.clip(_MORE_ROWS * size, self._count, _MORE_ROWS * self._count))
        count, enough = min(count, len(self._rows)), _DRAWS_AN_UNKNOWN * size
        if self._changes and count * len(self._thetas) < enough:
            return np.zeros(size, dtype=bool)
        gram, changed, costs = np.zeros((size, size)), 0, costs_of(scores.model)
        for turn, next_theta in enumerate([*self._thetas[::-1], None]):
            while self._changes:
                theta, rows, x = self._changes.pop()
                own, u = columns(scores.predicted.x, rows), scores.data.u[rows]
                gains = costs(own, u, theta)[1] - costs(x, u, theta)[1]
                gram, changed = gram + gains @ gains.T, changed + len(rows)
            flags = flat_unknowns(gram, moves)
            settled = changed >= enough and turn * count >= len(self._rows)
            if next_theta is None or settled or not flags.any():
                break
            self._probe(np.roll(self._rows, -turn * count)[:count], next_theta)
        return flags & (changed >= enough or not changed)

    def findings(self) -> tuple[list[str], Array]:
        """Return statements of what is not identified, and flags for the unknowns concerned."""
        model, theta = self._scores.model, self._scores.theta
        space, names = model.space, np.array(model.unknowns)
        statements: list[str] = []
        if not_affine(model):
            return statements, np.zeros(space.size, dtype=bool)
        stakes, known = costs_of(model).stakes(self._scores.data.u)
        flags = self._unfelt(space.tangent(theta, units_of(stakes, space.width)))
        if flags.any():
            statements.append(f"some change of {listing(names[flags].tolist())} changes no choice")
        scaled = space.contains(np.outer([0.9, 1.1], theta)).any()
        if not known and scaled and np.count_nonzero(theta) > 1:
            shown = listing(names[theta != 0].tolist())
            statements.append(f"only the ratios of {shown} are determined, not their scale")
            flags = flags | (theta != 0)
        return statements, flags


def units_of(stakes: Array, widths: Array) -> Array:
    """Return a unit for each unknown, such that all put the same at stake."""
    return np.divide(1, stakes, out=widths.copy(), where=stakes > 0)


def flat_unknowns(curvature: Array, moves: Array) -> Array:
    """Flag the unknowns in the combinations of ``moves``, its columns, that have no curvature."""
    strengths, vectors = np.linalg.eigh(moves.T @ curvature @ moves)
    flat = moves @ vectors[:, strengths <= _FLAT * strengths.max(initial=0.0)]
    return np.linalg.norm(flat, axis=1) > 1e-4 * np.linalg.norm(moves, axis=1)
