"""Turn the records of the experiments into Markdown tables and a picture."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from pathlib import Path

import pandas as pd

import pyomo_iop as iop
from paper.experiments import VARIANTS, Cell, fit, split
from paper.published import PUBLISHED
from paper.tables import FIGURES, Block

_VARIANTS, _SHRINKAGE = 10, 11  # the tables that are our own
_MEASURES = {"error": "error", "squared_error": "squared error", "prediction": "prediction error"}


def _entry(records: pd.DataFrame | None, measure: str) -> str:
    if records is None or measure not in records or records[measure].isna().all():
        return ""
    values = records[measure].dropna()
    digits = 4 if values.mean() < 0.1 or records["case"].iloc[0] == "FOP-S" else 3
    digits = digits if values.mean() < 10 else 1
    failed = f", {len(records) - len(values)} failed" if len(values) < len(records) else ""
    return f"{values.mean():.{digits}f} ± {values.sem():.{digits}f}{failed}"


def _line(cells: Sequence[object]) -> str:
    return "|" + "|".join(f" {cell} " if cell != "" else " " for cell in cells) + "|"


def _heading(titles: Sequence[object]) -> list[str]:
    return [_line(titles), "|---" * len(titles) + "|"]


def _titles(block: Block) -> tuple[str, ...]:
    name, (first, *rest) = ("n", block.n) if len(block.n) > 1 else ("p", block.p)
    return "", "Method", f"{name} = {first}", *map(str, rest)


def _rows(block: Block, records: dict[Cell, pd.DataFrame]) -> Iterator[str]:
    """Each entry is our mean ± its standard error, and then the paper's figure in brackets."""
    table = "" if block.table == _SHRINKAGE else f"Table {block.table}, "
    title = f"**{table}{block.case}:** {_MEASURES[block.measure]}"
    # The two blocks of the paper's Table 6 carry each other's labels.
    case = {"SQR": "FOP-C", "FOP-C": "SQR"}[block.case] if block.table == 6 else block.case
    for method in block.methods:
        published = PUBLISHED.get((block.table, case, method))
        entries = [
            _entry(records.get(cell), block.measure) + (f" ({published[k]})" if published else "")
            for k, cell in enumerate(block.row(method))
        ]
        yield _line([title if method == block.methods[0] else "", method, *entries])


def _variants(block: Block, records: dict[Cell, pd.DataFrame]) -> list[str]:
    titles = [VARIANTS[method].get("sigma", "Cross-validated") for method in block.methods]
    entries = [_entry(records.get(*block.row(method)), block.measure) for method in block.methods]
    return [*_heading(["σ, on the orthant", *titles]), _line(["Error", *entries])]


def tables(blocks: Sequence[Block], records: dict[Cell, pd.DataFrame]) -> list[str]:
    """Return the tables of docs/paper.md, where the blocks with the same columns share one."""
    merged: dict[tuple[str, ...], list[str]] = {}
    for block in blocks:
        if block.table != _VARIANTS:
            titles = _titles(block)
            merged.setdefault(titles, _heading(titles)).extend(_rows(block, records))
    variants = [_variants(block, records) for block in blocks if block.table == _VARIANTS]
    return ["\n".join(lines) for lines in (*merged.values(), *variants)]


def significance(n: int) -> str:
    """Run the bootstrap test of section 5.4 on the first split of the simulated thermostat data."""
    cells = {method: Cell("FOP-S", n, 2, method) for method in ("ENA", "KKA", "VIA")}
    instance, test = split(cells["ENA"], 0)
    assert test is not None
    fits = {method: fit(cell, instance) for method, cell in cells.items()}
    results = {
        other: iop.bootstrap_test(fits["ENA"], fits[other], test) for other in ("KKA", "VIA")
    }
    return (
        f"On FOP-S, the bootstrap test at n = {n}: "
        + "; ".join(
            f"ENA less {other} is {result.difference:.3f}, p = {result.p_value:.4f}"
            for other, result in results.items()
        )
        + "."
    )


def scatter(records: dict[Cell, pd.DataFrame], path: Path) -> None:
    """Draw the three scatter figures, a row each."""
    from matplotlib.figure import Figure

    figure = Figure(figsize=(10, 7.5), layout="constrained")
    for axes, cells in zip(figure.subplots(3, 4, sharex="row", sharey="row"), FIGURES, strict=True):
        for ax in axes[len(cells) :]:
            ax.set_visible(False)
        for ax, cell in zip(axes, cells, strict=False):
            if cell in records:
                points = records[cell]
                ends = points["truth"].min(), points["truth"].max()
                ax.plot(ends, ends, color="0.6", linewidth=1)
                ax.scatter(points["truth"], points["estimate"], s=8)
            ax.set_title(f"{cell.method} on {cell.case}, n = {cell.n:,}", fontsize=10)
            ax.set_xlabel("true θ")
        axes[0].set_ylabel("estimate")
    figure.savefig(path, dpi=80)
