"""Give each row that a binary can switch off its M, as an expression in the inputs and unknowns."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import casadi as ca
import numpy as np

from pyomo_iop.algebra import Array
from pyomo_iop.algebra.extremes import Ends, extremes, first_usable, implied_ends
from pyomo_iop.algebra.kernel import Kernel
from pyomo_iop.algebra.tape import column, depends, held, select
from pyomo_iop.errors import ModelError, listing

_TRIALS = 8  # of each kind


class Switch(NamedTuple):
    """The row at ``place`` need not hold where ``unless`` is one or more.

    ``domain`` lists what must not be negative for the row to be defined. The user's ``big_m``, if
    it is not empty, serves where the bounds give none.
    """

    place: int
    name: str
    unless: ca.SX
    big_m: ca.SX
    domain: list[ca.SX]


def _trial_points(present: Array) -> Array:
    """The parameters' own values are often placeholders, at which ``1 / (1 - u)`` has no value.

    So fractions are tried after them, and then larger numbers.
    """
    rng, shape = np.random.default_rng(0), (len(present), _TRIALS)
    own = np.where(np.isfinite(present) & (present != 0), present, 1.0)
    return np.column_stack([own, rng.uniform(0, 1, shape), 10 ** rng.uniform(0, 6, shape)])


def switched(
    rows: ca.SX,
    equal: Array,
    switches: list[Switch],
    x: ca.SX,
    parameters: ca.SX,
    *,
    present: Array,
    names: list[str],
) -> ca.SX:
    """Return the rows, with the most that it can be violated taken off each one that is off.

    ``present`` are the parameters' values in the model, and ``names`` are those of ``x``.
    """
    points = _trial_points(present)

    def trial(values: ca.SX) -> Array:
        return Kernel([parameters], [values])(points)[0]

    places = [switch.place for switch in switches]
    plain = ~depends(rows, x, 2)
    plain[places] = False
    firm = column(
        [select(rows, np.flatnonzero(plain)), -select(rows, np.flatnonzero(plain & equal))]
    )
    for ends in implied_ends(firm, x, trial):
        most = extremes(select(rows, places), x, parameters, ends)[1]
        if (finite := np.asarray(np.isfinite(trial(most)).any(axis=1))).all():
            break
    _check_domains(switches, x, parameters, ends, trial)
    values = rows.elements()
    for switch, big_m, known in zip(switches, most.elements(), finite, strict=True):
        if not known and switch.big_m.is_empty():
            bounded = np.isfinite(trial(ends[1] - ends[0])).any(axis=1)
            unbounded = ~bounded & held(values[switch.place], x)
            loose = listing([names[k] for k in np.flatnonzero(unbounded)]) or "its terms"
            raise ModelError(
                f"{switch.name} holds only in some cases, and no bound says how far it may be "
                f"violated in the others. Give {loose} finite bounds."
            )
        big_m = ca.fmax(big_m, 0) if known else ca.norm_inf(switch.big_m)
        values[switch.place] = (
            0 if big_m.is_zero() else values[switch.place] - big_m * switch.unless
        )
    return column(values)


def _check_domains(
    switches: list[Switch], x: ca.SX, parameters: ca.SX, ends: Ends, trial: Callable[[ca.SX], Array]
) -> None:
    """A row that is off is still evaluated, so it would confine the decisions to its domain."""
    owners = [switch.name for switch in switches for _ in switch.domain]
    operands = column([operand for switch in switches for operand in switch.domain])
    least = trial(extremes(operands, x, parameters, ends)[0])
    outside = (first_usable(least, ~np.isnan(least)) < 0) & depends(operands, x)
    if outside.any():
        raise ModelError(
            f"{owners[int(outside.argmax())]} holds only in some cases, but a root, power or "
            "logarithm in it is undefined within the bounds of the decisions. Tighten those, or "
            "give it a variable of its own."
        )
