"""Translate a Pyomo model's objective, constraints and bounds into a ``Program``."""

from __future__ import annotations

from typing import Any, NamedTuple

import casadi as ca
import numpy as np
import pyomo.environ as pyo

from pyomo_iop.algebra.tape import column, depends, involves, select
from pyomo_iop.algebra.translate import Translator
from pyomo_iop.errors import ModelError, listing
from pyomo_iop.problem.affine import Affine, stack
from pyomo_iop.problem.big_m import Switch, switched
from pyomo_iop.problem.components import current_values
from pyomo_iop.problem.piecewise import Curve
from pyomo_iop.problem.program import Program
from pyomo_iop.problem.structures.rules import Rule

_JUMPS = ("floor", "ceil", "Expr_if")


class Row(NamedTuple):
    """One scalar constraint: ``name`` is unique, ``source`` is the Pyomo component's name.

    A row that a reduction has added names the ``term`` of its source that it stands for.
    """

    name: str
    source: str
    side: str  # "lb", "ub" or "eq"
    is_bound: bool = False
    term: str = ""

    @property
    def shown(self) -> str:
        """The row in the user's words, for a message."""
        return f"{self.term} in {self.source}" if self.term else self.name


def the_objective(model: Any) -> Any:
    """Return the model's one active objective."""
    objectives = list(model.component_data_objects(pyo.Objective, active=True))
    if len(objectives) != 1:
        names = f" ({listing([o.name for o in objectives])})" if objectives else ""
        raise ModelError(
            f"the model must have one active objective, but has {len(objectives)}{names}"
        )
    return objectives[0]


