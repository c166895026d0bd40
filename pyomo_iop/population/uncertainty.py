"""The covariance of a population's estimate, with H minus the Hessian of its log-likelihood.

- classical: ``inv(H)``;
- sandwich: ``inv(H) B inv(H)``, with B the outer products of the scores of the groups or clusters.

The centres and spreads are functions of the parameters, and get theirs by the delta method.
"""

from __future__ import annotations

import numpy as np
from scipy.linalg import null_space
from scipy.special import ndtri, stdtrit

from pyomo_iop import _checks
from pyomo_iop._clock import Clock
from pyomo_iop._parallel import run_tasks
from pyomo_iop.algebra import Array
from pyomo_iop.errors import IOPError, NotApplicableError, listing
from pyomo_iop.inference.asymptotics import Covariance
from pyomo_iop.inference.bootstrap import members
from pyomo_iop.population.ascent import Ascent
from pyomo_iop.population.curvature import by_differences
from pyomo_iop.population.distribution import Parameters
from pyomo_iop.population.estimator import maximise
from pyomo_iop.population.fitted import Fitted
from pyomo_iop.population.integral import Centres
from pyomo_iop.population.marginal import Marginal, Panel, population_moments
from pyomo_iop.population.start import first_parameters
from pyomo_iop.population.steps import bends_of, regular_stencil
from pyomo_iop.search import budget

_UNFELT = 1e-12  # the curvature along a move of a difference that shows no effect at all
_COLLINEAR = 1e-7  # an eigenvalue of a matrix with a unit diagonal
_PLAINLY_CURVED = 0.05  # such an eigenvalue that is beyond the errors of the differences
_INVOLVED = 1e-2  # of a quantity's slopes: their share along the flat moves
_VANISHING = 1e-9  # of a scale, to stand for zero
_NODES_A_DIMENSION, _UNITS_A_PASS = 64, 20
_LIMIT_LEVEL, _LIMIT_STEPS = 0.95, 8


def reported(fitted: Fitted, at: Parameters) -> Array:
    """Return theta and then the spreads."""
    return np.concatenate(population_moments(fitted.live, at, fitted.seed))


def _dense_enough(marginal: Marginal, centres: Centres) -> Centres:
    """Across kinks, a curvature needs more nodes than a value does. Give those that are cheap."""
    panel, counts = marginal.panel, np.array(marginal.ladder.counts[:-1])
    affordable = budget.passes(panel.rows.model, panel.data.n, _UNITS_A_PASS)
    most = min(affordable, _NODES_A_DIMENSION * centres.mean.shape[1]) * panel.rows.kinked
    return centres._replace(level=np.maximum(centres.level, (counts <= most).sum() - 1))


def _felt_moves(matrix: Array, scores: Array) -> tuple[Array, Array]:
    """Return, as columns, a basis in which the curvature is the identity, and one of the rest."""
    diagonal = np.diag(matrix)
    sizes = np.where(diagonal > _UNFELT, 1 / np.sqrt(np.maximum(diagonal, _UNFELT)), 0.0)
    basis, matrix = np.eye(len(sizes))[:, sizes > 0], matrix * np.outer(sizes, sizes)
    if len(scores) > len(sizes) + 1:  # the scores show an exact dependence better than differences
        scaled = scores * sizes @ basis
        values, axes = np.linalg.eigh(scaled.T @ scaled)
        varied = values > _COLLINEAR**2 * values.max(initial=0.0) * len(scores)
        # But they vanish too where every agent fits exactly, and there the curvature is plain.
        rest = basis @ axes[:, ~varied]
        bends, turns = np.linalg.eigh(rest.T @ matrix @ rest)
        basis = np.hstack([basis @ axes[:, varied], rest @ turns[:, bends > _PLAINLY_CURVED]])
    values, axes = np.linalg.eigh(basis.T @ matrix @ basis)
    felt = basis @ axes[:, values > _COLLINEAR]
    flat = null_space(felt.T) if felt.size else np.eye(len(sizes))
    sizes = np.where(sizes > 0, sizes, 1.0)[:, None]
    return sizes * felt / np.sqrt(values[values > _COLLINEAR]), sizes * flat


