"""The part of Theta that keeps a matrix of unknowns positive semidefinite.

``v'Qv >= 0`` must hold for every v. Near a point, the eigenvectors are the v that matter. They are
those of the matrix at unit diagonal, so that the units of its rows play no part.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import clarabel
import numpy as np
import scipy.sparse as sp

from pyomo_iop.algebra import Array
from pyomo_iop.errors import ModelError
from pyomo_iop.problem.matrices import SymmetricVar
from pyomo_iop.problem.reader import Row

_LEAST_DIAGONAL = 1e-9  # in widths: the size that an entry of zero is scaled by
_TOLERANCE = 1e-11
_OUT_OF_REACH = 1e8  # in units of the step: a limit so far away would only spoil the scaling
_SUCCESSES = (clarabel.SolverStatus.Solved, clarabel.SolverStatus.AlmostSolved)


class Semidefinite(NamedTuple):
    """``places[i, j]`` is the position of that entry in theta. Points are rows."""

    name: str
    places: Array

    @property
    def rows(self) -> list[Row]:
        """One for each eigenvalue, the least first."""
        names = (f"{self.name}.eigenvalue[{k}]" for k in range(len(self.places)))
        return [Row(name, self.name, "lb", term="an eigenvalue") for name in names]

    def _spectrum(self, points: Array, width: Array) -> tuple[Array, Array, Array]:
        """Return eigenvalues and eigenvectors at unit diagonal, and the divisors of the rows."""
        points, diagonal = np.nan_to_num(points, posinf=0, neginf=0), np.diag(self.places)
        sizes = np.sqrt(np.abs(points[:, diagonal]) + _LEAST_DIAGONAL * width[diagonal])[:, :, None]
        values, vectors = np.linalg.eigh(points[:, self.places] / sizes / sizes.swapaxes(1, 2))
        return values, vectors, sizes

    def _slopes(self, left: Array, right: Array, size: int) -> Array:
        """Return the gradient in theta of ``l'Qr``, for each pair of columns."""
        products = np.einsum("...ik,...jk->...kij", left, right)
        i, j = np.triu_indices(len(self.places))
        slopes = np.zeros((*products.shape[:-2], size))
        slopes[..., self.places[i, j]] = products[..., i, j] + products[..., j, i] * (i != j)
        return slopes

    def linearise(self, points: Array, width: Array) -> tuple[Array, Array]:
        """Return ``-v'Qv`` for each eigenvector, and its gradient."""
        values, vectors, sizes = self._spectrum(points, width)
        return -values, -self._slopes(vectors / sizes, vectors / sizes, points.shape[1])

    def clipped(self, points: Array, width: Array) -> Array:
        """Set the negative eigenvalues to zero."""
        values, vectors, sizes = self._spectrum(points, width)
        vectors, points = vectors * sizes, points.copy()
        points[:, self.places] += vectors * np.maximum(-values, 0)[:, None] @ vectors.swapaxes(1, 2)
        return points

    def cone(self, point: Array, width: Array, scale: Array) -> tuple[Array, Array]:
        """State the matrix at ``point + scale * z`` as ``sides - matrix @ z``, in Clarabel's order.

        It is seen in a basis that gives each eigenvalue, or its change in a step, the size one.
        """
        values, vectors, sizes = (part[0] for part in self._spectrum(point[None], width))
        basis = vectors / sizes
        reach = np.abs(self._slopes(basis, basis, len(point))) @ scale
        basis = basis / np.sqrt(np.abs(values) + reach)
        i, j = np.tril_indices(len(basis))
        slopes = self._slopes(basis[:, i], basis[:, j], len(point))
        slopes *= np.where(i == j, 1, np.sqrt(2))[:, None]
        return -slopes * scale, slopes @ point


def find_matrices(unknowns: list[Any], decisions: list[Any]) -> list[Semidefinite]:
    """Locate each matrix among the unknowns, which must hold all of it."""
    places, found = {id(member): k for k, member in enumerate(unknowns)}, {}
    for member in (*unknowns, *decisions):
        entry = member.parent_component()
        if not isinstance(entry, SymmetricVar) or id(entry) in found:
            continue
        name = entry.parent_block().name
        if any(id(var) not in places for var in entry.values()):
            raise ModelError(f"{name} is a psd_matrix, so all of it must be listed in unknowns")
        table = [[places[id(entry[i, j])] for j in entry.labels] for i in entry.labels]
        found[id(entry)] = Semidefinite(name, np.array(table))
    return list(found.values())


def conic_step(
    hessian: Array,
    gradient: Array,
    rows: tuple[Array, Array, Array],
    box: tuple[Array, Array],
    cones: list[tuple[Array, Array]],
) -> tuple[Array, Array] | None:
    """Minimise a quadratic over a box, ``cones`` and ``rows``: a matrix, sides and equality flags.

    Return z and what the rows and cones add to the gradient there, or None if that fails.
    """
    (normals, sides, equal), identity = rows, np.eye(len(gradient))
    walls, room = np.vstack([-identity, identity]), np.append(-box[0], box[1])
    slack, near = ~equal & (sides < _OUT_OF_REACH), room < _OUT_OF_REACH
    blocks = [(normals[equal], sides[equal]), (normals[slack], sides[slack]), *cones]
    own = sum(len(right) for _, right in blocks)
    matrix, right = map(np.concatenate, zip(*blocks, (walls[near], room[near]), strict=True))
    kinds = [
        clarabel.ZeroConeT(int(equal.sum())),
        clarabel.NonnegativeConeT(int(slack.sum())),
        *(clarabel.PSDTriangleConeT(int(np.sqrt(2 * len(part)))) for _, part in cones),
        clarabel.NonnegativeConeT(int(near.sum())),
    ]
    settings = clarabel.DefaultSettings()
    settings.verbose, settings.max_threads = False, 1
    settings.tol_feas = settings.tol_gap_abs = settings.tol_gap_rel = _TOLERANCE
    square, constraints = sp.csc_matrix(np.triu(hessian)), sp.csc_matrix(matrix)
    found = clarabel.DefaultSolver(square, gradient, constraints, right, kinds, settings).solve()
    if found.status not in _SUCCESSES:
        return None
    return np.clip(found.x, *box), np.array(found.z[:own]) @ matrix[:own]
