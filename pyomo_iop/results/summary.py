"""A fit in words, and as a notebook table."""

from __future__ import annotations

import html
import textwrap
from typing import NamedTuple

import numpy as np
import pandas as pd

from pyomo_iop.algebra import Array
from pyomo_iop.data.lost_rows import counted
from pyomo_iop.errors import listing
from pyomo_iop.fitting.record import FOR_CHOICES, SURROGATES, Record
from pyomo_iop.inference.asymptotics import Covariance
from pyomo_iop.inference.diagnostics import NOT_IDENTIFIED, Diagnostics, shortlist
from pyomo_iop.problem.space import ParameterSpace

# What the text shows at most, so that it fits on a screen.
_WIDTH, _UNKNOWNS, _COLUMNS, _FLAT_DIRECTIONS = 100, 20, 6, 3
_ROUNDING = 1e-12  # of the optimum: a regret that is none
_MEANINGS = {
    "global": "proved optimal",
    "local": "the best minimum found; not proved global",
    "grid": "the best point of the grid",
    "surrogate": "minimises another loss than the risk",
    "limit": "stopped early; the best so far",
}


class Report(NamedTuple):
    """All that is said of a fit. ``errors`` and ``ranges`` are None where there are none."""

    space: ParameterSpace
    record: Record
    diagnostics: Diagnostics
    errors: pd.Series | None
    errors_note: str
    ranges: Array | None
    warnings: list[str]
    columns: dict[str, str]


def errors_note(found: Covariance | str, dependent: bool) -> str:
    """Say which errors are shown, if not the usual ones, and why any are missing."""
    if isinstance(found, str):
        return f"none: {found}"
    hac = "kind='hac', since the rows depend on those before, in the order given."
    return " ".join([hac] * dependent + found.caveats)


def _risks(record: Record, found: Diagnostics) -> str:
    own = f"{record.risk:.7g}"
    if not np.isnan(record.prediction_risk) and f"{record.prediction_risk:.7g}" != own:
        own += f" to the optimal set; {record.prediction_risk:.7g} to the predictions"
    if record.n == 1:  # which a constant always fits
        return own
    if not found.comparison:
        return f"{own}, against {found.constant_risk:.7g} for a constant prediction"
    constant = f"against {found.comparison['constant']:.7g} for"
    if record.estimator != "logit":
        return f"{own}, {constant} the best constant choice"
    return (
        f"{own}; {found.comparison['model']:.7g} to the probabilities, {constant} constant shares"
    )


def _settings(record: Record, names: pd.Index) -> dict[str, str]:
    """Describe the objective, and the parts of it that are by column."""
    objective = record.minimised
    own = f"the {record.method} loss" if record.method in SURROGATES else "the model's objective"
    what = own if record.surrogate and objective.plain else objective
    differs = f"{record.objective:.7g}" != f"{record.prediction_risk:.7g}"
    if record.estimator in FOR_CHOICES:
        what = " + ".join([f"the {record.estimator} loss", *(p.name for p in objective.penalties)])
    elif objective.lasting_ties and objective.plain and differs:
        what = f"{what}, with lasting ties left free"
    lines = {"Minimised": f"{what}: {record.objective:.7g}"}
    for option, values in (("scale", objective.scale), ("threshold", objective.threshold)):
        if values is not None:
            shown = shortlist(
                [f"{name} {value:.3g}" for name, value in zip(names, values, strict=True)]
            )
            lines[option.capitalize()] = shown + " (estimated)" * (option in objective.estimated)
    return lines


def _choices(record: Record, found: Diagnostics) -> dict[str, str]:
    lines, figures = {}, found.choices
    if "log_likelihood" in record.details:
        lines["Likelihood"] = f"its logarithm is {record.details['log_likelihood']:.7g}"
    if figures:
        infeasible = f"; {figures['infeasible']:,} are infeasible" * bool(figures["infeasible"])
        lines["Choices"] = f"{figures['reproduced']:.1%} are reproduced{infeasible}"
        regret, least = figures["regret"], figures["least_cost"]
        regret = 0.0 if abs(regret) <= _ROUNDING * least else regret
        lines["Regret"] = f"{regret:.4g} a row, under the fitted costs"
        if least:
            lines["Regret"] += f": {round(regret / least, 4) + 0.0:.2%} of the optimum"
    return lines


