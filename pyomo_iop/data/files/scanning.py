"""Find the rows of delimited text, and count their cells, without splitting it."""

from __future__ import annotations

import csv
import re
from typing import NamedTuple

import numpy as np

NEWLINE, QUOTE, SPACE = b'\n" '
_BLOCK = 2**18  # bytes at a time, so that the work on them stays in the cache
_LONGEST_PADDING = 64  # blanks around a cell are skipped a byte at a time, for all rows at once
_RARE_SPACE = re.compile(r"[^\S \t\n]")


class Scan(NamedTuple):
    """Where each row of ``raw`` starts and ends, its line from 0, and its number of cells."""

    raw: bytes
    starts: np.ndarray
    ends: np.ndarray
    lines: np.ndarray
    sizes: np.ndarray
    #: Whether some cell holds the delimiter, in quotes.
    hides_delimiter: bool


def among(characters: str) -> np.ndarray:
    """Return a table that says of each byte whether it is one of some ASCII characters."""
    table = np.zeros(256, dtype=bool)
    table[list(characters.encode())] = True
    return table


def skip(data: np.ndarray, places: np.ndarray, skipped: np.ndarray, step: int) -> np.ndarray:
    """Move each place by ``step`` for as long as it is at a ``skipped`` byte."""
    at = skipped.take(data.take(places))
    if not at.any():
        return places
    places = places + (at if step == 1 else step * at)
    moving = np.flatnonzero(skipped.take(data.take(places)))
    for _ in range(_LONGEST_PADDING):
        if not moving.size:
            break
        places[moving] += step
        moving = moving[skipped.take(data.take(places[moving]))]
    return places


def _separators(data: np.ndarray, first: int, start: int, delimiter: str) -> list[np.ndarray]:
    """Flag the delimiters and the line breaks of the block that begins at ``first``."""
    block = data[first : first + _BLOCK]
    flags, breaks = block == ord(delimiter), block == NEWLINE
    if delimiter == " ":  # of a run of spaces only the first separates, and only after a cell
        flags[1:] &= ~(flags[:-1] | breaks[:-1])
        flags[0] &= first > start and data[first - 1] not in (SPACE, NEWLINE)
    return [flags, breaks]


def _count_between(flags: np.ndarray, ends: np.ndarray) -> np.ndarray:
    """Count the flags before each end, and after the last. No end is flagged."""
    starts = np.append(0, ends)
    # Sums of bytes are several times as fast, and cannot overflow on short rows.
    kind = np.uint8 if np.diff(starts, append=len(flags)).max() < 256 else np.int32
    return np.add.reduceat(flags.view(np.uint8), starts, dtype=kind).astype(np.int32)


def _open_cells(data: np.ndarray, quotes: np.ndarray, start: int, delimiter: str) -> bool:
    """Whether each of these quotes starts a cell, or is the second of a doubled one."""
    before = quotes[quotes > start] - 1
    before = before[~among(delimiter + '\n"').take(data.take(before))]
    return bool(among(delimiter + "\n")[data[skip(data, before, among(" "), -1)]].all())


def _has_rare_space(raw: bytes) -> bool:
    if raw.isascii():
        return any(rare in raw for rare in b"\v\f\x1c\x1d\x1e\x1f")
    return _RARE_SPACE.search(raw.decode()) is not None


def scan(raw: bytes, start: int, delimiter: str) -> Scan | None:
    """Scan UTF-8 from ``start`` on; return None if counting its quotes would not split it right."""
    if not delimiter.isascii() or delimiter.isalnum() or delimiter in "#.+-":
        return None
    if delimiter == " ":
        if _has_rare_space(raw):
            return None
        raw = raw.replace(b"\t", b" ") if b"\t" in raw else raw
    raw = raw if raw.endswith(b"\n") else raw + b"\n"
    data = np.frombuffer(raw, dtype=np.uint8)
    found_ends, found_sizes = [], []
    pending = 0  # the delimiters of a row that goes on in the next block
    is_open = multiline = hides_delimiter = False
    for first in range(start, len(data), _BLOCK):
        flags, breaks = _separators(data, first, start, delimiter)
        if is_open or raw.find(b'"', first, first + _BLOCK) >= 0:
            quotes = np.flatnonzero(data[first : first + _BLOCK] == QUOTE)
            if not _open_cells(data, first + quotes[int(is_open) :: 2], start, delimiter):
                return None
            states = np.zeros(len(quotes) + 1, dtype=bool)
            states[int(not is_open) :: 2] = True
            inside = states.repeat(np.diff(quotes, prepend=0, append=len(flags)))
            is_open = bool(states[-1])
            hides_delimiter |= bool((flags & inside).any())
            multiline |= bool((breaks & inside).any())
            flags, breaks = flags & ~inside, breaks & ~inside
        ends = np.flatnonzero(breaks)
        counts = _count_between(flags, ends)
        counts[0] += pending
        found_ends.append(ends + first)
        found_sizes.append(counts[:-1] + 1)
        pending = counts[-1]
    if is_open or (multiline and delimiter == " "):
        return None
    ends, sizes = np.concatenate(found_ends), np.concatenate(found_sizes)
    starts = np.empty_like(ends)
    starts[0] = start
    np.add(ends[:-1], 1, out=starts[1:])
    if (ends - starts).max() > csv.field_size_limit():
        return None
    sizes -= starts == ends
    if delimiter == " ":
        sizes -= data.take(ends - 1) == SPACE
    lines = np.arange(len(ends), dtype=np.int64 if len(raw) >= 2**31 else np.int32)
    if multiline:
        lines = np.searchsorted(np.flatnonzero(data[start:] == NEWLINE), starts - start)
    return Scan(raw, starts, ends, lines, sizes, hides_delimiter)
