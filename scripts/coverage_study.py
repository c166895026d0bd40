"""Measure how often 95% intervals hold the true theta, on simulated data with n = 1000."""

from __future__ import annotations

import argparse
import warnings

import joblib
import numpy as np

import pyomo_iop as iop
from pyomo_iop import synthetic

CASES = {"FOP-B": synthetic.fop_b, "FOP-D": synthetic.fop_d}
KINDS = ("sandwich", "classical")


def repeat(case: str, seed: int) -> list[float]:
    """Return the share of the unknowns that each kind covers. No interval counts as a miss."""
    problem, data, truth = CASES[case](1000, seed=[list(CASES).index(case), seed])
    fit = iop.estimate(problem, data)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", iop.IOPWarning)
        intervals = [fit.confidence_intervals(kind=kind) for kind in KINDS]
    return [((ends["lower"] <= truth) & (truth <= ends["upper"])).mean() for ends in intervals]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--repetitions", type=int, default=1000)
    parser.add_argument("--jobs", type=int, default=-1)
    arguments = parser.parse_args()
    print(f"| Problem | {' | '.join(KINDS)} |\n|---|---|---|")
    for case in CASES:
        tasks = (joblib.delayed(repeat)(case, seed) for seed in range(arguments.repetitions))
        shares = 100 * np.array(joblib.Parallel(arguments.jobs)(tasks))
        errors = shares.std(axis=0, ddof=1) / np.sqrt(len(shares))
        cells = [f"{m:.1f}% ± {e:.1f}" for m, e in zip(shares.mean(axis=0), errors, strict=True)]
        print(f"| {case} | {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    main()
