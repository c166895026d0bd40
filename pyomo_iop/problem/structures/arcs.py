"""The Arcs of ``pyomo.network`` as equalities, as ``network.expand_arcs`` has them."""

from __future__ import annotations

from typing import Any, NoReturn

import pyomo.environ as pyo
from pyomo.network import Port

from pyomo_iop.errors import ModelError
from pyomo_iop.problem.structures.rules import Rules


def _refuse(arc: Any, cause: str) -> NoReturn:
    raise ModelError(
        f"the Arc {arc.name} cannot be read as it stands, since {cause}. Mend that, or apply "
        "TransformationFactory('network.expand_arcs') first."
    )


def _members(port: Any, arc: Any) -> dict[str, tuple[Any, bool]]:
    """Return each scalar member of a port by its name, and whether it is extensive."""
    found = {}
    for name, member in port.vars.items():
        if member is None or not (port.is_equality(name) or port.is_extensive(name)):
            _refuse(arc, f"{name} in {port.name} has no variable, or a rule of its own")
        if port.is_extensive(name) and not arc.directed:
            _refuse(arc, f"it has no direction for the extensive {name}")
        for index, entry in member.items() if member.is_indexed() else [(None, member)]:
            found[name if index is None else f"{name}[{index}]"] = entry, port.is_extensive(name)
    return found


def state_arcs(rules: Rules, arcs: list[Any]) -> None:
    """An extensive member is the sum of its flows out, and also of those in. Others are equal."""
    outlets: dict[int, list[tuple[Any, dict[str, Any]]]] = {}
    inlets: dict[int, list[tuple[Any, dict[str, Any]]]] = {}
    for arc in arcs:
        first, second = (_members(port, arc) for port in arc.ports)
        if {k: kind for k, (_, kind) in first.items()} != {k: v for k, (_, v) in second.items()}:
            _refuse(arc, "the members of its ports differ")
        flows = {}
        for name, (entry, extensive) in first.items():
            if not extensive:
                rules.equal(f"{arc.name}.{name}", entry, second[name][0])
            elif len(arc.source.dests(active=True)) == 1:
                flows[name] = entry
            elif len(arc.destination.sources(active=True)) == 1:
                flows[name] = second[name][0]
            else:
                flows[name] = rules.helper(f"{arc.name}.{name}", pyo.Reals)
        if flows:
            outlets.setdefault(id(arc.source), []).append((arc, flows))
            inlets.setdefault(id(arc.destination), []).append((arc, flows))
    for joined in outlets.values():
        _balance(rules, joined[0][0].source, "out", joined)
        _split(rules, joined[0][0].source, joined)
    for joined in inlets.values():
        _balance(rules, joined[0][0].destination, "in", joined)


def _balance(rules: Rules, port: Any, way: str, joined: list[tuple[Any, dict[str, Any]]]) -> None:
    arc, flows = joined[0]
    members = _members(port, arc)
    for name, flow in flows.items():
        if len(joined) > 1 or flow is not members[name][0]:
            total = sum(some[name] for _, some in joined)
            rules.equal(f"{port.name}.{name}.{way}", total, members[name][0])


def _split(rules: Rules, port: Port, joined: list[tuple[Any, dict[str, Any]]]) -> None:
    """Each arc takes the same share of every member, which is linear only if it is fixed."""
    free = 0
    for arc, flows in joined:
        share, fixed = port.get_split_fraction(arc) or (None, False)
        free += not fixed
        if free > 1 and len(flows) > 1:
            _refuse(arc, f"{port.name} splits several members by fractions that are not fixed")
        for name, flow in flows.items() if fixed else ():
            rules.equal(f"{arc.name}.{name}.share", flow, share * _members(port, arc)[name][0])
