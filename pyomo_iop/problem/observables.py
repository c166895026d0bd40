"""What the data may hold: decisions, named Expressions, and the multipliers of constraints.

Each kind is one class, which states its cells in terms of a primal-dual solution. Values, slopes,
ties and projections all follow from that statement.
"""

from __future__ import annotations

import itertools
from abc import ABC, abstractmethod
from collections.abc import Collection
from typing import Any, NamedTuple

import casadi as ca
import numpy as np
import pyomo.environ as pyo
from pyomo.core.base.component import ComponentBase
from pyomo.core.base.indexed_component_slice import IndexedComponent_slice

from pyomo_iop.algebra.tape import column, select
from pyomo_iop.errors import ModelError
from pyomo_iop.problem import components
from pyomo_iop.problem.program import Program
from pyomo_iop.problem.reader import Reader, Row
from pyomo_iop.problem.structures.rules import Rules
from pyomo_iop.problem.totals import Totals


class Dual:
    """The multipliers of a constraint, to list in ``observed``.

    The sign is that of Pyomo's ``dual`` Suffix: the change in the optimal objective per unit
    added to the constraint's limit, which for a ranged constraint is the one that binds. The
    cell of ``m.balance[3]`` is named ``"dual(balance[3])"``.

    Examples
    --------
    >>> import pyomo.environ as pyo
    >>> from pyomo_iop import ForwardProblem
    >>> m = pyo.ConcreteModel()
    >>> m.output, m.cost = pyo.Var(), pyo.Var(bounds=(1, 9))
    >>> m.demand = pyo.Param(mutable=True, initialize=1)
    >>> m.balance = pyo.Constraint(expr=m.output == m.demand)
    >>> m.total = pyo.Objective(expr=m.cost * m.output**2)
    >>> ForwardProblem(m, [m.demand], [m.cost], [m.output, Dual(m.balance)]).observed_names
    ['output', 'dual(balance)']
    """

    def __init__(self, constraint: Any) -> None:
        self.constraints = [member for entry in _entries(constraint) for member in _members(entry)]
        for member in self.constraints:
            if getattr(member, "ctype", None) is not pyo.Constraint:
                shown = getattr(member, "name", None) or repr(member)
                raise ModelError(
                    f"Dual takes a Pyomo Constraint, got {shown}. To observe the multiplier of a "
                    "bound, write that bound as a Constraint."
                )


class Source(NamedTuple):
    """What has been read of a Pyomo model. The user's objective is ``sign * f``.

    ``decisions`` and ``rows`` are those that the reductions have left.
    """

    reader: Reader
    decisions: list[Any]
    rows: list[Row]
    sign: float
    squared_cones: Collection[str] = ()
    totals: Totals | None = None


class Observable(ABC):
    """Consecutive columns of the data that are of one kind. It holds no Pyomo object."""

    names: list[str]
    #: The positions in ``model.rows`` whose multipliers it reads.
    rows: tuple[int, ...] = ()

    @abstractmethod
    def __init__(self, members: list[Any], source: Source) -> None:
        """Read scalar components, or refuse them."""

    @abstractmethod
    def cells(self, program: Program, multipliers: ca.SX) -> ca.SX:
        """Return a column in the program's symbols and the multipliers of ``model.rows``."""


class Decisions(Observable):
    def __init__(self, members: list[Any], source: Source) -> None:
        positions = {id(var): k for k, var in enumerate(source.decisions)}
        self.names = [member.name for member in members]
        self.positions = np.array([positions[id(member)] for member in members])

    def cells(self, program: Program, multipliers: ca.SX) -> ca.SX:
        return select(program.x, self.positions)


class Expressions(Observable):
    """Functions of the decisions, which may also hold inputs and unknowns.

    A Var that is fixed, or a total that was substituted, is read as one.
    """

    def __init__(self, members: list[Any], source: Source) -> None:
        reader = source.reader
        self.names = [member.name for member in members]
        values = column([reader.measurement(member, member.name) for member in members])
        symbols = [reader.x, reader.u, reader.theta]
        if totals := source.totals:
            symbols = totals.program.symbols
            meanings = column(totals.values.call(symbols))
            values = ca.substitute(values, select(reader.x, totals.places), meanings)
        self._function = ca.Function("observed", symbols, [values])

    def cells(self, program: Program, multipliers: ca.SX) -> ca.SX:
        decisions = program.x[: self._function.numel_in(0)]
        return column(self._function.call([decisions, program.u, program.theta]))


