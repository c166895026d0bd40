"""Simulated models with a planted theta: how well the default predicts, and how long it takes.

The default is tuned on those of ``development``, and never on those of ``held_out``.
"""

from __future__ import annotations

import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

import pyomo_iop as iop
from bench.corpus.family import Family
from bench.measure import Rows, figure


def rows(families: Mapping[str, Family], seeds: Sequence[int] = (0, 1, 2), **options: Any) -> Rows:
    """A loss of 0 predicts as well as the true theta, and one of 1 no better than a constant."""
    yield ["Model", "Unknowns", "Mean loss", "Worst loss", "Passes"]
    for name, family in families.items():
        label = [name.replace("_", " "), str(len(family.truth))]
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", iop.IOPWarning)
                trials = [family.trial(seed, **options) for seed in seeds]
        except iop.IOPError as error:
            yield [*label, type(error).__name__, "", ""]
            continue
        losses = [trial.loss for trial in trials]
        passes = float(np.mean([trial.passes for trial in trials]))
        yield [*label, f"{np.mean(losses):.2f}", f"{max(losses):.2f}", figure(passes)]
