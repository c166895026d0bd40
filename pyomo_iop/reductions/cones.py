"""Cones that are written with squares become inequalities on a norm.

    z'z <= s**2   with s >= 0      becomes   |z| <= s
    z'z <= r * s  with r, s >= 0   becomes   |(z, (r - s) / 2)| <= (r + s) / 2

Their sets are convex although their functions are not. ``z'z`` may be any sum of squares, or a
number, as in ``r * s >= 1``.
"""

from __future__ import annotations

from functools import cached_property

import casadi as ca
import numpy as np

from pyomo_iop.algebra import Array
from pyomo_iop.algebra.graph import Term, same
from pyomo_iop.algebra.kernel import Kernel
from pyomo_iop.algebra.tape import column, involves, select
from pyomo_iop.errors import ModelError
from pyomo_iop.problem.draft import Draft
from pyomo_iop.problem.reader import Row
from pyomo_iop.reductions.equilibration import Equilibration
from pyomo_iop.reductions.squares import roots

_TRIALS = 4
_PROPORTIONAL = 1e-9  # relative; how nearly a row must be a multiple of an expression


def restate_cones(draft: Draft) -> None:
    cones = _Cones(draft)
    for row, value in draft.nonlinear():
        if row is not None and not row.term and draft.polynomials.degree(value) == 2:
            cones.restate(row, draft.polynomials.terms(value))


class _Cones:
    def __init__(self, draft: Draft) -> None:
        self._draft, self._program = draft, draft.written

    def restate(self, row: Row, terms: list[Term]) -> None:
        draft = self._draft
        for k, (weight, factors) in enumerate(terms):
            if len(factors) != 2 or draft.range(weight)[0] >= 0:
                continue
            rest = terms[:k] + terms[k + 1 :]
            # The other terms must bend in other directions, or this is a convex row's cross term.
            if self._is_convex(terms) or (entries := roots(draft, rest)) is None:
                continue
            if draft.range(weight)[1] > 0 and not entries:
                continue
            if self._is_up_to_the_data(terms, [ca.sqrt(-weight), *entries]):
                return
            signs = [self._sign(factor) for factor in factors]
            if signs[0] * signs[1] != 1 and not draft.must_be_convex:
                return
            if signs[0] * signs[1] != 1:
                raise ModelError(
                    f"the forward problem must be convex, but the constraint {row.name} is a cone "
                    f"only where each factor of its {draft.name('product', *factors)} keeps one "
                    "sign. Give each a bound at zero."
                )
            first, second = (signs[0] * ca.sqrt(-weight) * factor for factor in factors)
            if not same(*factors):
                balance = np.sqrt(self._size(factors[1]) / self._size(factors[0]))
                first, second = first * balance, second / balance
                entries, first = [*entries, (first - second) / 2], (first + second) / 2
            if entries:
                draft.replace(row, ca.sqrt(sum(entry**2 for entry in entries)) - first)
                draft.divisors[row] = 2 * first
            return

    def _hessian(self, terms: list[Term]) -> tuple[ca.SX, Array]:
        """Return the Hessian of the quadratic terms, and its value at the nominal parameters."""
        curved = [term for term in terms if len(term.factors) == 2]
        total = sum((term.value for term in curved), ca.SX(0))
        x = column([item for item in ca.symvar(total) if self._draft.polynomials.degree(item)])
        hessian = ca.hessian(total, x)[0]
        function = ca.Function("hessian", [self._program.parameters], [hessian])
        return hessian, np.nan_to_num(function(self._nominal).full())

    def _is_up_to_the_data(self, terms: list[Term], roots: list[ca.SX]) -> bool:
        """Whether the inputs may make the row convex, as a covariance does, and hardly a cone."""
        program, (hessian, values) = self._program, self._hessian(terms)
        if not (involves(hessian, program.u) and (np.diag(values) > 0).all()):
            return False
        kernel = Kernel([program.x, program.parameters], [column(roots)])
        return not np.isfinite(kernel(np.ones((program.x.numel(), 1)), self._nominal)[0]).all()

    def _is_convex(self, terms: list[Term]) -> bool:
        values = self._hessian(terms)[1]
        sizes = np.sqrt(np.abs(np.diag(values))) + 1e-100
        return bool(np.linalg.eigvalsh(values / sizes / sizes[:, None])[0] >= -_PROPORTIONAL)

    @cached_property
    def _nominal(self) -> Array:
        return np.append(np.ones(self._program.u.numel()), self._draft.space.centre)[:, None]

    def _at_trials(self, expression: ca.SX) -> Array:
        rng, symbols = np.random.default_rng(0), self._program.symbols
        points = [rng.uniform(-2, 2, (part.numel(), _TRIALS)) for part in symbols]
        return Kernel(symbols, [expression])(*points)[0]

    @cached_property
    def _inequalities(self) -> Array:
        return self._at_trials(self._program.g)

    def _sign(self, factor: ca.SX) -> int:
        """Return 1 or -1 if bounds or a constraint on just that expression fix its sign, or 0."""
        low, high = self._draft.range(factor)
        if low >= 0 or high <= 0:
            return 1 if low >= 0 else -1
        with np.errstate(all="ignore"):
            ratios = self._inequalities / self._at_trials(factor)
        alike = (np.abs(ratios - ratios[:, :1]) < _PROPORTIONAL * np.abs(ratios)).all(axis=1)
        return -int(np.sign(ratios[alike, 0][0])) if alike.any() else 0

    @cached_property
    def _units(self) -> Array:
        program = self._program
        rows = column([select(program.limits.rows, program.limits.general), program.h])
        return Equilibration(program, rows, ca.jacobian(rows, program.x))(self._nominal).unit

    def _size(self, factor: ca.SX) -> float:
        """A typical size of an affine expression: in unlike units, ``r - s`` would lose ``s``."""
        program = self._program
        size = ca.fabs(ca.jacobian(factor, program.x)) @ self._units
        value = float(ca.Function("size", [program.parameters], [size])(self._nominal))
        return value if 0 < value < np.inf else 1.0
