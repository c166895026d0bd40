"""Time pyomo_iop against what a user would write or install instead, as ratios within one run.

Peers are optional: pip install cvxpy "cvxpylayers[jax]" osqp piqp blvpy (BLVPY needs Python 3.12).
A row whose peer is missing says so. Everything runs on one thread.
"""

from __future__ import annotations

import argparse
import os
import platform
from pathlib import Path

PARTS = (
    "forward",
    "peers",
    "portfolio",
    "proofs",
    "forms",
    "methods",
    "lp",
    "traffic",
    "groups",
    "reading",
    "denoise",
)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", help=f"any of {', '.join(PARTS)}; by default all")
    parser.add_argument("--portfolio", type=Path, help="choices.csv; by default, simulated choices")
    arguments = parser.parse_args()
    if unknown := set(arguments.parts) - set(PARTS):
        parser.error(f"no such part: {', '.join(unknown)}")
    for name in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"):
        os.environ[name] = "1"  # before NumPy loads
    from bench import (
        denoising,
        forward,
        groups,
        lp,
        peers,
        portfolio,
        proofs,
        reading,
        scale,
        traffic,
    )

    tables = {
        "forward": forward.rows,
        "peers": peers.rows,
        "portfolio": portfolio.rows,
        "proofs": proofs.rows,
        "forms": scale.forms,
        "methods": scale.methods,
        "lp": lp.rows,
        "traffic": traffic.rows,
        "groups": lambda: groups.rows(arguments.portfolio),
        "reading": reading.rows,
        "denoise": denoising.rows,
    }
    print(f"Python {platform.python_version()}, {platform.machine()}, {os.cpu_count()} cores")
    for part in arguments.parts or PARTS:
        print(f"\n{part}\n")
        for k, row in enumerate(tables[part]()):
            print(
                "| " + " | ".join(row) + " |" + ("" if k else "\n" + "|---" * len(row) + "|"),
                flush=True,
            )


if __name__ == "__main__":
    main()
