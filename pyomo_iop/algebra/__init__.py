"""Symbolic expressions, and small linear algebra, evaluated for many cases at once.

Arrays in this folder and in ``batch`` have one *column* per case: shape ``(size, cases)``.
"""

from typing import Any

from numpy.typing import NDArray

Array = NDArray[Any]
