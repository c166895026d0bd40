"""Fits as JSON. docs/inference.md describes the format."""

from __future__ import annotations

import dataclasses
import json
import math
import os
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pyomo_iop._files import as_path, atomic_path, parse_json, read_stored
from pyomo_iop.algebra import Array
from pyomo_iop.data.names import spelling
from pyomo_iop.errors import DataError, ModelError
from pyomo_iop.fitting.record import Record
from pyomo_iop.forward.arguments import ColumnNames
from pyomo_iop.inference.asymptotics import Covariance
from pyomo_iop.inference.diagnostics import Diagnostics
from pyomo_iop.inference.prediction import Margins
from pyomo_iop.objectives.losses import LOSSES
from pyomo_iop.objectives.objective import Objective
from pyomo_iop.population.fitted import Fitted
from pyomo_iop.problem.model import Model
from pyomo_iop.problem.signature import difference, signature
from pyomo_iop.results.summary import Report

FORMAT, VERSION = "pyomo_iop.fit", 3
_STATUSES = ("global", "local", "grid", "surrogate", "limit")


class StoredPopulation(NamedTuple):
    """What a fit with random unknowns adds."""

    fitted: Fitted
    parameters: Covariance  # of the locations and scales
    zero_limits: Array  # for each spread of zero, the upper end of its 95% interval
    bounded: Array  # whether the readings keep to the decisions' bounds: (2, observed)


class Stored(NamedTuple):
    record: Record
    diagnostics: Diagnostics
    covariances: dict[str, Covariance | str]
    ranges: Array | None
    margins: dict[float, Margins]
    population: StoredPopulation | None = None


