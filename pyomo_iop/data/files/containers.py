"""Get a table's bytes out of its file, within limits: plain, compressed, or in a zip."""

from __future__ import annotations

import bz2
import gzip
import io
import lzma
import re
import zipfile
import zlib
from collections.abc import Callable
from pathlib import Path, PurePosixPath
from typing import IO, Any

from pyomo_iop._files import reason
from pyomo_iop.errors import DataError, listing, near_matches

#: The default limit on a table's unpacked size: some five million rows of five numbers at full
#: precision. Reading takes several times the size in memory.
MAX_BYTES = 2**29
ZIP = b"PK\x03\x04"

_CHUNK = 2**20
_MOST_LAYERS = 3  # a compressed file in a zip makes two; an archive can be made to hold itself
_COMPRESSED: dict[bytes, Callable[[IO[bytes]], Any]] = {
    rb"\x1f\x8b": gzip.open,
    rb"BZh\d1AY&SY": bz2.open,
    rb"\xfd7zXZ": lzma.open,
}
_DAMAGE = (OSError, EOFError, ValueError, zlib.error, lzma.LZMAError, zipfile.BadZipFile)
# What archivers and publishers put beside the data.
_NOT_DATA = re.compile(r"__MACOSX/.*|(.*/)?(\..*|thumbs\.db|(readme|licen[cs]e)(\.\w+)?|)", re.I)


def too_large(source: str, max_bytes: int) -> DataError:
    return DataError(
        f"{source} is too large: its unpacked size is over the limit of {max_bytes:,} bytes. If "
        "that is its true size, raise the limit with max_bytes=."
    )


def read_bytes(path: Path, max_bytes: int) -> bytes:
    """Return the contents of a file, unpacked. A workbook, though a zip, stays as it is."""
    source = str(path)
    try:
        with path.open("rb") as file:
            raw = _read(file, source, max_bytes, path.stat().st_size)
    except DataError:
        raise
    except FileNotFoundError:
        others = [other.name for other in path.parent.glob("*")]
        hint = near_matches(path.name, others)
        raise DataError(f"{path} does not exist.{hint if hint.endswith('?') else ''}") from None
    except (OSError, ValueError) as error:
        raise DataError(f"cannot read {path}: {reason(error)}") from error
    for _ in range(_MOST_LAYERS + 1):
        try:
            if (inner := _open_inner(raw, source, max_bytes)) is None:
                return raw
            with inner:
                raw = _read(inner, source, max_bytes)
        except DataError:
            raise
        except _DAMAGE as error:
            raise DataError(f"{path} is damaged or cut short: {error}") from error
    raise DataError(f"{path} is packed more than {_MOST_LAYERS} times over; unpack it first")


def _read(stream: IO[bytes], source: str, max_bytes: int, size: int = 0) -> bytes:
    """Read a stream to its end, or until it passes the limit. A known ``size`` saves a copy."""
    if size > max_bytes:
        raise too_large(source, max_bytes)
    content = io.BytesIO(stream.read(size))
    content.seek(0, io.SEEK_END)
    while chunk := stream.read(_CHUNK):
        if content.tell() + len(chunk) > max_bytes:
            raise too_large(source, max_bytes)
        content.write(chunk)
    return content.getvalue()


def _open_inner(raw: bytes, source: str, max_bytes: int) -> IO[bytes] | None:
    """Open what a compressed file or an archive holds; return None for any other file."""
    for magic, opener in _COMPRESSED.items():
        if re.match(magic, raw):
            return opener(io.BytesIO(raw))
    if not raw.startswith((ZIP, b"PK\x05\x06")):  # the second starts an empty zip
        return None
    try:
        archive = zipfile.ZipFile(io.BytesIO(raw))
    except zipfile.BadZipFile:
        if PurePosixPath(source).suffix.lower() == ".zip":
            raise
        return None  # The reader of workbooks says what is wrong.
    # The library reads no more of a member than the size that it declares.
    if sum(member.file_size for member in archive.infolist()) > max_bytes:
        raise too_large(source, max_bytes)
    names = archive.namelist()
    if {"[Content_Types].xml", "mimetype"} & set(names):
        return None
    tables = [name for name in names if not _NOT_DATA.fullmatch(name)]
    if len(tables) != 1:
        found = f"several files ({listing(tables)}); unpack the one to read" if tables else "none"
        raise DataError(f"the zip {source} must hold one table, but holds {found}")
    try:
        return archive.open(tables[0])
    except RuntimeError as error:  # a password, or a method of compression that Python lacks
        cause = "it is encrypted" if "encrypted" in str(error) else error
        raise DataError(f"cannot unpack {tables[0]} in {source}: {cause}") from error
