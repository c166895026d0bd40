"""Recognise a forward problem by its names and by its functions' values at fixed points.

Values, unlike a hash of the expressions, survive a new version of Pyomo or CasADi.
"""

from __future__ import annotations

from typing import Any

import casadi as ca
import numpy as np

from pyomo_iop.algebra import Array
from pyomo_iop.algebra.kernel import Kernel
from pyomo_iop.algebra.tape import column
from pyomo_iop.errors import listing
from pyomo_iop.problem.model import Model
from pyomo_iop.problem.observables import only_decisions

# Stored fits depend on these points: they must never change. Each is the size of x, u and theta.
_SIZES = ((1, 1, 1), (5, 20, 0.05), (0.05, 0.3, 3), (40, -2, 0.4), (-1, 70, -1))


def _points(count: int, part: int) -> Array:
    steps = np.arange(1, count + 1)[:, None] * (0.6180339887498949 + part / 7) + np.arange(5) / 3
    return (0.5 + steps % 1) * [sizes[part] for sizes in _SIZES]


def signature(model: Model) -> dict[str, Any]:
    stated, program, space = model.stated, model.stated.program, model.space
    constraints = column([program.constraints, space.function(program.theta)])
    kernel = Kernel(program.symbols, [model.sign * program.f, constraints, ca.SX(model.sign)])
    points = [_points(symbols.numel(), k) for k, symbols in enumerate(program.symbols)]
    f, rows, sign = kernel(*points)
    values = {model.objective_name: [*f[0].tolist(), sign[0, 0]]}
    own = [row.name for row in (*stated.rows, *space.rows) if not row.term]
    values.update(zip(own, rows.tolist(), strict=True), **stated.curves)
    if only_decisions(stated.observables) is None:  # an Expression's name does not say what it is
        (seen,) = Kernel(program.symbols, [stated.cells()])(*points)
        names = [f"the observed {name}" for name in model.observed_names]
        values.update(zip(names, seen.tolist(), strict=True))
    if stated.whole.any():
        values["which decisions are integers"] = np.flatnonzero(stated.whole).tolist()
    return {
        "decisions": stated.decisions,
        "observed": model.observed_names,
        "inputs": model.inputs,
        "unknowns": model.unknowns,
        "bounds": np.array(space.declared).T.tolist(),
        "values": values,
    }


def _close(one: Any, other: Any) -> bool:
    one, other = np.array(one, dtype=float), np.array(other, dtype=float)
    return one.shape == other.shape and bool(np.allclose(one, other, 1e-9, 1e-300, equal_nan=True))


def difference(stored: dict[str, Any], model: Model) -> str | None:
    """Say how a stored signature differs from the model's, if it does."""
    own = signature(model)
    for role in ("unknowns", "inputs", "decisions", "observed"):
        if stored[role] != own[role]:
            old, new = (listing(names[role]) or "none" for names in (stored, own))
            return f"its {role} are {old}, not {new}"
    if not _close(stored["bounds"], own["bounds"]):
        return "the bounds of its unknowns differ"
    names = dict.fromkeys([*stored["values"], *own["values"]])
    changed = [
        n for n in names if not _close(stored["values"].get(n, []), own["values"].get(n, []))
    ]
    return f"it differs in {listing(changed)}" if changed else None
