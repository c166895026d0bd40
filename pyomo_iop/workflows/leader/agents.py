"""Followers that differ: each row stands for its agent's draws, or for the population's."""

from __future__ import annotations

import numpy as np
import pandas as pd
from scipy.special import stdtrit

from pyomo_iop.algebra import Array
from pyomo_iop.population.distribution import Parameters
from pyomo_iop.population.prediction import NEW, mixtures
from pyomo_iop.population.rows import paired
from pyomo_iop.results.population_fit import PopulationFit
from pyomo_iop.workflows.leader.goal import Goal, Leader, merged

_CASES, _MOST_NODES = 4096, 1024  # few rows get more nodes, so that no single draw matters
_NEGLIGIBLE = 1e-7  # the weight of a draw so extreme that it need not even have a solution


class Followers:
    """``codes`` are the rows' agents."""

    def __init__(
        self, fit: PopulationFit, leader: Leader, u: Array, weights: Array, codes: Array
    ) -> None:
        self._fit, self._leader, self._fitted = fit, leader, fit._fitted
        rows, self._weights = merged(np.column_stack([codes, u]), weights)
        self._codes, self._u = rows[:, 0].astype(int), rows[:, 1:]

    def _cases(self, at: Parameters | None) -> tuple[Array, Array, Array]:
        """Return the cases, their weights, and each one's agent and node."""
        nodes = min(_MOST_NODES, 1 << (_CASES // len(self._u)).bit_length() >> 1)
        cases, weights, owners = [], [], []
        for part in mixtures(self._fitted, self._codes, _CASES, at, least_nodes=nodes):
            shares = part.weights / part.weights.sum(axis=1, keepdims=True)
            kept = shares > _NEGLIGIBLE
            cases.append(paired(self._u[part.rows], part.theta)[:, kept.ravel()])
            weights.append((shares * self._weights[part.rows, None])[kept])
            rows, node = np.nonzero(kept)
            owners.append(np.array([self._codes[part.rows[rows]], node]))
        return np.hstack(cases), np.concatenate(weights), np.hstack(owners)

    def goal(self, at: Parameters | None = None) -> Goal:
        return Goal(self._leader, *self._cases(at)[:2])

    def value(self, inputs: Array, at: Parameters | None = None) -> float:
        """It is NaN if some row has no solution."""
        loss = float(self.goal(at)(inputs[None]).value[0])
        return self._leader.sign * loss + 0.0 if np.isfinite(loss) else np.nan

    def _own_variance(self, inputs: Array) -> float:
        """Return the variance of the mean goal over the known agents' posteriors."""
        cases, weights, (agents, nodes) = self._cases(None)
        if not (known := np.flatnonzero(agents != NEW)).size:
            return 0.0
        losses = Goal(self._leader, cases, weights).losses(known, inputs)
        parts = pd.Series(losses * weights[known] / weights.sum())
        by_node = parts.groupby([agents[known], nodes[known]]).sum().groupby(level=0)
        return float((by_node.var(ddof=0) * by_node.size() ** 2).sum())

    def half_width(self, inputs: Array, level: float) -> float:
        """Return that of an interval for the mean goal; NaN if a parameter has no error.

        It is the delta method with differences over a whole standard error, which bridge the jumps
        of single draws.
        """
        found, at = self._fit._of_parameters, self._fitted.estimate.at
        if np.isnan(found.matrix).any():
            return np.nan
        errors, space = found.errors, self._fitted.population.space
        sizes = np.where(errors > 0, errors, 1.0)
        variances, axes = np.linalg.eigh(found.matrix / np.outer(sizes, sizes))
        moves = (sizes[:, None] * axes * np.sqrt(np.maximum(variances, 0))).T

        def value_after(move: Array) -> float:
            centre, scale = np.split(at.vector[: len(move)] + move, [space.size])
            positive = np.where(self._fitted.population.logs, at.centre / 2, -np.inf)
            centre = space.restore(np.maximum(centre, positive)[None])[0]
            return self.value(inputs, Parameters(centre, np.abs(scale), at.log_noise))

        variance = sum(((value_after(move) - value_after(-move)) / 2) ** 2 for move in moves)
        variance += self._own_variance(inputs)
        return float(stdtrit(found.freedom, (1 + level) / 2) * np.sqrt(variance))
