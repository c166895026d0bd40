"""Each unknown's extent over the values of theta that give the same fitted decisions.

If theta is only in the objective, and affinely, those values form a polyhedron, the *cell*. A move
d stays in it if each row has changes l and v of its multipliers with::

    T d + G'l + A'v = 0,    multipliers + l >= 0

T is the slope of the objective's gradient in theta, G holds the gradients of the inequalities that
are tight, and A those of the equalities. Observed multipliers must not change. That holds
every decision fixed, so where some are hidden, profiling goes on from the cell's ends. For any
other model it starts from the estimate.
"""

from __future__ import annotations

from contextlib import suppress

import casadi as ca
import numpy as np
import scipy.sparse as sp

from pyomo_iop.algebra import Array
from pyomo_iop.algebra.kernel import Kernel
from pyomo_iop.algebra.linear_program import LinearProgram
from pyomo_iop.algebra.tape import column, involves
from pyomo_iop.algebra.varying import Varying
from pyomo_iop.errors import NotApplicableError, SolverError
from pyomo_iop.fitting.record import Record
from pyomo_iop.forward.barrier.centre import price_flags
from pyomo_iop.forward.barrier.form import Form, Sizes
from pyomo_iop.forward.compiled import columns
from pyomo_iop.forward.convex import row_multipliers
from pyomo_iop.inference.choices import choice_extents, has_polyhedral_cell
from pyomo_iop.inference.diagnostics import Diagnostics
from pyomo_iop.inference.flatness import Flatness, change_from, hides_decisions
from pyomo_iop.inference.profiles import Profile
from pyomo_iop.objectives.objective import PREDICTION_RISK, Objective
from pyomo_iop.objectives.scores import Scores
from pyomo_iop.problem.model import Model

_QUICK = 3e6  # entries of the LP times unknowns: about a second
_QUICK_CHOICES = 1e5  # modelled microseconds of one solve of the rows, times unknowns squared
_SAME_CHOICE = 1e-6  # of a column's spread
_AT_END = 1e-9  # of an unknown's width: an extreme this near to its bound is that bound


def has_cells(model: Model) -> bool:
    program = model.program
    plain = not involves(Form.of(model).observation, program.theta)
    return plain and not model.a3_violation and bool(model.space.is_linear.all())


def _matrices(model: Model) -> tuple[Varying, Kernel]:
    """The slopes of stationarity, and of what is observed, in theta and the multipliers."""
    form = Form.of(model)
    moving = column([model.program.theta, form.z, form.nu])
    both = ca.jacobian(column([form.stationarity, form.observation]), moving)
    matrix = Varying(both)
    return matrix, Kernel(form.symbols, [matrix.entries])


