"""Say which labels are the same: those that read alike, and no others."""

from __future__ import annotations

import datetime
import re
import unicodedata
from typing import Any

import numpy as np
import pandas as pd

from pyomo_iop._warn import warn
from pyomo_iop.data.arrays import EXACT_INTEGERS
from pyomo_iop.data.names import trim

_ODD_SPACES = dict.fromkeys([0xA0, *range(0x2000, 0x200B), 0x202F, 0x205F, 0x3000], " ")


def _plain(text: str) -> str:
    """Return text with no padding, ordinary spaces, and each accent joined to its letter."""
    if text.isascii():
        return text.strip()
    return unicodedata.normalize("NFC", trim(text)).translate(_ODD_SPACES)


def _are_plain(labels: list[Any]) -> bool:
    """Whether all are ASCII texts with only single spaces, inside them. One look spares many."""
    try:
        joined = "|".join(["", *labels, ""])
    except TypeError:
        return False
    spaced = " " in joined and any(odd in joined for odd in ("| ", " |", "  "))
    return joined.isascii() and joined.isprintable() and not spaced


def _moment(label: Any) -> Any:
    """Python takes the two hours that share a reading of the clock in autumn for equal."""
    if not isinstance(label, datetime.datetime) or label is pd.NaT:
        return label
    return label.astimezone(datetime.timezone.utc) if label.tzinfo else (label, label.fold)


def _factorize(column: Any) -> tuple[np.ndarray, Any]:
    codes, distinct = pd.factorize(column)
    if column.dtype != object or not any(isinstance(x, datetime.datetime) for x in distinct):
        return codes, distinct
    codes = pd.factorize(np.fromiter(map(_moment, column), object, len(column)))[0]
    found, first = np.unique(codes, return_index=True)
    return codes, np.asarray(column)[first[found >= 0]]


def number_labels(column: Any) -> tuple[np.ndarray, Any]:
    """Return a code for each label, or -1 for a gap, and the first label with each code."""
    codes, distinct = _factorize(column)
    if distinct.dtype.kind == "f" and (np.abs(distinct) >= EXACT_INTEGERS).any():
        warn(
            f"labels such as {np.abs(distinct).max():.0f} are held as floats, which cannot keep "
            "such long numbers apart. Read that column as text, or with the dtype 'Int64'."
        )
    if distinct.dtype.kind not in "OU":
        return codes, distinct
    given = distinct.tolist()
    if _are_plain(given):
        return codes, distinct
    keys = [" ".join(_plain(x).split()) if isinstance(x, str) else k for k, x in enumerate(given)]
    if len(set(keys)) == len(keys):
        return codes, distinct
    merged = pd.factorize(np.array(keys, dtype=object))[0]
    return np.append(merged, -1)[codes], distinct[np.unique(merged, return_index=True)[1]]


def _text(label: Any) -> str:
    repeated = isinstance(label, datetime.datetime) and label.fold and not label.tzinfo
    return f"{label} (repeated)" if repeated else _plain(str(label))


def label_texts(column: Any) -> np.ndarray:
    """Return the labels of a Series, an Index or an array as text, and "" for a gap."""
    if column.dtype == object and _are_plain(list(set(column.tolist()))):
        return np.array(column, dtype=object)
    codes, distinct = number_labels(column)
    # One gap turns a column of whole numbers into floats, which must not rename 7 to "7.0".
    labels = list(distinct)
    if all(label.is_integer() for label in labels if isinstance(label, float)):
        labels = [int(label) if isinstance(label, float) else label for label in labels]
    return np.array([*map(_text, labels), ""], dtype=object)[codes]


def natural_order(text: str) -> list[Any]:
    """A key under which plant 2 sorts before plant 10."""
    parts = re.split(r"([0-9]{1,18})", text)
    return [int(part) if k % 2 else part for k, part in enumerate(parts)]


def text_index(columns: list[Any], names: list[str] | None = None) -> pd.Index:
    """Return an index of the columns' texts."""
    index = pd.MultiIndex.from_arrays([label_texts(column) for column in columns], names=names)
    return index if len(columns) > 1 else index.get_level_values(0)
