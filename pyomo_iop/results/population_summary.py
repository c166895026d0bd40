"""What is said of a fit with random unknowns: its diagnostics, and its summary."""

from __future__ import annotations

import numpy as np
import pandas as pd

from pyomo_iop.algebra import Array
from pyomo_iop.data import Observations
from pyomo_iop.data.packed import as_dense
from pyomo_iop.errors import listing
from pyomo_iop.inference.diagnostics import (
    NOT_IDENTIFIED,
    Diagnostics,
    edge_warnings,
    residual_table,
)
from pyomo_iop.objectives.scores import Scores
from pyomo_iop.population.uncertainty import Uncertainty
from pyomo_iop.results import summary


def mean_square(data: Observations, errors: Array) -> float:
    """Return the risk of some errors; it is infinite if a row that counts has no prediction."""
    used = data.weights > 0
    squares = np.where(np.isnan(data.y), 0.0, np.where(np.isnan(errors), np.inf, errors**2))
    return float(np.average(squares.sum(axis=1)[used], weights=data.weights[used]))


def diagnose(scores: Scores, errors: Array, found: Uncertainty) -> Diagnostics:
    """``errors`` are those of each agent's own predictions."""
    whole = Scores(scores.model, as_dense(scores.data), scores.theta)  # in one piece
    table, constant = residual_table(whole, lambda _: errors)
    loose = found.names[found.lacking["not determined by the data"]].tolist()
    flat = [f"some change of {listing(loose)} leaves the likelihood as it is"] * bool(loose)
    return Diagnostics(
        constant_risk=constant,
        beats_constant=mean_square(scores.data, errors) < constant,
        informative_share=np.nan,
        flat_directions=flat,
        undetermined=loose,
        at_bound=found.at_bound,
        active_share=pd.Series(dtype=float, name="active"),
        residuals=table,
        warnings=[*(f"{NOT_IDENTIFIED} {text}." for text in flat), *edge_warnings(found.at_bound)],
    )


def facts(report: summary.Report) -> dict[str, str]:
    record, details = report.record, report.record.details
    lines = summary.facts(report)
    deviations = listing([f"{k} {value:.4g}" for k, value in details.get("deviation", {}).items()])
    lines["Minimised"] = "minus the log-likelihood, with each group's draw integrated out"
    lines["Noise"] += f"; its deviation is {deviations}" * bool(deviations)
    lines["Data"] = lines["Data"].replace(" rows", f" rows of {details['groups']:,} groups", 1)
    lines["Risk"] = (
        f"{record.prediction_risk:.7g} to each agent's own predictions, {record.risk:.7g} at the "
        f"centre, and {report.diagnostics.constant_risk:.7g} for a constant"
    )
    lines["Likelihood"] = (
        f"its logarithm is {details['log_likelihood']:.7g}; a group's integral takes "
        f"{details['nodes']:.0f} nodes on average"
    )
    return lines


def unknowns(report: summary.Report, spread: pd.Series) -> pd.DataFrame:
    theta, found, shapes = report.record.theta, report.diagnostics, report.record.details["random"]
    errors = pd.Series(dtype=float) if report.errors is None else report.errors

    def shown(values: list[float], form: str) -> list[str]:
        return ["" if np.isnan(value) else format(value, form) for value in values]

    def note(name: str) -> str:
        loose = name in found.undetermined or f"spread[{name}]" in found.undetermined
        remark = "not identified" if loose else found.at_bound.get(name)
        return ", ".join(filter(None, [shapes.get(name, "shared"), remark]))

    names = list(theta.index)
    columns = [
        shown(theta.tolist(), ".6g"),
        shown([errors.get(name, np.nan) for name in names], ".3g"),
        shown([spread.get(name, np.nan) for name in names], ".6g"),
        shown([errors.get(f"spread[{name}]", np.nan) for name in names], ".3g"),
        [note(name) for name in names],
    ]
    titles = ["centre", "std. error", "spread", "std. error", "note"]
    return pd.DataFrame(np.transpose(columns), names, titles)
