"""Minimise an objective of predictions on the pools, and call the solver only to grow them.

1. *Learn.* Grow the pools, and maximise their likelihood, which has slopes where the objective
   has none. Its temperature may fall a little in each round.
2. *Harden.* Take the temperature to zero, which leaves the objective itself.
3. *Centre* theta in its cell.

Every theta that is kept has been checked by the solver on all rows.
"""

from __future__ import annotations

import os
from collections.abc import Callable
from typing import NamedTuple, cast

import numpy as np

from pyomo_iop._clock import Clock
from pyomo_iop.algebra import Array
from pyomo_iop.forward.compiled import SOLVED, Solution
from pyomo_iop.forward.integer.route import integer_route
from pyomo_iop.objectives.batch import BatchLoss
from pyomo_iop.objectives.choices.costs import costs_of
from pyomo_iop.objectives.choices.weak_prior import WeakPrior
from pyomo_iop.objectives.risk import Risk
from pyomo_iop.problem.space import ParameterSpace
from pyomo_iop.search import budget
from pyomo_iop.search.lines import line_search
from pyomo_iop.search.pools.centring import centred, free_moves, reach_by_halving, room
from pyomo_iop.search.pools.growth import Growth
from pyomo_iop.search.pools.likelihood import TEMPERATURES, Noise, PoolLikelihood, cell_count
from pyomo_iop.search.pools.patterns import Patterns
from pyomo_iop.search.pools.pool import Pool
from pyomo_iop.search.smooth.descent import descend


def log(*a):
    if os.environ.get("L"):
        print(*a)


_ROUNDS = 10  # of learning
_STEPS = 8  # of a descent on the pools
_SIGNIFICANT = 2.0  # in log-likelihood
_MOST_COPIES = 8  # of each row in one call, where solves are cheap
_SCANNED_ROWS = 20
_SAME = 1e-9  # relatively: values in one cell
_OFF_THE_WALLS = 1e-3  # of the way to the middle of Theta


class Visit(NamedTuple):
    """A theta, the solver's solutions there, and the objective."""

    theta: Array
    solution: Solution
    value: float


