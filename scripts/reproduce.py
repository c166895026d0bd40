"""Regenerate the tables and scatter figures of Aswani, Shen and Siddiq from simulated data.

Every repetition has its own seed and is appended to OUT/records.jsonl when it ends, so an
interrupted run goes on where it stopped. The report is OUT/tables.md and OUT/scatter.png.
"""

from __future__ import annotations

import argparse
import json
from pathlib import Path
from typing import Any

import joblib
import pandas as pd
from paper import report
from paper.experiments import Cell, repeat
from paper.tables import BLOCKS, FIGURES
from tqdm import tqdm

_TOGETHER = 10  # repetitions in one task


def _load(path: Path) -> dict[Cell, dict[int, dict[str, Any]]]:
    done: dict[Cell, dict[int, dict[str, Any]]] = {}
    for line in path.read_text("utf-8").splitlines() if path.exists() else []:
        try:
            record = json.loads(line)
        except ValueError:  # cut short by an interruption; it is run again
            continue
        cell = Cell(*(record[field] for field in Cell._fields))
        done.setdefault(cell, {})[record["repetition"]] = record
    return done


def _arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, default=Path("results/paper"))
    parser.add_argument("--quick", action="store_true", help="2 repetitions of the smaller cells")
    parser.add_argument(
        "--repetitions", type=int, default=100, help="a fifth as many for slow cells"
    )
    parser.add_argument("--tables", type=int, nargs="+", help="10, 11: our own; 0: the figures")
    parser.add_argument("--methods", nargs="+", help="run only these rows")
    parser.add_argument("--jobs", type=int, default=-1)
    return parser.parse_args()


def main() -> None:
    arguments = _arguments()
    blocks = [block for block in BLOCKS if block.table in (arguments.tables or range(12))]
    cells = [cell for block in blocks for method in block.methods for cell in block.row(method)]
    figures = 0 in (arguments.tables or [0])
    cells += [cell for row in FIGURES for cell in row] * figures
    many = 2 if arguments.quick else arguments.repetitions
    counts = {
        cell: max(many // 5, 2) if cell.slow else many
        for cell in cells
        if not arguments.quick or (cell.p <= 10 and cell.n in (10, 100, 1000, 10_000))
    }
    arguments.out.mkdir(parents=True, exist_ok=True)
    path = arguments.out / "records.jsonl"
    done, tasks = _load(path), []
    for cell, count in counts.items():
        if cell.method in (arguments.methods or [cell.method]):
            left = [k for k in range(count) if k not in done.get(cell, {})]
            tasks += [(cell, left[k : k + _TOGETHER]) for k in range(0, len(left), _TOGETHER)]
    workers = joblib.Parallel(arguments.jobs, return_as="generator_unordered")
    with path.open("a", encoding="utf-8") as file:
        results = workers(joblib.delayed(repeat)(*task) for task in tasks)
        for records in tqdm(results, total=len(tasks), disable=None):
            file.write("".join("\n" + json.dumps(record) for record in records))
            file.flush()

    frames = {
        cell: pd.DataFrame([found[k] for k in range(counts[cell]) if k in found])
        for cell, found in _load(path).items()
        if cell in counts
    }
    parts = report.tables(blocks, frames)
    if any(block.table == 9 for block in blocks):
        parts.append(report.significance(1000))
    text = "\n\n".join(parts) + "\n"
    (arguments.out / "tables.md").write_text(text, "utf-8")
    print(text)
    if figures:
        report.scatter(frames, arguments.out / "scatter.png")


if __name__ == "__main__":
    main()
