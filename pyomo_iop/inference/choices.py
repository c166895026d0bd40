"""What the data says about a fit to discrete choices, whose predictions have no slopes."""

from __future__ import annotations

import numpy as np

from pyomo_iop.algebra import Array
from pyomo_iop.algebra.tape import involves
from pyomo_iop.data.spread import column_spreads
from pyomo_iop.errors import SolverError, listing
from pyomo_iop.fitting.choices import not_affine
from pyomo_iop.forward.compiled import SOLVED, columns
from pyomo_iop.forward.integer.route import integer_route
from pyomo_iop.forward.route import parameter_columns
from pyomo_iop.objectives.choices.chosen import Chosen, whole_cells
from pyomo_iop.objectives.choices.costs import costs_of
from pyomo_iop.objectives.objective import PREDICTION_RISK
from pyomo_iop.objectives.scores import Scores
from pyomo_iop.search.cuts import Cuts

_SAME = 1e-6  # of a column's spread: cells that agree
_PROBES, _PROBE_MICROSECONDS, _LEAST_PROBED = 10, 1e6, 30  # thetas, their work, and rows
_DRAWS_AN_UNKNOWN = 20  # with fewer changed choices, a move that none feels may only be rare
_FLAT = 1e-10  # of the largest eigenvalue
_FAR = 1e6  # in an unknown's unit: a range that reaches this has no end
_CHEAPER = 1e-8  # of a row's stakes: a rival that really beats the prediction
_CUT_ROUNDS = 200


def choice_figures(scores: Scores) -> dict[str, float]:
    """Return the share of choices ``reproduced``, their mean ``regret``, and the ``infeasible``.

    Where a row does not state its choice, the feasible one that fits it best stands in.
    """
    model, data, route = scores.model, scores.data, integer_route(scores.model)
    chosen, predicted = Chosen(model, data, scores.theta), scores.predicted
    rows = chosen.usable[predicted.status[chosen.usable] == SOLVED]
    if not rows.size:
        return {}
    x, weights = columns(chosen.x, rows), data.weights[rows]
    whole = whole_cells(model)
    if whole.any() or not model.whole.any():
        errors = np.abs(data.y - scores.fitted(PREDICTION_RISK)) / column_spreads(data)
        missed = (errors[rows][:, whole | ~whole.any()] > _SAME).any(axis=1)
    else:
        missed = (x != columns(predicted.x, rows))[model.whole].any(axis=0)
    regrets = route.problem.value(x, columns(scores.parameters, rows)) - predicted.value[rows]
    return {
        "reproduced": float(np.average(~missed, weights=weights)),
        "regret": float(np.average(regrets, weights=weights)),
        "least_cost": float(np.average(np.abs(predicted.value[rows]), weights=weights)),
        "infeasible": int(chosen.infeasible.sum()),
    }


class Probes:
    """Solves some rows at other values of theta, to see what the choices respond to."""

    def __init__(self, scores: Scores) -> None:
        model, data, route = scores.model, scores.data, integer_route(scores.model)
        self._scores, space, rng = scores, model.space, np.random.default_rng(0)
        most = max(int(_PROBE_MICROSECONDS / (_PROBES * route.effort)), _LEAST_PROBED)
        rows = np.sort(rng.permutation(np.flatnonzero(data.weights > 0))[:most])
        u, x = data.u[rows], columns(scores.predicted.x, rows)
        fitted, spreads = scores.fitted(PREDICTION_RISK)[rows], column_spreads(data)
        corners = space.restore(np.array(space.search_box))
        responds, self._changed = np.zeros(len(rows), dtype=bool), 0
        self._gram = None if not_affine(model) else np.zeros((space.size, space.size))
        for theta in [*corners[space.contains(corners)], *space.sample(_PROBES, rng)]:
            at = parameter_columns(u, theta)
            found = route.solve(at)
            moved = np.abs(route.observe(found, at).T - fitted) > _SAME * spreads
            moved = (moved & ~np.isnan(data.y[rows])).any(axis=1)
            responds, self._changed = responds | moved, self._changed + moved.sum()
            if self._gram is not None and moved.any():
                one, other = (
                    costs_of(model)(z[:, moved], u[moved], theta)[1] for z in (x, found.x)
                )
                self._gram += (one - other) @ (one - other).T
        #: The share of the rows whose choices respond to theta.
        self.share = float(np.average(responds, weights=data.weights[rows]))

    def findings(self) -> tuple[list[str], Array]:
        """Return statements of what is not identified, and flags for the unknowns concerned."""
        model, theta, gram = self._scores.model, self._scores.theta, self._gram
        space, names = model.space, np.array(model.unknowns)
        flags = np.zeros(space.size, dtype=bool)
        statements: list[str] = []
        if gram is None:
            return statements, flags
        stakes, known = costs_of(model).stakes(self._scores.data.u)
        if self._changed >= _DRAWS_AN_UNKNOWN * space.size or not self._changed:
            flags = flat_unknowns(gram, space.tangent(theta, units_of(stakes, space.width)))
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


def has_polyhedral_cell(scores: Scores) -> bool:
    model = scores.model
    observes_theta = involves(integer_route(model).cells, model.program.theta)
    return model.program.kind == "LP" and not (model.a3_violation or observes_theta)


def choice_extents(scores: Scores) -> Array:
    """Push each unknown as far as the predictions stay optimal, adding rivals as they appear."""
    model, data, space = scores.model, scores.data, scores.model.space
    costs, rows = costs_of(model), np.flatnonzero(data.weights > 0)
    u, x = data.u[rows], columns(scores.predicted.x, rows)
    stakes, known = costs.stakes(u)
    stake = float(stakes @ np.abs(scores.theta) + known) or 1.0
    units = units_of(stakes / stake, space.width)
    cuts, ends = Cuts(space, units, reach=_FAR), np.empty((space.size, 2))
    for k, side in np.ndindex(ends.shape):
        direction = np.eye(1, space.size, k)[0] * (1 - 2 * side)
        for _ in range(_CUT_ROUNDS):
            theta = cuts.minimise(direction)[0]
            found = costs.route.solve(parameter_columns(u, theta))
            if (found.status != SOLVED).any():
                raise SolverError("some row has no solution at the end of a range. Bound Theta.")
            (own, slopes), (rival, others) = (costs(point, u, theta) for point in (x, found.x))
            beaten = own - rival > _CHEAPER * (stakes @ np.abs(theta) + known)
            if not beaten.any():
                break
            normals = (slopes - others).T[beaten]
            cuts.add(normals, normals @ theta - (own - rival)[beaten])
        else:
            raise SolverError(f"the range of {space.names[k]} did not settle")
        endless = abs(theta[k]) >= _FAR / 2 * units[k]
        ends[k, side] = (space.lower, space.upper)[side][k] if endless else theta[k]
    return np.column_stack(
        [np.minimum(ends[:, 0], scores.theta), np.maximum(ends[:, 1], scores.theta)]
    )
