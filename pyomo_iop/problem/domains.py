"""The values that a model's declarations allow its inputs."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pyomo.environ as pyo
import scipy.sparse as sp
from pyomo.core.base.range import AnyRange, NumericRange

from pyomo_iop.algebra import Array
from pyomo_iop.algebra.intervals import Box
from pyomo_iop.algebra.storage import Matrix, dense


class Span(NamedTuple):
    """An interval, or with a ``step`` the points ``anchor + k * step`` in it."""

    low: float
    high: float
    closed: tuple[bool, bool] = (True, True)
    anchor: float = 0.0
    step: float = 0.0

    def holds(self, values: Array) -> Array:
        above = values >= self.low if self.closed[0] else values > self.low
        below = values <= self.high if self.closed[1] else values < self.high
        return above & below & ((values - self.anchor) % self.step == 0 if self.step else True)


class Domain(NamedTuple):
    """A value must lie in one of the ``spans``, and within the ``bounds``."""

    description: str
    spans: list[Span]
    bounds: Span

    def holds(self, values: Array) -> Array:
        inside = np.zeros(len(values), dtype=bool)
        for span in self.spans:
            inside |= span.holds(values)
        return inside & self.bounds.holds(values)


_EVERYTHING = Span(-math.inf, math.inf)


def _spans(declared: Any) -> list[Span]:
    spans = []
    for part in declared.ranges():
        if isinstance(part, AnyRange):
            return [_EVERYTHING]
        if isinstance(part, NumericRange):
            low, high = sorted([part.start, part.end])
            spans.append(Span(low, high, part.closed, part.start, abs(part.step)))
    return spans


def _constant_bounds(var: Any) -> Span:
    """A bound that is a Param may be another input, so only plain numbers count."""
    low, high = (
        limit if isinstance(limit, int | float) else absent
        for limit, absent in ((var.lower, -math.inf), (var.upper, math.inf))
    )
    return Span(low, high)


def input_domains(inputs: list[Any]) -> dict[int, Domain]:
    """Return the domain of each input that may not be just any number, by its position."""
    domains = {}
    for k, member in enumerate(inputs):
        is_var = member.ctype is pyo.Var
        declared = member.domain if is_var else member.parent_component().domain
        spans, bounds = _spans(declared), _constant_bounds(member) if is_var else _EVERYTHING
        limits = "" if bounds == _EVERYTHING else f" in [{bounds.low:g}, {bounds.high:g}]"
        if limits or any(span[:2] != _EVERYTHING[:2] for span in spans):
            domains[k] = Domain(f"{declared.name}{limits}", spans, bounds)
    return domains


def input_box(domains: dict[int, Domain], count: int) -> Box:
    """Return the least and the largest value that each input may take."""
    low, high = np.full(count, -np.inf), np.full(count, np.inf)
    for k, (_, spans, bounds) in domains.items():
        low[k] = max(bounds.low, min((span.low for span in spans), default=-np.inf))
        high[k] = min(bounds.high, max((span.high for span in spans), default=np.inf))
    return low, high


def outside(domains: dict[int, Domain], names: list[str], u: Matrix, rows: Sequence[int]) -> str:
    """Say which inputs leave their domains, and where; return nothing if none does."""
    found, u = [], u.tocsc() if sp.issparse(u) else u
    for k, domain in domains.items():
        if (bad := np.flatnonzero(~domain.holds(dense(u[:, k : k + 1])[:, 0]))).size:
            more = f", and {len(bad) - 1:,} more" if len(bad) > 1 else ""
            found.append(
                f"The input {names[k]} is outside its domain, {domain.description}: it is "
                f"{u[bad[0], k]:g} in row {rows[bad[0]]}{more}."
            )
    if len(found) > 3:
        found[3:] = [f"So are {len(found) - 3} other inputs."]
    return " ".join([*found, "Correct the data, or widen the domain."]) if found else ""
