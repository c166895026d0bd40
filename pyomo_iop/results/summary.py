"""A fit in words, and as a notebook table."""

from __future__ import annotations

import html
import textwrap

import numpy as np
import pandas as pd

from pyomo_iop.errors import listing
from pyomo_iop.inference.diagnostics import Diagnostics
from pyomo_iop.methods.record import Record

_MEANINGS = {
    "global": "proved optimal",
    "local": "the best minimum found; not proved global",
    "grid": "the best point of the grid",
    "surrogate": "minimises another loss than the risk",
    "limit": "stopped early; the best so far",
}


def facts(record: Record, found: Diagnostics) -> dict[str, str]:
    details, method = record.details, record.method
    if "picked" in details:
        method += f", which picked {details['picked']}"
    settings = [
        f"{key} = {details[key]:.4g}"
        for key in ("delta", "epsilon", "gamma", "sigma")
        if details.get(key)
    ]
    settings += [details["solver"]] if "solver" in details else []
    settings += ["which did not improve on its start"] if details.get("kept_start") else []
    status = f"{record.status}: {_MEANINGS[record.status]}"
    if record.status == "global" and record.relaxed:
        status += " at that epsilon"
    if record.lower_bound is not None:
        status += f" (lower bound {record.lower_bound:.7g}, gap {record.gap:.2g})"
    dropped = listing([f"{count:,} with {reason}" for reason, count in record.dropped.items()])
    active = found.active_share[found.active_share > 0].sort_values(ascending=False, kind="stable")
    lines = {
        "Method": ", ".join([method, *settings]) + f"; {record.time:.2g} s",
        "Status": status,
        "Data": f"{record.n:,} rows" + (f"; dropped {dropped}" if dropped else ""),
        "Risk": f"{record.risk:.7g}, against {found.constant_risk:.7g} for a constant prediction",
        "Informative": f"{found.informative_share:.0%} of the rows respond to theta",
        "Active": listing([f"{name} {share:.0%}" for name, share in active.items()]),
    }
    return {label: text for label, text in lines.items() if text and not text.startswith("nan%")}


def unknowns(record: Record, found: Diagnostics, errors: pd.Series | None) -> pd.DataFrame:
    table = pd.DataFrame(
        {"estimate": [f"{value:.6g}" for value in record.theta]}, record.theta.index
    )
    if errors is not None and errors.notna().any():
        table["std. error"] = ["" if np.isnan(error) else f"{error:.3g}" for error in errors]
    notes = [
        "not identified" if name in found.undetermined else found.at_bound.get(name, "")
        for name in table.index
    ]
    return table.assign(note=notes) if any(notes) else table


def _residuals(found: Diagnostics) -> str:
    table = found.residuals.rename(columns={"mean": "mean residual", "r_squared": "R^2"})
    return table.to_string(float_format="{:.4g}".format, na_rep="", max_rows=12)


def as_text(
    record: Record, found: Diagnostics, errors: pd.Series | None, warnings: list[str]
) -> str:
    blocks = [
        "\n".join(f"{label:<13}{text}" for label, text in facts(record, found).items()),
        unknowns(record, found, errors).to_string(),
        _residuals(found),
        "\n".join(
            textwrap.fill(f"Warning: {text}", 100, subsequent_indent="  ") for text in warnings
        ),
    ]
    return "\n".join(line.rstrip() for line in "\n\n".join(filter(None, blocks)).splitlines())


def as_html(
    record: Record, found: Diagnostics, errors: pd.Series | None, warnings: list[str]
) -> str:
    pairs = [*facts(record, found).items(), *(("Warning", text) for text in warnings)]
    rows = "".join(
        f'<tr><th>{label}</th><td style="text-align: left">{html.escape(text)}</td></tr>'
        for label, text in pairs
    )
    return f"<div>{unknowns(record, found, errors).to_html()}<table>{rows}</table></div>"
