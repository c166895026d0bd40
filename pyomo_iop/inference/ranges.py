"""Each unknown's extent over the values of theta that give the same fitted decisions.

If theta is only in the objective, and affinely, those values form a polyhedron, the *cell*, whose
extents are LPs in a move d of theta. With KKT conditions, d stays in it if each row has changes l
and v of its multipliers with::

    T d + G'l + A'v = 0,    multipliers + l >= 0

T is the slope of the objective's gradient in theta, G holds the gradients of the inequalities that
are tight, and A those of the equalities. Observed multipliers must not change. For discrete choices
the walls are found as they are needed: each says that a choice costs no more than some other.

That holds every decision fixed, so where some are hidden, profiling goes on from the cell's ends.
For any other model it starts from the estimate.
"""

from __future__ import annotations

from contextlib import suppress
from typing import NamedTuple

import casadi as ca
import numpy as np
import scipy.sparse as sp

from pyomo_iop.algebra import Array
from pyomo_iop.algebra.kernel import Kernel
from pyomo_iop.algebra.linear_program import LinearProgram
from pyomo_iop.algebra.tape import column, involves
from pyomo_iop.algebra.varying import Varying
from pyomo_iop.data.packed import Packed
from pyomo_iop.errors import NotApplicableError, SolverError
from pyomo_iop.fitting.record import Record
from pyomo_iop.forward.convex.barrier.centre import price_flags
from pyomo_iop.forward.convex.barrier.form import Form, Sizes
from pyomo_iop.forward.convex.route import row_multipliers
from pyomo_iop.forward.route import parameter_columns
from pyomo_iop.forward.solution import SOLVED, columns
from pyomo_iop.inference.choices import units_of
from pyomo_iop.inference.diagnostics import Diagnostics
from pyomo_iop.inference.flatness import Flatness, change_from, hides_decisions
from pyomo_iop.inference.profiles import Profile
from pyomo_iop.objectives.choices.costs import costs_of
from pyomo_iop.objectives.objective import PREDICTION_RISK, Objective
from pyomo_iop.objectives.scores import Scores
from pyomo_iop.problem.model import Model

_QUICK = 1.5e6  # entries of the LP times unknowns: about a second
_QUICK_CHOICES = 1e5  # modelled microseconds of one solve of the rows, times unknowns squared
_SAME_CHOICE = 1e-6  # of a column's spread
_AT_END = 1e-9  # of an unknown's width: an extreme this near to its bound is that bound
_FAR = 1e6  # in an unknown's unit: a range of choices that reaches this has no end
_CHEAPER = 1e-8  # of a row's stakes: another choice that really beats the prediction
_OUTSIDE = 1e-9  # of its terms: what a point may miss a curved wall of Theta by
_ROUNDS = 200  # of new walls, for one end


def has_cell(model: Model) -> bool:
    program = model.program
    if not model.jumps or model.a3_violation or (model.discrete and program.kind != "LP"):
        return False
    return not involves(model.observation(ca.SX.ones(len(model.rows))), program.theta)


class _Equations(NamedTuple):
    """``matrix @ [move, changes] = 0``, where the multipliers' changes are above ``floors``."""

    matrix: sp.csr_matrix
    floors: Array


def _matrices(model: Model) -> tuple[Varying, Kernel]:
    """The slopes of stationarity, and of what is observed, in theta and the multipliers."""
    form = Form.of(model)
    moving = column([model.program.theta, form.z, form.nu])
    both = ca.jacobian(column([form.stationarity, form.observation]), moving)
    matrix = Varying(both)
    return matrix, Kernel(form.symbols, [matrix.entries])