class Cell:
    """The polyhedron, in moves that are measured in widths of Theta."""

    def __init__(self, scores: Scores, objective: Objective) -> None:
        model, form = scores.model, Form.of(scores.model)
        self._space, self._theta = model.space, scores.theta
        rows = np.flatnonzero(scores.data.weights > 0)
        solution, parameters = (
            scores.solution(objective).take(rows),
            columns(scores.parameters, rows),
        )
        priced = solution if model.program.priced else scores.forward.take(rows)
        prices, split = np.zeros((form.g.numel(), len(rows))), model.program.g.numel()
        prices[:split] = row_multipliers(model, priced, parameters)[:split]
        sizes = Sizes.of(form, solution.x, parameters)
        tight = sizes.tight(form, solution.x, parameters) | (prices > 0)
        self._matrix, kernel = model.derived(Cell, lambda: _matrices(model))
        (values,) = kernel(solution.x, prices, np.zeros((form.h.numel(), 1)), parameters)
        # Rows with the same matrices and tight inequalities say the same, unless they are priced.
        keys = [tight, values]
        if model.program.priced:
            observed = scores.route.observe(solution, parameters)
            keys.append(observed[price_flags(model)].astype(np.float32))
        if model.program.kind != "LP" or involves(model.program.gradient, model.program.u):
            keys.append(form.expand(solution.x, parameters).gradient)
        distinct = np.unique(np.vstack(keys), axis=1, return_index=True)[1]
        worth = sizes.worth(form, parameters)[distinct]
        self._values = np.broadcast_to(
            self._matrix.numbers(values), (len(self._matrix.rows), len(rows))
        )[:, distinct]
        self._free = np.vstack(
            [tight[:, distinct], np.ones((form.h.numel(), len(distinct)), dtype=bool)]
        )
        self._units = worth / np.vstack([sizes.g, sizes.h])
        self._floors = (
            np.vstack([-prices[:, distinct], np.full((form.h.numel(), len(distinct)), -np.inf)])
            / self._units
        )
        self.count = len(distinct)

    @property
    def work(self) -> float:
        """A measure of the time that ``extents`` takes."""
        return float(self._values.size) * self._space.size

    def _program(self) -> LinearProgram:
        space, matrix, size = self._space, self._matrix, self._space.size
        places = np.full(self._free.shape, -1)
        places[self._free] = size + np.arange(np.count_nonzero(self._free))
        places = np.vstack([np.tile(np.arange(size)[:, None], self.count), places])[matrix.columns]
        units = np.vstack([np.tile(space.width[:, None], self.count), self._units])[matrix.columns]
        lines = matrix.rows[:, None] * self.count + np.arange(self.count)
        kept, total = (places >= 0) & (self._values != 0), size + np.count_nonzero(self._free)
        lines = np.unique(lines[kept], return_inverse=True)[1]
        shape = lines.max(initial=-1) + 1, total
        own = sp.csr_matrix(((self._values * units)[kept], (lines, places[kept])), shape)
        walls = sp.csr_matrix(space.matrix * space.width)
        walls.resize(len(space.sides), total)
        everything = sp.csr_matrix(sp.vstack([own, walls]))
        norms = np.ravel(abs(everything).sum(axis=1)) + np.finfo(float).tiny
        room = np.where(
            space.equality, 0.0, np.maximum(space.sides - space.matrix @ self._theta, 0)
        )
        upper = np.append(np.zeros(own.shape[0]), room) / norms
        lower = np.append(np.zeros(own.shape[0]), np.where(space.equality, 0.0, -np.inf))
        least, most = ((side - self._theta) / space.width for side in (space.lower, space.upper))
        box = (
            np.append(np.minimum(least, 0), self._floors[self._free]),
            np.append(np.maximum(most, 0), np.full(total - size, np.inf)),
        )
        return LinearProgram(sp.diags(1 / norms) @ everything, (lower, upper), box)

    def extents(self) -> Array:
        """Return the least and the greatest value of each unknown, as two columns."""
        space, program = self._space, self._program()
        bounds = np.column_stack([space.lower, space.upper])
        ends, cost = (
            np.full(bounds.shape, np.nan),
            np.zeros(space.size + np.count_nonzero(self._free)),
        )
        for side, sign in enumerate((1.0, -1.0)):
            for k in range(space.size):
                if not np.isnan(ends[k, side]):
                    continue
                cost[:], cost[k] = 0.0, sign
                found = program.minimise(cost)
                if found is None and not program.unbounded:
                    raise SolverError(f"HiGHS could not find the range of {space.names[k]}")
                if found is None:
                    ends[k, side] = -sign * np.inf
                    continue
                point = self._theta + space.width * found[: space.size]
                ends[k, side] = point[k]
                reached = np.abs(point[:, None] - bounds) <= _AT_END * space.width[:, None]
                ends[reached] = bounds[reached]  # which spares those their own solves
        return np.column_stack(
            [np.minimum(ends[:, 0], self._theta), np.maximum(ends[:, 1], self._theta)]
        )


def quick_extents(scores: Scores, record: Record) -> Array | None:
    """Return an LP's extents, if they take little time."""
    if record.estimator == "logit":  # every change of theta changes its probabilities
        return None
    if hides_decisions(scores):
        return None
    if scores.model.discrete:
        work = scores.model.space.size**2 * scores.data.n * scores.route.effort
        quick = has_polyhedral_cell(scores) and work <= _QUICK_CHOICES and np.isfinite(record.risk)
        with suppress(SolverError):
            return choice_extents(scores) if quick else None
        return None
    if not (scores.model.jumps and has_cells(scores.model) and np.isfinite(record.risk)):
        return None
    cell = Cell(scores, record.minimised)
    return cell.extents() if cell.work <= _QUICK else None


def extents(scores: Scores, record: Record, found: Diagnostics) -> Array:
    """Return the least and the greatest value of each unknown, as two columns."""
    model, theta = scores.model, scores.theta
    if not np.isfinite(record.risk):
        raise NotApplicableError("at this theta some row has no solution, so there are no ranges")
    ends, objective = np.column_stack([theta, theta]), record.minimised
    if has_polyhedral_cell(scores) if model.discrete else model.jumps and has_cells(model):
        ends = choice_extents(scores) if model.discrete else Cell(scores, objective).extents()
        if not hides_decisions(scores):
            return ends
    if model.discrete:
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
