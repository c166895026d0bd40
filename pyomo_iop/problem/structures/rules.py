"""The rows and the variables that stand for a model's structures. The model is left as it is."""

from __future__ import annotations

from typing import Any, NamedTuple

import pyomo.environ as pyo
from pyomo.core.base.var import ScalarVar
from pyomo.core.expr import EqualityExpression

from pyomo_iop.errors import ModelError


class Rule(NamedTuple):
    """``lower <= body <= upper``, in Pyomo's expressions; a limit may be None.

    It need not hold where ``unless``, a sum of binaries and their complements, is one or more.
    ``big_m`` may hold the user's word on how far it can then be violated.
    """

    name: str
    parts: tuple[Any, Any, Any]
    equality: bool = False
    unless: Any = 0
    big_m: tuple[Any, ...] = ()


def rule_of(name: str, relation: Any, unless: Any = 0) -> Rule:
    """Read an inequality, a range or an equality."""
    if relation.nargs() == 3:
        return Rule(name, tuple(relation.args), False, unless)
    left, right = relation.args
    return Rule(name, (None, left, right), isinstance(relation, EqualityExpression), unless)


class _Unattached(ScalarVar):
    """A Var of no model. Pyomo would put a name with brackets in quotes."""

    def __init__(self, name: str, domain: Any) -> None:
        super().__init__(domain=domain, name=name)
        self.construct()

    def getname(self, *_: Any, **__: Any) -> str:
        return str(self._name)


class Rules:
    """Collects rules, and the Vars of no model that they need.

    Attributes
    ----------
    stand_ins : dict
        A binary for each BooleanVar that has none, by the latter's id.
    helpers : list
        The variables that the user never declared, and that no result shows.
    """

    def __init__(self) -> None:
        self.rules: list[Rule] = []
        self.stand_ins: dict[int, Any] = {}
        self.helpers: list[Any] = []

    def add(self, rule: Rule) -> None:
        self.rules.append(rule)

    def at_most(self, name: str, body: Any, limit: Any, unless: Any = 0) -> None:
        self.add(Rule(name, (None, body, limit), False, unless))

    def equal(self, name: str, body: Any, limit: Any, unless: Any = 0) -> None:
        self.add(Rule(name, (None, body, limit), True, unless))

    def helper(self, name: str, domain: Any = pyo.Binary) -> Any:
        self.helpers.append(_Unattached(name, domain))
        return self.helpers[-1]

    def binary(self, boolean: Any) -> Any:
        """Return the binary of a BooleanVar, if it has one yet; else None."""
        own = boolean.get_associated_binary()
        return self.stand_ins.get(id(boolean)) if own is None else own

    def truth(self, boolean: Any) -> Any:
        """Return what is one if a BooleanVar is true, and else zero."""
        if boolean.fixed:
            if boolean.value is None:
                raise ModelError(f"{boolean.name} is fixed, but has no value")
            return int(boolean.value)
        if self.binary(boolean) is None:
            self.stand_ins[id(boolean)] = _Unattached(boolean.name, pyo.Binary)
        return self.binary(boolean)
