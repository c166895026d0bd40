"""Find a model's indices in column labels, however those are dressed.

``10``, ``"10.0"``, ``plant_10`` and ``("output", 10)`` all spell the index of ``output[10]``. What
surrounds the index is the label's dress. Labels of one dress make a group, and the entries of one
component make a family. A family takes the columns of a group that spells all its indices.
"""

from __future__ import annotations

import re
import unicodedata
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from itertools import combinations, permutations
from typing import Any

from pyomo_iop.data.names import index_of, spelling, stem_of, trim

_NUMBER = r"(?:(?<![^\W_])-)?\d+(?:\.\d+)?"  # a hyphen after a letter or digit is no minus
_TOKEN = re.compile(rf"({_NUMBER})|([^\W\d_]+|[^\w\s.,:;/|()\[\]'\"-])")
_CAMEL_CASE = re.compile(r"(?<=[a-z])(?=[A-Z])")
_MOST_TOKENS = 32  # a longer label is a sentence, and is not searched
_MOST_LEVELS = 3  # of an index whose levels are tried in every order

Dress = tuple[tuple[str, ...], tuple[str, ...]]
"""The tokens before the index, and those after it."""


def _tokens(text: str) -> tuple[str, ...]:
    """Split text into words and numbers. A number has one spelling, with a space on each side."""
    text = _CAMEL_CASE.sub(" ", unicodedata.normalize("NFKC", trim(text))).casefold()
    return tuple(word or _number(digits) for digits, word in _TOKEN.findall(text))


def _number(digits: str) -> str:
    whole, _, fraction = digits.lstrip("-").partition(".")
    sign = "-" if digits[0] == "-" else ""
    return f" {sign}{whole.lstrip('0') or 0}.{fraction.rstrip('0')} "


def key_of(*parts: str) -> str:
    """Return what is left of some text without case, separators and the spelling of numbers."""
    return "".join(token for part in parts for token in _tokens(part))


def is_numeric(key: str) -> bool:
    """Whether a key holds only numbers."""
    return re.fullmatch(r"( \S+ )+", key) is not None


def _count(keys: Sequence[str]) -> bool:
    """Whether numeric keys rise, and each of their levels counts from 0 or 1."""
    if not keys or not all(map(is_numeric, keys)):
        return False
    indices = [tuple(map(float, key.split())) for key in keys]
    levels = [sorted(set(level)) for level in zip(*indices, strict=False)]
    return indices == sorted(indices) and all(
        level in (list(range(len(level))), list(range(1, len(level) + 1))) for level in levels
    )


def _runs(tokens: tuple[str, ...]) -> Iterator[tuple[Dress, str]]:
    for start, end in combinations(range(len(tokens) + 1), 2):
        yield (tokens[:start], tokens[end:]), "".join(tokens[start:end])


def readings(label: Any, stems: Sequence[str] = ()) -> dict[Dress, str]:
    """Return each part of a label that could be an index, by its dress.

    One of the ``stems`` may be joined to a word with nothing between, as in ``pricebus``.
    """
    tokens = _tokens(spelling(label))
    whole = "".join(tokens)
    found: dict[Dress, str] = {((), ()): whole}
    if len(tokens) <= _MOST_TOKENS:
        found.update(_runs(tokens))
    for stem in stems:
        if len(tokens) == 1 and whole.startswith(stem) and whole != stem:
            found[(stem,), ()] = whole.removeprefix(stem)
    if index := index_of(label):
        found[_tokens(stem_of(label)), ()] = key_of(*index)
    return found


@dataclass
class Family:
    """The entries of an indexed component: the index of each, by its position among the names.

    ``stem`` is the key of the component's own name, and ``path`` includes its blocks.
    """

    stem: str
    path: str
    indices: dict[int, tuple[str, ...]] = field(default_factory=dict)

    def keys(self) -> dict[str, int]:
        """Return each entry's position, by the key of its index."""
        return {key_of(*index): k for k, index in self.indices.items()}

    def spellings(self) -> list[dict[str, int]]:
        """Return ``keys()``, and the same for each other order of the index's levels."""
        sizes = set(map(len, self.indices.values()))
        if len(sizes) > 1 or not 1 < max(sizes) <= _MOST_LEVELS:
            return [self.keys()]
        return [
            {key_of(*(index[level] for level in order)): k for k, index in self.indices.items()}
            for order in permutations(range(max(sizes)))
        ]

    def counts(self) -> bool:
        """Whether the indices only count the entries."""
        return _count(list(self.keys()))


def families(names: Sequence[Any]) -> list[Family]:
    """Group the indexed names by their component."""
    found: dict[tuple[str, ...], Family] = {}
    for k, name in enumerate(names):
        if index := index_of(name):
            component = tuple(re.split(r"\[[^\[\]]*\]", spelling(name)))
            if component not in found:
                found[component] = Family(key_of(stem_of(name)), key_of(*component))
            found[component].indices[k] = index
    return list(found.values())


@dataclass
class Group:
    """Labels of one dress: the position of each, by the key of what it has for an index."""

    dress: Dress
    columns: dict[str, int] = field(default_factory=dict)

    @property
    def stem(self) -> str:
        """The dress as a key; empty for bare indices."""
        return "".join(self.dress[0] + self.dress[1])

    def mentions(self, stem: str) -> bool:
        """Whether some words of the dress are this stem."""
        return any(key == stem for _, key in _runs(self.dress[0] + self.dress[1]))

    def counts(self) -> bool:
        """Whether the numbers in these labels only count them, as in x1, x2, x3."""
        return _count(list(filter(is_numeric, self.columns)))


def groups(read: Sequence[dict[Dress, str]]) -> list[Group]:
    """Group the labels' readings. A repeated label, as from two pivots, joins a second group."""
    found: dict[tuple[Dress, int], Group] = {}
    seen: Counter[tuple[Dress, str]] = Counter()
    for j, label in enumerate(read):
        for dress, key in label.items():
            found.setdefault((dress, seen[dress, key]), Group(dress)).columns[key] = j
            seen[dress, key] += 1
    return list(found.values())
