"""Everything that is known about a forward problem before any data is seen."""

from __future__ import annotations

import uuid
from collections import OrderedDict
from collections.abc import Callable, Hashable, Sequence
from dataclasses import replace
from typing import Any, TypeVar

import casadi as ca
import numpy as np

from pyomo_iop._warn import warn
from pyomo_iop.algebra import Array
from pyomo_iop.algebra.kernel import Kernel
from pyomo_iop.algebra.storage import Matrix
from pyomo_iop.algebra.tape import column, depends, involves, select
from pyomo_iop.errors import ModelError, listing
from pyomo_iop.problem import discrete
from pyomo_iop.problem.convexity import Convexity, determines
from pyomo_iop.problem.domains import input_domains
from pyomo_iop.problem.draft import Draft, Rewritten
from pyomo_iop.problem.observables import Source, observation, only_decisions, read_observed
from pyomo_iop.problem.reading import Reading
from pyomo_iop.problem.totals import Totals

T = TypeVar("T")

# A worker process receives the same problem with every task. It keeps the first copy, and with
# it everything that has been compiled for that problem.
_RECEIVED: OrderedDict[str, Model] = OrderedDict()


def _receive(state: dict[str, Any]) -> Model:
    if state["_token"] not in _RECEIVED:
        model = _RECEIVED[state["_token"]] = Model.__new__(Model)
        vars(model).update(state, _derived={})
        if len(_RECEIVED) > 8:
            _RECEIVED.popitem(last=False)
    return _RECEIVED[state["_token"]]


