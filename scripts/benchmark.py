"""Time pyomo_iop against what a user would write or install instead, as ratios within one run.

Peers are optional: pip install cvxpy "cvxpylayers[jax]" osqp piqp invopt xlogit blvpy (BLVPY
needs Python 3.12). A row whose peer is missing says so. Everything runs on one thread.
"""

from __future__ import annotations

import argparse
import os
import platform
from collections.abc import Callable, Iterator
from pathlib import Path


def _parts(arguments: argparse.Namespace) -> dict[str, Callable[[], Iterator[list[str]]]]:
    from bench import (
        ablation,
        agents,
        choices,
        corpus,
        denoising,
        forward,
        grids,
        groups,
        lp,
        peers,
        plans,
        portfolio,
        proofs,
        reading,
        release,
        robust,
        scale,
        town,
        traffic,
    )
    from bench.corpus import development, held_out

    return {
        "forward": forward.rows,
        "peers": peers.rows,
        "portfolio": portfolio.rows,
        "release": lambda: release.rows(arguments.against),
        "robust": robust.rows,
        "proofs": proofs.rows,
        "forms": scale.forms,
        "methods": scale.methods,
        "lp": lp.rows,
        "plans": plans.rows,
        "grids": lambda: grids.rows(arguments.grids),
        "hours": lambda: grids.growth(arguments.grids),
        "traffic": traffic.rows,
        "choices": choices.rows,
        "trips": choices.growth,
        "town": town.rows,
        "corpus": lambda: corpus.rows(development.FAMILIES),
        "held_out": lambda: corpus.rows(held_out.FAMILIES, seeds=(0, 1)),
        "ablation": ablation.rows,
        "groups": lambda: groups.rows(arguments.portfolio),
        "logits": lambda: agents.logits(arguments.swissmetro),
        "agents": agents.growth,
        "reading": reading.rows,
        "denoise": denoising.rows,
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "parts", nargs="*", help="as docs/performance.md names them; by default all"
    )
    parser.add_argument("--portfolio", type=Path, help="choices.csv; by default, simulated choices")
    parser.add_argument("--swissmetro", type=Path, help="its table; else only simulated choices")
    parser.add_argument("--grids", type=Path, help="a folder of MATPOWER cases; else simulated")
    parser.add_argument("--against", default="98b24cf", help="the commit for the part 'release'")
    arguments = parser.parse_args()
    for name in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"):
        os.environ[name] = "1"  # before NumPy loads
    tables = _parts(arguments)
    if unknown := set(arguments.parts) - set(tables):
        parser.error(f"no such part: {', '.join(unknown)}. The parts are {', '.join(tables)}")
    print(f"Python {platform.python_version()}, {platform.machine()}, {os.cpu_count()} cores")
    for part in arguments.parts or tables:
        print(f"\n{part}\n")
        for k, row in enumerate(tables[part]()):
            print(
                "| " + " | ".join(row) + " |" + ("" if k else "\n" + "|---" * len(row) + "|"),
                flush=True,
            )


if __name__ == "__main__":
    main()
