"""A variable that only carries cost is replaced by its definition: ``min z, z == c`` is ``min c``.

Such a *total* enters the objective and its own row linearly, so one multiplier of that row takes it
out of the Lagrangian, and what is left is the new objective. That is exact if the total's bounds
follow from those of the other variables, and if an inequality's multiplier is not negative.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import casadi as ca
import numpy as np
import scipy.sparse as sp

from pyomo_iop.algebra import Array
from pyomo_iop.algebra.intervals import Box, Ranges, enclose
from pyomo_iop.algebra.storage import Matrix, dense
from pyomo_iop.algebra.tape import column, depends, select
from pyomo_iop.errors import ModelError, listing
from pyomo_iop.problem.carriers import Level, Pattern
from pyomo_iop.problem.program import Program
from pyomo_iop.problem.reader import Row

_SINGULAR = 1e-10  # of the largest singular value, once rows and columns are scaled
_LOOKAHEAD = 8  # levels of bounded subtotals, through which a total's bound is always sought


class Totals(NamedTuple):
    """What the substitution leaves behind. The functions take ``program.symbols``.

    Attributes
    ----------
    program
        The problem without the totals, and without their ``rows``: definitions and bounds.
    places, values
        The totals' positions among the decisions, and their values.
    multipliers
        Those of ``rows``.
    premises
        For each of ``rows``, what must not be positive for the substitution to be exact.
    ranges
        Boxes of inputs and of unknowns in which the premises are proved.
    """

    program: Program
    places: Array
    rows: list[Row]
    values: ca.Function
    multipliers: ca.Function
    premises: ca.Function
    ranges: tuple[Box, Box]

    def unproved(self, u: Matrix, theta: Array | None = None) -> list[str]:
        """Name the rows whose premise may fail at those inputs: at one theta, or over Theta."""
        extremes = tuple(dense(ends).ravel() for ends in (u.min(axis=0), u.max(axis=0)))
        asked: Any = extremes, self.ranges[1] if theta is None else (theta, theta)
        (low, high), (least, most) = np.hstack(asked), np.hstack(self.ranges)
        if (least <= low).all() and (high <= most).all():
            return []
        symbols = self.program.symbols
        highest = enclose(column(self.premises.call(symbols)), symbols, self.program.boxes(*asked))[
            1
        ]
        return [self.rows[k].name for k in np.flatnonzero(highest > 0)]

    def check(self, u: Matrix, theta: Array | None) -> None:
        if names := self.unproved(u, theta):
            raise ModelError(
                f"{listing(names)} was substituted out of the model, which may not be exact at "
                "these inputs and unknowns: a total's bound may bind, or its weight be negative. "
                "Drop that bound, or read the model with such values in its inputs and in Theta."
            )


class _Solved(NamedTuple):
    """A level's ``symbols`` equal its ``values``, which may hold the totals of later levels."""

    variables: Array
    rows: Array
    symbols: ca.SX
    values: ca.SX
    multipliers: ca.SX


def burdens(program: Program) -> Array:
    """Flag the nonlinear equalities, and the affine rows with an unknown in a coefficient."""
    slopes = program.jacobian @ ca.SX.sym("move", program.x.numel())
    tilted = depends(column([slopes]), program.theta) & ~program.nonlinear_rows
    return program.nonlinear_equalities | tilted


def substitute_totals(
    program: Program, rows: list[Row], ranges: tuple[Box, Box], allowed: Array, observed: Array
) -> Totals | None:
    """Substitute what can be of the ``allowed`` variables. ``ranges`` bound u and theta.

    A total that is ``observed``, or has no cost, stays unless its definition is a burden.
    """
    pattern = Pattern(program)
    allowed = allowed & pattern.linear

    def attempt(levels: list[Level]) -> tuple[list[_Solved], list[int]]:
        solved, singular = _solve(program, levels)
        return solved, singular or _unsound(program, pattern, solved, ranges, observed)

    while levels := list(pattern.levels(allowed)):
        # Stocks make a long chain too. That their bounds may bind shows at its top.
        depths = np.cumsum([np.isin(variables, pattern.bounded).any() for variables, _ in levels])
        if depths[-1] > _LOOKAHEAD:
            refused = attempt(levels[: np.count_nonzero(depths <= _LOOKAHEAD)])[1]
            top = np.concatenate([level[0] for level in levels[: np.count_nonzero(depths <= 1)]])
            if (hopeless := np.intersect1d(top, refused).astype(int)).size:
                allowed[hopeless] = False
                continue
        solved, refused = attempt(levels)
        if refused:
            allowed[refused] = False
        elif sum(len(level.variables) for level in solved) == len(allowed):
            allowed[solved[-1].variables] = False  # a problem needs a decision
        else:
            return _apply(program, rows, pattern, solved, ranges)
    return None


