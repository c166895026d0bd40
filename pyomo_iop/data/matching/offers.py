"""Fill the gaps that an option leaves in a long table when it is not on offer.

A switch is an indexed input that holds some decisions at zero when it is 0, or when it is 1:
``offered`` in ``pick[k] <= offered[k]``, or a capacity. An empty switch is turned off. A row is
then usable if its other gaps, such as that option's price, make no difference to its problem.
"""

from __future__ import annotations

from functools import cached_property

import casadi as ca
import numpy as np
import scipy.sparse as sp

from pyomo_iop.algebra import Array
from pyomo_iop.algebra.kernel import Kernel, SparseKernel
from pyomo_iop.algebra.tape import depends, held, select
from pyomo_iop.data.names import index_of
from pyomo_iop.problem.model import Model

_PIECE_CELLS = 2_000_000  # entries of the Jacobian, times the cases that are worked on at once


def _generic(size: int) -> Array:
    """Return a column of values between 0 and 1 among which no coincidence holds."""
    return np.random.default_rng(0).uniform(0.3, 0.7, (size, 1))


def _summing(groups: Array, size: int) -> sp.csr_matrix:
    """Return the matrix that adds up the rows of an array by their groups."""
    count = len(groups)
    return sp.csr_matrix((np.ones(count, np.float32), (groups, np.arange(count))), (size, count))


class Signs:
    """Proves decisions zero from the signs in the linear constraints, for many inputs at once.

    In ``a'x + b <= 0`` with ``b >= 0``, a term is at most zero if no other can be negative.
    """

    def __init__(self, model: Model, theta: Array) -> None:
        program, self._theta = model.program, theta
        h = program.h
        # An input that sets an amount, as a demand does, is data and no switch.
        sets_amount = depends(program.at_zero(h), program.u)
        sets_amount &= depends(h, select(program.x, np.flatnonzero(~model.whole)))
        h = select(h, np.flatnonzero(~sets_amount))
        rows = ca.vertcat(program.g, h, -h)
        rows = select(rows, np.flatnonzero(~depends(rows, program.x, 2)))
        self._offsets = Kernel(program.symbols, [rows])
        self._slopes = SparseKernel(program.symbols, ca.jacobian(rows, program.x))
        self._by_row = _summing(self._slopes.rows, rows.numel())
        self._by_variable = _summing(self._slopes.columns, program.x.numel())

    def zeros(self, u: Array) -> Array:
        """Flag the variables that must be zero, for each column of inputs."""
        step = _PIECE_CELLS // (len(self._slopes.rows) + 1) + 1
        zeros = np.zeros((self._by_variable.shape[0], u.shape[1]), dtype=bool)
        for first in range(0, u.shape[1], step):
            zeros[:, first : first + step] = self._zeros(u[:, first : first + step])
        return zeros

    def _zeros(self, u: Array) -> Array:
        rows, variables = self._slopes.rows, self._slopes.columns
        at = np.zeros((self._by_variable.shape[0], 1)), u, self._theta
        slopes, offsets = self._slopes.entries(*at).values, self._offsets(*at)[0][rows]
        rising, falling = slopes > 0, slopes < 0
        nonnegative = np.zeros((len(at[0]), u.shape[1]), dtype=bool)
        nonpositive = nonnegative.copy()
        while True:
            proved = nonnegative.sum() + nonpositive.sum()
            negative = (rising & ~nonnegative[variables]) | (falling & ~nonpositive[variables])
            alone = (self._by_row @ negative)[rows] == negative
            nonnegative |= self._by_variable @ (alone & falling & (offsets >= 0)) > 0
            # A limit below zero would be a conflict, and no way to switch something off.
            nonpositive |= self._by_variable @ (alone & rising & (offsets == 0)) > 0
            if nonnegative.sum() + nonpositive.sum() == proved:
                return nonnegative & nonpositive


