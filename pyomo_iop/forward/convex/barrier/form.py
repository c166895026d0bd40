"""A forward problem as the barrier method reads it, and the natural size of each of its parts."""

from __future__ import annotations

from functools import cached_property
from typing import NamedTuple

import casadi as ca
import numpy as np

from pyomo_iop.algebra import Array
from pyomo_iop.algebra.kernel import Kernel
from pyomo_iop.algebra.tape import column, select
from pyomo_iop.algebra.varying import Varying
from pyomo_iop.problem.model import Model

_STILL = 1e-9  # a variation below this share of its terms is rounding
_LOST = 1e-11  # of a row's terms: what a solver leaves of a zero
_TIGHT, _ROUNDING = 1e-7, 1e-13  # of a row's range and of its terms: a smaller slack is none


class Expansion(NamedTuple):
    """The program around a point, to second order in the objective; exact for an LP or a QP."""

    value: Array
    gradient: Array
    g: Array
    h: Array
    hessian: Array  # the entries of the Lagrangian's
    g_slopes: Array
    h_slopes: Array


class Form:
    """``min f`` with ``g <= 0`` and ``h = 0``. The rows of g are the model's, then its domain."""

    def __init__(self, model: Model) -> None:
        self.program = program = model.program
        self.g, self.h = program.limits.rows, program.h
        self.z, self.nu = ca.SX.sym("z", self.g.numel()), ca.SX.sym("nu", self.h.numel())
        g_slopes, h_slopes = (ca.jacobian(rows, program.x) for rows in (self.g, self.h))
        self.stationarity = column([program.gradient + g_slopes.T @ self.z + h_slopes.T @ self.nu])
        self.quadratic = program.kind != "smooth convex"
        hessian = program.hessian if self.quadratic else ca.jacobian(self.stationarity, program.x)
        self.hessian, self.g_slopes, self.h_slopes = map(Varying, (hessian, g_slopes, h_slopes))
        self.symbols = [program.x, self.z, self.nu, program.parameters]
        #: What is observed, in ``symbols``.
        self.observation = model.observation(
            column([select(self.z, range(program.g.numel())), self.nu])
        )
        matrices = [part.entries for part in (self.hessian, self.g_slopes, self.h_slopes)]
        inputs = [program.x, self.z, program.parameters]
        self._expand = Kernel(inputs, [program.f, program.gradient, self.g, self.h, *matrices])

    @staticmethod
    def of(model: Model) -> Form:
        return model.derived(Form, lambda: Form(model))

    def expand(self, x: Array, parameters: Array, z: Array | None = None) -> Expansion:
        z = np.zeros((self.g.numel(), 1)) if z is None else z
        return Expansion(*self._expand(x, z, parameters))

    @cached_property
    def forcing(self) -> tuple[Varying, Kernel]:
        """The slopes in theta of stationarity, g and h, stacked; and what evaluates them."""
        matrix = Varying(
            ca.jacobian(column([self.stationarity, self.g, self.h]), self.program.theta)
        )
        return matrix, Kernel(self.symbols, [matrix.entries])


class Sizes(NamedTuple):
    """A typical point, and how far each decision, slack and equality's terms range; all columns.

    They follow the units and the origin of the model, so nothing that is measured in them does.
    """

    centre: Array
    x: Array
    g: Array
    h: Array

    @staticmethod
    def of(form: Form, x: Array, parameters: Array) -> Sizes:
        """Measure some solved cases."""
        at = form.expand(x, parameters)
        matrices = (form.g_slopes, at.g_slopes), (form.h_slopes, at.h_slopes)
        rows = np.concatenate([form.g_slopes.rows, form.h_slopes.rows + len(at.g)])
        columns = np.concatenate([form.g_slopes.columns, form.h_slopes.columns])
        slopes = np.concatenate([np.abs(m.numbers(v)).mean(axis=1) for m, v in matrices])
        rows, columns, slopes = (array[slopes > 0] for array in (rows, columns, slopes))
        count = len(at.g) + len(at.h)
        # A decision that is lost in the rounding of every row that it shares is zero.
        shared, parts = np.bincount(rows)[rows] > 1, slopes * np.abs(x).max(axis=1)[columns]
        matters = shared & (parts > _LOST * np.bincount(rows, parts)[rows])
        lost = np.setdiff1d(columns[shared], columns[matters])
        if x[lost].any():
            x = x.copy()
            x[lost] = 0.0
            at = form.expand(x, parameters)
        centre, ranges = x.mean(axis=1), np.ptp(x, axis=1)
        ranges[ranges <= _STILL * np.abs(x).max(axis=1)] = 0.0
        slacks = np.append(np.maximum(-at.g, 0).mean(axis=1), np.zeros(len(at.h)))
        slacks[slacks <= _STILL * np.bincount(rows, slopes * np.abs(centre[columns]), count)] = 0.0
        # A decision that never moved is sized by the rows that it is in: first by those whose
        # other terms move, and else by a slack, which may be that of a bound far away.
        for lengths in (np.zeros(count), np.zeros(count), slacks, np.zeros(count)):
            terms = np.bincount(rows, slopes * ranges[columns], count) + lengths
            offers = np.full(len(ranges), np.inf)
            np.minimum.at(offers, columns, np.where(terms > 0, terms, np.inf)[rows] / slopes)
            ranges = np.where((ranges == 0) & np.isfinite(offers), offers, ranges)
        ranges = np.where(ranges > 0, ranges, np.where(centre != 0, np.abs(centre), 1.0))
        terms = np.bincount(rows, slopes * ranges[columns], count)
        terms = np.where(terms > 0, terms, np.where(slacks > 0, slacks, 1.0))
        return Sizes(
            *(a[:, None] for a in (centre, ranges, terms[: len(at.g)], terms[len(at.g) :]))
        )

    def tight(self, form: Form, x: Array, parameters: Array) -> Array:
        """Flag the inequalities that have no slack, in each case."""
        at = form.expand(x, parameters)
        slopes = np.abs(form.g_slopes.numbers(at.g_slopes)).mean(axis=1)
        terms = np.bincount(
            form.g_slopes.rows, slopes * np.abs(self.centre[form.g_slopes.columns, 0]), len(at.g)
        )
        return at.g >= -(_TIGHT * self.g + _ROUNDING * terms[:, None])

    def worth(self, form: Form, *parameters: Array) -> Array:
        """For each case, a typical change of the objective as one decision crosses its range.

        With several values of the parameters, each decision counts at its costliest.
        """
        points = self.centre, self.centre + self.x / 2
        slopes = [np.abs(form.expand(x, some).gradient) for x in points for some in parameters]
        changes = np.fmax.reduce(slopes) * self.x
        counts = np.isfinite(changes) & (changes > _STILL * np.fmax.reduce(changes, axis=0))
        logs = np.log(np.where(counts, changes, 1.0)).sum(axis=0)
        return np.exp(logs / np.maximum(counts.sum(axis=0), 1))
