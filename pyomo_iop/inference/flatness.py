"""Find the moves of theta that change no fitted decision, and put them into words."""

from __future__ import annotations

import math
from functools import cache, cached_property

import casadi as ca
import numpy as np
from scipy.linalg import qr

from pyomo_iop.algebra import Array
from pyomo_iop.algebra.tape import column, involves, select
from pyomo_iop.data.spread import column_spreads
from pyomo_iop.errors import listing
from pyomo_iop.forward.convex.barrier.form import Form, Sizes
from pyomo_iop.forward.solution import columns
from pyomo_iop.inference.directions import Directions
from pyomo_iop.inference.solved import SolvedRisk
from pyomo_iop.objectives.objective import PREDICTION_RISK, RISK, Objective
from pyomo_iop.objectives.risk import Risk
from pyomo_iop.objectives.scores import Scores
from pyomo_iop.objectives.smoothed import CentralPath, SmoothedRisk
from pyomo_iop.problem.convexity import determines
from pyomo_iop.search.lines import axes, chord

# Lengths of moves, in the unknowns' units.
_NEAR, _FAR = 1e-4, 1e6  # the first that is tried, and that of a plateau with no end
_ROOM = 1e-3  # the least that is worth a word
# An LP always has some. If each of n rows jumps once, anywhere, the gap that holds theta has a
# Gamma(2) law over n, with this 99th percentile. What is worth a word stays within these limits.
_CHANCE_GAP, _ROOM_IN_A_CELL = 6.6, (0.02, 0.1)
_STRAIGHT = 1e-2  # a flat move that stays flat this far is so not only near the estimate
_HALVINGS = 19  # for the four digits that are shown
_SAME = 1e-7  # of each column's spread: a change this small is that of the forward solves
_SMOOTHING = 0.03  # the barrier's level at which an LP shows which moves it can feel at all
_BLOCKS, _FIRST_ROWS = 64, 100  # most moves change something in the first few blocks or rows
_FIRST_BLOCKS = 6
_PROBE_MICROSECONDS, _FEW = 2e6, 4  # beyond that work, only a few suspect unknowns are probed


def _combination(names: list[str], coefficients: Array) -> str:
    text = ""
    for name, value in zip(names, coefficients, strict=True):
        if value:
            size = "" if f"{abs(value):.4g}" == "1" else f"{abs(value):.4g}*"
            text += f" {'+' if value > 0 else '-'} {size}{name}"
    return text.removeprefix(" + ").strip()


def _distinct_rows(scores: Scores, rows: Array) -> Array:
    """Return those of the rows that bound the cell differently, as positions among them."""
    program, form = scores.model.program, Form.of(scores.model)
    if program.kind != "LP" or involves(
        ca.vertcat(program.gradient.T, program.jacobian), program.u
    ):
        return np.arange(len(rows))
    x, parameters = columns(scores.predicted.x, rows), columns(scores.parameters, rows)
    tight = Sizes.of(form, x, parameters).tight(form, x, parameters)
    return np.sort(np.unique(np.packbits(tight, axis=0), axis=1, return_index=True)[1])


def hides_decisions(scores: Scores) -> bool:
    """Whether some decision is not determined by the equalities and the columns with readings."""
    model, program = scores.model, scores.model.program
    read = np.flatnonzero(~np.isnan(scores.data.y).all(axis=0))
    own = np.flatnonzero(np.isin(model.variables, model.stated.decisions[: model.stated.shown]))
    if model.observed is not None and np.isin(own, np.take(model.observed, read)).all():
        return False
    cells = select(model.observation(ca.SX.ones(len(model.rows))), read)
    known, wanted = (
        ca.jacobian(part, program.x)
        for part in (column([cells, program.h]), select(program.x, own))
    )
    return not determines(program, known, wanted, scores.theta)


def change_from(scores: Scores, objective: Objective, rows: Array) -> Risk:
    """Return the mean squared change of those rows' fitted values, in their columns' spreads."""
    data = scores.data
    fitted = np.where(np.isnan(data.y), np.nan, scores.fitted(objective))
    # Not by the constructor, which would take these for the user's data, and warn of empty rows.
    same = data._from_state({**vars(data), "y": fitted}).take(rows)
    measure = PREDICTION_RISK if scores.model.discrete else RISK
    return Risk(scores.model, same, measure.but(scale=column_spreads(data)))


