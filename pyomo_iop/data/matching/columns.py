"""Decide which labelled column holds each of a problem's inputs or observed decisions.

A column that carries a name or spells an index goes to that name, and any other keeps its position.
Where the two rules claim one column, or labels match only in part, nothing is guessed.
"""

from __future__ import annotations

import numbers
from collections import Counter
from collections.abc import Callable, Sequence
from typing import Any

import pandas as pd

from pyomo_iop.data.matching.indices import families, is_numeric, key_of
from pyomo_iop.data.matching.pairing import Pairing, Places
from pyomo_iop.data.names import Heading, fold, index_of, spelling, stem_of
from pyomo_iop.errors import DataError, listing, near_matches


def match_columns(
    labels: Sequence[Any],
    names: Sequence[str],
    what: str,
    heading: Heading = Heading.NAMES,
    *,
    fitted: Sequence[Any] | None = None,
    strict: bool = False,
) -> list[int] | None:
    """Return the position among ``labels`` of each name, or None if no label says anything.

    ``fitted`` gives each name a second spelling, which wins: the label that a fit was made from.
    The indexed columns of a long table have no order of their own, so they must match; an entry
    with no line is ``ABSENT``. If ``strict``, nothing goes by its position or its order.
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
    if len(places) == len(names):
        return [places[k] for k in range(len(names))]
    pairing, long = Pairing(labels, names, heading, strict), heading is Heading.LONG
    places = _by_name(labels, _short_names(names), pairing.extend(places), what)
    if len(labels) == len(names) and not long and (k := pairing.near_miss(places)) is not None:
        raise DataError(
            f"the columns of {what} ({listing(labels)}) look like the indices of the problem's "
            f"{listing(names)}, but match only in part: {labels[k]!r} would go to {names[k]}. "
            "Correct the labels, or pass .to_numpy() to match them all by position."
        )
    if not places and not long and not strict:
        return None
    taken = set(places.values())
    for k, name in enumerate(names):
        if k in places:
            continue
        if strict or len(labels) != len(names) or (long and index_of(labels[k])):
            raise no_column(what, name, labels)
        if k in taken:
            raise DataError(
                f"the columns of {what} ({listing(labels)}) carry only some of the problem's "
                f"names ({listing(names)}), and in another order. Rename a column to {name!r}, "
                "or pass .to_numpy() to match them all by position."
            )
    return [places.get(k, k) for k in range(len(names))]


def no_column(what: str, name: str, labels: Sequence[Any]) -> DataError:
    """Return the error for a name that no label matches."""
    return DataError(f"{what} has no column {name!r}.{near_matches(name, labels)}")


def width_error(what: str, found: int, names: list[str]) -> DataError:
    """Return the error for a u or a y that has the wrong number of columns."""
    role = "observed decisions" if what == "y" else "inputs"
    hint = ". List the decisions that the data holds in observed=" if what == "y" else ""
    return DataError(
        f"{what} has {found} column{'s' * (found != 1)}, but the problem has {len(names)} {role}"
        f" ({listing(names) or 'none'}){hint}"
    )


def place_columns(
    what: str,
    values: Any,
    labels: Sequence[Any] | None,
    names: list[str],
    heading: Heading,
    fitted: Sequence[Any] | None,
    strict: bool = False,
) -> list[int] | None:
    """Like ``match_columns``, but if the ``values`` go by position, check their width."""
    found = None
    if labels:
        found = match_columns(labels, names, what, heading, fitted=fitted, strict=strict)
    if found is None and values.shape[1] != len(names):
        raise width_error(what, values.shape[1], names)
    return found


def refuse_long(labels: Sequence[Any], names: Sequence[str], column: Callable[[int], Any]) -> None:
    """Refuse a table that has one column for an indexed component, and others that index it."""
    if not labels or carries_any(labels, [name for name in names if index_of(name)]):
        return
    sizes = {family.stem: len(family.indices) for family in families(names)}
    keys = [key_of(spelling(label)) for label in labels]
    held = [sizes[key] for key in keys if sizes.get(key, 0) > 1 and keys.count(key) == 1]
    others = [j for j, key in enumerate(keys) if key not in sizes]
    if not held or len(others) < 2:  # a long table also says which row, and which index
        return
    # A wide table may hold a mean beside the entries, as in price, price_bus, price_car.
    spelt = Pairing(labels, names, Heading.NAMES, strict=False).extend({})
    indexes = (1 < pd.Series(column(j)).nunique() <= max(held) for j in others)
    if not spelt and (len(held) > 1 or any(indexes)):
        raise DataError(
            f"u ({listing(labels)}) looks like a long table. Read it with Observations.from_frame "
            "or read_observations, with row= and names such as 'price[option]'. If it is wide, "
            "pass .to_numpy()."
        )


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
        left = Counter(key(name) for k, name in enumerate(names) if k not in places)
        for k, name in enumerate(names):
            if k in places or name is None:
                continue
            free = [j for j in spelt.get(key(name), []) if j not in taken]
            if len(free) == left[key(name)]:  # as from two pivots side by side
                free = free[:1]
            # Arithmetic on a column keeps its label, so a price and its square can share one.
            elif k in free and len(labels) == len(names):
                free = [k]
            if len(free) > 1:
                both = " and ".join(f"{labels[j]!r} (column {j + 1})" for j in free)
                raise DataError(f"{what} has several columns for {name!r}: {both}; rename one")
            if free:
                places[k] = free[0]
                taken.add(free[0])
                left[key(name)] -= 1
    return places


def _short_names(names: Sequence[str]) -> list[str | None]:
    """Return ``gas`` for ``output[gas]`` and ``price`` for ``shop.price``, if no other name has it.

    Bare numbers are left out, since they also count columns.
    """
    short = []
    for name in names:
        parts = index_of(name) or (stem_of(name),)
        short.append("" if is_numeric(key_of(*parts)) else ",".join(parts))
    counts = Counter(short)
    return [text if text and counts[text] == 1 else None for text in short]
