"""Write an expression as a sum of squares, if it is one."""

from __future__ import annotations

import casadi as ca
import numpy as np
from scipy.linalg import lapack

from pyomo_iop.algebra import Array
from pyomo_iop.algebra.graph import Term, same
from pyomo_iop.algebra.tape import column, involves
from pyomo_iop.problem.draft import Draft

_RANK = 1e-12  # of its diagonal entry: a pivot that is only rounding
_DEFICIT = 1e-7  # ... and how negative it may be, as in a rounded covariance matrix
_TRIALS = 4


def roots(draft: Draft, terms: list[Term]) -> list[ca.SX] | None:
    """Return the expressions whose squares add up to the terms, or None.

    A weight that holds an input or an unknown is taken to be non-negative unless it cannot be.
    Where it is negative, a root is undefined, and so is the forward problem.
    """
    constant = sum((term.weight for term in terms if not term.factors), ca.SX(0))
    found = [_root(draft, term) for term in terms if term.factors]
    found += [] if constant.is_zero() else [_root(draft, Term(constant, ()))]
    if all(root is not None for root in found):
        return found
    total = sum((term.value for term in terms), ca.SX(0))
    return _cholesky(draft, total) if draft.polynomials.degree(total) == 2 else None


def _root(draft: Draft, term: Term) -> ca.SX | None:
    factors = sorted(term.factors, key=lambda factor: factor.element_hash())
    paired = len(factors) % 2 == 0 and all(map(same, factors[::2], factors[1::2]))
    if not paired or draft.range(term.weight)[1] <= 0:
        return None
    weight = term.weight  # a root of a square would have a kink in the inputs or the unknowns
    return Term(
        weight.dep(0) if weight.is_op(ca.OP_SQ) else ca.sqrt(weight), tuple(factors[::2])
    ).value


def _cholesky(draft: Draft, quadratic: ca.SX) -> list[ca.SX] | None:
    """Factor ``[x; 1]' M [x; 1]``, such as a variance. M may hold inputs and unknowns."""
    x = column([item for item in ca.symvar(quadratic) if draft.polynomials.degree(item)])
    hessian, gradient = ca.hessian(quadratic, x)
    gradient, constant = ca.substitute([gradient, quadratic], [x], [ca.SX.zeros(x.numel())])
    matrix = ca.densify(ca.blockcat(hessian / 2, gradient / 2, gradient.T / 2, constant))
    parameters = draft.written.parameters
    order = list(range(x.numel()))
    if involves(hessian, parameters):  # no trial value can tell whether data will make it definite
        if any(draft.range(entry)[1] <= 0 for entry in ca.diag(matrix).elements()[:-1]):
            return None
    elif _is_semidefinite(ca.Function("matrix", [parameters], [matrix])):
        order = _pivots(ca.evalf(hessian).full())
    else:
        return None
    found, diagonal, point = [], ca.diag(matrix), column([x, 1])
    left = list(range(point.numel()))
    for k in [*order, x.numel()]:
        pivot = matrix[k, k]
        vanishes = ca.logic_and(pivot <= _RANK * diagonal[k], pivot >= -_DEFICIT * diagonal[k])
        scale = ca.if_else(vanishes, 0, 1 / ca.sqrt(pivot))
        if not scale.is_zero():
            row = matrix[k, left] * scale
            found.append(row @ point[left])
            matrix[left, left] -= row.T @ row
        left.remove(k)
    return found


def _pivots(hessian: Array) -> list[int]:
    """Return as many pivots as the matrix has rank, in an order that is stable."""
    sizes = np.sqrt(np.diag(hessian)) + 1e-100
    _, order, rank, _ = lapack.dpstrf(hessian / sizes / sizes[:, None], tol=_RANK)
    return (order[:rank] - 1).tolist()


def _is_semidefinite(matrix: ca.Function) -> bool:
    for trial in np.random.default_rng(0).uniform(1, 2, (_TRIALS, matrix.numel_in(0))):
        values = matrix(trial).full()
        if not np.isfinite(values).all():
            return False
        sizes = np.sqrt(np.abs(np.diag(values)))
        sizes[sizes == 0] = 1e-100  # so that any entry beside a zero on the diagonal counts
        if np.linalg.eigvalsh(values / sizes / sizes[:, None])[0] < -_DEFICIT / 100:
            return False
    return True