def _stationarity(scores: Scores, objective: Objective, rows: Array) -> _Equations:
    """Return the equations of those rows, for moves that are measured in widths of Theta."""
    model, form, space = scores.model, Form.of(scores.model), scores.model.space
    solution, parameters = scores.solution(objective).take(rows), columns(scores.parameters, rows)
    priced = solution if model.program.priced else scores.forward.take(rows)
    prices, split = np.zeros((form.g.numel(), len(rows))), model.program.g.numel()
    prices[:split] = row_multipliers(model, priced, parameters)[:split]
    sizes = Sizes.of(form, solution.x, parameters)
    tight = sizes.tight(form, solution.x, parameters) | (prices > 0)
    matrix, kernel = model.derived(_matrices, lambda: _matrices(model))
    (values,) = kernel(solution.x, prices, np.zeros((form.h.numel(), 1)), parameters)

    # Rows with the same matrices and tight inequalities say the same, unless they are priced.
    keys = [tight, values]
    if model.program.priced:
        observed = scores.route.observe(solution, parameters)
        keys.append(observed[price_flags(model)].astype(np.float32))
    if model.program.kind != "LP" or involves(model.program.gradient, model.program.u):
        keys.append(form.expand(solution.x, parameters).gradient)
    distinct = np.unique(np.vstack(keys), axis=1, return_index=True)[1]
    values = np.broadcast_to(matrix.numbers(values), (len(matrix.rows), len(rows)))[:, distinct]

    count, equalities = len(distinct), np.ones((form.h.numel(), len(distinct)), dtype=bool)
    free = np.vstack([tight[:, distinct], equalities])
    units = sizes.worth(form, parameters)[distinct] / np.vstack([sizes.g, sizes.h])
    floors = (np.vstack([-prices[:, distinct], -np.inf * equalities]) / units)[free]
    places = np.where(free, space.size + free.cumsum().reshape(free.shape) - 1, -1)
    places = np.vstack([np.tile(np.arange(space.size)[:, None], count), places])[matrix.columns]
    values = values * np.vstack([np.tile(space.width[:, None], count), units])[matrix.columns]
    kept = (places >= 0) & (values != 0)
    lines = np.unique((matrix.rows[:, None] * count + np.arange(count))[kept], return_inverse=True)
    shape = len(lines[0]), space.size + len(floors)
    return _Equations(sp.csr_matrix((values[kept], (lines[1], places[kept])), shape), floors)