class Flatness:
    """Compares the decisions at other values of theta with the fitted ones."""

    def __init__(self, scores: Scores, objective: Objective) -> None:
        self._model, self._theta, data = scores.model, scores.theta, scores.data
        used = np.flatnonzero(data.weights > 0)
        if self._model.jumps and not (self._model.a3_violation or self._model.program.priced):
            used = used if hides_decisions(scores) else used[_distinct_rows(scores, used)]
        #: Its residuals and slopes are in spreads of the columns.
        self.risk = SolvedRisk(scores, Objective(scale=column_spreads(data)))
        #: The mean squared change of the fitted values, and the least that counts as one.
        self.change = change_from(scores, objective, used)
        self.same = self.risk.of_errors(_SAME)
        count = min(len(used), _BLOCKS)
        blocks = [np.arange(first, len(used), count) for first in range(count)]
        self._by_block = Risk(self._model, self.change.data, self.change.objective, tasks=blocks)
        self._warm = cache(lambda k: scores.forward.take(used[blocks[k]]))
        self._blocks = count
        self._first_blocks = min(math.ceil(_FIRST_ROWS / len(blocks[0])), _FIRST_BLOCKS)

    @cached_property
    def directions(self) -> Directions:
        risk, theta = self.risk, self._theta
        if not self._model.jumps:
            return Directions.of_slopes(risk, theta)
        smoothed = SmoothedRisk(risk, CentralPath(self._model, risk.data, theta, _SMOOTHING))
        return Directions.of_hessian(
            risk, theta, np.nan_to_num(smoothed(theta[None], slopes=True).hessian[0])
        )

    @cached_property
    def _unit(self) -> Array:
        space = self._model.space
        return np.where(np.isfinite(space.upper - space.lower), space.width, self.directions.unit)

    def _unchanged(self, moves: Array) -> Array:
        return self._try(moves, np.ones((len(moves), self._blocks), dtype=bool))[0]

    def _try(self, moves: Array, suspects: Array) -> tuple[Array, Array]:
        """Flag the moves that change none of their ``suspects``, which are blocks of rows.

        Also return the suspects that are left: a block that a move does not change is not changed
        by a shorter one, and after a move that fails, only shorter ones are of interest.
        """
        points, cleared = self._theta + moves, np.zeros(suspects.shape, dtype=bool)
        same = self._model.space.contains(points, 1e-7)
        places = suspects.cumsum(axis=1)
        for last in (self._first_blocks, _FIRST_BLOCKS, _BLOCKS):
            which, blocks = np.nonzero(suspects & ~cleared & (places <= last) & same[:, None])
            if not which.size:
                continue
            found = self._by_block(points[which], blocks, warm=[self._warm(k) for k in blocks])
            cleared[which, blocks] = found.value <= self.same
            same[which[~cleared[which, blocks]]] = False
        return same, suspects & (same[:, None] | ~cleared)

    def _extents(self, moves: Array, room: float) -> Array:
        """Return how often each move can be made, back and forth, with no decision changed.

        Where the two come to no more than ``room``, they are not followed to their ends.
        """
        moves = np.vstack([-moves, moves])
        ends = chord(self._model.space, np.tile(self._theta, (len(moves), 1)), moves)[1]
        passed, failed = np.zeros(len(moves)), np.full(len(moves), np.inf)
        suspects = np.ones((len(moves), self._blocks), dtype=bool)
        for fixed in (room / 2, room, _FAR, _NEAR, *[None] * _HALVINGS):
            middles = np.sqrt(passed * np.where(np.isinf(failed), 0.0, failed))
            trials = middles if fixed is None else np.minimum(fixed, ends)
            possible = np.tile(np.minimum(failed, ends).reshape(2, -1).sum(axis=0) > room, 2)
            live = np.flatnonzero(possible & (trials > passed) & (trials < failed))
            if fixed is None and not live.size:
                break
            same, suspects[live] = self._try(trials[live, None] * moves[live], suspects[live])
            passed[live[same]], failed[live[~same]] = trials[live[same]], trials[live[~same]]
        return np.where(passed >= _FAR, ends, passed).reshape(2, -1)

    def _interval(self, k: int, low: float, high: float) -> str:
        space, name = self._model.space, self._model.unknowns[k]
        digits = 4 - int(np.floor(np.log10(self._unit[k])))
        shown = [f"{round(end, digits) + 0.0:.4g}" for end in (low, high)]
        margin = 1e-6 * self._unit[k]
        alone = ", with the others as they are" if self._model.jumps and space.size > 1 else ""
        bottom, top = low <= space.lower[k] + margin, high >= space.upper[k] - margin
        if bottom and top:
            return f"the data says nothing about {name}: any value fits equally well"
        if bottom or top:
            extent = f"<= {shown[1]}" if bottom else f">= {shown[0]}"
        else:
            extent = f"from {shown[0]} to {shown[1]}"
        return f"any {name} {extent} fits equally well{alone}"

    def _plateaus(self) -> dict[int, str]:
        """Describe the unknowns that can move alone."""
        model, theta, directions = self._model, self._theta, self.directions
        moves = axes(model.space, theta, self._unit)
        which = np.diag(moves) > 1e-9 * self._unit
        if model.space.size * self.risk.sizes[0] * self.risk.route.effort > _PROBE_MICROSECONDS:
            which &= directions.involved(directions.flat)
            which &= which.cumsum() <= _FEW
        chosen = np.flatnonzero(which)
        in_a_cell = float(np.clip(_CHANCE_GAP / self.risk.sizes[0], *_ROOM_IN_A_CELL))
        room = in_a_cell if model.jumps else _ROOM
        back, forth = self._extents(moves[chosen], room)
        return {
            k: self._interval(k, theta[k] - left * moves[k, k], theta[k] + right * moves[k, k])
            for k, left, right in zip(chosen.tolist(), back, forth, strict=True)
            if left + right > room
        }

    def _free_scale(self, known: Array) -> Array:
        """Flag the unknowns that can grow together, unless all are ``known`` to be loose."""
        theta, sizes = self._theta, np.abs(self._theta / self._unit)
        some = sizes > 1e-9 * sizes.max()
        explained = known[some].all() and not self._model.jumps  # in an LP's cell, all are loose
        if np.count_nonzero(some) < 2 or explained:
            return np.zeros(len(theta), dtype=bool)
        ray = theta / sizes.max()
        back, forth = chord(self._model.space, theta[None], ray[None])
        # For an LP the move must outlast one step of the risk.
        needed = max(_STRAIGHT, min(0.99 * (forth - back)[0], sizes.max()) * self._model.jumps)
        room = np.minimum([-back[0], forth[0]], needed)
        if room.sum() < needed:
            return np.zeros(len(theta), dtype=bool)
        ends = needed / room.sum() * room * [-1, 1]
        return some & self._unchanged(ends[:, None] * ray).all()

    def _determined(self, flat: Array) -> list[str]:
        """Name the combinations of the involved unknowns that no flat move changes."""
        which = np.flatnonzero(self.directions.involved(flat))
        scale = self.directions.absolute(np.ones((len(flat), 1)))[which, 0]
        rows = np.linalg.svd(flat[which] / scale[:, None])[0][:, flat.shape[1] :].T
        if not len(rows):
            return []
        earlier_first = np.geomspace(1, max(0.5 ** len(which), 1e-6), len(which))
        pivots = np.sort(qr(rows * earlier_first, mode="r", pivoting=True)[1][: len(rows)])
        rows = np.linalg.solve(rows[:, pivots], rows)
        rows = np.where(np.abs(rows) > 1e-6, rows, 0) / scale * scale[pivots, None]
        return [_combination([self._model.unknowns[k] for k in which], row) for row in rows]

    def _mixed(self, known: Array) -> tuple[list[str], Array]:
        """Describe the flat moves of several unknowns, apart from those ``known`` to be loose."""
        directions = self.directions
        rest = directions.relative(directions.flat) * ~known[:, None]
        vectors, strengths, _ = np.linalg.svd(rest, full_matrices=False)
        flat = directions.absolute(vectors[:, strengths > 1e-6])
        flags = directions.involved(flat)
        if not flat.size:
            return [], flags
        moves = (flat / np.abs(flat / self._unit[:, None]).max(axis=0)).T[:_FEW]
        straight = self._stay_flat(moves)
        if self._model.jumps and not straight:
            return [], np.zeros(len(flags), dtype=bool)
        names, fixed = (
            listing([self._model.unknowns[k] for k in np.flatnonzero(flags)]),
            self._determined(flat),
        )
        what = f"only {listing(fixed)} {'is' if len(fixed) == 1 else 'are'}" if fixed else "none is"
        return [f"{'' if straight else 'near the estimate, '}of {names}, {what} determined"], flags

    def _stay_flat(self, moves: Array) -> bool:
        both = self._unchanged(_STRAIGHT * np.vstack([moves, -moves]))
        return bool(both.reshape(2, -1).any(axis=0).all())

    def findings(self) -> tuple[list[str], Array]:
        """Return the statements, and flags for the unknowns that they concern."""
        plateaus, names = self._plateaus(), self._model.unknowns
        statements, flags = list(plateaus.values()), np.isin(np.arange(len(names)), list(plateaus))
        if (scaling := self._free_scale(flags)).any():
            shown = listing([names[k] for k in np.flatnonzero(scaling)])
            statements.append(f"only the ratios of {shown} are determined, not their scale")
            flags |= scaling
            if self.directions.flat.shape[1] <= 1:
                return statements, flags
        more, mixed = self._mixed(flags)
        return statements + more, flags | mixed