class PoolSearch:
    """``keep`` is told of each better theta. Every row of the risk's data must count."""

    def __init__(
        self,
        risk: Risk,
        space: ParameterSpace,
        starts: Array,
        clock: Clock,
        rng: np.random.Generator,
        keep: Callable[[Array], None] = lambda _: None,
    ) -> None:
        model, self._rows = risk.model, np.arange(risk.data.n)
        self._risk, self._space, self._clock, self._rng, self._keep = risk, space, clock, rng, keep
        self._affine = costs_of(model).affine_unknowns
        self._pool = Pool(risk, starts[0])
        self._patterns = None
        if model.discrete and (integer_route(model).has_slopes or not self._affine.all()):
            some = np.sort(rng.permutation(risk.data.n)[:_SCANNED_ROWS])
            self._patterns = Patterns(risk, [self._rows, some])
        copies = np.clip(budget.passes(model, risk.data.n), 1, _MOST_COPIES)
        self._count = int(copies * risk.data.n)
        self.best = Visit(starts[0], cast(Solution, None), np.inf)
        for theta in starts:
            self._visit(theta)
        self._growth = Growth(self._pool, space, self.best.theta, rng)

    def _add(self, rows: Array, thetas: Array, x: Array) -> None:
        (self._pool if self._patterns is None else self._patterns).add(rows, thetas, x)

    def _solve(self, rows: Array, thetas: Array) -> Solution:
        """Call the solver, each row at its own theta, and keep what it finds."""
        risk, parameters = self._risk, self._pool.parameters(rows, thetas)
        found = risk.route.solve(parameters)
        # To find an integer program's ties takes two more solves. Its pools show them instead.
        found = found if risk.model.discrete else risk.fitted(found, parameters, rows)
        self._add(rows, thetas, np.where(found.status == SOLVED, found.x, np.nan))
        return found

    def _visit(self, theta: Array) -> Visit:
        risk, thetas = self._risk, np.tile(theta, (len(self._rows), 1))
        found = self._solve(self._rows, thetas)
        worst = found.status.max() if (found.status != SOLVED).any() else SOLVED
        risk.tally[worst] += 1
        value = np.inf
        if worst == SOLVED and self._patterns is None and risk.model.discrete:
            value = self._pool(theta[None])[0]
        elif worst == SOLVED:
            losses = self._pool.losses_of(
                self._rows, found.x, self._pool.parameters(self._rows, thetas)
            )
            value = risk.data.weights @ losses / risk.totals[0] + self._penalty(theta)
        visit = Visit(theta, found, float(value))
        if visit.value < self.best.value * (1 - _SAME):
            self.best = visit
            self._keep(theta)
        return visit

    def _penalty(self, theta: Array) -> float:
        return float(self._risk.objective.penalty(theta[None], self._risk.totals[0]).value[0])

    def _finished(self) -> bool:
        exact = self.best.value - self._penalty(self.best.theta) <= self._risk.exact
        return exact or self._clock.expired()

    def _holding(self, held: Array, theta: Array) -> ParameterSpace:
        space = self._space
        return space.fixing(np.flatnonzero(held), theta[held], theta) if held.any() else space

    def _likelihood(
        self, theta: Array, free: Array
    ) -> tuple[PoolLikelihood, ParameterSpace, Array]:
        space = self._holding(~free, theta)
        prior = WeakPrior(space, *costs_of(self._risk.model).stakes(self._risk.data.u))
        if self._patterns is not None:
            self._pool = self._patterns.pool(theta, free)
        theta = theta + _OFF_THE_WALLS * (prior.start() - theta) * bool(
            space.at_bound(theta, space.width)
        )
        return PoolLikelihood(self._pool, prior, theta), space, theta

    def _climb(
        self, likelihood: PoolLikelihood, space: ParameterSpace, theta: Array
    ) -> tuple[Array, Array]:
        found = descend(
            cast(BatchLoss, likelihood), space, theta[None], clock=self._clock, iterations=_STEPS
        )
        return found.theta[0], found.hessian[0]

    def _fit_patterns(self, theta: Array, scan_all: bool) -> tuple[Array, Array]:
        """Fit the unknowns that the likelihood cannot; also flag those that it can."""
        patterns, space, sloped = self._patterns, self._space, np.zeros(len(theta), dtype=bool)
        if patterns is None:
            return theta, ~sloped

        def slide(theta):
            if not integer_route(patterns.model).has_slopes:
                return theta, sloped
            found = descend(
                patterns, space, theta[None], clock=self._clock, tolerance=1e-3, iterations=_STEPS
            )
            return found.theta[0], np.diag(found.hessian[0]) * space.width**2 > patterns.exact

        theta, sloped = slide(theta)
        scanned = ~self._affine & (scan_all | ~sloped)
        before = theta
        for move in free_moves(self._holding(~scanned, theta), theta) if scanned.any() else []:
            points, _ = line_search(
                patterns,
                space,
                theta[None],
                move[None],
                np.ones(1, dtype=int),
                self._clock,
                count=8,
                levels=2,
                zoom=True,
            )
            theta = points[0]
        if theta is not before:
            theta, sloped = slide(theta)
        return theta, self._affine & ~sloped

    def learn(self) -> tuple[Array, Noise] | None:
        """Return the likeliest theta and its noise, if that is significantly in the choices."""
        risk, space, growth, pool = self._risk, self._space, self._growth, self._pool
        theta, discrete = self.best.theta, risk.model.discrete
        self._clock.stage = "growing the pools"
        if self._finished():
            return None
        if discrete:
            self._add(self._rows, np.tile(theta, (len(self._rows), 1)), growth.chosen.x)
        factor, noise, idle = np.diag(space.width) / 10, None, 0
        for turn in range(_ROUNDS):
            rows, thetas = growth.near(theta, factor, self._count)
            self._solve(rows, thetas)
            if (
                discrete
                and (some := np.flatnonzero(growth.chosen.open[rows[: len(self._rows)]])).size
                and turn % 2
            ):
                self._add(
                    rows[some], thetas[some], growth.pulled(self._pool, rows[some], thetas[some])
                )
            elif (
                self._patterns is None
                and (tilted := growth.tilted(self._pool, theta, self._count))[0].size
            ):
                self._solve(*tilted)
            theta, free = self._fit_patterns(theta, scan_all=not turn)
            factor = np.diag(space.width * ~free) / 30
            gain = 0.0
            if free.any():
                likelihood, part, theta = self._likelihood(theta, free)
                coldest = TEMPERATURES[min(2 * turn + 3, len(TEMPERATURES) - 1)] if discrete else 0
                likelihood.noise = before = likelihood.likeliest_noise(theta, coldest)
                theta, hessian = self._climb(likelihood, part, theta)
                likelihood.noise = likelihood.likeliest_noise(theta, coldest)
                theta, hessian = self._climb(likelihood, part, theta)
                noise = likelihood.likeliest_noise(theta, 0)
                gain = before.misfit - noise.misfit
                moves = part.tangent(theta)
                strengths, vectors = np.linalg.eigh(moves.T @ hessian @ moves)
                factor = np.hstack(
                    [factor, moves @ vectors / np.sqrt(np.maximum(strengths, 0) + 1)]
                )
            best = self.best.value
            visit = self._visit(theta)
            if np.isinf(visit.value):
                theta = self.best.theta
            log(
                turn,
                f"value {visit.value:.5g} best {self.best.value:.5g} gain {gain:.3g}",
                noise,
                len(self._pool) / len(self._rows),
                theta[:10].round(2),
            )
            progress = (
                gain > _SIGNIFICANT
                or (best - self.best.value) * cell_count(risk) / 2 > _SIGNIFICANT * best
            )
            idle = 0 if progress else idle + 1
            if idle == 2 or self._finished():
                break
        self._last = theta
        if noise is None or self._finished():
            return None
        loss = self.best.value - self._penalty(self.best.theta)
        cells = cell_count(risk)
        meters_alone = cells / 2 * (1 + np.log(loss * len(self._rows) / cells))
        log("meters alone", meters_alone, noise)
        return (theta, noise) if noise.misfit + _SIGNIFICANT < meters_alone else None

    def harden(self) -> None:
        """Lower the objective itself, for as long as the pools promise that."""
        risk = self._risk
        self._clock.stage = "hardening"
        for turn in range(4):
            if self._finished():
                return
            theta, free = self._fit_patterns(self.best.theta, scan_all=False)
            if free.any():
                likelihood, part, theta = self._likelihood(theta, free)
                pool = self._pool
                hottest = likelihood.likeliest_noise(theta, 0).temperature
                variance = (
                    (self.best.value - self._penalty(self.best.theta))
                    * len(self._rows)
                    / cell_count(risk)
                )
                path = [theta]
                for temperature in TEMPERATURES[(TEMPERATURES <= 10 * hottest)][:10]:
                    likelihood.noise = Noise(0.0, temperature, variance)
                    path.append(self._climb(likelihood, part, path[-1])[0])
                values = pool(np.array(path))
                theta = path[len(path) - 1 - np.argmin(values[::-1])]
                log("harden", hottest, values.round(4), self.best.value)
                if values.min() >= self.best.value * (1 - _SAME) and self._patterns is None:
                    return
            before = self.best.value
            visit = self._visit(theta)
            log("   ->", visit.value)
            if self._patterns is not None and self.best.value >= before:
                return

    def centre(self, held: Array | None = None) -> None:
        """Centre the unknowns that are not ``held``."""
        risk, theta = self._risk, self.best.theta
        self._clock.stage = "centring in the cell"
        loss = self.best.value - self._penalty(theta)
        if self._patterns is not None and integer_route(risk.model).has_slopes:
            held = (
                np.diag(self._patterns(theta[None], slopes=True).hessian[0]) * self._space.width**2
                > risk.exact
            )
        space = self._space if held is None else self._holding(held, theta)
        if not space.dimension:
            return
        level = loss * (1 + _SAME) + risk.exact

        def reach(theta: Array, move: Array, end: float) -> float:
            if self._patterns is None:
                return min(end, self._pool.reach(theta, move[None])[0])

            def stays(step):
                trial = space.restore((theta + step * move)[None])
                return self._patterns(trial).value[0] - self._penalty(trial[0]) <= level

            return reach_by_halving(
                stays, end, int(np.clip(budget.passes(risk.model, risk.data.n), 2, 12))
            )

        rounds = int(np.clip(budget.passes(risk.model, risk.data.n, 2), 2, 8))
        for turn in range(rounds):
            if self._clock.expired():
                return
            known = len(self._pool)
            if self._patterns is None:
                moves = free_moves(space, theta)
                moves = np.vstack([moves, -moves])
                ends = np.minimum(room(space, theta, moves), self._pool.reach(theta, moves))
                count = min(self._count, len(moves) * len(self._rows))
                rows = np.resize(self._rows, count)
                which = (
                    self._rng.permutation(len(self._rows))[rows]
                    + np.arange(count) // len(self._rows)
                ) % len(moves)
                self._solve(rows, space.restore(theta + 0.999 * (ends[:, None] * moves)[which]))
            trial = theta
            for _ in range(3 if self._patterns is None and space.dimension > 1 else 1):
                trial = centred(risk, space, trial, loss, reach)
            visit = self._visit(trial)
            same = visit.value - self._penalty(trial) <= level
            log("centre", same, visit.value, len(self._pool) - known, trial[:10].round(2))
            if same:
                self.best, theta = visit, trial
                self._keep(theta)
                if len(self._pool) == known:
                    return