class Cell:
    """The polyhedron. Its variables are the move, in ``_units``, and any multipliers' changes."""

    def __init__(self, scores: Scores, objective: Objective) -> None:
        self._scores, self._space, self._theta = scores, scores.model.space, scores.theta
        self._rows, space = np.flatnonzero(scores.data.weights > 0), self._space
        if scores.model.combinatorial:
            self._stakes = stakes, known = costs_of(scores.model).stakes(scores.data.u[self._rows])
            stake = float(stakes @ np.abs(self._theta) + known) or 1.0
            self._units, self._reach = units_of(stakes / stake, space.width), _FAR
            self._equations = _Equations(sp.csr_matrix((0, space.size)), np.zeros(0))
            work = space.size**2 * scores.data.n * scores.route.effort / _QUICK_CHOICES
        else:
            self._units, self._reach = space.width, np.inf
            self._equations = _stationarity(scores, objective, self._rows)
            work = self._equations.matrix.nnz * space.size / _QUICK
        #: Whether ``extents`` takes little time.
        self.quick = work <= 1
        equal = space.equality[space.is_linear]
        # The walls ``normals @ (theta - estimate) <= room``.
        self._normals = np.vstack([space.matrix, -space.matrix[equal]])
        room = np.maximum(space.sides - space.matrix @ self._theta, 0) * ~equal
        self._room = np.append(room, room[equal])

    def _program(self) -> LinearProgram:
        space, (own, floors) = self._space, self._equations
        walls = sp.csr_matrix(self._normals * self._units)
        walls.resize(len(self._room), own.shape[1])
        matrix = sp.csr_matrix(sp.vstack([own, walls]))
        norms = np.ravel(abs(matrix).sum(axis=1))
        norms[norms == 0] = 1.0
        zero = np.zeros(own.shape[0])
        sides = np.append(zero, [-np.inf] * len(self._room)), np.append(zero, self._room) / norms
        least, most = (
            np.nan_to_num((side - self._theta) / self._units, False, 0, self._reach, -self._reach)
            for side in (space.lower, space.upper)
        )
        box = (
            np.append(np.minimum(least, 0), floors),
            np.append(np.maximum(most, 0), np.full(len(floors), np.inf)),
        )
        return LinearProgram(sp.diags(1 / norms) @ matrix, sides, box)

    def _crossed(self, theta: Array) -> tuple[Array, Array]:
        """Return the normals of new walls that keep that theta out, and its excess over each."""
        space, scores = self._space, self._scores
        outside = ~space.is_linear & (space.excess(theta[None])[0] > _OUTSIDE)
        if outside.any() or not scores.model.combinatorial:
            excess, normals = (part[0][outside] for part in space.linearise(theta[None]))
            return normals, excess
        costs, u, (stakes, known) = costs_of(scores.model), scores.data.u[self._rows], self._stakes
        found = scores.route.solve(parameter_columns(u, theta))
        if (found.status != SOLVED).any():
            raise SolverError("some row has no solution at the end of a range. Bound Theta.")
        own, slopes = costs(columns(scores.predicted.x, self._rows), u, theta)
        best, other_slopes = costs(found.x, u, theta)
        beaten = own - best > _CHEAPER * (stakes @ np.abs(theta) + known)
        return (slopes - other_slopes).T[beaten], (own - best)[beaten]

    def extents(self) -> Array:
        """Return the least and the greatest value of each unknown, as two columns."""
        space, program, estimate = self._space, self._program(), self._theta
        bounds = np.column_stack([space.lower, space.upper])
        ends = np.full(bounds.shape, np.nan)
        for side, k in np.ndindex(2, space.size):
            for _ in range(_ROUNDS):
                if not np.isnan(ends[k, side]):
                    break
                found = program.minimise((1 - 2 * side) * np.eye(1, program.size, k)[0])
                if found is None:
                    ends[k, side] = bounds[k, side] if program.unbounded else np.nan
                    break
                move = self._units * found[: space.size]
                normals, excess = self._crossed(point := estimate + move)
                if excess.size:
                    self._normals = np.vstack([self._normals, normals])
                    self._room = np.append(self._room, np.maximum(normals @ move - excess, 0))
                    program = self._program()
                    continue
                endless = np.isinf(bounds[k, side]) and abs(found[k]) >= self._reach / 2
                ends[k, side] = bounds[k, side] if endless else point[k]
                reached = np.abs(point[:, None] - bounds) <= _AT_END * space.width[:, None]
                ends[reached] = bounds[reached]  # which spares those their own solves
            if np.isnan(ends[k, side]):
                raise SolverError(f"the range of {space.names[k]} could not be found")
        return np.column_stack([np.minimum(ends[:, 0], estimate), np.maximum(ends[:, 1], estimate)])


def quick_extents(scores: Scores, record: Record) -> Array | None:
    """Return the cell's extents, if they are the ranges and take little time."""
    # Every change of theta changes a logit's probabilities.
    if record.estimator == "logit" or not np.isfinite(record.risk):
        return None
    if not has_cell(scores.model) or isinstance(scores.data, Packed) or hides_decisions(scores):
        return None
    cell = Cell(scores, record.minimised)
    with suppress(SolverError):
        return cell.extents() if cell.quick else None
    return None


def extents(scores: Scores, record: Record, found: Diagnostics) -> Array:
    """Return the least and the greatest value of each unknown, as two columns."""
    model, theta = scores.model, scores.theta
    if not np.isfinite(record.risk):
        raise NotApplicableError("at this theta some row has no solution, so there are no ranges")
    ends, objective = np.column_stack([theta, theta]), record.minimised
    if has_cell(model):
        ends = Cell(scores, objective).extents()
        if not hides_decisions(scores):
            return ends
    if model.combinatorial:
        change = change_from(scores, PREDICTION_RISK, np.flatnonzero(scores.data.weights > 0))
        same, units = change.of_errors(_SAME_CHOICE), model.space.width
    else:
        flatness = Flatness(scores, objective)
        change, same, units = flatness.change, flatness.same, flatness.directions.unit
    for k in np.flatnonzero(np.isin(model.unknowns, found.undetermined) | model.jumps).tolist():
        profile = Profile(change, theta, k, units[k])
        known = np.abs(ends[k] - theta[k])
        ends[k] = [profile.reach(same, sign, 20, known[side]) for side, sign in enumerate((-1, 1))]
    return ends
