"""Minus the Hessian of the marginal log-likelihood, along moves that keep Theta's equalities."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy.linalg import null_space

from pyomo_iop.algebra import Array
from pyomo_iop.population.distribution import Parameters
from pyomo_iop.population.marginal import Marginal, Point
from pyomo_iop.population.rows import Gaussian

# The step of a difference, in standard errors. Steps in the likelihood need a long one.
_STEP, _STEP_OVER_JUMPS = 0.05, 1.0
_LONGEST_STEP = 0.2  # for each standard error, in a parameter's typical move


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


def by_differences(marginal: Marginal, point: Point, units: Array) -> Curvature:
    """Difference the gradient. The ``stepped`` unknowns stay as they are.

    Gaussian noise has a variance for each of perhaps many columns. Their block needs no
    differences: it is the curvature for known draws, less the posterior covariance of the slopes
    (Louis's identity).
    """
    at, rows, smooth = point.at, marginal.panel.rows, marginal.smooth
    with np.errstate(divide="ignore"):
        errors = 1 / np.sqrt((point.agents.scores**2).sum(axis=0))
    sizes = np.minimum(errors, _LONGEST_STEP * typical_moves(marginal, at, units))
    sizes *= _STEP if smooth else _STEP_OVER_JUMPS
    known = np.zeros(len(sizes), dtype=bool)
    known[len(sizes) - len(at.log_noise) :] = isinstance(rows, Gaussian)
    held = np.pad(marginal.stepped, (0, len(sizes) - len(at.centre)))
    base = marginal(at, point)  # with the nodes where the others will have them
    moves, changes = [], []
    for move in tangent_moves(marginal, at, ~known & ~held, sizes):
        ends = [moved(marginal, at, sign * move) for sign in (1, -1)]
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
