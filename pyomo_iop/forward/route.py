"""What the layers above may ask of a forward problem, however it is solved."""

from __future__ import annotations

from abc import ABC, abstractmethod
from typing import NamedTuple

import numpy as np

from pyomo_iop.algebra import Array
from pyomo_iop.forward.solution import SOLVED, STATUS_NAMES, Solution
from pyomo_iop.problem.model import Model

_SAME_RATE = 1e-7  # of how far a case's cost can move over the unknowns' ranges


class Ties(NamedTuple):
    """The predictions; flags for the cases that may be tied, and for those whose tie may last."""

    predicted: Solution
    tied: Array
    may_last: Array


class Route(ABC):
    """One way to solve a class of forward problems. Cases are the last axis of every array.

    A column of ``parameters`` holds a case's inputs above its theta.
    """

    #: The method, in words.
    name: str
    #: The rough cost of one case with its slopes, in microseconds. It follows from sizes alone.
    effort: float
    #: The number of cases that are best worked on together, without and with their slopes.
    chunk: int
    slope_chunk: int
    #: Whether a nearby solution saves time.
    warm_starts: bool

    def __init__(self, model: Model) -> None:
        self.model = model

    @staticmethod
    @abstractmethod
    def accepts(model: Model) -> bool:
        """Whether this route can solve that model."""

    @abstractmethod
    def solve(
        self, parameters: Array, warm: Solution | None = None, groups: Array | None = None
    ) -> Solution:
        """Return a checked solution of each case; at a tie, any one.

        ``warm`` holds solutions of nearby cases. ``groups`` labels the cases: once one of a group
        proves unsolvable, the rest of it may be left as failed.
        """

    @abstractmethod
    def observe(self, solution: Solution, parameters: Array) -> Array:
        """Return the values of what is observed, ``(observed, cases)``."""

    @abstractmethod
    def sensitivity(self, solution: Solution, parameters: Array) -> Array:
        """Return the slopes of what is observed, ``(observed, unknowns, cases)``; 0 at a jump."""

    @abstractmethod
    def cost_rates(self, solution: Solution, parameters: Array) -> Array:
        """Return how fast each solution's cost rises with each unknown, ``(unknowns, cases)``."""

    def stay_tied(self, one: Solution, other: Solution, parameters: Array) -> Array:
        """Flag the cases in which two optimal points stay equally good as theta moves."""
        space = self.model.space
        ranges = np.where(space.upper > space.lower, space.width, 0.0)
        first, second = (self.cost_rates(some, parameters) for some in (one, other))
        costs = ranges @ (np.abs(first) + np.abs(second)) + np.abs(one.value)
        return ranges @ np.abs(first - second) <= _SAME_RATE * costs

    @abstractmethod
    def tied(self, solution: Solution, parameters: Array) -> Array:
        """Flag the solved cases in which what is observed may not be unique."""

    @abstractmethod
    def ties(self, solution: Solution, parameters: Array) -> Ties:
        """Find the ties and break them, with no work done twice."""

    @abstractmethod
    def break_ties(self, solution: Solution, parameters: Array) -> Solution:
        """Move solved cases to their predictions, by a rule that owes nothing to the solver."""

    @abstractmethod
    def project(
        self,
        y: Array,
        solution: Solution,
        parameters: Array,
        *,
        epsilon: float = 0.0,
        weights: Array | None = None,
        power: int = 2,
        tied: Array | None = None,
    ) -> Solution:
        """Move solved cases to the epsilon-optimal points that look most like ``y``.

        The distance is the sum of ``weights * |observed - y| ** power``, for a power of 1 or 2.
        ``weights`` has the shape of ``y``, or one entry for each observed cell. A NaN in ``y``
        leaves that cell free. Multipliers move within their optimal set, whatever ``epsilon``.
        ``tied`` may say which cases are tied, if that is known.
        """

    def explain(self, parameters: Array) -> str | None:
        """Say why the case in one column has no solution, as "it is ..."; None if it has one."""
        status = self.solve(np.reshape(parameters, (-1, 1))).status[0]
        return None if status == SOLVED else f"it is {STATUS_NAMES[status]}"


def parameter_columns(u: Array, theta: Array) -> Array:
    """Pair each row of ``u`` with one ``theta``."""
    parameters = np.empty((u.shape[1] + len(theta), len(u)))
    parameters[: u.shape[1]], parameters[u.shape[1] :] = u.T, theta[:, None]
    return parameters
