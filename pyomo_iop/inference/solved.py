"""An objective whose rows are already solved at the estimate, so that slopes cost no solves."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from weakref import WeakKeyDictionary

import numpy as np

from pyomo_iop.algebra import Array
from pyomo_iop.forward.solution import Solution, columns
from pyomo_iop.objectives.objective import Objective
from pyomo_iop.objectives.risk import Linearised, Risk
from pyomo_iop.objectives.scores import Scores

_MOST_KEPT = 8_000_000  # floats: more slopes than these are found again for each pass
#: Some rows, their fitted values, and the slopes of those.
_Piece = tuple[Array, Array, Array]
#: The last solution that was differentiated. The diagnostics and the errors share its slopes.
_KEPT: WeakKeyDictionary[Scores, tuple[Solution, list[_Piece]]] = WeakKeyDictionary()


def forget_slopes(scores: Scores) -> None:
    """Free the memory of the slopes, once the last pass over them is done."""
    _KEPT.pop(scores, None)


class SolvedRisk(Risk):
    """It can be linearised only at the theta of its ``scores``."""

    def __init__(self, scores: Scores, objective: Objective) -> None:
        super().__init__(scores.model, scores.data, objective)
        self._scores = scores

    def _differentiate(self, solution: Solution) -> Iterator[_Piece]:
        route, (used,) = self.route, self.tasks
        for first in range(0, len(used), route.slope_chunk):
            rows = used[first : first + route.slope_chunk]
            found, at = solution.take(rows), columns(self._scores.parameters, rows)
            yield rows, route.observe(found, at), route.sensitivity(found, at)

    def _slopes(self) -> Iterable[_Piece]:
        scores = self._scores
        solution, kept = scores.solution(self.objective), _KEPT.get(scores)
        if self.sizes[0] * len(self.model.observed_names) * len(scores.theta) > _MOST_KEPT:
            return self._differentiate(solution)
        if kept is None or kept[0] is not solution:
            kept = _KEPT[scores] = solution, list(self._differentiate(solution))
        return kept[1]

    def linearise(self, theta: Array, task: int = 0) -> Iterator[Linearised]:
        assert np.array_equal(theta, self._scores.theta)
        for rows, fitted, slopes in self._slopes():
            yield Linearised(rows, self.residual(fitted, rows), self.scaled(slopes.copy(), rows))
