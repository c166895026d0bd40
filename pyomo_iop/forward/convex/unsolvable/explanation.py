"""Say in words why one case of a forward problem has no solution."""

from __future__ import annotations

from functools import partial
from typing import Any

import casadi as ca
import numpy as np

from pyomo_iop.algebra import Array
from pyomo_iop.algebra.kernel import Kernel
from pyomo_iop.algebra.tape import NUMPY, Tape, column
from pyomo_iop.errors import listing
from pyomo_iop.forward.convex.engine import Engine
from pyomo_iop.forward.convex.kkt.compiled import Cases
from pyomo_iop.forward.solution import INFEASIBLE, SOLVED, UNBOUNDED, UNDEFINED
from pyomo_iop.problem.model import Model

_NEGLIGIBLE = 1e-8  # of the largest: a row's part in a proof, or a variable's in a ray


def explain(model: Model, engine: Engine, parameters: Array) -> str | None:
    """Return a clause about the case in one column, or None if it has a solution."""
    parameters = np.reshape(parameters, (-1, 1))
    status = engine.solve(parameters).status[0]
    if status == SOLVED:
        return None
    reasons = {INFEASIBLE: _infeasible, UNBOUNDED: _unbounded, UNDEFINED: _undefined}
    if status not in reasons:
        return (
            "no solver found a point that passes the check of optimality, nor a proof that there "
            f"is none: the objective {model.objective_name} may never attain its best value, or "
            "the constraints may leave no interior"
        )
    with np.errstate(all="ignore"):
        return reasons[status](model, engine, engine.compiled.cases(parameters))


def _rows(model: Model, positions: Array) -> list[str]:
    """Name some of ``limits.rows``: the inequalities, then the domain."""
    split, domain = model.program.g.numel(), "the domain of a logarithm, root or power"
    return list(dict.fromkeys(model.rows[k].shown if k < split else domain for k in positions))


def _bounds_at(model: Model, case: Cases, at_lower: Array, at_upper: Array) -> list[str]:
    """Name the rows that set the flagged bounds."""
    limits = model.program.limits
    kernel = Kernel([model.program.parameters], [limits.slopes, limits.limits])
    slopes, ends = (values[:, 0] for values in kernel(case.parameters))
    lower, upper = (side[limits.variables, 0] for side in (case.lower, case.upper))
    sets = (slopes < 0) & (ends == lower) & at_lower[limits.variables]
    sets |= (slopes > 0) & (ends == upper) & at_upper[limits.variables]
    return _rows(model, limits.bounds[sets])


def _infeasible(model: Model, engine: Engine, case: Cases) -> str:
    compiled, limits = engine.compiled, model.program.limits
    crossed = compiled.crossed(case)[:, 0]
    if np.isposinf(case.lower).any():
        kernel = Kernel([model.program.parameters], [limits.slopes, limits.offsets])
        slopes, offsets = (values[:, 0] for values in kernel(case.parameters))
        names = _rows(model, limits.bounds[(slopes == 0) & (offsets > 0)])
        return f"it is infeasible: no decision can satisfy {listing(names)} at these values"
    if crossed.any():
        k = int(np.argmax(crossed))
        only = np.arange(len(crossed)) == k
        return (
            f"it is infeasible: {' and '.join(_bounds_at(model, case, only, only))} need "
            f"{model.variables[k]} to be at least {case.lower[k, 0]:.6g} and at most "
            f"{case.upper[k, 0]:.6g}"
        )
    scaled, certificates = engine.equilibrated(case.parameters), engine.certificates
    proof = certificates.feasibility(scaled, case, engine.inner_points(case, scaled))
    parts = np.nan_to_num(np.abs(proof.multipliers) * scaled.row_terms(proof.x, case))[:, 0]
    used = np.argsort(-parts, kind="stable")[: np.count_nonzero(parts > _NEGLIGIBLE * parts.max())]
    split, first_equality = compiled.inequalities, model.program.g.numel()
    names = _rows(model, limits.general[used[used < split]])
    names += [model.rows[first_equality + k - split].shown for k in used[used >= split]]
    names = list(dict.fromkeys(names))
    slopes = certificates.combined_slopes(scaled, case, proof.x, proof.multipliers)[:, 0]
    bounds = _bounds_at(model, case, slopes > 0, slopes < 0)
    within = f" within the limits {listing(bounds)}" if bounds else ""
    together = " together" if len(names) > 1 else ""
    return f"it is infeasible: no decisions{within} satisfy {listing(names)}{together}"


def _unbounded(model: Model, engine: Engine, case: Cases) -> str:
    scaled, certificates = engine.equilibrated(case.parameters), engine.certificates
    x = certificates.feasibility(scaled, case, engine.inner_points(case, scaled)).x
    direction = certificates.rays(scaled, case, x).direction
    text = (
        f"it is unbounded: the objective {model.objective_name} "
        f"{'falls' if model.sign > 0 else 'rises'} without end"
    )
    if not certificates.falls_along(scaled, case, x, direction)[0]:  # the ray has curvature
        return text
    move = (direction / scaled.unit)[: len(model.decisions), 0]
    moving = np.flatnonzero(np.abs(move) > _NEGLIGIBLE * np.abs(move).max())
    ways = [f"{model.decisions[k]} {'rises' if move[k] > 0 else 'falls'}" for k in moving]
    return f"{text} as {listing(ways)}"


def _cause(code: int, operands: list[float]) -> str:
    """Name what made an operation on finite numbers fail."""
    if code in (ca.OP_DIV, ca.OP_INV) and operands[-1] == 0:
        return "a division by zero"
    if code in (ca.OP_POW, ca.OP_CONSTPOW) and operands[0] <= 0:
        return f"{operands[0]:.6g} to the power {operands[1]:.6g}"
    if code in (ca.OP_LOG, ca.OP_SQRT):
        return f"the {'logarithm' if code == ca.OP_LOG else 'square root'} of {operands[0]:.6g}"
    failed = np.isnan(NUMPY[code](*operands))
    return f"a function outside its domain, at {operands[0]:.6g}" if failed else "an overflow"


def _traced(code: int, *operands: tuple[float, str | None]) -> tuple[float, str | None]:
    """Apply an operation to values that each carry the cause of their not being finite."""
    values = [value for value, _ in operands]
    result = NUMPY[code](*values)
    if np.isfinite(result):
        return result, None
    if np.isfinite(values).all():
        return result, _cause(code, values)
    return result, next((cause for _, cause in operands if cause), None)


def _undefined(model: Model, engine: Engine, case: Cases) -> str:
    program = model.program
    operations: Any = {code: partial(_traced, code) for code in NUMPY}
    operations[ca.OP_CONST] = lambda value: (np.float64(value), None)
    box = np.nan_to_num(case.lower, nan=-np.inf, neginf=-np.inf), case.upper
    x = np.nan_to_num(engine.inner_points(Cases(case.parameters, *box)), posinf=1, neginf=1)
    inputs = [[(value, None) for value in part[:, 0]] for part in (x, case.parameters)]
    tape = Tape.of([program.x, program.parameters], [column(model.written)])
    names = [f"the objective {model.objective_name}"]
    names += [f"the constraint {row.name}" for row in model.rows if not row.term]
    traced = zip(names, tape.run(operations, inputs)[0], strict=True)
    found = [f"{name} holds {cause}" for name, (_, cause) in traced if cause]
    return f"it is undefined: {listing(found, 3) or 'a value that it is given is not finite'}"