class Model:
    """A forward problem as a minimisation, with the user's names. It never changes.

    ``stated`` is the problem as it was written. In ``program``, ``rows`` and ``decisions`` the
    totals are substituted. Then ``reductions`` rewrite kinks and cones: what they add comes after
    the user's decisions, and after the user's rows of each kind.
    """

    def __init__(
        self,
        reading: Reading,
        totals: Totals | None,
        reductions: Sequence[Callable[[Draft], None]],
        solver: Any = None,
        simpler: Model | None = None,
    ) -> None:
        self._derived: dict[Hashable, Any] = {}
        self._token = uuid.uuid4().hex
        #: The user's own algorithm, if there is one.
        self.solver: Any = solver
        self.stated, self.space = reading.statement, reading.space
        self.totals, self._simpler = totals, simpler
        #: Whether it is an LP that is kept for inputs at which it is a path or an assignment.
        self.network = False
        self._is_network: Callable[[Model, Matrix], bool] | None = None
        self.inputs = [member.name for member in reading.inputs]
        self.input_domains = input_domains(reading.inputs)
        self.unknowns = list(self.space.names)
        self.objective_name: str = reading.objective.name
        #: The user's objective is ``sign * f``.
        self.sign = reading.sign

        self._substitute()
        self._rewrite(reading, reductions)
        #: Flags for the entries of ``program.x`` that must be whole numbers.
        self.whole = np.pad(self.stated.whole[self.kept], (0, len(self.added)))
        self._observe(reading)

        discrete.check(self.program, self.whole, self.stated.shown, solver)
        self.convexity.description  # noqa: B018  (refuses a nonconvex model)
        # The estimators for discrete choices keep away from costs that vanish.
        self.warnings = reading.warnings + ([] if self.discrete else vanishing_cost(self))

    def _substitute(self) -> None:
        stated = self.stated
        self.program, self.rows = stated.program, stated.rows
        #: The positions of ``decisions`` among the stated ones.
        self.kept = np.arange(len(stated.decisions))
        if self.totals:
            gone = set(self.totals.rows)
            self.program, self.kept = self.totals.program, np.delete(self.kept, self.totals.places)
            self.rows = [row for row in self.rows if row not in gone]
        self.decisions = [stated.decisions[k] for k in self.kept]

    def _rewrite(self, reading: Reading, reductions: Sequence[Callable[[Draft], None]]) -> None:
        program, reader = self.program, reading.reader
        if (curved := program.nonlinear_equalities).any():
            raise ModelError(
                f"the forward problem must be convex, but the equality {self.rows_where(curved)} "
                "is nonlinear in the decisions. Relax it to an inequality. If it defines a cost, "
                "give that variable no bounds, and use it in no other constraint."
            )
        self.rewritten: Rewritten | None = None
        if reading.curves or reader.kinked or program.kind == "smooth convex":
            names = self.objective_name, self.decisions
            draft = Draft(program, self.rows, reader.domain, self.space, names, reading.curves)
            draft.must_be_convex = not self.stated.whole.any()
            for reduction in reductions:
                reduction(draft)
            self.program, self.rows, self.rewritten = draft.finish()

    def _observe(self, reading: Reading) -> None:
        self.observables = self.stated.observables
        if self.totals or self.rewritten:
            decisions = [reading.decisions[k] for k in self.kept]
            squared = self.rewritten.squared if self.rewritten else []
            source = Source(reading.reader, decisions, self.rows, self.sign, squared, self.totals)
            self.observables = read_observed(reading.observed, source)
        #: The positions among the decisions of what is observed; None unless all are decisions.
        self.observed: Any = only_decisions(self.observables)
        if priced := tuple(k for part in self.observables for k in part.rows):
            self.program = replace(self.program, priced=priced)

    def __reduce__(self) -> tuple[Any, ...]:
        return _receive, ({k: v for k, v in vars(self).items() if k != "_derived"},)

    def for_inputs(self, u: Matrix) -> Model:
        """Return the simplest model that equals this one on all of Theta, at these inputs."""
        simpler = self._simpler
        exact = simpler and simpler.totals and u.shape[0] and not simpler.totals.unproved(u)
        return (simpler if simpler and exact else self).as_network(u)

    def look_for_networks(self, test: Callable[[Model, Matrix], bool]) -> None:
        """Take the test of ``as_network``, from the layer that knows the algorithms."""
        for model in filter(None, (self, self._simpler)):
            model._is_network = test

    def as_network(self, u: Matrix) -> Model:
        """Return the same model, marked as a ``network`` if it is one at these inputs."""
        if self._is_network is None or not self._is_network(self, u):
            return self
        marked = Model.__new__(Model)  # it shares all that has been derived
        vars(marked).update(vars(self), network=True, _token=f"{self._token} network")
        marked._is_network = marked._simpler = None
        return marked

    def derived(self, key: Hashable, build: Callable[[], T]) -> T:
        """Build something from this model once per process."""
        if key not in self._derived:
            self._derived[key] = build()
        return self._derived[key]

    def warn(self) -> None:
        for message in self.warnings:
            warn(message)

    @property
    def discrete(self) -> bool:
        """Whether solutions come with no KKT conditions: from integers, or the user's solver."""
        return bool(self.whole.any()) or self.solver is not None

    @property
    def combinatorial(self) -> bool:
        """Whether solutions are choices among finitely many: discrete ones, or a network's."""
        return self.discrete or self.network

    @property
    def convexity(self) -> Convexity:
        if self.whole.any():
            return self.derived(
                Convexity,
                lambda: discrete.NotNeeded(self.program, self.space, self.rewritten, self.totals),
            )
        names = [f"the objective {self.objective_name}"]
        return self.derived(
            Convexity,
            lambda: Convexity(
                self.program,
                self.space,
                self.variables,
                names
                + [row.shown if row.term else f"the constraint {row.name}" for row in self.rows],
                self.rewritten,
                self.totals,
            ),
        )

    @property
    def added(self) -> list[str]:
        """The variables that stand for kinks and norms, each named for its term."""
        return self.rewritten.added if self.rewritten else []

    @property
    def variables(self) -> list[str]:
        """A name for each entry of ``program.x``: the decisions, then any that were added."""
        return self.decisions + self.added

    @property
    def width(self) -> int:
        """The numbers that one case holds: its variables, its inputs and the unknowns."""
        return len(self.whole) + len(self.inputs) + len(self.unknowns)

    @property
    def kink(self) -> str | None:
        """The first term that needed a variable of its own, for a message."""
        return next((row.shown for row in self.rows if row.term and self.added), None)

    def completed(self, x: Array, parameters: Array) -> Array:
        """Extend the user's decisions, which lead each column, by the added variables' values."""
        if self.rewritten is None or not self.added:
            return x
        program, meanings = self.program, self.rewritten.meanings
        inputs = [program.x[: len(self.decisions)], program.parameters]
        kernel = self.derived("completed", lambda: Kernel(inputs, meanings.call(program.symbols)))
        decisions = x[: len(self.decisions)]
        return np.vstack([decisions, *kernel(decisions, parameters)])

    @property
    def written(self) -> tuple[ca.SX, ca.SX]:
        """The objective and the user's rows, with kinks as they were, in ``program.symbols``."""
        if self.rewritten is None:
            return self.program.f, self.program.constraints
        f, constraints = self.rewritten.written.call(self.program.symbols)
        return f, column([constraints])

    @property
    def observed_names(self) -> list[str]:
        return [name for part in self.observables for name in part.names]

    def observation(self, multipliers: ca.SX) -> ca.SX:
        """Return what is observed, in the program's symbols and the multipliers of ``rows``.

        Those are the multipliers of the Lagrangian ``f + multipliers' constraints``.
        """
        return observation(self.observables, self.program, multipliers)

    @property
    def _observation(self) -> tuple[ca.SX, ca.SX]:
        """What is observed, and the symbols of the multipliers in it."""

        def build() -> tuple[ca.SX, ca.SX]:
            multipliers = ca.SX.sym("multiplier", len(self.rows))
            return self.observation(multipliers), multipliers

        return self.derived("observation", build)

    @property
    def curved(self) -> bool:
        """Whether curvature makes all that is observed unique, so that ties are rare."""
        if self.discrete:
            return False
        if not self.program.priced:
            return self._decisions_curved
        return self.derived("curved", lambda: self._decisions_curved and self._prices_curved())

    @property
    def jumps(self) -> bool:
        """Whether what is observed may jump as theta moves.

        An LP's decisions jump when its costs change. Multipliers jump when a change in the
        constraints makes one inequality bind in place of another.
        """
        program = self.program
        if self.discrete:
            return True
        if program.priced and program.g.numel() and self.unknown_rows.any():
            return True
        tilts = involves(ca.vertcat(program.gradient.T, program.jacobian), program.theta)
        return tilts and not self._decisions_curved

    @property
    def _decisions_curved(self) -> bool:
        """Whether each flat move that keeps the equalities leaves the observed cells alone."""

        def build() -> bool:
            program, cells = self.program, self._observation[0]
            if self.convexity.unique or not involves(cells, program.x):
                return True
            hessian, size = program.hessian, len(self.decisions)
            if self.rewritten:  # a norm has curvature, which its epigraph hides in a row
                hessian = ca.jacobian(ca.gradient(self.written[0], program.x), program.x)
                hessian = ca.sparsify(hessian)
            # A norm is flat along each ray, although its Hessian has a full diagonal.
            everywhere = ca.diag(hessian).nnz() == size and not program.cones
            if everywhere and involves(hessian, column(program.symbols)):
                return True
            read = np.flatnonzero(ca.which_depends(cells, program.x, 1, False))
            if ca.triu(hessian, False).nnz() == 0 and select(ca.diag(hessian), read).is_dense():
                return True
            rows = ca.vertcat(hessian, ca.jacobian(program.h, program.x))
            return bool(hessian.nnz()) and determines(
                program, rows, ca.jacobian(cells, program.x), self.space.centre
            )

        return self.derived("decisions curved", build)

    def _prices_curved(self) -> bool:
        """Whether multipliers move continuously, and no redundant equality leaves one free."""
        program, (cells, multipliers) = self.program, self._observation
        if not program.hessian.nnz() or self.jumps:
            return False
        of_equalities = select(multipliers, range(program.g.numel(), len(self.rows)))
        gradients = ca.jacobian(program.h, program.x).T
        return not program.h.numel() or determines(
            program, gradients, ca.jacobian(cells, of_equalities), self.space.centre
        )

    def columns(self, *taken: str) -> list[str]:
        """Name the unknowns in a table whose other columns are ``taken``."""
        return [f"theta[{name}]" if name in taken else name for name in self.unknowns]

    def rows_where(self, flags: Array) -> str:
        """Name the flagged constraints, for a message."""
        return listing(list(dict.fromkeys(self.rows[k].shown for k in np.flatnonzero(flags))))

    @property
    def unknown_rows(self) -> Array:
        """Flags for the constraints that hold an unknown."""
        return depends(self.program.constraints, self.program.theta)

    def curved_unknowns(self, expression: ca.SX) -> str:
        """Name the unknowns that enter ``expression`` nonlinearly."""
        flags = ca.which_depends(ca.densify(expression), self.program.theta, 2, False)
        return listing([self.unknowns[k] for k in np.flatnonzero(flags)])

    @property
    def a3_violation(self) -> str | None:
        """What breaks assumption A3 (unknowns only in the objective, and affinely), if any."""
        if self.unknown_rows.any():
            return f"the constraint {self.rows_where(self.unknown_rows)} holds an unknown"
        curved = self.curved_unknowns(self.program.gradient)
        return f"the objective {self.objective_name} is nonlinear in {curved}" if curved else None

    @property
    def kkt_violation(self) -> str | None:
        """What keeps the KKT conditions from being linear in (x, multipliers, theta), if any."""
        program, objective = self.program, f"the objective {self.objective_name}"
        if program.cones:
            return f"{self.rows[program.cones[0].row].shown} is a cone"
        if program.nonlinear_rows.any():
            return f"the constraint {self.rows_where(program.nonlinear_rows)} is nonlinear"
        if program.kind == "smooth convex":
            return f"{objective} is neither linear nor quadratic"
        if involves(program.hessian, program.theta):
            return f"an unknown multiplies a quadratic term of {objective}"
        if curved := self.curved_unknowns(program.gradient):
            return f"{objective} is nonlinear in {curved}"
        flags = depends(program.constraints, column([program.x, program.theta]), 2)
        if flags.any():
            return (
                f"in the constraint {self.rows_where(flags)} an unknown multiplies a decision "
                "or enters nonlinearly"
            )
        return None


