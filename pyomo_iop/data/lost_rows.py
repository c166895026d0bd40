"""Say which rows were dropped, and what to do if they are many."""

from __future__ import annotations

from pyomo_iop.errors import listing

NO_DECISION = "no decision"
EMPTY_INPUT = "empty input"
EMPTY_WEIGHT = "empty weight"
EMPTY_LABEL = "empty label"
#: Rows of totals are counted, but were never observations.
TOTALS = "totals"
#: How the warning of lost rows starts.
OPENING = "Dropped "

_HARMLESS_SHARE = 0.03
_REMEDIES = {
    NO_DECISION: "If an empty decision means zero, write 0.",
    EMPTY_INPUT: "Fill in the empty inputs.",
    EMPTY_WEIGHT: "Fill in the empty weights.",
    EMPTY_LABEL: "Give every row its label.",
}
_SWITCH_OFF = (
    "If a gap is an option that was not on offer, give the model an input that switches it off, "
    "as in x[k] <= limit * offered[k], and make that 0."
)


def counted(count: int, noun: str) -> str:
    """Return a number with its noun."""
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def _reasons(dropped: dict[str, int]) -> str:
    return listing([f"{count:,} with {reason}" for reason, count in dropped.items()])


def describe(dropped: dict[str, int]) -> str:
    """Say how many rows were dropped, by reason."""
    return f"dropped {counted(sum(dropped.values()), 'row')}: {_reasons(dropped)}"


def remedies(dropped: dict[str, int]) -> str:
    """Say how to keep the rows."""
    found = [text for start, text in _REMEDIES.items() if any(r.startswith(start) for r in dropped)]
    if any(reason.startswith(EMPTY_INPUT) and "[" in reason for reason in dropped):
        found.append(_SWITCH_OFF)
    return " ".join(found) or "Check their inputs against the model."


def lost_rows_note(kept: int, dropped: dict[str, int]) -> str:
    """Return a warning if more than a few rows in a hundred are lost, or else nothing."""
    lost = {reason: count for reason, count in dropped.items() if reason != TOTALS}
    count = sum(lost.values())
    if count <= _HARMLESS_SHARE * (kept + count):
        return ""
    return (
        f"{OPENING}{count:,} of {kept + count:,} rows: {_reasons(lost)}. The rest may not be "
        f"typical. {remedies(lost)} If the loss is meant, remove those rows first."
    )
