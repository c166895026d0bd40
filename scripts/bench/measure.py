"""Clocks, memory, and the formatting of both."""

from __future__ import annotations

import importlib.util
import multiprocessing
import resource
import statistics
import sys
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from typing import Any

Rows = Iterator[list[str]]


def timed(function: Callable[[], Any], repeats: int = 1) -> tuple[float, Any]:
    """Return the median time of some calls, and the last result."""
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        result = function()
        times.append(time.perf_counter() - start)
    return statistics.median(times), result


def _with_peak(function: Callable[..., Any], *arguments: Any) -> tuple[Any, float]:
    result, unit = function(*arguments), 1e6 if sys.platform == "darwin" else 1e6 / 1024
    return result, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / unit


def isolated(function: Callable[..., Any], *arguments: Any) -> tuple[Any, float]:
    """Call a function in a new process; also return that process's peak memory in MB."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("forkserver")) as pool:
        return pool.submit(_with_peak, function, *arguments).result()


def installed(*names: str) -> bool:
    return all(importlib.util.find_spec(name) for name in names)


def figure(value: float) -> str:
    return f"{value:,.0f}" if value >= 99.5 else f"{value:#.2g}".rstrip(".")


def seconds(value: float) -> str:
    scale, unit = (1, "s") if value >= 0.1 else (1e3, "ms") if value >= 1e-3 else (1e6, "µs")
    return f"{figure(value * scale)} {unit}"


def require_close(ours: Any, theirs: Any, tolerance: float, what: str) -> None:
    """A time counts only if the answers agree."""
    if not (gap := float(abs(ours - theirs).max())) <= tolerance:
        raise SystemExit(f"{what}: the answers differ by {gap:.3g}")
