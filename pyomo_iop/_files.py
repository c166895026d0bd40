"""Atomic file writing, and the redirection of what compiled code prints."""

from __future__ import annotations

import os
import sys
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from pyomo_iop.errors import OptionError


@contextmanager
def atomic_path(path: str | os.PathLike[str]) -> Iterator[Path]:
    """Yield a temporary path with the same suffix, which replaces ``path`` on success."""
    target = Path(path)
    temporary = target.with_name(f".{uuid.uuid4().hex}{target.suffix.lower()}")
    if not target.parent.is_dir():
        raise OptionError(f"cannot write {target}: the folder {target.parent} does not exist")
    try:
        yield temporary
        with temporary.open("rb+") as written:
            os.fsync(written.fileno())
        os.replace(temporary, target)
    except OSError as error:
        raise OptionError(f"cannot write {target}: {error.strerror or error}") from error
    finally:
        temporary.unlink(missing_ok=True)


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
