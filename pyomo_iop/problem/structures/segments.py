"""A ``Piecewise`` of any shape, and an ordered set: each picks one of several segments."""

from __future__ import annotations

from typing import Any

import pyomo.environ as pyo
from pyomo.core.base.piecewise import Bound

from pyomo_iop.problem.structures.rules import Rules


def in_order(sos: Any) -> list[Any]:
    """Return the members of an ``SOSConstraint`` in the order of their weights."""
    return [member for member, _ in sorted(sos.get_items(), key=lambda item: item[1])]


def _choice(rules: Rules, name: str, count: int) -> list[Any]:
    if count == 1:
        return [1]
    picked = [rules.helper(f"{name}.picked[{k}]") for k in range(count)]
    rules.equal(f"{name}.one", sum(picked), 1)
    return picked


def state_ordered_set(rules: Rules, sos: Any, unless: Any) -> None:
    """Only the members in one window, of ``level`` neighbours, may differ from zero."""
    members, width = in_order(sos), sos.level
    if len(members) <= width:
        return
    windows = _choice(rules, sos.name, len(members) - width + 1)
    for k, member in enumerate(members):
        covered = sum(windows[max(k - width + 1, 0) : k + 1])
        rules.equal(f"{sos.name}[{member.name}]", member, 0, unless + covered)


def state_segments(rules: Rules, block: Any, corners: tuple[Any, Any], unless: Any) -> None:
    """The point lies some way along the segment that is picked. A jump is an upright segment."""
    name, (x, y) = block.name, block.referenced_variables()
    picked = _choice(rules, name, len(corners[0]) - 1)
    along = [rules.helper(f"{name}.along[{k}]", pyo.UnitInterval) for k in range(len(picked))]
    for k, (share, flag) in enumerate(zip(along, picked, strict=True)):
        rules.at_most(f"{name}.within[{k}]", share, flag)
    point, value = (
        sum(ends[k] * picked[k] + (ends[k + 1] - ends[k]) * along[k] for k in range(len(picked)))
        for ends in corners
    )
    rules.equal(f"{name}.point", x, point, unless)
    if block._bound_type == Bound.Equal:
        rules.equal(f"{name}.value", y, value, unless)
    else:
        lesser, greater = (y, value) if block._bound_type == Bound.Upper else (value, y)
        rules.at_most(f"{name}.value", lesser, greater, unless)
