"""Find the moves of theta that change no fitted decision, and put them into words."""

from __future__ import annotations

import numpy as np
from scipy.linalg import qr

from pyomo_iop.algebra import Array
from pyomo_iop.data import Observations
from pyomo_iop.data.spread import spread
from pyomo_iop.errors import listing
from pyomo_iop.forward.convex import engine_of
from pyomo_iop.objectives.risk import Risk
from pyomo_iop.objectives.smoothing import SmoothedRisk
from pyomo_iop.problem.model import Model
from pyomo_iop.search.scan import axes, chord

_FAR = 1e6  # widths; a plateau this long has no end
_PROBE_MICROSECONDS = 2e6


def split_directions(model: Model, theta: Array, hessian: Array) -> tuple[Array, Array]:
    """Return, as columns, the moves within Theta's equalities that the Hessian feels, and not.

    The first are scaled to unit curvature, and are conjugate.
    """
    sizes = np.sqrt(np.maximum(np.diag(hessian), 0)) * model.space.width
    unit = model.space.width / np.where(sizes > 1e-9 * sizes.max(), sizes, sizes.max() or 1.0)
    tangent = model.space.tangent(theta)
    if not tangent.size:
        return tangent, tangent
    basis = unit[:, None] * np.linalg.qr(tangent / unit[:, None])[0]
    strengths, vectors = np.linalg.eigh(basis.T @ hessian @ basis)
    felt = strengths > 1e-11
    return basis @ vectors[:, felt] / np.sqrt(strengths[felt]), basis @ vectors[:, ~felt]


def involved(model: Model, flat: Array) -> Array:
    """Flag the unknowns that some flat move changes."""
    relative = np.abs(flat) / model.space.width[:, None]
    return (relative > 1e-6 * relative.max(axis=0, initial=0.0)).any(axis=1)


def _combination(names: list[str], coefficients: Array) -> str:
    text = ""
    for name, value in zip(names, coefficients, strict=True):
        if value:
            size = "" if f"{abs(value):.4g}" == "1" else f"{abs(value):.4g}*"
            text += f" {'+' if value > 0 else '-'} {size}{name}"
    return text.removeprefix(" + ").strip()


def _determined(model: Model, flat: Array) -> list[str]:
    """Name the combinations of the involved unknowns that no flat move changes."""
    which = np.flatnonzero(involved(model, flat))
    names, width = [model.unknowns[k] for k in which], model.space.width[which]
    rows = np.linalg.svd(flat[which] / width[:, None])[0][:, flat.shape[1] :].T
    if not len(rows):
        return []
    pivots = np.sort(
        qr(rows * 0.5 ** np.arange(len(which)), mode="r", pivoting=True)[1][: len(rows)]
    )
    rows = np.linalg.solve(rows[:, pivots], rows)
    rows = np.where(np.abs(rows) > 1e-6, rows, 0) / width * width[pivots, None]
    return [_combination(names, row) for row in rows]