def _solve(program: Program, levels: list[Level]) -> tuple[list[_Solved], list[int]]:
    """Solve each level's rows for its variables; also list those of a singular level."""
    solved, places = [], np.concatenate([variables for variables, _ in levels])
    keys = _keys(select(program.x, places))
    weights = dict(zip(keys, select(program.gradient, places).elements(), strict=True))
    for variables, rows in levels:
        symbols, functions = select(program.x, variables), select(program.constraints, rows)
        inverse = _inverse(ca.evalf(ca.jacobian(functions, symbols)).sparse())
        if inverse is None:
            return [], variables.tolist()
        multipliers = column([-inverse.T @ column([weights.pop(key) for key in _keys(symbols)])])
        rest = ca.substitute(functions, symbols, ca.SX.zeros(len(rows)))
        later = column([item for item in ca.symvar(rest) if item.element_hash() in weights])
        shares = column([ca.jacobian(rest, later).T @ multipliers])
        for key, share in zip(_keys(later), shares.elements(), strict=True):
            weights[key] = weights[key] + share
        solved.append(_Solved(variables, rows, symbols, column([-inverse @ rest]), multipliers))
    return solved, []


def _keys(symbols: ca.SX) -> list[int]:
    return [item.element_hash() for item in symbols.elements()]


def _inverse(matrix: Any) -> ca.DM | None:
    if np.count_nonzero(diagonal := matrix.diagonal()) == len(diagonal) == matrix.nnz:
        return ca.DM(sp.diags(1 / diagonal, format="csc"))
    scaled = matrix.toarray()
    for axis in (0, 1):
        largest = np.abs(scaled).max(axis=axis, keepdims=True)
        scaled = scaled / np.where(largest > 0, largest, 1.0)
    strengths = np.linalg.svd(scaled, compute_uv=False)
    regular = strengths[-1] > _SINGULAR * strengths[0]
    return ca.DM(np.linalg.inv(matrix.toarray())) if regular else None


def _unsound(
    program: Program,
    pattern: Pattern,
    solved: list[_Solved],
    given: tuple[Box, Box],
    observed: Array,
) -> list[int]:
    """List the totals that must stay. It works upwards, so that a subtotal's range is known."""
    ranges, refused = Ranges(program.symbols, program.boxes(*given)), []
    equality = np.arange(program.constraints.numel()) >= program.g.numel()
    burden = burdens(program)
    burdened: set[int] = set()
    least_of, most_of = np.zeros((2, len(equality)))
    defining = np.concatenate([level.rows for level in solved])
    least_of[defining], most_of[defining] = ranges(column([level.multipliers for level in solved]))
    for level in reversed(solved):
        least, most = least_of[level.rows], most_of[level.rows]
        sound = equality[level.rows] | ((least >= 0) & (most > 0))

        own = np.isin(pattern.bounded, level.variables)
        bounds = select(program.constraints, pattern.bound_rows[own])
        may_bind = ranges(ca.substitute(bounds, level.symbols, level.values))[1] > 0
        sound &= ~np.isin(level.variables, pattern.bounded[own][may_bind])

        beneath = [item for item in ca.symvar(level.values) if item.element_hash() in burdened]
        needed = burden[level.rows] | depends(level.values, column(beneath))
        costless = (least == 0) & (most == 0)
        sound &= needed | ~(observed[level.variables] | costless)

        kept = np.flatnonzero(sound)
        ranges.set(select(level.symbols, kept), ranges(select(level.values, kept)))
        burdened.update(_keys(select(level.symbols, np.flatnonzero(sound & needed))))
        refused += level.variables[~sound].tolist()
    return refused


def _apply(
    program: Program,
    rows: list[Row],
    pattern: Pattern,
    solved: list[_Solved],
    ranges: tuple[Box, Box],
) -> Totals:
    known: dict[int, ca.SX] = {}  # each total in the variables that stay
    for level in reversed(solved):
        beneath = column([item for item in ca.symvar(level.values) if item.element_hash() in known])
        values = ca.substitute(level.values, beneath, column([known[k] for k in _keys(beneath)]))
        known.update(zip(_keys(level.symbols), values.elements(), strict=True))
    places = np.concatenate([level.variables for level in solved])
    symbols = select(program.x, places)
    values = column([known[key] for key in _keys(symbols)])

    defining = np.concatenate([level.rows for level in solved])
    multipliers = column([level.multipliers for level in solved])
    lagrangian = program.f + ca.dot(multipliers, select(program.constraints, defining))
    bounds = pattern.bound_rows[np.isin(pattern.bounded, places)]
    gone, split = np.append(defining, bounds), program.g.numel()
    staying = np.setdiff1d(np.arange(len(rows)), gone)
    kept = np.setdiff1d(np.arange(program.x.numel()), places)
    reduced = Program(
        select(program.x, kept),
        program.u,
        program.theta,
        ca.substitute(lagrangian, symbols, ca.SX.zeros(len(places))),
        select(program.constraints, staying[staying < split]),
        select(program.constraints, staying[staying >= split]),
        program.domain,
        None if program.guess is None else program.guess[kept],
    )
    premises = [
        -multipliers * (defining < split).astype(float),
        ca.substitute(select(program.constraints, bounds), symbols, values),
    ]
    return Totals(
        reduced,
        places,
        [rows[k] for k in gone],
        ca.Function("totals", reduced.symbols, [values]),
        ca.Function("multipliers", reduced.symbols, [column([multipliers, 0 * premises[1]])]),
        ca.Function("premises", reduced.symbols, [column(premises)]),
        ranges,
    )
