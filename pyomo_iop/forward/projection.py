"""The point nearest to an observation in the optimal, epsilon-optimal or feasible set."""

from __future__ import annotations

import casadi as ca
import numpy as np

from pyomo_iop.algebra import Array
from pyomo_iop.algebra.tape import column, depends, select
from pyomo_iop.forward.active_set import ActiveSet
from pyomo_iop.forward.compiled import FAILED, SOLVED, Cases, Solution, columns
from pyomo_iop.forward.engine import ACCEPTABLE, Engine
from pyomo_iop.problem.program import Program

TIE = 1e-9  # a multiplier or reduced cost below this share of its terms counts as zero


class Projector:
    """Projects in the observed coordinates; a NaN in ``y`` leaves that coordinate free."""

    def __init__(self, engine: Engine, observed: Array) -> None:
        self._engine, self._observed = engine, observed
        self._compiled, self._program = engine.compiled, engine.program
        self._engines: dict[tuple[str, bool], Engine] = {}

    def _solve(
        self, kind: str, y: Array, data: list[Array], inside: Array | None = None
    ) -> Solution:
        """Minimise the distance to ``y`` over the set that the method ``kind`` describes."""
        seen = ~np.isnan(y)
        complete = len(y) == self._compiled.size and bool(seen.all())
        if (kind, complete) not in self._engines:
            symbols, g, h, domain = getattr(self, kind)()
            target, mask = ca.SX.sym("y", len(y)), ca.SX.sym("seen", 0 if complete else len(y))
            squares = (select(self._program.x, self._observed) - target) ** 2
            distance = ca.sum1(squares) if complete else ca.dot(mask, squares)
            inputs = column([target, mask, *symbols])
            program = Program(self._program.x, inputs, ca.SX(0, 1), distance, g, h, domain)
            self._engines[kind, complete] = Engine(program, strict=complete)
        target = [y] if complete else [np.where(seen, y, 0.0), seen]
        return self._engines[kind, complete].solve(np.vstack([*target, *data]), inside=inside)

    def _feasible_set(self) -> tuple[list[ca.SX], ca.SX, ca.SX, ca.SX]:
        program = self._program
        return [program.parameters], program.g, program.h, program.domain

    def feasible(self, y: Array, parameters: Array) -> Solution:
        """Project onto the feasible set."""
        return self._solve("_feasible_set", y, [parameters])

    def _relaxed_set(self) -> tuple[list[ca.SX], ca.SX, ca.SX, ca.SX]:
        program = self._program
        value, epsilon = ca.SX.sym("value"), ca.SX.sym("epsilon")
        g = column([program.f - value - epsilon, program.g - epsilon])
        return [value, epsilon, program.parameters], g, program.h, program.domain

    def nearest(self, y: Array, parameters: Array, forward: Solution, epsilon: float) -> Solution:
        """Move solved cases to their epsilon-optimal points nearest to ``y``."""
        if epsilon == 0 and self._engine.strict:
            return forward
        with np.errstate(all="ignore"):
            solved = forward.status == SOLVED
            index = np.flatnonzero(solved if epsilon else solved & self.tied(forward, parameters))
            if not index.size:
                return forward
            y, parameters, part = columns(y, index), columns(parameters, index), forward.take(index)
            if epsilon:
                data = [part.value[None], np.full((1, len(index)), epsilon), parameters]
                found = self._solve("_relaxed_set", y, data, inside=part.x)
                points, good = found.x, found.status == SOLVED
            else:
                points, good = self._on_face(y, self._compiled.cases(parameters), part)
        x, status = forward.x.copy(), forward.status.copy()
        x[:, index], status[index[~good]] = points, FAILED
        return Solution(x, forward.multipliers, forward.value, status)

    def tied(self, forward: Solution, parameters: Array) -> Array:
        """Flag the cases whose observed decisions may not be unique; errs towards True."""
        compiled = self._compiled
        point = forward.x, forward.multipliers, parameters
        if compiled.diagonal:
            flat = compiled.curvatures(*point)[0][self._observed] <= 0
            if not flat.any():
                return np.zeros(flat.shape[1], dtype=bool)
        bounds, rows = compiled.strengths(*point)
        if compiled.separable:
            return np.asarray((flat & (np.abs(bounds[self._observed]) <= TIE)).any(axis=0))
        # Push at random against only the constraints that have a price. Where nothing but the
        # regularisation resists, the point gives way.
        cases = compiled.cases(parameters)
        local = compiled.local(forward.x, forward.multipliers, cases)
        held = rows > TIE
        held[compiled.inequalities :] = True
        at_lower, at_upper = self._held_bounds(bounds, forward.x, cases)
        at_lower |= cases.lower >= cases.upper
        active = ActiveSet.of(compiled, local, at_lower, at_upper, held)
        push = np.zeros((len(active.weights), 2, 1))
        push[: compiled.size] = np.random.default_rng(0).normal(size=(compiled.size, 2, 1))
        push = push * np.where(active.pinned, 0.0, active.weights)[:, None]
        move = compiled.pattern.factor(active.matrix)(push)[self._observed]
        return ~(np.abs(move).max(axis=(0, 1)) < 1e-5)

    @staticmethod
    def _held_bounds(strength: Array, x: Array, cases: Cases) -> tuple[Array, Array]:
        near = 1e-7 * (np.abs(x).max(axis=0) + 1e-3)
        return (
            (strength > TIE) & (x - cases.lower <= near),
            (strength < -TIE) & (cases.upper - x <= near),
        )

    def _face(self) -> tuple[list[ca.SX], ca.SX, ca.SX, ca.SX]:
        """The feasible points that keep the priced rows tight and the Lagrangian flat."""
        compiled, x = self._compiled, self._program.x
        split = compiled.inequalities
        anchor, probe, lower, upper = (ca.SX.sym(n, compiled.size) for n in ("a", "q", "lo", "hi"))
        held = ca.SX.sym("held", split)
        rows = select(compiled.c, range(split))
        jacobian = ca.substitute(select(compiled.jacobian, range(split)), x, anchor)
        change = column([jacobian @ (x - anchor)])
        bend = column([ca.substitute(compiled.hessian, x, probe) @ (x - anchor)])
        bend = select(bend, np.flatnonzero(depends(bend, x)))
        g = [lower - x, x - upper, held * change + (1 - held) * rows, held - 1 - held * change]
        symbols = [anchor, probe, lower, upper, held, compiled.multipliers, compiled.p]
        return symbols, column([*g, bend, -bend]), self._program.h, ca.SX(0, 1)

    def _on_face(self, y: Array, cases: Cases, forward: Solution) -> tuple[Array, Array]:
        compiled, x = self._compiled, forward.x
        bounds, rows = compiled.strengths(x, forward.multipliers, cases.parameters)
        held = rows[: compiled.inequalities] > TIE
        multipliers = forward.multipliers.copy()
        multipliers[: compiled.inequalities] *= held
        at_lower, at_upper = self._held_bounds(bounds, x, cases)
        limits = [np.where(at_lower | at_upper, x, side) for side in cases[1:]]
        probe = x
        for _ in range(2):
            data = [x, probe, *limits, held, multipliers, cases.parameters]
            found = self._solve("_face", y, data).x
            good = compiled.check(found, multipliers, cases)[3] <= 2 * ACCEPTABLE
            if good.all():
                break
            # The Hessian can vanish at one point without a tie, as that of x**4 does.
            probe = np.where(good, probe, (x + np.where(np.isnan(found), x, found)) / 2)
        return found, good
