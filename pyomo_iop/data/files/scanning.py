"""Find the rows of delimited text, and count their cells, without splitting it."""

from __future__ import annotations

import csv
import re
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from pyomo_iop.data.files.threads import in_threads, threads_for

NEWLINE, QUOTE, SPACE = b'\n" '
_BLOCK = 2**19  # bytes at a time, so that the work on them stays in the cache
_WORD = 64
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


def skip(
    data: np.ndarray, places: np.ndarray, skipped: np.ndarray, step: int
) -> tuple[np.ndarray, np.ndarray]:
    """Move each place by ``step`` while it is at a ``skipped`` byte; also return the bytes."""
    found = data.take(places)
    at = skipped.take(found)
    if not at.any():
        return places, found
    places = places + at if step == 1 else places - at
    found = data.take(places)
    moving = np.flatnonzero(skipped.take(found))
    for _ in range(_LONGEST_PADDING):
        if not moving.size:
            break
        places[moving] += step
        found[moving] = data.take(places[moving])
        moving = moving[skipped.take(found[moving])]
    return places, found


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
    edges = np.concatenate([[0], ends, [len(flags)]])
    # Sums of bytes are several times as fast, and cannot overflow on short rows.
    kind = np.uint8 if np.diff(edges).max() < 256 else np.int32
    return np.add.reduceat(flags.view(np.uint8), edges[:-1], dtype=kind).astype(np.int32)


def _bits(flags: np.ndarray) -> np.ndarray:
    """Pack flags into words, lowest bit first, so that one operation works on 64 of them."""
    words = np.zeros(-(-len(flags) // _WORD), dtype="<u8")
    packed = np.packbits(flags, bitorder="little")
    words.view(np.uint8)[: len(packed)] = packed
    return words


def _flags(words: np.ndarray) -> np.ndarray:
    return np.unpackbits(words.view(np.uint8), bitorder="little").view(bool)


def _shifted(words: np.ndarray) -> np.ndarray:
    """Move each bit to the next place."""
    moved = words << 1
    moved[1:] |= words[:-1] >> (_WORD - 1)
    return moved


def _running_parity(words: np.ndarray, odd: bool) -> np.ndarray:
    """Flag the places up to which an odd number of bits is set, or an even number if ``odd``."""
    parity = words.copy()
    for step in (1, 2, 4, 8, 16, 32):  # each step doubles the run that a bit sums up
        parity ^= parity << step
    ends_odd = parity >> (_WORD - 1) == 1
    starts_odd = np.logical_xor.accumulate(np.append(odd, ends_odd[:-1]))
    return np.where(starts_odd, ~parity, parity)


def _open_cells(data: np.ndarray, quotes: np.ndarray, start: int, delimiter: str) -> bool:
    """Whether each of these quotes starts a cell, or is the second of a doubled one."""
    before = quotes[quotes > start] - 1
    before = before[~among(delimiter + '\n"').take(data.take(before))]
    return bool(among(delimiter + "\n")[skip(data, before, among(" "), -1)[1]].all())


def _has_rare_space(raw: bytes) -> bool:
    if raw.isascii():
        return any(rare in raw for rare in b"\v\f\x1c\x1d\x1e\x1f")
    return _RARE_SPACE.search(raw.decode()) is not None


class _Block(NamedTuple):
    """The rows that end in a block, and its delimiters before each end and after the last."""

    ends: np.ndarray
    counts: np.ndarray
    hides_delimiter: bool
    hides_break: bool


def _count_quotes(raw: bytes, first: int) -> int:
    if raw.find(b'"', first, first + _BLOCK) < 0:
        return 0
    return int(
        np.count_nonzero(np.frombuffer(raw, dtype=np.uint8)[first : first + _BLOCK] == QUOTE)
    )


def _scan_block(
    data: np.ndarray, first: int, start: int, delimiter: str, is_open: bool, has_quotes: bool
) -> _Block | None:
    """Scan the block that begins at ``first``, which is inside quotes if ``is_open``."""
    flags, breaks = _separators(data, first, start, delimiter)
    hides_delimiter = hides_break = False
    if is_open or has_quotes:
        block = data[first : first + _BLOCK]
        quotes, delimiters, ends = (_bits(x) for x in (block == QUOTE, flags, breaks))
        inside = _running_parity(quotes, is_open)
        # Nearly every opening quote is right after a separator or a quote. Look at the others.
        odd = quotes & inside & ~_shifted(quotes | delimiters | ends)
        words = np.flatnonzero(odd)
        word, bit = np.nonzero(_flags(odd[words]).reshape(-1, _WORD))
        if not _open_cells(data, first + words[word] * _WORD + bit, start, delimiter):
            return None
        if hides_delimiter := bool((delimiters & inside).any()):
            flags = _flags(delimiters & ~inside)[: len(block)]
        if hides_break := bool((ends & inside).any()):
            breaks = _flags(ends & ~inside)[: len(block)]
    ends = np.flatnonzero(breaks)
    return _Block(ends + first, _count_between(flags, ends), hides_delimiter, hides_break)


def scan(raw: bytes, start: int, delimiter: str) -> Scan | None:
    """Scan UTF-8 from ``start`` on; return None if counting its quotes would not split it right."""
    if not delimiter.isascii() or delimiter.isalnum() or delimiter in "#.+-":
        return None
    if delimiter == " ":
        if _has_rare_space(raw):
            return None
        raw = raw.replace(b"\t", b" ") if b"\t" in raw else raw
    raw = raw if raw.endswith(b"\n") else raw + b"\n"
    data, firsts = np.frombuffer(raw, dtype=np.uint8), range(start, len(raw), _BLOCK)
    quotes = [_count_quotes(raw, first) for first in firsts]
    is_open = np.cumsum([0, *quotes]) % 2 == 1
    found = in_threads(
        lambda k: _scan_block(data, firsts[k], start, delimiter, is_open[k], quotes[k] > 0),
        range(len(firsts)),
        threads_for(len(raw)),
    )
    blocks = [block for block in found if block is not None]
    multiline = any(block.hides_break for block in blocks)
    if len(blocks) < len(found) or is_open[-1] or (multiline and delimiter == " "):
        return None
    for before, block in pairwise(blocks):  # a row may go on in the next block
        block.counts[0] += before.counts[-1]
    kind: Any = np.int64 if len(raw) >= 2**31 else np.int32
    ends = np.concatenate([block.ends for block in blocks], dtype=kind)
    sizes = np.concatenate([block.counts[:-1] + 1 for block in blocks])
    starts = np.empty_like(ends)
    starts[0] = start
    np.add(ends[:-1], 1, out=starts[1:])
    if (ends - starts).max() > csv.field_size_limit():
        return None
    sizes -= starts == ends
    if delimiter == " ":
        sizes -= data.take(ends - 1) == SPACE
    lines = np.arange(len(ends), dtype=kind)
    if multiline:
        lines = np.searchsorted(np.flatnonzero(data[start:] == NEWLINE), starts - start)
    return Scan(raw, starts, ends, lines, sizes, any(block.hides_delimiter for block in blocks))