class Flatness:
    """Compares the decisions at other values of theta with the fitted ones."""

    def __init__(self, model: Model, data: Observations, theta: Array, fitted: Array) -> None:
        self._model, self._data, self._theta = model, data, theta
        self._change = Risk(
            model, Observations(data.u, np.where(np.isnan(data.y), np.nan, fitted), data.weights)
        )
        self._same = (1e-7 * spread(data)) ** 2

    def _unchanged(self, moves: Array) -> Array:
        points = self._theta + moves
        return (self._change(points).value <= self._same) & self._model.space.contains(points, 1e-7)

    def extents(self, moves: Array) -> Array:
        """Return how many times each move can be made before a decision changes or Theta ends."""
        ends = chord(self._model.space, np.tile(self._theta, (len(moves), 1)), moves)[1]
        reach = np.zeros(len(moves))
        live = np.flatnonzero(ends > 1e-4)
        live = live[self._unchanged(1e-4 * moves[live])] if live.size else live
        if not live.size:
            return reach
        low, high = np.full(len(live), 1e-4), np.minimum(ends[live], _FAR)
        whole = self._unchanged(high[:, None] * moves[live])
        reach[live[whole]] = ends[live[whole]]
        live, low, high = live[~whole], low[~whole], high[~whole]
        for _ in range(22 if live.size else 0):
            middle = np.sqrt(low * high)
            same = self._unchanged(middle[:, None] * moves[live])
            low, high = np.where(same, middle, low), np.where(same, high, middle)
        reach[live] = low
        return reach

    def _interval(self, k: int, low: float, high: float) -> str:
        space, name = self._model.space, self._model.unknowns[k]
        digits = 4 - int(np.floor(np.log10(space.width[k])))
        shown = [f"{round(end, digits) + 0.0:.4g}" for end in (low, high)]
        margin = 1e-6 * space.width[k]
        bottom, top = low <= space.lower[k] + margin, high >= space.upper[k] - margin
        if bottom and top:
            return f"the data says nothing about {name}: any value fits equally well"
        where = (
            f"≤ {shown[1]}"
            if bottom
            else f"≥ {shown[0]}"
            if top
            else f"from {shown[0]} to {shown[1]}"
        )
        return f"any {name} {where} fits equally well"

    def findings(self) -> tuple[list[str], Array]:
        """Return the statements, and flags for the unknowns that they concern."""
        model, data, theta = self._model, self._data, self._theta
        space, statements = model.space, []
        if model.jumps:
            smoothed = SmoothedRisk(model, data, theta)
            smoothed.smooth(0.3)
        hessian = (smoothed if model.jumps else Risk(model, data))(
            theta[None], slopes=True
        ).hessian[0]
        flat = split_directions(model, theta, hessian)[1]
        moves, flags = axes(space, theta), np.zeros(space.size, dtype=bool)
        cheap = space.size * data.n * engine_of(model).effort < _PROBE_MICROSECONDS
        wanted = np.diag(moves) > 1e-9 * space.width
        which = np.flatnonzero(wanted & (cheap | involved(model, flat)))
        back, forth = self.extents(np.vstack([-moves[which], moves[which]])).reshape(2, -1)
        for k, left, right in zip(which.tolist(), back, forth, strict=True):
            if left + right > (0.02 if model.jumps else 1e-3):  # an LP always has some room
                flags[k] = True
                statements.append(
                    self._interval(k, theta[k] - left * moves[k, k], theta[k] + right * moves[k, k])
                )
        sizes = np.abs(theta / space.width)
        sizes *= sizes > 1e-9 * sizes.max()
        if np.count_nonzero(sizes) > 1 and not flags[sizes > 0].all():
            ray = theta / sizes.max()
            back, forth = chord(space, theta[None], ray[None])
            whole = min(0.99 * (forth - back)[0], sizes.max())  # more than one step of an LP's risk
            if self.extents(np.array([ray, -ray])).sum() > max(1e-2, whole * model.jumps):
                names = listing([model.unknowns[k] for k in np.flatnonzero(sizes)])
                statements.append(f"only the ratios of {names} are determined, not their scale")
                flags |= sizes > 0
                if flat.shape[1] <= 1:
                    return statements, flags
        rest = np.where(flags[:, None], 0.0, flat / space.width[:, None])
        vectors, strengths, _ = np.linalg.svd(
            rest / (np.abs(flat / space.width[:, None]).max(axis=0, initial=0.0) + 1e-300),
            full_matrices=False,
        )
        flat = space.width[:, None] * vectors[:, strengths > 1e-6]
        if flat.size:
            straight = (
                self.extents(np.vstack([flat.T, -flat.T])).reshape(2, -1).sum(axis=0) > 1e-2
            ).all()
            if straight or not model.jumps:
                names = listing([model.unknowns[k] for k in np.flatnonzero(involved(model, flat))])
                known = _determined(model, flat)
                what = (
                    f"only {listing(known)} {'is' if len(known) == 1 else 'are'}"
                    if known
                    else "none is"
                )
                statements.append(
                    f"{'' if straight else 'near the estimate, '}of {names}, {what} determined"
                )
                flags |= involved(model, flat)
        return statements, flags
