"""The command ``pyomo-iop``."""

from pyomo_iop.cli.parser import main

__all__ = ["main"]
