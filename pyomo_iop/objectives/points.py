"""Turn noisy or denoised decisions into points at which the model can be evaluated."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np

from pyomo_iop.algebra import Array
from pyomo_iop.algebra.kernel import Kernel
from pyomo_iop.algebra.tape import column, depends, entries
from pyomo_iop.data import Observations
from pyomo_iop.data.denoising import Smoother, check_bandwidth
from pyomo_iop.errors import DataError, NotApplicableError, OptionError, listing
from pyomo_iop.forward.convex.route import engine_of, projector_of
from pyomo_iop.forward.route import parameter_columns
from pyomo_iop.forward.solution import SOLVED, columns
from pyomo_iop.problem.model import Model

_INWARD = 0.01  # how far a point on the edge of the domain is moved towards an optimal one


class Points(NamedTuple):
    """The rows that are used, a point (a column) for each, and what was done to get them."""

    data: Observations
    x: Array
    notes: list[str]
    details: dict[str, Any]


def _undefined(model: Model, x: Array, parameters: Array) -> Array:
    program = model.program
    values = column([program.f, program.gradient, program.constraints, entries(program.jacobian)])
    kernel = model.derived(
        _undefined, lambda: Kernel([program.x, program.parameters], [values, program.domain])
    )
    values, domain = kernel(x, parameters)
    margin = 1e-9 * (np.abs(x).max(axis=0) + 1e-3)
    return ~np.isfinite(values).all(axis=0) | (domain <= margin).any(axis=0)


def _project(model: Model, x: Array, parameters: Array, chosen: Array) -> Array:
    """Project the chosen columns onto the feasible set, and keep them inside the domain."""
    x, index = x.copy(), np.flatnonzero(chosen)
    if not index.size:
        return x
    parameters = columns(parameters, index)
    places = {name: k for k, name in enumerate(model.decisions)}
    cells = np.vstack([columns(x, index), np.full(len(index), np.nan)])  # the last is for the rest
    cells = cells[[places.get(name, -1) for name in model.observed_names]]
    found = projector_of(model).feasible(cells, parameters)
    moved = np.where(found.status == SOLVED, found.x, columns(x, index))
    engine = engine_of(model)
    for optimal in (True, False):  # the optimal point may itself be on the edge
        edge = np.flatnonzero(_undefined(model, moved, parameters))
        if edge.size:
            cases = engine.compiled.cases(columns(parameters, edge))
            inner = engine.solve(cases.parameters).x if optimal else engine.inner_points(cases)
            moved[:, edge] += _INWARD * (inner - moved[:, edge])
    x[:, index] = model.completed(moved, parameters)
    return x


def _in_order(model: Model, y: Array, method: str) -> Array:
    hidden = [name for name in model.decisions if name not in set(model.observed_names)]
    if hidden:
        raise NotApplicableError(
            f"{method} evaluates the objective at the observed decisions, but {listing(hidden)} "
            "is not observed. Use least_squares, duality or miqp."
        )
    places = {name: k for k, name in enumerate(model.observed_names)}
    return columns(y, np.array([places[name] for name in model.decisions])).T.copy()


def _usable(model: Model, data: Observations, x: Array, parameters: Array) -> None:
    lost = _undefined(model, x, parameters)
    if lost.any():
        raise DataError(
            f"the model has no gradient at the decisions of row {data.rows[np.argmax(lost)]}, "
            "nor at a feasible point near them. Check that row's inputs, or use least_squares."
        )


def raw_points(model: Model, data: Observations, method: str) -> Points:
    """Return the observations themselves, for KKA and VIA."""
    notes = []
    if model.kink:
        raise NotApplicableError(
            f"{method} needs gradients at the observations, but {model.kink} has none on its kink, "
            "where solutions often lie. Use least_squares, semiparametric or duality."
        )
    _in_order(model, data.y[:1], method)
    complete = ~np.isnan(data.y).any(axis=1)
    if not (complete & (data.weights > 0)).any():
        raise NotApplicableError(f"{method} needs complete rows, but each has an empty decision")
    if not complete.all():
        notes.append(f"{method} left out {np.sum(~complete):,} rows that have an empty decision.")
    data = data.take(complete & (data.weights > 0))
    x, parameters = _in_order(model, data.y, method), parameter_columns(data.u, model.space.centre)
    lost = _undefined(model, x, parameters)
    if lost.any():
        x = _project(model, x, parameters, lost)
        _usable(model, data, x, parameters)
        notes.append(
            f"The gradient does not exist at {lost.sum():,} of {data.n:,} observations, so "
            f"{method} used a nearby feasible point for each."
        )
    return Points(data, x, notes, {})


def points_like(model: Model, u: Array, cells: Array, x: Array, scale: Array | None) -> Array:
    """Return decisions that cost what points with those observed ``cells`` would; NaN if none do.

    Where the decisions with unknown costs are among the cells they are taken as they are, which
    leaves their noise unbiased, and ``x`` gives the rest. Other rows take the nearest feasible
    point.
    """
    places, costly = (
        {name: k for k, name in enumerate(model.observed_names)},
        costly_decisions(model),
    )
    padded, points = np.vstack([cells, np.full(len(u), np.nan)]), x.copy()
    if model.added:  # a kink's cost may depend on any decision
        costly = np.arange(len(model.decisions))
    points[costly] = padded[[places.get(model.decisions[k], -1) for k in costly]]
    rest = np.flatnonzero(np.isnan(points).any(axis=0) & np.isfinite(x).all(axis=0))
    parameters = parameter_columns(u, model.space.centre)
    if rest.size:
        weights = None if scale is None else scale**-2
        with suppress(NotApplicableError):  # what is observed is not affine in the decisions
            found = projector_of(model).feasible(
                columns(cells, rest), columns(parameters, rest), weights
            )
            points[:, rest] = np.where(found.status == SOLVED, found.x, np.nan)
    return model.completed(points, parameters)


def costly_decisions(model: Model) -> Array:
    """Return the positions of the decisions whose cost holds an unknown."""
    return np.flatnonzero(depends(model.program.gradient, model.program.theta))


def _place(model: Model, data: Observations, denoised: Array, project: Any) -> Points:
    """Project denoised decisions onto the feasible set or the bounds, or leave them."""
    x = _in_order(model, denoised, "semiparametric")
    if np.isnan(x).any():
        name = model.decisions[int(np.argmax(np.isnan(x).any(axis=1)))]
        raise NotApplicableError(f"semiparametric needs every decision, but {name} is always empty")
    parameters = parameter_columns(data.u, model.space.centre)
    x = model.completed(x, parameters)
    if project is None:
        project = bool(model.program.domain.numel() or _undefined(model, x, parameters).any())
    if project == "bounds":
        x = np.clip(x, *engine_of(model).compiled.cases(parameters)[1:])
        x = model.completed(x, parameters)
    elif project:
        x = _project(model, x, parameters, np.ones(data.n, dtype=bool))
        _usable(model, data, x, parameters)
    if project is not True and _undefined(model, x, parameters).any():
        raise OptionError(
            f"project={project!r} leaves denoised points at which the objective is not defined; "
            "leave project unset"
        )
    return Points(data, x, [], {"projected": project})


def denoised_points(
    model: Model,
    data: Observations,
    gamma: float | None = None,
    sigma: float | None = None,
    project: Any = None,
    standardise: bool = True,
    queries: int = 2000,
) -> Iterator[Points]:
    """Yield the denoised decisions for each shortlisted bandwidth, best first."""
    if model.a3_violation:
        raise NotApplicableError(
            "semiparametric needs assumption A3 (unknowns only in the objective, and affinely), "
            f"but {model.a3_violation}. Use least_squares or enumeration."
        )
    if project not in (None, True, False, "bounds"):
        raise OptionError(f"project must be True, False, 'bounds' or None, got {project!r}")
    _in_order(model, data.y[:1], "semiparametric")
    smoother = Smoother(data, standardise)
    for radius, ridge in smoother.cross_validate(*check_bandwidth(gamma, sigma), queries):
        points = _place(model, data, smoother(radius, ridge), project)
        points.details.update(gamma=radius, sigma=ridge)
        yield points
