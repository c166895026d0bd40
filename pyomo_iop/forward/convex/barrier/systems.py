"""Two ways to solve the barrier method's Newton system, for each case::

[ H  G'    A' ] [dx ]   [right_x]
[ G  -1/d  0  ] [dz ] = [right_g]          d = z / slack
[ A  0     0  ] [dnu]   [right_h]
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import casadi as ca
import numpy as np
import scipy.sparse as sp

from pyomo_iop.algebra import Array
from pyomo_iop.algebra.factor import SymmetricPattern, solve_each
from pyomo_iop.algebra.varying import across, product
from pyomo_iop.forward.convex.barrier.form import Expansion, Form, Sizes
from pyomo_iop.reductions.equalities import Elimination

#: Takes the three right sides, and returns the three steps. Given None for the last two, which
#: stands for zeros, it may return None for them.
Solve = Callable[[Array, Any, Any], tuple[Array, Any, Any]]

_MOST_FREE = 72  # beyond this many free directions, dense algebra loses to sparse
_MOST_PRODUCTS = 4_000_000  # floats in the outer products of the rows, or in the equalities
_DENSE_SHIFT = 1e-12  # of the worth: lets through a direction that no row bounds
_SPARSE_SHIFT = 1e-8  # ... and keeps elimination without pivoting stable


class Reduced:
    """For an LP with fixed matrices whose equalities leave few directions free, such as a grid."""

    def __init__(self, form: Form, elimination: Elimination) -> None:
        self._basis, self._inverse = elimination.basis, elimination.inverse
        self._g = sp.csr_matrix(form.g_slopes.fixed)
        self._gt, self._rows = sp.csr_matrix(self._g.T), self._g @ self._basis
        self._free = free = self._basis.shape[1]
        self._outer = (self._rows[:, :, None] * self._rows[:, None]).reshape(
            len(self._rows), free**2
        )
        #: The floats that one case holds.
        self.footprint = free**2

    @staticmethod
    def _may_apply(form: Form) -> bool:
        """Judge by the shapes alone, as if no equality were redundant."""
        count, size = form.h_slopes.shape
        fixed = form.g_slopes.fixed is not None and form.h_slopes.fixed is not None
        small = size - count <= _MOST_FREE and max(count, size) ** 2 <= _MOST_PRODUCTS
        return form.program.kind == "LP" and fixed and small

    @staticmethod
    def of(form: Form, sizes: Sizes) -> Reduced | None:
        if not Reduced._may_apply(form):
            return None
        elimination = Elimination(form.h_slopes.fixed, sizes.x[:, 0])
        free = elimination.basis.shape[1]
        small = 0 < free <= _MOST_FREE and form.g_slopes.shape[0] * free**2 <= _MOST_PRODUCTS
        return Reduced(form, elimination) if small else None

    def factor(self, at: Expansion, d: Array, worth: Array) -> Solve:
        matrices = (d.T @ self._outer).reshape(-1, self._free, self._free)
        diagonal = np.einsum("cii->ci", matrices)
        diagonal += _DENSE_SHIFT * worth[:, None] + np.finfo(float).eps * diagonal

        def solve(right_x: Array, right_g: Any, right_h: Any) -> tuple[Array, Any, Any]:
            pull, weights = product(self._basis.T, right_x), across(d, right_x)
            if right_g is not None:
                fixed = product(self._inverse, right_h)
                right_g = right_g - product(self._g, fixed)
                pull += product(self._rows.T, weights * right_g)
            stacked = pull.reshape(self._free, -1, len(matrices)).transpose(2, 0, 1)
            w = solve_each(matrices, stacked).transpose(1, 2, 0).reshape(pull.shape)
            if right_g is None:
                return product(self._basis, w), None, None
            dz = weights * (product(self._rows, w) - right_g)
            dnu = product(self._inverse.T, right_x - product(self._gt, dz))
            return fixed + product(self._basis, w), dz, dnu

        return solve


class Sparse:
    """For any program. Rows on a single variable are folded into the diagonal."""

    def __init__(self, form: Form, sizes: Sizes) -> None:
        self._form, self._sizes = form, sizes
        g, h, hessian = form.g_slopes, form.h_slopes, form.hessian
        size, is_general = g.shape[1], np.bincount(g.rows, minlength=g.shape[0]) > 1
        self._general, self._is_bound = np.flatnonzero(is_general), ~is_general[:, None]
        self._ends = size, size + len(self._general)
        total, wide = self._ends[1] + h.shape[0], is_general[g.rows]
        self._upper = hessian.rows <= hessian.columns
        self._wide, diagonal = wide, np.arange(total)
        place = size + np.cumsum(is_general) - 1
        # The terms that add up to the upper triangle: H, G, A and the diagonal.
        rows = np.concatenate([hessian.rows[self._upper], g.columns, h.columns, diagonal])
        of_g = np.where(wide, place[g.rows], g.columns)
        columns = np.concatenate(
            [hessian.columns[self._upper], of_g, self._ends[1] + h.rows, diagonal]
        )
        keys, places = np.unique(columns * total + rows, return_inverse=True)
        self._assemble = sp.csr_matrix((np.ones(len(rows)), (places, np.arange(len(rows)))))
        upper = ca.Sparsity.triplet(total, total, (keys % total).tolist(), (keys // total).tolist())
        self._pattern = SymmetricPattern(upper)
        self.footprint = self._pattern.footprint

    def factor(self, at: Expansion, d: Array, worth: Array) -> Solve:
        form, sizes, (first, second) = self._form, self._sizes, self._ends
        slopes = form.g_slopes.numbers(at.g_slopes)
        terms = [
            form.hessian.numbers(at.hessian)[self._upper],
            np.where(self._wide[:, None], slopes, slopes**2 * d[form.g_slopes.rows]),
            form.h_slopes.numbers(at.h_slopes),
            _SPARSE_SHIFT * worth / sizes.x**2,
            -1 / d[self._general] - _SPARSE_SHIFT * sizes.g[self._general] ** 2 / worth,
            -_SPARSE_SHIFT * sizes.h**2 / worth,
        ]
        stacked = np.vstack([np.broadcast_to(term, (len(term), len(worth))) for term in terms])
        factors = self._pattern.factor(self._assemble @ stacked)

        def solve(right_x: Array, right_g: Any, right_h: Any) -> tuple[Array, Any, Any]:
            right = np.zeros((self._pattern.size, *right_x.shape[1:]))
            right[:first] = right_x
            if right_g is None:
                return factors(right)[:first], None, None
            weights = across(d * self._is_bound, right_x)
            right[:first] += form.g_slopes.transposed_times(at.g_slopes, weights * right_g)
            right[first:second], right[second:] = right_g[self._general], right_h
            step = factors(right)
            dz = weights * (form.g_slopes.times(at.g_slopes, step[:first]) - right_g)
            dz[self._general] = step[first:second]
            return step[:first], dz, step[second:]

        return solve
