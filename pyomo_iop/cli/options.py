"""The flags that carry the options of a method and of its objective."""

from __future__ import annotations

import json
from argparse import Namespace
from contextlib import suppress
from typing import Any

from pyomo_iop.errors import OptionError
from pyomo_iop.objectives.losses import LOSSES

#: The options that take one value, with its type.
PLAIN = {
    "solver": (str, "ipopt, scip, highs, or any solver that Pyomo knows"),
    "delta": (float, "the spacing of enumeration's grid"),
    "epsilon": (float, "the relaxation of optimality"),
    "gamma": (float, "the denoiser's radius"),
    "sigma": (float, "the denoiser's shrinkage"),
    "big_m": (float, "for miqp: a bound on slacks and multipliers"),
    "margin": (float, "for suboptimality: the weight of the distance between choices"),
    "gap": (float, "the relative gap at which a proof ends"),
    "starts": (int, "the number of starting points"),
    "time_limit": (float, "in seconds"),
    "seed": (int, "of the random choices"),
    "n_jobs": (int, "the number of workers"),
}
_OF_A_FORM = ("epsilon", "gamma", "sigma", "big_m")
#: The options of an objective that take a value for all names, or one for each name.
BY_NAME = {
    "threshold": ("[COLUMN=]T", "where huber and cauchy stop being squares; by default estimated"),
    "scale": ("[COLUMN=]S", "what a column's residual is divided by, or auto"),
    "ridge": ("[UNKNOWN=]S", "adds S times the square of each unknown, or of that one"),
    "lasso": ("[UNKNOWN=]S", "adds S times the size of each unknown, or of that one"),
    "prior": ("UNKNOWN=MEAN,SD", "a Gaussian prior, or auto"),
}
_SINGLE = (*PLAIN, "loss", "infeasible", "draws")


def add_flags(parser: Any, solving: bool) -> None:
    """Without ``solving``, add only what shapes a model."""
    group = parser.add_argument_group(
        "what to minimise", "A flag that takes a name can be repeated, for other names."
    )
    group.add_argument("--loss", help=", ".join(LOSSES))
    for option, (form, text) in BY_NAME.items():
        group.add_argument(f"--{option}", action="append", metavar=form, help=text)
    text = "what to do with rows that have no solution at any theta"
    group.add_argument("--infeasible", metavar="raise|drop", help=text)

    group = parser.add_argument_group("options of the method")
    for option, (kind, text) in PLAIN.items():
        if solving or option in _OF_A_FORM:
            group.add_argument("--" + option.replace("_", "-"), type=kind, help=text)
    pairs = {"action": "append", "metavar": "NAME=VALUE"}
    group.add_argument("--option", help="any other option; VALUE is JSON or text", **pairs)
    if solving:
        group.add_argument("--solver-option", help="an option for the solver", **pairs)
        group.add_argument("--verbose", action="store_true", help="show the solver's log")


def _numbers(text: str) -> float | list[float] | str:
    """Read ``2`` or ``2,3``. Other text is left for the option itself to take or refuse."""
    with suppress(ValueError):
        numbers = [float(part) for part in text.split(",")]
        return numbers if len(numbers) > 1 else numbers[0]
    return text


def _by_name(texts: list[str], flag: str) -> Any:
    """Read one value, or ``NAME=VALUE`` pairs. A name may hold a comma or an equals sign."""
    if len(texts) == 1 and "=" not in texts[0]:
        if flag == "prior" and texts[0] != "auto":
            raise OptionError(f"--prior must read UNKNOWN=MEAN,SD or auto, got {texts[0]!r}")
        return _numbers(texts[0])
    values = {}
    for text in texts:
        name, equals, value = text.rpartition("=")
        if not equals:
            raise OptionError(f"--{flag} is repeated, so each must have a name, got {text!r}")
        if name in values:
            raise OptionError(f"--{flag} names {name!r} twice")
        values[name] = _numbers(value)
    return values


def _pairs(texts: list[str] | None, flag: str) -> dict[str, Any]:
    values = {}
    for text in texts or []:
        name, equals, value = text.partition("=")
        if not equals:
            raise OptionError(f"--{flag} must read NAME=VALUE, got {text!r}")
        try:
            values[name] = json.loads(value.lower() if value in ("True", "False") else value)
        except (ValueError, RecursionError):
            values[name] = value
    return values


def _random(texts: list[str]) -> dict[str, str]:
    """Read ``NAME`` or ``NAME=SHAPE``. An equals sign within brackets is part of the name."""
    parts = (
        text.rpartition("=") if "=" in text and not text.endswith("]") else (text, "", "normal")
        for text in texts
    )
    return {name: shape for name, _, shape in parts}


def read_options(arguments: Namespace) -> dict[str, Any]:
    """Return the keywords for ``estimate``, ``estimate_groups``, ``compare`` or ``build_model``."""
    given = vars(arguments)
    options = {name: given[name] for name in _SINGLE if given.get(name) is not None}
    options.update({name: _by_name(given[name], name) for name in BY_NAME if given[name]})
    if given.get("solver_option"):
        options["solver_options"] = _pairs(arguments.solver_option, "solver-option")
    if given.get("random"):
        if arguments.by is None:
            raise OptionError("--random needs --by, the column of the agents' labels")
        options["random"] = _random(arguments.random)
    if given.get("verbose"):
        options["verbose"] = True
    others = _pairs(arguments.option, "option")
    for name in others.keys() & {*given, "problem", "groups"} - {*_SINGLE, *BY_NAME, "verbose"}:
        raise OptionError(f"--option takes the options of a method, and {name} is not one")
    return options | others
