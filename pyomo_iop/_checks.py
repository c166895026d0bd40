"""Validation of the scalar options that many functions share."""

from __future__ import annotations

import math
import numbers
from collections.abc import Collection

import numpy as np

from pyomo_iop.errors import OptionError, near_matches


def real(name: str, value: object) -> float:
    """Return ``value`` as a finite float."""
    if isinstance(value, bool) or not isinstance(value, numbers.Real) or not math.isfinite(value):
        raise OptionError(f"{name} must be a finite number, got {value!r}")
    return float(value)


def positive(name: str, value: object) -> float:
    """Return ``value`` as a float above zero."""
    number = real(name, value)
    if number <= 0:
        raise OptionError(f"{name} must be positive, got {value}")
    return number


def non_negative(name: str, value: object) -> float:
    """Return ``value`` as a float of at least zero."""
    number = real(name, value)
    if number < 0:
        raise OptionError(f"{name} must be non-negative, got {value}")
    return number


def fraction(name: str, value: object) -> float:
    """Return ``value`` as a float strictly between 0 and 1."""
    number = real(name, value)
    if not 0 < number < 1:
        raise OptionError(f"{name} must be between 0 and 1, got {value}")
    return number


def count(name: str, value: object, least: int = 1) -> int:
    """Return ``value`` as a whole number of at least ``least``."""
    number = real(name, value)
    if number != int(number) or number < least:
        raise OptionError(f"{name} must be a whole number of at least {least}, got {value}")
    return int(value) if isinstance(value, numbers.Integral) else int(number)


def choice(name: str, value: object, choices: Collection[str]) -> str:
    """Return ``value`` if it is one of ``choices``."""
    if not isinstance(value, str) or value not in choices:
        raise OptionError(f"unknown {name} {value!r}.{near_matches(value, choices)}")
    return value


def generator(seed: object) -> np.random.Generator:
    """Return a random generator; the seed None draws fresh entropy."""
    try:
        return np.random.default_rng(seed)  # type: ignore[arg-type]
    except (TypeError, ValueError) as error:
        raise OptionError(f"seed must be a non-negative integer or None, got {seed!r}") from error
