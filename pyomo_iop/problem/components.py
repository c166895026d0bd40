"""Sort a Pyomo model's components into decisions, inputs and unknowns."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import pyomo.environ as pyo
from pyomo.core.base.block import BlockData
from pyomo.core.base.component import ComponentBase
from pyomo.core.base.indexed_component_slice import IndexedComponent_slice
from pyomo.dae import DerivativeVar, Integral
from pyomo.gdp import Disjunct

from pyomo_iop.algebra import Array
from pyomo_iop.algebra.variables import variables_in
from pyomo_iop.errors import ModelError, listing, near_matches
from pyomo_iop.problem.matrices import SymmetricVar, entries_of


def check_model(model: Any) -> None:
    """Refuse anything but a constructed model with no derivatives left."""
    if not isinstance(model, BlockData):
        raise ModelError(f"model must be a Pyomo ConcreteModel, got {type(model).__name__}")
    if not model.is_constructed():
        raise ModelError("the model is abstract: pass the result of model.create_instance(...)")
    check_discretised(model)


def check_discretised(model: Any) -> None:
    """Until ``pyomo.dae`` has done so, a derivative is a free Var, tied to nothing."""
    # Each becomes a plain Var or Expression once it is discretised.
    for component in model.component_objects((DerivativeVar, Integral), active=True):
        raise ModelError(
            f"the model is not discretised: {component.name} is still a pyomo.dae "
            f"{component.ctype.__name__}. Apply TransformationFactory('dae.finite_difference') or "
            "'dae.collocation' to every ContinuousSet first."
        )


def _expand(entry: Any, role: str) -> list[Any]:
    """Replace slices and References by the components that they name."""
    if isinstance(entry, IndexedComponent_slice):
        try:
            parts = list(entry)
        except (AttributeError, KeyError) as error:
            raise ModelError(f"a slice in {role} does not fit every block: {error}") from error
    elif isinstance(entry, ComponentBase) and entry.is_indexed() and entry.is_reference():
        parts = list(entry.values())
    else:
        return [entries_of(entry)]
    if not parts:
        raise ModelError(f"a slice or Reference in {role} matches no component")
    return [component for part in parts for component in _expand(part, role)]


def flatten(model: Any, components: Any, role: str) -> list[Any]:
    """List the scalar Vars and Params in ``components``, in index order."""
    if components is None:
        return []
    single = isinstance(components, ComponentBase | IndexedComponent_slice | str)
    entries = [components] if single or not hasattr(components, "__iter__") else components
    members = []
    for component in (part for entry in entries for part in _expand(entry, role)):
        if getattr(component, "ctype", None) not in (pyo.Var, pyo.Param):
            shown = getattr(component, "name", None) or repr(component)
            raise ModelError(
                f"{role} must list Pyomo Vars or mutable Params, got {shown}. An entry of an "
                "immutable Param is a plain number: declare the Param with mutable=True."
            )
        if component.ctype is pyo.Param and not component.parent_component().mutable:
            raise ModelError(
                f"{component.name} in {role} is an immutable Param, so its value is already "
                "fixed in the expressions. Declare it with mutable=True."
            )
        if component.model() is not model.model():
            raise ModelError(f"{component.name} in {role} is a component of another model")
        if not component.is_indexed():
            members.append(component)
        elif component.index_set().isfinite():
            members += [component[index] for index in component.index_set()]
        else:
            members += list(component.values())
    return members


def idle_inputs(inputs: list[Any], used: list[bool]) -> list[str]:
    """Warn of inputs that reach nothing, so that their data changes no decision."""
    pairs = list(zip(inputs, used, strict=True))
    in_use = {id(member.parent_component()) for member, reaches in pairs if reaches}

    def diagonal(member: Any) -> bool:
        """A table of distances has one, and no use for it."""
        index = member.index()
        square = isinstance(index, tuple) and len(index) == 2 and index[0] == index[1]
        return square and id(member.parent_component()) in in_use

    names = [member.name for member, reaches in pairs if not (reaches or diagonal(member))]
    if not names:
        return []
    return [
        f"The input {listing(names)} appears nowhere in the active objective or constraints, so "
        "its data is ignored. A Param or a bound that was computed from it with value() is frozen "
        "at one number: make that a pyo.Expression, or drop the input."
    ]


def check_distinct(members: list[Any], roles: str) -> None:
    """Refuse a component that is listed twice."""
    seen = set()
    for member in members:
        if id(member) in seen:
            raise ModelError(f"{member.name} is listed twice in {roles}; list it once")
        seen.add(id(member))


def find_decisions(model: Any, expressions: list[Any], taken: list[Any]) -> list[Any]:
    """List every unfixed Var that is neither an input nor an unknown, in declaration order."""
    declared = model.component_data_objects(pyo.Var, True, descend_into=(pyo.Block, Disjunct))
    found, excluded = {id(var): var for var in declared}, {id(member) for member in taken}
    for var in variables_in(expressions):
        if id(var) not in excluded and var.model() is not model.model():
            raise ModelError(f"the model uses {var.name}, a component of another model")
        found.setdefault(id(var), var)
    return [var for key, var in found.items() if key not in excluded and not var.fixed]


def current_values(members: list[Any]) -> Array:
    """Return the members' values, with NaN where none is set."""
    values = [member(exception=False) for member in members]
    return np.array([np.nan if v is None else v for v in values], dtype=float)


