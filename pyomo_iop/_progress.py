"""A line on the terminal that says what a long fit is doing."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager

from tqdm import tqdm

from pyomo_iop._clock import Clock

_DELAY = 2.0  # seconds; a fit that is done by then shows nothing


@contextmanager
def showing(clock: Clock, progress: bool | None) -> Iterator[None]:
    """Show the clock's stage and time. By default that is done only on a terminal."""
    bars: list[tqdm] = []

    def watch() -> None:
        if clock.elapsed < _DELAY:
            return
        text = f"fit: {clock.stage}, {clock.elapsed:.0f} s"
        if not bars:
            hidden = None if progress is None else not progress
            bars.append(tqdm(desc=text, bar_format="{desc}", disable=hidden, leave=False))
        elif not bars[0].disable and bars[0].desc != text:
            bars[0].set_description_str(text)

    before, clock.watcher = clock.watcher, watch
    try:
        yield
    finally:
        clock.watcher = before
        for bar in bars:
            bar.close()
