"""Decide which labelled column holds each of a problem's inputs or observed decisions.

A column that carries a name goes to that name, and any other keeps its position. Where the two
rules claim one column, nothing is guessed.
"""

from __future__ import annotations

import numbers
from collections import Counter
from collections.abc import Callable, Hashable, Sequence
from typing import Any

from pyomo_iop.data.names import fold, index_of, spelling, stem_of
from pyomo_iop.errors import DataError, listing, near_matches

Places = dict[int, int]
"""For the position of a name, the position of its column."""


def match_columns(
    labels: Sequence[Any],
    names: Sequence[str],
    what: str,
    *,
    fitted: Sequence[Any] | None = None,
    long: bool = False,
) -> list[int] | None:
    """Return the position among ``labels`` of each name, or None if no label says anything.

    ``fitted`` gives each name a second spelling, which wins: the label that a fit was made from.
    The indexed columns of a ``long`` table have no order of their own, so they must match.
    """
    if fitted is not None and len(fitted) != len(names):
        fitted = None
    if fitted is not None and not _count_from_zero(labels):
        places = _by_name(labels, fitted, {}, what)
        if len(places) == len(names):
            return [places[k] for k in range(len(names))]
    places = _by_name(labels, names, {}, what)
    if fitted is not None:
        # Whole numbers are pandas' own labels, and some of them recur in any two frames.
        texts = [None if isinstance(label, numbers.Integral) else label for label in fitted]
        places = _by_name(labels, texts, places, what)
    if len(places) < len(names):
        places = _by_name(labels, _short_names(names), places, what)
        places = _by_index(labels, names, places, long)
    if not places and not long:
        return None
    taken = set(places.values())
    for k, name in enumerate(names):
        if k in places:
            continue
        if len(labels) != len(names) or (long and index_of(labels[k])):
            raise DataError(f"{what} has no column {name!r}.{near_matches(name, labels)}")
        if k in taken:
            raise DataError(
                f"the columns of {what} ({listing(labels)}) carry only some of the problem's "
                f"names ({listing(names)}), and in another order. Rename a column to {name!r}, "
                "or pass .to_numpy() to match them all by position."
            )
    return [places.get(k, k) for k in range(len(names))]


def carries_any(labels: Sequence[Any], names: Sequence[str]) -> bool:
    """Whether some label is one of the names, up to case and spaces."""
    return not set(map(fold, labels)).isdisjoint(map(fold, names))


def _count_from_zero(labels: Sequence[Any]) -> bool:
    return all(isinstance(label, numbers.Integral) and label == k for k, label in enumerate(labels))


def _by_name(labels: Sequence[Any], names: Sequence[Any], known: Places, what: str) -> Places:
    """Add the names that a free label spells: exactly, or else up to case and spaces."""
    places = dict(known)
    keys: tuple[Callable[[Any], str], ...] = spelling, fold
    for key in keys:
        if len(places) == len(names):
            break
        taken = set(places.values())
        spelt: dict[str, list[int]] = {}
        for j, label in enumerate(labels):
            spelt.setdefault(key(label), []).append(j)
        for k, name in enumerate(names):
            if k in places or name is None:
                continue
            free = [j for j in spelt.get(key(name), []) if j not in taken]
            # Arithmetic on a column keeps its label, so a price and its square can share one.
            if k in free and len(labels) == len(names):
                free = [k]
            if len(free) > 1:
                both = " and ".join(f"{labels[j]!r} (column {j + 1})" for j in free)
                raise DataError(f"{what} has several columns for {name!r}: {both}; rename one")
            if free:
                places[k] = free[0]
                taken.add(free[0])
    return places


def _short_names(names: Sequence[str]) -> list[str | None]:
    """Return ``gas`` for ``output[gas]`` and ``price`` for ``shop.price``, if no other name has it.

    A pivot labels its columns so. Bare numbers are left out, since they also count columns.
    """
    short = []
    for name in names:
        parts = index_of(name) or (stem_of(name),)
        numeric = all(isinstance(_index_key(part), float) for part in parts)
        short.append("" if numeric else fold(",".join(parts)))
    counts = Counter(short)
    return [text if text and counts[text] == 1 else None for text in short]


def _index_key(part: str) -> Hashable:
    try:
        return float(part)
    except ValueError:
        return fold(part)


def _families(names: Sequence[Any], skip: set[int]) -> dict[str, dict[Hashable, int]]:
    """Group indexed names by their stem; drop a family in which two indices look alike."""
    members: dict[str, list[tuple[Hashable, int]]] = {}
    for k, name in enumerate(names):
        if k not in skip and (index := index_of(name)):
            members.setdefault(fold(stem_of(name)), []).append((tuple(map(_index_key, index)), k))
    return {stem: dict(pairs) for stem, pairs in members.items() if len(dict(pairs)) == len(pairs)}


def _by_index(labels: Sequence[Any], names: Sequence[str], known: Places, long: bool) -> Places:
    """Add indexed names whose indices a family of labels has: ``mw[gas]`` for ``output[gas]``.

    Families of one stem pair first, and the others in their order.
    """
    places = dict(known)
    wanted, offered = _families(names, set(known)), _families(labels, set(known.values()))
    pairs = [(stem, stem) for stem in wanted] + [(a, b) for a in wanted for b in offered]
    for stem, other in pairs:
        if stem not in wanted or other not in offered:
            continue
        need, have = wanted[stem].keys(), offered[other].keys()
        if need <= have if long or stem == other else need == have and len(need) > 1:
            columns = offered.pop(other)
            places.update((k, columns[index]) for index, k in wanted.pop(stem).items())
    return places
