"""Check that nothing gains from a kink: only then is a convex term convex in its place."""

from __future__ import annotations

import numpy as np

from pyomo_iop.algebra import Array
from pyomo_iop.algebra.intervals import enclose
from pyomo_iop.algebra.kernel import Kernel
from pyomo_iop.algebra.magnitude import magnitude
from pyomo_iop.algebra.storage import Matrix, dense
from pyomo_iop.algebra.tape import column, depends
from pyomo_iop.errors import ModelError, listing
from pyomo_iop.problem.draft import Rewritten
from pyomo_iop.problem.program import Program
from pyomo_iop.problem.space import ParameterSpace

_SAMPLES = 96
_ROUNDING = 1e-9  # of its terms: how far below zero a weight may be


class Monotonicity:
    """Proves the sign of each kink's weight by interval arithmetic, and samples what is left.

    ``boxes`` bound the variables, the inputs and the unknowns.
    """

    def __init__(
        self,
        program: Program,
        space: ParameterSpace,
        rewritten: Rewritten,
        boxes: list[tuple[Array, Array]],
    ) -> None:
        self._space, self._box, self._names = space, boxes[0], rewritten.losers
        losses = column(rewritten.losses.call(program.symbols))
        terms = magnitude(losses, program.x, 0, program.symbols[1:])
        self._kernel = Kernel(program.symbols, [losses, terms])
        least, most = enclose(losses, program.symbols, boxes, program.domain)
        self._unproved = least < 0
        #: The terms that bend the wrong way throughout the boxes.
        self.hopeless = [self._names[k][1] for k in np.flatnonzero(self._unproved & (most <= 0))]
        self._by_row = depends(losses, program.u)
        self._sample(self._unproved & ~self._by_row, np.zeros((1, program.u.numel())), None)

    @property
    def sampled(self) -> list[str]:
        """The parts of the problem in which some sign is not proved."""
        return [self._names[k][0] for k in np.flatnonzero(self._unproved)]

    def check(self, u: Matrix, theta: Array | None) -> None:
        """Try every row of inputs: at one ``theta``, or over all of Theta."""
        outside = theta is not None and not self._space.contains(theta[None])[0]
        self._sample(self._unproved | outside, u, theta)

    def _thetas(self, rng: np.random.Generator) -> Array:
        """Random points, and some with an unknown at the end of its range."""
        space = self._space
        points = np.vstack([space.centre, space.sample(_SAMPLES, rng)])
        moved = np.arange(len(points))[:, None] % space.size == np.arange(space.size)
        edges = np.vstack([np.where(moved, side, points) for side in (space.lower, space.upper)])
        edges = edges[np.isfinite(edges).all(axis=1)]
        return np.vstack([edges[space.contains(edges)], points])

    def _sample(self, chosen: Array, u: Matrix, theta: Array | None) -> None:
        if not chosen.any():
            return
        rng = np.random.default_rng(0)
        thetas = self._thetas(rng) if theta is None else theta[None]
        count = max(u.shape[0], len(thetas), _SAMPLES)
        rows, thetas = np.arange(count) % u.shape[0], thetas[np.arange(count) % len(thetas)]
        low, high = (side[:, None] for side in self._box)
        reach, anchor = 10 ** rng.uniform(-2, 2, count), np.clip(0.0, low, high)
        low, high = np.fmax(low, anchor - reach), np.fmin(high, anchor + reach)
        x = low + rng.uniform(0.01, 0.99, low.shape) * (high - low)
        losses, terms = self._kernel(x, dense(u[rows]).T, thetas.T)
        if (gains := (losses < -_ROUNDING * terms) & chosen[:, None]).any():
            k, sample = np.argwhere(gains)[0]
            pairs = zip(self._space.names, thetas[sample], strict=True)
            where = listing([f"{name} = {value:.4g}" for name, value in pairs])
            where += f" and the inputs of row {rows[sample]}" if self._by_row[k] else ""
            part, term = self._names[k]
            raise ModelError(
                f"the forward problem must be convex, but the kink of {term} bends {part} the "
                f"wrong way at {where}. Minimise abs, a maximum or a norm, or keep it on the "
                "lesser side of an inequality, with a weight that is never negative; treat a "
                "minimum the opposite way."
            )
