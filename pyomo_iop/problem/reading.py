"""A Pyomo model in symbols, as its author wrote it."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, NamedTuple

import casadi as ca
import numpy as np
import pyomo.environ as pyo

from pyomo_iop.algebra import Array
from pyomo_iop.algebra.tape import column, held, select
from pyomo_iop.errors import ModelError, listing
from pyomo_iop.problem import components
from pyomo_iop.problem.observables import Observable, Source, listed, observation, read_observed
from pyomo_iop.problem.program import Program
from pyomo_iop.problem.reader import Reader, Row, the_objective
from pyomo_iop.problem.semidefinite import find_matrices
from pyomo_iop.problem.space import ParameterSpace
from pyomo_iop.problem.structures.frozen import frozen
from pyomo_iop.problem.structures.rules import Rule
from pyomo_iop.problem.structures.walk import Walk


class Statement(NamedTuple):
    """The problem before any reduction. Results and saved fits speak of this one."""

    decisions: list[str]
    whole: Array
    program: Program
    rows: list[Row]
    observables: list[Observable]
    #: Each Piecewise function's breakpoints and values, by its name.
    curves: dict[str, list[float]]
    #: How many of the decisions are the user's own. The rest serve a structure, such as an SOS.
    shown: int

    def cells(self) -> ca.SX:
        """Return what is observed, with every multiplier at one."""
        return observation(self.observables, self.program, ca.SX.ones(len(self.rows)))


class Reading:
    """Checks and translates a model. It holds Pyomo objects, so a ``Model`` does not keep it.

    Without ``as_lines``, every Piecewise gets binaries, although it may be convex.
    """

    def __init__(
        self,
        model: Any,
        inputs: Any,
        unknowns: Any,
        observed: Any,
        bounds: Mapping | None,
        as_lines: bool = True,
    ) -> None:
        components.check_model(model)
        self.inputs = components.flatten(model, inputs, "inputs")
        self.unknowns = components.flatten(model, unknowns, "unknowns")
        if not self.unknowns:
            raise ModelError("unknowns is empty: list at least one Var or mutable Param")
        given = self.inputs + self.unknowns
        components.check_distinct(given, "inputs and unknowns")
        self.objective = the_objective(model)
        self.sign = 1.0 if self.objective.sense == pyo.minimize else -1.0

        walk = Walk(model, self.inputs, self.unknowns, as_lines)
        own, curves = self._own_decisions(model, walk), walk.curves
        self.decisions = own + walk.helpers
        self._names = [var.name for var in self.decisions]
        self.reader = Reader(self.decisions, self.inputs, self.unknowns)
        program, rows, self.space = self._translate(walk.rules, bounds)
        self.curves = [self.reader.curve(curve) for curve in curves]

        self.observed = listed(model, observed, self.decisions, walk)
        self.statement = Statement(
            self._names,
            components.whole_flags(self.decisions),
            program,
            rows,
            read_observed(self.observed, Source(self.reader, self.decisions, rows, self.sign)),
            {curve.name: np.append(curve.points, curve.values).tolist() for curve in curves},
            len(own),
        )
        self.warnings = frozen(model, given, walk.symbolic) + self._check_use()

    def _own_decisions(self, model: Any, walk: Walk) -> list[Any]:
        parts = (part for rule in walk.rules for part in rule.parts if part is not None)
        stand_ins = list(walk.stand_ins.values())
        taken = [*self.inputs, *self.unknowns, *walk.passed_over, *stand_ins, *walk.helpers]
        own = components.find_decisions(model, [self.objective.expr, *parts], taken) + stand_ins
        if not own:
            raise ModelError(
                "the model has no decision: every Var is fixed, an input or an unknown"
            )
        return own

    def roles(self) -> tuple[Array, Array]:
        """Flag the decisions that may be substituted, and those that what is observed holds."""
        stated, program = self.statement, self.statement.program
        priced = select(program.constraints, [k for part in stated.observables for k in part.rows])
        needed = column([priced, *(end for curve in self.curves for end in (curve.x, curve.y))])
        return ~stated.whole & ~held(needed, program.x), held(stated.cells(), program.x)

    def _translate(
        self, rules: list[Rule], bounds: Mapping | None
    ) -> tuple[Program, list[Row], ParameterSpace]:
        reader = self.reader
        f = self.sign * reader.expression(self.objective.expr, self.objective.name)
        for rule in rules:
            reader.add_rule(rule)
        for var, name in zip(self.decisions, self._names, strict=True):
            reader.add_bounds(var, name)
        for member in self.unknowns:
            if member.ctype is pyo.Var:
                reader.check_fixed_bounds(member)
        program, rows, space_rows, restrictions = reader.finish(f)
        space = ParameterSpace(
            [member.name for member in self.unknowns],
            components.unknown_bounds(self.unknowns, bounds),
            components.current_values(self.unknowns),
            space_rows,
            ca.Function("restrictions", [program.theta], [restrictions]),
            find_matrices(self.unknowns, self.decisions),
        )
        return program, rows, space

    def _check_use(self) -> list[str]:
        """Refuse an unknown that reaches nothing; return a warning of any such input."""
        program = self.statement.program
        restrictions = self.space.function(program.theta)
        everything = column([program.f, program.constraints, restrictions, self.statement.cells()])
        used = held(everything, program.parameters)
        inputs, unknowns = np.split(used, [len(self.inputs)])
        if idle := [self.space.names[k] for k in np.flatnonzero(~unknowns)]:
            raise ModelError(
                f"the unknown {listing(idle)} appears nowhere in the active objective or "
                "constraints. Use it, or drop it from unknowns."
            )
        return components.idle_inputs(self.inputs, inputs.tolist())