class Uncertainty:
    """All that the covariances need. ``lacking`` flags the quantities with none, by the reason."""

    def __init__(self, fitted: Fitted, marginal: Marginal, separated: list[str]) -> None:
        self._fitted, self._panel, estimate = fitted, marginal.panel, fitted.estimate
        at, population = estimate.at, marginal.population
        marginal.anchored = True
        point = marginal(at, _dense_enough(marginal, estimate.centres))
        ascent = Ascent(marginal, point, estimate.units, Clock())
        pressed = ascent.pressed
        moves, matrix = by_differences(marginal, point, estimate.units, pressed)
        scores = point.agents.scores @ moves.T
        rough = np.zeros(len(at.centre), dtype=bool)
        if len(estimate.moves):
            stencil = regular_stencil(ascent, estimate.moves)
            ends = [(stencil.ahead[k], stencil.behind[k]) for k in np.flatnonzero(stencil.regular)]
            rough = marginal.stepped & stencil.moves[~stencil.regular, : len(rough)].any(axis=0)
            if ends:
                cross = moves @ np.array([b.gradient - a.gradient for a, b in ends]).T / 2
                matrix = np.block([[matrix, cross], [cross.T, bends_of(ascent, stencil)]])
                moves = np.vstack([moves, *((a.at.vector - b.at.vector) / 2 for a, b in ends)])
                secants = [(a.agents.value - b.agents.value) / 2 for a, b in ends]
                scores = np.column_stack([scores, *secants])

        # What a limit holds is taken as known.
        free = (moves * ~pressed).any(axis=1)
        moves, self._scores = moves[free], scores[self._panel.present][:, free]
        self._felt, flat = _felt_moves(matrix[np.ix_(free, free)], self._scores)
        self._moves, self._slopes = moves, np.array([self._slope(move) for move in moves])
        self._slopes = self._slopes.reshape(len(moves), len(at.centre) + len(population.random)).T

        def with_spreads(flags: Array) -> Array:
            return np.concatenate([flags, flags[population.random]])

        space, names = population.space, np.array(population.space.names)
        #: The unknowns on a bound, and the inequalities of Theta that bind.
        self.at_bound = space.at_bound(at.centre, estimate.units)
        binding = np.array([row.name in self.at_bound for row in space.rows], dtype=bool)
        edge = space.linearise(at.centre[None])[1][0][binding].any(axis=0)
        edge |= np.isin(names, list(self.at_bound))
        edge[marginal.roaming] = False  # only the peak is there, and not the centre
        for name in set(self.at_bound) & set(names[population.drawn].tolist()):
            self.at_bound[name] = f"likeliest {self.at_bound[name]}"
        edge[population.drawn] |= at.like(pressed).scale
        along, across = (np.linalg.norm(self._slopes @ part, axis=1) for part in (flat, self._felt))
        loose = (along > _INVOLVED * across) | with_spreads(np.isin(names, separated))
        zero = np.concatenate([np.zeros(len(names), bool), ~population.varying[population.random]])
        reasons = {
            "it is zero": zero,
            "on the edge of Theta": with_spreads(edge),
            "not determined by the data": loose,
            "the likelihood moves with it only by steps": with_spreads(rough),
        }
        self.lacking, explained = {}, np.zeros(len(zero), dtype=bool)
        for reason, flags in reasons.items():
            self.lacking[reason], explained = flags & ~explained, explained | flags
        self._without = explained
        self.names = np.array([*space.names, *fitted.spread_names])

    def _slope(self, move: Array) -> Array:
        at = self._fitted.estimate.at
        if not move[: len(at.centre) + len(at.scale)].any():
            return np.zeros(len(at.centre) + len(self._fitted.population.random))
        share = 0.25  # so that a long move leaves the scales positive
        ahead, behind = (
            reported(self._fitted, at.like(at.vector + s * move)) for s in (share, -share)
        )
        return (ahead - behind) / (2 * share)

    def _middle(self, kind: str, clusters: Array | None) -> tuple[Array, int]:
        """Return a root of the covariance in the basis of the moves, and the degrees of freedom."""
        scores = self._scores @ self._felt
        if clusters is not None:
            codes = np.unique(clusters[self._panel.present], return_inverse=True)[1]
            scores = np.array([scores[some].sum(axis=0) for some in members(codes)])
        count = len(scores)
        if kind == "classical":
            return self._felt, count - 1
        if count <= scores.shape[1]:
            raise NotApplicableError(
                "there are too few groups or clusters for a sandwich. Use kind='classical'."
            )
        return self._felt @ (scores - scores.mean(axis=0)).T * np.sqrt(
            count / (count - 1)
        ), count - 1

    def covariance(self, kind: str, clusters: Array | None = None) -> Covariance:
        """Return that of theta and the spreads. ``clusters`` has a code for each agent."""
        root, freedom = self._middle(kind, clusters)
        root = self._slopes @ root
        matrix = root @ root.T
        matrix[self._without] = matrix[:, self._without] = np.nan
        caveats = [
            f"No standard error for {listing(self.names[flags].tolist())}: {reason}."
            for reason, flags in self.lacking.items()
            if flags.any()
        ]
        return Covariance(matrix, freedom, caveats)

    def of_parameters(self) -> Covariance:
        """Return the classical covariance of the locations and scales."""
        fitted, (root, freedom) = self._fitted, self._middle("classical", None)
        at, population = fitted.estimate.at, fitted.live
        root = (self._moves.T @ root)[: len(at.centre) + len(at.scale)]
        spreads = len(at.centre) + np.searchsorted(population.random, population.drawn)
        without = self._without[[*range(len(at.centre)), *spreads]]
        matrix = root @ root.T
        matrix[without] = matrix[:, without] = np.nan
        return Covariance(matrix, freedom, [])


