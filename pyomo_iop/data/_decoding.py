"""Get from a file's bytes to its text."""

from __future__ import annotations

import bz2
import codecs
import gzip
import lzma
import re
import zlib
from collections.abc import Callable, Sequence
from pathlib import Path

from pyomo_iop.data._names import fold
from pyomo_iop.errors import DataError, OptionError, near_matches

_COMPRESSED: dict[bytes, Callable[[bytes], bytes]] = {
    rb"\x1f\x8b": gzip.decompress,
    rb"BZh\d1AY&SY": bz2.decompress,
    rb"\xfd7zXZ": lzma.decompress,
}
# UTF-32 comes first, since its little-endian mark begins with that of UTF-16.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}
_CODE_PAGES = (
    *("cp1252", "cp1250", "cp1251", "cp1253", "cp1254", "cp1255", "cp1256", "cp1257", "cp874"),
    *("iso8859-15", "iso8859-2", "mac-roman", "cp850", "cp437", "cp852", "cp866", "koi8-r"),
    *("cp932", "gb18030", "cp950", "cp949", "euc-jp"),
)


def read_bytes(path: Path) -> bytes:
    """Return the contents of a file, decompressed."""
    try:
        raw = path.read_bytes()
    except FileNotFoundError:
        others = [other.name for other in path.parent.glob("*")]
        hint = near_matches(path.name, others)
        raise DataError(f"{path} does not exist.{hint if hint.endswith('?') else ''}") from None
    except OSError as error:
        raise DataError(f"cannot read {path}: {error.strerror or error}") from error
    for magic, decompress in _COMPRESSED.items():
        if re.match(magic, raw):
            try:
                return decompress(raw)
            except (OSError, EOFError, ValueError, zlib.error, lzma.LZMAError) as error:
                raise DataError(f"{path} is damaged or cut short: {error}") from error
    return raw


def decode(
    raw: bytes, source: str, names: Sequence[str], encoding: str | None
) -> tuple[str, str | None]:
    """Return the text, and the code page if that had to be assumed."""
    assumed = None
    encoding = encoding or _marked_encoding(raw)
    try:
        text = raw.decode(encoding or "utf-8")
    except (LookupError, TypeError):
        raise OptionError(
            f"encoding must name a text encoding such as 'utf-8' or 'cp1252', got {encoding!r}"
        ) from None
    except UnicodeDecodeError as error:
        if encoding:
            line = raw[: error.start].decode(encoding, "replace").count("\n") + 1
            raise DataError(
                f"line {line} of {source} is not {encoding} text (bytes "
                f"{error.object[error.start : error.end]!r}); give the right one with encoding="
            ) from None
        text, assumed = _decode_legacy(raw, names)
    # DOS ends a file with Ctrl-Z, and a logger that loses power leaves NULs.
    text = text.lstrip("\ufeff").rstrip("\x1a\x00")
    if text.count("\x00") > max(2, len(text) / 1000):
        raise DataError(
            f"{source} is not a text table or an xlsx workbook; save it as CSV, or give encoding="
        )
    text = text.replace("\x00", "\ufffd")  # A stray one spoils its own cell only.
    return text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n"), assumed


def _marked_encoding(raw: bytes) -> str | None:
    for mark, encoding in _MARKS.items():
        if raw.startswith(mark):
            return encoding
    # Digits and delimiters leave every other byte of UTF-16 zero.
    head = raw[:4096].rstrip(b"\x00")
    even, odd = head[::2].count(0), head[1::2].count(0)
    if max(even, odd) > len(head) / 8 and min(even, odd) < max(even, odd) / 4:
        return "utf-16-be" if even > odd else "utf-16-le"
    return None


def _decode_legacy(raw: bytes, names: Sequence[str]) -> tuple[str, str]:
    """Use the first code page that spells the wanted names; digits are alike in all of them."""
    # A code page hardly ever makes valid UTF-8, so this is UTF-8 with some stray bytes.
    sample = raw[:65536].decode("utf-8", "replace")
    stray = sample.count("\ufffd")
    valid = len(sample) - len(sample.encode("ascii", "ignore")) - stray
    pages = ("utf-8", *_CODE_PAGES) if valid > stray else (*_CODE_PAGES, "utf-8")
    telling = [fold(name) for name in names if not name.isascii()]

    def spelt(page: str) -> int:
        head = fold(raw[:65536].decode(page, "replace"))
        return sum(name in head for name in telling)

    page = max(pages, key=spelt) if telling else pages[0]
    try:
        return raw.decode(page), page
    except UnicodeDecodeError:
        # Unlike a replacement character, an escape keeps different labels different.
        return raw.decode(page, "backslashreplace"), page
