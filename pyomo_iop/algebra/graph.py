"""Read and rewrite the graph of a scalar CasADi expression, without recursion."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import casadi as ca

CURVED = 3  # the degree of anything but a polynomial of degree two or less


class Match(NamedTuple):
    """How to replace a node: ``build`` gets its ``operands``, once those have been rewritten."""

    operands: list[ca.SX]
    build: Callable[[list[ca.SX]], ca.SX]


class Term(NamedTuple):
    """A product of ``factors`` that hold a variable, and a ``weight`` that holds none."""

    weight: ca.SX
    factors: tuple[ca.SX, ...]

    @property
    def value(self) -> ca.SX:
        value = self.weight
        for factor in self.factors:
            value = value * factor
        return value


def operands(node: ca.SX) -> list[ca.SX]:
    return [] if node.is_leaf() else [node.dep(k) for k in range(node.n_dep())]


def same(one: ca.SX, other: ca.SX) -> bool:
    return bool(one.element_hash() == other.element_hash())


def chain(node: ca.SX) -> list[ca.SX]:
    """Return the operands of a run of one associative operation, such as a long sum."""
    code, found, pending = node.op(), [], [node]
    while pending:
        part = pending.pop()
        if part.op() == code:
            pending += reversed(operands(part))
        else:
            found.append(part)
    return found


class Rewriter:
    """Replaces the nodes for which ``rule`` has a match. A shared node is replaced once."""

    def __init__(self, rule: Callable[[ca.SX], Match | None]) -> None:
        self._rule = rule
        self._done: dict[int, tuple[ca.SX, ca.SX]] = {}  # the node is kept, so that its hash is

    def __call__(self, root: ca.SX) -> ca.SX:
        pending: list[tuple[ca.SX, Match | None, list[ca.SX] | None]] = [(root, None, None)]
        while pending:
            node, match, parts = pending.pop()
            if (key := node.element_hash()) in self._done:
                continue
            if parts is None:
                match = self._rule(node)
                parts = match.operands if match else operands(node)
                pending += [(node, match, parts), *((part, None, None) for part in parts[::-1])]
                continue
            new = [self._done[part.element_hash()][1] for part in parts]
            if match:
                result = match.build(new)
            elif all(map(same, parts, new)):
                result = node
            else:
                result = (ca.SX.unary if len(new) == 1 else ca.SX.binary)(node.op(), *new)
            self._done[key] = node, result
        return self._done[root.element_hash()][1]


class Polynomials:
    """Degrees and terms in some variables; every other symbol counts as a number."""

    def __init__(self, variables: ca.SX) -> None:
        self._degrees = {item.element_hash(): (item, 1) for item in variables.elements()}

    def add_variable(self, variable: ca.SX) -> None:
        self._degrees[variable.element_hash()] = variable, 1

    def degree(self, root: ca.SX) -> int:
        """Return 0, 1, 2 or ``CURVED``."""
        pending: list[tuple[ca.SX, list[ca.SX] | None]] = [(root, None)]
        while pending:
            node, parts = pending.pop()
            if (key := node.element_hash()) in self._degrees:
                continue
            if parts is None:
                parts = operands(node)
                pending += [(node, parts), *((part, None) for part in parts)]
            else:
                degrees = [self._degrees[part.element_hash()][1] for part in parts]
                self._degrees[key] = node, min(_degree(node.op(), degrees), CURVED)
        return self._degrees[root.element_hash()][1]

    def terms(self, root: ca.SX) -> list[Term]:
        """Split a sum into its terms. A sum that is multiplied by another factor stays whole."""
        found, pending = [], [(ca.SX(1), root)]
        while pending:
            weight, factors = self._product(*pending.pop())
            if len(factors) == 1 and factors[0].op() in (ca.OP_ADD, ca.OP_SUB):
                first, second = operands(factors[0])
                pending += [(weight if factors[0].op() == ca.OP_ADD else -weight, second)]
                pending += [(weight, first)]
            else:
                found.append(Term(weight, factors))
        return found

    def _product(self, weight: ca.SX, root: ca.SX) -> Term:
        factors, pending = [], [root]
        while pending:
            node = pending.pop()
            code, parts = node.op(), operands(node)
            if not self.degree(node):
                weight = weight * node
            elif code in (ca.OP_NEG, ca.OP_TWICE):
                weight, pending = weight * (-1 if code == ca.OP_NEG else 2), pending + parts
            elif code in (ca.OP_MUL, ca.OP_SQ):
                pending += parts[::-1] if code == ca.OP_MUL else parts * 2
            elif code == ca.OP_DIV and not self.degree(parts[1]):
                weight, pending = weight / parts[1], pending + parts[:1]
            else:
                factors.append(node)
        return Term(weight, tuple(factors))


def _degree(code: int, degrees: list[int]) -> int:
    if not any(degrees):
        return 0
    if code in (ca.OP_ADD, ca.OP_SUB, ca.OP_NEG, ca.OP_TWICE):
        return max(degrees)
    if code in (ca.OP_MUL, ca.OP_SQ):
        return degrees[0] + degrees[-1]
    if code == ca.OP_DIV and not degrees[1] or code == ca.OP_IF_ELSE_ZERO and not degrees[0]:
        return max(degrees)
    return CURVED
