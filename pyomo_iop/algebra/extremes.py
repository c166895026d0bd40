"""Interval arithmetic whose ends are expressions in the parameters, and may be infinite."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Iterator
from functools import partial, reduce
from typing import Any

import casadi as ca
import numpy as np

from pyomo_iop.algebra import Array
from pyomo_iop.algebra.tape import NUMPY, Tape, column, entries

#: The least and the most, of a scalar or of each entry of a column.
Ends = tuple[ca.SX, ca.SX]
_ANY = ca.SX(-np.inf), ca.SX(np.inf)
_RISING = ca.OP_ADD, ca.OP_TWICE, ca.OP_EXP, ca.OP_FMAX, ca.OP_FMIN, ca.OP_TANH, ca.OP_ASSIGN


def _least_product(factor: ca.SX, ends: Ends) -> ca.SX:
    return ca.if_else(factor > 0, factor * ends[0], ca.if_else(factor < 0, factor * ends[1], 0))


def _product(a: Ends, b: Ends) -> Ends:
    factors, ends = (b, a) if b[0] is b[1] else (a, b)
    factors = factors[:1] if factors[0] is factors[1] else factors  # type: ignore[assignment]
    least = reduce(ca.fmin, [_least_product(factor, ends) for factor in factors])
    return least, reduce(ca.fmax, [-_least_product(-factor, ends) for factor in factors])


def _inverse(a: Ends) -> Ends:
    if a[0] is a[1]:
        return (1 / a[0],) * 2
    signed = ca.logic_or(a[0] > 0, a[1] < 0)
    return ca.if_else(signed, 1 / a[1], -np.inf), ca.if_else(signed, 1 / a[0], np.inf)


def _absolute(a: Ends) -> Ends:
    return ca.fmax(ca.fmax(a[0], -a[1]), 0), ca.fmax(-a[0], a[1])


def _power(a: Ends, b: Ends) -> Ends:
    """The base is taken to be non-negative; whole powers have become products by now."""
    logs = ca.log(ca.fmax(a[0], 0)), ca.log(a[1])
    least, most = _product(logs, b)
    return ca.if_else(a[0] >= 0, ca.exp(least), -np.inf), ca.if_else(
        a[0] >= 0, ca.exp(most), np.inf
    )


_RULES: dict[int, Callable[..., Any]] = {
    ca.OP_SUB: lambda a, b: (a[0] - b[1], a[1] - b[0]),
    ca.OP_NEG: lambda a: (-a[1], -a[0]),
    ca.OP_MUL: _product,
    ca.OP_DIV: lambda a, b: _product(a, _inverse(b)),
    ca.OP_INV: _inverse,
    ca.OP_FABS: _absolute,
    ca.OP_SQ: lambda a: tuple(end**2 for end in _absolute(a)),
    ca.OP_SQRT: lambda a: tuple(ca.sqrt(ca.fmax(end, 0)) for end in a),
    ca.OP_LOG: lambda a: tuple(ca.log(ca.fmax(end, 0)) for end in a),
    **dict.fromkeys([ca.OP_POW, ca.OP_CONSTPOW], _power),
    **dict.fromkeys([ca.OP_SIN, ca.OP_COS], lambda _: (ca.SX(-1), ca.SX(1))),
}


def _apply(code: int, *operands: Ends) -> Ends:
    """What holds no variable has one and the same object at both ends."""
    make = ca.SX.unary if len(operands) == 1 else ca.SX.binary
    lows, highs = zip(*operands, strict=True)
    if all(low is high for low, high in operands):
        return (make(code, *lows),) * 2
    if code in _RISING:
        return make(code, *lows), make(code, *highs)
    return _RULES[code](*operands) if code in _RULES else _ANY


def extremes(expression: ca.SX, x: ca.SX, parameters: ca.SX, ends: Ends) -> Ends:
    """Bound each entry of a column while ``x`` ranges between its ``ends``."""
    operations: Any = {code: partial(_apply, code) for code in NUMPY}
    operations[ca.OP_CONST] = lambda value: (ca.SX(value),) * 2
    ranges = list(zip(ends[0].elements(), ends[1].elements(), strict=True))
    inputs = [ranges, [(item, item) for item in parameters.elements()]]
    (found,) = Tape.of([x, parameters], [expression]).run(operations, inputs)
    return column([low for low, _ in found]), column([high for _, high in found])


def first_usable(values: Array, usable: Array) -> Array:
    """Return the first usable value in each row, or else zero."""
    return np.where(usable, values, 0.0)[np.arange(len(values)), usable.argmax(axis=1)]


def implied_ends(rows: ca.SX, x: ca.SX, trial: Callable[[ca.SX], Array]) -> Iterator[Ends]:
    """Yield the bounds that affine ``rows <= 0`` state, and then ever more that they imply.

    Only an infinite end is replaced. ``trial`` evaluates expressions at some values of the
    parameters, a column for each, the likeliest first. An end counts if it is finite at any.
    """
    jacobian, size = ca.jacobian(rows, x), x.numel()
    row, variable = (np.array(i, dtype=int) for i in jacobian.sparsity().get_triplet())
    slopes, tried = entries(jacobian).elements(), trial(entries(jacobian))
    signs = np.sign(first_usable(tried, np.isfinite(tried) & (tried != 0)))
    offsets = ca.substitute(rows, x, ca.SX.zeros(size)).elements()
    ends = [[_ANY[0]] * size, [_ANY[1]] * size]
    side, lengths = (signs > 0).astype(int), np.bincount(row, minlength=len(offsets))
    usable = lengths[row] == 1  # at first, only the stated bounds
    endless = np.ones((2, size), dtype=bool)
    for count in itertools.count():
        open_terms = endless[1 - side, variable] & (signs != 0)
        others = np.bincount(row, open_terms, len(offsets))[row] - open_terms
        found = np.flatnonzero(usable & endless[side, variable] & (others == 0) & (signs != 0))
        totals, terms = list(offsets), {}
        for e in np.flatnonzero(np.isin(row, row[found]) & ~open_terms).tolist():
            terms[e] = _least_product(slopes[e], (ends[0][variable[e]], ends[1][variable[e]]))
            totals[row[e]] = totals[row[e]] + terms[e]
        for e in found.tolist():
            limit = (terms.get(e, 0) - totals[row[e]]) / slopes[e]
            limit = ca.if_else(signs[e] * slopes[e] > 0, limit, signs[e] * np.inf)
            known = ends[side[e]][variable[e]]
            ends[side[e]][variable[e]] = (ca.fmin if side[e] else ca.fmax)(known, limit)
        finite = [np.isfinite(trial(column(some))).any(axis=1) for some in ends]
        before, endless = endless, ~np.array(finite)
        if count and (endless == before).all():
            return
        yield column(ends[0]), column(ends[1])
        usable[:] = True
