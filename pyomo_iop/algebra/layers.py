"""Translate a large arithmetic expression with one CasADi call for each layer of it.

A call from Python costs far more than the node that it makes. Nodes of one kind and one height do
not depend on each other, so they are made together. The graph is the one that results from making
them one by one.
"""

from __future__ import annotations

import functools
import operator
from collections.abc import Callable
from typing import Any

import casadi as ca
import numpy as np
from pyomo.core import expr as ex
from pyomo.core.expr.numvalue import native_types

from pyomo_iop.algebra.tape import column, select

_MOST_HEIGHT = 30  # every layer copies the nodes beneath it
_NODES_A_LAYER = 10  # with fewer, layers save no calls
_OPERATIONS: dict[type, Callable[..., Any]] = {
    ex.SumExpression: sum,
    ex.ProductExpression: operator.mul,
    ex.DivisionExpression: operator.truediv,
    ex.NegationExpression: operator.neg,
}


class _Unsuitable(Exception):
    """The expression holds more than arithmetic, or is too high."""


@functools.cache
def _operation(kind: Any) -> Callable[..., Any] | None:
    return next((rule for base, rule in _OPERATIONS.items() if issubclass(kind, base)), None)


class _Layers:
    """Numbers the nodes. ``parts`` holds a leaf's value, or the numbers of a node's operands."""

    def __init__(self, leaf: Callable[[Any], Any]) -> None:
        self._leaf = leaf
        self._numbers: dict[int, int] = {}
        self._heights: list[int] = []
        self.parts: list[Any] = []
        self.layers: dict[tuple[int, Any], list[int]] = {}

    def add(self, node: Any, depth: int = 0) -> int:
        if (number := self._numbers.get(id(node))) is not None:
            return number
        if depth > _MOST_HEIGHT:
            raise _Unsuitable
        kind: Any
        if type(node) in native_types or not node.is_expression_type():
            part = self._leaf(node)
            height, kind = 0, type(part)
        elif kind := _operation(node.__class__):
            part = [self.add(argument, depth + 1) for argument in node.args]
            height = 1 + max(map(self._heights.__getitem__, part), default=0)
        elif node.is_named_expression_type():
            return self.add(node.args[0], depth + 1)
        else:
            raise _Unsuitable
        number = self._numbers[id(node)] = len(self.parts)
        self.parts.append(part)
        self._heights.append(height)
        self.layers.setdefault((height, kind), []).append(number)
        return number


def _sums(terms: ca.SX, lengths: list[int]) -> ca.SX:
    """Add up consecutive runs of the terms, each from left to right."""
    runs = np.repeat(np.arange(len(lengths)), lengths).tolist()
    pattern = ca.Sparsity(len(lengths), len(runs), list(range(len(runs) + 1)), runs)
    return ca.DM.ones(pattern) @ terms


def by_layers(root: Any, leaf: Callable[[Any], Any]) -> ca.SX | None:
    """Return ``root`` in symbols, if that pays. ``leaf`` gives a leaf's symbol, or its float."""
    nodes = _Layers(leaf)
    try:
        top = nodes.add(root)
    except _Unsuitable:
        return None
    if len(nodes.parts) < _NODES_A_LAYER * len(nodes.layers):
        return None
    made, places = ca.SX(0, 1), np.empty(len(nodes.parts), dtype=int)
    for (height, kind), numbers in sorted(nodes.layers.items(), key=lambda item: item[0][0]):
        parts = [nodes.parts[number] for number in numbers]
        if not height:
            layer = ca.DM(np.array(parts)) if kind is float else column(parts)
        elif kind is sum:
            terms = select(made, places[[number for part in parts for number in part]])
            layer = _sums(terms, list(map(len, parts)))
        else:
            layer = kind(*(select(made, operands) for operands in places[np.transpose(parts)]))
        places[numbers] = made.numel() + np.arange(len(numbers))
        made = column([made, layer])
    return made[int(places[top])]
