"""Divide the chosen inputs' ranges, for each case, into cells on which its response is affine.

Points are in the unit cube, with a coordinate for each chosen input that has room to move.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import casadi as ca
import numpy as np

from pyomo_iop.algebra import Array
from pyomo_iop.algebra.graph import Polynomials
from pyomo_iop.algebra.kernel import Kernel, SparseKernel
from pyomo_iop.algebra.linear_program import LinearProgram
from pyomo_iop.algebra.tape import column, involves, select
from pyomo_iop.forward.convex.barrier.form import Form, Sizes
from pyomo_iop.forward.convex.route import row_multipliers
from pyomo_iop.forward.integer.program import IntegerProgram
from pyomo_iop.forward.solution import INFEASIBLE, SOLVED, STATUS_NAMES, Solution
from pyomo_iop.search import budget
from pyomo_iop.workflows.leader.goal import Goal
from pyomo_iop.workflows.leader.polytope import Polytope, unit_walls

_MOST_CHOSEN = 6  # a cube has 3 ** size faces
# A proof may solve about as much as a search would. Its other work is in modelled microseconds.
_UNITS, _PASSES = 50, 1000
_A_CASE, _BATCH, _CUT = 3000, 2000, 60  # what each case adds to the units; a call for solves; a cut
_CHEAPER = 1e-9  # of the costs at stake: a response that really beats another
_ROUNDING = 1e-12  # of a sum's terms
_TIGHT = 1e-8  # of a row's terms: the slack that a solver may leave in one that has a price
_SAME_DIGITS = 13  # vertices that agree this far are one
# Steps from a point to its neighbours, in its distances from the walls. Each is tried in turn.
_STEPS = 0.1 * 0.3 ** np.arange(12)


class NoProof(Exception):
    """Its text says why, in the user's words."""


class Piece(NamedTuple):
    """On its ``cell``, that case's decisions are ``response @ point``; None if it has none."""

    case: int
    cell: Polytope
    response: Array | None


def _degree(expressions: ca.SX, variables: ca.SX) -> int:
    """Unlike a test of the derivatives, this sees a floor or a condition."""
    return max(map(Polynomials(variables).degree, expressions.elements()), default=0)


