"""Minus the Hessian of the marginal log-likelihood, along moves that keep Theta's equalities."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy.linalg import null_space

from pyomo_iop.algebra import Array
from pyomo_iop.population.distribution import Parameters
from pyomo_iop.population.marginal import Marginal, Point
from pyomo_iop.population.rows import Gaussian

# The step of a difference, in standard errors. Where the gradient jumps as a node crosses a kink,
# the step must be long enough for many nodes to do so.
_STEP, _STEP_OVER_JUMPS = 0.05, 0.7
_UNFELT = 1e-8  # a change in the log-likelihood that is only rounding
_LONGEST_STEP = 0.3  # for each standard error, in a parameter's typical move
_ALONG_A_CURVE = 0.25  # of that longest step


class Curvature(NamedTuple):
    """``matrix`` is in the basis ``moves``, which has a row for each move of the parameters."""

    moves: Array
    matrix: Array


def typical_moves(marginal: Marginal, at: Parameters, units: Array) -> Array:
    """Return a move in each parameter that matters, and that leaves the positive ones so."""
    population, centre = marginal.population, units.copy()
    drawn = population.drawn
    centre[drawn] = np.maximum(units[drawn], at.scale * population.rates(at.centre[:, None])[:, 0])
    centre = np.where(population.logs & population.varying, np.minimum(centre, at.centre), centre)
    return Parameters(centre, at.scale, np.ones(len(at.log_noise))).vector


def tangent_moves(marginal: Marginal, at: Parameters, flags: Array, sizes: Array) -> Array:
    """Return a basis of the moves of the flagged parameters, each in its size, as rows."""
    normals = marginal.population.space.equality_normals(at.centre)
    normals = (np.pad(normals, [(0, 0), (0, len(flags) - normals.shape[1])]) * sizes)[:, flags]
    tied = normals.any(axis=0)
    basis = np.eye(len(flags))[flags]
    if tied.any():
        normals = normals[normals.any(axis=1)][:, tied]
        normals /= np.linalg.norm(normals, axis=1, keepdims=True)
        basis = np.vstack([basis[~tied], null_space(normals).T @ basis[tied]])
    return basis * sizes


def moved(marginal: Marginal, at: Parameters, move: Array) -> Parameters:
    """Return the parameters after a move, brought back into Theta."""
    new = at.like(at.vector + move)
    return new._replace(centre=marginal.population.space.restore(new.centre[None])[0])


def _uncorrelated(moves: Array, scores: Array) -> Array:
    """Turn moves into some along which the scores are uncorrelated, and of size one.

    Else the noise of the differences would swamp the curvature along a ridge. With few agents their
    scores are trusted less.
    """
    along = scores @ moves.T
    sizes = np.linalg.norm(along, axis=0)
    felt = sizes > _UNFELT
    along, moves = along[:, felt] / sizes[felt], moves.copy()
    doubt = min(along.shape[1] / len(scores), 1) ** 2
    values, axes = np.linalg.eigh((1 - doubt) * along.T @ along + doubt * np.eye(felt.sum()))
    moves[felt] = (axes / np.sqrt(values)).T @ (moves[felt] / sizes[felt, None])
    return moves


def by_differences(marginal: Marginal, point: Point, units: Array, pressed: Array) -> Curvature:
    """Difference the gradient. ``stepped`` unknowns stay, and what is ``pressed`` moves apart.

    Gaussian noise has a variance for each of perhaps many columns. Their block needs no
    differences: it is the curvature for known draws, less the posterior covariance of the slopes
    (Louis's identity).
    """
    at, rows = point.at, marginal.panel.rows
    smooth = marginal.smooth and not rows.kinked
    sizes = _LONGEST_STEP * typical_moves(marginal, at, units)
    # Where a bound cuts deep, location and scale trade off along a curve, which a long step leaves.
    population = marginal.population
    deep = np.abs(population.limits - population.location(at)).min(axis=0) < at.scale
    sizes[len(at.centre) + np.flatnonzero(deep)] *= _ALONG_A_CURVE
    known = np.zeros(len(sizes), dtype=bool)
    known[len(sizes) - len(at.log_noise) :] = isinstance(rows, Gaussian)
    held = np.pad(marginal.stepped, (0, len(sizes) - len(at.centre)))
    base = marginal(at, point)  # with the nodes where the others will have them
    moves, changes = [], []
    wanted, scores = tangent_moves(marginal, at, ~known & ~held, sizes), base.agents.scores
    apart = (wanted * pressed).any(axis=1)
    if not (pressed & known).any():  # exact readings leave no scores in what they determine
        wanted[~apart] = _uncorrelated(wanted[~apart], scores)
    lengths = np.maximum(
        np.linalg.norm(scores @ wanted.T, axis=0), np.abs(wanted / sizes).max(axis=1)
    )
    for move in wanted / lengths[:, None] * (_STEP if smooth else _STEP_OVER_JUMPS):
        ends = [moved(marginal, at, sign * move) for sign in (1, -1)]
        for end, sign in zip(ends, (1, -1), strict=True):
            end.centre[marginal.roaming] = (at.vector + sign * move)[marginal.roaming]
        # A smooth likelihood needs one side only: that which Theta leaves more of.
        ends.sort(key=lambda end: -np.round(np.linalg.norm((end.vector - at.vector) / sizes), 6))
        far = marginal(ends[0], point)
        near = base if smooth and np.isfinite(far.value) else marginal(ends[1], point)
        far, near = (end if np.isfinite(end.value) else base for end in (far, near))
        moves.append(far.at.vector - near.at.vector)
        changes.append(near.gradient - far.gradient)
    count = len(moves)
    basis = np.vstack([*moves, np.eye(len(sizes))[known]])
    matrix = np.zeros((len(basis),) * 2)
    matrix[:count] = np.reshape(changes, (count, len(sizes))) @ basis.T
    matrix[count:, :count] = matrix[:count, count:].T
    if known.any():
        for_known_draws = base.gradient[known] + marginal.panel.cells / 2
        matrix[count:, count:] = np.diag(for_known_draws) - base.noise_scatter
    return Curvature(basis, (matrix + matrix.T) / 2)
