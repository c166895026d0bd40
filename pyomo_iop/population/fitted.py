"""What a fit keeps of its population, and that as plain values."""

from __future__ import annotations

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from pyomo_iop.algebra import Array
from pyomo_iop.data import Observations
from pyomo_iop.population.distribution import Parameters, Population
from pyomo_iop.population.estimator import Estimate
from pyomo_iop.population.integral import sample_size
from pyomo_iop.population.marginal import Marginal, Panel
from pyomo_iop.population.rows import KINDS
from pyomo_iop.population.start import informative_rows
from pyomo_iop.problem.model import Model


def panel_of(kind: str, model: Model, data: Observations, codes: Array, theta: Array) -> Panel:
    """Arrange the rows that count by their agents, which ``codes`` number from zero."""
    rows = KINDS[kind](model)
    used = np.flatnonzero(informative_rows(rows, data, theta))
    used = used[np.argsort(codes[used], kind="stable")]
    return Panel(rows, data.take(used), codes[used], int(codes.max()) + 1, 0)


def checksum(data: Observations, codes: Array) -> float:
    """A number below one that changes if rows are given to other agents."""
    totals = np.nansum(np.abs(data.y), axis=1) + np.abs(data.u).sum(axis=1)
    return float(np.cos(codes) @ totals / (totals.sum() or 1.0))


def _plain_label(label: Any) -> Any:
    if isinstance(label, tuple):
        return [_plain_label(part) for part in label]
    label = label.item() if isinstance(label, np.number | np.bool_) else label
    return label if isinstance(label, str | int | float | None) else str(label)


def _label(stored: Any) -> Any:
    return tuple(map(_label, stored)) if isinstance(stored, list) else stored


@dataclass
class Fitted:
    """``labels`` name the agents, and ``codes`` gives that of each row of the data."""

    kind: str
    population: Population
    estimate: Estimate
    labels: pd.Index
    codes: Array
    checksum: float
    seed: int
    least_nodes: int

    @property
    def live(self) -> Population:
        """The population without the spreads that are zero, to which the estimate refers."""
        return self.population.without(self.estimate.flat)

    @property
    def spread_names(self) -> list[str]:
        return [f"spread[{name}]" for name in self.population.shapes]

    def marginal(self, model: Model, data: Observations) -> Marginal:
        panel = panel_of(self.kind, model, data, self.codes, self.estimate.at.centre)
        panel = panel._replace(
            agents=len(self.labels), seed=self.seed, least_nodes=self.least_nodes
        )
        return Marginal(panel, self.live)

    def to_dict(self) -> dict[str, Any]:
        estimate = {**vars(self.estimate), "at": self.estimate.at._asdict(), "check": None}
        labels = {"name": _plain_label(self.labels.name), "type": str(self.labels.dtype)}
        labels["values"] = [_plain_label(label) for label in self.labels]
        shapes = self.population.shapes
        return {**vars(self), "population": shapes, "estimate": estimate, "labels": labels}

    @staticmethod
    def from_dict(stored: Mapping[str, Any], model: Model) -> Fitted:
        population, given = Population(model.space, stored["population"]), stored["labels"]
        values, name = [_label(label) for label in given["values"]], _label(given["name"])
        labels = pd.Index(values, name=name, tupleize_cols=False)
        if given["type"].startswith(("datetime", "timedelta", "period")):
            with suppress(TypeError, ValueError):
                labels = labels.astype(given["type"])
        parts, agents, unknowns = stored["estimate"], len(labels), model.space.size
        flat = np.array(parts["flat"], dtype=bool).reshape(len(population.drawn))
        drawn, sizes = int((~flat).sum()), parts["at"]
        shapes = {"centre": unknowns, "scale": drawn, "log_noise": len(sizes["log_noise"])}
        at = Parameters(
            **{k: np.array(sizes[k], dtype=float).reshape(n) for k, n in shapes.items()}
        )
        arrays = {
            "sample": (agents, drawn, sample_size(drawn)),
            "moments": (agents, 2, len(population.random)),
            "units": (unknowns,),
            "moves": (len(parts["moves"]), len(at.vector)),
        }
        found = {key: np.array(parts[key], dtype=float).reshape(n) for key, n in arrays.items()}
        levels = np.array(parts["levels"], dtype=int).reshape(agents)
        estimate = Estimate(**{**parts, **found, "at": at, "flat": flat, "levels": levels})
        codes = np.array(stored["codes"], dtype=int)
        if stored["kind"] not in KINDS or not (0 <= codes.min() <= codes.max() < agents):
            raise ValueError("kind or codes")
        numbers = float(stored["checksum"]), int(stored["seed"]), int(stored["least_nodes"])
        return Fitted(stored["kind"], population, estimate, labels, codes, *numbers)