class Offers:
    """A model's switches.

    Attributes
    ----------
    switches, off
        The position of each among the inputs, and the value that turns it off.
    """

    def __init__(self, model: Model) -> None:
        self._model, program = model, model.program
        low, high = model.space.search_box
        self._theta = low[:, None] + _generic(len(low)) * (high - low)[:, None]
        self._signs = Signs(model, self._theta)
        used = np.flatnonzero(held(program.constraints, program.u))
        inputs = np.array([k for k in used if index_of(model.inputs[k])], dtype=int).repeat(2)
        cases = np.arange(len(inputs))
        values = cases % 2.0  # each input is tried at 0, and then at 1
        u = _generic(len(model.inputs)).repeat(len(cases), axis=1)
        u[inputs, cases] = values
        zeros = self._signs.zeros(u)
        closed = zeros & ~zeros[:, np.where(values, cases - 1, cases + 1)]
        found = closed.sum(axis=0) > 0
        for k, domain in model.input_domains.items():
            found[inputs == k] &= domain.holds(values[inputs == k])
        self.switches, self.off = inputs[found], values[found]
        self._closed = closed[:, found]  # variables by switches

    @cached_property
    def flags(self) -> list[int]:
        """The switches that only say yes or no: declared Binary, or the limit of a binary."""
        model, program, found = self._model, self._model.program, []
        upper = Kernel(program.symbols, [program.limits.upper])
        for k, closed in zip(self.switches.tolist(), self._closed.T, strict=True):
            domain = model.input_domains.get(k)
            rows = np.flatnonzero(depends(program.constraints, program.u[k]))
            alone = held(select(program.constraints, rows), program.parameters).sum() == 1
            u = np.ones((len(model.inputs), 2))
            u[k] = [1, 2]
            limits = upper(np.zeros((len(closed), 1)), u, self._theta)[0][closed]
            binary = domain and domain.holds(np.array([0, 0.5, 1, 2])).tolist() == [1, 0, 1, 0]
            if binary or (
                alone and set(rows) <= set(program.limits.bounds) and np.all(limits == 1)
            ):
                found.append(k)
        return found

    def fill(self, u: Array, y: Array | None = None) -> tuple[Array, Array]:
        """Return ``u``, filled in the rows that allow it, and flags for their cells that are off.

        Where ``y`` shows that an option was taken, its gaps are missing data.
        """
        model = self._model
        closed = np.zeros((len(u), len(model.observed_names)), dtype=bool)
        rows = np.flatnonzero(np.isnan(u).any(axis=1))
        if not rows.size or not self.switches.size:
            return u, closed
        gaps = np.isnan(u[rows])
        filled = np.where(gaps, self._stand_ins(u), u[rows])
        zeros = self._signs.zeros(filled.T)
        usable = ~self._stated_on(u[rows]) & self._make_no_difference(filled.T, gaps.T, zeros)
        place = {name: k for k, name in enumerate(model.decisions)}
        observed = np.flatnonzero([name in place for name in model.observed_names])
        variables = [place[model.observed_names[j]] for j in observed]
        if y is not None:
            by_a_gap = gaps[:, self.switches] @ self._closed[variables].T
            usable &= ~(by_a_gap & (np.abs(y[np.ix_(rows, observed)]) > 0)).any(axis=1)
        closed[np.ix_(rows[usable], observed)] = zeros[variables].T[usable]
        u = u.copy()
        u[rows[usable]] = filled[usable]
        return u, closed

    def _stand_ins(self, u: Array) -> Array:
        """Return a value for each input's gaps: off, or zero for a limit, or else its median."""
        program, counts = self._model.program, np.count_nonzero(~np.isnan(u), axis=0)
        values = np.where(counts, np.sort(u, axis=0)[counts // 2, np.arange(u.shape[1])], 1.0)
        values[held(program.at_zero(program.constraints), program.u)] = 0.0
        values[self.switches] = self.off
        return values

    def _stated_on(self, u: Array) -> Array:
        """Flag the rows in which an option has an empty switch, while its others are all on."""
        indices = [",".join(index_of(self._model.inputs[k])) for k in self.switches]
        by_option = _summing(np.unique(indices, return_inverse=True)[1], len(indices))
        values = u[:, self.switches].T
        empty, off = np.isnan(values), values == self.off[:, None]
        some_empty, some_off, some_on = (by_option @ x > 0 for x in (empty, off, ~empty & ~off))
        return (some_empty & some_on & ~some_off).any(axis=0)

    @cached_property
    def _functions(self) -> Kernel:
        model, program = self._model, self._model.program
        seen = model.observation(ca.SX.zeros(len(model.rows)))
        return Kernel(program.symbols, [program.f, program.gradient, program.constraints, seen])

    def _make_no_difference(self, u: Array, gaps: Array, zeros: Array) -> Array:
        """Flag the cases whose problem stays the same if the gaps get other values."""
        program, x = self._model.program, np.where(zeros, 0.0, _generic(len(zeros)))
        moved = u + gaps * (1 + np.abs(u)) * _generic(len(u))
        moved[self.switches] = u[self.switches]
        f, gradient, rows, seen = self._functions(x, u, self._theta)
        _, other_gradient, other_rows, other_seen = self._functions(x, moved, self._theta)
        row_of, variable_of = program.jacobian.sparsity().get_triplet()
        live = _summing(np.array(row_of), len(rows)) @ ~zeros[variable_of] > 0
        holds = rows == 0
        holds[: program.g.numel()] |= rows[: program.g.numel()] < 0
        return (
            np.isfinite(f[0])
            & (zeros | (gradient == other_gradient)).all(axis=0)
            & np.where(live, rows == other_rows, holds).all(axis=0)
            & (seen == other_seen).all(axis=0)
        )


def offers_of(model: Model) -> Offers:
    """Return the model's switches, which are looked for once."""
    return model.derived(Offers, lambda: Offers(model))
