"""The interface to a solver. To add one, subclass ``Solver`` and list it in ``choose.py``.

For a solver that Pyomo can already run, subclass ``PyomoSolver`` and just state the facts.
"""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

from pyomo_iop._interrupts import interrupts_passed_on
from pyomo_iop.errors import NotApplicableError
from pyomo_iop.solvers.base import Parts, Report, Settings

#: The classes of continuous problem: a linear or quadratic objective under linear constraints,
#: quadratic constraints, and anything else. "MI" before one adds integer variables or SOS sets.
CONTINUOUS = ("LP", "QP", "QCP", "NLP")
LINEAR = ("LP", "MILP")
QUADRATIC = (*LINEAR, "QP", "QCP", "MIQP", "MIQCP")
EVERY_CLASS = (*QUADRATIC, "NLP", "MINLP")


class Solver(ABC):
    """One solver, under the ``name`` that the user chose it by."""

    #: What messages call it.
    title: str
    #: The classes of problem that it takes.
    classes: tuple[str, ...]
    takes_sos = True
    #: Whether the bound that it reports holds for every point. Only then can a fit be "global".
    proves_bounds = False
    #: Whether it proves them for products of variables, too.
    nonconvex = False
    #: Its own names for the limit in seconds and for the relative gap.
    time_option: str | None = None
    gap_option: str | None = None
    #: How it is handed the variables' values to start from; None if it cannot be.
    start: str | None = None
    #: Set by a solver that can load a model once, and then solve it many times.
    ipopt: Callable[[Any, Settings], Any] | None = None

    def __init__(self, name: str) -> None:
        self.name = name

    @abstractmethod
    def run(self, m: Any, parts: Parts, settings: Settings) -> Report:
        """Solve a model of one of the ``classes``, and leave the answer in its variables."""

    def solve(self, m: Any, settings: Settings) -> Report:
        """Refuse a model that the solver cannot take; else ``run`` it."""
        parts = Parts(m)
        self.check(parts)
        with interrupts_passed_on():
            report = self.run(m, parts, settings)
        return report if self.proves_bounds else replace(report, bound=None)

    def check(self, parts: Parts) -> None:
        """Raise ``NotApplicableError``, naming what puts the model beyond the solver."""
        if parts.sets and not self.takes_sos:
            raise NotApplicableError(
                f"{self.title} has no SOS1 sets, and no big-M could be proved for "
                f"{parts.sets[0].name}. Use solver='scip', bound the decisions and unknowns, or "
                "give big_m."
            )
        prefix = "MI" if parts.discrete or parts.sets else ""
        if prefix + "NLP" in self.classes:
            return
        kind, culprit = parts.continuous_class()
        if kind not in self.classes:
            adjective = "quadratic" if kind == "QP" else "nonlinear"
            others = "'scip'" if prefix else "'ipopt' or 'scip'"
            raise NotApplicableError(
                f"{self.title} cannot solve a model with the {adjective} {culprit.name}. Use "
                f"solver={others}."
            )
        self.require(prefix + kind)

    def require(self, kind: str) -> None:
        """Raise ``NotApplicableError`` unless the solver takes that class of problem."""
        if kind not in self.classes:
            advice = "or method='duality'"
            if "MILP" in self.classes:
                advice = "or loss='absolute', which makes the model a MILP"
            raise NotApplicableError(
                f"{self.title} cannot solve an {kind}, only {', '.join(self.classes)}. Use "
                f"solver='scip', {advice}."
            )

    def seconds(self, remaining: float) -> float:
        """Return the time that is left, as the solver wants it."""
        return float(remaining)

    def options(self, settings: Settings, given: Mapping[str, Any]) -> dict[str, Any]:
        """Add the gap, unless it is ``given``, and the time limit, if it is the tighter one."""
        options, spelt = dict(given), {str(name).lower(): name for name in given}
        if self.gap_option and self.gap_option.lower() not in spelt:
            options[self.gap_option] = settings.gap
        if self.time_option and math.isfinite(settings.clock.remaining):
            name = spelt.get(self.time_option.lower(), self.time_option)
            seconds, own = self.seconds(settings.clock.remaining), options.get(name)
            options[name] = min(seconds, own) if isinstance(own, int | float) else seconds
        return options
