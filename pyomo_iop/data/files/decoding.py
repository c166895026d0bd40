"""Get from a file's bytes to its text, in UTF-8 and with one kind of line break."""

from __future__ import annotations

import codecs
from collections.abc import Sequence

import numpy as np

from pyomo_iop.data.names import fold
from pyomo_iop.errors import DataError, OptionError

#: The limit on a line: over half a million numbers at full precision.
MAX_LINE = 2**24
_CHUNK = 2**18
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


def decode(
    raw: bytes, source: str, names: Sequence[str], encoding: str | None
) -> tuple[bytes, str | None]:
    """Return the text, which may keep one byte-order mark, and the code page if one was assumed."""
    _check_lines(raw, source)
    encoding, assumed = encoding or _marked_encoding(raw), None
    if encoding not in (None, "utf-8") or not _is_clean_utf8(raw):
        text, assumed = _transcode(raw, source, names, encoding)
        raw = text.encode("utf-8", "replace")
    if b"\r" in raw:
        if _has_lone_return(raw):
            raw = raw.replace(b"\r\r\n", b"\n").replace(b"\r\n", b"\n").replace(b"\r", b"\n")
        else:
            raw = raw.replace(b"\r", b"")  # which is four times as fast
    return raw, assumed


def _has_lone_return(raw: bytes) -> bool:
    data = np.frombuffer(raw, dtype=np.uint8)
    parts = (data[start : start + _CHUNK + 1] for start in range(0, len(raw), _CHUNK))
    lone = (((part[:-1] == ord("\r")) & (part[1:] != ord("\n"))).any() for part in parts)
    return raw.endswith(b"\r") or any(lone)


def _check_lines(raw: bytes, source: str) -> None:
    """Refuse a line that is longer than the limit."""
    start = 0
    while len(raw) - start > MAX_LINE:
        window = start, start + MAX_LINE + 1
        if (end := raw.rfind(b"\n", *window)) < 0 and (end := raw.rfind(b"\r", *window)) < 0:
            number = raw[:start].count(b"\n") + 1
            raise DataError(
                f"line {number} of {source} is too long: the limit on the length of a line is "
                f"{MAX_LINE:,} bytes"
            )
        start = end + 1


def _is_clean_utf8(raw: bytes) -> bool:
    """Whether the bytes can be used as they are, which saves two copies of a large file."""
    if b"\x00" in raw or raw.endswith(b"\x1a") or raw.startswith(2 * codecs.BOM_UTF8):
        return False
    if raw.isascii():
        return True
    decoder = codecs.getincrementaldecoder("utf-8")()
    try:
        for start in range(0, len(raw), _CHUNK):
            decoder.decode(raw[start : start + _CHUNK], final=start + _CHUNK >= len(raw))
    except UnicodeDecodeError:
        return False
    return True


def _transcode(
    raw: bytes, source: str, names: Sequence[str], encoding: str | None
) -> tuple[str, str | None]:
    assumed = None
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
    if "\x00" in text and text.count("\x00") > max(2, len(text) / 1000):
        raise DataError(
            f"{source} is not a text table or an xlsx workbook; save it as CSV, or give encoding="
        )
    return text.replace("\x00", "\ufffd"), assumed  # A stray one spoils its own cell only.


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
