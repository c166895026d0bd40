"""The rule that breaks ties: the analytic centre of the optimal set.

That is the optimal point with the greatest product of the slacks that can be positive. It owes
nothing to a solver, to the order of rows or variables, or to units. An unbounded set has no
centre, and multipliers need none: for those, the observed cells of least norm are taken.
"""

from __future__ import annotations

import numpy as np

from pyomo_iop.algebra import Array
from pyomo_iop.algebra.tape import column, depends
from pyomo_iop.forward.convex.barrier.form import Form
from pyomo_iop.forward.convex.barrier.path import REACH, Barrier, Cells, Point
from pyomo_iop.forward.solution import SOLVED
from pyomo_iop.problem.model import Model

_LEVEL = 1e-5  # the error after extrapolating to level zero is about its square
_PRICED = 1e-7  # of the worth: a row with a higher price is tight at every optimal point
_JOLT = 0.01  # of each decision's range
_ENDLESS = 0.01 * REACH  # in a row's sizes: a slack this large is held by the reach alone
_MOST_MEASURED = 200


def observed_cells(model: Model) -> Cells:
    return model.derived(observed_cells, lambda: Cells(Form.of(model), Form.of(model).observation))


def price_flags(model: Model) -> Array:
    """Flag the observed cells that are multipliers."""
    form = Form.of(model)
    return depends(form.observation, column([form.z, form.nu]))


def _centres(barrier: Barrier, cells: Cells, prices: Array, parameters: Array) -> Array:
    sizes = barrier.sizes
    worth = sizes.worth(barrier.form, parameters)
    plain = barrier.target(parameters, worth, _LEVEL)
    # Charging for the slack of priced rows keeps the optimal set, and sets it well apart.
    straight = ~depends(barrier.form.g, barrier.form.program.x, 2)[:, None]
    priced = prices * sizes.g > _PRICED * worth
    charge = np.where(priced & straight, worth / sizes.g, 0.0)
    target, exact = plain._replace(charge=plain.charge + charge), plain._replace(charge=charge)
    first, status = barrier.solve(target)
    jolt = np.random.default_rng(0).uniform(1, 2, sizes.x.shape) * sizes.x * _JOLT
    point, second = barrier.solve(target, first._replace(x=first.x + jolt))
    good = (status == SOLVED) & (second == SOLVED)
    slacks = np.abs(barrier.form.expand(sizes.centre, parameters).g)
    good &= (point.slack < slacks + _ENDLESS * sizes.g).all(axis=0)
    # Along a line that no row bounds, the jolt stays, and shows in the cells.
    before, after, jolted = (
        cells.values(*barrier.arguments(first._replace(x=x), target))[0]
        for x in (first.x, point.x, first.x + jolt)
    )
    good &= (
        np.abs(after - before) <= 0.1 * np.abs(jolted - before).max(axis=1, keepdims=True)
    ).all(axis=0)
    for _ in range(2):  # without the reach, the point is that of the plain barrier
        point = Point(*map(np.add, point, barrier.direction(point, exact, exact.mu)))
    step = barrier.direction(
        point, exact._replace(shift=np.zeros(exact.shift.shape)), np.zeros(len(worth))
    )
    (values,) = cells.values(*barrier.arguments(point._replace(x=point.x + step.x), exact))
    return np.where(good & np.isfinite(values).all(axis=0), values, 0.0)


def tie_targets(model: Model, x: Array, multipliers: Array, parameters: Array) -> Array:
    """Return, for solved cases, the cells whose nearest optimal point is the prediction.

    ``multipliers`` are those of the model's rows.
    """
    form, split = Form.of(model), model.program.g.numel()
    prices = np.zeros((form.g.numel(), x.shape[1]))
    prices[:split] = multipliers[:split]
    some = slice(None, None, 1 + x.shape[1] // _MOST_MEASURED)
    barrier, cells = Barrier(form, x[:, some], parameters[:, some]), observed_cells(model)
    parts = (slice(k, k + barrier.chunk) for k in range(0, x.shape[1], barrier.chunk))
    with np.errstate(all="ignore"):
        targets = np.hstack(
            [_centres(barrier, cells, prices[:, k], parameters[:, k]) for k in parts]
        )
    targets[price_flags(model)] = 0.0
    return targets
