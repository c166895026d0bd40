"""``python -m pyomo_iop`` is the command ``pyomo-iop``."""

from pyomo_iop.cli import main

if __name__ == "__main__":
    raise SystemExit(main())
