"""SCIP, through PySCIPOpt.

Pyomo's ``scip_direct`` passes a start for discrete variables only. A whole feasible point, and
branching priorities, are what make these models tractable, so the model is loaded here.
"""

from __future__ import annotations

import functools
import operator
from typing import Any

import casadi as ca
import pyomo.environ as pyo
from pyomo.core import expr as ex
from pyomo.core.expr.numvalue import is_fixed
from pyomo.repn import generate_standard_repn

from pyomo_iop.algebra.scip import ENDLESS, NoSuchFunction, library, new_scip, operation, quiet, run
from pyomo_iop.algebra.tape import FUNCTIONS
from pyomo_iop.errors import NotApplicableError
from pyomo_iop.problem.structures.segments import in_order
from pyomo_iop.solvers.adapter import EVERY_CLASS, Solver
from pyomo_iop.solvers.base import Parts, Report, Settings, bad_option

_ENDINGS = {"infeasible or unbounded": "unbounded", "interrupted": "limit"}  # the rest are the same
_TERMS = 1000
_CODES = {  # by the names of Pyomo's nodes
    **FUNCTIONS,
    **{"prod": ca.OP_MUL, "mon": ca.OP_MUL, "div": ca.OP_DIV, "pow": ca.OP_POW},
    **{"neg": ca.OP_NEG, "abs": ca.OP_FABS},
}


class _Loader:
    def __init__(self, library: Any, columns: dict[int, Any]) -> None:
        self._library, self._columns = library, columns

    def _general(self, node: Any) -> Any:
        if is_fixed(node):
            return float(pyo.value(node))
        if not node.is_expression_type():
            return self._columns[id(node)]
        operands = [self._general(argument) for argument in node.args]
        if node.is_named_expression_type():
            return operands[0]
        if isinstance(node, ex.SumExpression):
            return functools.reduce(operator.add, operands)
        try:
            return operation(_CODES[node.getname()], *operands)
        except (KeyError, NoSuchFunction):
            message = f"SCIP has no function {node.getname()}. Use solver='ipopt'."
            raise NotApplicableError(message) from None

    def __call__(self, expression: Any) -> Any:
        form, columns = generate_standard_repn(expression, quadratic=True), self._columns
        terms = [
            c * columns[id(v)] for c, v in zip(form.linear_coefs, form.linear_vars, strict=True)
        ]
        for c, (a, b) in zip(form.quadratic_coefs, form.quadratic_vars, strict=True):
            terms.append(c * columns[id(a)] * columns[id(b)])
        total = self._library.quicksum(terms) + float(form.constant)
        return total if form.nonlinear_expr is None else total + self._general(form.nonlinear_expr)


def _pieces(objective: Any) -> list[Any]:
    """Cut a very long sum into parts; a shorter one is solved faster whole.

    SCIP finds a quadratic's curvature by dense eigenvalues, and does not watch the time meanwhile.
    """
    while not is_fixed(objective) and objective.is_named_expression_type():
        objective = objective.expr
    if not isinstance(objective, ex.SumExpression):
        return [objective]
    terms = objective.args
    return [sum(terms[k : k + _TERMS]) for k in range(0, len(terms), _TERMS)]


class Scip(Solver):
    title, classes = "SCIP", EVERY_CLASS
    proves_bounds = nonconvex = True
    gap_option, start = "limits/gap", "addSol"

    def __init__(self, name: str) -> None:
        super().__init__(name)
        self._library = library()

    def run(self, m: Any, parts: Parts, settings: Settings) -> Report:
        """Solve globally, from the variables' values if those are feasible."""
        pyscipopt, scip = self._library, new_scip(settings.verbose)
        columns = {
            id(var): scip.addVar(vtype="C" if var.is_continuous() else "I", lb=var.lb, ub=var.ub)
            for var in parts.variables
        }
        load = _Loader(pyscipopt, columns)
        for row in parts.constraints:
            if row.lb is not None or row.ub is not None:
                scip.addCons(pyscipopt.scip.ExprCons(load(row.body), row.lb, row.ub))
        for sos in parts.sets:
            members = [columns[id(var)] for var in in_order(sos)]
            (scip.addConsSOS1 if sos.level == 1 else scip.addConsSOS2)(members)
        factor, pieces = parts.sign * settings.weight, _pieces(parts.objective.expr)
        ceilings = [scip.addVar(lb=None, obj=1 / len(pieces)) for _ in pieces]
        for piece, ceiling in zip(pieces, ceilings, strict=True):
            scip.addCons(factor * len(pieces) * load(piece) - ceiling <= 0)
        for var in settings.first:
            if id(var) in columns:
                scip.chgVarBranchPriority(columns[id(var)], 100)
        value = pyo.value(parts.objective, exception=False)
        if isinstance(value, int | float) and all(var.value is not None for var in parts.variables):
            start = scip.createSol()
            for var in parts.variables:
                scip.setSolVal(start, columns[id(var)], var.value)
            for piece, ceiling in zip(pieces, ceilings, strict=True):
                scip.setSolVal(start, ceiling, factor * len(pieces) * pyo.value(piece))
            scip.addSol(start)
        options = {"limits/absgap": 1e-7, **self.options(settings, settings.options)}
        for name, setting in options.items():
            try:
                with quiet(settings.verbose):
                    scip.setParam(name, setting)
            except (KeyError, TypeError, ValueError) as error:
                raise bad_option("SCIP", name, setting) from error
        ending, status = run(scip, settings.clock.remaining, settings.verbose)
        if ending == "interrupted":
            settings.clock.interrupt()
        ending = _ENDINGS.get(ending, ending)
        if ending == "failed":
            return Report("scip", ending, False, status)
        if scip.getNSols():
            parts.load([scip.getVal(columns[id(var)]) for var in parts.variables])
        bound = scip.getDualbound()
        known = bound / factor if abs(bound) < ENDLESS / 10 else None
        return Report("scip", ending, bool(scip.getNSols()), status, known)