class Atlas:
    """Finds the pieces, and the goal on each, within a budget of work."""

    def __init__(self, goal: Goal) -> None:
        self.goal, self.model, box = goal, goal.leader.follower, goal.leader.box
        self.program = program = self.model.program
        free = np.flatnonzero(box.upper > box.lower)
        if len(free) > _MOST_CHOSEN:
            raise NoProof(f"more than {_MOST_CHOSEN} inputs are chosen")
        self.cube, self.count = Polytope.cube(len(free)), len(goal.weights)
        #: ``frame @ point`` gives the chosen inputs.
        self.frame = np.column_stack([np.diag(box.upper - box.lower)[:, free], box.lower])
        self.chosen = select(program.parameters, goal.leader.chosen)
        self._moving = select(self.chosen, free)
        self._work = float(_UNITS * budget.UNIT + _A_CASE * self.count)
        self._solves = budget.solves(self.model, _UNITS) + _PASSES * self.count

    def spend(self, microseconds: float, solves: int = 0) -> None:
        self._work, self._solves = self._work - microseconds, self._solves - solves
        if min(self._work, self._solves) < 0:
            raise NoProof("a proof would take too long")

    def cut(self, cell: Polytope | None, wall: Array) -> Polytope | None:
        self.spend(_CUT)
        return cell and cell.cut(wall)

    def parameters(self, cases: Array, points: Array) -> Array:
        return self.goal.parameters(np.asarray(cases), points @ self.frame.T)

    def solve(self, parameters: Array) -> Solution:
        self.spend(_BATCH, parameters.shape[1])
        return self.goal.route.solve(parameters)

    @property
    def jumps(self) -> bool:
        """Whether a response may jump from one piece to the next."""
        return not self.model.curved and involves(self.program.gradient, self._moving)

    def pieces(self) -> list[Piece]:
        """Return the pieces in the order of the cases."""
        program, loss, moving = self.program, self.goal.leader.loss, self._moving
        finite = program.kind == "LP" or self.model.whole.all() or not moving.numel()
        cost = IntegerProgram(program, self.model.whole).varying_cost
        if finite and not _degree(program.constraints, moving) and _degree(cost, moving) <= 1:
            if _degree(loss, moving) > 2:
                raise NoProof("the goal is not linear or quadratic in the chosen inputs")
            return _Envelopes(self, cost).pieces()
        if self.model.discrete:
            raise NoProof("the choices are discrete, and the inputs do not just set linear prices")
        multipliers = ca.SX.sym("multiplier", program.constraints.numel())
        conditions = column([program.stationarity(multipliers), program.constraints])
        if _degree(conditions, column([program.x, multipliers, moving])) > 1:
            raise NoProof("the responses are not piecewise linear in the chosen inputs")
        if _degree(loss, column([program.x, moving])) > 2:
            raise NoProof("the goal is not linear or quadratic")
        return sorted(_ActiveSets(self).pieces(), key=lambda piece: piece.case)

    def forms(self, pieces: list[Piece]) -> Array:
        """Return each piece's part of the mean loss; it is infinite where there is no response."""
        program, size = self.program, self.cube.size
        point, response = ca.SX.sym("point", size), ca.SX.sym("x", program.x.numel(), size + 1)
        at = column([point, 1])
        loss = ca.substitute(
            self.goal.leader.loss,
            column([program.x, self.chosen]),
            column([response @ at, ca.DM(self.frame) @ at]),
        )
        hessian, gradient = ca.hessian(loss, point)
        form = ca.blockcat(hessian / 2, gradient / 2, gradient.T / 2, loss)
        kernel = Kernel([point, ca.vec(response), program.parameters], [form])
        cases = np.array([piece.case for piece in pieces])
        solved = np.array([piece.response is not None for piece in pieces])
        responses = np.zeros((response.numel(), len(pieces)))
        for k, piece in enumerate(pieces):
            responses[:, k] = 0.0 if piece.response is None else piece.response.ravel(order="F")
        (forms,) = kernel(np.zeros((size, 1)), responses, self.goal.cases[:, cases])
        forms = forms * self.goal.weights[cases] / self.goal.weights.sum()
        solved &= np.isfinite(forms).all(axis=0)  # a goal that is undefined rules its piece out
        forms[:, ~solved], forms[-1, ~solved] = 0.0, np.inf
        return forms.T.reshape(len(pieces), size + 1, size + 1)


def _require_solved(status: Array) -> None:
    if status.any():
        raise NoProof(f"at some inputs a row's problem is {STATUS_NAMES[status[status > 0][0]]}")


@dataclass
class _Option:
    """A response's cost, ``plane @ point``, and the cell where no other known one is cheaper."""

    plane: Array
    cell: Polytope | None


