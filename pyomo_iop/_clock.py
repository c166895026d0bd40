"""Time limits and Ctrl-C."""

from __future__ import annotations

import math
import signal
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

from pyomo_iop import _checks

_GRACE = 0.5  # seconds past the limit in which a search may finish its step and hand back
_ENFORCED: ContextVar[Clock | None] = ContextVar("clock", default=None)


class OutOfTime(Exception):
    """Ends a batch in the middle. The search that began it keeps what it had before."""


def check_time() -> None:
    """Raise ``OutOfTime`` if a clock is being enforced, and has run out."""
    if time_left() <= 0:
        raise OutOfTime


def time_left() -> float:
    """Return the seconds that an enforced clock has left, for a solver that cannot be asked."""
    clock = _ENFORCED.get()
    return math.inf if clock is None else clock.until_cut()


@contextmanager
def enforcing(clock: Clock | None) -> Iterator[None]:
    """Let a clock end long batches, which call ``check_time``; with None, let them finish."""
    token = _ENFORCED.set(clock)
    try:
        yield
    finally:
        _ENFORCED.reset(token)


class Clock:
    """Tells a long computation when to hand back the best that it has."""

    def __init__(self, time_limit: float | None = None) -> None:
        self._limit = math.inf if time_limit is None else _checks.positive("time_limit", time_limit)
        self._start = time.perf_counter()
        self._cut = self._limit + _GRACE
        self._listening = self.interrupted = False
        #: What is being done, in a few words, and a function to call whenever the time is asked.
        self.stage = "starting"
        self.watcher: Callable[[], Any] = lambda: None
        #: Whether some computation has been told to stop.
        self.stopped = False

    @property
    def elapsed(self) -> float:
        return time.perf_counter() - self._start

    @property
    def remaining(self) -> float:
        return 0.0 if self.interrupted else max(self._limit - self.elapsed, 0.0)

    @property
    def reason(self) -> str:
        return "Ctrl-C" if self.interrupted else "the time limit"

    def expired(self) -> bool:
        """Whether to stop now. Ask only while there is work left."""
        self.watcher()
        self.stopped = self.stopped or self.remaining <= 0
        return self.stopped

    def interrupt(self, *_: Any) -> None:
        """Take note of Ctrl-C; a second one, or one that nobody listens for, is raised."""
        if self.interrupted or not self._listening:
            raise KeyboardInterrupt
        self.interrupted, self._cut = True, min(self._cut, self.elapsed + _GRACE)

    def until_cut(self) -> float:
        """Return the seconds after which a batch that is under way is given up."""
        self.watcher()
        left = self._cut - self.elapsed
        self.stopped = self.stopped or left <= 0
        return max(left, 0.0)

    @contextmanager
    def sparing(self, share: float) -> Iterator[None]:
        """Let a preliminary step use only that share of the time that remains."""
        limit, stopped = self._limit, self.stopped
        self._limit = self.elapsed + share * self.remaining
        try:
            yield
        finally:
            self._limit, self.stopped = limit, stopped

    @contextmanager
    def listening(self) -> Iterator[None]:
        """Let Ctrl-C run the clock out, in place of raising."""
        main = threading.current_thread() is threading.main_thread()
        if not main or signal.getsignal(signal.SIGINT) is not signal.default_int_handler:
            yield
            return
        signal.signal(signal.SIGINT, self.interrupt)
        self._listening = True
        try:
            yield
        finally:
            self._listening = False
            signal.signal(signal.SIGINT, signal.default_int_handler)