def vanishing_cost(model: Model) -> list[str]:
    """Look for a theta at which the objective does not depend on the decisions at all."""
    program, space = model.program, model.space
    if program.priced:  # observed prices would vanish with the costs, so they fix the scale
        return []
    if model.convexity.unique or not involves(program.gradient, program.theta):
        return []
    rng, trials = np.random.default_rng(0), 3 + 2 * space.size // program.x.numel()
    x, u = (rng.uniform(1, 2, (symbols.numel(), trials)) for symbols in (program.x, program.u))
    gradient = Kernel(program.symbols, [program.gradient])
    point = np.zeros(space.size)
    if not model.curved_unknowns(program.gradient):
        points = np.vstack([point, np.eye(space.size)]).T
        values = gradient(x[:, None], u[:, None], points[:, :, None])[0].transpose(0, 2, 1)
        values = values.reshape(-1, space.size + 1)
        if not np.isfinite(values).all():
            return []
        values /= np.abs(values).max(axis=1, keepdims=True) + 1e-300
        found = space.minimise(point, (values[:, 1:] - values[:, :1], -values[:, 0]))
        if found is None:
            return []
        point = found + 0.0
    size = np.abs(gradient(x, u, (point + space.width)[:, None])[0]).max()
    zero = np.abs(gradient(x, u, point[:, None])[0]).max() <= 1e-12 * size
    if not (zero and space.contains(point[None])[0]):
        return []
    where = listing([f"{name} = {v:.4g}" for name, v in zip(model.unknowns, point, strict=True)])
    return [
        f"Theta contains {where}, where the objective {model.objective_name} is constant: that "
        "makes every feasible point optimal, so it fits any data. Add a normalising constraint, "
        "such as a fixed sum of the unknowns, or bound one of them away from zero."
    ]