class _Envelopes:
    """For inputs that only set prices: each response's cost is a plane, and the least is concave.

    So a response that is optimal at every vertex of a cell is optimal on all of it. Each vertex is
    solved, and a cheaper response takes its own cell from the others, until there is none.
    """

    def __init__(self, atlas: Atlas, cost: ca.SX) -> None:
        self._atlas, program = atlas, atlas.program
        plane = ca.DM(atlas.frame[:, :-1].T) @ ca.gradient(cost, atlas.chosen)
        at_origin = ca.substitute(cost, atlas.chosen, ca.SX(ca.DM(atlas.frame[:, -1])))
        stakes = ca.dot(ca.fabs(program.gradient), ca.fabs(program.x))
        self._costs = Kernel([program.x, program.parameters], [column([plane, at_origin]), stakes])
        self._options: list[list[_Option]] = [[] for _ in range(atlas.count)]

    def _offer(self, case: int, point: Array, plane: Array, stakes: float) -> bool:
        """Add a response, if at that point it beats those that are known."""
        atlas, options = self._atlas, self._options[case]
        for option in options:
            terms = (np.abs(option.plane) + np.abs(plane)) @ point
            if (option.plane - plane) @ point <= _CHEAPER * stakes + _ROUNDING * terms:
                return False
        cell: Polytope | None = atlas.cube
        for option in options:
            tie = unit_walls(plane - option.plane)
            cell, option.cell = atlas.cut(cell, tie), atlas.cut(option.cell, -tie)
        options.append(_Option(plane, cell))
        return True

    def _cells(self, case: int) -> list[Polytope]:
        return [option.cell for option in self._options[case] if option.cell]

    def pieces(self) -> list[Piece]:
        atlas = self._atlas
        waiting = [(case, point) for case in range(atlas.count) for point in atlas.cube.vertices]
        seen = {(case, point.tobytes()) for case, point in waiting}
        while waiting:
            at = atlas.parameters(*map(np.array, zip(*waiting, strict=True)))
            found = atlas.solve(at)
            _require_solved(found.status)
            planes, (stakes,) = self._costs(found.x, at)
            offers = zip(waiting, planes.T, np.nan_to_num(stakes, posinf=0.0), strict=True)
            changed = {where[0] for where, *offer in offers if self._offer(*where, *offer)}
            waiting = []
            for case in sorted(changed):
                for point in np.vstack([cell.vertices for cell in self._cells(case)]):
                    if (key := (case, point.round(_SAME_DIGITS).tobytes())) not in seen:
                        seen.add(key)
                        waiting.append((case, point))
        # Several responses may share a plane, so each cell takes the one that is predicted in it.
        cells = [(case, cell) for case in range(atlas.count) for cell in self._cells(case)]
        centres = np.array([cell.centre for _, cell in cells])
        found = atlas.goal.responses(atlas.parameters(np.array([k for k, _ in cells]), centres))
        _require_solved(found.status)
        constant = np.eye(atlas.cube.size + 1)[-1]
        return [
            Piece(case, cell, np.outer(x, constant))
            for (case, cell), x in zip(cells, found.x.T, strict=True)
        ]


class _Task(NamedTuple):
    case: int
    cell: Polytope
    tries: int = 0


