"""Match the column names that a caller asks for to a table's header."""

from __future__ import annotations

import enum
import re
import unicodedata
from collections.abc import Hashable, Iterable, Sequence
from dataclasses import dataclass
from typing import Any

from pyomo_iop.errors import DataError, OptionError, near_matches

_INVISIBLE = dict.fromkeys(map(ord, "\ufeff\u200b\u200e\u200f\u2060\u00ad"))
_BRACKET = re.compile(r"\[([^\[\]]*)\]")
# Pyomo quotes an index that holds a point or a comma, and a table's header seldom does.
_QUOTES = dict.fromkeys(map(ord, "'\""))


class MissingColumn(DataError):
    """A table has no column of a name that was asked for. ``header`` holds those that it has."""

    header: Sequence[Any] = ()


class Heading(enum.Enum):
    """Where a table's column labels come from, which says how much a number in one means."""

    NAMES = "a user's names"
    COUNT = "the numbers that pandas gives to columns with no names"
    RANGE = "a run of numbers from 1 or more, which may be a slice of those"
    PIVOT = "the values of a column, spread by pandas"
    LONG = "the values of a column, spread from a long table"


def trim(text: str) -> str:
    """Remove surrounding white space and invisible marks."""
    return (text if text.isascii() else text.translate(_INVISIBLE)).strip()


def spelling(label: object) -> str:
    """Return a label as text; a pivot's label ``("output", "gas")`` is ``output[gas]``."""
    if isinstance(label, str) or not isinstance(label, (tuple, list)) or not label:
        return str(label)
    index = [str(level) for level in label[1:] if level != ""]
    return f"{label[0]}[{','.join(index)}]" if index else str(label[0])


def fold(name: object) -> str:
    """Return a name without its case, spaces, leading apostrophe and quotes around indices."""
    text = unicodedata.normalize("NFKC", trim(spelling(name))).casefold()
    text = "".join(text.split()).removeprefix("'")
    return _BRACKET.sub(lambda index: index[0].translate(_QUOTES), text) if "[" in text else text


def index_of(name: object) -> tuple[str, ...]:
    """Return the indices in a name's brackets: ``("a", "1")`` for ``unit[a].x[1]``."""
    brackets = _BRACKET.findall(spelling(name))
    return tuple(part.strip().translate(_QUOTES) for text in brackets for part in text.split(","))


def stem_of(name: object) -> str:
    """Return a name without its indices and its blocks: ``x`` for ``unit[a].x[1]``."""
    return _BRACKET.sub("", spelling(name)).rpartition(".")[2]


@dataclass(frozen=True)
class LongName:
    """A name such as ``output[plant]``: a column of values, and the columns that index it."""

    given: Any
    column: Any
    index: list[str]

    @classmethod
    def of(cls, name: Any) -> LongName:
        """Split a name. A bracket after a space, as in ``temp [C]``, is part of the column's."""
        if not isinstance(name, str) or not _BRACKET.search(name) or " [" in name:
            return cls(name, name, [])
        column = stem_of(name) if "]." in name else _BRACKET.sub("", name)
        return cls(name, column, list(index_of(name)))

    def label(self, index: Sequence[str]) -> Any:
        """Return the name with the index columns replaced by values of theirs."""
        if not self.index:
            return self.given
        values = iter(index)
        return _BRACKET.sub(
            lambda found: f"[{','.join(next(values, '') for _ in found[1].split(','))}]", self.given
        )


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
    """The names that a caller asks for. With ``row``, the table is long."""

    inputs: list[Any]
    decisions: list[Any]
    weights: list[Any]
    by: list[Any]
    row: list[Any]

    @classmethod
    def of(
        cls, inputs: object, decisions: object, weights: object, by: object, row: object
    ) -> Request:
        """Check the arguments of a reader."""
        for option, name in (("weights", weights), ("by", by)):
            if not isinstance(name, Hashable):
                raise OptionError(f"{option} must name one column, got a {type(name).__name__}")
        request = cls(
            name_list("inputs", inputs),
            name_list("decisions", decisions),
            [] if weights is None else [weights],
            [] if by is None else [by],
            name_list("row", row),
        )
        if not request.decisions:
            raise OptionError("decisions must name at least one column")
        return request

    def columns(self, names: list[Any]) -> list[Any]:
        """Return the column that holds the values of each name."""
        return [LongName.of(name).column for name in names] if self.row else names

    @property
    def numeric(self) -> list[Any]:
        """The columns that hold numbers."""
        return self.columns(self.inputs + self.decisions + self.weights)

    @property
    def choices(self) -> list[Any]:
        """The decisions that may hold the label of a chosen option, in place of a number."""
        return [name for name in self.decisions if not (self.row and LongName.of(name).index)]

    @property
    def index_columns(self) -> list[Any]:
        """The columns that a long table's brackets name."""
        names = self.inputs + self.decisions if self.row else []
        return list(dict.fromkeys(column for name in names for column in LongName.of(name).index))

    @property
    def textual(self) -> list[Any]:
        """The columns that hold labels."""
        return list(dict.fromkeys(self.by + self.row + self.index_columns))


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
            hint = near_matches(name, choices)
            if index_of(name) and fold(stem_of(name)) in loose:
                hint += (
                    f" If the table is long, ask for {stem_of(name)}[index column], and name the "
                    "column that identifies an observation with row=."
                )
            error = MissingColumn(f"{source} has no column {name!r}.{hint}")
            error.header = header
            raise error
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