def declared_bounds(members: list[Any]) -> tuple[Array, Array]:
    """Return the bounds of Vars, and of the domains of Params."""
    pairs = []
    for member in members:
        if member.ctype is pyo.Var:
            pairs.append(member.bounds)
        else:
            domain = member.parent_component().domain
            pairs.append(domain.bounds() if hasattr(domain, "bounds") else (None, None))
    lower = [-np.inf if low is None else low for low, _ in pairs]
    upper = [np.inf if high is None else high for _, high in pairs]
    return np.array(lower, dtype=float), np.array(upper, dtype=float)


def _is_discrete(member: Any) -> bool:
    if member.ctype is pyo.Var:
        return not member.is_continuous()
    return bool(member.parent_component().domain.isdiscrete())


def unknown_bounds(unknowns: list[Any], given: Mapping[str, Any] | None) -> tuple[Array, Array]:
    """Return the unknowns' declared bounds, replaced by those in ``given``."""
    for member in unknowns:
        if _is_discrete(member):
            raise ModelError(f"the unknown {member.name} is integer; unknowns must be continuous")
    lower, upper = declared_bounds(unknowns)
    if given is not None and not isinstance(given, Mapping):
        raise ModelError(f"bounds must map names to (lower, upper) pairs, got {given!r}")
    positions: dict[str, list[int]] = {}
    for k, member in enumerate(unknowns):
        names = [member.parent_component().name, member.name]
        if isinstance(member.parent_component(), SymmetricVar):
            names.append(member.parent_block().name)
        for name in dict.fromkeys(names):
            positions.setdefault(name, []).append(k)
    pairs = {getattr(key, "name", key): pair for key, pair in (given or {}).items()}
    # A whole component first, so that the bounds of one of its entries win.
    for name in sorted(pairs, key=lambda name: -len(positions.get(name, []))):
        if name not in positions:
            raise ModelError(
                f"bounds names {name!r}, which is not an unknown.{near_matches(name, positions)}"
            )
        try:
            low, high = pairs[name]
            limits = float(-np.inf if low is None else low), float(np.inf if high is None else high)
        except (TypeError, ValueError):
            limits = np.nan, np.nan
        if np.isnan(limits).any():
            raise ModelError(f"bounds[{name!r}] must be (lower, upper), got {pairs[name]!r}")
        lower[positions[name]], upper[positions[name]] = limits
    return lower, upper


def whole_flags(decisions: list[Any]) -> Array:
    """Flag the decisions that are integers."""
    for var in decisions:
        if not (var.is_continuous() or var.is_integer()):
            raise ModelError(
                f"the domain of the decision {var.name} is neither an interval nor a range of "
                "integers. Write it with a Binary variable for each of its values."
            )
    return np.array([var.is_integer() for var in decisions])