class _ActiveSets:
    """For an LP or a QP whose KKT conditions are linear in the chosen inputs.

    A point is solved, with a neighbour along each axis. If the same inequalities are tight at all
    of them, the affine function through those solutions meets every KKT condition but the signs of
    its slacks and multipliers. Those are the walls of its cell. What lies beyond each wall is
    divided in the same way, as in multiparametric programming.
    """

    def __init__(self, atlas: Atlas) -> None:
        self._atlas, self._rng, program = atlas, np.random.default_rng(0), atlas.program
        terms = ca.fabs(select(program.jacobian, range(program.g.numel()))) @ ca.fabs(program.x)
        self._slacks = Kernel([program.x, program.parameters], [-program.g, terms])

    def _neighbours(self, task: _Task) -> Array:
        """Return a point inside the cell, and then its neighbours. A round one may be on a wall."""
        if task.tries == len(_STEPS):
            raise NoProof("a row's solutions could not be followed from one input to the next")
        vertices, size = task.cell.vertices, task.cell.size
        point = np.average(vertices, axis=0, weights=self._rng.uniform(1, 2, len(vertices)))
        step = _STEPS[task.tries] * -(task.cell.walls @ point).max()
        return point + step * np.eye(size + 1, k=-1)

    def _signs(self, found: Solution, at: Array) -> tuple[Array, Array]:
        """Return the inequalities' slacks and multipliers, with zero for what is only rounding."""
        model, solved = self._atlas.model, found.status == SOLVED
        slacks, terms = self._slacks(found.x, at)
        if not solved.any():
            return slacks, slacks
        form, prices = Form.of(model), row_multipliers(model, found, at)[: len(slacks)]
        sizes = Sizes.of(form, found.x[:, solved], at[:, solved])
        ranges = sizes.g[: len(slacks)]
        prices = np.where(prices * ranges > _ROUNDING * sizes.worth(form, at), prices, 0.0)
        least = np.where(prices > 0, _TIGHT, _ROUNDING) * (terms + ranges)
        return np.where(slacks > least, slacks, 0.0), prices

    @cached_property
    def _rows(self) -> SparseKernel:
        """The constraints as inequalities: their slopes in the decisions, and then their plane."""
        atlas, program = self._atlas, self._atlas.program
        rows = column([program.constraints, -program.h])
        slopes = ca.jacobian(rows, atlas.chosen) @ ca.sparsify(ca.DM(atlas.frame[:, :-1]))
        matrix = ca.horzcat(ca.jacobian(rows, program.x), slopes, program.at_zero(rows))
        return SparseKernel([program.parameters], matrix)

    def _infeasible_wall(self, case: int, point: Array) -> Array:
        """Return a wall that holds the point, and within which the case has no solution.

        By Farkas' lemma, some sum of the rows has no decision left in it, and fails at the point.
        """
        atlas = self._atlas
        atlas.spend(_BATCH)
        rows = self._rows(atlas.parameters(np.array([case]), atlas.cube.vertices[:1]))[..., 0]
        matrix, planes = np.split(rows[np.isfinite(rows).all(axis=1)], [-len(point)], axis=1)
        sizes = np.abs(planes) @ point  # each row is measured in its own terms, if it has any
        sizes = np.where(sizes > 0, sizes, np.abs(matrix).max(axis=1))[:, None]
        matrix, planes = (part / np.where(sizes > 0, sizes, 1.0) for part in (matrix, planes))
        matrix /= np.maximum(np.abs(matrix).max(axis=0), np.finfo(float).tiny)
        zero, count = np.zeros(matrix.shape[1]), len(planes)
        sums = np.vstack([matrix.T, np.ones(count)]), (np.append(zero, 0), np.append(zero, 1))
        shares = LinearProgram(*sums, (np.zeros(count), np.ones(count))).minimise(-planes @ point)
        shares = np.zeros(count) if shares is None else np.maximum(shares, 0)
        cancels = np.abs(shares @ matrix) <= _CHEAPER * (shares @ np.abs(matrix))
        if not (cancels.all() and shares @ planes @ point > 0):
            raise NoProof("the inputs at which a row has no solution could not be marked off")
        return -shares @ planes

    def _divide(self, task: _Task, walls: Array, point: Array) -> tuple[Polytope | None, list]:
        """Return the part of the cell within the walls, and tasks for the rest."""
        walls = unit_walls(walls[np.isfinite(walls).all(axis=1)])
        walls = walls[(walls @ task.cell.vertices.T).max(axis=1) > 0]
        cell: Polytope | None = task.cell
        rest = []
        for wall in walls[np.argsort(-walls @ point)]:  # the nearest first, which hide the others
            if (within := self._atlas.cut(cell, wall)) is not cell:
                rest.append(self._atlas.cut(cell, -wall))
            cell = within
        return cell, [_Task(task.case, part) for part in rest if part]

    def pieces(self) -> Iterator[Piece]:
        atlas, count = self._atlas, self._atlas.cube.size + 1
        tasks = [_Task(case, atlas.cube) for case in range(atlas.count)]
        while tasks:
            now, tasks = tasks, []
            points = [self._neighbours(task) for task in now]
            at = atlas.parameters(np.repeat([task.case for task in now], count), np.vstack(points))
            found = atlas.solve(at)
            _require_solved(found.status[found.status != INFEASIBLE])
            all_slacks, all_prices = self._signs(found, at)
            tied = atlas.goal.route.tied(found, at)
            for k, (task, near) in enumerate(zip(now, points, strict=True)):
                own = slice(k * count, (k + 1) * count)
                slacks, prices, status = all_slacks[:, own], all_prices[:, own], found.status[own]
                if status[0] == INFEASIBLE:
                    walls, response = self._infeasible_wall(task.case, near[0])[None], None
                elif status.any() or (slacks.any(axis=1) & prices.any(axis=1)).any():
                    tasks.append(task._replace(tries=task.tries + 1))
                    continue
                elif tied[own].any():
                    raise NoProof("a row has many best responses over a whole range of inputs")
                else:
                    walls, response = (
                        _through(near, v) for v in (-slacks - prices, found.x[:, own])
                    )
                cell, rest = self._divide(task, walls, near[0])
                tasks += rest
                if cell:
                    yield Piece(task.case, cell, response)


def _through(points: Array, values: Array) -> Array:
    """Return the affine functions, as rows, with those values at a point and its neighbours."""
    with np.errstate(invalid="ignore"):  # an infinite bound has an infinite slack
        slopes = (values[:, 1:] - values[:, :1]) / np.diag(points[1:] - points[0])
    return np.column_stack([slopes, values[:, 0] - slopes @ points[0, :-1]])
