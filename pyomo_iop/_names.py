"""The parts of the names that Pyomo prints."""

from __future__ import annotations


def component_of(name: str) -> str:
    """Return the name of the indexed component that an entry belongs to, or else the name itself.

    >>> component_of("unit[a].cost[3]"), component_of("dual(balance[2])"), component_of("price")
    ('unit[a].cost', 'dual(balance)', 'price')
    """
    for ending in ("]", "])"):
        if name.endswith(ending):
            return name.rpartition("[")[0] + ending[1:]
    return name