class Duals(Observable):
    """A constraint has one row, or two if it is ranged; its dual is their signed sum."""

    def __init__(self, members: list[Any], source: Source) -> None:
        positions: dict[str, list[int]] = {}
        for k, row in enumerate(source.rows):
            if not row.is_bound and not row.term:
                positions.setdefault(row.source, []).append(k)
        for member in members:
            if member.name not in positions:
                raise ModelError(
                    f"{member.name} in observed has no multiplier: it is deactivated, has no "
                    "finite limit, or holds no decision"
                )
            if any(source.rows[k].name in source.squared_cones for k in positions[member.name]):
                raise ModelError(
                    f"{member.name} in observed is a cone written with squares, whose multiplier "
                    "is infinite at its tip. Write it with the square root of a sum of squares."
                )
        self.names = [f"dual({member.name})" for member in members]
        pairs = [(cell, k) for cell, member in enumerate(members) for k in positions[member.name]]
        self._cells, self.rows = zip(*pairs, strict=True)
        # Raising a lower limit tightens a row, and raising any other limit relaxes it.
        self._signs = [source.sign * (1 if source.rows[k].side == "lb" else -1) for k in self.rows]

    def cells(self, program: Program, multipliers: ca.SX) -> ca.SX:
        shape = len(self.names), multipliers.numel()
        signs = ca.DM.triplet(list(self._cells), list(self.rows), ca.DM(self._signs), *shape)
        return column([signs @ multipliers])


Listed = list[tuple[type[Observable], Any]]


def _entries(given: Any) -> list[Any]:
    single = isinstance(given, ComponentBase | IndexedComponent_slice | str)
    return [given] if single or not hasattr(given, "__iter__") else list(given)


def _members(entry: Any) -> list[Any]:
    """List the scalar components of a slice, a Reference or an indexed component."""
    if isinstance(entry, IndexedComponent_slice):
        return [member for part in entry for member in _members(part)]
    if isinstance(entry, ComponentBase) and entry.is_indexed():
        return list(entry.values())
    return [entry]


def _classify(model: Any, entry: Any, rules: Rules) -> Listed:
    """Pair each scalar component of one entry of ``observed`` with its kind."""
    if isinstance(entry, Dual):
        return [(Duals, member) for member in entry.constraints]
    if isinstance(entry, IndexedComponent_slice):
        return [pair for part in entry for pair in _classify(model, part, rules)]
    ctype = getattr(entry, "ctype", None)
    if ctype in (pyo.Expression, pyo.Objective):
        return [(Expressions, member) for member in _members(entry)]
    if ctype is pyo.BooleanVar:
        binaries = [(member, rules.binary(member)) for member in _members(entry)]
        return [(Decisions, member if binary is None else binary) for member, binary in binaries]
    if ctype is pyo.Constraint:
        raise ModelError(
            f"{entry.name} in observed is a Constraint. List Dual(...) of it for its multipliers, "
            "or a named Expression for its body."
        )
    if ctype is None and hasattr(entry, "is_expression_type"):
        raise ModelError(f"{entry} in observed has no name: declare it as a pyo.Expression")
    return [(Decisions, member) for member in components.flatten(model, [entry], "observed")]


def listed(model: Any, observed: Any, decisions: list[Any], rules: Rules) -> Listed:
    """Check the argument ``observed``, which by default is every decision of the user's."""
    if observed is None:
        return [(Decisions, var) for var in decisions[: len(decisions) - len(rules.helpers)]]
    pairs, decided = [], set(map(id, decisions))
    for entry in _entries(observed):
        some = _classify(model, entry, rules)
        variables = [member for kind, member in some if kind is Decisions]
        others = [member for member in variables if id(member) not in decided]
        for member in others:
            if len(others) == len(variables) or not member.is_fixed():
                raise ModelError(
                    f"{member.name} in observed is not a decision: it is fixed, an input or an "
                    "unknown"
                )
        pairs += some
    if not pairs:
        raise ModelError("observed is empty: list at least one decision")
    for _, member in pairs:
        if id(member) not in decided and member.model() is not model.model():
            raise ModelError(f"{member.name} in observed is a component of another model")
    components.check_distinct([member for _, member in pairs], "observed")
    return pairs


def read_observed(pairs: Listed, source: Source) -> list[Observable]:
    decided = set(map(id, source.decisions))

    def kind_of(pair: tuple[type[Observable], Any]) -> type[Observable]:
        return Expressions if pair[0] is Decisions and id(pair[1]) not in decided else pair[0]

    runs = itertools.groupby(pairs, key=kind_of)
    return [kind([member for _, member in run], source) for kind, run in runs]


def observation(observables: list[Observable], program: Program, multipliers: ca.SX) -> ca.SX:
    return column([part.cells(program, multipliers) for part in observables])


def only_decisions(observables: list[Observable]) -> Any:
    """Return the positions among the decisions of what is observed; None unless all are such."""
    first = observables[0]
    return first.positions if len(observables) == 1 and isinstance(first, Decisions) else None
