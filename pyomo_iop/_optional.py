"""Import an optional package, telling one that is missing from one that is broken."""

from __future__ import annotations

import importlib
from typing import Any

from pyomo_iop.errors import NotInstalledError


class BrokenInstall(NotInstalledError):
    """A package is there, but importing it fails."""


def require(module: str, if_missing: str) -> Any:
    """Return a module. Raise ``if_missing`` if its package is absent, or else its own error."""
    package = module.partition(".")[0]
    try:
        importlib.import_module(package)
        return importlib.import_module(module)
    except Exception as error:  # compiled packages fail with OSError, ValueError and more
        if isinstance(error, ModuleNotFoundError) and error.name == package:
            raise NotInstalledError(if_missing) from error
        raise BrokenInstall(
            f"the package {package} is there, but fails to import: {type(error).__name__}: {error}"
        ) from error
