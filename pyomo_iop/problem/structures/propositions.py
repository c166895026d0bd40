"""A ``LogicalConstraint`` as rows. Every connective counts how many of its operands are true.

A nested one gets a binary that is one just if the count is right (Tseitin's transformation).
"""

from __future__ import annotations

import itertools
from typing import Any

from pyomo.common.numeric_types import native_logical_types
from pyomo.core.expr import logical_expr as logic
from pyomo.core.expr.relational_expr import RelationalExpression

from pyomo_iop.errors import ModelError
from pyomo_iop.problem.structures.rules import Rules, rule_of


class Proposition:
    """States one logical constraint. ``plain`` tells an operand that is never wanted false."""

    def __init__(self, rules: Rules, name: str) -> None:
        self._rules, self._name, self._numbers = rules, name, itertools.count()

    def _label(self) -> str:
        return f"{self._name}.part[{next(self._numbers)}]"

    def require(self, node: Any, unless: Any) -> None:
        if isinstance(node, logic.AndExpression):
            for operand in node.args:
                self.require(operand, unless)
        elif isinstance(node, RelationalExpression):
            self._rules.add(rule_of(self._label(), node, unless))
        else:
            for shortfall in self._shortfalls(node, plain=True):
                self._rules.at_most(self._label(), shortfall, 0, unless)

    def _shortfalls(self, node: Any, plain: bool) -> list[Any]:
        """Return whole-valued expressions, of which none is positive just if the node is true."""
        if isinstance(node, logic.AndExpression | logic.OrExpression):
            needed = node.nargs() if isinstance(node, logic.AndExpression) else 1
            return [needed - self._count(node.args, plain)]
        if isinstance(node, logic.ImplicationExpression):
            return [self._truth(node.args[0], False) - self._truth(node.args[1], plain)]
        if isinstance(node, logic.AtLeastExpression):
            return [node.args[0] - self._count(node.args[1:], plain)]
        if isinstance(node, logic.AtMostExpression):
            return [self._count(node.args[1:], False) - node.args[0]]
        if isinstance(node, logic.ExactlyExpression):
            excess = self._count(node.args[1:], False) - node.args[0]
        elif isinstance(node, logic.XorExpression):
            excess = self._count(node.args, False) - 1
        elif isinstance(node, logic.EquivalenceExpression):
            excess = self._truth(node.args[0], False) - self._truth(node.args[1], False)
        elif isinstance(node, logic.AllDifferentExpression):
            raise ModelError(
                f"{self._name} uses all_different, which cannot be read. Write a Disjunction for "
                "each pair."
            )
        else:
            return [1 - self._truth(node, plain)]
        return [excess, -excess]

    def _count(self, nodes: Any, plain: bool) -> Any:
        return sum(self._truth(node, plain) for node in nodes)

    def _truth(self, node: Any, plain: bool) -> Any:
        """Return what is one if the node is true, and else zero."""
        rules = self._rules
        if type(node) in native_logical_types:
            return int(node)
        if not node.is_expression_type():
            return rules.truth(node) if node.is_variable_type() else int(node())
        if isinstance(node, logic.NotExpression):
            return 1 - self._truth(node.args[0], False)
        if isinstance(node, RelationalExpression):
            if not plain:
                raise ModelError(
                    f"{self._name} depends on {node} being false, which leaves no closed set. "
                    "Write both cases in a Disjunction."
                )
            self.require(node, 1 - (holds := rules.helper(self._label())))
            return holds
        flags = [self._flag(shortfall) for shortfall in self._shortfalls(node, plain)]
        # Of the two sides of an equality, at least one always holds.
        return sum(flags) - (len(flags) - 1)

    def _flag(self, shortfall: Any) -> Any:
        holds = self._rules.helper(self._label())
        self._rules.at_most(self._label(), shortfall, 0, unless=1 - holds)
        self._rules.at_most(self._label(), 1 - shortfall, 0, unless=holds)
        return holds
