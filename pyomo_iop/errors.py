"""The package's errors and its warning."""

from __future__ import annotations

import difflib
from collections.abc import Iterable, Sequence


class IOPError(Exception):
    """Base of every error that the package raises on purpose."""


class ModelError(IOPError, ValueError):
    """The Pyomo model is not a forward problem that the package can read."""


class DataError(IOPError, ValueError):
    """The observations, or a file that should hold some or a fit, cannot be used."""


class OptionError(IOPError, ValueError):
    """An argument is unknown or has an impossible value."""


class NotApplicableError(IOPError, ValueError):
    """The method, solver or file format cannot handle this class of problem."""


class NotInstalledError(IOPError, ImportError):
    """An optional package or solver is missing."""


class SolverError(IOPError, RuntimeError):
    """A solve ended with no usable answer."""


class IOPWarning(UserWarning):
    """The result stands, but may not mean what the user expects."""


def listing(names: Sequence[object], most: int = 6) -> str:
    """Join names for a message, cutting a long list short."""
    shown = ", ".join(str(name) for name in names[:most])
    return shown if len(names) <= most else f"{shown} and {len(names) - most} more"


def near_matches(name: object, candidates: Iterable[object]) -> str:
    """Return a sentence, with a leading space, that suggests what ``name`` may have meant."""
    choices = [str(candidate) for candidate in candidates]
    folded = {choice.casefold(): choice for choice in choices}
    close = difflib.get_close_matches(str(name).casefold(), folded, n=3, cutoff=0.6)
    if close:
        return " Did you mean " + " or ".join(repr(folded[match]) for match in close) + "?"
    if not choices:
        return ""
    return f" The choices are {listing([repr(choice) for choice in choices], 12)}."
