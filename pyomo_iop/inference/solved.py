"""An objective whose rows are already solved at the estimate, so that slopes cost no solves."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from pyomo_iop.algebra import Array
from pyomo_iop.forward.solution import columns
from pyomo_iop.objectives.objective import Objective
from pyomo_iop.objectives.risk import Linearised, Risk
from pyomo_iop.objectives.scores import Scores


class SolvedRisk(Risk):
    """It can be linearised only at the theta of its ``scores``."""

    def __init__(self, scores: Scores, objective: Objective) -> None:
        super().__init__(scores.model, scores.data, objective)
        self._scores = scores

    def linearise(self, theta: Array, task: int = 0) -> Iterator[Linearised]:
        scores, step = self._scores, self.route.slope_chunk
        assert np.array_equal(theta, scores.theta)
        solution = scores.solution(self.objective)
        for first in range(0, self.sizes[task], step):
            rows = self.tasks[task][first : first + step]
            found, at = solution.take(rows), columns(scores.parameters, rows)
            residual = self.residual(self.route.observe(found, at), rows)
            yield Linearised(rows, residual, self.scaled(self.route.sensitivity(found, at), rows))
