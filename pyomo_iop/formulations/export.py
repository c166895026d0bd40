"""Write a Pyomo model as .nl, .lp or .mps, with readable names."""

from __future__ import annotations

import io
import os
import re
import unicodedata
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import pyomo.environ as pyo
from pyomo.core.base.block import BlockData
from pyomo.opt import ProblemFormat
from pyomo.repn.plugins.nl_writer import NLWriter

from pyomo_iop._files import as_path, atomic_path
from pyomo_iop.errors import NotApplicableError, OptionError

SUFFIXES = (".nl", ".lp", ".mps")
_BRACKETS = str.maketrans("[]", "()", "'\"")
# Words that an LP reader takes for a keyword or a number.
_RESERVED = re.compile(
    r"(?i)[^a-z]|e\d|inf|nan|(e|st|s\.t\.?|end|free|bounds?|bin\w*|gen|generals?|integers?|semis?|"
    r"sos|subject|such|(min|max)(imi[sz]e|imum)?)$"
)


class Labels:
    """Gives each component a name that every reader accepts and that no other has."""

    def __init__(self) -> None:
        self._given: dict[int, str] = {}
        self._taken: set[str] = set()

    def __call__(self, component: Any) -> str:
        if id(component) not in self._given:
            text = unicodedata.normalize("NFKD", component.name).translate(_BRACKETS)
            stem = re.sub(r"[^A-Za-z0-9_(),.]", "_", re.sub("[\u0300-\u036f]", "", text))[:200]
            label = stem = "v_" + stem if _RESERVED.match(stem) else stem
            copies = 1
            while label in self._taken:
                copies += 1
                label = f"{stem}_{copies}"
            self._taken.add(label)
            self._given[id(component)] = label
        return self._given[id(component)]


def _require_quadratic(model: Any, suffix: str) -> None:
    for part in model.component_data_objects((pyo.Objective, pyo.Constraint), active=True):
        degree = (part.expr if part.ctype is pyo.Objective else part.body).polynomial_degree()
        if degree is None or degree > 2:
            raise NotApplicableError(
                f"a {suffix} file holds only linear and quadratic expressions, and {part.name} is "
                "neither. Export to .nl instead."
            )


def _write_nl(model: Any, path: Path, labels: Labels) -> None:
    text = io.StringIO()
    written = NLWriter().write(model, text, linear_presolve=False, scale_model=False)
    contents = {
        path: text.getvalue(),
        path.with_suffix(".row"): "".join(
            labels(row) + "\n" for row in (*written.constraints, *written.objectives)
        ),
        path.with_suffix(".col"): "".join(labels(var) + "\n" for var in written.variables),
    }
    with ExitStack() as stack:  # all three are complete before any takes its place
        for target, content in contents.items():
            stack.enter_context(atomic_path(target)).write_text(content, "utf-8", newline="\n")


def _portable(text: bytes) -> bytes:
    """SCIP's readers refuse Pyomo's spaced exponents, and its heading before each SOS set."""
    head, heading, sets = text.replace(b" ^ 2\n", b" ^2\n").partition(b"\nSOS\n")
    return head + heading + sets.replace(b"\nSOS\n", b"\n")


def check_suffix(path: str | os.PathLike[str]) -> str:
    suffix = as_path(path).suffix.lower()
    if suffix not in SUFFIXES:
        raise OptionError(f"path must end in .nl, .lp or .mps, got {os.fspath(path)!r}")
    return suffix


def export(model: Any, path: str | os.PathLike[str]) -> dict[str, str]:
    """Write a Pyomo model for another solver, in the format that the suffix names.

    ``.nl`` holds any model, and comes with ``.row`` and ``.col`` files of names. ``.lp`` and
    ``.mps`` hold linear and quadratic ones. An existing file is replaced only by a complete one.

    Returns
    -------
    dict
        For a model from ``build_model``, each free unknown's name and its column's in the file.
    """
    suffix, labels = check_suffix(path), Labels()
    if not isinstance(model, BlockData):
        raise OptionError(f"model must be a Pyomo model, got {type(model).__name__}")
    unknowns = model.theta.items() if hasattr(model, "_iop_formulation") else []
    columns = {name: labels(var) for name, var in unknowns if not var.fixed}
    if suffix == ".nl":
        _write_nl(model, as_path(path), labels)
        return columns
    _require_quadratic(model, suffix)
    options: dict[str, Any] = {"labeler": labels}
    with atomic_path(path) as temporary:
        kind = ProblemFormat.cpxlp if suffix == ".lp" else ProblemFormat.mps
        _, symbols = model.write(str(temporary), format=kind, io_options=options)
        model.solutions.delete_symbol_map(symbols)
        temporary.write_bytes(_portable(temporary.read_bytes()))
    return columns
