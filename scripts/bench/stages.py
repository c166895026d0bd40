"""The stages of the default fit, and how to switch each one off."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from typing import Any
from unittest.mock import patch

import numpy as np

from pyomo_iop.fitting import judge, jump_search, smooth_search
from pyomo_iop.forward.integer.route import IntegerRoute
from pyomo_iop.methods import auto
from pyomo_iop.search import cells
from pyomo_iop.search.pools.growth import Growth
from pyomo_iop.search.pools.hardening import Hardening
from pyomo_iop.search.pools.learning import Learning
from pyomo_iop.search.pools.patterns import Patterns
from pyomo_iop.search.pools.visits import Visits
from pyomo_iop.search.smooth import path


def _nothing(*_: Any, **__: Any) -> None:
    return None


def _argument(place: int) -> Callable[..., Any]:
    return lambda *arguments, **_: arguments[place]


#: By name: what holds the stage's function, that function's name, and what stands in for it.
STAGES: dict[str, tuple[Any, str, Callable[..., Any]]] = {
    "logit": (auto.logit, "propose", _nothing),
    "Fenchel-Young": (auto.fenchel_young, "propose", _nothing),
    "the judge's margin": (judge, "margin", lambda *_: 0.0),
    "the start on a subsample": (judge, "_clear_excess", lambda *_: 0.0),
    "starts that agree": (smooth_search, "_agreed", _nothing),
    "starts on a subsample": (smooth_search, "_subsample_rows", lambda job: job.data.n),
    "leaving plateaus": (smooth_search, "leave_plateaus", _argument(2)),
    "the convex start": (path, "_convex_start", _argument(3)),
    "the barrier's path": (cells, "follow_path", lambda *_, **__: iter(())),
    "integer starts": (jump_search, "_integer_starts", lambda _, __, first, ___: first[None]),
    "learning": (Learning, "run", _nothing),
    "hardening": (Hardening, "run", _nothing),
    "observed choices": (Growth, "observed", _nothing),
    "tilts": (Growth, "tilted", _nothing),
    "drawn solves": (Growth, "drawn", _nothing),
    "shadow prices": (IntegerRoute, "drift", lambda *_: 0.0),
    "the likelihood's scan": (Learning, "_scan", _argument(3)),
    "hops and further slides": (Hardening, "slides_further", _nothing),
    "slides": (Patterns, "slide", lambda _, __, at, *___: (at, np.zeros(len(at), dtype=bool))),
    "scans": (Patterns, "scan", _argument(3)),
    "looking for ties": (Visits, "look_for_ties", _nothing),
    "centring": (cells, "centre", _nothing),
}
#: These return None where they do not apply.
_MAY_DECLINE = "logit", "Fenchel-Young", "starts that agree"


@contextmanager
def without(stage: str) -> Iterator[None]:
    with patch.object(*STAGES[stage]):
        yield


@contextmanager
def tracing() -> Iterator[set[str]]:
    """Collect the names of the stages that are reached."""
    reached: set[str] = set()

    def traced(stage: str, function: Callable[..., Any]) -> Callable[..., Any]:
        def call(*arguments: Any, **options: Any) -> Any:
            result = function(*arguments, **options)
            if result is not None or stage not in _MAY_DECLINE:
                reached.add(stage)
            return result

        return call

    with ExitStack() as patches:
        for stage, (owner, name, _) in STAGES.items():
            patches.enter_context(patch.object(owner, name, traced(stage, getattr(owner, name))))
        yield reached
