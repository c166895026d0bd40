"""Guess a unit for each variable of an integer program, which owes nothing to a big M.

A limit may be any number that is large enough, so it says only that a variable is no larger. What a
variable *must* reach is a real size: a demand, a least output, the length of a job, the bottom of
the objective's curve. So these needs come first, and the least limit nearby serves only where there
is no need. All this is a guess. A solution tells the real sizes, and is judged by those.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import casadi as ca
import numpy as np

from pyomo_iop.algebra import Array
from pyomo_iop.algebra.kernel import Kernel
from pyomo_iop.algebra.tape import column, depends, involves, select
from pyomo_iop.forward.integer.affine import Affine, gather
from pyomo_iop.forward.integer.frame import LOOSE, NOISE, Frame, raised, shared_slopes
from pyomo_iop.problem.program import Program

_PROBES = np.logspace(0, -12, 13) / LOOSE  # in units: where a curve may have turned already


def _lowered(rows: Affine, limit: Array, open_: Array) -> Array:
    """Cut the ``open_`` limits that dwarf a neighbour's; each once, so that no cycle compounds."""
    slopes = shared_slopes(rows)
    while open_.any():
        terms = np.where(slopes > 0, slopes * limit[rows.variable], np.inf)
        least = rows.by_row(terms, np.fmin, np.inf)
        offered = rows.by_variable(least[rows.row] / slopes, np.fmin, np.inf)
        loose = open_ & (limit > LOOSE * offered)
        if not loose.any():
            break
        limit, open_ = np.where(loose, offered, limit), open_ & ~loose
    return limit


def _needs_and_limits(rows: Affine, lower: Array, upper: Array, origin: Array) -> list[Array]:
    """Return what each inequality may need of its continuous terms, or 0; and what it allows them.

    A need is a violation at the origin, or else the first that steps of the integers bring about.
    """
    terms = rows.entries * origin[rows.variable]
    noise = NOISE * (np.abs(rows.sides) + rows.by_row(np.abs(terms)))
    room = rows.sides - rows.by_row(terms)
    steps = np.where(rows.whole[rows.variable, None], np.abs(rows.entries), 0.0)
    can_rise, can_fall = (upper > origin)[rows.variable], (lower < origin)[rows.variable]
    against = steps * np.where(rows.entries > 0, can_rise, can_fall)
    step = rows.by_row(against, np.fmax)
    used = np.fmin(step * np.maximum(np.ceil((room - noise) / step), 1), rows.by_row(against))
    needs = np.where(room < -noise, -room, used - room)
    limits = np.maximum(np.where(room > noise, room, 0.0), rows.by_row(steps, np.fmax))
    return [np.where(needs > noise, needs, 0.0), np.where(limits > 0, limits, np.inf)]


def _sized(frame: Frame, turns: Array) -> Frame:
    """Find the units. ``turns`` are the distances at which a curve turns or binds, or else 0."""
    rows, whole = frame.rows.one_sided(), frame.rows.whole[:, None]
    lower, upper, origin = frame.lower, frame.upper, frame.origin
    needs, limits = _needs_and_limits(rows, lower, upper, origin)
    fixed = upper - lower <= NOISE * np.abs(origin)
    width = np.where(fixed, np.inf, upper - lower)
    unit = raised(rows, needs, np.zeros(width.shape), width)
    if turns.any():
        unit = raised(rows, needs, np.where(unit > 0, unit, np.minimum(turns, width)), width)
    limit = rows.by_variable(limits[rows.row] / np.abs(rows.entries), np.fmin, np.inf)
    limit = np.where(fixed, np.inf, np.minimum(limit, width))
    unknown = ~whole & ((unit == 0) | ((unit <= NOISE * limit) & (limit < np.inf)))
    unit = _lowered(rows, np.where(unknown, limit, unit), unknown)
    return replace(frame, unit=np.where(whole | np.isinf(unit), 1.0, unit))


class Framing:
    """``parameters ->`` the cases' frame. The last is kept, since a search asks for the same rows.

    A *curve* is a nonlinear row, or the objective's slope in a continuous variable if that varies.
    """

    def __init__(self, program: Program, whole: Array, rows: Callable[[Array], Affine]) -> None:
        self._whole, self._rows, self._quadratic = whole, rows, program.kind != "smooth convex"
        self._sloped = np.flatnonzero(depends(program.gradient, program.x) & ~whole)
        bent = np.flatnonzero(program.nonlinear_rows)
        curves = column([select(program.gradient, self._sloped), select(program.constraints, bent)])
        bends = select(ca.densify(ca.diag(program.hessian)), self._sloped)
        self._curves = Kernel([program.x, program.parameters], [curves, bends])
        #: Pairs of a curve and a variable whose size it may tell.
        row, variable = select(program.jacobian, bent).sparsity().get_triplet()
        self._curve = np.r_[: len(self._sloped), len(self._sloped) + np.array(row, dtype=int)]
        self._variable = np.append(self._sloped, variable).astype(int)
        everything = column([program.constraints, curves])
        self._relevant = np.zeros(program.parameters.numel(), dtype=bool)
        if involves(everything, program.parameters):
            self._relevant[:] = ca.which_depends(everything, program.parameters, 1, False)
        self._last: tuple[Array, Frame] | None = None

    def __call__(self, parameters: Array) -> Frame:
        if not self._relevant.any():
            parameters = np.ones((len(parameters), 1))
        key, last = parameters[self._relevant], self._last
        if last is None or not np.array_equal(key, last[0]):
            last = self._last = key, self._frame(parameters)
        return last[1]

    @np.errstate(all="ignore")
    def _frame(self, parameters: Array) -> Frame:
        rows = self._rows(parameters)
        lower, upper = rows.implied_bounds()
        origin = np.nan_to_num(np.clip(0.0, lower, upper), posinf=0.0, neginf=0.0)
        frame, turns = Frame(rows, lower, upper, origin, np.ones(origin.shape)), 0.0 * origin
        if self._whole.all():
            return frame
        if self._sloped.size:  # Newton's step in each variable by itself
            curves, bends = self._curves(origin, parameters)
            turns[self._sloped] = np.nan_to_num(np.abs(curves[: len(bends)] / bends), posinf=0.0)
        frame = _sized(frame, turns)
        if self._quadratic:
            return frame
        probed = np.where(turns > 0, turns, self._probed(frame, parameters))
        return _sized(frame, probed) if (probed != turns).any() else frame

    def _probed(self, frame: Frame, parameters: Array) -> Array:
        """Return the least step, far below a unit, at which a curve changes its sign; else 0."""
        steps = np.where(frame.upper > frame.origin, frame.unit, -frame.unit)
        steps[self._whole] = 0.0
        x = frame.origin[:, :, None] + steps[:, :, None] * _PROBES
        curves = self._curves(x, parameters[:, :, None])[0]
        changes = np.where(curves * curves[:, :, -1:] < 0, _PROBES, np.inf).min(axis=2)
        least = gather(np.minimum, self._variable, changes[self._curve], len(steps), np.inf)
        return np.abs(steps) * np.nan_to_num(least, posinf=0.0)
