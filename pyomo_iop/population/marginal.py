"""The log-likelihood of all the agents, with their draws integrated out. A task takes a block."""

from __future__ import annotations

from contextlib import closing
from typing import NamedTuple

import numpy as np

from pyomo_iop._clock import check_time
from pyomo_iop._parallel import run_tasks
from pyomo_iop.algebra import Array
from pyomo_iop.data import Observations
from pyomo_iop.population.distribution import Parameters, Population
from pyomo_iop.population.integral import Centres, Integrals, Integrand, integrate
from pyomo_iop.population.rows import Rows
from pyomo_iop.population.rules import Ladder, sobol

_BLOCK_ROWS = 4000
_PRIOR_NODES = 2**15  # for what needs no forward solves


class Panel(NamedTuple):
    """The rows that count, an agent after another, and how they are integrated."""

    rows: Rows
    data: Observations
    owners: Array
    agents: int
    seed: int
    least_nodes: int = 1
    n_jobs: int | None = None

    @property
    def present(self) -> Array:
        """Flags for the agents that have rows."""
        return np.bincount(self.owners, minlength=self.agents) > 0

    @property
    def cells(self) -> Array:
        """The number of readings in each column."""
        return np.count_nonzero(~np.isnan(self.data.y), axis=0)


class Point(NamedTuple):
    """The log-likelihood at some parameters, its gradient, and each agent's part in them."""

    at: Parameters
    value: float
    gradient: Array
    agents: Integrals
    noise_scatter: Array


def prior_draws(population: Population, at: Parameters, seed: int) -> tuple[Array, Array, Array]:
    """Return many draws of theta and of e, and their weights, which are zero beyond the walls."""
    rule = sobol(len(at.scale), _PRIOR_NODES, seed, 1)
    draws = population.draw(at, rule.nodes)
    weights = np.exp(rule.log_weights) * population.inside(draws.theta)
    return draws.theta[0], draws.standard[0], weights[0]


def population_moments(population: Population, at: Parameters, seed: int) -> tuple[Array, Array]:
    """Return theta with each random unknown's centre, and their spreads, as Theta cuts them."""
    theta, _, weights = prior_draws(population, at, seed)
    kept, random = weights > 0, population.random
    weights, values = (
        weights[kept] / weights.sum(),
        population.logged(theta[random][:, kept].T, random),
    )
    location = population.logged(at.centre[random], random)
    values = np.where(population.varying[random], values - location, 0.0)
    shift = weights @ values
    centre, logs = at.centre.copy(), population.logs[random]
    centre[random[logs]] *= np.exp(shift[logs])
    centre[random[~logs]] += shift[~logs]
    if (drawn := population.drawn).size and population.followers.size:  # keep the equalities
        centre = at.centre + (centre - at.centre)[drawn] @ population.moves
    return centre, np.sqrt(weights @ (values - shift) ** 2)


def _copy(found: Integrals) -> Integrals:
    return Integrals(*(array.copy() for array in found))


