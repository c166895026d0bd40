"""Rules for the mean of a function of standard normal numbers, in levels of ever more nodes.

A smooth function of one or two numbers starts with Gauss-Hermite's rule. All else takes Sobol
points, which in one dimension are the trapezoid rule. They are spread by the logistic
distribution, whose long tails keep the weights bounded. Every rule has the right mean and
covariance, and so is exact for a posterior that is normal.
"""

from __future__ import annotations

from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy.special import logit, logsumexp, roots_hermitenorm
from scipy.stats import qmc

from pyomo_iop.algebra import Array

_HERMITE = {1: (5, 9, 15), 2: (3, 5, 7, 11)}  # nodes on each axis, by dimension
_SOBOL_LEVELS = 7  # each has twice the nodes of the one before
_COPIES = 61  # randomly shifted copies of a rule, so that the agents' errors average out
_MOST_KEPT = 1_000_000  # floats in the copies of one rule
_LOGISTIC_SCALE = 0.58  # the one that is nearest to the standard normal


class Rule(NamedTuple):
    """``nodes`` is ``(copies, dimensions, nodes)``, and ``log_weights`` ``(copies, nodes)``."""

    nodes: Array
    log_weights: Array
    scattered: bool


@lru_cache(maxsize=16)
def hermite(dimensions: int, count: int) -> Rule:
    roots, weights = roots_hermitenorm(count)
    places = np.indices([count] * dimensions).reshape(dimensions, count**dimensions)
    return Rule(roots[places][None], np.log(weights / weights.sum())[places].sum(0)[None], False)


def standardised(nodes: Array, weights: Array) -> Array:
    """Move ``(sets, dimensions, nodes)`` as little as gives each set the standard moments."""
    nodes = nodes - nodes @ weights[:, :, None]
    variances, axes = np.linalg.eigh((nodes * weights[:, None]) @ nodes.swapaxes(1, 2))
    sizes = np.sqrt(np.maximum(variances, np.finfo(float).eps))
    return (axes / sizes[:, None]) @ axes.swapaxes(1, 2) @ nodes


@lru_cache(maxsize=16)
def sobol(dimensions: int, count: int, seed: int, copies: int = _COPIES) -> Rule:
    if not dimensions:
        return hermite(0, 1)
    copies = min(copies, _MOST_KEPT // (count * dimensions) + 1)
    shifts = np.random.default_rng([seed, count]).random((copies, dimensions, 1))
    shares = (qmc.Sobol(dimensions, scramble=False).random(count).T + shifts) % 1
    # Few dimensions can afford to look further out.
    nodes = _LOGISTIC_SCALE * (1 + 0.7 / dimensions) * logit(shares)
    log_weights = (-(nodes**2) / 2 - np.log(shares * (1 - shares))).sum(axis=1)
    log_weights -= logsumexp(log_weights, axis=1, keepdims=True)
    return Rule(standardised(nodes, np.exp(log_weights)), log_weights, True)


class Ladder:
    """The levels for one integrand. None has fewer than ``least`` nodes."""

    def __init__(self, dimensions: int, smooth: bool, seed: int, least: int = 1) -> None:
        self._dimensions, self._seed = dimensions, seed
        on_axis = _HERMITE.get(dimensions, ()) if smooth else ()
        self._hermite = [count for count in on_axis if count**dimensions >= least]
        if on_axis:
            first = 2 * on_axis[-1] ** dimensions
        else:
            first = max(32, (12 if smooth else 32) * dimensions)
        first = 1 << (max(first, least) - 1).bit_length()
        self.counts = [count**dimensions for count in self._hermite]
        self.counts += [first << k for k in range(_SOBOL_LEVELS)]
        if not dimensions:
            self._hermite = self.counts = [1, 1]

    def __getitem__(self, level: int) -> Rule:
        if level < len(self._hermite):
            return hermite(self._dimensions, self._hermite[level])
        return sobol(self._dimensions, self.counts[level], self._seed)
