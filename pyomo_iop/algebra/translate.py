"""Pyomo expressions as CasADi expressions."""

from __future__ import annotations

import functools
import math
import operator
from collections.abc import Callable
from typing import Any

import casadi as ca
from pyomo.core import expr as ex
from pyomo.core.expr.numeric_expr import MaxExpression, MinExpression
from pyomo.core.expr.numvalue import native_types, value

from pyomo_iop.algebra.layers import by_layers
from pyomo_iop.algebra.log_sum_exp import stable_log
from pyomo_iop.algebra.tape import FUNCTIONS
from pyomo_iop.errors import ModelError

_UNARY = {name: getattr(ca, name) for name in FUNCTIONS} | {"abs": ca.fabs}
_UNARY.update(log=stable_log, log10=lambda a: stable_log(a) * (1 / math.log(10)))
_KINKS = {"abs", "floor", "ceil"}


def _compare(strict: bool, left: Any, right: Any) -> Any:
    return left < right if strict else left <= right


_NODES: list[tuple[type, Callable[..., Any]]] = [
    (ex.SumExpression, lambda _, *terms: functools.reduce(operator.add, terms or [0.0])),
    (ex.ProductExpression, lambda _, a, b: a * b),
    (ex.NegationExpression, lambda _, a: -a),
    (ex.DivisionExpression, lambda _, a, b: ca.SX(a) / b),
    (ex.PowExpression, lambda _, a, b: ca.SX(a) ** b),
    (ex.UnaryFunctionExpression, lambda node, a: _UNARY[node.getname()](ca.SX(a))),
    (ex.Expr_ifExpression, lambda _, test, a, b: ca.if_else(ca.SX(test), a, b)),
    (MaxExpression, lambda _, *terms: functools.reduce(ca.fmax, terms)),
    (MinExpression, lambda _, *terms: functools.reduce(ca.fmin, terms)),
    (ex.InequalityExpression, lambda node, a, b: _compare(node.strict, ca.SX(a), b)),
    (ex.EqualityExpression, lambda _, a, b: ca.eq(ca.SX(a), b)),
    (
        ex.RangedExpression,
        lambda node, a, b, c: ca.logic_and(
            _compare(node.strict[0], a, ca.SX(b)), _compare(node.strict[1], ca.SX(b), c)
        ),
    ),
]


@functools.cache
def _rule(kind: Any) -> Callable[..., Any] | None:
    return next((rule for base, rule in _NODES if issubclass(kind, base)), None)


class Translator:
    """Translates expressions; any Var or Param with no symbol stands for its value.

    Attributes
    ----------
    kinks : list
        The name of each non-smooth operation met, with the operand that makes it switch.
    domain : list
        The operands that must be non-negative for the expressions to be defined.
    """

    def __init__(self, symbols: dict[int, ca.SX], inputs: ca.SX | None = None) -> None:
        self._symbols = symbols
        self._inputs = set() if inputs is None else {k.element_hash() for k in inputs.elements()}
        self.kinks: list[tuple[str, ca.SX]] = []
        self.domain: list[ca.SX] = []

    def __call__(self, root: Any, owner: Any) -> ca.SX:
        """Translate ``root``; ``owner`` is the component that error messages name."""
        if (whole := by_layers(root, lambda node: self._leaf(node, owner))) is not None:
            return whole
        done: dict[int, Any] = {}
        marks: dict[int, int] = {}
        stack = [root]
        while stack:
            node = stack[-1]
            if id(node) in done:
                stack.pop()
            elif type(node) in native_types or not node.is_expression_type():
                done[id(node)] = self._leaf(node, owner)
            elif id(node) not in marks:
                marks[id(node)] = len(self.domain)
                stack.extend(reversed(node.args))
            else:
                operands = [done[id(argument)] for argument in node.args]
                done[id(node)] = self._apply(node, operands, owner)
                if isinstance(node, ex.Expr_ifExpression):  # only one branch need be defined
                    del self.domain[marks[id(node)] :]
        return ca.SX(done[id(root)])

    def _leaf(self, node: Any, owner: Any) -> Any:
        if id(node) in self._symbols:
            return self._symbols[id(node)]
        number = None if node is None else value(node, exception=False)
        try:
            if number is not None and number == number:
                return float(number)
        except (TypeError, ValueError):
            pass
        raise ModelError(
            f"{owner} uses {node}, which has no numeric value. Give it one, or list it in "
            "inputs or unknowns."
        )

    def _limit_base(self, base: ca.SX, exponent: ca.SX) -> None:
        """Only a whole exponent allows a negative base. The inputs may decide whether it is one."""
        if exponent.is_constant():
            self.domain += [] if float(exponent).is_integer() else [base]
        elif all(item.element_hash() in self._inputs for item in ca.symvar(exponent)):
            self.domain.append(ca.if_else(ca.eq(exponent, ca.floor(exponent)), 1, base))
        else:
            self.domain.append(base)

    def _apply(self, node: Any, operands: list[Any], owner: Any) -> Any:
        if node.is_named_expression_type():
            return operands[0]
        rule = _rule(node.__class__)
        if rule is None:
            raise ModelError(
                f"{owner} uses {node.getname()}, which cannot be differentiated. Write it "
                "with Pyomo's algebraic functions."
            )
        if isinstance(node, ex.UnaryFunctionExpression):
            if node.getname() in _KINKS:
                self.kinks.append((node.getname(), ca.SX(operands[0])))
            elif node.getname() in ("log", "log10", "sqrt"):
                self.domain.append(ca.SX(operands[0]))
        elif isinstance(node, ex.PowExpression):
            self._limit_base(*map(ca.SX, operands))
        elif isinstance(node, ex.Expr_ifExpression):
            self.kinks.append(("Expr_if", ca.SX(operands[0])))
        elif isinstance(node, MaxExpression | MinExpression):
            self.kinks.append((node.getname(), ca.SX(ca.vertcat(*operands))))
        result = rule(node, *operands)
        root = isinstance(node, ex.UnaryFunctionExpression) and node.getname() == "sqrt"
        if root and result.is_op(ca.OP_FABS):
            self.kinks.append(("sqrt of a square", result))
        return result
