"""Run the tests with the lowest version of each package that setup.cfg allows.

Start it with the oldest Python that you have. Other arguments are passed on to pytest.
"""

from __future__ import annotations

import argparse
import configparser
import os
import re
import subprocess
import sys
import venv
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]


def lowest_requirements() -> list[str]:
    """Return what the package and its tests require, with each ``>=`` turned into ``==``."""
    setup = configparser.ConfigParser()
    setup.read(ROOT / "setup.cfg", encoding="utf-8")
    listed = setup["options"]["install_requires"], setup["options.extras_require"]["test"]
    lines = [line for text in listed for line in text.splitlines() if line]
    return [re.sub(r"^([^;]*)>=", r"\1==", line) for line in lines]  # not in a marker, after ";"


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, allow_abbrev=False)
    parser.add_argument(
        "--venv", type=Path, default=ROOT / ".venv" / "lowest", help="made if it is not there"
    )
    arguments, for_pytest = parser.parse_known_args()
    folder = arguments.venv.resolve()
    python = folder / ("Scripts/python.exe" if os.name == "nt" else "bin/python")
    if not python.exists():
        venv.create(folder, with_pip=True)
    install = ["pip", "install", "--quiet", "--no-compile", "-e", ".", *lowest_requirements()]
    failure = subprocess.call([python, "-m", *install], cwd=ROOT)
    return failure or subprocess.call([python, "-m", "pytest", *for_pytest], cwd=ROOT)


if __name__ == "__main__":
    sys.exit(main())
