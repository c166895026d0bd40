"""Give each indexed component the columns that spell its indices, and refuse near misses."""

from __future__ import annotations

import enum
from collections.abc import Sequence
from typing import Any

from pyomo_iop._warn import warn
from pyomo_iop.data.matching import indices
from pyomo_iop.data.matching.indices import Family, Group, is_numeric, key_of
from pyomo_iop.data.names import Heading, index_of
from pyomo_iop.errors import listing

Places = dict[int, int]
"""For the position of a name, the position of its column."""

#: The place of an entry that has no line at all in a long table.
ABSENT = -1


class Evidence(enum.IntEnum):
    """Why a group of columns may be a family's; the strongest reason comes first."""

    SAME_NAME = 0
    MENTIONS_NAME = 1
    SAME_PLACES = 2
    ALL_INDICES = 3
    SOME_INDICES = 4


class Pairing:
    """The families of some names, beside the groups of some labels.

    If ``strict``, a group must carry its family's name, or none.
    """

    def __init__(
        self, labels: Sequence[Any], names: Sequence[str], heading: Heading, strict: bool
    ) -> None:
        self._labels, self._names, self._heading, self._strict = labels, names, heading, strict
        self._families = indices.families(names)
        stems = [family.stem for family in self._families]
        self._read = [indices.readings(label, stems) for label in labels] if stems else []
        self._groups: dict[str, list[Group]] = {}  # by each key that they hold
        for group in indices.groups(self._read):
            for key in group.columns:
                self._groups.setdefault(key, []).append(group)

    def extend(self, known: Places) -> Places:
        """Add the names that are matched by their indices. Equal claims go in their order."""
        claims = [
            (evidence, -len(found), position, turn, found)
            for position, family in enumerate(self._families)
            if not family.indices.keys() <= known.keys()
            for turn, (evidence, found) in enumerate(self._claims(family, known))
        ]
        places, paired = dict(known), set()
        for _, _, position, _, found in sorted(claims):
            new = {k: j for k, j in found.items() if k not in known}
            if position not in paired and set(places.values()) & set(new.values()) <= {ABSENT}:
                places.update(new)
                paired.add(position)
        if self._heading is Heading.COUNT:
            if any(k != j for k, j in places.items()) and len(self._labels) == len(self._names):
                warn(
                    f"the columns {listing(self._labels)} are numbered as pandas numbers those of "
                    f"an array, so they go by position to {listing(self._names)}. If they are the "
                    "indices, use .rename(columns=str); if not, pass .to_numpy()."
                )
            return known
        return places

    def _claims(self, family: Family, known: Places) -> list[tuple[Evidence, Places]]:
        claims, taken = [], set(known.values())
        own = {known[k] for k in family.indices if k in known}
        for keys in family.spellings():
            if len(keys) < len(family.indices):  # some indices look alike
                continue
            near = {id(group): group for key in keys for group in self._groups.get(key, [])}
            for group in sorted(near.values(), key=lambda group: min(group.columns.values())):
                free = {key: j for key, j in group.columns.items() if j in own or j not in taken}
                if len(free) < len(keys) and self._heading is not Heading.LONG:
                    continue
                found = {k: free.get(key, ABSENT) for key, k in keys.items()}
                if any(known.get(k, j) != j for k, j in found.items()):
                    continue
                spare = [key for key in free if key not in keys]
                evidence = self._evidence(family, group, found, bool(own))
                if self._suffices(evidence, family, group, found, spare):
                    claims.append((evidence, found))
        return claims

    def _evidence(self, family: Family, group: Group, found: Places, named: bool) -> Evidence:
        if named or group.stem in (family.stem, family.path):
            return Evidence.SAME_NAME
        if group.mentions(family.stem):
            return Evidence.MENTIONS_NAME
        if set(found.values()) == set(found):
            return Evidence.SAME_PLACES
        return Evidence.SOME_INDICES if ABSENT in found.values() else Evidence.ALL_INDICES

    def _suffices(
        self, evidence: Evidence, family: Family, group: Group, found: Places, spare: list[str]
    ) -> bool:
        """Whether a group is the family's, although it may have ``spare`` indices or lack some."""
        present = [j for j in found.values() if j != ABSENT]
        if not present:
            return False
        named, bare = evidence is Evidence.SAME_NAME, not group.stem
        numeric = is_numeric(key_of(*next(iter(family.indices.values()))))
        bracketed = all(index_of(self._labels[j]) for j in present)
        if self._strict and not (named or (bare and self._is_alone(family))):
            return False
        if self._heading is Heading.LONG:
            whole = all(group.columns.get(key_of(*index_of(self._labels[j]))) == j for j in present)
            return whole and (len(present) == len(found) or not spare)
        if len(present) < len(found):
            return False
        if (named and bracketed) or (bare and not numeric):
            return True
        if len(found) == 1 and not named:
            return False
        spare = [key for key in spare if is_numeric(key) == numeric]
        if len(self._labels) != len(self._names):  # then columns are left out, so take no risk
            return not spare and (named or bare or bracketed)
        return named or not (spare and self._is_numbering(group))

    def _is_alone(self, family: Family) -> bool:
        own = set(family.indices.values())
        return sum(own == set(other.indices.values()) for other in self._families) == 1

    def _is_numbering(self, group: Group) -> bool:
        return self._heading is not Heading.PIVOT and group.counts()

    def near_miss(self, places: Places) -> int | None:
        """Return a name that would go by position to a label which looks like another index."""
        if self._heading in (Heading.COUNT, Heading.RANGE):
            return None
        for family in self._families:
            keys = {key for spelt in family.spellings() for key in spelt}
            columns = {places.get(k, k) for k in family.indices}
            parts = {key_of(part) for index in family.indices.values() for part in index}
            words = {part for part in parts if len(part) > 1 and not is_numeric(part)}
            suspects = self._resembling(family, keys, columns)
            for k, index in family.indices.items():
                if k in places:
                    continue
                held, own = set(self._read[k].values()), set(map(key_of, index))
                if own <= held:
                    continue
                if k in suspects or held & (words - own):
                    return k
        return None

    def _resembling(self, family: Family, keys: set[str], columns: set[int]) -> set[int]:
        """Return those of a family's columns that share a dress with one of its indices."""
        suspects: set[int] = set()
        counts = family.counts()
        near = {id(group): group for key in keys for group in self._groups.get(key, [])}
        for group in near.values():
            members = {key: j for key, j in group.columns.items() if j in columns}
            if all(map(is_numeric, keys)):
                members = {key: j for key, j in members.items() if is_numeric(key)}
            # To count from 1 what the model counts from 0 is no mistake.
            renumbered = counts and self._is_numbering(group)
            if len(members) > 1 and keys & members.keys() and not renumbered:
                suspects.update(members.values())
        return suspects
