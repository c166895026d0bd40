"""The variables in Pyomo expressions."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from typing import Any

from pyomo.core.expr.visitor import IdentifyVariableVisitor


def variables_in(expressions: Iterable[Any], include_fixed: bool = True) -> Iterator[Any]:
    """Like Pyomo's ``identify_variables``, whose one shared walker fails in several threads."""
    walker = IdentifyVariableVisitor(include_fixed=include_fixed)
    for expression in expressions:
        yield from walker.walk_expression(expression)
