"""Read the options that say what to minimise."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from pyomo_iop import _checks
from pyomo_iop._names import component_of
from pyomo_iop.algebra import Array
from pyomo_iop.data import Observations
from pyomo_iop.errors import OptionError, listing, near_matches
from pyomo_iop.objectives.losses import LOSSES
from pyomo_iop.objectives.objective import Objective
from pyomo_iop.objectives.penalties import Lasso, Prior, Ridge
from pyomo_iop.objectives.penalties.base import Penalty
from pyomo_iop.problem.model import Model

OPTIONS = ("loss", "threshold", "scale", "ridge", "lasso", "prior")


def _is_auto(value: Any) -> bool:
    return isinstance(value, str) and value == "auto"


def _by_name(
    option: str, given: Any, names: list[str], role: str, labels: Sequence[Any] | None = None
) -> dict[int, Any]:
    """Place a mapping's values. A whole component's name stands for its entries, whose own win.

    ``labels`` are other names for the same places, such as the data's columns.
    """
    places: dict[Any, list[int]] = {str(label): [k] for k, label in enumerate(labels or [])}
    families: dict[str, list[int]] = {}
    for k, name in enumerate(names):
        families.setdefault(component_of(name), []).append(k)
    places.update(families | {name: [k] for k, name in enumerate(names)})
    entries = {str(getattr(key, "name", key)): value for key, value in given.items()}
    placed = {}
    for name in sorted(entries, key=lambda name: -len(places.get(name, []))):
        if name not in places:
            raise OptionError(
                f"{option} names {name!r}, which is not {role}.{near_matches(name, places)}"
            )
        placed.update(dict.fromkeys(places[name], entries[name]))
    return placed


def _numbers(
    option: str,
    given: Any,
    names: list[str],
    role: str,
    check: Callable[[str, Any], float],
    default: float | None,
    labels: Sequence[Any] | None = None,
) -> Array:
    """Read one number for all the names, a sequence in their order, or a dict or Series by name."""
    if (
        isinstance(given, pd.Series)
        and pd.api.types.is_integer_dtype(given.index)
        or isinstance(given, np.ndarray)
    ):
        given = given.tolist()
    if isinstance(given, Mapping | pd.Series):
        placed = _by_name(option, given, names, role, labels)
    elif isinstance(given, list | tuple):
        if len(given) != len(names):
            raise OptionError(
                f"{option} must have a value for each of {listing(names)}, got {len(given)}"
            )
        placed = dict(enumerate(given))
    else:
        return np.full(len(names), check(option, given))
    if default is None and (missing := [n for k, n in enumerate(names) if k not in placed]):
        raise OptionError(f"{option} has no value for {listing(missing)}")
    checked = {k: check(f"{option} of {names[k]}", value) for k, value in placed.items()}
    return np.array([checked.get(k, default) for k in range(len(names))])


def _prior(given: Any, names: list[str]) -> Prior:
    if not isinstance(given, Mapping):
        raise OptionError(f"prior must be 'auto' or a dict of name: (mean, sd), got {given!r}")
    mean, sd = np.zeros(len(names)), np.full(len(names), np.inf)
    for k, pair in _by_name("prior", given, names, "an unknown").items():
        if not isinstance(pair, tuple | list | np.ndarray) or len(pair) != 2:
            raise OptionError(f"prior of {names[k]} must be (mean, sd), got {pair!r}")
        mean[k] = _checks.real(f"the mean in prior of {names[k]}", pair[0])
        sd[k] = _checks.positive(f"the sd in prior of {names[k]}", pair[1])
    return Prior(mean, sd)


def read_objective(model: Model, data: Observations, options: Mapping[str, Any]) -> Objective:
    """Return the objective as far as the options fix it; ``estimated`` lists what they do not."""
    given = {name: options[name] for name in OPTIONS if options.get(name) is not None}
    loss, estimated = LOSSES[_checks.choice("loss", given.get("loss", "squared"), LOSSES)], []

    def by_column(option: str, default: float | None) -> Array:
        names, labels = model.observed_names, data.decision_names
        return _numbers(option, given[option], names, "observed", _checks.positive, default, labels)

    scale = threshold = None
    if _is_auto(given.get("scale")):
        estimated.append("scale")
    elif isinstance(given.get("scale"), str):
        raise OptionError(f"scale must be 'auto', numbers or a dict, got {given['scale']!r}")
    elif "scale" in given:
        scale = by_column("scale", default=1.0)
    if "threshold" in given and loss.tuning is None:
        takers = " or ".join(repr(name) for name, other in LOSSES.items() if other.tuning)
        raise OptionError(f"threshold needs loss={takers}, got loss={loss.name!r}")
    if "threshold" in given and not _is_auto(given["threshold"]):
        threshold = by_column("threshold", default=None)
    elif loss.tuning is not None:
        estimated.append("threshold")

    penalties: list[Penalty] = []
    for kind in (Ridge, Lasso):
        strength = _numbers(
            kind.name,
            given.get(kind.name, 0),
            model.unknowns,
            "an unknown",
            _checks.non_negative,
            0.0,
        )
        if strength.any():
            penalties.append(kind(strength))
    if _is_auto(given.get("prior")):
        estimated.append("prior")
    elif (
        "prior" in given and np.isfinite((prior := _prior(given["prior"], model.unknowns)).sd).any()
    ):
        penalties.append(Prior(prior.mean, prior.sd, loss.dispersion(1.0)))
        estimated += ["noise"] if scale is None else []
    return Objective(loss, scale, threshold, tuple(penalties), estimated=tuple(estimated))
