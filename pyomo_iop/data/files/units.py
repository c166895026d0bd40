"""Recognise a row of units under a table's header."""

from __future__ import annotations

import re
from collections.abc import Sequence

from pyomo_iop.data.files.numbers import has_value, is_number
from pyomo_iop.data.files.table import Table
from pyomo_iop.data.names import trim

_SAMPLE = 32  # rows below that are asked whether a column holds numbers
_METRIC = "[µμmckMGT]?(?:Wh?|W[pe]|VAr?|[Vv]ar|V|Ah?|J|N|Pa|Hz|bar|[gtlLms])[23²³]?"
_WORDS = (
    "h|hrs?|hours?|mins?|minutes?|secs?|seconds?|d|days?|weeks?|months?|yrs?|years?|[kmg]wh?|kg|km"
    "|ft|mi|miles?|mph|lbs?|gal|bbl|(?:mm)?btu|tons?|tonnes?|lit(?:re|er)s?|met(?:re|er)s?|ha|ppm"
    "|rpm|psi|deg ?[cf]?|[cfk]|p\\.?u\\.?|percent|units?|pcs|pieces|items|count|persons|people"
    "|[km]?(?:eur|usd|gbp|chf|jpy|cny|cad|aud|inr|sek|nok|dkk)|euros?|dollars?|cents?|ct"
)
_KNOWN = rf"(?:{_METRIC}|(?i:{_WORDS})|[kM]?[%‰$€£¥₹]|[°º] ?[CF]?)"
# Anything in brackets; or a known unit, alone or in a ratio or a product.
_UNIT = re.compile(rf"\[.*\]|\(.*\)|(?:in |10+ )?{_KNOWN}(?:(?: ?[/·*] ?| per ).+)?|.+/{_KNOWN}")


def starts_with_units(
    table: Table, numeric: Sequence[int], textual: Sequence[int], long: bool
) -> bool:
    """Whether the first row has no number, and names a unit above a column of them.

    Other words may be a fault in a row of data, unless the row also lacks every wanted label.
    A line of a ``long`` table must have those, so there it may as well hold only dashes.
    """
    rows = table.rows
    if len(rows) < 2:
        return False
    first = [trim(cell) for cell in rows[0]]
    words = [j for j in numeric if j < len(first) and not is_number(first[j])]
    unlabelled = bool(textual) and not any(first[j] for j in textual if j < len(first))
    if any(map(has_value, first)):
        return False
    if not words:
        return long and unlabelled
    below = [rows[i] for i in range(1, min(len(rows), _SAMPLE))]
    words = [j for j in words if any(j < len(row) and has_value(row[j]) for row in below)]
    if any(_UNIT.fullmatch(first[j]) and not is_number(first[j].strip("()")) for j in words):
        return True
    return unlabelled and any(first[j][0].isalpha() for j in words)
