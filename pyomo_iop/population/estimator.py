"""Maximum likelihood for a population: climb, refine the integrals, and climb again."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from pyomo_iop._clock import Clock, OutOfTime
from pyomo_iop.algebra import Array
from pyomo_iop.errors import SolverError
from pyomo_iop.population.ascent import Ascent
from pyomo_iop.population.distribution import Parameters, Population
from pyomo_iop.population.integral import Centres, normal_sample
from pyomo_iop.population.marginal import Marginal, Panel, Point
from pyomo_iop.population.steps import first_moves, search_steps

# Gains in the log-likelihood: those at which a climb may end, and one that is too much to leave.
_ROUGHLY, _PRECISELY, _OVER_JUMPS, _UNFINISHED = 0.05, 1e-8, 2e-3, 0.2
_ERROR_SHARE = 0.1  # of the squared move that more nodes cause: a gain that is not worth seeking
#: An agent gets more nodes if they change its log-likelihood by this, times the root of the number
#: of agents, within the limits. The errors of many agents average out, or show in the sum.
_AGENT_TOLERANCE, _AGENT_TOLERANCES = 1e-3, (0.01, 0.05)
_AS_GOOD_AS_EXACT = 5e-4  # such an agent gets no more nodes, even if the sum has not settled
_ROUNDS = 4
#: With more nodes, a settled estimate moves by less than so many standard errors: those of the
#: whole fit, or else of a single agent.
_SETTLED_MOVE, _SETTLED_MOVE_AN_AGENT = 0.2, 5e-3
#: Its log-likelihood changes by less than this, or by this share of all the agents' tolerances.
_SETTLED_VALUE, _SETTLED_SHARE = 0.5, 0.05
_NO_LOSS = 0.002  # in the log-likelihood: a spread that gains less is zero
_SOME_WEIGHT = 0.01
_VANISHING = 1e-3  # of a scale, to stand for zero with the nodes as they are


class Check(NamedTuple):
    """What more nodes change: the log-likelihood, and the estimate in its standard errors."""

    value: float
    move: float
    settled: bool


@dataclass
class Estimate:
    """``at`` has no scale for the drawn unknowns that are flagged as ``flat``."""

    at: Parameters
    flat: Array
    log_likelihood: float
    #: For each agent: the level of its rule, and its ``sample`` and ``moments`` as in Integrals.
    levels: Array
    sample: Array
    moments: Array
    #: A move in each unknown that a row would feel, and the last moves of the stepped ones.
    units: Array
    moves: Array
    finished: bool
    nodes: float = 0.0
    #: The number of agents that have draws of some weight at which a row has no solution.
    unsolved: int = 0
    check: Check | None = None

    @property
    def centres(self) -> Centres:
        mean = self.sample.mean(axis=2)
        apart = self.sample - mean[:, :, None]
        covariance = apart @ apart.swapaxes(1, 2) / apart.shape[2]
        covariance += np.eye(mean.shape[1]) * np.finfo(float).eps
        return Centres(mean, covariance, self.levels)


class _Search:
    def __init__(
        self, panel: Panel, population: Population, at: Parameters, units: Array, clock: Clock
    ) -> None:
        self._panel, self._population, self._units, self._clock = panel, population, units, clock
        self.flat, self._tolerance = np.zeros(len(at.scale), dtype=bool), _ROUGHLY
        self._agent_tolerance = np.clip(_AGENT_TOLERANCE * panel.agents**0.5, *_AGENT_TOLERANCES)
        self._begin(at, self.flat, None)

    def _begin(self, at: Parameters, flat: Array, centres: Centres | None) -> None:
        marginal = Marginal(self._panel, self._population.without(flat))
        point = marginal(at, centres or marginal.prior_centres())
        if not np.isfinite(point.value):
            raise SolverError(
                "no draw of the random unknowns was found at which every row of a group has a "
                "solution. Narrow their bounds to where the forward problem can be solved."
            )
        self.flat, self.ascent = flat, Ascent(marginal, point, self._units, self._clock)
        self.moves = first_moves(self.ascent)

    def _drop_a_spread(self) -> bool:
        """Set a spread to zero, if that loses nothing. One that the rows feel is not tried."""
        ascent = self.ascent
        point, at = ascent.point, ascent.point.at
        scores = point.agents.scores[:, len(at.centre) :][:, : len(at.scale)] * at.scale
        kept = np.einsum("aii->i", point.agents.covariance) / self._panel.agents
        for j in np.flatnonzero(((scores**2).sum(axis=0) < 1) & (kept > 0.9)).tolist():
            others = np.arange(len(at.scale)) != j
            narrow = at._replace(scale=np.where(others, 1, _VANISHING) * at.scale)
            if ascent.marginal(narrow, point).value > ascent.marginal(at, point).value - _NO_LOSS:
                flat, (mean, covariance, level) = self.flat.copy(), point.agents.centres
                flat[np.flatnonzero(~flat)[j]] = True
                centres = Centres(mean[:, others], covariance[:, others][:, :, others], 0 * level)
                self._begin(at._replace(scale=at.scale[others]), flat, centres)
                return True
        return False

    def maximise(self) -> bool:
        """Climb as precisely as the integrals deserve. Return whether the maximum was reached."""
        while True:
            tolerance = max(self._tolerance, 0.0 if self.ascent.marginal.smooth else _OVER_JUMPS)
            left = self.ascent.climb(tolerance)
            self.moves, ended = search_steps(self.ascent, self.moves)
            if len(self.moves):
                left = self.ascent.climb(tolerance)
            if not self._drop_a_spread():
                return ended and left < _UNFINISHED

    def _compare(self, point: Point, finest: Point) -> Check:
        agents = self._panel.agents
        change, move = abs(finest.value - point.value), self.ascent.distance(point, finest)
        settled = change <= max(_SETTLED_VALUE, _SETTLED_SHARE * self._agent_tolerance * agents)
        settled &= move <= max(_SETTLED_MOVE, _SETTLED_MOVE_AN_AGENT * agents**0.5)
        return Check(change, move, bool(settled))

    def refine(self, may_end: bool) -> tuple[Point, Check]:
        """Check with more nodes, and return those integrals. Unless that ends the search, give
        more nodes to the agents that need them."""
        marginal, before = self.ascent.marginal, self.ascent.point
        after, finest = marginal.refined(before, self._agent_tolerance)
        if not np.isfinite(after.value + finest.value):
            return before, Check(np.inf, np.inf, False)
        if (verdict := self._compare(before, finest)).settled and may_end:
            return finest, verdict
        if np.isfinite((anchored := marginal.anchor(after, finest)).value):
            after = anchored
        check = self._compare(after, finest)
        self._tolerance = float(np.clip(_ERROR_SHARE * check.move**2, _PRECISELY, _ROUGHLY))
        if not check.settled:
            after = marginal.promoted(after, finest, _AS_GOOD_AS_EXACT)
        self.ascent.point = after
        return finest, verdict


def maximise(
    panel: Panel, population: Population, at: Parameters, units: Array, clock: Clock
) -> Estimate:
    """If time runs out, return the best so far; raise ``OutOfTime`` if there is none."""
    clock.stage = "integrating over the groups"
    search, check, finished = _Search(panel, population, at, units, clock), None, False
    try:
        search.ascent.settle_sizes()
        search.maximise()
        search.refine(False)
        for _ in range(_ROUNDS):
            finished = search.maximise()
            levels = search.ascent.point.agents.level
            point, check = search.refine(finished)
            if check.settled and finished:
                break
    except OutOfTime:
        point, check, finished = search.ascent.point, None, False
        levels = point.agents.level
    agents, counts = point.agents, np.array(search.ascent.marginal.ladder.counts)
    sample = (
        agents.sample if agents.sample.shape[2] else normal_sample(agents.mean, agents.covariance)
    )
    unsolved = int((agents.unsolved > _SOME_WEIGHT).sum())
    found = point.at, search.flat, point.value, levels, sample, agents.moments, units, search.moves
    return Estimate(*found, finished, counts[levels].mean(), unsolved, check)
