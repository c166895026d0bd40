"""Redirect what compiled code prints. A file descriptor belongs to all threads at once."""

from __future__ import annotations

import os
import re
import sys
import tempfile
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress

#: Held by whoever moves the streams, so that each puts back what was really there.
STREAMS = threading.RLock()


@contextmanager
def redirected(descriptor: int, target: int) -> Iterator[None]:
    """Send what is written to one file descriptor, if it is open, to another."""
    for stream in filter(None, (sys.stdout, sys.stderr)):
        stream.flush()
    saved = None
    with suppress(OSError):
        saved = os.dup(descriptor)
        os.dup2(target, descriptor)
    try:
        yield
    finally:
        if saved is not None:
            os.dup2(saved, descriptor)
            os.close(saved)


@contextmanager
def _held_back(descriptor: int, noise: re.Pattern[bytes]) -> Iterator[None]:
    alone = threading.active_count() == 1
    with open(os.devnull, "wb") if alone else tempfile.TemporaryFile() as file:
        try:
            with redirected(descriptor, file.fileno()):
                yield
        finally:
            if not alone:
                file.seek(0)
                with suppress(OSError), open(descriptor, "wb", closefd=False) as stream:
                    stream.write(noise.sub(b"", file.read()))


@contextmanager
def silenced(noise: re.Pattern[bytes]) -> Iterator[None]:
    """Hide what a library prints on stdout and stderr.

    Other threads may print meanwhile. If there are any, all but the ``noise`` is passed on after.
    """
    with STREAMS, ExitStack() as stack:
        for descriptor in (1, 2):
            stack.enter_context(_held_back(descriptor, noise))
        yield
