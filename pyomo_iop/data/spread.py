"""The size of the variation in the observed decisions."""

from __future__ import annotations

import numpy as np

from pyomo_iop.data.observations import Observations


def spread(data: Observations) -> float:
    """A typical distance between observed decisions; never zero."""
    seen = data.y[:, ~np.isnan(data.y).all(axis=0)]
    return float(np.nanstd(seen, axis=0).mean() + 1e-2 * np.nanmean(np.abs(seen))) or 1.0
