"""Check that the forward problem is convex in the decisions, and record how that is known."""

from __future__ import annotations

from functools import cached_property
from typing import NoReturn

import casadi as ca
import numpy as np
from scipy.sparse import coo_matrix
from scipy.sparse.csgraph import connected_components

from pyomo_iop.algebra import Array
from pyomo_iop.algebra.composition import is_convex
from pyomo_iop.algebra.intervals import enclose
from pyomo_iop.algebra.kernel import Kernel
from pyomo_iop.algebra.magnitude import magnitude
from pyomo_iop.algebra.null_space import determined
from pyomo_iop.algebra.storage import Matrix, dense
from pyomo_iop.algebra.tape import entries, involves
from pyomo_iop.errors import ModelError, listing
from pyomo_iop.problem.draft import Rewritten, symbol_ranges
from pyomo_iop.problem.monotonicity import Monotonicity
from pyomo_iop.problem.program import Program
from pyomo_iop.problem.space import ParameterSpace
from pyomo_iop.problem.totals import Totals

_SAMPLES = 96
# Eigenvalues at unit diagonal: the least of a constant and of a sampled Hessian that still count as
# zero, and the least that counts as positive.
_TOLERANCE, _SAMPLED_TOLERANCE, _DEFINITE = 1e-9, 1e-6, 1e-7
_ROUNDING = 1e-13  # of the size of an entry's terms: some hundreds of operations' worth
_UNDERFLOW = 1e-290  # below this, products lose digits


