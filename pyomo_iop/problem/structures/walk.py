"""Go through a model and its Disjuncts, and state every active component as rules."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from typing import Any

import pyomo.environ as pyo
from pyomo.core.base.piecewise import PiecewiseData
from pyomo.gdp import Disjunct, Disjunction
from pyomo.network import Arc

from pyomo_iop.algebra.variables import among, variables_in
from pyomo_iop.errors import ModelError
from pyomo_iop.problem import piecewise
from pyomo_iop.problem.structures.arcs import state_arcs
from pyomo_iop.problem.structures.propositions import Proposition
from pyomo_iop.problem.structures.rules import Rule, Rules
from pyomo_iop.problem.structures.segments import state_ordered_set, state_segments

_ANYWHERE = {pyo.Constraint, pyo.Block, pyo.Suffix, pyo.LogicalConstraint, pyo.SOSConstraint}
_ANYWHERE |= {Disjunct, Disjunction}
_ONLY_OUTSIDE = {pyo.Objective, Arc}  # of any Disjunct


def _parts(constraint: Any) -> tuple[Any, Any, Any]:
    expression = constraint.expr
    if expression.nargs() == 3 and not constraint.equality:
        return tuple(expression.args)  # Pyomo's own accessors refuse limits that hold Vars
    return tuple(constraint.to_bounded_expression())


def _suggested_m(constraint: Any) -> tuple[Any, ...]:
    """Look the constraint up in the ``BigM`` Suffixes around it, as ``gdp.bigm`` does."""
    keys, block = [constraint, constraint.parent_component()], constraint.parent_block()
    while block is not None:
        keys.append(block)
        if getattr(suffix := block.component("BigM"), "ctype", None) is pyo.Suffix:
            for key in (*keys, None):
                if key in suffix:
                    sizes = suffix[key] if isinstance(suffix[key], tuple | list) else [suffix[key]]
                    return tuple(size for size in sizes if size is not None)
        block = block.parent_block()
    return ()


class Walk(Rules):
    """Reads everything but the objective.

    With ``as_lines``, each Piecewise that may be convex is left to the reductions, as a ``Curve``,
    unless an input or an unknown can change its shape. Those whose Params stay Params are
    ``symbolic``. Pyomo's variables for all are ``passed_over``.
    """

    def __init__(self, model: Any, inputs: list[Any], unknowns: list[Any], as_lines: bool) -> None:
        super().__init__()
        self._given = inputs + unknowns
        self._unknowns, self._as_lines = set(map(id, unknowns)), as_lines
        self._unread: set[int] = set()
        self.curves: list[piecewise.Curve] = []
        self.symbolic: list[Any] = []
        self.passed_over: list[Any] = []
        self._visit(model, unless=0, inside=False)
        state_arcs(self, list(model.component_data_objects(Arc, active=True)))

    def _active(self, scope: Any, kind: Any) -> Iterator[Any]:
        parts = scope.component_data_objects(kind, active=True)
        return (part for part in parts if id(part.parent_block()) not in self._unread)

    def _visit(self, scope: Any, unless: Any, inside: bool) -> None:
        """Read a model, or a Disjunct that we are ``inside``, whose rules hold ``unless`` ..."""
        readable = _ANYWHERE if inside else _ANYWHERE | _ONLY_OUTSIDE
        for component in scope.component_objects(active=True):
            if hasattr(component, "deactivate") and component.ctype not in readable:
                raise ModelError(
                    f"{component.name} cannot be read: it is a {component.ctype.__name__}"
                    f"{' inside a Disjunct' * inside}. Deactivate it, or write it as constraints."
                )
        for block in self._active(scope, pyo.Block):
            if isinstance(block, PiecewiseData):
                self._piecewise(block, unless, inside)
        for row in self._active(scope, pyo.Constraint):
            big_m = _suggested_m(row) if inside else ()
            self.add(Rule(row.name, _parts(row), row.equality, unless, big_m))
        for sos in self._active(scope, pyo.SOSConstraint):
            self._check_about_decisions(sos, sos.get_variables())
            state_ordered_set(self, sos, unless)
        for proposition in self._active(scope, pyo.LogicalConstraint):
            Proposition(self, proposition.name).require(proposition.expr, unless)
        for disjunction in self._active(scope, Disjunction):
            self._disjunction(disjunction, 1 - unless)
        for disjunct in self._active(scope, Disjunct):
            self._visit(disjunct, 1 - self.truth(disjunct.indicator_var), inside=True)

    def _piecewise(self, block: Any, unless: Any, inside: bool) -> None:
        values = piecewise.live_values(block)
        varies = bool(among(values or (), self._given))
        if piecewise.is_linear(block) and not varies:
            return
        self._unread.add(id(block))
        self.passed_over += block.component_data_objects(pyo.Var)
        if self._as_lines and not (inside or varies) and (curve := piecewise.curve_of(block)):
            self.curves.append(curve)
        else:
            self.symbolic += [block] if values else []
            state_segments(self, block, (block._domain_pts, values or block._range_pts), unless)

    def _disjunction(self, disjunction: Any, wanted: Any) -> None:
        """A Disjunction in a Disjunct is ``wanted`` only with that one, and else picks nothing."""
        disjuncts, name = disjunction.disjuncts, disjunction.name
        for disjunct in disjuncts:
            indicator = disjunct.indicator_var
            if not (disjunct.active or (indicator.fixed and not indicator.value)):
                raise ModelError(
                    f"{disjunct.name} in {name} is deactivated, but its indicator_var is not "
                    "fixed to False. Activate it, or fix that."
                )
        rows = (row for part in disjuncts for row in self._active(part, pyo.Constraint))
        self._check_about_decisions(disjunction, variables_in(row.expr for row in rows))
        count = sum(self.truth(disjunct.indicator_var) for disjunct in disjuncts)
        (self.equal if disjunction.xor else self.at_most)(name, wanted, count)
        unnamed = disjunction.parent_component()._autodisjuncts  # made from lists of expressions
        self.helpers += [
            part.binary_indicator_var
            for part in disjuncts
            if part.parent_component() is unnamed and not part.indicator_var.fixed
        ]

    def _check_about_decisions(self, component: Any, variables: Iterable[Any]) -> None:
        held = {id(var) for var in variables}
        if held and held <= self._unknowns:
            raise ModelError(
                f"{component.name} holds only unknowns, and Theta cannot be a union of sets. Fit "
                "each case by itself, or add the choice to a model from build_model."
            )
