"""The paper's experiments as cells: one generator, size and method, repeated over seeds."""

from __future__ import annotations

import warnings
import zlib
from typing import Any, NamedTuple

import numpy as np

import pyomo_iop as iop
from pyomo_iop import synthetic

SIZES = (10, 30, 50, 100, 300, 500, 1000)
GENERATORS: dict[str, Any] = {
    "FOP-A": synthetic.fop_a,
    "FOP-B": synthetic.fop_b,
    "FOP-C": synthetic.fop_c,
    "SQR": synthetic.sqr,
    "FOP-D": synthetic.fop_d,
    "FOP-E": synthetic.fop_e,
    "FOP-F": synthetic.fop_f,
    "FOP-S": synthetic.fop_s,
}
METHODS = {"ENA": "enumeration", "SPA": "semiparametric", "KKA": "kka", "VIA": "via"}
#: Variants of SPA, for the question of why FOP-E at p = 30 is hard.
VARIANTS: dict[str, dict[str, Any]] = {
    "orthant": {"project": "bounds"},
    **{f"orthant, sigma {s}": {"project": "bounds", "sigma": s} for s in (0, 5, 6, 7, 8, 10)},
}


class Cell(NamedTuple):
    """With ``drawn``, each repetition draws its true theta from Theta."""

    case: str
    n: int
    p: int
    method: str
    drawn: bool = False

    @property
    def slow(self) -> bool:
        return self.p > 10 or self.method == "prior" or (self.drawn and self.p > 1)


def _simulate(cell: Cell, n: int, seed: list[int], **options: Any) -> synthetic.Instance:
    if cell.case not in ("FOP-A", "FOP-B", "FOP-S"):
        options["p"] = cell.p
    return GENERATORS[cell.case](n, seed=seed, **options)


def split(cell: Cell, repetition: int) -> tuple[synthetic.Instance, iop.Observations | None]:
    """Return the training instance and, where prediction is scored, the test data."""
    key = [zlib.crc32(cell.case.encode()), cell.p]
    seed = [*key, cell.n, repetition]
    if cell.case == "FOP-S":
        whole = _simulate(cell, 15_500, key)
        order = np.random.default_rng(seed).permutation(15_500)
        return whole._replace(data=whole.data.take(order[: cell.n])), whole.data.take(order[1000:])
    if cell.drawn:
        low, high = _simulate(cell, 1, seed).problem.bounds.to_numpy().T
        theta = np.random.default_rng([*seed, 1]).uniform(low, high)
        return _simulate(cell, cell.n, seed, theta=theta), None
    # The risk on noiseless decisions is the risk on noisy ones less the noise's variance.
    rows = {"FOP-C": 10_000, "SQR": 10_000, "FOP-F": 1000}.get(cell.case)
    test = _simulate(cell, rows, [*seed, 2], noise=0).data if rows else None
    return _simulate(cell, cell.n, seed), test


def fit(cell: Cell, instance: synthetic.Instance) -> iop.Fit:
    method, options = METHODS.get(cell.method, cell.method), {}
    if cell.method in VARIANTS:
        method, options = "semiparametric", VARIANTS[cell.method]
    elif cell.method == "prior":
        method, options = "auto", {"prior": "auto"}
    elif cell.method == "ENA":
        options = {"delta": 0.25 if cell.case == "FOP-S" else 0.01}
        options["epsilon"] = 0.001 if cell.case == "FOP-A" else 0.0
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", iop.IOPWarning)
        return iop.estimate(instance.problem, instance.data, method, n_jobs=1, **options)


def repeat(cell: Cell, repetitions: list[int]) -> list[dict[str, Any]]:
    """Return a record of each repetition."""
    records = []
    for repetition in repetitions:
        instance, test = split(cell, repetition)
        record: dict[str, Any] = {**cell._asdict(), "repetition": repetition}
        try:
            found = fit(cell, instance)
        except iop.IOPError as error:
            records.append({**record, "failure": str(error)})
            continue
        record.update(estimate=found.theta.iloc[0], risk=found.risk, time=found.time)
        if instance.theta is not None:
            distance = float(np.linalg.norm(found.theta - instance.theta))
            record.update(truth=instance.theta.iloc[0], error=distance, squared_error=distance**2)
        if test is not None:
            record["prediction"] = iop.risk(instance.problem, test, found.theta)
        records.append(record)
    return records
