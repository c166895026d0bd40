"""How far the solution of a QP gives way to a force, from its Hessian and its constraints.

Let C be the inverse of the Hessian along the equalities, A the inequalities' Jacobian, and G the
map from decisions to scaled residuals. Then

    K = G C G'    is the residuals' response to a force on the observed decisions,
    B = A C G'    the inequalities' response to that force, and
    M = A C A'    their response to their own multipliers.

None depends on theta.
"""

from __future__ import annotations

from collections.abc import Iterator

import casadi as ca
import numpy as np

from pyomo_iop._clock import check_time
from pyomo_iop.algebra import Array
from pyomo_iop.algebra.kernel import Kernel
from pyomo_iop.algebra.tape import involves
from pyomo_iop.data import Observations
from pyomo_iop.errors import NotApplicableError
from pyomo_iop.forward.route import parameter_columns
from pyomo_iop.problem.model import Model

_CHUNK_FLOATS = 1_000_000
_MOST_FLOATS = 20_000_000  # for an M of each row's own; beyond that, there are no adjoints
_FLAT = 1e-12  # a curvature below this share of the largest is rounding
_ORTHOGONAL = 1e-8  # and so is a cosine below this
_RIDGE = 1e-13  # on a unit diagonal, so that dependent constraints leave no singular matrix
_SOLVED = 1e-10  # the relative residual of a linear solve that counts as zero


def _matrices(model: Model, data: Observations, unit: Array) -> Iterator[list[Array]]:
    """Yield chunks of Hessians and of both Jacobians; just one of each if all rows share them.

    The decisions are measured in their ``unit``, so that no tolerance depends on the user's.
    """
    program = model.program
    size, count = program.x.numel(), program.g.numel()
    matrix = ca.vertcat(program.hessian, ca.jacobian(program.constraints, program.x))
    kernel = model.derived(_matrices, lambda: Kernel([program.parameters], [matrix.T]))
    inputs = data.u if involves(matrix, program.u) else data.u[:1]
    step = 1 + _CHUNK_FLOATS // matrix.numel()
    for first in range(0, len(inputs), step):
        check_time()
        (values,) = kernel(parameter_columns(inputs[first : first + step], model.space.centre))
        values = values.T.reshape(values.shape[1], -1, size) * unit
        hessians, normals, equalities = np.split(values, [size, size + count], axis=1)
        lengths = np.linalg.norm(equalities, axis=2, keepdims=True)
        yield [hessians * unit[:, None], normals, equalities / np.where(lengths > 0, lengths, 1)]


def _directions(hessians: Array, equalities: Array) -> tuple[Array, Array]:
    """Return L with C = L L', and as columns the moves along the equalities with no curvature."""
    along = np.eye(hessians.shape[-1]) - np.linalg.pinv(equalities) @ equalities
    strengths, vectors = np.linalg.eigh(along @ hessians @ along)
    curved = strengths > _FLAT * np.abs(hessians).max(axis=(1, 2))[:, None]
    moves = along @ vectors
    return moves / np.sqrt(np.where(curved, strengths, np.inf))[:, None], moves * ~curved[:, None]


