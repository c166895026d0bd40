"""Say that memory will not suffice, and how much is needed, in place of a ``MemoryError``."""

from __future__ import annotations

import math
import re
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from pyomo_iop.errors import DataError

_TRIFLE = 5e7  # bytes that are not worth a look at what is left
_REMEDY = "Take fewer rows at a time."


def _number(path: str, pattern: str = r"^(\d+)") -> float:
    """Return a number from one of Linux's accounts; NaN if there is none, as for no limit."""
    with suppress(OSError):
        if found := re.search(pattern, Path(path).read_text("ascii", "replace"), re.MULTILINE):
            return float(found[1])
    return math.nan


def available() -> float:
    """Return the bytes that the machine, the container and the process's limit still allow."""
    kilobytes = r"^{}:\s+(\d+)".format
    rooms = [
        1024 * _number("/proc/meminfo", kilobytes("MemAvailable")),
        _number("/sys/fs/cgroup/memory.max")
        - _number("/sys/fs/cgroup/memory.stat", r"^anon (\d+)"),
        _number("/proc/self/limits", r"^Max address space\s+(\d+)")
        - 1024 * _number("/proc/self/status", kilobytes("VmSize")),
    ]
    return min((room for room in rooms if not math.isnan(room)), default=math.inf)


def require(shape: tuple[int, ...], what: str, copies: int = 1, remedy: str = _REMEDY) -> None:
    """Refuse to begin work that needs so many copies of an array of floats, if they cannot fit."""
    needed = 8.0 * copies * math.prod(shape)
    if needed > _TRIFLE and needed > (room := available()):
        raise DataError(
            f"{what} ({' by '.join(f'{size:,}' for size in shape)}) would need about "
            f"{needed / 1e9:,.2f} GB of memory, and {max(room, 0) / 1e9:,.2f} GB is free. {remedy}"
        )


@contextmanager
def explained() -> Iterator[None]:
    """Report a shortage that was not foreseen. NumPy's message has the size."""
    try:
        yield
    except MemoryError as error:
        raise DataError(f"memory ran out. {str(error) or 'No size was given'}. {_REMEDY}") from None