def plain(value: Any, not_finite: Callable[[float], Any] = repr) -> Any:
    """Return a value as JSON holds it; a number that is not finite becomes its text."""
    if isinstance(value, pd.DataFrame):
        value = value.to_dict("index")
    elif isinstance(value, pd.Series):
        value = value.to_dict()
    elif isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, Mapping):
        return {str(key): plain(item, not_finite) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [plain(item, not_finite) for item in value]
    if isinstance(value, float) and not math.isfinite(value):
        return not_finite(value)
    if value is None or isinstance(value, str | int | float):
        return value
    raise TypeError(f"{type(value).__name__} has no JSON form")


def plain_report(described: Report) -> dict:
    record, found = described.record, described.diagnostics
    fields = "theta risk prediction_risk objective status lower_bound gap method n dropped time"
    report = {name: getattr(record, name) for name in fields.split()}
    report.update(standard_errors=described.errors, warnings=described.warnings)
    report["errors_note"] = described.errors_note
    report["minimised"] = record.minimised.to_dict()
    ranges = described.ranges
    report["ranges"] = (
        None if ranges is None else pd.DataFrame(ranges, record.theta.index, ["lower", "upper"])
    )
    report["details"] = {key: value for key, value in record.details.items() if key != "surface"}
    report["diagnostics"] = {key: value for key, value in vars(found).items() if key != "warnings"}
    return plain(report, lambda _: None)


def _texts(labels: list[Any] | None) -> list[str] | None:
    return None if labels is None else [spelling(label) for label in labels]


def write(path: str | os.PathLike[str], model: Model, stored: Stored) -> None:
    record = dataclasses.replace(stored.record, details=dict(stored.record.details))
    surface = record.details.pop("surface", None)
    try:
        plain(record.options)
    except TypeError:  # a solver object, or a generator for a seed
        record.options = None
    document = {
        "format": FORMAT,
        "version": VERSION,
        **vars(record),
        "minimised": record.minimised.to_dict(),
        "labels": {role: _texts(labels) for role, labels in record.labels.items()},
        "ranges": stored.ranges,
        "surface": None if surface is None else surface.to_numpy(),
        "diagnostics": vars(stored.diagnostics),
        "covariances": {
            kind: found if isinstance(found, str) else found._asdict()
            for kind, found in stored.covariances.items()
        },
        "margins": {level: found._asdict() for level, found in stored.margins.items()},
        "problem": signature(model),
    }
    if (extra := stored.population) is not None:
        parts = {"fitted": extra.fitted.to_dict(), "parameters": extra.parameters._asdict()}
        document["population"] = {**extra._asdict(), **parts}
    lines = [
        f"{json.dumps(key)}: {json.dumps(value, allow_nan=False)}"
        for key, value in plain(document).items()
    ]
    with atomic_path(path) as temporary:
        temporary.write_text("{\n" + ",\n".join(lines) + "\n}\n", encoding="utf-8")


def _floats(values: Mapping[str, Any]) -> dict[str, float]:
    return {key: float(value) for key, value in values.items()}


def _from_version_1(document: dict[str, Any], model: Model) -> dict[str, Any]:
    """Version 1 knew two objectives. Where solutions can tie, it did not judge predictions."""
    absolute = (document["options"] or {}).get("loss") == "absolute"
    return {
        **document,
        "minimised": Objective(LOSSES["absolute" if absolute else "squared"]).to_dict(),
        "prediction_risk": document["risk"] if model.curved else math.nan,
        "labels": {},
        "ranges": None,
    }


def _from_version_2(document: dict[str, Any]) -> dict[str, Any]:
    """Version 2 compared predictions with the data at every tie."""
    return {**document, "minimised": {**document["minimised"], "lasting_ties": False}}


def _covariance(entry: Mapping[str, Any], size: int) -> Covariance:
    matrix = np.array(entry["matrix"], dtype=float).reshape(size, size)
    freedom, dependent = np.array(entry["freedom"]) + 0, entry.get("dependent", False)
    return Covariance(matrix, freedom, entry["caveats"], dependent)


def _population(entry: Mapping[str, Any], model: Model) -> StoredPopulation:
    fitted = Fitted.from_dict(entry["fitted"], model)
    return StoredPopulation(
        fitted,
        _covariance(entry["parameters"], model.space.size + len(fitted.estimate.at.scale)),
        np.array(entry["zero_limits"], dtype=float).reshape(len(fitted.spread_names)),
        np.array(entry["bounded"], dtype=bool).reshape(2, len(model.observed_names)),
    )


def _parse(document: dict[str, Any], model: Model) -> Stored:
    if document["version"] == 1:
        document = _from_version_1(document, model)
    if document["version"] <= 2:
        document = _from_version_2(document)
    fields = {field.name: document[field.name] for field in dataclasses.fields(Record)}
    theta = pd.Series(
        [float(fields["theta"][name]) for name in model.unknowns], model.unknowns, name="theta"
    )
    if not np.isfinite(theta).all() or fields["status"] not in _STATUSES:
        raise ValueError("theta or status")
    fields.update(
        _floats({key: fields[key] for key in ("risk", "prediction_risk", "objective", "time")}),
        theta=theta,
    )
    objective = fields["minimised"] = Objective.from_dict(fields["minimised"])
    ColumnNames(**fields["labels"])
    for candidate in fields["details"].get("candidates", {}).values():
        candidate["score"] = float(candidate["score"])
    if document["surface"] is not None:
        values = np.array(document["surface"], dtype=float)
        fields["details"]["surface"] = pd.DataFrame(
            values, columns=[*model.columns(objective.column), objective.column]
        )
    found = document["diagnostics"]
    found.update(_floats({key: found[key] for key in ("constant_risk", "informative_share")}))
    found["comparison"] = _floats(found.get("comparison", {}))
    found["active_share"] = pd.Series(_floats(found["active_share"]), dtype=float, name="active")
    rows = found["residuals"]  # as a list, since pandas 2.0 sorts the keys of nested dicts
    found["residuals"] = pd.DataFrame([_floats(row) for row in rows.values()], list(rows))
    random = fields["details"].get("random")
    population = _population(document["population"], model) if random else None
    size = len(theta) + (len(population.fitted.spread_names) if population else 0)
    covariances: dict[str, Covariance | str] = {}
    for kind in dict.fromkeys([*document["covariances"], "sandwich", "classical"]):
        entry = covariances[kind] = document["covariances"][kind]
        if not isinstance(entry, str):
            covariances[kind] = _covariance(entry, size)
    ranges = document["ranges"]
    ranges = None if ranges is None else np.array(ranges, dtype=float).reshape(len(theta), 2)
    margins = {
        float(level): Margins(
            np.array(entry["offsets"], dtype=float).reshape(2, 3, len(model.observed_names)),
            np.array(entry["bounded"], dtype=bool),
            np.array(entry["sizes"], dtype=float),
        )
        for level, entry in document.get("margins", {}).items()
    }
    return Stored(Record(**fields), Diagnostics(**found), covariances, ranges, margins, population)


def read(path: str | os.PathLike[str], model: Model) -> Stored:
    name, content = as_path(path), read_stored(path)
    try:
        document = parse_json(content)
    except ValueError as error:
        raise DataError(f"{name} is not a saved fit: it is not complete JSON ({error})") from error
    if not isinstance(document, dict) or document.get("format") != FORMAT:
        raise DataError(f"{name} is not a saved fit; write one with fit.save or fit --save")
    if document.get("version") not in range(1, VERSION + 1):
        raise DataError(
            f"{name} has format version {document.get('version')!r}, and this release reads "
            f"versions up to {VERSION}. Upgrade pyomo_iop."
        )
    try:
        differs = difference(document["problem"], model)
        if not differs:
            return _parse(document, model)
    except (AttributeError, KeyError, TypeError, ValueError) as error:
        raise DataError(f"{name} is damaged: {error} is missing or malformed") from error
    raise ModelError(f"{name} was fitted to a different problem: {differs}")