class Marginal:
    """The function that is maximised."""

    def __init__(self, panel: Panel, population: Population) -> None:
        self.panel, self.population = panel, population
        self.smooth = panel.rows.sloped and not population.walled
        self.ladder = Ladder(len(population.drawn), self.smooth, panel.seed, panel.least_nodes)
        #: The locations that a difference may take beyond their bounds, where the draws still stay.
        self.roaming = population.drawn[:0] if population.walled else population.drawn
        #: Whether scattered nodes stay where they are put, while they cover the posterior.
        self.anchored = False
        #: Flags for the shared unknowns in which the computed likelihood moves only by steps.
        self.stepped = ~population.varying & (not panel.rows.sloped or population.shared_in_walls)

    def prior_centres(self) -> Centres:
        agents, dimensions = self.panel.agents, len(self.population.drawn)
        covariance = np.tile(np.eye(dimensions), (agents, 1, 1))
        return Centres(np.zeros((agents, dimensions)), covariance, np.zeros(agents, dtype=int))

    def _predicted(self, near: Point, at: Parameters) -> Centres:
        """Move the posteriors to new parameters, as if each agent's likelihood were normal.

        At the old posterior's mean m, with covariance C, the log-likelihood then has the slope m
        and the curvature ``inv(C) - I`` in z, since the prior is a standard normal.
        """
        population, old = self.population, near.at
        mean, covariance, level = near.agents.centres
        before = population.draw(old, mean[:, :, None])
        same = population.z_of(at, population.location(old) + old.scale * before.standard[:, :, 0])
        same = np.where(np.isfinite(same), same, mean)  # the new z of the old mean's theta
        with np.errstate(all="ignore"):
            stretch = population.draw(at, same[:, :, None]).by_z / before.by_z
        stretch = np.where(np.isfinite(stretch), stretch, 1.0)
        sharpening = 1.0
        if self.panel.rows.sloped and at.log_noise.size:
            sharpening = np.exp(np.mean(old.log_noise - at.log_noise))
        variances, axes = np.linalg.eigh(covariance)
        felt, rest = (
            (axes * part[:, None]) @ axes.swapaxes(1, 2)
            for part in (np.maximum(1 / variances - 1, 0), np.minimum(1 / variances, 1))
        )
        covariance = np.linalg.inv(sharpening * stretch * felt * stretch.swapaxes(1, 2) + rest)
        slope = mean + near.agents.pull @ ((at.centre - old.centre) * ~population.varying)
        move = covariance @ (sharpening * stretch * slope[:, :, None] - same[:, :, None])
        return Centres(same + move[:, :, 0], (covariance + covariance.swapaxes(1, 2)) / 2, level)

    def _integrate(
        self, at: Parameters, agents: Array, centres: Centres, sampled: bool
    ) -> tuple[Integrals, Array]:
        panel, integrand = (
            self.panel,
            Integrand(self.panel.rows, self.population, self.ladder, self.anchored),
        )
        rows = np.flatnonzero(np.isin(panel.owners, agents))
        owners = np.searchsorted(agents, panel.owners[rows])
        starts = np.searchsorted(owners, np.arange(len(agents) + 1))
        firsts = np.unique(starts[:-1] // _BLOCK_ROWS, return_index=True)[1].tolist()
        tasks = []
        for first, end in zip(firsts, [*firsts[1:], len(agents)], strict=True):
            some, lines = slice(first, end), slice(starts[first], starts[end])
            own = Centres(*(array[some] for array in centres))
            data = panel.data.take(rows[lines])
            tasks.append((integrand, at, data, owners[lines] - first, agents[some], own, sampled))
        parts, scatter = [], np.zeros((len(at.log_noise),) * 2)
        with closing(run_tasks(integrate, tasks, panel.n_jobs, False)) as blocks:
            for part, own_scatter in blocks:
                check_time()
                parts.append(part)
                scatter += own_scatter
        found = Integrals(*map(np.concatenate, zip(*parts, strict=True)))
        return self._within_walls(at, found), scatter

    def _within_walls(self, at: Parameters, found: Integrals) -> Integrals:
        """Divide each likelihood by the chance that a draw lies within the walls."""
        population = self.population
        if not population.walled:
            return found
        _, standard, weights = prior_draws(population, at, self.panel.seed)
        if not (chance := weights.sum()):
            return found._replace(value=np.full(len(found.value), -np.inf))
        location, scale = (
            part @ weights / chance for part in population.density_slopes(at, standard)
        )
        centre = np.zeros(len(at.centre))
        centre[population.drawn] = location / population.rates(at.centre[:, None])[:, 0]
        slopes = Parameters(centre, scale, np.zeros(len(at.log_noise))).vector
        return found._replace(value=found.value - np.log(chance), scores=found.scores - slopes)

    def _point(self, at: Parameters, found: Integrals, scatter: Array) -> Point:
        absent = ~self.panel.present
        found.value[absent] = found.scores[absent] = 0.0
        return Point(at, float(found.value.sum()), found.scores.sum(axis=0), found, scatter)

    def __call__(self, at: Parameters, near: Point | Centres) -> Point:
        """Evaluate, with nodes that start from the posteriors at a nearby point, or as given."""
        centres = self._predicted(near, at) if isinstance(near, Point) else near
        return self._point(at, *self._integrate(at, np.arange(self.panel.agents), centres, False))

    def _raise(self, kept: Integrals, agents: Array, finer: Integrals, tolerance: float) -> Array:
        """Give ``kept`` the finer integrals of the agents that they change; return those agents.

        Values alone may agree by chance, so the posterior means count too. The last level stays
        for checking.
        """
        shifts = (finer.mean - kept.mean[agents]) ** 2 / np.einsum("aii->ai", finer.covariance)
        shift = np.sqrt(shifts.sum(axis=1) / max(shifts.shape[1], 1))
        with np.errstate(invalid="ignore"):
            agrees = np.maximum(np.abs(finer.value - kept.value[agents]), shift / 2) <= tolerance
        raised = ~agrees & (finer.level + 1 < len(self.ladder.counts))
        for target, source in zip(kept[:-1], finer[:-1], strict=True):  # all but the sample
            target[agents[raised]] = source[raised]
        return agents[raised]

    def refined(self, point: Point, tolerance: float) -> tuple[Point, Point]:
        """Raise each agent's level until the next one agrees with it, or is the last.

        Returns the point at the new levels, and at the next ones.
        """
        kept, left = _copy(point.agents), np.arange(self.panel.agents)
        finest: Integrals | None = None
        self.anchored = True
        while left.size:
            centres = Centres(kept.mean[left], kept.covariance[left], kept.level[left] + 1)
            finer = self._integrate(point.at, left, centres, True)[0]
            finest = finest or _copy(finer)
            for target, source in zip(finest, finer, strict=True):
                target[left] = source
            left = self._raise(kept, left, finer, tolerance)
        assert finest is not None
        at, scatter = point.at, point.noise_scatter
        return self._point(at, kept, scatter), self._point(at, finest, scatter)

    def anchor(self, point: Point, finest: Point) -> Point:
        """Evaluate again with the nodes at the finest posteriors, if some nodes are scattered."""
        levels = point.agents.level
        if not self.ladder[levels.max()].scattered:
            return point
        return self(point.at, Centres(finest.agents.mean, finest.agents.covariance, levels))

    def promoted(self, point: Point, finest: Point, tolerance: float) -> Point:
        """Raise by one level each agent whose finest integral differs, with no new work."""
        kept = _copy(point.agents)
        self._raise(kept, np.arange(self.panel.agents), finest.agents, tolerance)
        return self._point(point.at, kept, point.noise_scatter)