def zero_limits(fitted: Fitted, panel: Panel) -> Array:
    """For each spread of zero, find the size that a likelihood-ratio test only just rejects."""
    population, estimate = fitted.population, fitted.estimate
    limits, wanted = np.full(len(population.random), np.nan), ndtri((1 + _LIMIT_LEVEL) / 2) ** 2 / 2
    first = first_parameters(population, estimate.at, estimate.units).scale
    for j in np.flatnonzero(estimate.flat).tolist():
        own, scale = np.arange(len(first)) == j, first.copy()
        live, scale[~estimate.flat] = own | ~estimate.flat, estimate.at.scale
        marginal = Marginal(panel, population.without(~live))
        at = estimate.at._replace(scale=(scale * np.where(own, _VANISHING, 1))[live])
        top = marginal(at, marginal.prior_centres())
        for _ in range(_LIMIT_STEPS):
            fall = top.value - marginal(at._replace(scale=scale[live]), top.agents.centres).value
            # It grows with the square of the spread, and later with its fourth power.
            factor = np.clip(wanted / max(fall, _UNFELT), 1e-3, 30) ** (1 / 3)
            scale[j] *= factor
            if abs(np.log(factor)) < 0.03:
                break
        limits[np.searchsorted(population.random, population.drawn[j])] = scale[j]
    return limits


def spread_intervals(
    spreads: Array, errors: Array, limits: Array, freedom: int, level: float
) -> Array:
    """Return the lower and the upper ends.

    With G groups of one size, the estimated variance plus that of a group's own estimate is a
    multiple of a chi-squared. That total is ``sqrt(G / 2)`` times the variance's standard error,
    and its log is close to normal, with a deviation of ``sqrt(2 / G)``.
    """
    quantile, variances = stdtrit(freedom, (1 + level) / 2), spreads**2
    errors = 2 * spreads * errors
    totals = np.maximum(errors * np.sqrt((freedom + 1) / 2), variances)
    with np.errstate(invalid="ignore"):
        ends = variances + totals * np.expm1(np.array([[-1], [1]]) * quantile * errors / totals)
    at_zero = np.outer([0, 1], limits**2) * ndtri((1 + level) / 2) / ndtri((1 + _LIMIT_LEVEL) / 2)
    return np.sqrt(np.maximum(np.where(spreads == 0, at_zero, ends), 0))


def _refit(fitted: Fitted, panel: Panel, units: list[Array], seed: int) -> Array:
    picks = np.random.default_rng(seed).integers(len(units), size=len(units))
    rows = members(panel.owners)
    rows = [rows[agent] for pick in picks for agent in units[pick]]
    owners = np.repeat(np.arange(len(rows)), [len(some) for some in rows])
    panel = panel._replace(
        data=panel.data.take(np.concatenate(rows)), owners=owners, agents=len(rows)
    )
    population, estimate = fitted.population, fitted.estimate
    at = first_parameters(population, estimate.at, estimate.units)
    at.scale[~estimate.flat] = estimate.at.scale
    try:
        found = maximise(panel, population, at, estimate.units, Clock())
    except IOPError:
        return np.full(len(at.centre) + len(population.random), np.nan)
    return np.concatenate(population_moments(population.without(found.flat), found.at, panel.seed))


def resample(
    fitted: Fitted,
    panel: Panel,
    resamples: int,
    clusters: Array | None,
    seed: object,
    n_jobs: int | None,
) -> Array:
    """Return theta and the spreads for each resample of the groups, or of their clusters."""
    present = np.flatnonzero(panel.present)
    codes = present if clusters is None else clusters[present]
    units = [present[some] for some in members(codes) if len(some)]
    seeds = _checks.generator(seed).integers(2**62, size=_checks.count("resamples", resamples, 2))
    tasks = [(fitted, panel, units, own) for own in seeds]
    return np.array(list(run_tasks(_refit, tasks, n_jobs, None, "bootstrap")))
