"""The sets of all optimal points and of all optimal multipliers, as moves from one solution.

In a convex program any optimal point goes with any optimal multipliers, so the two are found
apart. Each set is written with bounds that vary by case, and rows that do not.
"""

from __future__ import annotations

import casadi as ca
import numpy as np

from pyomo_iop.algebra import Array
from pyomo_iop.algebra.tape import column, depends, select
from pyomo_iop.forward.convex.kkt.compiled import Cases, Compiled
from pyomo_iop.forward.convex.kkt.equilibrated import Equilibrated
from pyomo_iop.forward.convex.ties.nearest import ConvexSet, Nearest, Target
from pyomo_iop.forward.convex.work import ACCEPTABLE
from pyomo_iop.forward.readout import Readout
from pyomo_iop.forward.solution import Solution

_NONE = ca.SX(0, 1)


def _boxed(move: ca.SX, changes: ca.SX) -> tuple[ca.SX, list[ca.SX], ca.SX, ca.SX]:
    """Bound a move and linear functions of it; return the variables, the bounds, g and h."""
    slacks = ca.SX.sym("change", changes.numel())
    variables = column([move, slacks])
    lower, upper = (ca.SX.sym(name, variables.numel()) for name in ("lower", "upper"))
    return (
        variables,
        [lower, upper],
        column([lower - variables, variables - upper]),
        changes - slacks,
    )


def _is_optimal(scaled: Equilibrated, x: Array, multipliers: Array, cases: Cases) -> Array:
    return scaled.check(x, multipliers, cases)[3] <= 2 * ACCEPTABLE


class PrimalFace:
    """The feasible points that keep the priced rows tight and the Lagrangian flat."""

    def __init__(self, compiled: Compiled, readout: Readout) -> None:
        self._compiled, self._readout = compiled, readout
        x, split = compiled.x, compiled.inequalities
        move, probe = (ca.SX.sym(name, compiled.size) for name in ("move", "probe"))
        slopes = column([compiled.jacobian @ move])
        bends = _NONE  # a diagonal Hessian fixes variables, which bounds can say
        if not compiled.diagonal:
            bends = column([ca.substitute(compiled.hessian, x, probe) @ move])
            bends = select(bends, np.flatnonzero(depends(bends, move)))
        self._bends = bends.numel()
        variables, box, g, h = _boxed(move, column([select(slopes, range(split)), bends]))

        # A nonlinear row with no price must hold as it is. One with a price is flat along the face.
        self._curved = np.flatnonzero(depends(compiled.c, x, 2))
        held = ca.SX.sym("held", len(self._curved))
        curved = (1 - held) * ca.substitute(select(compiled.c, self._curved), x, x + move) - held
        self._nearest = Nearest(
            ConvexSet(
                variables=variables,
                data=column([*box, held, probe, *compiled.symbols]),
                cells=column([ca.jacobian(readout.cells, x) @ move]),
                g=column([g, curved]),
                h=column([h, select(slopes, range(split, compiled.count))]),
                domain=_NONE,
            )
        )

    def nearest(
        self, scaled: Equilibrated, target: Target, solution: Solution, cases: Cases
    ) -> tuple[Array, Array]:
        """Return the nearest optimal points, and flags for those that pass the KKT check."""
        compiled, x, split = self._compiled, solution.x, self._compiled.inequalities
        tight, held = scaled.binding(x, solution.multipliers, cases)
        multipliers = solution.multipliers * held.rows
        slacks = np.where(tight.rows, 0.0, -compiled.values(x, cases.parameters)[1])[:split]
        flat = np.zeros((self._bends, x.shape[1]))
        target = target._replace(y=target.y - self._readout.values(solution, cases.parameters))
        if compiled.separable and self._readout.positions is not None:
            target = target._replace(power=2)  # in a box, both distances have one nearest point
        probe, cones, least = x, compiled.cones, cases.lower.copy()
        if cones:  # a cone is flat along a ray, but only as far as its tip
            least[cones.heads] = np.maximum(least[cones.heads], 0)
        for _ in range(2):
            fixed = held.lower | held.upper
            if compiled.diagonal:
                fixed = fixed | (compiled.curvatures(probe, multipliers, cases.parameters)[0] > 0)
            lower = np.where(fixed | tight.lower, 0.0, least - x)
            upper = np.where(fixed | tight.upper, 0.0, cases.upper - x)
            box = [lower, np.where(held.rows[:split], 0.0, -np.inf), flat, upper, slacks, flat]
            data = [*box, held.rows[self._curved], probe, x, multipliers, cases.parameters]
            move = self._nearest(target, data)[0][: compiled.size]
            found = np.clip(x + move, cases.lower, cases.upper)
            if cones:  # at a tip the rows have no terms left to judge them by, so look halfway
                found = cones.along_rays(x, found, held.rows)
            good = _is_optimal(scaled, (x + found) / 2 if cones else found, multipliers, cases)
            if good.all() or compiled.quadratic:
                break
            # The Hessian can vanish at one point without a tie, as that of x**4 does.
            probe = np.where(good, probe, x + np.nan_to_num(move) / 2)
        return found, good


class DualFace:
    """The multipliers of tight rows that leave only what tight bounds can take up."""

    def __init__(self, compiled: Compiled, readout: Readout) -> None:
        self._compiled, self._readout = compiled, readout
        move = ca.SX.sym("move", compiled.count)
        variables, box, g, h = _boxed(move, column([compiled.jacobian.T @ move]))
        cells = column([ca.jacobian(readout.cells, compiled.multipliers) @ move])
        data = column([*box, compiled.x, compiled.p])
        self._nearest = Nearest(ConvexSet(variables, data, cells, g, h, _NONE))

    def nearest(
        self, scaled: Equilibrated, target: Target, solution: Solution, cases: Cases
    ) -> tuple[Array, Array]:
        """Return the nearest optimal multipliers, and flags for those that pass the KKT check."""
        compiled, x, multipliers = self._compiled, solution.x, solution.multipliers
        tight, held = scaled.binding(x, multipliers, cases)
        reduced = scaled.local(x, multipliers, cases).residual * (held.lower | held.upper)
        least = -multipliers * held.rows
        least[compiled.inequalities :] = -np.inf
        box = [
            least,
            np.where(tight.upper, -np.inf, -reduced),
            np.where(tight.rows, np.inf, 0.0),
            np.where(tight.lower, np.inf, -reduced),
        ]
        target = target._replace(y=target.y - self._readout.values(solution, cases.parameters))
        move = self._nearest(target, [*box, x, cases.parameters])[0][: compiled.count]
        found = multipliers + move
        return found, _is_optimal(scaled, x, found, cases)