class Compliance:
    """The matrices K, B and M of each row.

    Attributes
    ----------
    strengths : (n, observed) array
        Bounds on K's eigenvalues, in the order of the residuals that ``rotate`` returns.
    has_adjoints : bool
        Whether ``adjoints`` were wanted, there are inequalities, and B and M fit in memory.
    """

    def __init__(
        self, model: Model, data: Observations, divisors: Array, unit: Array, adjoints: bool
    ) -> None:
        assert model.observed is not None
        to_residuals = (unit[model.observed] / divisors)[:, None]
        largest, parts, floats = [], [], 0
        for hessians, normals, equalities in _matrices(model, data, unit):
            root, flat = _directions(hessians, equalities)
            if (np.abs(flat[:, model.observed]) > _ORTHOGONAL).any():
                raise NotApplicableError(
                    f"the objective {model.objective_name} is quadratic, but not strongly convex "
                    "in the observed decisions"
                )
            observed, rows = root[:, model.observed] * to_residuals, normals @ root
            strengths, vectors = np.linalg.eigh(observed @ observed.swapaxes(1, 2))
            largest.append(strengths[:, -1])
            # M misses what a move with no curvature does to a slack.
            lengths = np.linalg.norm(normals, axis=2)
            firm = np.linalg.norm(normals @ flat, axis=2) <= _ORTHOGONAL * lengths
            floats += rows[..., 0].size * (rows.shape[1] + len(divisors))
            adjoints = adjoints and floats <= _MOST_FLOATS
            if adjoints:
                parts.append((rows @ observed.swapaxes(1, 2), rows @ rows.swapaxes(1, 2), firm))
        self._largest = np.maximum(np.concatenate(largest), 0)
        self._shared = len(self._largest) == 1
        self.has_adjoints = adjoints and floats > 0
        self._responses = [np.concatenate(some) for some in zip(*parts, strict=True) if adjoints]
        #: The rows whose residuals are rotated to K's eigenvectors.
        self._rotated = ~np.isnan(data.y).any(axis=1, keepdims=True) & self._shared
        self._rotation = vectors[0]
        self.strengths = np.where(
            self._rotated, np.maximum(strengths[0], 0), self._largest[:, None]
        )

    def rotate(self, residuals: Array, rows: Array) -> Array:
        return np.where(self._rotated[rows], residuals @ self._rotation, residuals)

    def adjoints(self, residuals: Array, active: Array, rows: Array) -> tuple[Array, Array]:
        """Return ``mu`` and ``nu`` with ``mu + M nu = -2 B r``, a row for each case.

        ``nu`` is zero off the ``active`` inequalities, and ``mu`` on them, as far as that can be.
        """
        if not len(rows):
            return np.zeros(active.shape), np.zeros(active.shape)
        width = active.sum(axis=1).max() if self._shared else active.shape[1]
        step = 1 + _CHUNK_FLOATS // max(width, 1) ** 2
        chunks = [slice(first, first + step) for first in range(0, len(rows), step)]
        found = [self._adjoints(residuals[at], active[at], rows[at]) for at in chunks]
        mu, nu = map(np.concatenate, zip(*found, strict=True))
        return mu, nu

    def _adjoints(self, residuals: Array, active: Array, rows: Array) -> tuple[Array, Array]:
        check_time()
        own = np.zeros(1, dtype=int) if self._shared else rows
        b, m, firm = (matrices[own] for matrices in self._responses)
        lengths = np.sqrt(np.einsum("cjj->cj", m))
        active = active & firm & (lengths > 0)
        force = -2 * _times(b, residuals)

        # Each case's active inequalities come first, and an identity pads the rest.
        width = active.sum(axis=1).max()
        order = np.argsort(~active, axis=1, kind="stable")[:, :width]
        scale = np.take_along_axis(active / np.where(active, lengths, 1), order, axis=1)
        case = np.arange(len(m))[:, None, None]
        system = m[case, order[:, :, None], order[:, None]] * scale[:, :, None] * scale[:, None]
        system[:, np.arange(width), np.arange(width)] = 1 + _RIDGE
        right = scale * np.take_along_axis(force, order, axis=1)
        nu = np.zeros(active.shape)
        np.put_along_axis(nu, order, scale * np.linalg.solve(system, right[..., None])[..., 0], 1)

        mu = force - _times(m, nu)
        sizes = np.sqrt(self._largest[own] * np.einsum("ci,ci->c", residuals, residuals))
        mu[np.abs(mu) <= _SOLVED * sizes[:, None] * lengths] = 0.0
        return mu, nu


def _times(matrices: Array, vectors: Array) -> Array:
    """Multiply each vector by its matrix, or all by the only one."""
    if len(matrices) == 1:
        return vectors @ matrices[0].T
    return np.einsum("cij,cj->ci", matrices, vectors)
