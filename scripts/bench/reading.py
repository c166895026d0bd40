"""Reading 500,000 rows, against pandas with correct rounding. Both may use several cores."""

from __future__ import annotations

import tempfile
import time
import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import pyomo_iop as iop
from bench.measure import Rows, require_close, seconds

_ROWS, _REPEATS = 500_000, 5
_NUMBERS = ["a", "b", "c", "y"]


def _forms() -> dict[str, tuple[pd.DataFrame, dict[str, Any], dict[str, Any]]]:
    """For each form: the table, how pandas writes it, and what pandas must be told to read it."""
    rng = np.random.default_rng(0)
    full = pd.DataFrame(rng.normal(0, 100, (_ROWS, 4)), columns=_NUMBERS)
    shops = np.char.add("shop ", rng.integers(1000, size=_ROWS).astype(str))
    labelled = full.round(2).assign(b=full["b"].round(2).mask(rng.random(_ROWS) < 0.05))
    labelled.insert(0, "shop", shops)
    visits = np.char.add("visit ", (np.arange(_ROWS) // 4).astype(str))
    european = {"sep": ";", "decimal": ","}
    return {
        "Full precision": (full, {}, {}),
        "Two decimals": (full.round(2), {}, {}),
        "Three decimals, all like 1.234": (full.abs() + 1, {"float_format": "%.3f"}, {}),
        "Whole numbers": (full.round().astype(int), {}, {}),
        "Semicolons, decimal commas, CRLF": (
            full.round(4),
            {**european, "lineterminator": "\r\n"},
            european,
        ),
        "White space": (full, {"sep": " "}, {"sep": r"\s+"}),
        "Quoted labels and gaps": (labelled, {"quoting": 2}, {}),
        "A label for every four rows": (labelled.assign(shop=visits), {}, {}),
        "gzip": (full.round(4), {"compression": "gzip"}, {"compression": "gzip"}),
    }


def _least_times(*functions: Callable[[], Any]) -> np.ndarray:
    """Return each function's least time on the clock, and least CPU time. They take turns."""
    times = np.empty((_REPEATS, len(functions), 2))
    for turn, k in np.ndindex(_REPEATS, len(functions)):
        start = time.perf_counter(), time.process_time()
        functions[k]()
        times[turn, k] = np.subtract((time.perf_counter(), time.process_time()), start)
    return times.min(axis=0)


def _pandas(path: Path, **options: Any) -> pd.DataFrame:
    with warnings.catch_warnings():  # from pandas 3.1 on, this is the default and is deprecated
        warnings.filterwarnings("ignore", "The 'float_precision'")
        return pd.read_csv(path, float_precision="round_trip", **options)


def rows() -> Rows:
    yield ["File", "read_observations", "pandas", "Ratio", "Ratio of CPU times"]
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "table.csv"
        for name, (table, writing, reading) in _forms().items():
            table.to_csv(path, index=False, **writing)
            by = "shop" if "shop" in table else None
            read = partial(iop.read_observations, path, "a", _NUMBERS[1:], by=by)
            peer = partial(_pandas, path, **reading)
            data, frame = read(), peer()
            ours, theirs = _least_times(read, peer)
            values = np.nan_to_num(np.hstack([data.u, data.y]))
            require_close(values, frame[_NUMBERS].fillna(0).to_numpy(), 0.0, name)
            yield [name, seconds(ours[0]), seconds(theirs[0]), *(f"{r:.2f}" for r in ours / theirs)]
