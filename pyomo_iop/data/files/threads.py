"""Share the work on a large file between cores. NumPy and pandas release the interpreter's lock."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

import joblib

T = TypeVar("T")
R = TypeVar("R")

_MOST_THREADS = 6  # as in pandas: beyond that, memory is the limit
_BYTES_A_THREAD = 2**20  # less is done within milliseconds


def threads_for(size: int) -> int:
    """Return the number of threads that so many bytes are worth."""
    worth = min(size // _BYTES_A_THREAD, _MOST_THREADS)
    return min(worth, joblib.cpu_count()) if worth > 1 else 1


def in_threads(function: Callable[[T], R], items: Sequence[T], threads: int) -> list[R]:
    """Return the function's value at each item."""
    if threads == 1:
        return list(map(function, items))
    with ThreadPoolExecutor(threads) as pool:
        return list(pool.map(function, items))