class Reader:
    """Collects the rows of a forward problem, and those that restrict the unknowns alone."""

    def __init__(self, decisions: list[Any], inputs: list[Any], unknowns: list[Any]) -> None:
        groups = decisions, inputs, unknowns
        self.x, self.u, self.theta = (
            ca.SX.sym(name, len(group)) for name, group in zip("xut", groups, strict=True)
        )
        self._decisions, self._given = decisions, inputs + unknowns
        self._symbols = {
            id(member): symbol
            for group, symbols in zip(groups, (self.x, self.u, self.theta), strict=True)
            for member, symbol in zip(group, symbols.elements(), strict=True)
        }
        self._translate = Translator(self._symbols, self.u)
        self._positions = {key: k for k, key in enumerate(self._symbols)}
        self._rows: list[tuple[Row, Affine | ca.SX]] = []
        self._switches: list[Switch] = []
        #: Whether a decision is under abs, a maximum or a minimum.
        self.kinked = False

    @property
    def domain(self) -> list[ca.SX]:
        """All that must not be negative, for the expressions to be defined."""
        return self._translate.domain

    def expression(self, expression: Any, owner: str) -> ca.SX:
        """Translate one expression, which must be continuous in the decisions."""
        result = self._translate(expression, owner)
        for name, operand in self._translate.kinks:
            if name not in _JUMPS:
                self.kinked = self.kinked or involves(operand, self.x)
            elif involves(operand, self.x):
                raise ModelError(
                    f"the forward problem must be convex, but {owner} applies {name} to a "
                    "decision, which can make it jump. Write a kink with abs, pyomo_iop.maximum or "
                    "pyomo_iop.minimum."
                )
        self._translate.kinks.clear()
        return result

    def measurement(self, expression: Any, owner: str) -> ca.SX:
        """Translate an expression that is only observed: it restricts nothing, and may kink."""
        translate = Translator(self._symbols)
        result = translate(expression, owner)
        for name, operand in translate.kinks:
            if name in _JUMPS and involves(operand, self.x):
                raise ModelError(
                    f"{owner} in observed applies {name} to a decision, which can make it jump. "
                    "Observe the decision itself."
                )
        return result

    def _terms(self, parts: tuple[Any, Any, Any], source: str) -> list[Any]:
        """Read a row's limits and body: as coefficients if all are affine, which is quicker."""
        affine = [None if part is None else Affine.of(part, self._positions) for part in parts]
        if all(
            (part is None) == (terms is None) for part, terms in zip(parts, affine, strict=True)
        ):
            return affine
        return [None if part is None else self.expression(part, source) for part in parts]

    def _add(self, source: str, parts: tuple[Any, Any, Any], equality: bool, bound: bool) -> None:
        lower, body, upper = self._terms(parts, source)
        if equality:
            self._rows.append((Row(source, source, "eq"), body - upper))
            return
        sides = {
            side: limit - body if side == "lb" else body - limit
            for side, limit in (("lb", lower), ("ub", upper))
            if limit is not None and not (limit.is_constant() and np.isinf(float(limit)))
        }
        for side, row in sides.items():
            name = f"{source}.{side}" if bound or len(sides) == 2 else source
            self._rows.append((Row(name, source, side, bound), row))

    def _values(self) -> ca.SX:
        """Return the rows' expressions, in the order in which they were added."""
        values = [value for _, value in self._rows]
        affine = [value for value in values if isinstance(value, Affine)]
        others = [value for value in values if not isinstance(value, Affine)]
        order = np.argsort([not isinstance(value, Affine) for value in values], kind="stable")
        rows = column([stack(affine, self.x, column([self.u, self.theta])), *others])
        rows = select(rows, np.argsort(order))
        if not self._switches:
            return rows
        equal = np.array([row.side == "eq" for row, _ in self._rows])
        names = [var.name for var in self._decisions]
        symbols, present = (self.x, column([self.u, self.theta])), current_values(self._given)
        return switched(rows, equal, self._switches, *symbols, present=present, names=names)

    def add_rule(self, rule: Rule) -> None:
        name, (lower, body, upper) = rule.name, rule.parts
        unless = rule.unless if isinstance(rule.unless, int) else self.expression(rule.unless, name)
        if isinstance(unless, int) or unless.is_constant():
            if not float(unless):
                self._add(name, rule.parts, rule.equality, False)
            return
        first_row, first_operand = len(self._rows), len(self.domain)
        self._add(name, (upper if rule.equality else lower, body, upper), False, False)
        domain = self.domain[first_operand:]
        big_m = column([self.expression(size, name) for size in rule.big_m])
        for place in range(first_row, len(self._rows)):
            self._switches.append(Switch(place, name, unless, big_m, domain))

    def add_bounds(self, var: Any, name: str) -> None:
        self._add(name, (var.lower, var, var.upper), False, True)

    def curve(self, curve: Curve) -> Curve:
        """Return a Piecewise function in symbols, with no Pyomo object."""
        x, y = (self.expression(var, curve.name) for var in (curve.x, curve.y))
        return curve._replace(x=x, y=y)

    def check_fixed_bounds(self, var: Any) -> None:
        """Refuse an unknown whose bounds would change from row to row."""
        for limit in (var.lower, var.upper):
            if limit is not None and not self.expression(limit, var.name).is_constant():
                raise ModelError(
                    f"the bounds of the unknown {var.name} depend on an input or another "
                    "unknown. Write that limit as a constraint."
                )

    def finish(self, f: ca.SX) -> tuple[Program, list[Row], list[Row], ca.SX]:
        """Return the program and its rows, then the rows on the unknowns and their expressions."""
        rows = [row for row, _ in self._rows]
        values = self._values()
        forward = depends(values, self.x) | depends(values, self.u)
        restricting = depends(values, self.theta) & ~forward
        equality = np.array([row.side == "eq" for row in rows], dtype=bool)
        for k in np.flatnonzero(~forward & ~restricting):
            excess = float(ca.evalf(values[int(k)]))
            if (abs(excess) if equality[k] else excess) > 1e-9:
                raise ModelError(f"{rows[k].name} holds only fixed values, and they violate it")
        domain = column(self._translate.domain)
        affine = depends(domain, self.x) & ~depends(domain, self.x, 2)
        g, h, own = (
            np.flatnonzero(flags)
            for flags in (forward & ~equality, forward & equality, restricting)
        )
        program = Program(
            self.x,
            self.u,
            self.theta,
            f,
            select(values, g),
            select(values, h),
            select(domain, np.flatnonzero(affine)),
            np.nan_to_num(current_values(self._decisions)),
        )
        return program, [rows[k] for k in (*g, *h)], [rows[k] for k in own], select(values, own)