def facts(report: Report) -> dict[str, str]:
    record, found = report.record, report.diagnostics
    details, method = record.details, record.method
    if "picked" in details:
        method += f", which picked {details['picked']}"
    settings = [
        f"{key} = {details[key]:.4g}"
        for key in ("delta", "epsilon", "gamma", "sigma", "noise", "margin")
        if details.get(key)
    ]
    settings += [details["solver"]] if "solver" in details else []
    settings += ["which did not improve on its start"] if details.get("kept_start") else []
    status = f"{record.status}: {_MEANINGS[record.status]}"
    if record.status == "global" and record.relaxed:
        status += " at that epsilon"
    if (
        record.status == "global"
        and record.minimised.predictions
        and record.details.get("off_ties")
    ):
        status += " off the ties"
    if "level" in details and record.status == "local":  # only in a stored fit of version 2
        status = "local: stopped short of the minimum, which predicted held-out rows worse"
    if record.status == "global" and record.lower_bound == 0:
        status += " (an exact fit)"
    elif record.lower_bound is not None:
        status += f" (lower bound {record.lower_bound:.7g}, gap {record.gap:.2g})"
    dropped = listing([f"{count:,} with {reason}" for reason, count in record.dropped.items()])
    active = found.active_share[found.active_share > 0].sort_values(ascending=False, kind="stable")
    lines = {
        "Method": ", ".join([method, *settings]) + f"; {record.time:.2g} s",
        **_settings(record, found.residuals.index),
        "Noise": f"assumed {details['assumed']}" if "assumed" in details else "",
        "Status": status,
        "Data": counted(record.n, "row") + (f"; dropped {dropped}" if dropped else ""),
        **report.columns,
        "Risk": _risks(record, found),
        **_choices(record, found),
        "Errors": report.errors_note,
        "Informative": f"{found.informative_share:.0%} of the rows respond to theta",
        "Active": shortlist([f"{name} {share:.0%}" for name, share in active.items()]),
    }
    return {label: text for label, text in lines.items() if text and not text.startswith("nan%")}


def _limits(report: Report) -> list[str]:
    """Say which ends of each range are Theta's own."""
    if report.ranges is None:
        return [""] * report.space.size
    space, words = (
        report.space,
        ["", "bounded above only", "bounded below only", "not bounded by the data"],
    )
    open_below, open_above = report.ranges[:, 0] <= space.lower, report.ranges[:, 1] >= space.upper
    varies = report.ranges[:, 0] < report.ranges[:, 1]
    return [words[k] for k in (open_below + 2 * open_above) * varies]


def unknowns(report: Report) -> pd.DataFrame:
    theta, found, errors = report.record.theta, report.diagnostics, report.errors
    table = pd.DataFrame({"estimate": [f"{value:.6g}" for value in theta]}, theta.index)
    if errors is not None and errors.notna().any():
        table["std. error"] = ["" if np.isnan(error) else f"{error:.3g}" for error in errors]
    if report.ranges is not None:
        shown = [f"{low + 0.0:.5g} to {high + 0.0:.5g}" for low, high in report.ranges]
        table["same fit from"] = shown if errors is None else np.where(errors.isna(), shown, "")
    notes = [
        limit or ("not identified" if name in found.undetermined else found.at_bound.get(name, ""))
        for name, limit in zip(table.index, _limits(report), strict=True)
    ]
    return table.assign(note=notes) if any(notes) else table


def _residuals(found: Diagnostics) -> str:
    table = found.residuals.rename(columns={"mean": "mean residual", "r_squared": "R^2"})
    return table.to_string(float_format="{:.4g}".format, na_rep="", max_rows=_COLUMNS)


def _wrapped(text: str, indent: int) -> str:
    return textwrap.fill(text, _WIDTH, subsequent_indent=" " * indent, break_on_hyphens=False)


def _unknowns_text(table: pd.DataFrame) -> str:
    more = f"\n... and {len(table) - _UNKNOWNS:,} more; see to_dict(), or --output"
    return table.head(_UNKNOWNS).to_string() + more * (len(table) > _UNKNOWNS)


def _warnings_text(report: Report) -> str:
    """There may be a flat direction for every unknown, so only the first few are shown."""
    shown = list(report.warnings)
    spared = [k for k, text in enumerate(shown) if text.startswith(NOT_IDENTIFIED)][
        _FLAT_DIRECTIONS:
    ]
    if spared:
        shown[spared[0]] = f"{NOT_IDENTIFIED} {len(spared):,} more; see warnings, or --json."
        shown = np.delete(shown, spared[1:]).tolist()
    return "\n".join(_wrapped(f"Warning: {text}", 2) for text in shown)


def as_text(report: Report, lines: dict[str, str], table: pd.DataFrame) -> str:
    """Lay out the ``facts``, the table of ``unknowns``, the residuals and the warnings."""
    blocks = [
        "\n".join(_wrapped(f"{label:<13}{text}", 13) for label, text in lines.items()),
        _unknowns_text(table),
        _residuals(report.diagnostics),
        _warnings_text(report),
    ]
    return "\n".join(line.rstrip() for line in "\n\n".join(filter(None, blocks)).splitlines())


def as_html(report: Report, lines: dict[str, str], table: pd.DataFrame) -> str:
    pairs = [*lines.items(), *(("Warning", text) for text in report.warnings)]
    rows = "".join(
        f'<tr><th>{label}</th><td style="text-align: left">{html.escape(text)}</td></tr>'
        for label, text in pairs
    )
    return f"<div>{table.to_html()}<table>{rows}</table></div>"
