"""Paths, atomic writing, and reading JSON within limits."""

from __future__ import annotations

import json
import os
import shutil
import stat
import tempfile
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from pyomo_iop.errors import DataError, OptionError

#: The limit on lists and objects within one another. A saved fit has about five levels.
MAX_NESTING = 100
#: The limit on a saved fit or a checkpoint. The covariances of 2,000 unknowns take under half.
MAX_STORED_BYTES = 2**29
_CHUNK = 2**20


def reason(error: Exception) -> str:
    """Return the system's words for an error, without the path that a message has already."""
    return str(getattr(error, "strerror", None) or error)


def as_path(path: Any) -> Path:
    """Return the name of a file as a path, with ``~`` expanded."""
    if not isinstance(path, (str, os.PathLike)):
        raise OptionError(f"path must be the name of a file, got a {type(path).__name__}")
    text = os.fsdecode(path)
    if not text or "\x00" in text or os.path.basename(text) in ("", ".", ".."):
        raise OptionError(f"path must be the name of a file, got {text!r}")
    return Path(os.path.expanduser(text))


def check_target(path: Any) -> os.stat_result | None:
    """Refuse a path that no file can be written to; return the status of what is there now."""
    target = as_path(path)
    try:
        status = target.stat()
    except FileNotFoundError:
        if os.path.isdir(folder := os.path.dirname(os.path.realpath(target))):
            return None
        shown = folder if target.is_symlink() else target.parent
        raise OptionError(f"cannot write {target}: the folder {shown} does not exist") from None
    except (OSError, ValueError) as error:
        raise OptionError(f"cannot write {target}: {reason(error)}") from error
    if stat.S_ISDIR(status.st_mode):
        raise OptionError(f"cannot write {target}: it is a folder")
    return status


@contextmanager
def atomic_path(path: str | os.PathLike[str]) -> Iterator[Path]:
    """Yield a temporary path with the same suffix, whose contents go to ``path`` on success.

    A link is followed. A file that is replaced keeps its mode and, where that is allowed, its
    owner. A pipe or a device is written to, since replacing it would remove it.
    """
    old, given = check_target(path), as_path(path)
    is_stream = old is not None and not stat.S_ISREG(old.st_mode)
    target = given if is_stream else Path(os.path.realpath(given))
    folder = Path(tempfile.gettempdir()) if is_stream else target.parent
    temporary = folder / f".{uuid.uuid4().hex}{given.suffix.lower()[:16]}"
    try:
        # What will replace a private file must not be open to others in the meantime.
        temporary.touch(0o666 if old is None else 0o600, exist_ok=False)
        yield temporary
        with temporary.open("rb+") as written:
            if is_stream:
                with target.open("wb") as stream:
                    shutil.copyfileobj(written, stream)
                return
            os.fsync(written.fileno())
        if old is not None:
            _keep_access(temporary, old)
        os.replace(temporary, target)
    except (OSError, UnicodeEncodeError) as error:
        raise OptionError(f"cannot write {given}: {reason(error)}") from error
    finally:
        with suppress(OSError):
            temporary.unlink()


def _keep_access(path: Path, old: os.stat_result) -> None:
    if hasattr(os, "chown"):
        for owner in ((-1, old.st_gid), (old.st_uid, -1)):
            with suppress(OSError):  # only root may give a file away
                os.chown(path, *owner)
    with suppress(OSError):  # some file systems have no modes
        os.chmod(path, stat.S_IMODE(old.st_mode))


def read_stored(path: str | os.PathLike[str]) -> bytes:
    """Return the contents of a saved fit or a checkpoint."""
    source, content = as_path(path), bytearray()
    try:
        with source.open("rb") as file:
            while len(content) <= MAX_STORED_BYTES and (chunk := file.read(_CHUNK)):
                content += chunk
    except (OSError, ValueError) as error:
        raise DataError(f"cannot read {source}: {reason(error)}") from error
    if len(content) > MAX_STORED_BYTES:
        raise DataError(f"{source} is too large: the limit is {MAX_STORED_BYTES:,} bytes")
    return bytes(content)


def parse_json(text: bytes) -> Any:
    """Like ``json.loads``, but a document past the limits is a ``ValueError`` too."""
    too_deep = f"it is nested more than {MAX_NESTING} levels deep"
    try:
        document = json.loads(text)
    except RecursionError:
        raise ValueError(too_deep) from None
    except MemoryError:
        raise ValueError("it is too large for the memory that is free") from None
    level = [document]
    for _ in range(MAX_NESTING + 1):
        level = [item for item in level if isinstance(item, (list, dict))]
        if not level:
            return document
        level = [x for item in level for x in (item.values() if isinstance(item, dict) else item)]
    raise ValueError(too_deep)
