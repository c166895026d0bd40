"""Warnings that point at the user's line, however deep in the package they arise."""

from __future__ import annotations

import inspect
import os
import warnings

from pyomo_iop.errors import IOPWarning

_PACKAGE = os.path.dirname(__file__) + os.sep


def warn(message: str) -> None:
    """Issue an ``IOPWarning`` from the outermost call into the package.

    Python shows a warning once for each line, so one that named a line of ours would be hidden
    from all later calls.
    """
    frame, depth, outermost = inspect.currentframe(), 1, 1
    while frame is not None:
        if frame.f_code.co_filename.startswith(_PACKAGE):
            outermost = depth
        frame, depth = frame.f_back, depth + 1
    warnings.warn(message, IOPWarning, stacklevel=outermost + 1)
