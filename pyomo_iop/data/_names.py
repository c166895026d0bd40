"""Match the column names that a caller asks for to a table's header."""

from __future__ import annotations

import unicodedata
from collections.abc import Hashable, Iterable, Sequence
from dataclasses import dataclass
from typing import Any

from pyomo_iop.errors import DataError, OptionError, near_matches

_INVISIBLE = dict.fromkeys(map(ord, "\ufeff\u200b\u200e\u200f\u2060\u00ad"))


def trim(text: str) -> str:
    """Remove surrounding white space and invisible marks."""
    return text.translate(_INVISIBLE).strip()


def fold(name: object) -> str:
    """Return what is left of a name when case, spaces and a leading apostrophe are ignored."""
    text = unicodedata.normalize("NFKC", trim(str(name))).casefold()
    return "".join(text.split()).removeprefix("'")


def name_list(option: str, names: object) -> list[Any]:
    """Return ``names`` as a list: None is no column and a single name is one."""
    if names is None:
        return []
    if isinstance(names, (set, frozenset, dict)):
        raise OptionError(f"{option} must be a list in column order, got a {type(names).__name__}")
    listed = [names] if isinstance(names, str) or not isinstance(names, Iterable) else list(names)
    for name in listed:
        if not isinstance(name, Hashable):
            raise OptionError(f"{option} must hold column names, got a {type(name).__name__}")
    return listed


@dataclass(frozen=True)
class Request:
    """The columns that a set of observations is made from."""

    inputs: list[Any]
    decisions: list[Any]
    weights: list[Any]
    by: list[Any]

    @classmethod
    def of(cls, inputs: object, decisions: object, weights: object, by: object) -> Request:
        """Check the arguments of a reader."""
        for option, name in (("weights", weights), ("by", by)):
            if not isinstance(name, Hashable):
                raise OptionError(f"{option} must name one column, got a {type(name).__name__}")
        request = cls(
            name_list("inputs", inputs),
            name_list("decisions", decisions),
            [] if weights is None else [weights],
            [] if by is None else [by],
        )
        if not request.decisions:
            raise OptionError("decisions must name at least one column")
        return request

    @property
    def numeric(self) -> list[Any]:
        """The names of the columns that hold numbers."""
        return self.inputs + self.decisions + self.weights


def find_columns(names: Sequence[Any], header: Sequence[Any], source: str) -> list[int]:
    """Return the position of each name; an exact match wins over one up to case and spaces."""
    exact: dict[Any, list[int]] = {}
    loose: dict[str, list[int]] = {}
    for position, label in enumerate(header):
        exact.setdefault(label, []).append(position)
        loose.setdefault(fold(label), []).append(position)
    taken: dict[int, Any] = {}
    positions = []
    for name in names:
        found = exact.get(name) or loose.get(fold(name))
        if not found:
            choices = [label for label in header if label != ""]
            raise DataError(f"{source} has no column {name!r}.{near_matches(name, choices)}")
        if len(found) > 1:
            both = " and ".join(f"{header[j]!r} (column {j + 1})" for j in found)
            raise DataError(f"{source} has several columns for {name!r}: {both}; rename one")
        if taken.setdefault(found[0], name) != name:
            raise DataError(
                f"{source} has one column, {header[found[0]]!r}, for both "
                f"{taken[found[0]]!r} and {name!r}; each needs its own"
            )
        positions.append(found[0])
    return positions
