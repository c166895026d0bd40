"""What an estimation leaves behind."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import pandas as pd


@dataclass
class Record:
    """``options`` is None for a fit that cannot be repeated from its method's name alone."""

    theta: pd.Series
    risk: float
    objective: float
    status: str
    lower_bound: float | None
    method: str
    options: dict[str, Any] | None
    details: dict[str, Any]
    notes: list[str]
    n: int
    dropped: dict[str, int]
    time: float

    @property
    def gap(self) -> float | None:
        if self.lower_bound is None:
            return None
        value = self.objective if self.relaxed else self.risk
        return max(value - self.lower_bound, 0.0) / value if value > 0 else 0.0

    @property
    def relaxed(self) -> bool:
        """Whether the estimate was asked to minimise Q_n at an epsilon above zero."""
        return bool((self.options or self.details).get("epsilon"))

    @property
    def surrogate(self) -> bool:
        absolute = (self.options or {}).get("loss") == "absolute"
        return (
            self.status == "surrogate"
            or absolute
            or self.method in ("semiparametric", "kka", "via")
        )