class _Part:
    """The objective or one nonlinear inequality."""

    def __init__(self, name: str, expression: ca.SX, program: Program) -> None:
        self.name, self.expression, self._program = name, expression, program
        hessian = ca.jacobian(ca.gradient(expression, program.x), program.x)
        self.rows, self.columns = (np.array(i, dtype=int) for i in hessian.sparsity().get_triplet())
        self.values = entries(hessian)
        self.size = program.x.numel()
        self.kernel = Kernel(program.symbols, [expression, self.values])
        self.uses_inputs = involves(self.values, program.u)
        self.proved = False

    @cached_property
    def _sizes(self) -> Kernel:
        x, *others = self._program.symbols
        return Kernel(self._program.symbols, [magnitude(self.values, x, 0.0, others)])

    def beyond_rounding(self, values: Array, *point: Array) -> Array:
        """Add to the Hessians' diagonals as much as rounding may have taken from any eigenvalue.

        Far out on a softplus the curvature is the difference of two nearly equal terms.
        """
        errors = _ROUNDING * np.nan_to_num(self._sizes(*point)[0], posinf=0.0) + _UNDERFLOW
        by_row = np.zeros((self.size, values.shape[1]))
        np.add.at(by_row, self.rows, errors)
        return values + (self.rows == self.columns)[:, None] * by_row[self.rows]

    def curvature(self, values: Array, among: Array | None = None) -> tuple[float, int, Array]:
        """Return the least eigenvalue at unit diagonal, its sample, and the variables in it."""
        on_diagonal = self.rows == self.columns
        diagonal = np.zeros((self.size, values.shape[1]))
        diagonal[self.rows[on_diagonal]] = values[on_diagonal]
        root = np.sqrt(np.abs(diagonal) + 1e-6 * np.abs(values).max(axis=0) + 1e-300)
        scaled = values / root[self.rows] / root[self.columns]
        relative = diagonal / root**2
        if among is not None:
            relative[~among] = np.inf
        k, sample = np.unravel_index(np.argmin(relative), relative.shape)
        least = (float(relative[k, sample]), int(sample), np.array([k]))
        graph = coo_matrix((np.ones(len(values)), (self.rows, self.columns)), (self.size,) * 2)
        labels = connected_components(graph, directed=False)[1]
        for label in np.flatnonzero(np.bincount(labels) > 1):
            members, inside = np.flatnonzero(labels == label), labels[self.rows] == label
            i, j = (np.searchsorted(members, index[inside]) for index in (self.rows, self.columns))
            samples = min(values.shape[1], max(2, 400_000 // len(members) ** 2))
            blocks = np.zeros((samples, len(members), len(members)))
            blocks[:, i, j] = scaled[inside, :samples].T
            eigenvalues, vectors = np.linalg.eigh(blocks)
            worst = int(np.argmin(eigenvalues[:, 0]))
            if eigenvalues[worst, 0] < least[0]:
                weights = np.abs(vectors[worst, :, 0])
                least = float(eigenvalues[worst, 0]), worst, members[weights > 0.1 * weights.max()]
        return least


class Convexity:
    """Proves convexity where it can, and samples the curvature of what is left.

    A constant Hessian is settled by its eigenvalues. Any other is proved positive semidefinite
    if interval arithmetic, over the bounds of the decisions and unknowns, shows it diagonally
    dominant. Failing that, the rules of composition may prove the function convex.

    Attributes
    ----------
    strict : bool
        The objective is proved strictly convex, so that every solution is unique.
    unique : bool
        It is so in the user's decisions, if not in the variables that were added for kinks.
    """

    def __init__(
        self,
        program: Program,
        space: ParameterSpace,
        decisions: list[str],
        names: list[str],
        rewritten: Rewritten | None = None,
        totals: Totals | None = None,
    ) -> None:
        self._totals = totals
        self._program, self._space, self._decisions = program, space, decisions
        self._limits = Kernel([program.parameters], [program.limits.lower, program.limits.upper])
        self._parts = [] if program.hessian.nnz() == 0 else [_Part(names[0], program.f, program)]
        cones = [cone.row for cone in program.cones]
        for k in np.setdiff1d(np.flatnonzero(program.nonlinear_rows), cones).tolist():
            self._parts.append(_Part(names[k + 1], program.g[k], program))
        boxes = symbol_ranges(program, space)
        self._kinks = rewritten and Monotonicity(program, space, rewritten, boxes)
        definite = [self._prove(part, boxes) for part in self._parts]
        own = len(decisions) - (len(rewritten.added) if rewritten else 0)
        self.strict = bool(program.hessian.nnz() and definite[0].all())
        self.unique = bool(program.hessian.nnz() and definite[0][:own].all())
        blind = [part for part in self._parts if not part.proved and not part.uses_inputs]
        if not involves(ca.vertcat(program.limits.lower, program.limits.upper), program.u):
            self._sample(blind, np.zeros((1, program.u.numel())), None)
        else:
            quadratic = [part for part in blind if not involves(part.values, program.x)]
            self._sample(quadratic, np.ones((1, program.u.numel())), None)

    @property
    def description(self) -> str:
        sampled = [part.name for part in self._parts if not part.proved]
        sampled = list(dict.fromkeys(sampled + (self._kinks.sampled if self._kinks else [])))
        return f"sampled, not proved ({listing(sampled)})" if sampled else "proved"

    def _prove(self, part: _Part, boxes: list[tuple[Array, Array]]) -> Array:
        """Set ``part.proved``; flag variables that each move without curvature leaves alone."""
        low, high = enclose(part.values, self._program.symbols, boxes, self._program.domain)
        if not len(low):
            part.proved = True
            return np.zeros(part.size, dtype=bool)
        if (low == high).all():
            least, _, variables = part.curvature(low[:, None])
            if least < -_TOLERANCE:
                self._refuse(part, variables, "")
            part.proved = True
            bent = np.bincount(part.rows, np.abs(low), part.size) > 0
            if not bent.all():
                least = part.curvature(low[:, None], among=bent)[0]
            return bent & (least > _DEFINITE)
        on_diagonal = part.rows == part.columns
        ceiling = np.bincount(part.rows[on_diagonal], high[on_diagonal], part.size)
        spread = np.where(on_diagonal, 0, np.maximum(-low, high))
        nonzero = np.bincount(part.rows, np.maximum(-low, high), part.size) > 0
        if (nonzero & (ceiling <= 0)).any():
            self._refuse(part, np.flatnonzero(nonzero & (ceiling <= 0)), "")
        margin = np.bincount(part.rows, np.where(on_diagonal, low, -spread), part.size)
        dominant = bool((margin >= 0).all())
        part.proved = dominant or is_convex(part.expression, self._program.symbols, boxes)
        return (margin > 0) & (margin[nonzero] > 0).all()

    def check(self, u: Matrix, theta: Array | None = None) -> None:
        """Sample the curvature at real inputs: at one ``theta``, or over all of Theta."""
        if self._totals:
            self._totals.check(u, theta)
        outside = theta is not None and not self._space.contains(theta[None])[0]
        self._sample([part for part in self._parts if outside or not part.proved], u, theta)
        if self._kinks:
            self._kinks.check(u, theta)

    def _sample(self, parts: list[_Part], u: Matrix, theta: Array | None) -> None:
        if not parts:
            return
        rng = np.random.default_rng(0)
        thetas = self._space.sample(_SAMPLES, rng) if theta is None else theta[None]
        thetas = thetas if len(thetas) else self._space.centre[None]
        extremes = np.unique([u.argmin(axis=0), u.argmax(axis=0)] if u.shape[1] else []).astype(int)
        picks = np.concatenate([extremes, rng.integers(u.shape[0], size=_SAMPLES)])
        u, thetas = dense(u[picks]).T, thetas[np.arange(len(picks)) % len(thetas)].T
        low, high = self._limits(np.vstack([u, thetas]))
        reach = 10 ** rng.uniform(-1, 2, len(picks))
        with np.errstate(all="ignore"):
            anchor = np.clip(0.0, low, high)
            low = np.where(np.isfinite(low), low, anchor - reach)
            high = np.where(np.isfinite(high), high, anchor + reach)
            x = low + rng.uniform(0.01, 0.99, low.shape) * (high - low)
        for part in parts:
            value, values = part.kernel(x, u, thetas)
            usable = np.isfinite(value[0]) & np.isfinite(values).all(0) & (low <= high).all(0)
            if usable.any() and len(values):
                least, sample, variables = part.curvature(values[:, usable])
                if least < -_SAMPLED_TOLERANCE:
                    values = part.beyond_rounding(values, x, u, thetas)
                    least, sample, variables = part.curvature(values[:, usable])
                if least < -_SAMPLED_TOLERANCE:
                    k = np.flatnonzero(usable)[sample]
                    pairs = zip(self._space.names, thetas[:, k], strict=True)
                    where = " at " + listing([f"{name} = {value:.4g}" for name, value in pairs])
                    where += f" and the inputs of row {picks[k]}" if part.uses_inputs else ""
                    self._refuse(part, variables, where)

    def _refuse(self, part: _Part, variables: Array, where: str) -> NoReturn:
        raise ModelError(
            f"the forward problem must be convex, but {part.name} curves the wrong way in "
            f"{listing([self._decisions[k] for k in variables])}{where}. Minimise a convex or "
            "maximise a concave objective, keep convex expressions on the lesser side of an "
            "inequality, and bound the decisions and unknowns to where that holds."
        )


def determines(program: Program, matrix: ca.SX, functions: ca.SX, theta: Array) -> bool:
    """Whether, at a trial point, ``matrix @ v = 0`` implies ``functions @ v = 0``."""
    rng = np.random.default_rng(0)
    x, u = (rng.uniform(1, 2, symbols.numel()) for symbols in (program.x, program.u))
    values = ca.Function("trial", program.symbols, [matrix, functions])(x, u, theta)
    first, second = (value.sparse().tocsr() for value in values)
    return bool(np.isfinite(first.sum() + second.sum())) and determined(first, second)
