"""The leader's goal, as a loss in which the chosen inputs take theta's place."""

from __future__ import annotations

from typing import Any, NamedTuple

import casadi as ca
import numpy as np

from pyomo_iop.algebra import Array
from pyomo_iop.algebra.graph import Polynomials, operands
from pyomo_iop.algebra.kernel import Kernel
from pyomo_iop.algebra.tape import column, select
from pyomo_iop.forward.routes import route_of
from pyomo_iop.forward.solution import Solution, columns
from pyomo_iop.objectives.batch import BatchLoss, Terms
from pyomo_iop.problem.model import Model
from pyomo_iop.problem.space import ParameterSpace

#: How far a design keeps from a jump, in the ranges of the chosen inputs.
MARGIN = 1e-5
_STEPS = ca.OP_FLOOR, ca.OP_CEIL, ca.OP_LT, ca.OP_LE, ca.OP_EQ


def _has_steps(expressions: ca.SX, variables: ca.SX) -> bool:
    """Whether a floor, a ceiling or a condition acts on the variables."""
    degree, pending, seen = Polynomials(variables).degree, expressions.elements(), set()
    while pending:
        node = pending.pop()
        if node.element_hash() not in seen and degree(node):
            if node.op() in _STEPS:
                return True
            seen.add(node.element_hash())
            pending += operands(node)
    return False


def merged(rows: Array, weights: Array) -> tuple[Array, Array]:
    """Return the distinct rows that have weight, and the total weight of each."""
    distinct, places = np.unique(rows[weights > 0], axis=0, return_inverse=True)
    return distinct, np.bincount(places.ravel(), weights[weights > 0])


class Leader(NamedTuple):
    """All of a leader's problem but the rows. It minimises ``sign`` times the goal."""

    #: It observes the decisions that the goal holds, so their ties are broken as ``predict`` does.
    follower: Model
    #: ``(observed, inputs, unknowns) ->`` one row's goal.
    goal: ca.Function
    #: The ranges of the chosen inputs.
    box: ParameterSpace
    sign: float

    @property
    def chosen(self) -> list[int]:
        """The places of the chosen inputs among the follower's parameters."""
        return [self.follower.inputs.index(name) for name in self.box.names]

    @property
    def smooth(self) -> bool:
        """Whether the mean goal has no jumps."""
        program = self.follower.program
        chosen = select(program.parameters, self.chosen)
        return self.follower.curved and not (
            _has_steps(column([program.f, program.constraints]), chosen)
            or _has_steps(self.loss, column([program.x, chosen]))
        )

    @property
    def loss(self) -> ca.SX:
        """One row's signed goal, in the symbols of the follower's program."""
        model = self.follower
        observed = model.observation(ca.SX.zeros(len(model.rows)))
        return self.sign * self.goal(observed, model.program.u, model.program.theta)


class Goal(BatchLoss):
    """The leader's weighted mean loss over ``cases``, which are columns of inputs above a theta.

    With a ``margin``, each case counts by the worse of its responses at that move back and forth.
    So a response that holds only at a tie, or within a solver's tolerance of one, earns nothing.
    """

    def __init__(self, leader: Leader, cases: Array, weights: Array, margin: Any = None) -> None:
        self.leader, self.cases, self.weights = leader, cases, weights
        self.route, self._chosen = route_of(leader.follower), leader.chosen
        self._shifts = [0.0] if margin is None else [-margin, margin]
        program = leader.follower.program
        self._loss = Kernel([program.x, program.parameters], [leader.loss])
        super().__init__(self.route, cases, weights, None)

    def parameters(self, rows: Array, settings: Array) -> Array:
        """Return those cases with their chosen inputs at ``settings``, which has a row for each."""
        parameters = columns(self.cases, rows)
        parameters[self._chosen] = settings.T
        return parameters

    def responses(self, parameters: Array, groups: Array | None = None) -> Solution:
        return self.route.break_ties(self.route.solve(parameters, groups=groups), parameters)

    def losses(self, rows: Array, setting: Array) -> Array:
        """Return the loss of each of those cases, at one value of the chosen inputs."""
        at = self.parameters(rows, setting[None])
        return self._loss(self.responses(at).x, at)[0][0]

    def terms(
        self, parameters: Array, rows: Array, groups: Array, warm: Solution | None, slopes: bool
    ) -> Terms:
        settings = parameters[len(self.cases) :].T
        worst, status = np.full(len(rows), -np.inf), np.zeros(len(rows), np.int8)
        for shift in self._shifts:
            at = self.parameters(rows, settings + shift)
            found = self.responses(at, groups)
            worst = np.maximum(worst, self._loss(found.x, at)[0][0])
            status = np.where(found.status, found.status, status)
        return Terms(worst, status, found)
