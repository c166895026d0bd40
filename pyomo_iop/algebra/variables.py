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


def among(expressions: Iterable[Any], members: list[Any]) -> list[Any]:
    """Return those of some Vars and Params that the expressions hold."""
    seen, pending = set(), list(expressions)
    while pending:
        node = pending.pop()
        if id(node) not in seen:
            seen.add(id(node))
            if hasattr(node, "is_expression_type") and node.is_expression_type():
                pending += node.args
    return [member for member in members if id(member) in seen]
